"""Payments at the ages that few claims on file have reached, or none.

The regressions hold their oldest levels for ever, so a handful of claims that have not closed yet
can make a tail that hardly runs off. It is held to an exponential curve, fitted to what the older
claims paid at each age. This is our own step.
"""

import numpy as np
import polars as pl
from scipy import optimize, special

from runoff.models.arrays import FloatArray, sums_by
from runoff.models.calendar.effects import mirrored_normals
from runoff.models.component import Learned

# The curve is fitted from the age beyond which this many claims have paid, or half of those that
# paid after their first period. It takes over at the age beyond which a tenth of that number have.
CURVE_CLAIMS, TAIL_CLAIMS_SHARE = 500, 0.1
# Standard deviations of the logarithm of the damping, and of the level beyond the oldest age.
DAMPING_SPREAD, LEVEL_SPREAD = 0.4, 0.5
FASTEST_DECAY = 5.0


class TailCurve(Learned):
    """Ages are development periods, and rates are decays of the logarithm in one period.

    Payments on file decay at the rate `observed`, with the standard `error`. Beyond the age
    `start`, those of the state models decay at the rate `modelled`. `credibility` is below 1 where
    the curve rests on fewer than `CURVE_CLAIMS` claims.
    """

    start: float
    oldest: int
    observed: float
    error: float
    credibility: float
    modelled: float = 0.0

    @property
    def damping(self) -> float:
        """The decay that the state models lack, as far as the shortfall is credible.

        Only a shortfall counts, so noise would lower the reserve on average. Hence a steep ramp,
        with half weight at two standard errors.
        """
        gap = max(self.observed - self.modelled, 0.0)
        return self.credibility * gap / (1 + (2 * self.error / gap) ** 4) if gap else 0.0

    def factors(self, ages: int, draws: int, rng: np.random.Generator) -> FloatArray:
        """What payments are multiplied by: draws by ages from 0. A lone draw has no error."""
        age = np.arange(ages)
        of_damping, of_level = mirrored_normals(rng, 2, draws)[:, :, None] * (draws > 1)
        damping = self.damping * np.exp(DAMPING_SPREAD * of_damping)
        # The level grows less sure over the time that the tail takes to run off.
        unseen = -np.expm1(-(self.modelled + self.damping) * (age - self.oldest).clip(0))
        level = np.exp(LEVEL_SPREAD * of_level * unseen)
        return np.exp(-damping * (age - self.start).clip(0)) * level / level.mean(axis=0)


def fit_curve(past: pl.DataFrame) -> TailCurve | None:
    """An over-dispersed Poisson fit of what a reported claim pays at each of the older ages.

    There is none unless claims have paid at two such ages.
    """
    payments = past.select("claim", "development", "paid").filter(pl.col("paid") > 0)
    claim, age, paid = (column.to_numpy() for column in payments)
    seen = past.group_by("claim").agg(pl.min("development"), pl.first("current"))
    size = int(seen["current"].to_numpy().max())
    entered, left = (np.bincount(seen[name], minlength=size + 1) for name in seen.columns[1:])
    at_risk, ages = np.cumsum(entered - left)[:size], np.arange(size)
    last = payments.group_by("claim").agg(pl.max("development"))["development"].to_numpy()
    beyond = len(last) - np.bincount(last, minlength=size).cumsum()
    claims = min(CURVE_CLAIMS, beyond[1] / 2)
    counts = np.log1p([claims, claims * TAIL_CLAIMS_SHARE])
    first, start = np.interp(-counts, -np.log1p(beyond), ages)
    # The age in which the curve begins counts in part, so that one more claim changes little.
    share = (ages - first).clip(0, 1)
    paid, exposure = paid * share[age], at_risk * share
    if not claims or len(np.unique(age[paid > 0])) < 2:
        return None

    ages, exposure = ages[exposure > 0], exposure[exposure > 0]
    mean_age = paid @ age / paid.sum()
    best = optimize.minimize_scalar(
        lambda rate: rate * mean_age + special.logsumexp(-rate * ages, b=exposure),
        bounds=(-FASTEST_DECAY, FASTEST_DECAY),
        method="bounded",
    )
    fitted = special.softmax(np.log(exposure) - best.x * ages)
    information = paid.sum() * max(fitted @ (ages - mean_age) ** 2, 1e-9)
    error = np.linalg.norm(sums_by(claim, paid * (age - mean_age))) / information
    return TailCurve(
        start=start,
        oldest=size - 1,
        observed=best.x,
        error=error,
        credibility=(claims / CURVE_CLAIMS) ** 2,
    )


def decay_rate(by_period: FloatArray) -> float:
    """The rate of the exponential run-off that has the same mean term as these payments."""
    paid = by_period.clip(0)
    later = paid @ np.arange(len(paid))
    return min(float(np.log1p(paid.sum() / later)), FASTEST_DECAY) if later else FASTEST_DECAY
