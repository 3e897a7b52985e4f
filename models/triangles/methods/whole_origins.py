"""A regression method fitted to the whole origins, and carried on by the chain ladder's factors."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from runoff.models.arrays import BoolArray, FloatArray
from runoff.models.triangles.factors import project
from runoff.models.triangles.methods.bootstrap import residuals
from runoff.models.triangles.projection import Projection, gamma_around
from runoff.models.triangles.selection import Pattern
from runoff.models.triangles.triangle import Triangle, ramp


@dataclass(frozen=True)
class Core:
    """Some origins of a triangle, from the age numbered `start`, and the weight of their fit."""

    rows: BoolArray
    start: int
    weight: float

    def of(self, triangle: Triangle) -> Triangle:
        """These cells as a triangle of their own."""
        kept, ages = triangle.only(self.rows), np.s_[:, self.start :]
        return replace(
            kept,
            cumulative=kept.cumulative[ages],
            ages=kept.ages[self.start :],
            ignored=None if kept.ignored is None else kept.ignored[ages],
            borrowed=None,
            part=None,
        )


def cores(triangle: Triangle) -> list[Core]:
    """What a regression is fitted to, the weightiest first. At a period's end there is one.

    The first age of a part period is all noise when the period is young, and an age like any other
    when it is nearly over. So it is in one fit and not in another, and so is a first origin that
    starts late, and the weights of the fits move with the date.
    """
    place, elapsed = np.arange(len(triangle.origins)), triangle.part.elapsed if triangle.part else 1
    credit = triangle.first_credit if triangle.complete[0] and len(place) > 2 else 1
    with_first_age = elapsed * ramp(elapsed) ** 2
    found = [
        Core(triangle.complete & (place >= first) & (place < len(place) - start), start, a * b)
        for first, a in ((0, credit), (1, 1 - credit))
        for start, b in ((0, with_first_age), (1, 1 - with_first_age))
    ]
    return sorted((core for core in found if core.weight > 0), key=lambda core: -core.weight)


def on_whole_origins(
    method: Callable[[Triangle], Projection], triangle: Triangle, pattern: Pattern
) -> Projection:
    """The weighted mean of the method's fits to the `cores`. Each path is drawn from one."""
    parts = cores(triangle)
    fits = [_carried_on(method(core.of(triangle)), core, triangle, pattern) for core in parts]
    if len(fits) == 1:
        return fits[0]
    weights = [core.weight for core in parts]

    def draw(paths: int, rng: np.random.Generator) -> FloatArray:
        counts = zip(fits, rng.multinomial(paths, weights), strict=True)
        return rng.permutation(np.concatenate([fit.draw(n, rng) for fit, n in counts if n]))

    return replace(fits[0], means=np.tensordot(weights, [fit.means for fit in fits], 1), draw=draw)


def _carried_on(fit: Projection, core: Core, triangle: Triangle, pattern: Pattern) -> Projection:
    """The core's projection, with the chain ladder's for other origins, later ages and the tail."""
    usual = project(triangle.with_ages(len(pattern.factors) + 1), pattern.factors)
    stop = core.start + fit.means.shape[1]
    later = np.diff(pattern.factors[stop - 1 :].cumprod(), prepend=1.0)
    dispersion = 0.0 if core.rows.all() else residuals(triangle).dispersion

    def widened(cells: FloatArray) -> FloatArray:
        whole = np.repeat(usual[None], len(cells), axis=0)
        whole[:, core.rows, core.start : stop] = cells
        reached = triangle.latest[core.rows] + cells.sum(axis=-1)
        whole[:, core.rows, stop:] = reached[..., None] * later
        return whole

    def draw(paths: int, rng: np.random.Generator) -> FloatArray:
        cells = widened(fit.draw(paths, rng))
        others = cells[:, ~core.rows]
        cells[:, ~core.rows] = gamma_around(others, dispersion * np.abs(others), rng)
        return cells

    standardised = np.full(usual.shape, np.nan)
    standardised[core.rows, core.start : stop] = fit.residuals
    return replace(fit, means=widened(fit.means[None])[0], residuals=standardised, draw=draw)
