"""Curves that carry the development factors beyond the last age, and how sure they are."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from runoff.data_contracts.errors import ModelError
from runoff.models.arrays import FloatArray
from runoff.models.triangles.projection import Projection, gamma_around

TAIL_STEPS = 100
LEAST_GROWTH = 1e-5
# The scatter around a line counts one more point that misses it by this much, so that a line
# through two or three factors is not taken for certain.
PRIOR_SCATTER = 0.1
# Bondy's rule is fitted to nothing, so this relative error is assumed.
BONDY_ERROR = 0.5


@dataclass(frozen=True)
class Curve:
    """A growth f - 1 whose `straighten`ed value is a line in the `place` of the step's number."""

    place: Callable[[FloatArray], FloatArray]
    straighten: Callable[[FloatArray], FloatArray]
    growth: Callable[[FloatArray], FloatArray]


def _weibull_growth(line: FloatArray) -> FloatArray:
    return 1 / np.expm1(np.exp(line.clip(-30, 6)))


CURVES = {
    "exponential": Curve(lambda step: step, np.log, np.exp),
    "inverse-power": Curve(np.log, np.log, np.exp),
    "weibull": Curve(np.log, lambda growth: np.log(np.log1p(1 / growth)), _weibull_growth),
}


def fit_curve(name: str, factors: FloatArray, weights: FloatArray) -> tuple[FloatArray, float]:
    """The curve's factors for these steps and `TAIL_STEPS` more, and the tail's relative error.

    That is the standard error of tail - 1 over tail - 1, by the delta method, and at most 1.
    """
    curve, steps = CURVES[name], len(factors)
    design = np.vander(curve.place(np.arange(1.0, steps + TAIL_STEPS + 1)), 2)
    used = np.flatnonzero((factors - 1 > LEAST_GROWTH) & (weights > 0))
    if len(used) < 2:
        raise _no_fit(name)
    root = np.sqrt(weights[used])
    x, y = design[used] * root[:, None], curve.straighten(factors[used] - 1) * root
    solver = np.linalg.pinv(x)
    line = design @ (solver @ y)
    first, second = curve.growth(line[:2])
    if second >= first:
        raise _no_fit(name)
    growth = curve.growth(line)
    scatter = (((y - line[used] * root) ** 2).sum() + PRIOR_SCATTER**2) / max(root @ root - 1, 1)
    change = (np.log1p(curve.growth(line + 1e-6)) - np.log1p(growth))[steps:] / 1e-6
    log_error = np.sqrt(scatter) * np.linalg.norm(change @ design[steps:] @ solver)
    beyond = -np.expm1(-np.log1p(growth[steps:]).sum())
    return 1 + growth, float(min(log_error / beyond, 1.0)) if beyond > 0 else 0.0


def bondy(factors: FloatArray) -> float:
    """The last factor once more: its square root, its fourth root, and so on."""
    if not len(factors) or factors[-1] <= 0:
        raise ModelError(
            "Bondy's tail repeats the last development factor, and there is none above 0. "
            "Give the tail as a number, such as 1.05."
        )
    return float(factors[-1])


def with_tail_error(projection: Projection, error: float) -> Projection:
    """The projection with one more relative error, shared by all origins, in its last column."""
    if not error:
        return projection

    def draw(paths: int, rng: np.random.Generator) -> FloatArray:
        cells, ones = projection.draw(paths, rng), np.ones((paths, 1))
        scale = gamma_around(ones, ones * error**2, rng)
        cells[..., -1] += (scale - 1) * projection.means[:, -1]
        return cells

    errors = projection.errors and projection.errors.with_shared(error * projection.means[:, -1])
    return replace(projection, draw=draw, errors=errors)


def _no_fit(name: str) -> ModelError:
    return ModelError(
        f"The development factors do not fall towards 1, so no {name} tail fits them. "
        "Give the tail as a number, such as 1.05."
    )
