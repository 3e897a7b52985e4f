"""The kernel of `claim-score`: section 3 of Yanez, Boucher and Pigeon (2022).

A lane first draws when its claim closes, and then the payments of each interval up to then. Every
payment has its own tick, so it is booked in the period that holds it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from runoff.models.arrays import BoolArray, FloatArray, IntArray
from runoff.models.development.claim_score.history import NEVER
from runoff.models.development.claim_score.scores import SCORE, TALLIES, advance
from runoff.models.simulation.compiler import inlined, kernel
from runoff.models.simulation.engine import Batch, Totals
from runoff.models.simulation.streams import bits, draw, exp, log, uniform

# The logarithms of time over scale at which the closure delay's hazard is tabulated.
LOG_TIMES = np.linspace(-24, 16, 8001)
_FIRST_LOG_TIME, _A_LOG_TIME = float(LOG_TIMES[0]), float(1 / (LOG_TIMES[1] - LOG_TIMES[0]))
_TALLIES = len(TALLIES)
# The chance of no payment must not underflow, so a larger mean is drawn in parts.
_LARGEST_MEAN = 200.0

CLOSURE = 0  # Stream s has the regressions 1 + 2s for its counts, and 2 + 2s for its amounts.
STREAM = np.dtype(
    [
        ("kind", "i8"),
        ("jump", "f8"),
        ("cap", "f8"),
        ("lowest", "f8"),
        ("dispersion", "f8"),
        ("per_mean", "f8"),  # Minus the log of the chance of no payment, for a mean of 1.
        ("sign", "f8"),
        ("window", "i8"),  # The ticks after closing in which it pays; 0 if it pays while open.
        ("inverse_gaussian", "f8"),  # That family's dispersion, or 0 for the others.
    ],
    align=True,
)


class Program(NamedTuple):
    """A fitted model as tables. The first three are by draw of the parameters and regression."""

    static: FloatArray  # coefficients of the intercept and the covariates
    by_age: FloatArray  # by interval; later ones take the last entry
    effect: FloatArray  # of the score
    highest: FloatArray  # the bound on each regression's predictor
    streams: np.ndarray
    quantiles: FloatArray  # amounts with a mean of 1, or normals for the inverse Gaussian
    log_hazard: FloatArray  # at `LOG_TIMES`
    length: int
    window: int  # the longest of the streams'
    updates_partly: bool
    period: IntArray  # of each tick, up to the last that counts
    to_units: FloatArray  # by period
    last_but_one: int  # the tick that ends the last period but one


class Population(NamedTuple):
    """The claims to develop, each in its present spell."""

    start: IntArray
    last: IntArray
    is_open: BoolArray
    columns: IntArray
    tallies: FloatArray  # by stream, as the present interval began
    seen_ticks: IntArray  # of the present interval
    seen_payments: IntArray  # by stream
    headroom: FloatArray  # in units
    segment: IntArray
    year: IntArray


class Results(NamedTuple):
    """What the kernel adds to beside the engine's totals, by path."""

    payments: IntArray  # by stream
    paid: IntArray  # by stream, in units
    ticks_open: IntArray


class Scratch(NamedTuple):
    """One lane's working space."""

    base: FloatArray  # each regression's predictor, before age and score
    tallies: FloatArray  # by stream, and a spare row
    paid_by: IntArray  # the last lane that paid in each period


@kernel
def develop(
    program: Program,
    population: Population,
    batch: Batch,
    totals: Totals,
    results: Results,
    scratch: Scratch,
) -> None:
    """Run each lane of the batch until its claim can no longer pay."""
    horizon = len(program.period) - 1
    for job in range(len(batch.rows)):
        row = batch.rows[job]
        for lane in range(batch.starts[job], batch.starts[job + 1]):
            path, start = np.int64(batch.path[lane]), population.start[row]
            version = path % len(program.static)
            for regression in range(len(scratch.base)):
                base = 0.0
                for term in range(population.columns.shape[1]):
                    base += program.static[version, regression, population.columns[row, term]]
                scratch.base[regression] = base
            batch.reserve[lane] = 0.0
            is_open, last = population.is_open[row], min(population.last[row], horizon)
            while start <= horizon and (is_open or program.window):
                stop = program.window
                if is_open:
                    stop = _closing_age(program, version, batch.key[lane], start, scratch.base[0])
                    closing = start + stop - 1
                    totals.open_claims[0, path] += start <= program.last_but_one < closing
                    totals.open_claims[1, path] += horizon < closing
                    results.ticks_open[path] += max(min(closing, last) + 1 - max(start, 1), 0)
                spell = (row, lane, start, stop, last, is_open)
                _pay_spell(program, population, batch, totals, results, scratch, spell)
                if not is_open:
                    break
                is_open, start = False, start + stop
            by_year = totals.paid_by_year[population.segment[row], population.year[row]]
            by_year[path] += np.int64(batch.reserve[lane])


@inlined
def _hazard(table: FloatArray, age: Any, log_scale: Any) -> Any:
    """The cumulative hazard of closing by this age."""
    if age == 0:
        return 0.0
    place = (log(np.float64(age)) - log_scale - _FIRST_LOG_TIME) * _A_LOG_TIME
    below = min(max(int(place), 0), len(table) - 2)
    return exp(table[below] + (place - below) * (table[below + 1] - table[below]))


@kernel
def _closing_age(program: Program, version: Any, key: Any, start: int, log_scale: float) -> int:
    """The number of ticks that a spell stays open, given that it has lasted until now."""
    table, factors = program.log_hazard, program.by_age[version, CLOSURE]
    age, left = max(1 - start, 0), -log(uniform(key, 0))
    so_far = _hazard(table, age, log_scale)
    while start + age < len(program.period):
        step = age // program.length
        end, factor = (step + 1) * program.length, factors[min(step, len(factors) - 1)]
        by_end = _hazard(table, end, log_scale)
        if factor * (by_end - so_far) > left:
            while end - age > 1:
                middle = (age + end) // 2
                closed = factor * (_hazard(table, middle, log_scale) - so_far) > left
                age, end = (age, middle) if closed else (middle, end)
            return end
        left -= factor * (by_end - so_far)
        age, so_far = end, by_end
    return NEVER


@kernel
def _pay_spell(
    program: Program,
    population: Population,
    batch: Batch,
    totals: Totals,
    results: Results,
    scratch: Scratch,
    spell: tuple[int, int, int, int, int, bool],
) -> None:
    """Draw and book the payments of an open or a closed spell, from now up to the age `stop`."""
    row, lane, start, stop, last, is_open = spell
    path, length, tallies = np.int64(batch.path[lane]), program.length, scratch.tallies
    version, key = path % len(program.static), bits(batch.key[lane], 1 + is_open)
    for number in range(len(program.streams)):
        for each in range(_TALLIES):
            tallies[number, each] = population.tallies[row, number, each]
    age, seen, counter = max(1 - start, 0), population.seen_ticks[row] * is_open, 0
    while age < stop and start + age <= last:
        step = age // length
        span = min((step + 1) * length, stop) - age
        column = min(step, program.by_age.shape[2] - 1)
        for number in range(len(program.streams)):
            stream = program.streams[number]
            if stream.window if is_open else age >= stream.window:
                continue
            earlier = population.seen_payments[row, number] if seen else 0
            score = tallies[number, SCORE]
            if seen and program.updates_partly:
                for each in range(_TALLIES):
                    tallies[-1, each] = tallies[number, each]
                advance(tallies[-1], stream.kind, stream.jump, stream.cap, earlier, seen / length)
                score = tallies[-1, SCORE]
            score = max(score, stream.lowest)
            rate = _mean(program, scratch, version, 1 + 2 * number, column, score)
            count = _count(stream, rate * span / length, bits(key, counter))
            counter += 1
            mean = _mean(program, scratch, version, 2 + 2 * number, column, score) if count else 0.0
            for _ in range(count):
                tick = start + age + int(uniform(key, counter) * span)
                amount = _amount(stream, program.quantiles[number], mean, key, counter + 1)
                counter += 3
                if tick > last:
                    continue
                period = program.period[tick]
                room = population.headroom[row] - batch.reserve[lane]
                units = min(np.rint(stream.sign * amount * program.to_units[period]), room)
                batch.reserve[lane] += units
                totals.paid[population.segment[row], period, path] += np.int64(units)
                results.paid[number, path] += np.int64(units)
                results.payments[number, path] += room > 0 or stream.sign < 0
                if units > 0 and scratch.paid_by[period] != lane:
                    scratch.paid_by[period] = lane
                    totals.payments[0, path] += 1
            exposure = (seen + span) / length
            advance(
                tallies[number], stream.kind, stream.jump, stream.cap, earlier + count, exposure
            )
        age, seen = age + span, 0


@inlined
def _mean(
    program: Program, scratch: Scratch, version: Any, regression: Any, column: Any, score: Any
) -> Any:
    predictor = scratch.base[regression] + program.by_age[version, regression, column]
    predictor += program.effect[version, regression] * score
    return exp(min(predictor, program.highest[regression]))


@inlined
def _count(stream: Any, mean: Any, key: Any) -> Any:
    """A negative binomial count by inversion. Parts with one dispersion add up to the whole."""
    total, parts = 0, math.ceil(mean / _LARGEST_MEAN)
    for part in range(parts):
        own, count = mean / parts, 0
        chance = exp(-own * stream.per_mean)
        left = uniform(key, part) - chance
        while left > 0 and (count < own or chance > 1e-15):
            chance *= (own + count * stream.dispersion) / ((1 + stream.dispersion) * (count + 1))
            left, count = left - chance, count + 1
        total += count
    return total


@inlined
def _amount(stream: Any, table: FloatArray, mean: Any, key: Any, counter: Any) -> Any:
    drawn = draw(table, key, counter)
    if not stream.inverse_gaussian:
        return mean * drawn
    # Michael, Schucany and Haas (1976): the two roots are the mean times and over this.
    half = stream.inverse_gaussian * mean * drawn * drawn / 2
    root = 1 + half + math.sqrt(half * (half + 2))
    return mean * root if uniform(key, counter + 1) * (1 + root) < 1 else mean / root
