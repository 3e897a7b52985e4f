"""Generalised Pareto tails: where one starts, and its scale and shape."""

from bisect import bisect_left
from collections.abc import Iterable

import numpy as np
from scipy import optimize

from runoff.models.arrays import FloatArray
from runoff.models.component import Learned

FEWEST_IN_TAIL = 15
# Covariates cannot tell a tail's amounts apart, so it takes no more than these shares.
SHARE_OF_COUNT, SHARE_OF_AMOUNT = 0.1, 0.25
MOST_GAPS = 20_000
LEAST_SHAPE = -0.4
# The largest amount simulated is one that would be seen once in this many ledgers.
CEILING_RETURN_PERIOD = 1000


class Tail(Learned):
    """The excess of amounts over a threshold. `count` is the number that it was fitted on."""

    threshold: float
    scale: float
    shape: float
    count: int

    @property
    def mean(self) -> float:
        """The mean amount beyond the threshold."""
        return self.threshold + self.scale / (1 - self.shape)

    @property
    def rarest(self) -> float:
        """The chance of passing the largest amount that is simulated.

        Without that ceiling, one draw from a heavy tail can outweigh all the other paths.
        """
        return 1 / (CEILING_RETURN_PERIOD * self.count)

    def raised(self, scale: FloatArray, shape: FloatArray) -> FloatArray:
        """The scale that gives back to the mean what the ceiling takes from it."""
        return scale / (1 - self.rarest ** (1 - shape))

    def draws(
        self, pairs: int, max_shape: float, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """Scales and shapes from the estimates' asymptotic distribution, in mirrored pairs.

        The mean excess is drawn in place of the scale, so that its average is the estimate.
        """
        noise = rng.standard_normal((pairs, 1, 2)) * np.array([[1], [-1]])
        scale_noise, shape_noise = noise.reshape(-1, 2).T * np.sqrt((1 + self.shape) / self.count)
        # Variances are (1 + shape)^2 / n and, for the log scale, 2 (1 + shape) / n (Smith 1987).
        shift = shape_noise * np.sqrt(1 + self.shape)
        log_scale = scale_noise * np.sqrt(max(2 - 1 / (1 + self.shape), 0)) - shift / (
            1 + self.shape
        )
        relative = np.exp(log_scale + shift / (1 - self.shape))
        shape = np.clip(self.shape + shift, LEAST_SHAPE, max_shape)
        return (self.mean - self.threshold) * relative / relative.mean() * (1 - shape), shape


def fit_tail(amounts: FloatArray, threshold: float, max_shape: float) -> Tail:
    """Maximum likelihood on the amounts above the threshold, with the shape held in bounds."""
    excess = amounts[amounts > threshold] - threshold
    relative = excess / excess.mean()

    def profile(log_rate: float) -> tuple[float, float, float]:
        """The loss, scale and shape that are best for a ratio of shape to scale (Grimshaw 1993)."""
        ratio = (np.expm1(log_rate) or 1e-9) / relative.max()
        spread = float(np.log1p(ratio * relative).mean())
        shape = min(max(spread, LEAST_SHAPE), max_shape)
        return np.log(shape / ratio) + (1 + 1 / shape) * spread, shape / ratio, shape

    best = optimize.minimize_scalar(lambda x: profile(x)[0], bounds=(-12, 25), method="bounded")
    _, scale, shape = profile(best.x)
    if shape == LEAST_SHAPE:
        # Amounts that bunch at a ceiling are no Pareto tail, but their mean must still hold.
        scale = 1 - shape
    return Tail(threshold=threshold, scale=scale * excess.mean(), shape=shape, count=len(excess))


def mean_excess(amounts: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """At each distinct amount but the largest: it, the mean excess over it, and how many exceed."""
    distinct, counts = np.unique(amounts, return_counts=True)
    above = (len(amounts) - np.cumsum(counts))[:-1]
    total = np.cumsum((distinct * counts)[::-1])[::-1][1:]
    return distinct[:-1], total / above - distinct[:-1], above.astype(np.float64)


def mean_excess_threshold(amounts: FloatArray) -> float | None:
    """The high amount beyond which the mean excess is nearest to a straight line.

    Points are weighted by their precision (Langousis, Mamalakis, Puliga and Deidda 2016).
    """
    level, excess, above = mean_excess(amounts)
    usable = np.flatnonzero(above >= FEWEST_IN_TAIL)
    if usable.size == 0:
        return None
    is_small = above * (level + excess) <= SHARE_OF_AMOUNT * amounts.sum()
    is_high = (above <= SHARE_OF_COUNT * len(amounts)) & (is_small | (above <= 2 * FEWEST_IN_TAIL))
    high = usable[is_high[usable]]
    starts = high[high <= usable[-1] - 2 * FEWEST_IN_TAIL]
    if starts.size == 0:
        return float(level[high[0] if high.size else usable[-1]])

    def misfit(start: int) -> float:
        points = slice(start, usable[-1] + 1)
        x, y = level[points] / level[start], excess[points]
        weight = np.sqrt(above[points]) / y
        line = np.polynomial.Polynomial.fit(x, y, 1, w=weight)
        return float(np.mean((weight * (y - line(x))) ** 2))

    return float(level[min(starts[:: max(len(starts) // 12, 1)], key=misfit)])


def gerstengarbe_threshold(amounts: FloatArray) -> float | None:
    """Where the forward and backward trends in the gaps between sorted amounts first cross.

    Gerstengarbe and Werner (1989). The search runs down from the largest amount. None if they do
    not cross with enough amounts on both sides.
    """
    falling = np.unique(amounts)[::-1][:MOST_GAPS]
    gaps = -np.diff(falling)
    apart = mann_kendall(gaps) + mann_kendall(gaps[::-1])[::-1]
    crossings = np.flatnonzero(apart[:-1] * apart[1:] <= 0) + 1
    crossings = crossings[(crossings >= FEWEST_IN_TAIL) & (crossings <= len(gaps) - FEWEST_IN_TAIL)]
    return float(falling[crossings[0]]) if crossings.size else None


def mann_kendall(series: Iterable[float]) -> FloatArray:
    """The standardised number of rising pairs among the first 1, 2, ... values."""
    seen: list[float] = []
    rising = []
    for value in series:
        rising.append(bisect_left(seen, value))
        seen.insert(rising[-1], value)
    n = np.arange(1.0, len(seen) + 1)
    variance = np.maximum(n * (n - 1) * (2 * n + 5) / 72, 1e-9)
    return (np.cumsum(rising) - n * (n - 1) / 4) / np.sqrt(variance)
