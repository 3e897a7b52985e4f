"""The public Python functions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from runoff.data_contracts.errors import SettingsError
from runoff.flows import backtest as backtest_flow
from runoff.flows import reserve as reserve_flow
from runoff.models.evaluation.windows import windows
from runoff.models.forecast import check_until
from runoff.tasks.backtest.publishing import BACKTEST_FILES
from runoff.tasks.platform import cluster
from runoff.tasks.platform.files import check_replaceable
from runoff.tasks.reports import notebook
from runoff.tasks.reports.notebook import Shown
from runoff.tasks.reserve.publishing import RESERVE_FILES
from runoff.tasks.settings.file import Settings, load_settings, settings_from
from runoff.tasks.settings.options import recipes_of, with_cover, with_options
from runoff.tasks.triangle import publishing as triangle_files
from runoff.tasks.triangle import views
from runoff.tasks.triangle.from_file import Reading, study_file
from runoff.tasks.triangle.study import Request


@dataclass(frozen=True)
class Reserve:
    """A valuation. Each part has the content of the output file of its name."""

    summary: dict[str, Any]
    claims: pl.DataFrame
    cashflows: pl.DataFrame
    paths: pl.DataFrame

    @property
    def mean(self) -> float:
        """The total reserve."""
        return float(self.summary["reserve"]["total"]["mean"])

    def __repr__(self) -> str:
        return f"<Reserve of {self.mean:,.0f} at {self.summary['as_of']}, {self.summary['model']}>"

    def _repr_html_(self) -> str:
        return notebook.reserve_html(self.summary)


def reserve(
    claims: Any,
    transactions: Any = None,
    policies: Any = None,
    *,
    as_of: date | str,
    settings: Mapping[str, Any] | None = None,
    model: str | None = None,
    counts: str | None = None,
    grid: str | None = None,
    paths: int | None = None,
    seed: int | None = None,
    until: date | str | None = None,
    threads: int | None = None,
    out: str | PathLike[str] | None = None,
    tracked: bool = False,
    dask: str | None = None,
) -> Reserve:
    """Estimate what is still to be paid at the end of the day `as_of`.

    The tables are polars or pandas frames, and `settings` holds the tables of a `runoff.toml` as
    dictionaries. Or `claims` is the path of a ledger, which brings its own settings. With `out`
    the reports are written there, and with `tracked` the run goes through Prefect and MLflow.
    `dask` is the address of a cluster to simulate on.
    """
    chosen, frames = _source(claims, transactions, policies, settings)
    chosen = with_options(
        chosen, model=model, counts=counts, grid=grid, paths=paths, seed=seed, threads=threads
    )
    day, last = _day(as_of, "as_of"), None if until is None else _day(until, "until")
    check_until(day, last)
    folder = _output_folder(out, RESERVE_FILES, mark="summary.json")
    with cluster.connected(dask):
        valuation = reserve_flow.reserve.runner(tracked=tracked)(chosen, day, folder, last, frames)
    forecast = valuation.forecast
    return Reserve(valuation.summary(), valuation.claims, forecast.cashflows, forecast.paths)


@dataclass(frozen=True)
class Backtest:
    """A back-test. `dates` is `backtest.csv`; `reused` counts results kept from an earlier run."""

    summary: dict[str, Any]
    dates: pl.DataFrame
    ranking: pl.DataFrame
    scores: pl.DataFrame
    claim_scores: pl.DataFrame
    reused: int


def backtest(
    claims: Any,
    transactions: Any = None,
    policies: Any = None,
    *,
    first: date | str,
    last: date | str,
    every: str = "quarter",
    horizon: str = "2y",
    settings: Mapping[str, Any] | None = None,
    models: Sequence[str] | None = None,
    counts: str | None = None,
    paths: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    out: str | PathLike[str] | None = None,
    tracked: bool = False,
    dask: str | None = None,
) -> Backtest:
    """Value each date from `first` to `last`, and compare with what was paid within the horizon.

    The ledger is given as for `reserve`. Finished dates are kept under `RUNOFF_HOME`, so a run
    that was stopped resumes.
    """
    chosen, frames = _source(claims, transactions, policies, settings)
    chosen = with_options(chosen, counts=counts, paths=paths, seed=seed)
    recipes = recipes_of(chosen, [models] if isinstance(models, str) else models)
    wanted = windows(_day(first, "first"), _day(last, "last"), every, horizon)
    folder = _output_folder(out, BACKTEST_FILES, mark="backtest.csv")
    run = backtest_flow.backtest.runner(tracked=tracked)
    with cluster.connected(dask):
        done = run(chosen, recipes, wanted, horizon, folder, workers, frames)
    results = done.results
    tables = results.main, results.ranking, results.comparisons, results.claim_scores
    return Backtest(done.summary(), *tables, done.reused)


@dataclass(frozen=True)
class Price:
    """A pricing. Each part has the content of the output file of its name."""

    summary: dict[str, Any]
    premiums: pl.DataFrame


def price(
    claims: Any,
    transactions: Any = None,
    policies: Any = None,
    *,
    as_of: date | str,
    settings: Mapping[str, Any] | None = None,
    deductible: float | None = None,
    limit: float | None = None,
    priorities: Sequence[float] | None = None,
    severity: str | None = None,
    paths: int | None = None,
    seed: int | None = None,
    out: str | PathLike[str] | None = None,
    tracked: bool = False,
) -> Price:
    """Find each policy's pure premium for the year after `as_of`.

    The ledger is given as for `reserve`. With a `deductible` or a `limit`, only the part of each
    claim between the two is priced. `priorities` are common reporting priorities to price under.
    """
    # Imported here, so that a reserve does not pay for loading these models.
    from runoff.flows import price as price_flow
    from runoff.tasks.price import PRICE_FILES, PRICE_MARK

    chosen, frames = _source(claims, transactions, policies, settings)
    chosen = with_options(chosen, paths=paths, seed=seed)
    chosen = with_cover(chosen, deductible, limit, priorities, severity)
    folder = _output_folder(out, PRICE_FILES, mark=PRICE_MARK)
    run = price_flow.price.runner(tracked=tracked)(chosen, _day(as_of, "as_of"), folder, frames)
    return Price(run.summary(), run.quotes[0].prices.policies)


@dataclass(frozen=True)
class TriangleReserve:
    """The reserve of one triangle, or several. Each part is the output file of its name."""

    summary: dict[str, Any]
    triangle: pl.DataFrame
    by_origin: pl.DataFrame
    factors: pl.DataFrame
    residuals: pl.DataFrame
    paths: pl.DataFrame
    _shown: Sequence[Shown] = ()

    @property
    def mean(self) -> float:
        """The total reserve."""
        return float(self.summary["reserve"])

    def __repr__(self) -> str:
        return f"<TriangleReserve of {self.mean:,.0f}, {self.summary['method']}>"

    def _repr_html_(self) -> str:
        return notebook.tables_html(self.summary, self._shown, views.range_line(self.summary))


def triangle(
    data: Any,
    *,
    method: str = "chain-ladder",
    by: str | Sequence[str] = (),
    origin: str | None = None,
    age: str | None = None,
    value: str | None = None,
    paid: str | None = None,
    incurred: str | None = None,
    premium: str | None = None,
    reported_counts: str | None = None,
    closed_counts: str | None = None,
    incremental: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    paths: int | None = None,
    seed: int | None = None,
    out: str | PathLike[str] | None = None,
    **selections: Any,
) -> TriangleReserve:
    """Reserve the triangles in a polars or pandas frame, wide or long, or in the file at a path.

    The arguments are the options of `runoff triangle`: those from `by` to `closed_counts` name
    columns. `selections` are keys of `[model.triangle]`, such as `tail=1.05`, `recent=5` or
    `exclude=[(2016, 12)]`. With `out` the report and the tables are written there.
    """
    folder = _output_folder(out, triangle_files.FILES, mark="summary.json")
    reading = Reading(
        (by,) if isinstance(by, str) else tuple(by or ()),
        *(origin, age, paid, incurred, premium, reported_counts, closed_counts),
        *(incremental, decimal, sheet, encoding),
    )
    source = Path(data) if isinstance(data, str | PathLike) else data
    given = {name: choice for name, choice in selections.items() if choice is not None}
    result = study_file(source, Request(method, value, given, paths, seed), reading)
    if folder:
        title = source.name if isinstance(source, Path) else "data frame"
        triangle_files.write_study(result, title, folder)
    summary, tables = result.summary(), triangle_files.tables(result)
    return TriangleReserve(summary, **tables, _shown=views.overview(result, summary))


def _source(
    claims: Any, transactions: Any, policies: Any, settings: Mapping[str, Any] | None
) -> tuple[Settings, dict[str, Any] | None]:
    if not isinstance(claims, str | PathLike):
        frames = {"claims": claims, "transactions": transactions, "policies": policies}
        return settings_from(settings or {}), frames
    if any(each is not None for each in (transactions, policies, settings)):
        raise SettingsError(
            "A ledger's path brings its own tables and settings. Give the path alone, or frames."
        )
    return load_settings(Path(claims)), None


def _output_folder(out: str | PathLike[str] | None, names: Sequence[str], mark: str) -> Path | None:
    if out is None:
        return None
    check_replaceable(Path(out), names, mark)
    return Path(out)


def _day(value: date | str, name: str) -> date:
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    try:
        return date.fromisoformat(value)
    except (TypeError, ValueError):
        raise SettingsError(
            f'{name} is {value!r}. Give a date, or text like "2020-12-31".'
        ) from None
