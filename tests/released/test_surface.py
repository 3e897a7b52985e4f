"""A later release may add to what was released. It may not remove from it, or require more."""

import gzip
import io
import re
import shutil
import tarfile
import zipfile
from importlib import import_module
from pathlib import Path

import polars as pl
import pytest
from released import surface
from released.surface import AS_OF, LEDGER, RUNS, STORED, lost, read_json, succeed

import runoff
from runoff.models.catalogue import MODELS
from runoff.tasks.platform.environment import set_defaults

COMMANDS, NAMES = read_json(STORED / "commands.json"), read_json(STORED / "names.json")
# Module paths that are stored with users' models and schedules, or printed in the manual.
PATHS = {
    "runoff.data_contracts.grid": ["YEAR"],
    "runoff.models.catalogue": ["MODELS"],
    "runoff.models.component": ["Component", "Plan"],
    "runoff.models.counts.catalogue": ["count_model"],
    "runoff.models.forecast": ["Future", "Groups"],
    "runoff.models.simulation.engine": ["Developer", "simulate", "unit_for"],
    "runoff.tasks.registry.pyfunc": ["_load_pyfunc"],
}


def assert_takes_the_released_calls(released, current):
    assert not lost(released, current)
    assert all("default" in current[name] for name in current.keys() - released.keys())


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_takes_what_it_took_and_requires_no_more(name):
    released, current = COMMANDS[name], surface.commands()[name]
    assert len(current["arguments"]) >= len(released["arguments"])
    required = [sum(a["required"] for a in each["arguments"]) for each in (current, released)]
    assert required[0] <= required[1]
    assert released["flags"].keys() <= current["flags"].keys()
    for flag, now in current["flags"].items():
        was = released["flags"].get(flag, now | {"required": False})
        assert now["switch"] == was["switch"], flag
        assert now["required"] <= was["required"] and now["repeats"] >= was["repeats"], flag


@pytest.mark.parametrize("name", NAMES["public"])
def test_a_public_name_keeps_its_parameters_or_attributes(name):
    released, current = NAMES["public"][name], surface.public_names()[name]
    if "parameters" in released:
        assert_takes_the_released_calls(released["parameters"], current["parameters"])
    else:
        assert set(released["attributes"]) <= set(current["attributes"])


def test_bad_input_raises_the_public_error(motor):
    with pytest.raises(runoff.InputError, match="no-such-model"):
        runoff.reserve("motor", as_of=AS_OF, model="no-such-model")


def test_every_setting_and_each_of_its_choices_remains():
    assert not set(NAMES["settings"]) - surface.setting_keys()


@pytest.mark.parametrize(
    "run", [pytest.param(run, marks=pytest.mark.slow) if run == "tune" else run for run in RUNS]
)
def test_a_command_writes_the_released_files_keys_and_columns(run, motor):
    succeed(*RUNS[run].split(), "--out", "out")
    assert not surface.lost_outputs(run, Path("out"))


@pytest.mark.parametrize("module", PATHS)
def test_a_stored_or_documented_path_leads_to_its_names(module):
    assert [name for name in PATHS[module] if not hasattr(import_module(module), name)] == []


def test_deployed_schedules_find_their_flow():
    set_defaults()
    flow = import_module("runoff.flows.scheduled").monthly_close
    released = {
        "settings": {"position": 0},
        "timezone": {"position": 1, "default": "UTC"},
        "as_of": {"position": 2, "default": None},
    }
    assert flow.name == "monthly-close"
    assert_takes_the_released_calls(released, surface.parameters(flow.fn))


def test_a_model_written_from_the_released_manual_runs(motor, tmp_path, monkeypatch):
    shutil.copy(STORED / "example_model.txt", "released_example.py")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(MODELS, "multiple", "released_example")
    # Without inflation or a treaty, which the example knows nothing of.
    Path("motor/runoff.toml").unlink()
    options = "--as-of", AS_OF, "--out", "out", "--paths", 10, "--untracked"
    succeed("reserve", "motor", "--model", "multiple", *options)
    claims = pl.read_csv("out/claims.csv").filter(pl.col("reserve_mean") > 0)
    assert (claims["reserve_mean"] / claims["paid_to_date"]).mean() == pytest.approx(0.5)


def contents(name, content):
    """The name and bytes of a file, or of each file packed inside it."""
    if name.endswith(".tar.xz"):
        with tarfile.open(fileobj=io.BytesIO(content)) as archive:
            for entry in archive:
                yield from contents(entry.name, archive.extractfile(entry).read())
    elif name.endswith(".xlsx"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            yield from ((f"{name}/{each}", archive.read(each)) for each in archive.namelist())
    elif name.endswith(".parquet"):
        yield name, pl.read_parquet(content).write_json().encode()
    else:
        yield name, gzip.decompress(content) if name.endswith(".gz") else content


def test_the_examples_hold_no_path_or_address_of_a_machine():
    of_a_machine = re.compile(
        rb"(?<![\w/+}])/(tmp|home|root|work|var|usr|opt|Users|private)/|\b[A-Z]:\\\\?\w{3}"
        rb"|file:/|localhost|127\.0\.0\.1"
    )
    files = [path for path in (*LEDGER.rglob("*"), *STORED.iterdir()) if path.is_file()]
    unpacked = (each for path in files for each in contents(path.name, path.read_bytes()))
    assert [name for name, content in unpacked if of_a_machine.search(content)] == []
