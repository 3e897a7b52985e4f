"""A tuned recipe beside the untuned one, each fitted at earlier dates and run up to today.

A search scores each part one period ahead. A reserve is many periods ahead, and can get worse while
every part gets better.
"""

from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import Literal, cast

import numpy as np
import polars as pl

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.grid import DAYS_A_YEAR, MONTH
from runoff.data_contracts.ledger import Ledger, Snapshot
from runoff.models.arrays import FloatArray, ratio, sums_by
from runoff.models.catalogue import count_model
from runoff.models.evaluation.outcome import Outcome
from runoff.models.evaluation.trial import Comparison, compare
from runoff.models.features.grain import choose_grid, recording_dates
from runoff.models.forecast import Simulation
from runoff.models.model import fit, fit_component
from runoff.models.recipe import BaseRecipe
from runoff.models.simulation.streams import generator
from runoff.models.unreported import CountFit

# The shares of the history that are held out.
HELD_OUT = (0.15, 0.3, 0.45)
PATHS = 400
Quantity = Literal["amount", "claims"]


@dataclass(frozen=True)
class Replay:
    """Both recipes fitted at `since`, against what happened up to the valuation date."""

    since: date
    untuned: Comparison
    tuned: Comparison


@dataclass(frozen=True)
class TuningCheck:
    """The replays of payments, or of reported claims. `no_replay` says why there are none."""

    quantity: Quantity
    replays: tuple[Replay, ...] = ()
    no_replay: str | None = None

    def loss(self, recipe: Literal["untuned", "tuned"]) -> float | None:
        """The CRPS, as a share of the outcomes."""
        scored: list[Comparison] = [getattr(replay, recipe) for replay in self.replays]
        outcomes = sum(abs(each.actual) for each in scored)
        return sum(each.crps or 0 for each in scored) / outcomes if outcomes else None

    @property
    def untuned_did_better(self) -> bool | None:
        """None where there is nothing to tell by."""
        untuned, tuned = self.loss("untuned"), self.loss("tuned")
        return None if untuned is None or tuned is None else untuned < tuned

    @property
    def verdict(self) -> str:
        """The result in a sentence or two."""
        if self.untuned_did_better is None:
            reason = self.no_replay or "Nothing happened since the earlier dates."
            return f"The tuned recipe could not be checked from earlier dates. {reason}"
        untuned, tuned = self.loss("untuned"), self.loss("tuned")
        if self.untuned_did_better:
            return (
                f"The untuned recipe did better from earlier dates: its CRPS is {untuned:.1%} of "
                f"the outcomes, against {tuned:.1%}. Keep it, unless a back-test says otherwise."
            )
        return (
            f"The tuned recipe did at least as well from earlier dates: its CRPS is {tuned:.1%} of "
            f"the outcomes, against {untuned:.1%}."
        )


def check_tuning(
    untuned: BaseRecipe,
    tuned: BaseRecipe,
    ledger: Ledger,
    snapshot: Snapshot,
    quantity: Quantity,
    simulation: Simulation,
) -> TuningCheck:
    """Nothing in the ledger after the snapshot's date is read."""
    if tuned == untuned:
        return TuningCheck(quantity, no_replay="It is the same as the untuned one.")
    simulation = replace(simulation, paths=PATHS, until=snapshot.as_of)
    forecast = _payments if quantity == "amount" else _reports
    replays, reason = [], "The history is too short to hold any of it out."
    for since in earlier_dates(snapshot):
        try:
            earlier = ledger.as_of(since)
            paths = [forecast(recipe, earlier, simulation) for recipe in (untuned, tuned)]
        except InputError as error:
            reason = f"At {since}: {error}"
            continue
        outcome = Outcome.of(ledger, since, snapshot.as_of)
        actual = outcome.split(outcome.paid if quantity == "amount" else outcome.is_late)["total"]
        replays.append(Replay(since, *(compare(quantity, "total", p, actual) for p in paths)))
    return TuningCheck(quantity, tuple(replays), None if replays else reason)


def earlier_dates(snapshot: Snapshot) -> list[date]:
    """Whole years back where the history is long, and on a day of recording if there are such."""
    ages = (snapshot.as_of - snapshot.claims["report_date"]).dt.total_days().to_numpy()
    # A few stray early claims do not make a long history.
    months = np.array(HELD_OUT) * 12 * np.quantile(ages, 0.98) / DAYS_A_YEAR
    step, recorded = 12 if months[0] >= 9 else 1, pl.Series(recording_dates(snapshot))
    days = [MONTH.shift(snapshot.as_of, -step * round(each / step)) for each in months]
    if len(recorded) > 1:
        days = [recorded.filter(recorded <= day)[-1] for day in days if recorded[0] <= day]
    return sorted({day for day in days if day < snapshot.as_of})


def _payments(recipe: BaseRecipe, snapshot: Snapshot, simulation: Simulation) -> FloatArray:
    model = fit(recipe.model_copy(update={"diagnostics": False}), snapshot)
    return model.forecast(snapshot, simulation).total.reserve


def _reports(recipe: BaseRecipe, snapshot: Snapshot, simulation: Simulation) -> FloatArray:
    recipe = recipe.model_copy(update={"diagnostics": False})
    grid = choose_grid(snapshot, recipe.grid)
    counts = fit_component(partial(count_model(recipe.counts).fit, recipe, snapshot, grid))
    late = cast(CountFit, counts).draw(recipe, snapshot, simulation)
    in_time = (late.claims["report_date"] <= simulation.until).to_numpy()
    groups = late.counts.shape[1]
    soon, ever = (sums_by(late.group, late.weight * each, groups) for each in (in_time, 1))
    share = ratio(soon, ever)
    rng = generator(simulation.seed, "reported in time")
    return rng.binomial(late.counts, share.clip(0, 1)).sum(axis=1).astype(np.float64)
