"""Extrapolation of cohort and period effects: Pittarello (2024), equations 2.11 and 2.12.

Effects come as a row per fit. Only those marked `credible` are used: others between them are
interpolated, and those after the last are forecast.
"""

import numpy as np

from runoff.models.arrays import BoolArray, FloatArray

FEWEST_FOR_AUTOREGRESSION = 4
LARGEST_CORRELATION = 0.99


def extend(
    effects: FloatArray, credible: BoolArray, autoregressive: bool, shocks: FloatArray
) -> FloatArray:
    """The effects carried on by ARIMA(1,1,0) or by a random walk, each with drift.

    `shocks` are the innovations, and give the result its shape: zeros make the central forecast.
    """
    places = np.flatnonzero(credible)
    full = np.zeros(shocks.shape)
    known = np.arange(places[-1] + 1)
    full[:, known] = [np.interp(known, places, each) for each in effects[:, places]]
    steps = np.diff(full[:, places[0] : places[-1] + 1])
    if not steps.size:
        steps = np.zeros((len(effects), 1))
    drift = steps.mean(axis=1)
    correlation = np.zeros_like(drift)
    if autoregressive and steps.shape[1] >= FEWEST_FOR_AUTOREGRESSION:
        drift, correlation = autoregression(steps)
    step = steps[:, -1]
    for place in range(places[-1] + 1, shocks.shape[1]):
        # Equation 2.11 for cohorts; with no correlation, equation 2.12 for periods.
        step = drift + correlation * (step - drift) + shocks[:, place]
        full[:, place] = full[:, place - 1] + step
    return full


def along_line(effects: FloatArray, credible: BoolArray, length: int) -> FloatArray:
    """The effects carried on along their least-squares line.

    The first two are left out where there are enough: they rest on one cell and on two.
    """
    places = np.flatnonzero(credible)
    if (places >= 2).sum() >= 2:
        places = places[places >= 2]
    if len(places) < 2:
        return np.repeat(effects[:, places], length, axis=1)
    slope, intercept = np.polyfit(places, effects[:, places].T, 1)
    return intercept[:, None] + slope[:, None] * np.arange(length)


def innovation_sd(effects: FloatArray, noise: FloatArray, credible: BoolArray) -> float:
    """The spread of the steps between effects, beyond the `noise` (variances) of estimating them.

    This is the moment estimator of DerSimonian and Laird (1986).
    """
    pairs = credible[1:] & credible[:-1]
    if pairs.sum() < 2:
        return 0.0
    steps, weights = np.diff(effects)[pairs], 1 / (noise[1:] + noise[:-1] + 1e-12)[pairs]
    excess = weights @ (steps - np.average(steps, weights=weights)) ** 2 - (len(steps) - 1)
    return float(np.sqrt(max(excess, 0) / (weights.sum() - weights @ weights / weights.sum())))


def autoregression(series: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The mean and the coefficient of a stationary AR(1) for each row, by exact likelihood.

    Given the coefficient, the mean and variance have closed forms, so a grid of coefficients is
    narrowed around the best. statsmodels gives the same for one row, but a bootstrap has a row
    for each path, and would take hundreds of times as long.
    """
    count, rows = series.shape[1], np.arange(len(series))
    first, now, before = series[:, :1], series[:, None, 1:], series[:, None, :-1]
    best, width = np.zeros(len(series)), 1.0
    for _ in range(8):
        grid = best[:, None] + width * np.linspace(-1, 1, 17)
        rho = np.clip(grid, -LARGEST_CORRELATION, LARGEST_CORRELATION)
        rest = now - rho[..., None] * before
        mean = ((1 + rho) * first + rest.sum(axis=2)) / (1 + rho + (count - 1) * (1 - rho))
        squares = ((rest - (mean * (1 - rho))[..., None]) ** 2).sum(axis=2)
        squares += (1 - rho**2) * (first - mean) ** 2
        choice = np.argmin(count * np.log(squares + 1e-300) - np.log(1 - rho**2), axis=1)
        best, width = rho[rows, choice], width / 8
    return mean[rows, choice], best
