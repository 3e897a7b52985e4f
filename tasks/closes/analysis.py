"""The tasks that set a valuation beside the last close, and the figures that come of it."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

import polars as pl

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.ledger import Ledger, Snapshot
from runoff.models.committee import experience, movement
from runoff.models.committee.judgement import check_overrides, effects
from runoff.models.committee.position import Position, position
from runoff.models.committee.restatements import VANISHED, restatements
from runoff.models.forecast import Forecast
from runoff.models.model import fit
from runoff.tasks.closes.archive import Basis, Revision
from runoff.tasks.closes.book import Book, NotArrivedError
from runoff.tasks.platform.orchestration import task

PACK_FORMAT = 1


@dataclass(frozen=True)
class AnalysisOfChange:
    """What happened since the last close. Tables by segment end with a row for the whole."""

    since: date
    movement: pl.DataFrame
    by_segment: pl.DataFrame
    by_claim: pl.DataFrame
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Analysis:
    """The committee's figures. A first close has no `change`."""

    position: Position
    change: AnalysisOfChange | None

    def figures(self) -> dict[str, Any]:
        """Every number that follows from the record."""
        booked, since = self.position, self.change
        return {
            "reserve": booked.total,
            "segments": booked.segments[:-1].to_dicts(),
            "risk": booked.measures.to_dicts(),
            "one_year": booked.one_year,
            "overrides": booked.judgement.to_dicts(),
            "movement": since and _split(since.movement),
            "actual_vs_expected": since and _split(since.by_segment),
        }


def _split(table: pl.DataFrame) -> dict[str, Any]:
    return {"total": table.drop("segment").row(-1, named=True), "segments": table[:-1].to_dicts()}


@task("Check that the extract is ready")
def check_ready(book: Book, basis: Basis, ledger: Ledger, as_of: date) -> None:
    """An old extract would read as a month without payments, and publish a wrong reserve."""
    # A stray row dated in the future must not vouch for the month, so only the snapshot counts.
    snapshot = ledger.as_of(as_of)
    dates = (snapshot.transactions["date"].max(), *snapshot.evaluation_dates)
    last = max((day for day in dates if isinstance(day, date)), default=date.min)
    if last < as_of - timedelta(days=book.settings.monthly.stale_days):
        raise NotArrivedError(
            f"The extract has no transaction between {last} and {as_of}. Deliver the month's "
            "extract, or raise stale_days under [monthly] if there really was none."
        )
    check_overrides(basis.committee.overrides, snapshot)


@task("Check the extract against {previous.label}")
def check_history(ledger: Ledger, previous: Revision) -> pl.DataFrame:
    """What the extract now says differently about the time up to the last close."""
    on_file = ledger.claims["claim_id"]
    return restatements(previous.snapshot(), ledger.as_of(previous.as_of), on_file)


def history_warnings(changes: pl.DataFrame, since: date) -> list[str]:
    """The restatements in a sentence or two."""
    vanished, others = (changes.filter((pl.col("change") == VANISHED) == k) for k in (True, False))
    texts = (
        (vanished, f"Claims that were on file at {since} have vanished"),
        (others, f"The history up to {since} was rewritten"),
    )
    return [
        f"{text}: {rows['claim_id'].n_unique():,} claim(s), changing what had been paid by "
        f"{rows['paid_effect'].sum():+z,.2f}. See restatements.csv."
        for rows, text in texts
        if rows.height
    ]


def analyse(
    basis: Basis,
    snapshot: Snapshot,
    forecast: Forecast,
    previous: Revision | None,
    threads: int | None = None,
) -> Analysis:
    """Apply the judgement, discount, measure the risk, and explain the change."""
    booked = book_reserve(basis, snapshot, forecast)
    if previous is None:
        return Analysis(booked, None)
    return Analysis(booked, explain(previous, basis, snapshot, forecast, booked, threads))


@task("Apply judgement, discount and measure risk")
def book_reserve(basis: Basis, snapshot: Snapshot, forecast: Forecast) -> Position:
    """The booked reserve."""
    return position(basis.committee, basis.recipe, snapshot, forecast)


@task("Explain the movement since {previous.label}")
def explain(
    previous: Revision,
    basis: Basis,
    snapshot: Snapshot,
    forecast: Forecast,
    booked: Position,
    threads: int | None,
) -> AnalysisOfChange:
    """Change one thing at a time: the data, then the fit, then the model and its assumptions."""
    then, model, old = previous.snapshot(), previous.model(), previous.record.basis
    simulation = replace(old.simulation(threads), treaty=None)
    expected = model.forecast(then, replace(simulation, until=snapshot.as_of))
    inflation = replace(snapshot.inflation, future_rates=then.inflation.future_rates)
    now, notes = replace(snapshot, inflation=inflation), []

    refitted = forecast
    if _model_of(old, now) != _model_of(basis, snapshot):
        try:
            quick = old.as_stated.model_copy(update={"diagnostics": False})
            refitted = fit(quick, now).forecast(now, simulation)
        except InputError as error:
            notes.append(f"The earlier recipe no longer fits, so no change of model shows: {error}")
    try:
        rolled = model.forecast(now, simulation)
    except InputError as error:
        rolled = refitted
        notes.append(f"The earlier fit cannot value this month, so no refit shows: {error}")

    since, opening = experience.claims_since(then, snapshot), previous.figures()["segments"]
    months = 12 * (now.as_of.year - then.as_of.year) + now.as_of.month - then.as_of.month
    steps = movement.movement(
        since,
        opening={row["segment"]: row["model"] for row in opening},
        rolled=movement.reserves(rolled),
        new_reserves=movement.new_accident_reserves(since, months, now, rolled),
        refitted=movement.reserves(refitted),
        closing=movement.reserves(forecast),
        judgements=(
            {row["segment"]: row["judgement"] for row in opening},
            effects(booked.judgement),
        ),
    )
    by_claim = experience.by_claim(since, expected, previous.table("reserves"), rolled.claims)
    by_segment = experience.by_segment(since, expected)
    return AnalysisOfChange(then.as_of, steps, by_segment, by_claim, tuple(notes))


def _model_of(basis: Basis, snapshot: Snapshot) -> tuple[object, ...]:
    recipe = basis.recipe.model_dump(), basis.stated
    return recipe, basis.paths, basis.seed, snapshot.inflation.future_rates
