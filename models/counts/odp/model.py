"""`odp`: unreported claims by the over-dispersed Poisson bootstrap of the count triangle."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, StoredArray, ratio
from runoff.models.counts.donors import like_late_reports
from runoff.models.counts.reporting_speed import CalendarCounts, Replay, reports_within
from runoff.models.forecast import Simulation
from runoff.models.recipe import BaseRecipe
from runoff.models.triangles.factors import development_factors, project
from runoff.models.triangles.ledger.build import from_snapshot
from runoff.models.triangles.methods.bootstrap import Replicates, replicate, residuals
from runoff.models.triangles.triangle import Triangle
from runoff.models.unreported import Unreported, overdispersed_counts

FEWEST_OTHER_ORIGINS = 3
# Keeps these draws apart from others that start from the same seed.
STREAM = 0x0D9


class OdpCounts(CalendarCounts):
    """The count triangle that was learned from. Its bootstrap is cheaper to redo than to store."""

    kind = "odp-counts"

    grid: str
    cumulative: StoredArray
    complete: tuple[bool, ...]

    @classmethod
    def of(
        cls,
        recipe: BaseRecipe,
        snapshot: Snapshot,
        triangle: Triangle,
        grid: Grid,
        notes: Sequence[str],
    ) -> Self:
        """The fit to the snapshot's count triangle."""
        if len(triangle.origins) == 1:
            notes = [
                f"All accidents fall in one period ({grid}), which shows no late reporting, so no "
                "unreported claims are counted. Choose a shorter grid."
            ]
        steady = cls(
            grid=str(grid),
            cumulative=np.nan_to_num(triangle.cumulative, nan=-1),  # JSON has no NaN.
            complete=tuple(triangle.complete.tolist()),
            notes=tuple(notes),
        )
        return steady.with_speed(recipe, snapshot, grid, steady._replay(snapshot, triangle))

    def _replay(self, snapshot: Snapshot, triangle: Triangle) -> Replay:
        factors = development_factors(triangle)
        triangle = replace(triangle, exposure=self.exposure(snapshot))

        def replay(back: int, ahead: int) -> FloatArray:
            then = triangle.earlier(back).with_ages(len(triangle.ages))
            return reports_within(self.expected(then, factors), ahead)

        return replay

    @property
    def triangle(self) -> Triangle:
        """The counts as they stood at the fit."""
        cells = np.where(self.cumulative < 0, np.nan, self.cumulative)
        return replace(Triangle.of(cells), complete=np.array(self.complete))

    def parameters(self) -> dict[str, str]:
        return {"grid": self.grid}

    def metrics(self) -> dict[str, float]:
        triangle = self.triangle
        return super().metrics() | {
            "dispersion": residuals(triangle).dispersion,
            "chain_ladder_unreported": float(project(triangle).sum()),
            "origins_fitted": float(sum(self.complete)),
            "longest_delay_periods": float(len(triangle.ages) - 1),
        }

    def draw_steady(
        self, recipe: BaseRecipe, snapshot: Snapshot, simulation: Simulation
    ) -> Unreported:
        grid, fitted = Grid.parse(self.grid), self.triangle
        rng = np.random.default_rng([simulation.seed, STREAM])
        drawn = replicate(fitted, simulation.paths, rng, least_dispersion=1.0)
        now = count_triangle(snapshot, grid, len(fitted.ages))
        if not np.array_equal(now.latest, fitted.latest):
            # Later counts played no part in the factors, so their own noise is drawn apart.
            shape = np.broadcast_to(
                now.latest / drawn.dispersion, (simulation.paths, len(now.latest))
            )
            drawn = replace(drawn, latest=rng.gamma(shape, drawn.dispersion))
        now, factors = replace(now, exposure=self.exposure(snapshot)), development_factors(fitted)
        expected, means = self.expected(now, factors), self.means(now, factors, drawn)
        counts = overdispersed_counts(_centred(means, expected), drawn.dispersion, rng)
        return like_late_reports(snapshot, grid, expected, counts)

    def exposure(self, snapshot: Snapshot) -> FloatArray | None:
        """Each origin's exposure, if the method uses it."""
        return None

    def expected(self, now: Triangle, factors: FloatArray) -> FloatArray:
        """The expected future of the count triangle."""
        return project(now, factors)

    def means(self, now: Triangle, factors: FloatArray, drawn: Replicates) -> FloatArray:
        """Each path's mean count by origin."""
        return drawn.reserves(now)


def fit(recipe: BaseRecipe, snapshot: Snapshot, grid: Grid) -> OdpCounts:
    """Build the count triangle, and choose the origins to learn from."""
    triangle = count_triangle(snapshot, grid)
    notes = []
    if triangle.latest[-1] == 0 and len(triangle.ages) > 1:
        notes.append(
            f"No claim of the latest accident period ({grid}) has been reported, so the count "
            'model "odp" expects none from it. If business was still written, use --counts '
            "bornhuetter-ferguson."
        )
    return OdpCounts.of(recipe, snapshot, triangle, grid, notes)


def count_triangle(snapshot: Snapshot, grid: Grid, ages: int | None = None) -> Triangle:
    """Reported claims by accident period, to so many ages or else to the longest delay seen.

    A first origin whose accidents start late in the period seems slow to report, so it is left out
    of the fit where enough others remain.
    """
    triangle = from_snapshot(snapshot, grid, "count")
    if triangle.starts_late and triangle.complete[1:].sum() >= FEWEST_OTHER_ORIGINS:
        triangle = replace(triangle, complete=np.append(False, triangle.complete[1:]))
    delays = np.flatnonzero((triangle.usable & (triangle.incremental > 0)).any(axis=0))
    return triangle.with_ages(ages or int(delays.max(initial=0)) + 1)


def _centred(means: FloatArray, expected: FloatArray) -> FloatArray:
    """Each path's mean count by origin: never negative, and on average the expected one.

    On thin data a ratio of resampled counts is biased upwards, and so is cutting it off at zero.
    """
    means = np.maximum(means, 0)
    return ratio(means, means.mean(axis=0), 1.0) * expected.sum(axis=1)
