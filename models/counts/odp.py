"""`odp`: unreported claims by the over-dispersed Poisson bootstrap of the count triangle."""

from dataclasses import replace

import numpy as np

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.data_contracts.recipe import Recipe
from runoff.models.arrays import FloatArray, StoredArray
from runoff.models.counts.unreported import (
    CountFit,
    Unreported,
    like_late_reports,
    overdispersed_counts,
)
from runoff.models.forecast import Simulation
from runoff.models.triangles.bootstrap import Replicates, replicate, residuals
from runoff.models.triangles.build import from_snapshot
from runoff.models.triangles.chain_ladder import development_factors, project
from runoff.models.triangles.triangle import Triangle

FEWEST_OTHER_ORIGINS = 3
PARTIAL_BELOW = 0.9
# Keeps these draws apart from others that start from the same seed.
STREAM = 0x0D9


class OdpCounts(CountFit):
    """The count triangle that was learned from. Its bootstrap is cheaper to redo than to store."""

    kind = "odp-counts"

    grid: str
    cumulative: StoredArray
    complete: tuple[bool, ...]

    @property
    def triangle(self) -> Triangle:
        """The counts as they stood at the fit."""
        cells = np.where(self.cumulative < 0, np.nan, self.cumulative)
        return replace(Triangle.of(cells), complete=np.array(self.complete))

    def parameters(self) -> dict[str, str]:
        return {"grid": self.grid}

    def metrics(self) -> dict[str, float]:
        triangle = self.triangle
        return {
            "dispersion": residuals(triangle).dispersion,
            "expected_unreported": float(project(triangle).sum()),
            "origins_fitted": float(sum(self.complete)),
            "longest_delay_periods": float(len(triangle.ages) - 1),
        }

    def draw(self, recipe: Recipe, snapshot: Snapshot, simulation: Simulation) -> Unreported:
        grid, fitted = Grid.parse(self.grid), self.triangle
        rng = np.random.default_rng([simulation.seed, STREAM])
        drawn = replicate(fitted, simulation.paths, rng, least_dispersion=1.0)
        now = _to_age(from_snapshot(snapshot, grid, "count"), len(fitted.ages))
        if not np.array_equal(now.latest, fitted.latest):
            # Later counts played no part in the factors, so their own noise is drawn apart.
            shape = np.broadcast_to(
                now.latest / drawn.dispersion, (simulation.paths, len(now.latest))
            )
            drawn = replace(drawn, latest=rng.gamma(shape, drawn.dispersion))
        expected = project(now, development_factors(fitted))
        counts = overdispersed_counts(_centred(drawn, now, expected), drawn.dispersion, rng)
        return like_late_reports(snapshot, grid, expected, counts)


def fit(recipe: Recipe, snapshot: Snapshot, grid: Grid) -> OdpCounts:
    """Build the count triangle, and choose the origins to learn from."""
    triangle = count_triangle(snapshot, grid)
    notes = []
    if len(triangle.origins) == 1:
        notes.append(
            f"All accidents fall in one period ({grid}), which shows no late reporting, so no "
            "unreported claims are counted. Choose a shorter grid."
        )
    elif triangle.latest[-1] == 0 and len(triangle.ages) > 1:
        notes.append(
            f"No claim of the latest accident period ({grid}) has been reported, so the count "
            'model "odp" expects none from it. If business was still written, use --counts '
            "bornhuetter-ferguson."
        )
    return OdpCounts(
        grid=str(grid),
        cumulative=np.nan_to_num(triangle.cumulative, nan=-1),  # JSON has no NaN.
        complete=tuple(triangle.complete.tolist()),
        notes=tuple(notes),
    )


def count_triangle(snapshot: Snapshot, grid: Grid) -> Triangle:
    """Reported claims by accident period, up to the longest delay that can be learned from.

    A first origin whose accidents start late in the period seems slow to report, so it is left out
    of the fit where enough others remain.
    """
    triangle = from_snapshot(snapshot, grid, "count")
    first = np.array([snapshot.claims["accident_date"].min()], dtype="M8[D]")
    partial = grid.share_left(snapshot.as_of, first)[0] < PARTIAL_BELOW
    if partial and triangle.complete[1:].sum() >= FEWEST_OTHER_ORIGINS:
        triangle = replace(triangle, complete=np.append(False, triangle.complete[1:]))
    delays = np.flatnonzero((triangle.usable & (triangle.incremental > 0)).any(axis=0))
    return _to_age(triangle, delays.max(initial=0) + 1)


def _to_age(triangle: Triangle, ages: int) -> Triangle:
    """The triangle with exactly this many ages."""
    missing = max(ages - len(triangle.ages), 0)
    cells = np.pad(triangle.cumulative[:, :ages], ((0, 0), (0, missing)), constant_values=np.nan)
    return replace(Triangle.of(cells), complete=triangle.complete)


def _centred(drawn: Replicates, triangle: Triangle, expected: FloatArray) -> FloatArray:
    """Each path's mean count by origin: never negative, and on average the chain ladder's.

    On thin data a ratio of resampled counts is biased upwards, and so is cutting it off at zero.
    """
    means = np.maximum(drawn.reserves(triangle), 0)
    average = means.mean(axis=0)
    relative = np.divide(means, average, out=np.ones_like(means), where=average > 0)
    return relative * expected.sum(axis=1)
