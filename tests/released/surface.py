"""What users' scripts rely on, as plain data: `make.py` stores it, and the tests compare it."""

import dataclasses
import inspect
import json
from pathlib import Path
from typing import Literal, get_args, get_origin

import openpyxl
import polars as pl
import typer
from pydantic import BaseModel
from support import run_command

import runoff
from runoff.cli import app
from runoff.tasks.settings.file import Settings

HERE = Path(__file__).parent
LEDGER, STORED = HERE / "ledger", HERE / "stored"
AS_OF, NEXT_MONTH = "2016-11-30", "2016-12-31"
PATHS, SEED = 50, 7
# Stands for RUNOFF_HOME in the registry's SQL, where MLflow keeps absolute addresses.
HOME_PLACEHOLDER = "{RUNOFF_HOME}"

_DATED = f"motor --as-of {AS_OF} --untracked"
# Each writes the folder `out`, when run beside a copy of the ledger named `motor`.
RUNS = {
    "validate": f"validate motor --as-of {AS_OF}",
    "reserve": f"reserve {_DATED} --model hierarchical-glm",
    "reserve-triangle": f"reserve {_DATED} --model chain-ladder",
    "reserve-every-table": f"reserve motor/every_table.toml --as-of {AS_OF} --untracked",
    "counts": f"counts {_DATED}",
    "price": f"price {_DATED}",
    # Its columns are named for the ages, which are whole years only at a year-end.
    "triangle": "triangle motor --as-of 2016-12-31 --paths 50",
    "backtest": "backtest motor --from 2013-12-31 --to 2014-12-31 --every year --horizon 1y "
    "--model projection --model chain-ladder --workers 1 --untracked",
    "tune": f"tune {_DATED} --model hierarchical-glm --only settlement --folds 2 --trials 2",
}


def valued_on(model):
    """The ledger and the date of a stored model. One recipe needs claims above a priority."""
    return ("motor/large", "2014-12-31") if model == "odm-reinsurance" else ("motor", AS_OF)


def succeed(*arguments):
    """Run a command that must succeed, and give what it printed."""
    finished = run_command(*arguments)
    assert finished.status == 0, finished.error
    return finished.out


def commands(command=None, name="runoff"):
    """Each command's arguments in order, and its flags."""
    command = command or typer.main.get_command(app)
    if hasattr(command, "commands"):
        below = (commands(each, f"{name} {word}") for word, each in command.commands.items())
        return {name: described for each in below for name, described in each.items()}
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    flags = {
        flag: {"required": each.required, "switch": each.is_flag, "repeats": each.multiple}
        for each in command.params
        if each.param_type_name == "option"
        for flag in (*each.opts, *each.secondary_opts)
    }
    return {name: {"arguments": [{"required": a.required} for a in arguments], "flags": flags}}


def parameters(function):
    """A signature, without its annotations."""
    return {
        name: {"position": None if each.kind is each.KEYWORD_ONLY else position}
        | ({} if each.default is each.empty else {"default": each.default})
        for position, (name, each) in enumerate(inspect.signature(function).parameters.items())
    }


def public_names():
    """The parameters of each public function, and the attributes of each public class."""
    described = {}
    for name in runoff.__all__:
        value = getattr(runoff, name)
        if dataclasses.is_dataclass(value):
            fields = {field.name for field in dataclasses.fields(value)}
            others = {each for each in dir(value) if not each.startswith("_")}
            described[name] = {"attributes": sorted(fields | others)}
        elif inspect.isclass(value):
            described[name] = {"attributes": []}
        else:
            described[name] = {"parameters": parameters(value)}
    return described


def setting_keys(annotation=Settings, key=""):
    """Every key of `runoff.toml`, and `key = choice` for each of its fixed choices."""
    if get_origin(annotation) is Literal:
        return {f"{key} = {choice}" for choice in get_args(annotation)}
    if not (inspect.isclass(annotation) and issubclass(annotation, BaseModel)):
        return {found for each in get_args(annotation) for found in setting_keys(each, key)}
    keys = set()
    for name, field in annotation.model_fields.items():
        below = f"{key}.{field.alias or name}".lstrip(".")
        keys |= {below} | setting_keys(field.annotation, below)
    return keys


def outputs(folder):
    """Each file's keys, columns or sheets. Exhibits follow the fit, so they are left out."""
    return {path.name: sorted(_names_in(path)) for path in sorted(folder.glob("*.*"))}


def lost_outputs(run, folder):
    """The files, keys, columns and sheets that this run wrote in the release, and now does not."""
    released, current = read_json(STORED / "outputs.json")[run], outputs(folder)
    return [file for file in released if file not in current] + [
        f"{file}: {name}"
        for file in released.keys() & current.keys()
        for name in released[file]
        if name not in current[file]
    ]


def _names_in(path):
    if path.suffix == ".json" and path.name != "model.json":
        return {key for key in _keys(read_json(path)) if not key.startswith("files.exhibits/")}
    if path.suffix == ".csv":
        return pl.read_csv(path, infer_schema=False).columns
    if path.suffix == ".parquet":
        return pl.read_parquet(path).columns
    return openpyxl.load_workbook(path).sheetnames if path.suffix == ".xlsx" else ()


def _keys(value, key=""):
    if isinstance(value, dict):
        for name, each in value.items():
            yield (below := f"{key}.{name}".lstrip("."))
            yield from _keys(each, below)
    elif isinstance(value, list):
        for each in value:
            yield from _keys(each, f"{key}[]")


def figures(paths, cashflows):
    """The mean and spread of each simulated total, and when the payments fall on average."""
    totals = [each for each in paths.drop("path") if not each.has_nulls()]
    period = cashflows["period_end"].rank("dense")
    return (
        {f"{each.name} mean": each.mean() for each in totals}
        | {"total sd": paths["total"].std()}
        | {"mean period": (period * cashflows["total"]).sum() / cashflows["total"].sum()}
    )


def read_json(path):
    return json.loads(path.read_bytes())


def lost(released, current, key=""):
    """Where `current` lacks or changes something of `released`. It may hold further keys."""
    if isinstance(released, dict) and isinstance(current, dict):
        missing = [f"{key}.{name} is gone" for name in released if name not in current]
        pairs = [(name, each, current[name]) for name, each in released.items() if name in current]
    elif isinstance(released, list) and isinstance(current, list) and len(released) == len(current):
        missing, pairs = [], zip(range(len(released)), released, current, strict=True)
    else:
        both_nan = released != released and current != current
        return [] if released == current or both_nan else [f"{key}: {released} is now {current}"]
    return missing + [each for name, old, new in pairs for each in lost(old, new, f"{key}.{name}")]
