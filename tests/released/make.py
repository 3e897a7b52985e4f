"""Store the examples of the installed release: `PYTHONPATH=tests python -m released.make`."""

import contextlib
import gzip
import io
import json
import os
import shutil
import sqlite3
import tarfile
import tempfile
import tomllib
from pathlib import Path

import polars as pl
from released import surface
from released.surface import AS_OF, HERE, HOME_PLACEHOLDER, LEDGER, PATHS, SEED, STORED, succeed

from runoff.models.catalogue import COUNT_MODELS, MODELS
from runoff.tasks.settings.file import load_settings
from runoff.tasks.settings.toml import toml_text


def make_ledger():
    """The motor portfolio with payment types, recoveries and an event added, and large claims."""
    succeed("generate", "motor", "--claims", 900, "--out", "generated")
    names = "claims", "transactions", "policies"
    tables = {name: pl.read_csv(f"generated/{name}.csv") for name in names}
    row, paid = pl.int_range(pl.len()), pl.col("paid")
    tables["transactions"] = tables["transactions"].with_columns(
        paid=pl.when(row % 23 == 0, paid > 0).then((-0.1 * paid).round(2)).otherwise(paid),
        payment_type=pl.when(row % 3 == 0).then(pl.lit("expense")).otherwise(pl.lit("indemnity")),
        lawyer=pl.when(row % 17 == 0).then(pl.lit("yes")).otherwise(pl.lit("no")),
    )
    # Under its usual name the table would be found by the settings that give [exposure] instead.
    tables["covers"] = tables.pop("policies")
    succeed("generate", "reinsurance", "--claims", 1500, "--out", "large")
    tables |= {f"large/{name}": pl.read_csv(f"large/{name}.csv") for name in names}
    (LEDGER / "large").mkdir(exist_ok=True)
    shutil.copy("large/runoff.toml", LEDGER / "large")
    for name, table in tables.items():
        (LEDGER / f"{name}.csv.gz").write_bytes(gzip.compress(table.write_csv().encode(), mtime=0))
    exposures = pl.DataFrame({"policy_year": range(2006, 2017), "vehicles": 1100})
    exposures.write_csv(LEDGER / "exposures.csv")
    shutil.copytree(LEDGER, "motor")
    read = {
        path.name: load_settings(path).model_dump(mode="json", exclude_unset=True)
        for path in sorted(Path("motor").glob("*.toml"))
    }
    write_json("settings.json", read)


def make_models():
    recipes = {name: {"name": name} for name in MODELS}
    recipes |= {f"counts-{name}": {"name": "projection", "counts": name} for name in COUNT_MODELS}
    recipes |= tomllib.loads((HERE / "recipes.toml").read_text())
    figures = {}
    for name, recipe in recipes.items():
        Path("wanted.toml").write_text(toml_text({"model": recipe}))
        options = "--model", "wanted.toml", "--out", "out", "--untracked"
        ledger, as_of = surface.valued_on(name)
        succeed("reserve", ledger, "--as-of", as_of, "--paths", PATHS, "--seed", SEED, *options)
        (folder := Path("models", name)).mkdir(parents=True)
        for file in ("recipe.toml", "model.json", "summary.json", "contract.json"):
            shutil.copy(Path("out", file), folder)
        paths, cashflows = pl.read_parquet("out/paths.parquet"), pl.read_csv("out/cashflows.csv")
        figures[name] = surface.figures(paths, cashflows)
        shutil.rmtree("out")
    write_json("figures.json", figures)
    write_archive("models", Path("models"))


def make_closes_and_registry(home):
    """A provisional close by `auto`, a review with each kind of step, and the champion's close."""

    def review(user, step, *arguments):
        succeed("registry", step, "motor", *arguments, "--user", user)

    succeed("monthly", "motor", "--as-of", "2016-10-31", "--untracked")
    for version, name in enumerate(("chain-ladder", "own-layers"), start=1):
        review("actuary", "submit", "--model", f"models/{name}/recipe.toml", "--reason", "Proposed")
        review("actuary", "compare", version, "--every", "year")
        review("reviewer", "approve", version, "--reason", "The back-test supports it")
        if version == 1:
            review("reviewer", "rollback", "--reason", "It gives no reserve by claim")
    review("actuary", "submit", "--model", "gamma-glm")
    review("reviewer", "reject", 3, "--reason", "Not needed")
    succeed("monthly", "motor", "--as-of", AS_OF)
    Path("motor/closes/motor/.lock").unlink(missing_ok=True)
    write_archive("closes", Path("motor/closes"))

    shutil.copytree(home / "mlflow/artifacts", "mlflow/artifacts")
    with contextlib.closing(sqlite3.connect(home / "mlflow/mlflow.db")) as database:
        dump = "\n".join(database.iterdump()).replace(home.as_uri(), HOME_PLACEHOLDER)
    # MLflow points its own experiment "Default" below the current folder.
    dump = dump.replace(str(Path.cwd()), HOME_PLACEHOLDER)
    Path("mlflow/mlflow.sql").write_text(dump, encoding="utf-8")
    write_archive("registry", Path("mlflow"))


def make_surface():
    written = {}
    for name, line in surface.RUNS.items():
        succeed(*line.split(), "--out", "out")
        written[name] = surface.outputs(Path("out"))
        shutil.rmtree("out")
    written["monthly"] = surface.outputs(Path("motor/closes/motor", AS_OF, "r1"))
    written["compare"] = surface.outputs(Path("motor/closes/motor/reviews/v2"))
    write_json("outputs.json", written)
    write_json("commands.json", surface.commands())
    names = {"public": surface.public_names(), "settings": sorted(surface.setting_keys())}
    write_json("names.json", names)


def write_json(name, content):
    (STORED / name).write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8", newline="")


def write_archive(name, folder):
    """The folder's files, without their owners or times."""
    with tarfile.open(STORED / f"{name}.tar.xz", "w:xz") as archive:
        for path in sorted(filter(Path.is_file, folder.rglob("*"))):
            entry = tarfile.TarInfo(path.relative_to(folder.parent).as_posix())
            entry.size = path.stat().st_size
            archive.addfile(entry, io.BytesIO(path.read_bytes()))


def main():
    for name in ("PREFECT_API_URL", "PREFECT_HOME", "MLFLOW_TRACKING_URI", "RUNOFF_WEBHOOK"):
        os.environ.pop(name, None)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ["RUNOFF_HOME"] = str(home := Path("home").resolve())
        make_ledger()
        make_models()
        make_closes_and_registry(home)
        make_surface()


if __name__ == "__main__":
    main()
