"""The reverse-time count model, whichever of the three learners fits its hazard."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date
from functools import partial

import numpy as np
import polars as pl

from runoff.data_contracts.grid import DAYS_A_YEAR, MONTH, QUARTER, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray, StoredArray, sums_by
from runoff.models.component import Learned
from runoff.models.counts.exhibits import MOST_LINES, error_exhibit, factor_exhibit
from runoff.models.counts.reporting_speed import CalendarCounts, ReportingSpeed, as_reported_by
from runoff.models.counts.reverse.drawing import draw_unreported
from runoff.models.counts.reverse.features import describe, encode
from runoff.models.counts.reverse.hazard import AnyRisk, Hazard
from runoff.models.counts.reverse.occurrence import Occurrence, estimate, steady
from runoff.models.counts.reverse.options import ReverseHazards, ReverseRecipe
from runoff.models.counts.reverse.sample import Sample, ages_and_delays, build_sample
from runoff.models.counts.square import (
    EVERYONE,
    Square,
    commonest,
    dispersion_of,
    future_cells,
    group_numbers,
)
from runoff.models.exhibit import Exhibit
from runoff.models.features.traits import traits_of
from runoff.models.forecast import Simulation
from runoff.models.recipe import BaseRecipe
from runoff.models.unreported import Unreported

Learner = Callable[[ReverseHazards, Sample], AnyRisk]

MOST_CHECKED_ORIGINS = 60


class Check(Learned):
    """The patterns of the commonest kinds of claim, and the past reports, fitted and actual."""

    as_of: date
    grid: str
    groups: tuple[str, ...]
    pattern: StoredArray
    fitted: StoredArray
    actual: StoredArray
    counted: StoredArray


class ReverseCounts(CalendarCounts):
    """A hazard, and how far counts scatter about it. Volumes come from the snapshot it values."""

    kind = "reverse-counts"

    grid: str
    resolution: str
    pooling: int
    hazard: Hazard
    dispersion: float = 1.0
    measures: dict[str, float]
    check: Check | None = None

    def parameters(self) -> dict[str, str]:
        return {
            "learner": self.hazard.risk.learner if self.hazard.risk else "none",
            "covariates": ", ".join(each.name for each in self.hazard.features),
            "resolution": self.resolution,
            "pooling": str(self.pooling),
        }

    def metrics(self) -> dict[str, float]:
        of_risk = self.hazard.risk.metrics() if self.hazard.risk else {}
        longest = float(self.hazard.longest)
        own = {"dispersion": self.dispersion, "longest_delay": longest}
        return self.measures | of_risk | own | super().metrics()

    def exhibits(self) -> tuple[Exhibit, ...]:
        if self.check is None:
            return super().exhibits()
        check, risk = self.check, self.hazard.risk
        pattern = Square(check.as_of, Grid.parse(check.grid), check.groups, check.pattern)
        errors = error_exhibit(
            "reporting-residuals",
            "Past reports against the fitted hazard",
            "Each point is an accident and development period. Errors should scatter evenly "
            "about zero, mostly within 2. A run by report period shows a change in handling that "
            "the hazard cannot follow.",
            Square(pattern.as_of, pattern.grid, (EVERYONE,), check.fitted[None]),
            check.actual,
            check.counted > 0,
        )
        of_risk = risk.exhibits(self.hazard.features) if risk else ()
        return (factor_exhibit(pattern), errors, *of_risk, *super().exhibits())

    def occurrence(self, snapshot: Snapshot) -> Occurrence:
        """The rates at which the snapshot's kinds of claim happened."""
        return estimate(self.hazard, Grid.parse(self.resolution), self.pooling, snapshot)

    def labels(self, snapshot: Snapshot) -> pl.Series:
        """Each claim's covariates in words."""
        traits = traits_of(snapshot.claims, snapshot.covariates)
        return describe(self.hazard.features, traits, snapshot.claims.height)

    def square(self, snapshot: Snapshot, grid: Grid, most_groups: int) -> Square:
        """Expected reports on any grid, for the commonest sets of covariates and for the rest."""
        return self._square(
            snapshot, grid, most_groups, lambda _: self.occurrence(snapshot), self.speed
        )

    def pattern(self, snapshot: Snapshot, grid: Grid, most_groups: int) -> Square:
        """The same for a steady flow of each group's middle claim: its development factors."""
        flow = partial(steady, self.hazard, Grid.parse(self.resolution), snapshot)
        return self._square(snapshot, grid, most_groups, flow)

    def _square(
        self,
        snapshot: Snapshot,
        grid: Grid,
        most: int,
        flow: Callable[[IntArray], Occurrence],
        speed: ReportingSpeed | None = None,
    ) -> Square:
        labels = self.labels(snapshot)
        groups = commonest(labels, most)
        group = group_numbers(labels, groups)
        occurrence = flow(group)
        cells = occurrence.square(grid, group[occurrence.typical], len(groups))
        square = Square(snapshot.as_of, grid, groups, cells)
        if speed is None:
            return square
        return _at_speed(square, occurrence, group[occurrence.typical], speed, snapshot)

    def delay_crps(self, later: Snapshot, rows: IntArray) -> float:
        """The mean CRPS, in days, of these claims' delays under equation 3.8."""
        resolution = Grid.parse(self.resolution)
        traits = traits_of(later.claims, later.covariates)
        age, delay = ages_and_delays(later.claims, resolution, later.as_of)
        matrix = encode(self.hazard.features, traits, resolution.ends(later.as_of, -age))[rows]
        return float(self.hazard.crps(matrix, delay[rows]).mean() * resolution.years * DAYS_A_YEAR)

    def draw_steady(
        self, recipe: BaseRecipe, snapshot: Snapshot, simulation: Simulation
    ) -> Unreported:
        grid = Grid.parse(self.grid)
        return draw_unreported(
            self.hazard,
            self.occurrence(snapshot),
            self.dispersion,
            grid if grid.years > MONTH.years else MONTH,
            snapshot,
            simulation,
            recipe.parameter_uncertainty,
        )


def fit_with(
    learn: Learner, recipe: ReverseRecipe, snapshot: Snapshot, grid: Grid
) -> ReverseCounts:
    """Fit the risk and its baseline, then measure the fit on the past triangle."""
    sample = build_sample(recipe.reverse, snapshot)
    hazard = Hazard.of(sample, learn(recipe.reverse, sample) if sample.features else None)
    model = ReverseCounts(
        grid=str(grid),
        resolution=str(sample.resolution),
        pooling=recipe.reverse.pooling,
        hazard=hazard,
        measures=_losses(sample, hazard),
        notes=sample.notes,
    )
    if not hazard.longest:
        return model
    model = _with_residuals(model, snapshot, recipe.diagnostics)
    step = max(QUARTER, sample.resolution, key=lambda each: each.years)

    def replay(back: int, ahead: int) -> FloatArray:
        then = as_reported_by(snapshot, step.shift(snapshot.as_of, -back))
        occurrence = model.occurrence(then)
        (reports,) = occurrence.reports_until(step.ends(then.as_of, np.array([ahead])))
        return sums_by(-step.period_of(then.as_of, occurrence.accident), reports)[::-1]

    return model.with_speed(recipe, snapshot, step, replay)


def _at_speed(
    square: Square,
    occurrence: Occurrence,
    group: IntArray,
    speed: ReportingSpeed,
    snapshot: Snapshot,
) -> Square:
    """The square with calendar effects on its future. They act by the day, so grids still agree."""
    as_of, grid, step = square.as_of, square.grid, Grid.parse(speed.grid)
    groups, origins, ages = square.cells.shape
    last = occurrence.resolution.ends(as_of, np.array([occurrence.to_come.shape[1]]))
    steps, periods = (
        each.ends(as_of, np.arange(1, each.period_of(as_of, last)[0] + 1)) for each in (step, grid)
    )
    ends = np.union1d(steps, periods[periods < steps[-1]])
    origin, in_step = future_cells(step, as_of, occurrence.accident, ends)
    to_come = [sums_by(origin, reports) for reports in occurrence.reports_until(steps)]
    factors = speed.factors(snapshot, np.transpose(to_come))

    back, in_period = future_cells(grid, as_of, occurrence.accident, ends)
    first = (group * origins + origins - 1 - back) * ages
    cells = (square.cells * ~square.is_future).ravel()
    for k, reports in enumerate(occurrence.reports_until(ends)):
        cell = first + np.minimum(back + in_period[k] + 1, ages - 1)
        cells += sums_by(cell, reports * factors[origin, in_step[k]], len(cells))
    return replace(square, cells=cells.reshape(groups, origins, ages))


def _with_residuals(model: ReverseCounts, snapshot: Snapshot, diagnostics: bool) -> ReverseCounts:
    """The model with its dispersion about the past triangle, and what its exhibits need."""
    grid = _residual_grid(snapshot, Grid.parse(model.resolution))
    square = model.square(snapshot, grid, 1)
    shape = min(square.cells.shape[1], MOST_CHECKED_ORIGINS), square.cells.shape[2]
    square = square.resized(*shape)
    actual = Square.of_claims(snapshot.as_of, grid, snapshot.claims).resized(*shape).total
    fitted = _scaled_to_row_totals(square, actual)
    starts = grid.ends(snapshot.as_of, square.period[:, :1] - 1) + 1
    counted = ~square.is_future & (starts >= np.datetime64(snapshot.complete_from or date.min))
    check = None
    if diagnostics:
        pattern = model.pattern(snapshot, grid, MOST_LINES).resized(*shape)
        check = Check(
            as_of=snapshot.as_of,
            grid=str(grid),
            groups=pattern.groups,
            pattern=pattern.cells,
            fitted=fitted,
            actual=actual,
            counted=counted,
        )
    dispersion = dispersion_of(fitted * counted, actual)
    return model.model_copy(update={"dispersion": dispersion, "check": check})


def _losses(sample: Sample, hazard: Hazard) -> dict[str, float]:
    """Minus the log-likelihood a report: in sample, held out, and held out with no covariates."""
    log_risk = np.log(hazard.risks(sample.matrix)[0])
    measures = {"loss": sample.whole.loss(log_risk) / max(sample.whole.events, 1)}
    if hazard.risk:
        measures["held_out_loss"] = held_out_losses(sample, hazard).mean()
        measures["held_out_loss_plain"] = held_out_losses(sample, Hazard.of(sample, None)).mean()
    return measures


def held_out_losses(sample: Sample, hazard: Hazard) -> FloatArray:
    """Each fold's loss under the version that did not see it, over the mean number of reports."""
    log_risks, folds = np.log(hazard.risks(sample.matrix)), sample.folds
    unseen = log_risks[1:] if hazard.risk else log_risks.repeat(len(folds), axis=0)
    losses = [fold.held_out.loss(each) for fold, each in zip(folds, unseen, strict=True)]
    return np.array(losses) / max(np.mean([fold.held_out.events for fold in folds]), 1)


def _residual_grid(snapshot: Snapshot, resolution: Grid) -> Grid:
    """Quarters; or months where the history is short, or years where the dates are no finer."""
    years = (snapshot.as_of - snapshot.claims["accident_date"].to_numpy().min().item()).days / 365
    wanted = MONTH if years < 2 else QUARTER
    return wanted if wanted.years >= resolution.years else resolution


def _scaled_to_row_totals(fitted: Square, actual: FloatArray) -> FloatArray:
    """The fitted past, scaled to each accident period's own reports: only delays are checked."""
    past = fitted.total * ~fitted.is_future
    return past * actual.sum(axis=1, keepdims=True) / np.maximum(past.sum(1, keepdims=True), 1e-9)
