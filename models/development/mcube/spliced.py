"""A spliced distribution of payments: truncated normal bodies between generalised Pareto tails.

Assumption 4.2 of Menvouta, Van Oirbeek and Verdonck (2026). The bins' weights are left to a
regression.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.component import Learned
from runoff.models.development.mcube.options import MCube
from runoff.models.learners.tails import (
    FEWEST_IN_TAIL,
    Tail,
    fit_tail,
    gerstengarbe_threshold,
    mean_excess_threshold,
)

MOST_WITHOUT_TAIL = 30
PAYMENTS_A_BIN, MOST_DEFAULT_BINS = 60, 16
SLICES = 256
# Steps across a body, finer towards both ends, where a steep density has its mass.
_BOUNDS = np.sin(np.linspace(0, np.pi / 2, 1025)) ** 2
_MIDDLES = (_BOUNDS[:-1] + _BOUNDS[1:]) / 2
_POWERS = np.stack([_MIDDLES, _MIDDLES**2])
_LOG_WIDTHS = np.log(np.diff(_BOUNDS))
_LEAST_CURVATURE = -0.02


class Body(Learned):
    """A normal distribution truncated to the range of its payments.

    Its density is in proportion to exp(slope z + curvature z^2), for z from 0 at `low` to 1 at
    `high`. This form stays well scaled where the normal's centre lies far outside the range.
    """

    low: float
    high: float
    slope: float
    curvature: float

    @property
    def mean(self) -> float:
        """The mean payment."""
        return self.low + (self.high - self.low) * float(self._masses() @ _MIDDLES)

    def cdf(self, amounts: FloatArray) -> FloatArray:
        """The distribution function."""
        if self.high == self.low:
            return (amounts >= self.low).astype(np.float64)
        below = np.append(0, np.cumsum(self._masses()))
        return np.interp((amounts - self.low) / (self.high - self.low), _BOUNDS, below)

    def slices(self) -> FloatArray:
        """The means of equally likely slices: picking one at random keeps the mean exact."""
        masses = self._masses()
        below, partial = (np.append(0, np.cumsum(each)) for each in (masses, masses * _MIDDLES))
        means = np.diff(np.interp(np.linspace(0, below[-1], SLICES + 1), below, partial)) * SLICES
        return self.low + (self.high - self.low) * means

    def _masses(self) -> FloatArray:
        return special.softmax(_LOG_WIDTHS + np.array([self.slope, self.curvature]) @ _POWERS)


def fit_body(amounts: FloatArray) -> Body:
    """Maximum likelihood, which matches the mean and, where a normal can, the variance."""
    low, high = float(amounts.min()), float(amounts.max())
    z = (amounts - low) / ((high - low) or 1)
    moments = np.array([z.mean(), (z**2).mean()])
    flattest = (
        _match_moments(moments, np.array([0, _LEAST_CURVATURE]), free=1) if high > low else moments
    )
    spread = special.softmax(_LOG_WIDTHS + flattest @ _POWERS) @ _POWERS[1]
    slope, curvature = (
        _match_moments(moments, flattest, free=2) if spread > moments[1] > 0 else flattest
    )
    return Body(low=low, high=high, slope=slope, curvature=curvature)


def _match_moments(moments: FloatArray, start: FloatArray, free: int) -> FloatArray:
    """Newton's method on the first `free` natural parameters."""

    def loss(parameters: FloatArray) -> float:
        return float(np.logaddexp.reduce(_LOG_WIDTHS + parameters @ _POWERS) - parameters @ moments)

    parameters, powers = start, _POWERS[:free]
    for _ in range(50):
        masses = special.softmax(_LOG_WIDTHS + parameters @ _POWERS)
        centred = powers - (powers @ masses)[:, None]
        gradient, move = moments[:free] - powers @ masses, np.zeros(2)
        move[:free] = np.linalg.lstsq((centred * masses) @ centred.T, gradient)[0]
        if move[:free] @ gradient < 1e-12:
            break
        before = loss(parameters)
        while loss(parameters + move) > before:
            move /= 2
        parameters = parameters + move
    return parameters


class Spliced(Learned):
    """The bins in rising order: a lower tail if any, the bodies, then an upper tail if any.

    The lower tail describes the size of recoveries, so its threshold and mean are positive.
    """

    lower: Tail | None
    bodies: tuple[Body, ...]
    upper: Tail | None

    @property
    def edges(self) -> FloatArray:
        """The splitting points. A bin holds its upper edge."""
        inner = [body.high for body in self.bodies[:-1]]
        lower = [np.nextafter(-self.lower.threshold, -np.inf)] if self.lower else []
        return np.array([*lower, *inner, *([self.upper.threshold] if self.upper else [])])

    @property
    def means(self) -> FloatArray:
        """Each bin's mean payment."""
        lower, upper = ([tail.mean] if tail else [] for tail in (self.lower, self.upper))
        return np.concatenate([np.negative(lower), [body.mean for body in self.bodies], upper])

    def bins(self, amounts: FloatArray) -> IntArray:
        """The bin of each amount."""
        return np.searchsorted(self.edges, amounts)

    def cdf(self, amounts: FloatArray, weights: FloatArray) -> FloatArray:
        """The distribution function at each amount, under its own row of weights."""
        parts = [body.cdf(amounts) for body in self.bodies]
        if tail := self.lower:
            parts.insert(0, stats.genpareto.sf(-amounts, tail.shape, tail.threshold, tail.scale))
        if tail := self.upper:
            parts.append(stats.genpareto.cdf(amounts, tail.shape, tail.threshold, tail.scale))
        return (weights * np.column_stack(parts)).sum(axis=1)


class SplicedFit(NamedTuple):
    """A distribution, and the ways in which its fit fell back or was held in bounds."""

    spliced: Spliced
    remarks: tuple[str, ...]


def fit_spliced(amounts: FloatArray, settings: MCube) -> SplicedFit:
    """Choose the thresholds and the bins, and fit each bin. No bin is empty."""
    remarks: list[str] = []
    lower = _tail(-amounts[amounts < 0], settings.lower_threshold, settings, remarks)
    upper = _tail(amounts[amounts > 0], settings.upper_threshold, settings, remarks)
    inner = amounts[amounts >= -lower.threshold] if lower else amounts
    inner = np.sort(inner[inner <= upper.threshold] if upper else inner)
    bins = settings.bins or min(max(len(amounts) // PAYMENTS_A_BIN, 4), MOST_DEFAULT_BINS)
    edges = _body_edges(inner, bins - (lower is not None) - (upper is not None))
    parts = np.split(inner, np.searchsorted(inner, edges, side="right"))
    bodies = tuple(fit_body(part) for part in parts if part.size)
    return SplicedFit(Spliced(lower=lower, bodies=bodies, upper=upper), tuple(remarks))


def _tail(
    sizes: FloatArray, given: float | None, settings: MCube, remarks: list[str]
) -> Tail | None:
    if len(sizes) <= MOST_WITHOUT_TAIL:
        return None
    threshold = None if given is None else abs(given)
    if threshold is not None and not FEWEST_IN_TAIL <= (sizes > threshold).sum() < len(sizes):
        threshold = None
        remarks.append("the threshold given leaves too few on one side, so it was not used")
    if threshold is None and settings.thresholds == "gerstengarbe":
        threshold = gerstengarbe_threshold(sizes)
        if threshold is None:
            remarks.append("the Gerstengarbe curves do not cross, so the mean excess was used")
    threshold = threshold or mean_excess_threshold(sizes)
    if threshold is None:
        return None
    tail = fit_tail(sizes, threshold, settings.max_shape)
    if tail.shape >= settings.max_shape:
        remarks.append(
            f"a tail is heavier than max_shape ({settings.max_shape}) allows, so the largest "
            "amounts may be understated"
        )
    return tail


def _body_edges(ordered: FloatArray, bodies: int) -> FloatArray:
    """Zero, if both signs occur, and cuts that even out each side's count and amount together."""
    negative, positive = -ordered[ordered < 0][::-1], ordered[ordered > 0]

    def cuts(sizes: FloatArray, count: int) -> FloatArray:
        share = (np.arange(1, len(sizes) + 1) / len(sizes) + np.cumsum(sizes) / sizes.sum()) / 2
        return sizes[np.maximum(np.searchsorted(share, np.arange(1, count) / count) - 1, 0)]

    if bodies == 1:
        return np.zeros(0)
    if not (negative.size and positive.size):
        return cuts(positive, bodies) if positive.size else -cuts(negative, bodies)[::-1]
    below = min(max(round(bodies * len(negative) / len(ordered)), 1), bodies - 1)
    return np.concatenate([-cuts(negative, below)[::-1], [0], cuts(positive, bodies - below)])
