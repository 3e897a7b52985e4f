"""Claims inflation: its steady trend, its recent change, and how far either is carried forward."""

import numpy as np

from runoff.models.arrays import FloatArray, sums_by
from runoff.models.development.projection.design import spline_basis
from runoff.models.development.projection.states import States

# Prior standard deviations: of the trend around 0, and of its change in a year.
TREND_SPREAD, YEARLY_DRIFT = 0.05, 0.012
# A trend is damped as it is carried forward (Gardner and McKenzie 1985).
HALF_LIFE_YEARS = 3.0
FEWEST_PAYMENTS = 100
MOST_PAYMENTS = 200_000


def learn_trend(states: States) -> tuple[float, float]:
    """The yearly growth of like payments, drawn to 0 by its credibility, and its standard error.

    Like payments share their number, the claim's age and delay, and whether it settles.
    """
    rows = np.flatnonzero((states.paid > 0) & (states.time_closed == 0))
    payments = states[rows[:: 1 + len(rows) // MOST_PAYMENTS]]
    if len(payments) < FEWEST_PAYMENTS or np.ptp(payments.time) < 1:
        return 0.0, TREND_SPREAD
    size = np.log(payments.paid)
    size = np.clip(size, *np.quantile(size, [0.02, 0.999]))
    stage = np.hstack(
        [
            spline_basis(payments.payment_count, (0, 1, 2, 3, 5, 8)),
            spline_basis(payments.age, (0, 0.5, 1, 2, 3, 5, 8)),
        ]
    )
    alike = np.hstack(
        [
            stage,
            stage * payments.settles[:, None],
            spline_basis(payments.delay, (0, 0.25, 0.5, 1, 2)),
        ]
    )
    both = np.column_stack([payments.time, size])
    fitted = np.linalg.solve(alike.T @ alike + 1e-3 * np.eye(alike.shape[1]), alike.T @ both)
    time, size = (both - alike @ fitted).T
    spread = max(float(time @ time), 1e-9)
    slope = time @ size / spread
    variance = (sums_by(payments.claim, time * (size - slope * time)) ** 2).sum() / spread**2
    credibility = TREND_SPREAD**2 / (TREND_SPREAD**2 + variance)
    return float(credibility * slope), float(np.sqrt(credibility * variance))


def recent_drift(
    years_ago: np.ndarray, exposure: FloatArray, revision: FloatArray
) -> tuple[float, float]:
    """How much faster than usual claims' values are now being revised up, and its standard error.

    The yearly rates of revision are smoothed as a random walk that is seen through noise.
    """
    held = sums_by(years_ago, exposure)
    years = np.flatnonzero(held > 0)
    if len(years) < 3:
        return 0.0, YEARLY_DRIFT
    held, rates = held[years], sums_by(years_ago, revision)[years] / held[years]
    noise = (revision**2).sum() / held.sum() / held + 1e-10
    prior = YEARLY_DRIFT**2 * np.minimum.outer(years, years) + 1
    gain = prior @ np.linalg.inv(prior + np.diag(noise))
    contrast = np.eye(len(years))[0] - held / held.sum()
    variance = contrast @ (prior - gain @ prior) @ contrast
    return float(contrast @ gain @ rates), float(np.sqrt(max(variance, 0)))


def damped_years(years: FloatArray) -> FloatArray:
    """How many years' worth of today's trend has built up by each future time."""
    rate = np.log(2) / HALF_LIFE_YEARS
    return -np.expm1(-rate * years) / rate
