"""What all claim-level models do alike: their counts, how long claims run, and the forecast."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import polars as pl

from runoff.data_contracts.errors import ModelError
from runoff.data_contracts.grid import DAYS_A_YEAR, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray
from runoff.models.calendar.prices import Prices, learn_prices
from runoff.models.catalogue import count_model
from runoff.models.component import Component
from runoff.models.doubts import Doubt
from runoff.models.forecast import Forecast, Future, Groups, Simulation
from runoff.models.recipe import BaseRecipe
from runoff.models.simulation import engine
from runoff.models.simulation.streams import generator
from runoff.models.unreported import CountFit, Unreported

LONGEST_RUN_OFF_YEARS = 60
MOST_NEVER_CLOSING, MOST_PAID_LATE = 0.05, 0.01
# The tail's share is measured on about this many lanes.
TAIL_LANES = 50_000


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


def plan_prices(
    recipe: BaseRecipe, snapshot: Snapshot
) -> tuple[Snapshot, dict[str, Callable[[], Component]]]:
    """The snapshot in today's prices, for a model to learn from, and the fit that restated it."""
    if not recipe.calendar_effects:
        return snapshot, {}
    prices = learn_prices(snapshot)
    return prices.restate(snapshot), {"prices": lambda: prices}


def in_todays_prices(components: Mapping[str, Component], snapshot: Snapshot) -> Snapshot:
    """The snapshot as `plan_prices` restates it, with the expected inflation in its future."""
    prices = components.get("prices")
    return prices.restate(snapshot) if isinstance(prices, Prices) else snapshot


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

    @property
    def years_ahead(self) -> FloatArray:
        """The middle of each future period."""
        ends = (self.future.ends - np.datetime64(self.snapshot.as_of)).astype(int) / DAYS_A_YEAR
        return ends - np.diff(ends, prepend=0) / 2

    def price_risk(self, recipe: BaseRecipe, components: Mapping[str, Component]) -> FloatArray:
        """Factors on the payments of each period and path, for prices that differ from expected."""
        prices, simulation = components.get("prices"), self.simulation
        if not (isinstance(prices, Prices) and recipe.parameter_uncertainty):
            return np.ones((len(self.future.ends), simulation.paths))
        rng = generator(simulation.seed, "prices")
        return prices.effect.deviations(self.years_ahead, simulation.paths, rng)

    def tail_share(self, developer: engine.Developer) -> float | None:
        """The share of payments that come longer after reporting than any claim on file has aged.

        It runs the kernel again on a sample, so call it after reading what the kernel collects.
        """
        if self.simulation.until is not None:
            return None
        as_of, paths = np.datetime64(self.snapshot.as_of), self.simulation.paths
        reported = self.claims(developer.live)["report_date"].to_numpy()
        oldest = self.snapshot.claims["report_date"].to_numpy().min()
        # A claim enters the tail as long after today as it was reported after the oldest.
        quarter = (reported - oldest).astype(int) // 91
        is_new = np.arange(len(reported)) >= len(developer.live)
        expected = np.append(np.ones(len(developer.live)), self.unreported.expected)
        rng, paid = generator(self.simulation.seed, "tail"), np.zeros(2)
        days = (self.future.ends - as_of).astype(int)
        lengths, shape = (
            np.diff(days, prepend=0),
            (len(self.groups.segments), len(self.groups.accident_years)),
        )
        for cohort in np.unique((2 * quarter + is_new)[expected > 0]):
            rows = np.flatnonzero(2 * quarter + is_new == cohort)
            claims = expected[rows].sum()
            lanes = math.ceil(TAIL_LANES * claims / expected.sum())
            drawn = rng.choice(rows, lanes, p=expected[rows] / claims)
            rows, repeats = np.unique(drawn, return_counts=True)
            batch = engine.Batch.of(1, lanes, paths, rng)
            totals = engine.Totals.zeros(len(days), paths, *shape)
            developer.develop(
                batch._replace(rows=rows, starts=np.append(0, repeats.cumsum())), totals
            )
            by_period = totals.paid.sum(axis=(0, 2)) * (claims / lanes)
            beyond = ((days - (cohort // 2 + 0.5) * 91) / lengths).clip(0, 1)
            paid += by_period @ beyond, by_period.sum()
        return float(paid[0] / paid[1]) if paid[1] > 0 else None

    def simulate(self, developer: engine.Developer) -> Forecast:
        """Run the model's kernel. The notes say what the end of the run-off left out."""
        forecast = engine.simulate(
            developer, self.snapshot, self.unreported, self.groups, self.future, self.simulation
        )
        return with_cut_off(forecast, self.last_development, self.simulation)


def payment_unit(snapshot: Snapshot, future: Future) -> float:
    """The engine's unit, for a model whose payments are like those on file."""
    largest = float(np.abs(snapshot.transactions["restated"].to_numpy()).max(initial=0))
    return engine.unit_for(largest * future.weight.max())


def with_cut_off(forecast: Forecast, last: int | None, simulation: Simulation) -> Forecast:
    """Say what is left out after development period `last` or, without one, the longest run-off."""
    if last:
        note = f"Payments after development period {last} are not counted."
        return replace(forecast, notes=(note,))
    open_claims = forecast.total.open_claims
    if simulation.until or open_claims is None or (still_open := open_claims.mean()) < 0.5:
        return forecast
    reserved = 0 if forecast.claims is None else int((forecast.claims["reserve_mean"] > 0).sum())
    late = forecast.total.by_period[:, :, _late_periods(forecast)].sum(axis=(0, 2)).mean()
    # Files that stay open and have stopped paying leave nothing out.
    if (
        still_open >= max(MOST_NEVER_CLOSING * reserved, 5)
        and late > MOST_PAID_LATE * forecast.total.reserve.mean()
    ):
        text = (
            f"{still_open:,.0f} simulated claims are still open and paying after "
            f"{LONGEST_RUN_OFF_YEARS} years. Check that no covariate tells which claims are open "
            "today, or set max_development in [model]."
        )
        return replace(forecast, doubts=(Doubt("claims-never-close", text),))
    note = (
        f"On average {still_open:,.1f} claims are still open after {LONGEST_RUN_OFF_YEARS} "
        "years, and their later payments are not counted."
    )
    return replace(forecast, notes=(note,))


def _late_periods(forecast: Forecast) -> list[bool]:
    """Those in the second half of the longest run-off."""
    year = forecast.as_of.year + LONGEST_RUN_OFF_YEARS // 2
    return [end.year > year for end in forecast.period_ends]
