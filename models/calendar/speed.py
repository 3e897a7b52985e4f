"""How fast claims close, or are reported, in each calendar period."""

import numpy as np

from runoff.models.arrays import FloatArray, ratio
from runoff.models.calendar.effects import SPEED, Beliefs, CalendarEffect, learn_calendar

SWEEPS, FEWEST_EXPECTED = 50, 1.0


def learn_speed(
    events: FloatArray, exposure: FloatArray, period_years: float, beliefs: Beliefs = SPEED
) -> CalendarEffect:
    """The calendar effect on a rate, from tables of classes (such as ages) by past periods.

    The events are over-dispersed Poisson, with mean exposure * rate[class] * effect[period].
    """
    effect = np.ones(events.shape[1])
    for _ in range(SWEEPS):
        usual = exposure * ratio(events.sum(axis=1), exposure @ effect)[:, None]
        # Half an event keeps the logarithm of an empty period finite.
        effect = (events.sum(axis=0) + 0.5) / (usual.sum(axis=0) + 0.5)
    is_seen, fitted = usual.sum(axis=0) >= FEWEST_EXPECTED, usual * effect
    shares = ratio(fitted, fitted.sum(axis=1, keepdims=True))
    information = np.diag(fitted.sum(axis=0) + 1e-2) - fitted.T @ shares
    counted = fitted >= FEWEST_EXPECTED
    freedom = counted.sum() - counted.any(axis=0).sum() - counted.any(axis=1).sum() + 1
    dispersion = ratio(((events - fitted)[counted] ** 2 / fitted[counted]).sum(), freedom)
    errors = max(float(dispersion), 1.0) * np.linalg.inv(information)
    return learn_calendar(np.where(is_seen, np.log(effect), np.nan), errors, period_years, beliefs)
