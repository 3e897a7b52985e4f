"""The tail of a layer: how its effect of development goes on, within and beyond the oldest level.

The effect at each age is a smooth curve, an integrated random walk in a power of the age,
plus its error of measurement. Curves are weighted by their evidence. The oldest level is moved on
to the curve, and the slope there is carried forward, damped.
"""

from collections.abc import Callable, Mapping
from itertools import product

import numpy as np
from scipy import special

from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.component import Learned
from runoff.models.development.hierarchical.samples import Sample
from runoff.models.learners.glm import Loss

# Before any data, the slope has one of these standard deviations, and it changes by as much over
# a unit of relative age. So a curve that has been flat is taken to stay flat.
SCALES = (0.02, 0.06, 0.2, 0.6, 1.5)
# Box-Cox powers of the age: from a curve that flattens to one that steepens.
POWERS = (0, 1, 2)
# Standard deviations: of the curve's height, of one age's own effect, and of the difference
# between the last slope seen and that to come.
HEIGHT, NOISE, UNSEEN = 3.0, 0.02, 0.2
# The slope halves each time that the age grows by this share of the oldest level's.
HALF_LIFE = 0.5
MOST_AGES, STANDARD_ROWS = 40, 1000


class Tail(Learned):
    """From development `start` on, the linear predictor moves by `shift` and by `slope`.

    `age` is the mean development of the oldest level, from which the slope is counted.
    """

    start: int
    age: float
    shift: float
    slope: float
    error: float

    def effects(self, development: IntArray, errors: FloatArray, *, is_mean: bool) -> FloatArray:
        """These developments by draws, for these standard normal errors of the slope.

        With `is_mean`, the exponential of an effect keeps its mean over the draws.
        """
        growth, rate = development[:, None] / self.age - 1, np.log(2) / HALF_LIFE
        distance = np.where(growth > 0, -np.expm1(-rate * growth) / rate, growth)
        drawn = distance * self.error * errors
        if is_mean:
            drawn -= np.log(np.exp(drawn).mean(axis=1, keepdims=True))
        return (self.shift + distance * self.slope + drawn) * (development[:, None] >= self.start)


def learn_tail(
    sample: Sample,
    ages: IntArray,
    fitted: FloatArray,
    mean_of: Callable[[Mapping[str, IntArray]], FloatArray],
) -> Tail:
    """`ages` and `fitted` are each row's development and mean. `mean_of` predicts any rows."""
    is_oldest = sample.age == sample.development.size - 1
    pivot = float(np.average(ages[is_oldest], weights=sample.weight[is_oldest]))
    group = np.unique(ages * MOST_AGES // ages.max() * 1000 + sample.age, return_inverse=True)[1]
    level = (sums_by(group, sample.age) / np.bincount(group)).astype(np.int64)
    relative = sums_by(group, ages / pivot) / np.bincount(group)
    score, information, spread = (sums_by(group, each) for each in sample.scores(fitted))
    residual, variance = score / information, spread / information**2
    of_levels = _level_effects(sample, ages, mean_of)
    effect = of_levels[level] + residual - of_levels[-1]
    curves = product((special.boxcox(relative, power) for power in POWERS), SCALES)
    fits = np.array([_curve(x, scale, effect, variance) for x, scale in curves])
    weights, (shifts, slopes, variances) = special.softmax(fits[:, 0]), fits[:, 1:].T
    slope = float(weights @ slopes)
    return Tail(
        start=int(max(sample.development.edges, default=0)) + 1,
        age=pivot,
        shift=float(weights @ shifts),
        slope=slope,
        error=float(np.sqrt(weights @ (variances + (slopes - slope) ** 2) + UNSEEN**2)),
    )


def _curve(
    x: FloatArray, scale: float, effect: FloatArray, variance: FloatArray
) -> tuple[float, float, float, float]:
    """The log evidence for a curve in `x`; and at zero its height, slope and slope's variance."""
    near, far = np.minimum.outer(abs(x), abs(x)), np.maximum.outer(abs(x), abs(x))
    bends = (np.outer(x, x) > 0) * near**2 * (3 * far - near) / 6
    curve = HEIGHT**2 + scale**2 * (np.outer(x, x) + bends)
    covariance = curve + np.diag(variance + NOISE**2)
    pull, gain = np.linalg.solve(covariance, np.column_stack([effect, scale**2 * x])).T
    evidence = -(np.linalg.slogdet(covariance)[1] + effect @ pull) / 2
    return evidence, HEIGHT**2 * pull.sum(), gain @ effect, scale**2 * (1 - gain @ x)


def _level_effects(
    sample: Sample, ages: IntArray, mean_of: Callable[[Mapping[str, IntArray]], FloatArray]
) -> FloatArray:
    """The linear predictor of the oldest rows, were they at each level of development."""
    size, rows = sample.development.size, np.argsort(ages, kind="stable")[-STANDARD_ROWS:]
    levels = {name: np.tile(level[rows], size) for name, level in sample.levels.items()}
    levels["development"] = np.repeat(np.arange(size), len(rows))
    return _link(sample.loss, mean_of(levels).reshape(size, -1).mean(axis=1))


def _link(loss: Loss, mean: FloatArray) -> FloatArray:
    if loss in ("log", "poisson"):
        return np.log(np.maximum(mean, 1e-300))
    chance = mean.clip(1e-6, 1 - 1e-6)
    return special.logit(chance) if loss == "logit" else np.log(-np.log1p(-chance))
