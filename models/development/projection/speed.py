"""Taking blips in the speed of closing, such as a review of files, out of what is learned."""

import numpy as np

from runoff.data_contracts.grid import QUARTER, Grid
from runoff.models.arrays import FloatArray, ratio, sums_by
from runoff.models.calendar.speed import learn_speed
from runoff.models.development.projection.states import States
from runoff.models.learners.binning import learn_periods

MOST_PERIODS = 80


def usual_speed_weights(states: States, grid: Grid) -> FloatArray:
    """Weights on the rows, under which claims close as they would have without passing effects."""
    rows = np.flatnonzero(~states.is_today & (states.time_closed == 0))
    joined = max(round(QUARTER.years / grid.years), 1)
    back = (np.rint(-states.time[rows] / grid.years).astype(np.int64) - 1) // joined
    back = back.clip(max=MOST_PERIODS - 1)
    ages, periods = learn_periods(states.development[rows]), int(back.max()) + 1
    cell = ages.levels(states.development[rows]) * periods + periods - 1 - back
    closes = states.settles[rows]
    closings, exposure = (
        sums_by(cell, each, ages.size * periods).reshape(ages.size, periods)
        for each in (closes, np.ones(len(rows)))
    )
    speed = learn_speed(closings, exposure, joined * grid.years)
    seen = ratio(closings, exposure)
    usual = np.minimum(seen * np.exp(-speed.passing), (1 + seen) / 2)
    weights = np.ones(len(states))
    of_closing, of_staying = ratio(usual, seen).ravel(), ratio(1 - usual, 1 - seen).ravel()
    weights[rows] = np.where(closes, of_closing[cell], of_staying[cell])
    return weights
