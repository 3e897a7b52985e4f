"""How the rate and the size of payments change with age, more finely than by interval.

The paper's rate is flat within an interval. A claim that is valued part of the way through its
first one would then be charged again for a share of what claims pay in their first days.
"""

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray, IntArray, StoredArray, ratio, sums_by
from runoff.models.component import Learned
from runoff.models.development.claim_score.features.covariates import AGE, learn_ages
from runoff.models.learners.binning import Ranges, learn_periods
from runoff.models.learners.families import Amounts, Counts, Family
from runoff.models.learners.regression import RowDesign, estimate


class AgeProfile(Learned):
    """A step function of a spell's age in ticks. As it stands, it is 1 throughout."""

    ages: Ranges = Ranges(edges=())
    values: StoredArray = np.ones(1)

    @property
    def last_step(self) -> int:
        """The age from which it is level."""
        return int(max(self.ages.edges, default=-1)) + 1

    def at(self, ages: IntArray) -> FloatArray:
        """Its value at each age."""
        return self.values[np.searchsorted(self.ages.edges, ages)]

    def cumulative(self, ticks: int) -> FloatArray:
        """Its sum over the ages below 0, 1, ... and `ticks`."""
        return np.append(0.0, self.at(np.arange(ticks)).cumsum())

    def within(self, intervals: Ranges, length: int, weight: FloatArray) -> "AgeProfile":
        """Scaled to a mean of 1 in each level of the interval, with a `weight` for each age."""
        ends = [(edge + 1) * length - 1 for edge in intervals.edges]
        edges = np.union1d(self.ages.edges, ends)
        ages, starts = np.arange(len(weight)), np.append(0, edges + 1).astype(np.int64)
        level = intervals.levels(ages // length)
        means = ratio(sums_by(level, weight * self.at(ages)), sums_by(level, weight), 1.0)
        values = self.at(starts) / means[intervals.levels(starts // length)]
        return AgeProfile(ages=Ranges(edges=tuple(edges.tolist())), values=values)


def at_risk(spells: pl.DataFrame) -> FloatArray:
    """How many of these spells are on file at each age."""
    entry, stop = (spells[name].to_numpy() for name in ("entry", "stop"))
    size = int(stop.max(initial=0)) + 1
    moves = np.bincount(entry, minlength=size) - np.bincount(stop, minlength=size)
    return moves.cumsum()[:-1].astype(np.float64)


def learn_rates(
    event_ages: IntArray, exposure: FloatArray, *, dies_away: bool = False
) -> AgeProfile:
    """Events for each tick at risk. `exposure` is by age.

    The last step is carried on, so it must hold enough events, unless the rate `dies_away`. Then
    one long last step would put too much of it late.
    """
    ages = learn_periods(np.arange(len(exposure))) if dies_away else learn_ages(event_ages)
    counts = np.bincount(ages.levels(event_ages), minlength=ages.size)
    ticks = sums_by(ages.levels(np.arange(len(exposure))), exposure)
    return _smoothed(Counts.of("poisson", counts, ticks), ages, np.arange(ages.size))


def learn_sizes(payment_ages: IntArray, amounts: FloatArray) -> AgeProfile:
    """The mean payment."""
    ages = learn_ages(payment_ages)
    return _smoothed(Amounts.of("gamma", amounts), ages, ages.levels(payment_ages))


def _smoothed(family: Family, ages: Ranges, level: IntArray) -> AgeProfile:
    fit = estimate(family, RowDesign.over({AGE: ages}, {AGE: level}, len(level)))
    coefficients = fit.optimum.coefficients
    return AgeProfile(ages=ages, values=np.exp(coefficients[0] + coefficients[1:]))
