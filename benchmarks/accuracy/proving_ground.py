"""Any model against what was later paid, on outside ledgers and on ledgers with awkward traits.

    python -m benchmarks.accuracy.proving_ground --models projection mcube --cases 'yearly|monthly'

A model is a name or a recipe's TOML file. Results are kept under RUNOFF_HOME by the code that the
model imports, so a run resumes, and a change to one model reruns only that model.
"""

import argparse
import hashlib
import inspect
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import grimp
import numpy as np
import polars as pl
from pydantic import BaseModel
from scipy import stats

from benchmarks.accuracy import traits
from benchmarks.common import DATA, outside_folder, outside_ledger, print_table
from runoff.data_contracts.contract.validation import validate
from runoff.data_contracts.errors import InputError
from runoff.data_contracts.grid import YEAR
from runoff.data_contracts.layouts.extract import extract_from_frames
from runoff.data_contracts.ledger import Ledger
from runoff.models.arrays import FloatArray
from runoff.models.catalogue import CLAIM_MODELS, COUNT_MODELS, MODELS, Recipe
from runoff.models.evaluation.outcome import Outcome
from runoff.models.evaluation.self_check import SelfCheck, check_itself
from runoff.models.evaluation.trial import Comparison, compare
from runoff.models.evaluation.verdict import doubts_of
from runoff.models.forecast import Forecast, Simulation
from runoff.models.model import fit
from runoff.tasks.platform.checkpoints import Checkpoint
from runoff.tasks.platform.files import home
from runoff.tasks.platform.parallel import run_all
from runoff.tasks.platform.version import library_versions
from runoff.tasks.settings.file import load_recipe, settings_from

QUANTITIES = ("total", "next year", "newest accident year")
INCURRED = "incurred-chain-ladder"


@dataclass(frozen=True)
class Case:
    """A ledger at a date. One without a `folder` is generated, with the trait of its name."""

    name: str
    family: str
    as_of: date
    folder: str | None = None
    until: date | None = None
    seed: int = 0

    def ledger(self) -> Ledger:
        if self.folder:
            return outside_ledger(self.folder)[1]
        tables = traits.trait_tables(self.name.split()[0], seed=self.seed)
        return validate(extract_from_frames(settings_from({}), **tables)).ledger

    def digest(self) -> str:
        files = sorted(outside_folder(self.folder).iterdir()) if self.folder else [traits.__file__]
        return hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()


@dataclass(frozen=True)
class Effort:
    """The number of paths, and whether each reserve checks itself, which takes as long again."""

    paths: int
    checks: bool


class Result(BaseModel):
    """One model on one case, or why it could not read it."""

    comparisons: dict[str, Comparison] = {}
    sd: dict[str, float] = {}
    tail_share: float | None = None
    doubts: tuple[str, ...] = ()
    self_check: SelfCheck | None = None
    seconds: float = 0.0
    failure: str | None = None


def all_cases(seeds: int) -> Iterator[Case]:
    """Scenarios 4 and 5 of `splice` hold changes that no model can foresee, so they stand apart."""
    index = pl.read_csv(outside_folder("proving-ground") / "index.csv", try_parse_dates=True)
    for name, family, as_of in index.select("ledger", "family", "as_of").iter_rows():
        if family == "splice":
            family = "splice 4-5" if name.startswith(("splice-4", "splice-5")) else "splice 1-3"
        yield Case(name, family, as_of, f"proving-ground/{name}")
    for year in range(2015, 2019):
        as_of, until = date(year, 12, 31), date(2019, 12, 31)
        yield Case(f"loss-runs {year}", "loss-runs", as_of, "loss-runs", until)
    for trait in traits.TRAITS:
        if (DATA / (folder := f"../cases/ledgers/{trait}")).is_dir():
            yield Case(trait, "cases", traits.AS_OF, folder)
        for seed in range(1, seeds + 1):
            yield Case(f"{trait} {seed}", "traits", traits.AS_OF, seed=seed)


def recipe_of(model: str) -> Recipe:
    if model.endswith(".toml"):
        return load_recipe(Path(model))
    if model == INCURRED:
        return Recipe.model_validate({"name": "chain-ladder", "triangle": {"value": "incurred"}})
    return Recipe(name=model)


@cache
def code_digest(name: str, counts: str) -> str:
    """A hash of the sources that this model, the readers and the scoring import."""
    graph = grimp.build_graph("runoff", cache_dir=None)
    roots = {MODELS[name], COUNT_MODELS[counts], Outcome.__module__, validate.__module__}
    if name == "auto":
        roots |= {*MODELS.values(), *COUNT_MODELS.values()}
    roots.add(check_itself.__module__)
    digest = hashlib.sha256("".join(map(inspect.getsource, (score, paid_by))).encode())
    for module in sorted(roots.union(*map(graph.find_upstream_modules, roots))):
        source = Path(find_spec(module).origin)
        for file in (source, *sorted(source.parent.glob("*.sql"))):
            digest.update(file.read_bytes())
    return digest.hexdigest()


def checkpoint_of(model: str, case: Case, effort: Effort) -> Checkpoint:
    recipe = recipe_of(model)
    code = code_digest(recipe.name, recipe.counts), library_versions()
    inputs = code, recipe.as_table(), case, case.digest(), effort
    return Checkpoint(home() / "proving-ground" / hashlib.sha256(repr(inputs).encode()).hexdigest())


def paid_by(forecast: Forecast, day: date) -> FloatArray:
    """Each path's payments up to this day. A period that it cuts counts by its days."""
    ends = np.array([forecast.as_of, *forecast.period_ends], dtype="M8[D]")
    share = ((np.datetime64(day) - ends[:-1]) / np.diff(ends)).clip(0, 1)
    return forecast.total.by_period.sum(axis=0) @ share


def score(recipe: Recipe, case: Case, ledger: Ledger, effort: Effort) -> Result:
    snapshot, started = ledger.as_of(case.as_of), time.process_time()
    if recipe.triangle.value == "incurred" and snapshot.case_reserves is None:
        return Result(failure="The ledger holds no case reserves.")
    simulation = Simulation(effort.paths, until=case.until, threads=1)
    try:
        model = fit(recipe.model_copy(update={"diagnostics": False}), snapshot)
        forecast = model.forecast(snapshot, simulation)
    except InputError as error:
        return Result(failure=str(error))
    seconds, next_year = time.process_time() - started, YEAR.shift(case.as_of, 1)
    whole, soon = (Outcome.of(ledger, case.as_of, day) for day in (case.until, next_year))
    latest = ledger.claims.unique("claim", keep="last", maintain_order=True)
    newest = forecast.groups.locate(latest.with_columns(segment=None))[1]
    pairs = (
        (forecast.total.reserve, whole.split(whole.paid)),
        (paid_by(forecast, next_year), soon.split(soon.paid)),
        (
            forecast.total.by_year[:, -1].sum(axis=0),
            whole.split(whole.paid * (newest == len(forecast.groups.accident_years) - 1)),
        ),
    )
    check = check_itself(model, ledger, snapshot, forecast, simulation) if effort.checks else None
    named = dict(zip(QUANTITIES, pairs, strict=True))
    return Result(
        comparisons={n: compare("amount", "total", s, a["total"]) for n, (s, a) in named.items()},
        sd={name: float(sample.std(ddof=1)) for name, (sample, _) in named.items()},
        tail_share=forecast.tail_share,
        doubts=tuple(each.code for each in forecast.doubts),
        self_check=check,
        seconds=seconds,
    )


def score_case(effort: Effort, job: tuple[Case, tuple[tuple[str, Checkpoint], ...]]) -> None:
    case, wanted = job
    ledger = case.ledger()
    for model, checkpoint in wanted:
        checkpoint.save(score(recipe_of(model), case, ledger, effort))


def results(
    models: list[str], cases: list[Case], effort: Effort, workers: int | None
) -> pl.DataFrame:
    """A row for each model, case and quantity. Amounts are in percent of what was paid."""
    places = {(m, case): checkpoint_of(m, case, effort) for case in cases for m in models}
    missing = (
        (case, tuple((m, places[m, case]) for m in models if not places[m, case].load(Result)))
        for case in cases
    )
    list(run_all(score_case, effort, [job for job in missing if job[1]], workers))
    rows = []
    for (model, case), place in places.items():
        result = place.load(Result) or Result(failure="Its worker was lost.")
        if result.failure and (model != INCURRED):
            print(f"{model} on {case.name}: {result.failure}")
        checked = doubts_of(result.self_check) if result.self_check else ()
        doubts = " ".join((*result.doubts, *(each.code for each in checked)))
        for quantity, each in result.comparisons.items():
            percent = 100 / abs(each.actual)
            rows.append(
                {"model": model, "family": case.family, "case": case.name, "quantity": quantity}
                | {"error": (each.predicted - each.actual) * percent, "crps": each.crps * percent}
                | {"sd": result.sd[quantity] * percent, "percentile": each.percentile}
                | {"held": each.q05 <= each.actual <= each.q95}
                | {"doubts": doubts, "tail_share": result.tail_share, "seconds": result.seconds}
            )
    return pl.DataFrame(rows, infer_schema_length=None)


def show(table: pl.DataFrame, quantity: str) -> None:
    rows = []
    for (model, family), own in (
        table.filter(quantity=quantity)
        .sort("family")
        .group_by("model", "family", maintain_order=True)
    ):
        error = own["error"].to_numpy()
        standard_error = f" ± {stats.sem(error):.1f}" if len(error) > 1 else ""
        rows.append(
            [
                *(family, f"`{model}`", own.height, f"{error.mean():+.1f}{standard_error}"),
                *(f"{each.mean():.1f}" for each in (np.abs(error), own["crps"], own["sd"])),
                f"{own['held'].mean():.0%}",
                f"{stats.kstest(own['percentile'], 'uniform').statistic:.2f}",
            ]
        )
    print(f"{quantity.capitalize()}, in percent of what was paid\n")
    header = ["Family", "Model", "Cases", "Mean error", "Mean absolute error", "CRPS", "Sd"]
    print_table([*header, "90% range held", "KS"], rows)


def show_doubts(table: pl.DataFrame) -> None:
    """How often a run carries a doubt, by the size of its error in the total."""
    size, total = pl.col("error").abs(), table.filter(quantity="total")
    bands = {"within 10%": size <= 10, "10% to 25%": size.is_between(10, 25, "right")}
    rows = []
    for name, band in (bands | {"over 25%": size > 25}).items():
        doubted = total.filter(band)["doubts"] != ""
        rows.append([name, len(doubted), f"{doubted.mean() or 0:.0%}"])
    print_table(["Error", "Runs", "With a doubt"], rows)


def show_each(table: pl.DataFrame) -> None:
    """Each case's error in the total. A star marks an outcome outside the 90% range."""
    star = pl.when("held").then(pl.lit("")).otherwise(pl.lit("*"))
    cells = table.filter(quantity="total").select(
        "case", "model", cell=pl.col("error").round(1).cast(pl.String) + star
    )
    wide = cells.pivot("model", index="case").fill_null("")
    print_table(wide.columns, wide.rows())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=[*CLAIM_MODELS, "chain-ladder", INCURRED])
    parser.add_argument("--cases", default="", help="A pattern for the family or the name.")
    parser.add_argument("--quantities", nargs="+", default=QUANTITIES, choices=QUANTITIES)
    parser.add_argument("--seeds", type=int, default=2, help="Generated ledgers of each trait.")
    parser.add_argument("--paths", type=int, default=300)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--doubts", action="store_true", help="Let each reserve check itself.")
    parser.add_argument("--each", action="store_true", help="Also show each case.")
    parser.add_argument("--csv", type=Path, help="Write every score to this file.")
    options = parser.parse_args()
    cases = [
        case
        for case in all_cases(options.seeds)
        if re.search(options.cases, case.family) or re.search(options.cases, case.name)
    ]
    table = results(options.models, cases, Effort(options.paths, options.doubts), options.workers)
    for quantity in options.quantities:
        show(table, quantity)
    if options.doubts:
        show_doubts(table)
    if options.each:
        show_each(table)
    if options.csv:
        table.write_csv(options.csv)


if __name__ == "__main__":
    main()
