"""The kernel of hierarchical models: Algorithm 1 of Crevecoeur, Robben and Antonio (2022).

One claim is developed at a time, with all its lanes in step. They share the claim's static
covariates and its age, and each stage is a short loop without branches over the lanes still alive.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from runoff.models.arrays import BoolArray, FloatArray, IntArray
from runoff.models.simulation.compiler import fill, kernel
from runoff.models.simulation.engine import Batch, Totals
from runoff.models.simulation.streams import Keys, draw, exp, uniform

Factors = NDArray[np.float32]

# Features that differ between lanes. The first five are history, carried from period to period.
LANE_FEATURES = (
    *("cumulative_paid", "previous_paid", "payment_count", "time_since_payment", "time_closed"),
    *("size", "settlement", "payment", "recovery"),
)
CUMULATIVE, PREVIOUS, COUNT, SINCE, TIME_CLOSED, SIZE, SETTLEMENT, PAYMENT, RECOVERY = range(9)
CARRIED = 5
# Features that the lanes of a claim share come next; static covariates follow these two.
NOTHING, DEVELOPMENT, FIRST_STATIC = 9, 10, 11

# What is true of a lane so far in this period.
NEW, OPEN, CLOSED, ACTIVE, SETTLED, PAID, RECOVERED = (1 << bit for bit in range(7))
PHASES = NEW | OPEN | CLOSED

CERTAIN, LOGIT, CLOGLOG, AMOUNT = range(4)

STEP = np.dtype(
    [
        ("mask", "u1"),  # The step applies to lanes whose flags, under this mask,
        ("wanted", "u1"),  # are these.
        ("sets", "u1"),
        ("family", "u1"),
        ("outcome", "i4"),  # The lane feature that records the result, or NOTHING.
        ("first_term", "i4"),
        ("first_lane_term", "i4"),
        ("end_term", "i4"),
        ("table", "i4"),  # An amount's row of `Program.quantiles`.
        ("scale", "f8"),  # Negative for a recovery.
    ],
    align=True,
)
# A term's factors are in row `offset + level[a] * a_stride + level[b] * b_stride`, with a <= b.
TERM = np.dtype([(name, "i4") for name in ("offset", "a", "a_stride", "b", "b_stride")])


class Program(NamedTuple):
    """A fitted model as tables."""

    steps: np.ndarray
    terms: np.ndarray
    factors: Factors  # exp(coefficient), by parameter draws
    quantiles: FloatArray  # tables of amounts with a mean of 1
    development_level: IntArray  # steps by development; later ones take the last column
    balance: FloatArray  # the same shape
    edges: FloatArray  # lane features by edges
    edge_count: IntArray
    is_carried: BoolArray
    weight: FloatArray  # by future period
    max_development: int
    reopening_window: int
    unit: float


class Population(NamedTuple):
    """The claims to develop, as their first simulated period begins."""

    first_period: IntArray  # 0 is the first future period
    development: IntArray
    history: FloatArray
    static_level: IntArray
    headroom: FloatArray  # what may still be paid under the claim's limit
    segment: IntArray
    year: IntArray


class Lanes(NamedTuple):
    """Scratch space. The lanes still alive are at the front of each array."""

    state: FloatArray
    level: IntArray
    shared: IntArray
    flags: IntArray
    origin: IntArray
    path: IntArray
    version: IntArray  # which draw of the parameters
    key: Keys
    amount: FloatArray
    total: FloatArray
    chosen: IntArray
    chosen_version: IntArray
    chosen_key: Keys
    product: Factors
    value: FloatArray
    happens: IntArray
    common: Factors


def make_lanes(size: int, features: int, draws: int) -> Lanes:
    """Scratch space for this many lanes of one claim."""
    size += 1

    def row(dtype: type) -> np.ndarray:
        return np.zeros(size, dtype)

    return Lanes(
        state=np.zeros((SIZE + 1, size)),
        level=np.zeros((NOTHING + 1, size), np.uint32),
        shared=np.zeros(features, np.int64),
        flags=row(np.uint8),
        origin=row(np.uint32),
        path=row(np.uint32),
        version=row(np.uint32),
        key=row(np.uint64),
        amount=row(np.float64),
        total=row(np.float64),
        chosen=row(np.uint32),
        chosen_version=row(np.uint32),
        chosen_key=row(np.uint64),
        product=row(np.float32),
        value=row(np.float64),
        happens=row(np.uint32),
        common=np.zeros(draws, np.float32),
    )


@kernel
def develop(
    program: Program, population: Population, batch: Batch, totals: Totals, lanes: Lanes
) -> None:
    """Run each lane of the batch until its claim can no longer move."""
    periods = len(program.weight)
    for job in range(len(batch.rows)):
        row, first = batch.rows[job], batch.starts[job]
        alive = batch.starts[job + 1] - first
        _start(program, population, row, batch.path[first:], batch.key[first:], alive, lanes)
        development, period = population.development[row], population.first_period[row]
        segment = population.segment[row]
        while alive and period < periods and development <= program.max_development:
            phases = _begin_period(program, development, alive, lanes)
            for step in range(len(program.steps)):
                if program.steps[step].wanted & phases:
                    _run_step(program, step, development, period, alive, lanes)
            _book(program, population.headroom[row], segment, period, alive, totals, lanes)
            advance(lanes.state, program.is_carried, lanes.flags, lanes.amount, alive)
            if period >= periods - 2:
                _count_open(totals.open_claims[period - periods + 2], alive, lanes)
            alive = _drop_finished(program, batch.reserve[first:], alive, lanes)
            development, period = development + 1, period + 1
        if development > program.max_development:
            # These claims are followed no further, but nothing has closed them.
            for moment in range(max(period - periods + 2, 0), 2):
                _count_open(totals.open_claims[moment], alive, lanes)
        reserve, paths = batch.reserve[first : batch.starts[job + 1]], batch.path[first:]
        for i in range(alive):
            reserve[lanes.origin[i]] = lanes.total[i]
        by_year = totals.paid_by_year[segment, population.year[row]]
        for i in range(len(reserve)):
            by_year[paths[i]] += np.int64(reserve[i])


@kernel
def _start(
    program: Program,
    population: Population,
    row: int,
    paths: IntArray,
    keys: Keys,
    count: int,
    lanes: Lanes,
) -> None:
    draws = np.uint32(program.factors.shape[1])
    for i in range(count):
        lanes.origin[i], lanes.path[i], lanes.total[i] = i, paths[i], 0.0
    for i in range(count):
        lanes.key[i] = keys[i]
    for i in range(count):
        lanes.version[i] = paths[i] if paths[i] < draws else paths[i] % draws
    for feature in range(CARRIED):
        if program.is_carried[feature]:
            fill(lanes.state[feature], count, population.history[row, feature])
    for feature in range(population.static_level.shape[1]):
        lanes.shared[FIRST_STATIC + feature] = population.static_level[row, feature]


@kernel
def _bin(program: Program, feature: int, alive: int, lanes: Lanes) -> None:
    level, values = lanes.level[feature], lanes.state[feature]
    fill(level, alive, 0)
    # Four edges a pass; the table is padded with infinity.
    for k in range(0, program.edge_count[feature], 4):
        edges = program.edges[feature]
        a, b, c, d = edges[k], edges[k + 1], edges[k + 2], edges[k + 3]
        for i in range(alive):
            x = values[i]
            level[i] += np.uint32(x > a) + np.uint32(x > b) + np.uint32(x > c) + np.uint32(x > d)


@kernel
def _begin_period(program: Program, development: int, alive: int, lanes: Lanes) -> int:
    """Bin the history, clear the outcomes, and return the phases that occur among the lanes."""
    for feature in range(CARRIED):
        if program.is_carried[feature]:
            _bin(program, feature, alive, lanes)
    for feature in range(SIZE, NOTHING):
        fill(lanes.level[feature], alive, 0)
    fill(lanes.amount, alive, 0.0)
    if_open = (NEW if development == 1 else OPEN) | ACTIVE
    time_closed, flags, seen = lanes.state[TIME_CLOSED], lanes.flags, 0
    for i in range(alive):
        own = CLOSED if time_closed[i] > 0 else if_open
        flags[i] = own
        seen |= own
    return seen & PHASES


@kernel
def _run_step(
    program: Program, number: int, development: int, period: int, alive: int, lanes: Lanes
) -> None:
    """Draw one layer's outcome on the lanes that it applies to."""
    step = program.steps[number]
    flags, chosen, keys, value = lanes.flags, lanes.chosen, lanes.chosen_key, lanes.value
    mask, wanted, sets, found = step.mask, step.wanted, step.sets, np.uint64(0)
    for i in range(alive):
        chosen[found] = i
        found += np.uint64((flags[i] & mask) == wanted)
    count = int(np.int64(found))
    if count == 0:
        return
    for i in range(count):
        keys[i], lanes.chosen_version[i] = lanes.key[chosen[i]], lanes.version[chosen[i]]
    column = min(development, program.balance.shape[1] - 1)
    lanes.shared[DEVELOPMENT] = program.development_level[number, column]
    if step.family != CERTAIN:
        _multiply_terms(program, number, count, lanes)
    product, balance, scale = lanes.product, program.balance[number, column], step.scale
    counter = period * len(program.steps) + number

    if step.family == AMOUNT:
        table = program.quantiles[step.table]
        for i in range(count):
            value[i] = draw(table, keys[i], counter)
        for i in range(count):
            lanes.amount[chosen[i]] = value[i] * product[i] * (scale * balance)
        if step.outcome == SIZE:
            for i in range(alive):
                lanes.state[SIZE, i] = lanes.amount[i]
            _bin(program, SIZE, alive, lanes)
        return
    happens = lanes.happens
    if step.family == CERTAIN:
        fill(happens, count, 1)
    elif step.family == LOGIT:
        for i in range(count):
            happens[i] = uniform(keys[i], counter) * (1 + 1 / (scale * product[i])) < balance
    else:
        for i in range(count):
            happens[i] = uniform(keys[i], counter) < balance * (1 - exp(-scale * product[i]))
    for i in range(count):
        flags[chosen[i]] |= sets * happens[i]
    if step.outcome != NOTHING:
        level = lanes.level[step.outcome]
        for i in range(alive):
            level[i] = (flags[i] & sets) != 0


@kernel
def _multiply_terms(program: Program, number: int, count: int, lanes: Lanes) -> None:
    """exp(linear predictor) of each chosen lane, under its own draw of the parameters."""
    step, factors = program.steps[number], program.factors
    product, common, version, chosen = (
        lanes.product,
        lanes.common,
        lanes.chosen_version,
        lanes.chosen,
    )
    # Shared terms are multiplied once for each draw or once for each lane, whichever is less work.
    by_draw = count * 8 > len(common)
    if by_draw:
        fill(common, len(common), 1.0)
    else:
        fill(product, count, 1.0)
    for index in range(step.first_term, step.first_lane_term):
        term = program.terms[index]
        row = factors[
            term.offset
            + lanes.shared[term.a] * term.a_stride
            + lanes.shared[term.b] * term.b_stride
        ]
        if by_draw:
            for i in range(len(common)):
                common[i] *= row[i]
        else:
            for i in range(count):
                product[i] *= row[version[i]]
    if by_draw:
        for i in range(count):
            product[i] = common[version[i]]
    for index in range(step.first_lane_term, step.end_term):
        term = program.terms[index]
        a, a_stride = lanes.level[term.a], np.uint64(term.a_stride)
        if term.b < NOTHING:
            table, b, b_stride = factors[term.offset :], lanes.level[term.b], term.b_stride
            for i in range(count):
                lane = chosen[i]
                product[i] *= table[a[lane] * a_stride + b[lane] * np.uint64(b_stride), version[i]]
        else:
            table = factors[term.offset + lanes.shared[term.b] * term.b_stride :]
            for i in range(count):
                product[i] *= table[a[chosen[i]] * a_stride, version[i]]


@kernel
def _book(
    program: Program,
    headroom: float,
    segment: int,
    period: int,
    alive: int,
    totals: Totals,
    lanes: Lanes,
) -> None:
    """Add the period's amounts, inflated and within the limit, to the totals."""
    to_units, most = program.weight[period] / program.unit, np.floor(headroom / program.unit)
    amount, total, booked = lanes.amount, lanes.total, lanes.value
    for i in range(alive):
        room, units = most - total[i], np.rint(amount[i] * to_units)
        booked[i] = units if units < room else room
        total[i] += booked[i]
    paid, path, flags = totals.paid[segment, period], lanes.path, lanes.flags
    payments = totals.payments[np.int64(period == len(program.weight) - 1)]
    for i in range(alive):
        paid[path[i]] += np.int64(booked[i])
        payments[path[i]] += (flags[i] & PAID) != 0


@kernel
def advance(
    state: FloatArray, is_carried: BoolArray, flags: IntArray, amount: FloatArray, alive: int
) -> None:
    """Bring the history to the start of the next period. `panel.sql` does this for the past."""
    cumulative, previous, count = state[CUMULATIVE], state[PREVIOUS], state[COUNT]
    since, time_closed = state[SINCE], state[TIME_CLOSED]
    for i in range(alive):
        cumulative[i] += amount[i]
        previous[i] = amount[i]
    if is_carried[COUNT] or is_carried[SINCE]:
        for i in range(alive):
            count[i] += 1.0 if flags[i] & PAID else 0.0
            since[i] = 1.0 if flags[i] & PAID else since[i] + 1
    for i in range(alive):
        if_active = 1.0 if flags[i] & SETTLED else 0.0
        time_closed[i] = if_active if flags[i] & ACTIVE else time_closed[i] + 1


@kernel
def _count_open(counts: IntArray, alive: int, lanes: Lanes) -> None:
    for i in range(alive):
        counts[lanes.path[i]] += lanes.state[TIME_CLOSED, i] == 0


@kernel
def _drop_finished(program: Program, reserve: FloatArray, alive: int, lanes: Lanes) -> int:
    """Close the ranks over lanes that have been closed too long to reopen."""
    kept, time_closed, found = lanes.chosen, lanes.state[TIME_CLOSED], np.uint64(0)
    window = float(program.reopening_window)
    for i in range(alive):
        kept[found] = i
        found += np.uint64(time_closed[i] <= window)
    count = int(np.int64(found))
    if count < alive:
        origin, path, version = lanes.origin, lanes.path, lanes.version
        key, total = lanes.key, lanes.total
        for i in range(alive):
            reserve[origin[i]] = total[i]
        for i in range(count):
            j = kept[i]
            origin[i], path[i], version[i] = origin[j], path[j], version[j]
            key[i], total[i] = key[j], total[j]
        for feature in range(CARRIED):
            if program.is_carried[feature]:
                values = lanes.state[feature]
                for i in range(count):
                    values[i] = values[kept[i]]
    return count
