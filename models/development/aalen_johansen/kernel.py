"""Simulating the jump process: a claim pays until it jumps, and each jump ends a period.

The simulation is ours: the thesis gives only the moments of the cost curve (section 4.2.4).
"""

from typing import NamedTuple

import numpy as np

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.compiler import inlined, kernel
from runoff.models.development.aalen_johansen.rates import (
    CLOSING,
    IDLE,
    IDLE_CLOSING,
    SEVERITY,
    Rates,
)
from runoff.models.development.calibration.factors import Factors, no_factors, payment_factor
from runoff.models.simulation.engine import Batch, Totals
from runoff.models.simulation.streams import exp, log, uniform

DRAWS_A_PERIOD = 4


class Program(NamedTuple):
    """The arrays of `Rates`, and the future to run them over."""

    upper: FloatArray  # of each band
    table: FloatArray
    errors: FloatArray
    recovery: FloatArray
    reopening: FloatArray
    weight: FloatArray  # by future period
    speed: FloatArray  # of closing, by future period
    factors: Factors
    max_development: int
    unit: float


class Population(NamedTuple):
    """The claims to develop, as their first simulated period begins."""

    first_period: IntArray  # 0 is the first future period
    development: IntArray
    time_closed: IntArray
    clock: FloatArray
    group: IntArray
    state: IntArray  # whose balance applies
    size: FloatArray  # the claim's own factor on its payments
    headroom: FloatArray  # what may still be paid under the claim's limit
    segment: IntArray
    year: IntArray


def make_program(
    rates: Rates,
    errors: FloatArray | None,
    weight: FloatArray,
    max_development: int | None,
    unit: float,
    speed: FloatArray | None = None,
    factors: Factors | None = None,
) -> Program:
    """Without `errors`, every path has the estimated rates."""
    errors = np.zeros((1, *rates.overall.shape)) if errors is None else errors
    speed = np.ones(len(weight)) if speed is None else speed
    upper = np.append(rates.edges, np.inf)
    arrays = upper, rates.table, errors, rates.recovery, rates.reopening, weight, speed
    factors = factors or no_factors(len(weight))
    return Program._make(
        [*map(np.ascontiguousarray, arrays), factors, max_development or 2**31, unit]
    )


@inlined
def _chance(table: FloatArray, errors: FloatArray, state: int, band: int, rate: int) -> float:
    estimate = table[state, band, rate]
    return estimate + errors[state, band, rate] * estimate * (1 - estimate)


@inlined
def _next_jump(
    upper: FloatArray,
    table: FloatArray,
    errors: FloatArray,
    state: int,
    clock: float,
    band: int,
    hazard: float,
) -> tuple[float, int]:
    """The clock and its band once this much hazard has been used up."""
    band = max(band, 1)
    while True:
        severity = table[state, band, SEVERITY] * (1 + errors[state, band, SEVERITY])
        if clock + hazard * severity <= upper[band]:
            return clock + hazard * severity, band
        hazard -= (upper[band] - clock) / severity
        clock, band = upper[band], band + 1


@kernel
def develop(program: Program, population: Population, batch: Batch, totals: Totals) -> None:
    """Run each lane of the batch until its claim can no longer move."""
    periods, reopened = len(program.weight), program.table.shape[1] - 1
    factors = program.factors
    for job in range(len(batch.rows)):
        row, first_band = batch.rows[job], 0
        while population.clock[row] > program.upper[first_band]:
            first_band += 1
        table, paid = program.table[population.group[row]], totals.paid[population.segment[row]]
        by_year = totals.paid_by_year[population.segment[row], population.year[row]]
        reported = population.first_period[row] - population.development[row] + 1
        most = np.floor(population.headroom[row] / program.unit)
        for lane in range(batch.starts[job], batch.starts[job + 1]):
            path, key, total = batch.path[lane], batch.key[lane], 0.0
            errors = program.errors[path % len(program.errors)]
            period, development = population.first_period[row], population.development[row]
            clock, band, closed = population.clock[row], first_band, population.time_closed[row]
            while (
                period < periods
                and development <= program.max_development
                and closed < len(program.reopening)
            ):
                draw = DRAWS_A_PERIOD * period
                if closed and uniform(key, draw) >= program.reopening[closed, band]:
                    closed += 1
                else:
                    state = reopened if closed else min(development, reopened) - 1
                    amount, closing = 0.0, IDLE_CLOSING
                    if uniform(key, draw + 1) >= _chance(table, errors, state, band, IDLE):
                        hazard = -log(uniform(key, draw + 2))
                        end, band = _next_jump(
                            program.upper, table, errors, state, clock, band, hazard
                        )
                        amount, clock, closing = end - clock, end, CLOSING
                        amount *= population.size[row] * payment_factor(
                            factors, population.state[row], not closed, reported, period, path
                        )
                        totals.payments[np.int64(period == periods - 1), path] += 1
                    elif uniform(key, draw + 2) < program.recovery[0, state]:
                        amount = -program.recovery[1, state] * clock
                    units = np.rint(amount * program.weight[period] / program.unit)
                    units = min(units, most - total)
                    paid[period, path] += np.int64(units)
                    total += units
                    chance = _chance(table, errors, state, band, closing)
                    speed = program.speed[period] * factors.speed[period, path]
                    if not closed and development > factors.tail_start + 1:
                        chance = 1 - exp(-speed * factors.tail_hazard[path % len(factors.tail)])
                    elif not closed and 0 < chance < 1:
                        chance = 1 - exp(speed * log(1 - chance))
                    closed = np.int64(uniform(key, draw + 3) < chance)
                if period == periods - 2 and not closed:
                    totals.open_claims[0, path] += 1
                development, period = development + 1, period + 1
            # A claim past `max_development` is followed no further, but nothing has closed it.
            if not closed and population.first_period[row] < periods:
                totals.open_claims[0, path] += period <= periods - 2
                totals.open_claims[1, path] += 1
            batch.reserve[lane] = total
            by_year[path] += np.int64(total)
