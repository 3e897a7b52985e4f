"""Seasons and changes in the speed of reporting, which all count models allow for in one way.

A fitted count model is replayed: at the start of each past quarter, it forecasts that quarter's
late reports from the claims then on file. The shared calendar model splits actual over expected
into a level, seasons and noise, so only what the count model itself misses is measured. Each
future quarter's reports are scaled by the effect that is expected, and vary as its past did.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Self

import numpy as np
import polars as pl
from scipy import sparse, special

from runoff.data_contracts.grid import DAYS_A_YEAR, QUARTER, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, ratio, sums_by
from runoff.models.calendar.effects import Beliefs, CalendarEffect, mirrored_normals
from runoff.models.calendar.speed import learn_speed
from runoff.models.component import Learned
from runoff.models.counts.square import dispersion_of, future_cells
from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.features.grain import periods_a_year
from runoff.models.forecast import Simulation
from runoff.models.recipe import BaseRecipe
from runoff.models.simulation.streams import generator
from runoff.models.triangles.ledger.build import from_snapshot
from runoff.models.unreported import CountFit, Unreported

# Replay(back, ahead): the reports that a model expects in the `ahead` periods of its grid that
# start `back` periods before the valuation date, by accident period up to then, oldest first.
Replay = Callable[[int, int], FloatArray]

MOST_REPLAYS = 20
# The model's own level counts for as much as this many late reports in the replay.
PRIOR_REPORTS = 100.0
# How far a period's late reports may stray from the expected, beyond chance. All are as likely.
SCATTERS = np.geomspace(0.005, 0.6, 25)


class ReportingSpeed(Learned):
    """The calendar effect on late reports, in periods of `grid` up to `as_of`.

    `level` is today's ratio of late reports to those that the count model expects, without seasons.
    `actual` and `expected` are the late reports of each period of the replay, and `dispersion` is
    that of their split by accident period.
    """

    as_of: date
    grid: str
    effect: CalendarEffect
    level: float
    dispersion: float
    actual: tuple[float, ...]
    expected: tuple[float, ...]

    def exhibit(self) -> Exhibit:
        """The replay, and the effect in its periods and in those of the coming year."""
        grid, past = Grid.parse(self.grid), len(self.actual)
        future = np.arange(1, periods_a_year(grid) + 1)
        ends = grid.ends(self.as_of, np.append(np.arange(1 - past, 1), future))
        ahead = self.effect.expected((future - 0.5) * grid.years)
        ratios = ratio(np.array(self.actual), np.array(self.expected), np.nan)
        seen = np.isfinite(ratios)
        series = (
            Series("Actual over expected", ends[:past][seen], ratios[seen], "points"),
            Series("Lasting level", ends[:past], self.level * np.exp(self.effect.level)),
            Series("Forecast, with seasons", ends[past:], self.level * np.exp(ahead), "points"),
        )
        table = pl.DataFrame(
            {"report_period_end": ends[:past], "actual": self.actual, "expected": self.expected}
        )
        text = (
            "The claims reported in each period for earlier accidents, against what the count "
            "model would have expected at its start. Reports to come are scaled by the forecast "
            "ratio, and the scatter of the past widens their range."
        )
        plot = Plot("Late reports", f"Report period ({grid})", "Ratio", series)
        table = table.filter(seen).with_columns(pl.col("actual").cast(pl.Int64)).reverse()
        return Exhibit("reporting-speed", "Calendar effects on reporting", text, table, (plot,))

    def factors(self, snapshot: Snapshot, to_come: FloatArray) -> FloatArray:
        """The mean factors on these expected reports, set out as `future_cells` numbers them."""
        return np.hstack(list(self._compounded(snapshot, to_come, np.ones((1, 1)))))

    def applied_to(
        self, unreported: Unreported, snapshot: Snapshot, rng: np.random.Generator, uncertain: bool
    ) -> Unreported:
        """The same kinds of claim, in the numbers that the effect leads one to expect."""
        if not len(unreported.group):
            return unreported
        grid, (paths, groups) = Grid.parse(self.grid), unreported.counts.shape
        dates = (unreported.claims[name].to_numpy() for name in ("accident_date", "report_date"))
        origin, period = future_cells(grid, snapshot.as_of, *dates)
        claims, to_come = unreported.expected, np.zeros((origin.max() + 1, period.max() + 1))
        np.add.at(to_come, (origin, period), claims)
        of_kind = self.factors(snapshot, to_come)[origin, period]
        weight = unreported.weight * of_kind
        scaled, steady = (sums_by(unreported.group, w, groups) for w in (weight, unreported.weight))
        factors = ratio(scaled, steady, 1.0)

        if uncertain:
            years, noise = (np.arange(to_come.shape[1]) + 0.5) * grid.years, self.effect.noise
            lasting = self.effect.model_copy(update={"noise": 0.0}).deviations(years, paths, rng)
            drawn = np.zeros((groups, paths))
            for each, of_origin in enumerate(self._compounded(snapshot, to_come, lasting)):
                rows = period == each
                kinds = unreported.weight[rows], (unreported.group[rows], origin[rows])
                drawn += sparse.csr_array(kinds, (groups, len(to_come))) @ of_origin
            # The noise is mostly a misjudged number of recent accidents, so all periods share it.
            drawn *= np.exp(np.sqrt(noise) * mirrored_normals(rng, 1, paths))
            factors = factors * ratio(drawn.T, drawn.mean(axis=1), 1.0)
        # Rounding at random keeps the mean.
        counts = (unreported.counts * factors + rng.random((paths, groups))).astype(np.int64)
        by_policy = unreported.by_policy
        if by_policy:
            by_policy = partial(
                _scaled, by_policy, float(ratio(claims @ of_kind, claims.sum(), 1.0))
            )
        return replace(unreported, weight=weight, counts=counts, by_policy=by_policy)

    def _compounded(
        self, snapshot: Snapshot, to_come: FloatArray, deviations: FloatArray
    ) -> Iterator[FloatArray]:
        """For each future period, the factors on its reports: origins by paths.

        The effect scales the growth of an origin's count, so more reports raise the later ones too.
        """
        grid, (origins, periods) = Grid.parse(self.grid), to_come.shape
        # A model that values a later date than its own meets the seasons of that date.
        elapsed = (snapshot.as_of - self.as_of).days / DAYS_A_YEAR
        expected = self.effect.expected((np.arange(periods) + 0.5) * grid.years + elapsed)
        effects = self.level * np.exp(expected)[:, None] * deviations
        origin = -grid.period_of(snapshot.as_of, snapshot.claims["accident_date"].to_numpy())
        steady = scaled = np.bincount(origin.clip(0), minlength=origins)[:origins, None] * 1.0
        for reports, effect in zip(to_come.T[:, :, None], effects, strict=True):
            factor = ratio(scaled, steady, 1.0) * effect
            yield factor
            steady, scaled = steady + reports, scaled + reports * factor


class CalendarCounts(CountFit):
    """A count model that allows for calendar effects, if it was fitted with them."""

    speed: ReportingSpeed | None = None

    def metrics(self) -> dict[str, float]:
        if self.speed is None:
            return {}
        noise = float(np.sqrt(self.speed.effect.noise))
        return {"calendar_level": self.speed.level, "calendar_noise": noise}

    def exhibits(self) -> tuple[Exhibit, ...]:
        return (self.speed.exhibit(),) if self.speed else ()

    @abstractmethod
    def draw_steady(
        self, recipe: BaseRecipe, snapshot: Snapshot, simulation: Simulation
    ) -> Unreported:
        """The snapshot's unreported claims on each path, without calendar effects."""

    def draw(self, recipe: BaseRecipe, snapshot: Snapshot, simulation: Simulation) -> Unreported:
        steady = self.draw_steady(recipe, snapshot, simulation)
        if self.speed is None:
            return steady
        rng = generator(simulation.seed, "reporting speed")
        return self.speed.applied_to(steady, snapshot, rng, recipe.parameter_uncertainty)

    def with_speed(
        self, recipe: BaseRecipe, snapshot: Snapshot, grid: Grid, replay: Replay
    ) -> Self:
        """The fit with the calendar effect that its replay shows, if the recipe asks for one."""
        if not recipe.calendar_effects:
            return self
        return self.model_copy(update={"speed": learn_reporting_speed(snapshot, grid, replay)})


def learn_reporting_speed(snapshot: Snapshot, grid: Grid, replay: Replay) -> ReportingSpeed | None:
    """Replay in whole periods of the grid that make about a quarter. None if nothing was late."""
    ahead = max(round(QUARTER.years / grid.years), 1)
    step = Grid(grid.length * ahead, grid.unit)
    actual, expected, before = _replayed(snapshot, step, ahead, replay)
    if not expected.any():
        return None
    # The reports so far are a sample too, which multiplies the variance by the development factor.
    weight = (expected > 0) * (before + 1) / (before + 1 + expected)
    events, exposure = (weight * actual).sum(axis=0), (weight * expected).sum(axis=0)
    beliefs = _beliefs(_scatter(events, exposure), step)
    effect = learn_speed(events[None], exposure[None], step.years, beliefs)
    bias = (events.sum() + PRIOR_REPORTS) / (exposure.sum() + PRIOR_REPORTS)
    usual = np.average(np.exp(effect.past), weights=exposure)
    return ReportingSpeed(
        as_of=snapshot.as_of,
        grid=str(step),
        effect=effect,
        level=bias / usual * np.exp(effect.noise / 2),
        dispersion=dispersion_of(weight * expected * ratio(events, exposure), weight * actual),
        actual=tuple(actual.sum(axis=0)),
        expected=tuple(expected.sum(axis=0)),
    )


def _scatter(events: FloatArray, exposure: FloatArray) -> float:
    """The standard deviation of log actual over expected beyond chance: its posterior mean."""
    events, exposure = events[exposure > 0] + 0.5, exposure[exposure > 0] + 0.5
    errors, precision = (
        np.log(events / exposure),
        1 / (SCATTERS[:, None] ** 2 + 2 / (events + exposure)),
    )
    mean = precision @ errors / precision.sum(axis=1)
    deviance = (precision * (errors - mean[:, None]) ** 2 - np.log(precision)).sum(axis=1)
    return float(special.softmax(-(deviance + np.log(precision.sum(axis=1))) / 2) @ SCATTERS)


def _beliefs(scatter: float, step: Grid) -> Beliefs:
    """Each kind of effect is in proportion to the scatter, so a steady book keeps its own range.

    A backlog or a storm is as likely to come again as to have been, so blips are rare beside noise.
    """
    return Beliefs(
        slope=0.15 * scatter,
        wander=0.25 * scatter,
        noise=scatter * np.sqrt(step.years),
        season=0.4 * scatter,
        half_life=2,
        step=2 * scatter,
        step_rate=0.02,
        turn=0.6 * scatter,
        turn_rate=0.01,
        blip=4 * scatter,
        blip_rate=0.01,
    )


def _replayed(snapshot: Snapshot, step: Grid, ahead: int, replay: Replay) -> FloatArray:
    """Late reports, those expected, and the earlier ones of their accident period.

    Each is accident periods, counted back from the period of the reports, by those periods.
    """
    triangle = from_snapshot(snapshot, step, "count")
    origins = len(triangle.origins)
    periods = min(origins - 1, MOST_REPLAYS)
    # An accident period that is only partly on file seems slow, as would a period that a loss
    # run has not reached seem quiet.
    whole = triangle.complete & np.append(not triangle.starts_late, np.ones(origins - 1, bool))
    known_to = max(snapshot.evaluation_dates, default=snapshot.as_of)
    tables = np.zeros((3, origins - 1, periods))
    for back in range(1, periods + 1):
        age = np.flatnonzero(whole[: origins - back][::-1])
        row = origins - back - 1 - age
        before = triangle.cumulative[row, age]
        if before.any() and step.shift(snapshot.as_of, 1 - back) <= known_to:
            by_period = replay(back * ahead, ahead)[::-1]
            expected = sums_by(np.arange(len(by_period)) // ahead, by_period, origins)[age]
            tables[:, age, -back] = triangle.incremental[row, age + 1], expected, before
    return tables


def reports_within(future: FloatArray, periods: int) -> FloatArray:
    """By origin, the next so many periods of a count square whose last origin is period 0."""
    period = np.add.outer(np.arange(1 - len(future), 1), np.arange(future.shape[1]))
    return future.sum(axis=1, where=(period > 0) & (period <= periods))


def as_reported_by(snapshot: Snapshot, day: date) -> Snapshot:
    """The claims that had been reported by an earlier day. Only their dates and traits hold."""
    is_reported = snapshot.claims["report_date"] <= day
    covariates = snapshot.covariates
    return replace(
        snapshot,
        as_of=day,
        claims=snapshot.claims.filter(is_reported),
        covariates=covariates.filter(is_reported) if covariates.width else covariates,
        transactions=snapshot.transactions.clear(),
        evaluation_dates=(),
        events={},
    )


def _scaled(
    by_policy: Callable[[FloatArray, FloatArray], pl.DataFrame],
    factor: float,
    claims: FloatArray,
    cost: FloatArray,
) -> pl.DataFrame:
    return by_policy(claims, cost).with_columns(pl.col("unreported_claims") * factor)
