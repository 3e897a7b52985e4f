"""Balancing a model by replaying the past.

A model that is right one step ahead can drift over many, since each step feeds on the last. So
claims are simulated from their states at earlier dates up to the valuation date, and the ratio of
what they paid to what was simulated becomes a factor on future payments, as far as it is credible.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from runoff.models.arrays import FloatArray, IntArray, StoredArray, hats, ratio, sums_by
from runoff.models.component import Learned
from runoff.models.learners.binning import Ranges, learn_amounts
from runoff.models.simulation import engine
from runoff.models.simulation.streams import generator

# Each of these states has a curve of its own: at the start, a claim is one of them.
OPEN, UNREPORTED, CLOSED = range(3)
MOST_DATES, MOST_KNOTS = 12, 30
LANES, FEWEST_LANES, MOST_LANES = 200_000, 2, 25
# Before any data, the deviation of a curve's logarithm: its level, slope a year and yearly wander.
LEVEL, SLOPE, WANDER = 0.5, 0.2, 0.35
# The same for the power of a claim's own size that its later payments follow.
POWER = 0.5
SWEEPS, NEWTON_STEPS = 3, 25

Develop = Callable[[engine.Batch, engine.Totals], object]


class Balance(Learned):
    """Factors on payments: by periods since reporting, and by the level of a claim's own size.

    `size_variance` is that of the second kind, over their mean squared.
    """

    by_development: StoredArray = np.ones(1)
    sizes: Ranges = Ranges(edges=())
    by_size: StoredArray = np.ones(1)
    size_variance: float = 0.0

    def of_sizes(self, sizes: FloatArray) -> FloatArray:
        """The factor of each claim."""
        return self.by_size[self.sizes.levels(sizes)]


@dataclass(frozen=True)
class Paid:
    """Payments before recoveries, a row for each claim and period with any.

    Periods are numbered from 0, the first that is replayed, to `periods` - 1, which ends today.
    """

    claim: IntArray
    period: IntArray
    amount: FloatArray
    periods: int
    period_years: float

    @classmethod
    def of(
        cls, claim: IntArray, period: IntArray, amount: FloatArray, periods: int, years: float
    ) -> "Paid":
        """Add up these amounts."""
        pays = amount > 0
        keys, row = np.unique(
            claim[pays].astype(np.int64) * periods + period[pays], return_inverse=True
        )
        return cls(*np.divmod(keys, periods), sums_by(row, amount[pays]), periods, years)


@dataclass(frozen=True)
class Cases:
    """Claims as they stood when a past period, `first`, began. `size` is 0 where none is known."""

    claim: IntArray
    first: IntArray
    reported: IntArray
    size: FloatArray

    def later(self, paid: Paid) -> tuple[IntArray, IntArray]:
        """Each pair of a case and a row of `paid` that followed it."""
        keys, claim = paid.claim * paid.periods + paid.period, self.claim.astype(np.int64)
        start = keys.searchsorted(claim * paid.periods + self.first)
        count = keys.searchsorted((claim + 1) * paid.periods) - start
        case = np.repeat(np.arange(len(claim)), count)
        return case, np.arange(len(case)) + (start - count.cumsum() + count)[case]


def replay_dates(reported: IntArray, periods: int) -> IntArray:
    """The periods to start from: the last, and others at even steps back through the history."""
    # A few stray early claims do not make a long history.
    span = periods - 1 - int(np.quantile(reported, 0.002))
    return periods - 1 - np.arange(0, span, max(math.ceil(span / MOST_DATES), 1))


def learn_balance(cases: Cases, paid: Paid, develop: Develop, unit: float) -> Balance:
    """`develop` runs the cases as its rows, without recoveries, into one segment and one path."""
    if not len(cases.claim):
        return Balance()
    sizes = learn_amounts(cases.size)
    replay = _Replay(cases, paid, sizes.levels(cases.size), sizes.size)
    expected, of_case = replay.simulate(develop, unit)
    if not (expected.any() and replay.actual.any()):
        return Balance()
    by_development: FloatArray = np.ones(paid.periods)
    for _ in range(SWEEPS):
        by_size = replay.size_factors(expected @ by_development, of_case)
        by_development = replay.curve(by_size @ expected)
    share = expected @ by_development / (expected @ by_development).sum()
    variance = max(share @ by_size**2 / (share @ by_size) ** 2 - 1, 0)
    return Balance(
        by_development=by_development, sizes=sizes, by_size=by_size, size_variance=variance
    )


@dataclass(frozen=True)
class _Replay:
    cases: Cases
    paid: Paid
    level: IntArray
    levels: int

    @cached_property
    def _pairs(self) -> tuple[IntArray, IntArray, IntArray]:
        case, row = self.cases.later(self.paid)
        return case, row, np.maximum(self.paid.period[row] - self.cases.reported[case], 0)

    @cached_property
    def actual(self) -> FloatArray:
        """What the cases paid: levels by periods since reporting."""
        (case, row, development), periods = self._pairs, self.paid.periods
        cell = self.level[case] * periods + development
        return sums_by(cell, self.paid.amount[row], self.levels * periods).reshape(-1, periods)

    def simulate(self, develop: Develop, unit: float) -> tuple[FloatArray, FloatArray]:
        """What the model has them pay: in the shape of `actual`, and by case."""
        periods, count = self.paid.periods, len(self.level)
        lanes = int(np.clip(LANES // count, FEWEST_LANES, MOST_LANES))
        expected, of_case = np.zeros((self.levels, periods)), np.zeros(count)
        group, rng = self.cases.reported * self.levels + self.level, generator(0, "replay")
        order = np.argsort(group, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
            batch = engine.Batch.of(len(rows), lanes, 1, rng)._replace(rows=rows)
            totals, reported = engine.Totals.zeros(periods, 1), self.cases.reported[rows[0]]
            develop(batch, totals)
            expected[self.level[rows[0]], : periods - reported] += totals.paid[0, reported:, 0]
            of_case[rows] = batch.reserve.reshape(-1, lanes).mean(axis=1)
        return expected * unit / lanes, of_case * unit

    def size_factors(self, expected: FloatArray, of_case: FloatArray) -> FloatArray:
        """Each level's ratio against that of all, drawn by credibility to a power of its size."""
        (case, row, _), actual, is_seen = self._pairs, self.actual.sum(axis=1), expected > 0
        if is_seen.sum() < 2:
            return np.ones(self.levels)
        overall = actual.sum() / expected.sum()
        relative = ratio(actual, expected * overall, 1.0)
        fitted = of_case * ratio(actual, sums_by(self.level, of_case, self.levels))[self.level]
        residual = sums_by(case, self.paid.amount[row], len(fitted)) - fitted
        # A claim that is replayed from several dates is still one claim.
        keys, own = np.unique(self.cases.claim * self.levels + self.level, return_inverse=True)
        claims = np.bincount(keys % self.levels, minlength=self.levels)
        squares = sums_by(keys % self.levels, sums_by(own, residual) ** 2, self.levels)
        share = expected / expected.sum()
        # One variance a claim serves all levels, or one that paid little by luck would look sure.
        within = share @ ratio(claims * squares, (expected * overall) ** 2) / np.maximum(claims, 1)
        usual = self._power_law(relative, of_case, is_seen / np.maximum(within, 1e-9))
        # Buhlmann and Straub (1970), on the ratios over that law.
        relative = np.where(is_seen, relative / usual, 1.0)
        within = (
            share
            @ ratio(claims * squares, (expected * overall * usual) ** 2)
            / np.maximum(claims, 1)
        )
        spread = share @ ((relative - 1) ** 2 - (1 - share) * within)
        between = max(spread / (1 - share @ share), 0)
        return usual * (1 + ratio(np.full(self.levels, between), between + within) * (relative - 1))

    def _power_law(
        self, relative: FloatArray, of_case: FloatArray, weight: FloatArray
    ) -> FloatArray:
        """The ratios as a power of each level's mean size. Claims without a size stand apart."""
        total = sums_by(self.level, of_case, self.levels)
        size = ratio(sums_by(self.level, of_case * self.cases.size, self.levels), total)
        is_sized = size > 0
        logs = np.log(np.where(is_sized, size, 1.0))
        logs -= ratio(total @ logs, total @ is_sized) * is_sized
        basis = np.column_stack([is_sized, ~is_sized, logs])
        prior = np.diag([LEVEL, LEVEL, POWER]) ** 2
        return np.exp(basis @ fit_ratios(basis, relative, weight, prior)[0])

    def curve(self, expected: FloatArray) -> FloatArray:
        """Smooth factors by development, which stay level beyond those that were replayed."""
        seen, (_, row, development) = np.flatnonzero(expected > 0), self._pairs
        rows, first = np.unique(row, return_index=True)
        weight = credible_counts(development[first], self.paid.amount[rows], seen)
        knots = np.linspace(seen[0], seen[-1], min(seen[-1] - seen[0] + 1, MOST_KNOTS))
        years = (knots - knots[0]) * self.paid.period_years
        prior = LEVEL**2 + SLOPE**2 * np.outer(years, years)
        prior += WANDER**2 * np.minimum.outer(years, years)
        basis = hats(np.arange(len(expected)), tuple(knots))
        ratios = self.actual.sum(axis=0)[seen] / expected[seen]
        return np.exp(basis @ fit_ratios(basis[seen], ratios, weight, prior)[0])


def credible_counts(development: IntArray, amounts: FloatArray, wanted: IntArray) -> FloatArray:
    """One over the relative variance of the total of these amounts, in each `wanted` development.

    The counts are the neighbours', so that a total's weight does not depend on its own luck.
    """
    size = int(wanted.max()) + 1
    counts, totals = np.bincount(development, minlength=size), sums_by(development, amounts, size)
    relative = amounts / ratio(totals, counts)[development]
    beside = np.pad(counts[wanted] + 1.0, 1, mode="edge")
    return np.sqrt(beside[:-2] * beside[2:]) * len(amounts) / (relative @ relative)


def fit_ratios(
    basis: FloatArray, ratios: FloatArray, weight: FloatArray, prior: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """A quasi-Poisson fit with a log link and this prior covariance: coefficients, and theirs."""
    precision, coefficients = np.linalg.inv(prior), np.zeros(len(prior))
    for _ in range(NEWTON_STEPS):
        fitted = np.exp(basis @ coefficients)
        covariance = np.linalg.inv(basis.T * (weight * fitted) @ basis + precision)
        move = covariance @ (basis.T @ (weight * (ratios - fitted)) - precision @ coefficients)
        coefficients = coefficients + move / max(np.abs(basis @ move).max(), 1)
    return coefficients, covariance
