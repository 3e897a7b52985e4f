"""What release 0.1.0 did differently, for the models that it stored."""

import math

import numpy as np

from runoff.models.arrays import FloatArray, IntArray, ratio, sums_by
from runoff.models.development.projection.design import Design
from runoff.models.development.projection.states import States
from runoff.models.development.projection.values import Values, chunks

HALF_LIFE_YEARS, CLOSED_ROUNDS = 3.0, 40


def damped_years(years: FloatArray) -> FloatArray:
    """How many years' worth of a learned trend has built up by each future time."""
    rate = np.log(2) / HALF_LIFE_YEARS
    return -np.expm1(-rate * years) / rate


def trend_error(fit: Values) -> float:
    """The standard error of the learned yearly rate."""
    return math.hypot(fit.trend_error, fit.drift_error)


def value_errors(
    fit: Values,
    today: States,
    values: FloatArray,
    relativity: FloatArray,
    year: IntArray,
    years: int,
) -> FloatArray:
    """The relative errors of each accident year and of unreported claims, by the regression."""
    totals = np.zeros((years, len(fit.coefficients)))
    for rows in chunks(len(today)):
        chunk = today[rows]
        np.add.at(totals, year[rows], fit.design.columns(chunk, relativity[chunk.claim]))
    variances, directions = np.linalg.eigh(fit.covariance)
    loadings = totals @ (directions * np.sqrt(variances.clip(0)))
    value = sums_by(year, np.abs(values), years)
    youngest = ratio(loadings[-2:].sum(axis=0), value[-2:].sum())
    return np.vstack([ratio(loadings, value[:, None]), youngest])


def with_closed_values(
    design: Design, states: States, values: FloatArray, scale: FloatArray
) -> FloatArray:
    """The values, with one rate on the scale for each class of closed claims."""
    classes, past = design.closed_class(states.time_closed), ~states.is_today
    held, paid = sums_by(classes, scale * past), states.paid / design.unit
    for _ in range(CLOSED_ROUNDS * bool(classes.any())):
        rates = ratio(sums_by(classes, (paid + states.following(values)) * past), held)
        values = np.where(classes > 0, rates[classes] * scale, values)
    return values
