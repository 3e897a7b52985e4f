"""What an open claim is worth beyond the oldest age on file.

There the regression rests on its own values, and any value that does not fall explains itself. So
it is weighed against a plain assumption: the oldest claims are paid as now until they close.
"""

import math

import numpy as np
from scipy import special

from runoff.data_contracts.grid import Grid
from runoff.models.arrays import FloatArray, IntArray, ratio, sums_by
from runoff.models.development.projection.steps import Steps
from runoff.models.development.run_off import LONGEST_RUN_OFF_YEARS

# An age's weight falls by a factor of e with each such number of closings at greater ages.
OLDEST_CLOSINGS = 60
# The prior standard deviation of the yearly change, with age, in the log-odds of closing.
# It fades as it is carried on.
SLOPE_SPREAD = 0.2
HALF_LIFE_YEARS = 2.0
# Relative errors: of the plain assumption, and of carrying on any pattern however well it is known.
PLAIN_ERROR, LEAST_ERROR = 0.3, 0.25
LEAST_FACTOR = 0.02


def tail_factor(steps: Steps, grid: Grid, regression_error: float) -> tuple[float, float]:
    """What the regression's values are multiplied by beyond the oldest age, and its error.

    `regression_error` is the relative standard error of its values at the oldest ages.
    """
    if not len(steps.value):
        return 1.0, PLAIN_ERROR
    plain = np.log(max(_paid_until_closed(steps, grid), LEAST_FACTOR))
    credibility = regression_error**2 / (regression_error**2 + PLAIN_ERROR**2)
    variance = credibility * (PLAIN_ERROR**2 + (1 - credibility) * plain**2)
    return float(np.exp(credibility * plain)), float(np.sqrt(variance + LEAST_ERROR**2))


def _paid_until_closed(steps: Steps, grid: Grid) -> float:
    """What the oldest claims would go on to be paid, for each unit of their value."""
    closings = sums_by(steps.development, steps.weight * steps.closes)
    older = np.cumsum(closings[::-1])[::-1] - closings
    # The mean of exp(-rank / OLDEST_CLOSINGS) over an age's own closings.
    nearness = np.exp(-older / OLDEST_CLOSINGS) * special.exprel(-closings / OLDEST_CLOSINGS)
    weight = steps.weight * nearness[steps.development]
    closing, staying = weight * steps.closes, weight * ~steps.closes
    growth = float(ratio(staying @ steps.next_value, staying @ steps.value))
    # A value that grows with age is not believed: it is measured as it will stand in the tail.
    periods_left = steps.development.max() + 1 - steps.development
    grown = np.exp(np.minimum(np.log(max(growth, 1)) * periods_left, 1))
    at_closing = ratio(closing @ steps.paid, closing @ (steps.value * grown), 1.0)
    while_open = ratio(staying @ steps.paid, staying @ (steps.value * grown))

    years = np.arange(1, math.ceil(LONGEST_RUN_OFF_YEARS / grid.years) + 1) * grid.years
    level, slope = _closing_odds(steps.development, closing, weight, grid)
    rise = slope * np.cumsum(0.5 ** (years / HALF_LIFE_YEARS)) * grid.years
    closes = special.expit(level + rise)
    held = np.append(1, np.cumprod((1 - closes[:-1]) * min(growth, 1)))
    return float(held @ (closes * at_closing + (1 - closes) * while_open))


def _closing_odds(
    development: IntArray, closing: FloatArray, weight: FloatArray, grid: Grid
) -> FloatArray:
    """The log-odds of closing at the oldest age, and their rise in a year: a ridge logit.

    A fall is not carried on, since it would keep the claims open for ever.
    """
    closings, exposure = sums_by(development, closing), sums_by(development, weight)
    age = (np.arange(len(exposure)) - len(exposure) + 1) * grid.years
    columns = np.column_stack([np.ones(len(age)), age])
    prior = np.array([special.logit((closings.sum() + 0.5) / (exposure.sum() + 1)), 0])
    estimate, precision = prior, np.diag([1.0, SLOPE_SPREAD**-2])
    for _ in range(25):
        chance = special.expit(columns @ estimate)
        information = columns.T * exposure * chance * (1 - chance) @ columns + precision
        score = columns.T @ (closings - exposure * chance) - precision @ (estimate - prior)
        estimate = estimate + np.linalg.solve(information, score).clip(-0.5, 0.5)
    return estimate if estimate[1] > 0 else prior
