"""What all claim-level models do alike: their counts, how long claims run, and the forecast."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import polars as pl

from runoff.data_contracts.errors import ModelError
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import IntArray
from runoff.models.catalogue import count_model
from runoff.models.component import Component
from runoff.models.forecast import UNRELIABLE, Forecast, Future, Groups, Simulation
from runoff.models.recipe import BaseRecipe
from runoff.models.simulation import engine
from runoff.models.unreported import CountFit, Unreported

LONGEST_RUN_OFF_YEARS = 60
MOST_NEVER_CLOSING = 0.05


def require_payments(any_paid: object, when: str = "by", remedies: str = "") -> None:
    """Refuse a snapshot in which nothing was paid."""
    if not any_paid:
        raise ModelError(
            f"No payment is on file {when} the valuation date, so there is nothing to learn "
            f"amounts from. Choose a later date{remedies}, or check the mapping of paid amounts "
            "in [ledger.columns]."
        )


def require_closings(any_closed: object, recipe: BaseRecipe, when: str = "by") -> None:
    """Refuse a snapshot in which no claim closed, unless the recipe ends the payments."""
    if not any_closed and recipe.max_development is None:
        raise ModelError(
            f"No claim has closed {when} the valuation date, so the model cannot tell when claims "
            "stop paying. Map close_date or status in [ledger.columns], set max_development in "
            '[model], or use a triangle method such as --model "chain-ladder".'
        )


def plan_counts(
    recipe: BaseRecipe, snapshot: Snapshot, grid: Grid
) -> dict[str, Callable[[], Component]]:
    """A plan's first fit: that of the recipe's count model."""
    return {"counts": partial(count_model(recipe.counts).fit, recipe, snapshot, grid)}


def draw_unreported(
    recipe: BaseRecipe,
    components: Mapping[str, Component],
    snapshot: Snapshot,
    simulation: Simulation,
) -> Unreported:
    """Each path's unreported claims, from the fit of `plan_counts`."""
    return cast(CountFit, components["counts"]).draw(recipe, snapshot, simulation)


def periods_to_run(grid: Grid, last_development: int | None, latest_report: int = 0) -> int:
    """How many future periods can hold a payment, if the last claim is reported in this one."""
    if last_development:
        return latest_report + last_development - 1
    return math.ceil(LONGEST_RUN_OFF_YEARS / grid.years)


@dataclass(frozen=True)
class RunOff:
    """The claims and the periods of one forecast. No claim pays after `last_development`."""

    snapshot: Snapshot
    unreported: Unreported
    groups: Groups
    future: Future
    simulation: Simulation
    last_development: int | None

    @classmethod
    def of(
        cls,
        snapshot: Snapshot,
        unreported: Unreported,
        grid: Grid,
        last_development: int | None,
        simulation: Simulation,
        latest_report: int | None = None,
    ) -> "RunOff":
        """A model with a clock of its own gives the period of the `latest_report`."""
        if latest_report is None:
            reports = unreported.claims["report_date"].to_numpy()
            latest_report = int(grid.period_of(snapshot.as_of, reports).max(initial=0))
        periods = periods_to_run(grid, last_development, latest_report)
        future = Future.of(snapshot, grid, periods, simulation.until)
        return cls(snapshot, unreported, Groups.of(snapshot), future, simulation, last_development)

    @property
    def new_claims(self) -> pl.DataFrame:
        """The kinds of unreported claim, on which nothing is paid yet."""
        return self.unreported.claims.with_columns(paid_to_date=pl.lit(0.0))

    def claims(self, live: IntArray | pl.Series) -> pl.DataFrame:
        """A kernel's rows: these rows of the snapshot's claims, then the `new_claims`."""
        new = self.new_claims
        return pl.concat([self.snapshot.claims[live].select(new.columns), new])

    def simulate(self, developer: engine.Developer) -> Forecast:
        """Run the model's kernel. The notes say what the end of the run-off left out."""
        forecast = engine.simulate(
            developer, self.snapshot, self.unreported, self.groups, self.future, self.simulation
        )
        notes = cut_off_notes(self.last_development, forecast, self.simulation)
        return replace(forecast, notes=tuple(notes))


def payment_unit(snapshot: Snapshot, future: Future) -> float:
    """The engine's unit, for a model whose payments are like those on file."""
    largest = float(np.abs(snapshot.transactions["restated"].to_numpy()).max(initial=0))
    return engine.unit_for(largest * future.weight.max())


def cut_off_notes(last: int | None, forecast: Forecast, simulation: Simulation) -> list[str]:
    """What is left out after development period `last` or, without one, the longest run-off."""
    if last:
        return [f"Payments after development period {last} are not counted."]
    still_open = 0.0 if forecast.total.open_claims is None else forecast.total.open_claims.mean()
    reserved = 0 if forecast.claims is None else int((forecast.claims["reserve_mean"] > 0).sum())
    if simulation.until is None and still_open >= max(MOST_NEVER_CLOSING * reserved, 5):
        return [
            f"{UNRELIABLE} {still_open:,.0f} simulated claims are still open after "
            f"{LONGEST_RUN_OFF_YEARS} years. Check that no covariate tells which claims are open "
            "today, or set max_development in [model]."
        ]
    if simulation.until is None and still_open >= 0.5:
        return [
            f"On average {still_open:,.1f} claims are still open after {LONGEST_RUN_OFF_YEARS} "
            "years, and their later payments are not counted."
        ]
    return []
