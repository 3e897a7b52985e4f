"""Calendar effects of three kinds: a trend that goes on, a step that stays, a blip that passes.

The logarithm of prices, of closing speed or of reporting speed is measured in each period. It is
taken to be a structural time series (Harvey 1989),

    measured[t] = level[t] + season[t] + noise[t] + error of measurement[t],

whose level has a slope and wanders. Up to two breaks may lie anywhere in the history: a step in
the level, a turn of the slope, or a blip of up to half a year. Every choice of breaks and of
variances is weighted by its posterior probability. So there is no threshold at which the estimate
jumps, and where the data cannot yet tell a step from a blip, the uncertainty holds both.

statsmodels' Kalman filter takes neither errors of measurement that are correlated over time nor
thousands of candidate breaks at once, so the Gaussian algebra is done here on whole matrices.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg, special

from runoff.models.arrays import FloatArray, StoredArray
from runoff.models.component import Learned

# Each scale of the wander and of the noise is tried at these multiples, equally likely.
WANDER_MULTIPLES, NOISE_MULTIPLES = (0.3, 1.0, 3.0), (0.1, 1.0, 3.0)
LONGEST_BLIP_YEARS = 0.5
# Pairs are formed with the likeliest single breaks only; the others have next to no weight.
PAIRED_BREAKS = 30
UNKNOWN_LEVEL = 100.0
# What is estimated of today, in this order; the seasons' coefficients follow.
LEVEL, SLOPE = 0, 1


class Beliefs(Learned):
    """What is expected of an effect before any data. Sizes are standard deviations of logarithms.

    `wander` is that of the level over a year, and `noise` that of a year's mean. The three rates
    are breaks a year. A slope that is carried forward halves every `half_life` years.
    """

    slope: float
    wander: float
    noise: float
    season: float
    step: float
    step_rate: float
    turn: float
    turn_rate: float
    blip: float
    blip_rate: float
    half_life: float


PRICES = Beliefs(
    slope=0.05,
    wander=0.01,
    noise=0.005,
    season=0.03,
    half_life=15,
    step=0.25,
    step_rate=0.02,
    turn=0.08,
    turn_rate=0.04,
    blip=0.3,
    blip_rate=0.05,
)
SPEED = Beliefs(
    slope=0.03,
    wander=0.025,
    noise=0.02,
    season=0.1,
    half_life=2,
    step=0.25,
    step_rate=0.05,
    turn=0.08,
    turn_rate=0.02,
    blip=0.7,
    blip_rate=0.2,
)


class CalendarEffect(Learned):
    """The effect in each past period, oldest first, and what it says of the future.

    All are logarithms against today's level. `level` is what lasts, and `passing` the seasons,
    blips and noise on top of it. `state` is today's level (zero), its slope a year and the seasons'
    coefficients, with their `covariance`. `wander` and `noise` are variances to come, the first for
    a year and the second for one period.
    """

    period_years: float
    half_life: float
    level: StoredArray
    passing: StoredArray
    state: StoredArray
    covariance: StoredArray
    wander: float
    noise: float

    @property
    def slope(self) -> float:
        """Today's growth of the logarithm in a year."""
        return float(self.state[SLOPE])

    @property
    def past(self) -> FloatArray:
        """The whole effect in each past period."""
        return self.level + self.passing

    def expected(self, years: FloatArray, *, seasonal: bool = True) -> FloatArray:
        """The effect to expect this many years from today."""
        return self._loadings(years, seasonal) @ self.state

    def deviations(self, years: FloatArray, paths: int, rng: np.random.Generator) -> FloatArray:
        """Factors around `expected`, these rising times by paths, each with a mean of one.

        They hold the error of today's level and slope, and the wander, steps and blips to come.
        """
        variances, directions = np.linalg.eigh(self.covariance)
        of_state = self._loadings(years, False) @ (directions * np.sqrt(variances.clip(0)))
        gaps = np.diff(years, prepend=0).clip(0)
        noise = self.noise * np.minimum(self.period_years / np.maximum(2 * years[0], 1e-9), 1)
        errors = of_state @ mirrored_normals(rng, of_state.shape[1], paths)
        steps = np.sqrt(self.wander * gaps)[:, None] * mirrored_normals(rng, len(years), paths)
        errors += steps.cumsum(axis=0) + np.sqrt(noise) * mirrored_normals(rng, len(years), paths)
        variance = (of_state**2).sum(axis=1) + self.wander * gaps.cumsum() + noise
        return np.exp(errors - variance[:, None] / 2)

    def _loadings(self, years: FloatArray, seasonal: bool) -> FloatArray:
        rate = np.log(2) / self.half_life
        # Gardner and McKenzie (1985): the slope is damped as it is carried forward.
        carried = -np.expm1(-rate * years) / rate
        seasons = _seasons(years, self.period_years) * seasonal
        return np.column_stack([np.ones(len(years)), carried, seasons])


def mirrored_normals(rng: np.random.Generator, rows: int, paths: int) -> FloatArray:
    """Standard normals, rows by paths. Each odd path mirrors the one before, to steady the mean."""
    half = rng.standard_normal(((paths + 1) // 2, rows))
    return np.stack([half, -half], axis=1).reshape(-1, rows)[:paths].T


def learn_calendar(
    measured: FloatArray, errors: FloatArray, period_years: float, beliefs: Beliefs
) -> CalendarEffect:
    """Learn from an effect measured in each period up to today, and the errors' covariance.

    The measurements may share any constant. NaN marks a period that gave none.
    """
    periods, seen = len(measured), ~np.isnan(measured)
    time = (np.arange(periods) - periods + 0.5) * period_years
    measured, errors = measured[seen], errors[np.ix_(seen, seen)]
    if seen.any():
        # The shared constant is no error: today's level matters only against the history's.
        errors = errors - 1 / np.linalg.solve(errors, np.ones(len(errors))).sum()
    breaks = _Breaks.among(time, period_years, beliefs)
    seasons = _seasons(time, period_years)
    # What is estimated: today's state, each period's level, and each period's passing effect.
    size = 2 + seasons.shape[1]
    scales = product(WANDER_MULTIPLES, NOISE_MULTIPLES, (0.0, 1.0) if seasons.size else (0.0,))
    fits = []
    for wander, noise, season in scales:
        scale = (wander * beliefs.wander) ** 2, (noise * beliefs.noise) ** 2 / period_years
        prior = _prior(time, seasons, beliefs.slope, season * beliefs.season, *scale)
        weight, mean, square = _posterior(prior, breaks, size, measured, errors, seen)
        fits.append((weight, mean, square, scale))
    log_weights, means, squares, variances = zip(*fits, strict=True)
    weights = special.softmax(log_weights)
    mean, (wander, noise) = weights @ np.array(means), weights @ np.array(variances)
    state, level, passing = np.split(mean, [size, size + periods])
    covariance = np.tensordot(weights, squares, 1) - np.outer(state, state)
    if not seen.any():
        # With nothing measured, today's level is the history's, and not an unknown one.
        covariance[LEVEL] = covariance[:, LEVEL] = 0
    return CalendarEffect(
        period_years=period_years,
        half_life=beliefs.half_life,
        level=level - state[LEVEL],
        passing=passing,
        state=np.append(0.0, state[1:]),
        covariance=covariance,
        wander=wander + beliefs.step_rate * beliefs.step**2,
        noise=noise,
    )


def _seasons(time: FloatArray, period_years: float) -> FloatArray:
    """Waves of a year and of half a year, as far as periods of this length can show them."""
    waves = [wave for wave in (1, 2) if 2 * wave * period_years <= 1.01]
    angles = 2 * np.pi * np.outer(time, waves)
    return np.hstack([np.sin(angles), np.cos(angles)])


@dataclass(frozen=True)
class _Breaks:
    """A column for each candidate, as large as one standard deviation, and its prior odds."""

    level: FloatArray
    passing: FloatArray
    today: FloatArray
    log_odds: FloatArray

    @classmethod
    def among(cls, time: FloatArray, period_years: float, beliefs: Beliefs) -> "_Breaks":
        periods, starts = len(time), time - period_years / 2
        since = np.subtract.outer(np.arange(periods), np.arange(periods))
        lengths = range(1, max(round(LONGEST_BLIP_YEARS / period_years), 1) + 1)
        # A long period holds a blip for only a part of its time.
        blip = beliefs.blip * min(LONGEST_BLIP_YEARS / 2 / period_years, 1)
        blips = np.hstack([blip * ((since >= 0) & (since < length)) for length in lengths])
        turns = beliefs.turn * np.subtract.outer(time, starts).clip(0)
        lasting = np.hstack([beliefs.step * (since >= 0), turns])
        today = np.zeros((2, 2 * periods + blips.shape[1]))
        today[LEVEL, : 2 * periods] = np.append([beliefs.step] * periods, -beliefs.turn * starts)
        today[SLOPE, periods : 2 * periods] = beliefs.turn
        rates = beliefs.step_rate, beliefs.turn_rate, beliefs.blip_rate / len(lengths)
        return cls(
            level=np.hstack([lasting, 0 * blips]),
            passing=np.hstack([0 * lasting, blips]),
            today=today,
            log_odds=np.log(np.repeat(rates, [periods, periods, blips.shape[1]]) * period_years),
        )


def _prior(
    time: FloatArray, seasons: FloatArray, slope: float, season: float, wander: float, noise: float
) -> FloatArray:
    """The covariance, without breaks, of today's state, the levels and the passing effects."""
    periods, size = len(time), 2 + seasons.shape[1]
    level, passing = slice(size, size + periods), slice(size + periods, None)
    loadings = np.zeros((size + 2 * periods, size))
    loadings[:size], loadings[level, LEVEL], loadings[level, SLOPE] = np.eye(size), 1, time
    loadings[passing, 2:] = seasons
    loadings *= [np.sqrt(UNKNOWN_LEVEL), slope, *[season] * seasons.shape[1]]
    prior = loadings @ loadings.T
    prior[level, level] += wander * np.minimum.outer(-time, -time)
    prior[passing, passing] += noise * np.eye(periods)
    return prior


def _posterior(
    prior: FloatArray,
    breaks: _Breaks,
    size: int,
    measured: FloatArray,
    errors: FloatArray,
    seen: np.ndarray,
) -> tuple[float, FloatArray, FloatArray]:
    """The log evidence, the mean of all that is estimated, and the state's second moments."""
    periods = len(seen)
    observing = np.hstack([np.zeros((periods, size)), np.eye(periods), np.eye(periods)])[seen]
    with_data = prior @ observing.T
    root = np.linalg.cholesky(observing @ with_data + errors)
    data, gain, shapes = (
        linalg.solve_triangular(root, each, lower=True) if seen.any() else each
        for each in (measured, with_data.T, (breaks.level + breaks.passing)[seen])
    )
    log_evidence, sizes, size_squares = _average_breaks(shapes, data, breaks.log_odds)
    of_seasons = np.zeros((size - 2, len(sizes)))
    effects = np.vstack([breaks.today, of_seasons, breaks.level, breaks.passing]) - gain.T @ shapes
    smooth = gain.T @ data
    mean = smooth + effects @ sizes
    spread = effects[:size] @ (size_squares - np.outer(sizes, sizes)) @ effects[:size].T
    covariance = prior[:size, :size] - gain[:, :size].T @ gain[:, :size] + spread
    log_evidence -= np.log(np.diag(root)).sum() + data @ data / 2
    return log_evidence, mean, covariance + np.outer(mean[:size], mean[:size])


def _average_breaks(
    shapes: FloatArray, data: FloatArray, log_odds: FloatArray
) -> tuple[float, FloatArray, FloatArray]:
    """Over no break, one and two: the log evidence, and the breaks' sizes and their products.

    `shapes` and `data` are whitened, and each size is a standard normal before the data.
    """
    count = len(log_odds)
    precision, pull = shapes.T @ shapes + np.eye(count), shapes.T @ data
    alone = np.diag(precision)
    single = log_odds + (pull**2 / alone - np.log(alone)) / 2
    is_likely = np.isin(np.arange(count), np.argsort(-single, kind="stable")[:PAIRED_BREAKS])
    first, second = np.nonzero(np.triu(np.logical_or.outer(is_likely, is_likely), 1))
    shared = precision[first, second]
    determinant = alone[first] * alone[second] - shared**2
    size_first = (alone[second] * pull[first] - shared * pull[second]) / determinant
    size_second = (alone[first] * pull[second] - shared * pull[first]) / determinant
    fit = size_first * pull[first] + size_second * pull[second]
    paired = log_odds[first] + log_odds[second] + (fit - np.log(determinant)) / 2
    log_evidence = special.logsumexp(np.concatenate([[0.0], single, paired]))
    of_single, of_pair = np.exp(single - log_evidence), np.exp(paired - log_evidence)

    sizes = of_single * pull / alone
    squares = of_single * ((pull / alone) ** 2 + 1 / alone)
    for which, other, size in ((first, second, size_first), (second, first, size_second)):
        sizes += np.bincount(which, of_pair * size, count)
        squares += np.bincount(which, of_pair * (size**2 + alone[other] / determinant), count)
    products = np.zeros((count, count))
    products[first, second] = of_pair * (size_first * size_second - shared / determinant)
    return float(log_evidence), sizes, products + products.T + np.diag(squares)
