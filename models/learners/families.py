"""Likelihoods of counts, amounts and censored delays, each with a log link and one shape."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import special

from runoff.models.arrays import BoolArray, FloatArray, IntArray
from runoff.models.compiler import compiled
from runoff.models.learners.glm import PRIOR_OBSERVATIONS
from runoff.models.learners.options import AmountDistribution, DelayDistribution

# The width of a central difference, on the scale of a logarithm.
STEP = 1e-3


@dataclass(frozen=True, kw_only=True)
class Family(ABC):
    """Observations, and the shape of their distribution. The predictor has an entry for each."""

    shape_bounds: ClassVar[tuple[float, float]]

    name: str
    shape: float
    fits_shape: bool = True

    @abstractmethod
    def start(self) -> float:
        """A first guess at the intercept."""

    @abstractmethod
    def log_likelihood(self, predictor: FloatArray, shape: float) -> float:
        """The whole of it, so that families can be compared."""

    @abstractmethod
    def slopes(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each observation's information and score."""

    def likeliest_shape(self, predictor: FloatArray) -> float:
        """The shape of greatest likelihood, by Newton's steps on its logarithm."""
        shape = self.shape
        for _ in range(30 * self.fits_shape):
            below, at, above = (
                self.log_likelihood(predictor, shape * math.exp(step)) for step in (-STEP, 0, STEP)
            )
            slope, curvature = (above - below) / (2 * STEP), (2 * at - above - below) / STEP**2
            move = slope / max(curvature, abs(slope), 1e-12)
            before, shape = shape, float(np.clip(shape * math.exp(move), *self.shape_bounds))
            if abs(math.log(shape / before)) < 0.02:
                break
        return shape

    def refitted(self, predictor: FloatArray, parameters: float) -> Self:
        """The family with the shape that suits this predictor."""
        return replace(self, shape=self.likeliest_shape(predictor))


@dataclass(frozen=True, kw_only=True)
class Counts(Family):
    """Counts with the mean exposure * exp(predictor), and 1 + shape times that as variance.

    This negative binomial is statsmodels' `nb1`. With a shape of zero it is the Poisson.
    """

    shape_bounds = (1e-4, 1e4)

    counts: IntArray
    exposure: FloatArray

    @classmethod
    def of(cls, name: str, counts: IntArray, exposure: FloatArray) -> Self:
        """The Poisson, or else the negative binomial."""
        is_overdispersed = name != "poisson"
        return cls(
            name=name,
            shape=0.5 * is_overdispersed,
            fits_shape=is_overdispersed,
            counts=counts.astype(np.int64),
            exposure=exposure,
        )

    def start(self) -> float:
        return math.log(self.counts.sum() / self.exposure.sum())

    def mean(self, predictor: FloatArray) -> FloatArray:
        """The expected counts."""
        return self.exposure * np.exp(predictor)

    def log_likelihood(self, predictor: FloatArray, shape: float) -> float:
        return _count_likelihood(self.counts, self.mean(predictor), shape)

    def slopes(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = self.mean(predictor)
        if self.shape == 0:
            return mean, self.counts - mean
        return _count_slopes(self.counts, mean, self.shape)


@compiled
def _count_likelihood(counts: IntArray, mean: FloatArray, shape: float) -> float:
    total, product, expected, observed = 0.0, 1.0, 0.0, 0
    for row in range(len(counts)):
        expected += mean[row]
        observed += counts[row]
        for earlier in range(counts[row]):
            # Logarithms are the cost here, so one serves as many factors as a float can hold.
            product *= (mean[row] + earlier * shape) / (earlier + 1)
            if not 1e-150 < product < 1e150:
                total, product = total + math.log(product), 1.0
    per_mean = math.log1p(shape) / shape if shape else 1.0
    return total + math.log(product) - expected * per_mean - observed * math.log1p(shape)


@compiled
def _count_slopes(
    counts: IntArray, mean: FloatArray, shape: float
) -> tuple[FloatArray, FloatArray]:
    """The expected information is the sum over j of P(N > j) / (1 + j * shape / mean)^2."""
    information, score = mean / (1 + shape), np.empty(len(mean))
    per_mean = math.log1p(shape) / shape
    for row in range(len(mean)):
        mu = mean[row]
        score[row] = -mu * per_mean
        for earlier in range(counts[row]):
            score[row] += mu / (mu + earlier * shape)
        if 1e-9 < mu < 30:  # For a larger mean the normal limit above is near enough.
            chance = math.exp(-mu * per_mean)
            more, term, total, j = 1 - chance, 1 - chance, 0.0, 0
            while term > 1e-3 * total:
                total += term
                chance *= (mu + j * shape) / ((1 + shape) * (j + 1))
                more, j = more - chance, j + 1
                term = more * (mu / (mu + j * shape)) ** 2
            information[row] = total
    return information, score


@dataclass(frozen=True, kw_only=True)
class Amounts(Family):
    """Positive amounts with the mean exp(predictor).

    The shape is the squared coefficient of variation of the gamma, the variance of the lognormal's
    logarithm, and the inverse Gaussian's variance over its mean cubed, times `typical`.
    """

    shape_bounds = (1e-4, 1e6)

    amounts: FloatArray
    logs: FloatArray
    typical: float

    @classmethod
    def of(cls, name: AmountDistribution, amounts: FloatArray) -> Self:
        """The family of these amounts."""
        typical = float(amounts.mean())
        return cls(name=name, shape=1.0, amounts=amounts, logs=np.log(amounts), typical=typical)

    def start(self) -> float:
        return math.log(self.typical)

    def log_likelihood(self, predictor: FloatArray, shape: float) -> float:
        rows, logs = len(self.logs), float(self.logs.sum())
        if self.name == "lognormal":
            squares = ((self.logs - predictor + shape / 2) ** 2).sum()
            return -squares / (2 * shape) - rows * math.log(2 * math.pi * shape) / 2 - logs
        ratio = self.amounts * np.exp(-predictor)
        if self.name == "gamma":
            fit = (logs - predictor.sum() - ratio.sum() - rows * math.log(shape)) / shape
            return fit - rows * math.lgamma(1 / shape) - logs
        dispersion = shape / self.typical
        squares = ((ratio - 1) ** 2 / self.amounts).sum()
        constant = rows * math.log(2 * math.pi * dispersion) + 3 * logs
        return -(squares / dispersion + constant) / 2

    def slopes(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        information = np.full(len(predictor), 1 / self.shape)
        if self.name == "lognormal":
            return information, information * (self.logs - predictor + self.shape / 2)
        mean = np.exp(predictor)
        if self.name == "inverse-gaussian":
            information *= self.typical / mean
        return information, information * (self.amounts / mean - 1)

    def refitted(self, predictor: FloatArray, parameters: float) -> Self:
        """Moments, so that the gamma's variance is right even if amounts are not gamma.

        For the other two they are the likeliest shape, but for the degrees of freedom.
        """
        if self.name == "lognormal":
            squares = len(predictor) * (self.logs - predictor).var()
        else:
            weight = 1.0 if self.name == "gamma" else self.typical / self.amounts
            squares = (weight * (self.amounts * np.exp(-predictor) - 1) ** 2).sum()
        freedom = max(len(predictor) - parameters, 0.0)
        shape = (squares + PRIOR_OBSERVATIONS) / (freedom + PRIOR_OBSERVATIONS)
        return replace(self, shape=float(shape))


def cumulative_hazard(name: str, shape: float, log_time: FloatArray) -> FloatArray:
    """Minus the log of the chance of lasting this long, for a delay whose scale is 1.

    The scale is the Weibull's own, the gamma's mean and the lognormal's median. The lognormal's
    shape is one over the deviation of its logarithm.
    """
    if name == "weibull":
        return np.exp(np.minimum(shape * log_time, 300))
    if name == "lognormal":
        return -special.log_ndtr(-shape * log_time)
    x = shape * np.exp(np.minimum(log_time, 300))
    below = special.gammainc(shape, x)
    hazard = -np.log1p(-np.minimum(below, 0.999))
    far = x[below > 0.999]
    above = special.gammaincc(shape, far)
    limit = far - (shape - 1) * np.log(far) + math.lgamma(shape)
    hazard[below > 0.999] = np.where(above > 1e-300, -np.log(np.maximum(above, 1e-300)), limit)
    return hazard


@dataclass(frozen=True, kw_only=True)
class Delays(Family):
    """Delays with the scale exp(predictor), seen in whole units of time.

    Each was followed from `entry` and lasted to `survived`. Where it `ends`, it did so within the
    next unit; the others are censored.
    """

    shape_bounds = (0.05, 20.0)

    entry: IntArray
    survived: IntArray
    ends: BoolArray

    @classmethod
    def of(
        cls, name: DelayDistribution, entry: IntArray, survived: IntArray, ends: BoolArray
    ) -> Self:
        """The family of these delays."""
        return cls(name=name, shape=1.0, entry=entry, survived=survived, ends=ends)

    def start(self) -> float:
        return math.log((self.survived - self.entry + self.ends / 2).sum() / self.ends.sum())

    @cached_property
    def _log_times(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        with np.errstate(divide="ignore"):
            late = self.entry[self.entry > 0]
            return np.log(late), np.log(self.survived), np.log(self.survived[self.ends] + 1)

    def _each(self, predictor: FloatArray, shape: float) -> FloatArray:
        entry, survived, ended = self._log_times
        each = -cumulative_hazard(self.name, shape, survived - predictor)
        last = cumulative_hazard(self.name, shape, ended - predictor[self.ends]) + each[self.ends]
        each[self.ends] += np.log(-np.expm1(-np.maximum(last, 1e-300)))
        late = self.entry > 0
        each[late] += cumulative_hazard(self.name, shape, entry - predictor[late])
        return each

    def log_likelihood(self, predictor: FloatArray, shape: float) -> float:
        return float(self._each(predictor, shape).sum())

    def slopes(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        """By differences: the incomplete gamma function makes the exact ones no quicker."""
        below, at, above = (self._each(predictor + step, self.shape) for step in (-STEP, 0, STEP))
        return np.maximum((2 * at - above - below) / STEP**2, 1e-6), (above - below) / (2 * STEP)
