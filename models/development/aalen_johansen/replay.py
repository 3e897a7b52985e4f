"""Running the fitted rates over the ledger's own past, to calibrate them."""

from functools import partial

import numpy as np

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.development.aalen_johansen import kernel
from runoff.models.development.aalen_johansen.history import Steps
from runoff.models.development.aalen_johansen.rates import Rates
from runoff.models.development.calibration import balance
from runoff.models.development.calibration.factors import Calibration
from runoff.models.development.calibration.tail import Tail
from runoff.models.recipe import BaseRecipe
from runoff.models.simulation import engine


def state_of(development: IntArray, time_closed: IntArray) -> IntArray:
    """The state whose balance applies to claims as a period begins."""
    if_open = np.where(development == 1, balance.UNREPORTED, balance.OPEN)
    return np.where(time_closed > 0, balance.CLOSED, if_open)


def past_population(cases: Steps, group: IntArray, periods: int) -> kernel.Population:
    """Claims as these steps began, for a run over the last so many periods."""
    zeros = np.zeros(len(cases), dtype=np.int64)
    return kernel.Population(
        first_period=cases.period + periods - 1,
        development=cases.development,
        time_closed=cases.time_closed,
        clock=cases.start,
        group=group[cases.claim],
        state=state_of(cases.development, cases.time_closed),
        size=np.ones(len(cases)),
        headroom=np.full(len(cases), np.inf),
        segment=zeros,
        year=zeros,
    )


def calibrate(
    recipe: BaseRecipe,
    steps: Steps,
    group: IntArray,
    rates: Rates,
    speed: FloatArray,
    years: float,
    tail: Tail,
) -> Calibration:
    """`speed` is that of closing in each period since the first report, each so many `years`."""
    periods, unit = len(speed), engine.unit_for(float(steps.end.max()))
    first = steps.period + periods - 1
    reported, state = first - steps.development + 1, state_of(steps.development, steps.time_closed)
    program = kernel.make_program(
        rates, None, np.ones(periods), recipe.max_development, unit, speed
    )
    program = program._replace(recovery=np.zeros_like(program.recovery))
    is_case = np.isin(first, balance.replay_dates(reported, periods)) | (steps.development == 1)
    is_case &= steps.time_closed < len(rates.reopening)
    replays = []
    for each in (balance.OPEN, balance.UNREPORTED, balance.CLOSED):
        rows = np.flatnonzero(is_case & (state == each))
        size = steps.paid_before[rows] * (each == balance.OPEN)
        cases = balance.Cases(steps.claim[rows], first[rows], reported[rows], size)
        population = past_population(steps[rows], group, periods)
        replays.append((cases, partial(kernel.develop, program, population)))
    paid = balance.Paid.of(steps.claim, first, steps.end - steps.start, periods, years)
    return Calibration.learn(recipe, replays, paid, unit, tail)
