"""The kernel of `claim-score`: section 3 of Yanez, Boucher and Pigeon (2022).

In each interval a lane draws whether and when its claim closes, and then the payments up to then.
Every payment has its own tick, so it is booked in the period that holds it.

Steps are those for RBNS claims (section 3.1.1). For IBNR claims, steps 3 to 5 of section 3.1 do the
same. Factors on the closing hazard, profiles within an interval, recoveries, all that follows a
closing, and limits are our own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from runoff.models.arrays import BoolArray, FloatArray, IntArray
from runoff.models.compiler import inlined, kernel
from runoff.models.development.calibration.balance import OPEN
from runoff.models.development.calibration.factors import Factors, payment_factor
from runoff.models.development.claim_score.features.history import CLOSED, FIRST, REOPENED
from runoff.models.development.claim_score.features.scores import SCORE, TALLY_COUNT, advance
from runoff.models.simulation.engine import Batch, Totals
from runoff.models.simulation.streams import bits, draw, exp, log, uniform

# The logarithms of time over scale at which the closure delay's hazard is tabulated.
LOG_TIMES = np.linspace(-24, 16, 8001)
_FIRST_LOG_TIME, _A_LOG_TIME = float(LOG_TIMES[0]), float(1 / (LOG_TIMES[1] - LOG_TIMES[0]))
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
        ("phase", "i8"),
        ("window", "i8"),  # The ticks of a spell in which it pays.
        ("inverse_gaussian", "f8"),  # That family's dispersion, or 0 for the others.
        ("scatter", "f8"),  # The share of an amount's deviation that a claim's own size leaves.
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
    exposure: FloatArray  # by stream, the rate's profile summed up to each age
    size_profile: FloatArray  # by stream and age
    quantiles: FloatArray  # amounts with a mean of 1, or normals for the inverse Gaussian
    log_hazard: FloatArray  # at `LOG_TIMES`
    score_edges: FloatArray  # by stream, of the levels of its score in the hazard
    by_score: FloatArray  # the log of the factor on the hazard, by draw, stream and level
    reopens: bool
    later_hazards: FloatArray  # of reopening and of closing again, summed up to each age
    later_factors: FloatArray  # on those two, and on reopening once more, by draw
    length: int
    window: int  # the ticks after closing in which a claim may move
    updates_partly: bool
    period: IntArray  # of each tick, up to the last that counts
    to_units: FloatArray  # by period
    speed: FloatArray  # of closing, summed over the ticks before each
    factors: Factors
    to_tail: float  # from `speed` times the tail's hazard in a period, to the hazard in a tick
    last_but_one: int  # the tick that ends the last period but one


class Population(NamedTuple):
    """The claims to develop, each in its present spell."""

    start: IntArray
    first: IntArray  # the first tick to simulate
    last: IntArray
    phase: IntArray
    has_reopened: BoolArray
    columns: IntArray
    tallies: FloatArray  # by stream, as the present interval began
    seen_ticks: IntArray  # of the present interval
    seen_payments: IntArray  # by stream
    reported: IntArray  # the period
    state: IntArray  # whose balance applies
    size: FloatArray  # the claim's own factor on its payments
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


def empty_results(streams: int, paths: int) -> Results:
    """Results with nothing added yet."""
    shapes = (streams, paths), (streams, paths), (paths,)
    return Results(*(np.zeros(shape, np.int64) for shape in shapes))


def run_batch(program: Program, population: Population, batch: Batch, totals: Totals) -> Results:
    """Run the kernel, with working space and results of its own."""
    streams, (_, periods, paths) = len(program.streams), totals.paid.shape
    scratch = Scratch(
        base=np.zeros(1 + 2 * streams),
        tallies=np.zeros((streams + 1, TALLY_COUNT)),
        paid_by=np.full(periods, -1),
    )
    results = empty_results(streams, paths)
    develop(program, population, batch, totals, results, scratch)
    return results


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
    horizon, length, streams = len(program.period) - 1, program.length, len(program.streams)
    factors = program.factors
    for job in range(len(batch.rows)):
        row = batch.rows[job]
        last, paid = min(population.last[row], horizon), totals.paid[population.segment[row]]
        state, reported = population.state[row], population.reported[row]
        by_year = totals.paid_by_year[population.segment[row], population.year[row]]
        for lane in range(batch.starts[job], batch.starts[job + 1]):
            path, key = np.int64(batch.path[lane]), batch.key[lane]
            version = path % len(program.static)
            _start(program, population, row, version, scratch)
            start, phase = population.start[row], population.phase[row]
            has_reopened = population.has_reopened[row]
            age, seen = population.first[row] - start, population.seen_ticks[row]
            # Steps 1b and 1c: the claim closes once it has run this much hazard from today.
            left, counter, total = -log(uniform(key, 0)), 1, 0.0
            while start + age <= horizon and (phase != CLOSED or age < program.window):
                step = age // length
                end, column = (step + 1) * length, min(step, program.by_age.shape[2] - 1)
                # Step 2: the exposure in this interval.
                now = program.period[start + age]
                speed = (program.speed[start + end] - program.speed[start + age]) / (end - age)
                speed *= factors.speed[now, path]
                if phase != CLOSED and now - reported > factors.tail_start:
                    hazard = speed * factors.tail_hazard[path % len(factors.tail)] * program.to_tail
                    end, left = min(end, age + int(left / hazard) + 1), left - hazard * (end - age)
                elif phase == FIRST:
                    end, left = _stay_open(program, scratch, version, column, speed, age, end, left)
                elif program.reopens:
                    factor = program.later_factors[
                        version, 1 if phase == REOPENED else 2 * has_reopened
                    ]
                    end, left = _stay_in_phase(program, factor, phase, age, end, left)
                if phase != CLOSED:
                    # These are the ticks at whose end the claim is open.
                    first, final = start + age, start + end - 1 - (left < 0)
                    totals.open_claims[0, path] += first <= program.last_but_one <= final
                    totals.open_claims[1, path] += horizon <= final
                    results.ticks_open[path] += max(min(start + end - 1, last) + 1 - first, 0)
                for number in range(streams if start + age <= last else 0):
                    stream = program.streams[number]
                    if stream.phase != phase or age >= stream.window:
                        continue
                    # Steps 3a and 3b: the score (equation 6), and the number of payments.
                    earlier = population.seen_payments[row, number] if seen else 0
                    score = _score(program, scratch.tallies, number, earlier, seen / length)
                    rate = _mean(program, scratch, version, 1 + 2 * number, column, score)
                    size = _mean(program, scratch, version, 2 + 2 * number, column, score)
                    before = _summed(program.exposure, number, age)
                    weight = _summed(program.exposure, number, end) - before
                    count = _count(stream, rate * weight / length, bits(key, counter))
                    counter += 1
                    for _ in range(count):
                        moment = before + uniform(key, counter) * weight
                        tick = start + _age_at(program.exposure, number, age, end, moment)
                        amount = _amount(stream, program.quantiles[number], size, key, counter + 1)
                        counter += 3
                        if tick > last:
                            continue
                        period, room = program.period[tick], population.headroom[row] - total
                        if state == OPEN:
                            amount = size + stream.scatter * (amount - size)
                        profile = program.size_profile[number]
                        amount *= profile[min(tick - start, len(profile) - 1)]
                        if stream.sign > 0:
                            amount *= population.size[row]
                            amount *= payment_factor(
                                factors, state, phase != CLOSED, reported, period, path
                            )
                        units = min(np.rint(stream.sign * amount * program.to_units[period]), room)
                        total += units
                        paid[period, path] += np.int64(units)
                        results.paid[number, path] += np.int64(units)
                        results.payments[number, path] += room > 0 or stream.sign < 0
                        if units > 0 and scratch.paid_by[period] != lane:
                            scratch.paid_by[period] = lane
                            totals.payments[0, path] += 1
                    # Step 3c: the next score (equation 7).
                    kind, jump, cap = stream.kind, stream.jump, stream.cap
                    exposure = (seen + end - age) / length
                    advance(scratch.tallies, number, kind, jump, cap, earlier + count, exposure)
                age, seen = end, 0
                if left < 0:
                    has_reopened |= phase == CLOSED
                    phase, start, age = REOPENED if phase == CLOSED else CLOSED, start + end, 0
                    left = -log(uniform(key, counter))
                    counter += program.reopens
            batch.reserve[lane] = total
            by_year[path] += np.int64(total)


@inlined
def _start(
    program: Program, population: Population, row: Any, version: Any, scratch: Scratch
) -> None:
    for regression in range(len(scratch.base)):
        base = 0.0
        for term in range(population.columns.shape[1]):
            base += program.static[version, regression, population.columns[row, term]]
        scratch.base[regression] = base
    for number in range(len(program.streams)):
        for each in range(TALLY_COUNT):
            scratch.tallies[number, each] = population.tallies[row, number, each]


@inlined
def _stay_open(
    program: Program,
    scratch: Scratch,
    version: Any,
    column: Any,
    speed: Any,
    age: Any,
    end: Any,
    left: Any,
) -> Any:
    """The age up to which a claim is open in this interval, and the hazard then left to run.

    That is negative if it has closed.
    """
    log_factor = program.by_age[version, CLOSURE, column]
    for number in range(len(program.streams)):
        level = 0
        while scratch.tallies[number, SCORE] > program.score_edges[number, level]:
            level += 1
        log_factor += program.by_score[version, number, level]
    factor, scale = speed * exp(log_factor), scratch.base[CLOSURE]
    closes_at = _hazard(program.log_hazard, age, scale) + left / factor
    left = factor * (closes_at - _hazard(program.log_hazard, end, scale))
    while left < 0 and end - age > 1:
        middle = (age + end) // 2
        closed = _hazard(program.log_hazard, middle, scale) > closes_at
        age, end = (age, middle) if closed else (middle, end)
    return end, left


@inlined
def _stay_in_phase(program: Program, factor: Any, phase: Any, age: Any, end: Any, left: Any) -> Any:
    """As `_stay_open`, for a claim that is closed or has reopened."""
    table, row = program.later_hazards, phase - CLOSED
    ends_at = _summed(table, row, age) + left / factor
    left = factor * (ends_at - _summed(table, row, end))
    return (_age_at(table, row, age, end, ends_at) + 1 if left < 0 else end), left


@inlined
def _summed(table: FloatArray, row: Any, age: Any) -> Any:
    """A table of sums, which goes on as it ends."""
    last = table.shape[1] - 1
    if age <= last:
        return table[row, age]
    return table[row, last] + (age - last) * (table[row, last] - table[row, last - 1])


@kernel
def _age_at(table: FloatArray, row: int, age: int, end: int, total: float) -> int:
    """The age, from `age` to before `end`, in which a table's sum passes this total."""
    while end - age > 1:
        middle = (age + end) // 2
        age, end = (age, middle) if _summed(table, row, middle) > total else (middle, end)
    return age


@kernel
def _hazard(table: FloatArray, age: int, log_scale: float) -> float:
    """The cumulative hazard of closing by this age."""
    if age == 0:
        return 0.0
    place = (log(np.float64(age)) - log_scale - _FIRST_LOG_TIME) * _A_LOG_TIME
    below = min(max(int(place), 0), len(table) - 2)
    return exp(table[below] + (place - below) * (table[below + 1] - table[below]))


@inlined
def _score(program: Program, tallies: FloatArray, number: Any, payments: Any, exposure: Any) -> Any:
    """The score for the rest of an interval, of which this much is already on file."""
    stream, row = program.streams[number], number
    if exposure and program.updates_partly:
        row = len(tallies) - 1
        for each in range(TALLY_COUNT):
            tallies[row, each] = tallies[number, each]
        advance(tallies, row, stream.kind, stream.jump, stream.cap, payments, exposure)
    return max(tallies[row, SCORE], stream.lowest)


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
        part_mean, count = mean / parts, 0
        chance = exp(-part_mean * stream.per_mean)
        left = uniform(key, part) - chance
        while left > 0 and (count < part_mean or chance > 1e-15):
            chance *= (part_mean + count * stream.dispersion) / (
                (1 + stream.dispersion) * (count + 1)
            )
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
