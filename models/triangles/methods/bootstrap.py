"""The over-dispersed Poisson bootstrap of England and Verrall (2002)."""

from dataclasses import dataclass, replace

import numpy as np

from runoff.models.arrays import BoolArray, FloatArray, ratio
from runoff.models.triangles.factors import develop, link_volumes, project, to_ultimate
from runoff.models.triangles.projection import CELLS_AT_ONCE, Projection, gamma_around
from runoff.models.triangles.selection import Pattern
from runoff.models.triangles.triangle import Triangle

# A resampled column that sums to almost nothing would give a factor without bound.
LEAST_VOLUME = 0.25
MOST_REFITS = 500


@dataclass(frozen=True)
class Residuals:
    """Fitted movements and their Pearson residuals (NaN where there is none), by origin and age."""

    fitted: FloatArray
    pearson: FloatArray
    dispersion: float

    @property
    def scaled(self) -> FloatArray:
        """The residuals in standard deviations."""
        return self.pearson / np.sqrt(self.dispersion or 1.0)


@dataclass(frozen=True)
class Replicates:
    """The chain ladder on each resampled triangle: paths by origins, and paths by steps in age."""

    latest: FloatArray
    factors: FloatArray
    dispersion: float

    def reserves(self, triangle: Triangle) -> FloatArray:
        """The expected future of each origin, paths by origins."""
        return self.latest * (to_ultimate(self.factors)[:, triangle.latest_age] - 1)


def residuals(triangle: Triangle, pattern: Pattern | None = None) -> Residuals:
    """The chain ladder's fit to the past. Links that a `pattern` excludes have no part in it."""
    usable = triangle.usable & triangle.complete[:, None]
    usable[0] &= triangle.first_credit > 0
    if pattern is not None and pattern.excluded.any():
        excluded = np.pad(pattern.excluded, ((0, 0), (1, int(pattern.has_tail))))
        excluded = excluded[:, : len(triangle.ages)]
        fitted, usable = _fitted_without(triangle, excluded), usable & ~excluded
    else:
        fitted = _fitted(triangle)
    # A cell that is expected to be empty says nothing of the dispersion.
    cells = usable & (np.abs(fitted) > 1e-12 * np.abs(fitted).max())
    pearson = np.full(fitted.shape, np.nan)
    pearson[cells] = (triangle.incremental - fitted)[cells] / np.sqrt(np.abs(fitted[cells]))
    freedom = cells.sum() - cells.any(axis=0).sum() - cells.any(axis=1).sum() + 1
    dispersion = np.nansum(pearson**2) / freedom if freedom > 0 else 0.0
    return Residuals(fitted, pearson, float(dispersion))


def replicate(
    triangle: Triangle,
    paths: int,
    rng: np.random.Generator,
    least_dispersion: float = 0.0,
    pattern: Pattern | None = None,
) -> Replicates:
    """Resample the residuals, and refit the chain ladder to each triangle that they make.

    With a `pattern`, only its links are refitted, and the factors vary around its own.
    """
    fit = residuals(triangle, pattern)
    dispersion = max(fit.dispersion, least_dispersion)
    row, age = np.nonzero((fit.fitted != 0) & triangle.usable.any(axis=1, keepdims=True))
    spread = np.sqrt(dispersion * np.abs(fit.fitted[row, age]))
    pool = _unit_pool(fit.pearson)
    origins, ages = fit.fitted.shape
    expected = fit.fitted.cumsum(axis=1)
    links = (pattern or triangle).links.astype(np.float64)
    volume = (expected[:, :-1] * links).sum(axis=0)
    moves = link_volumes(triangle)[0] > 0

    latest, factors = np.empty((paths, origins)), np.ones((paths, ages - 1))
    batch = max(1, CELLS_AT_ONCE // (origins * ages))
    for start in range(0, paths, batch):
        part = slice(start, min(start + batch, paths))
        cells = np.repeat(fit.fitted[None], part.stop - start, axis=0)
        cells[:, row, age] += spread * rng.choice(pool, (len(cells), len(row)))
        growth = np.einsum("poa,oa->pa", cells[:, :, 1:], links)
        cells = cells.cumsum(axis=2)
        before = np.maximum(np.einsum("poa,oa->pa", cells[:, :, :-1], links), LEAST_VOLUME * volume)
        latest[part] = cells[:, :, -1]
        factors[part] += ratio(growth, before * moves)
    if pattern is not None:
        if pattern.excluded.any():
            latest += triangle.latest - expected[:, -1]
        refitted = ratio((fit.fitted[:, 1:] * links).sum(axis=0), volume * moves)
        factors += pattern.factors - 1 - refitted
    return Replicates(latest, factors, dispersion)


def odp_bootstrap(triangle: Triangle, pattern: Pattern) -> Projection:
    """The chain ladder, with the bootstrap's parameter error and gamma process error."""

    def draw(paths: int, rng: np.random.Generator) -> FloatArray:
        drawn = replicate(triangle, paths, rng, pattern=pattern)
        means = develop(triangle, drawn.latest, drawn.factors[:, None])
        return gamma_around(means, drawn.dispersion * np.abs(means), rng)

    means = project(triangle, pattern.factors)
    return Projection(means, residuals(triangle, pattern).scaled, draw, centred=False)


def _fitted(triangle: Triangle) -> FloatArray:
    """The movements that undoing the factors from the latest diagonal gives."""
    before, after = link_volumes(triangle)
    back = np.divide(before, after, out=np.ones_like(after), where=(after > 0) & (before >= 0))
    steps = np.where(triangle.future[:, 1:], 1.0, back)
    return np.diff(triangle.latest[:, None] * to_ultimate(steps), axis=1, prepend=0.0)


def _fitted_without(triangle: Triangle, excluded: BoolArray) -> FloatArray:
    """The fit to the other movements: the excluded are set to their fit until it stands still."""
    fitted: FloatArray = np.zeros(excluded.shape)
    for _ in range(MOST_REFITS):
        change = np.where(excluded, fitted - np.nan_to_num(triangle.incremental), 0).cumsum(axis=1)
        before, fitted = fitted, _fitted(replace(triangle, cumulative=triangle.cumulative + change))
        if np.allclose(fitted, before, rtol=1e-10, atol=0):
            break
    return fitted


def _unit_pool(pearson: FloatArray) -> FloatArray:
    """The residuals to draw from, with mean 0 and variance 1.

    A cell that is alone in its row or column is fitted exactly, so its zero is left out.
    """
    seen = np.isfinite(pearson)
    pool = pearson[seen & (seen.sum(axis=0) > 1) & (seen.sum(axis=1, keepdims=True) > 1)]
    if len(pool) < 2 or pool.std() < 1e-9:
        return np.array([-1.0, 1.0])
    return (pool - pool.mean()) / pool.std()
