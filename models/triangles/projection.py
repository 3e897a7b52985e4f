"""What every triangle method gives: the expected future, and a way to draw around it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from runoff.models.arrays import FloatArray

CELLS_AT_ONCE = 1_000_000
NOTED_SHRINKING = 0.95


@dataclass(frozen=True)
class Errors:
    """Standard errors of prediction from a formula. `older` is without the newest origin."""

    by_origin: FloatArray
    total: float
    older: float = 0.0

    def with_newest(self, scale: float, variance: float) -> "Errors":
        """The errors when the newest origin's is scaled, and an independent one is added to it."""
        own = self.by_origin[-1] ** 2
        shared, own = scale * (self.total**2 - self.older**2 - own), scale**2 * own + variance
        total = np.sqrt(max(self.older**2 + shared + own, 0))
        return Errors(np.append(self.by_origin[:-1], np.sqrt(own)), float(total), self.older)

    def with_shared(self, errors: FloatArray) -> "Errors":
        """The errors with one more source, which moves each origin by so much at once."""
        total, older = np.hypot([self.total, self.older], [errors.sum(), errors[:-1].sum()])
        return Errors(np.hypot(self.by_origin, errors), float(total), float(older))


@dataclass(frozen=True)
class Projection:
    """A triangle's future.

    `means` are the expected movements, origins by ages, and zero in observed cells. `residuals`
    are in standard deviations, and NaN where there is none. `draw` gives that many futures, paths
    first. Where `centred`, the paths serve only to spread the result around `means`.
    """

    means: FloatArray
    residuals: FloatArray
    draw: Callable[[int, np.random.Generator], FloatArray]
    centred: bool = True
    errors: Errors | None = None
    one_year: Errors | None = None
    notes: tuple[str, ...] = ()

    def moved_to(self, means: FloatArray) -> "Projection":
        """The same spread around other means."""
        shift = means - self.means
        return replace(self, means=means, draw=lambda paths, rng: self.draw(paths, rng) + shift)


def simulate(
    projection: Projection,
    paths: int,
    seed: int,
    summarise: Callable[[FloatArray], Sequence[FloatArray]],
    note: Callable[[str], None] | None = None,
) -> list[FloatArray]:
    """Summaries of each path's future, drawn in batches so that memory stays bounded.

    `summarise` is linear in the cells but for a constant, and keeps the paths on the first axis.
    A centred projection's paths average to its means exactly, and their total has exactly the
    standard error of its formula, if it has one. Where that narrows a range that has no formula,
    `note` is told.
    """
    rng = np.random.default_rng(seed)
    batch = max(1, CELLS_AT_ONCE // projection.means.size)
    expected = summarise(projection.means[None])
    summaries: list[FloatArray] = [np.empty((paths, *each.shape[1:])) for each in expected]
    total = np.empty(paths)
    for start in range(0, paths, batch):
        cells = projection.draw(min(batch, paths - start), rng)
        total[start : start + batch] = cells.sum(axis=(1, 2))
        for whole, part in zip(summaries, summarise(cells), strict=True):
            whole[start : start + batch] = part
    if not projection.centred:
        return summaries
    scale = _scale(projection, total)
    if note and projection.errors is None and scale < NOTED_SHRINKING:
        note(
            f"The paths average {total.mean():,.0f} and the estimate is "
            f"{projection.means.sum():,.0f}. They are scaled down to it, which narrows the range "
            f"by {1 - scale:.0%}: unscaled, the standard deviation is {total.std(ddof=1):,.0f}."
        )
    return [
        mean + scale * (drawn - drawn.mean(axis=0))
        for mean, drawn in zip(expected, summaries, strict=True)
    ]


def gamma_around(mean: FloatArray, variance: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Gamma draws with this mean and variance, mirrored where the mean is negative."""
    drawn = mean.copy()
    random = (np.abs(mean) > 1e-100) & (variance > 1e-24 * mean**2)
    scale = variance[random] / mean[random]
    drawn[random] = scale * rng.standard_gamma(mean[random] / scale)
    return drawn


def _scale(projection: Projection, total: FloatArray) -> float:
    if projection.errors is not None:
        spread = total.std(ddof=1)
        return float(projection.errors.total / spread) if spread > 0 else 1.0
    # Shifting skewed paths down without shrinking them would push the low ones below zero.
    reserve = projection.means.sum()
    return float(reserve / total.mean()) if 0 < reserve * total.mean() < total.mean() ** 2 else 1.0
