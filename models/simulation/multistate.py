"""The kernel of the multi-state model: each lane jumps from one transition to the next.

Between transitions only the clocks move, and they are binned, so the hazard is constant over runs
of periods. A lane draws how much hazard it will outlast, and spends that a run at a time.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from runoff.models.arrays import BoolArray, FloatArray, IntArray
from runoff.models.simulation.compiler import inlined, kernel, stage
from runoff.models.simulation.engine import Batch, Totals
from runoff.models.simulation.streams import Keys, bits, exp, log, uniform
from runoff.models.simulation.trees import Forest, margins

# Features that change along a lane: clocks, which tick in every period, other counts, and amounts.
DYNAMIC = (
    *("time_in_state", "development", "time_since_payment"),
    *("last_wait", "state", "terminal"),
    *("last_payment", "cumulative_paid", "largest_jump"),
)
IN_STATE, DEVELOPMENT, SINCE, WAIT, STATE, TERMINAL, LAST, CUMULATIVE, JUMP = range(9)
CLOCKS, COUNTS, FEATURES = 3, 6, 9
DIRECTIONS = 4
PAYS, FLIPS = 1, 2
NEVER = 2**30
# What a lane draws at each transition.
_OUTLASTS, _EXIT, _DAY, _BIN, _AMOUNT, _ENDS, _DRAWS = range(7)
_REMEMBERED = 2**15


class Regressions(NamedTuple):
    """Multinomial models as tables: one for each state, the pooled state's, then the closed's.

    A count's code is its value, and an amount's is its place among `Program.edges`. Row 0 has no
    effect. A draw's error multiplies a class's odds by one plus it, held between 0 and 2.
    """

    rows: IntArray  # models by features by codes
    effects: NDArray[np.float32]  # rows by directions
    errors: NDArray[np.float32]  # draws by rows by directions
    intercepts: FloatArray  # models by classes
    intercept_errors: FloatArray  # draws by models by classes


class Amounts(NamedTuple):
    """The spliced distribution of each payment model."""

    bins: IntArray
    basis: FloatArray  # models by directions by bins
    side: IntArray  # models by bins: -1 for the lower tail, 1 for the upper, else 0
    slices: FloatArray  # models by bins by slices
    means: FloatArray  # draws by models by bins
    tails: FloatArray  # draws by models by the two sides by threshold, scale and shape


class Program(NamedTuple):
    """A fitted model as tables. The time models' effects and intercepts are exponentiated."""

    edges: FloatArray  # of all models together, by amount; padded with infinity to a power of two
    time: Regressions
    runs: IntArray  # time models by clocks by codes: for how many periods the level holds
    payment: Regressions
    amounts: Amounts
    forest: Forest
    booster: IntArray  # by time model, or -1
    booster_columns: IntArray  # time models by columns by the feature and its first row
    weight: FloatArray  # by future period
    unit: float
    draws_amounts: bool
    max_time_in_state: int
    max_time_open: int
    max_development: int
    reopening_window: int
    last_state: int  # From here on, a payment closes its claim with at least this chance:
    closing_share: float


class Population(NamedTuple):
    """The claims to develop, as their first simulated period begins."""

    values: FloatArray  # claims by DYNAMIC
    is_open: BoolArray
    begins: FloatArray  # in periods after the valuation date; negative if under way
    carried: FloatArray  # paid already, but too little to have been recorded
    time_rows: IntArray  # claims by models by static features
    payment_rows: IntArray
    headroom: FloatArray  # what may still be paid under the claim's limit, in units
    horizon: IntArray  # how many future periods count
    segment: IntArray
    year: IntArray


class Scratch(NamedTuple):
    """Working space. `forced` counts the lanes that each of the three caps made move."""

    values: FloatArray
    codes: IntArray
    rows: IntArray
    odds: FloatArray
    errors: FloatArray
    levels: FloatArray
    known_keys: Keys
    known_factors: FloatArray
    forced: IntArray


def make_scratch(program: Program, population: Population) -> Scratch:
    """Working space for one batch."""
    remembered = _REMEMBERED if len(program.forest.trees) else 1
    return Scratch(
        values=np.zeros(FEATURES),
        codes=np.zeros(FEATURES, np.uint32),
        rows=np.zeros(FEATURES + population.time_rows.shape[2], np.uint32),
        odds=np.zeros(program.amounts.side.shape[1]),
        errors=np.zeros(program.amounts.side.shape[1]),
        levels=np.zeros(program.booster_columns.shape[1]),
        known_keys=np.zeros(remembered, np.uint64),
        known_factors=np.zeros((remembered, DIRECTIONS)),
        forced=np.zeros(3, np.int64),
    )


@inlined
def advance(values: FloatArray, pays: Any, amount: Any) -> None:
    """From the period of a transition to the next. `stays.sql` does this for the past."""
    values[IN_STATE] = 1.0
    values[DEVELOPMENT] += 1.0
    if pays:
        if values[CUMULATIVE] > 0:
            values[JUMP] = max(values[JUMP], amount * values[STATE] / values[CUMULATIVE])
        values[WAIT], values[SINCE], values[LAST] = values[SINCE], 0.0, amount
        values[CUMULATIVE] += amount
        values[STATE] += 1.0
    values[SINCE] += 1.0


@stage
def _code_amounts(edges: FloatArray, values: FloatArray, codes: IntArray) -> None:
    """Three binary searches side by side, without branches."""
    last, cumulative, jump = values[LAST], values[CUMULATIVE], values[JUMP]
    one = np.uint64(1)
    a = b = c = np.uint64(0)
    step = np.uint64(edges.shape[1]) >> one
    while step:
        a += step * np.uint64(last > edges[0, a + step - one])
        b += step * np.uint64(cumulative > edges[1, b + step - one])
        c += step * np.uint64(jump > edges[2, c + step - one])
        step >>= one
    codes[LAST], codes[CUMULATIVE], codes[JUMP] = a, b, c


@stage
def _find_rows(regressions: Regressions, is_open: Any, static: IntArray, scratch: Scratch) -> Any:
    """Put each feature's row of effects in the scratch space, and return the lane's model."""
    closed, top = len(regressions.rows) - 1, regressions.rows.shape[2] - 1
    model = np.uint64(min(int(scratch.values[STATE]), closed - 1) if is_open else closed)
    for feature in range(COUNTS):
        scratch.codes[feature] = min(int(scratch.values[feature]), top)
    for feature in range(FEATURES):
        scratch.rows[feature] = regressions.rows[model, feature, scratch.codes[feature]]
    for feature in range(static.shape[1]):
        scratch.rows[FEATURES + feature] = static[model, feature]
    return model


@stage
def _factor(error: Any) -> Any:
    return 1e-9 if error <= -1 else 2.0 if error > 1 else 1.0 + error


@stage
def _tree_factors(forest: Forest, booster: int, columns: IntArray, scratch: Scratch) -> int:
    """The row of `known_factors` with the trees' odds at these levels. Lanes often meet again."""
    key = np.uint64(booster)
    for column in range(len(columns)):
        row = scratch.rows[columns[column, 0]]
        scratch.levels[column], key = row - columns[column, 1], bits(key, row)
    slot = int(np.int64(key % np.uint64(len(scratch.known_keys))))
    if scratch.known_keys[slot] != key:
        factors = scratch.known_factors[slot]
        margins(forest, booster, scratch.levels, factors)
        for each in range(DIRECTIONS - 1, -1, -1):
            factors[each] = exp(factors[each] - factors[0])
        scratch.known_keys[slot] = key
    return slot


@stage
def _next_transition(
    program: Program,
    static: IntArray,
    version: Any,
    is_open: Any,
    begins: Any,
    periods: Any,
    outlasts: Any,
    pick: Any,
    scratch: Scratch,
) -> tuple[Any, Any, Any]:
    """Run the clocks to the period of the next transition.

    The lane leaves once the product of one plus its odds of leaving passes `outlasts`. Returns
    the transition (0 if none is in sight), the periods waited, and the cap that forced it, if any.
    """
    time, values, rows = program.time, scratch.values, scratch.rows
    model, top = _find_rows(time, is_open, static, scratch), time.rows.shape[2] - 1
    effects, errors = time.effects, time.errors[version]
    start, error = time.intercepts[model], time.intercept_errors[version, model]
    pay, flip, both, x, y, z = start[1], start[2], start[3], error[1], error[2], error[3]
    for feature in range(CLOCKS, len(rows)):
        row = rows[feature]
        pay, flip, both = pay * effects[row, 1], flip * effects[row, 2], both * effects[row, 3]
        x, y, z = x + errors[row, 1], y + errors[row, 2], z + errors[row, 3]
    in_state, development = int(values[IN_STATE]), int(values[DEVELOPMENT])
    in_sight = min(periods - int(begins) + 1, program.max_development + 1 - development)
    to_leave, to_close = program.max_time_in_state - in_state, program.max_time_open - development
    if not is_open:
        in_sight, to_leave, to_close = (
            min(in_sight, program.reopening_window + 1 - in_state),
            NEVER,
            NEVER,
        )
    waited, spent = 0, 1.0
    while waited < in_sight:
        run = max(min(in_sight, to_leave, to_close) - waited, 1)
        a, b, c, p, q, r = pay, flip, both, x, y, z
        for clock in range(CLOCKS):
            code = np.uint64(min(int(values[clock]) + waited, top))
            row, run = time.rows[model, clock, code], min(run, program.runs[model, clock, code])
            a, b, c = a * effects[row, 1], b * effects[row, 2], c * effects[row, 3]
            p, q, r, rows[clock] = p + errors[row, 1], q + errors[row, 2], r + errors[row, 3], row
        a, b, c = a * _factor(p), b * _factor(q), c * _factor(r)
        if program.booster[model] >= 0:
            booster, columns = program.booster[model], program.booster_columns[model]
            own = scratch.known_factors[_tree_factors(program.forest, booster, columns, scratch)]
            a, b, c = a * own[1], b * own[2], c * own[3]
        odds, before = a + b + c, spent
        if waited == 0 and begins < 0:  # Only the rest of a period that is under way counts.
            run, spent = 1, exp((1 + begins) * log(1 + odds))
        else:
            spent *= 1 + odds if run == 1 else exp(run * log(1 + odds))
        leaves, point, forced = spent > outlasts, pick * odds, 0
        if waited >= to_close and (point < a or not leaves):
            forced, point = 2, a + (b + c) * (point / a if leaves else pick)
        elif waited >= to_leave and not leaves:
            forced = 1
        if leaves or forced:
            if run > 1:
                waited += min(int(log(outlasts / before) / log(1 + odds)), run - 1)
            return (PAYS if point < a else FLIPS + (point >= a + b)), waited, forced
        waited += run
    return 0, waited, 0


@stage
def _payment(
    program: Program,
    static: IntArray,
    version: Any,
    is_open: Any,
    pick: Any,
    within: Any,
    scratch: Scratch,
) -> Any:
    """A payment from the mixture, or the mixture's mean."""
    payment, amounts, odds, error = program.payment, program.amounts, scratch.odds, scratch.errors
    model = _find_rows(payment, is_open, static, scratch)
    effects, errors = payment.effects, payment.errors[version]
    a = b = c = d = p = q = r = s = np.float32(0)
    for row in scratch.rows:
        a, b, c, d = (
            a + effects[row, 0],
            b + effects[row, 1],
            c + effects[row, 2],
            d + effects[row, 3],
        )
        p, q, r, s = p + errors[row, 0], q + errors[row, 1], r + errors[row, 2], s + errors[row, 3]
    start, start_error = payment.intercepts[model], payment.intercept_errors[version, model]
    basis, bins = amounts.basis[model], amounts.bins[model]
    for k in range(len(odds)):
        odds[k] = exp(
            start[k] + a * basis[0, k] + b * basis[1, k] + c * basis[2, k] + d * basis[3, k]
        )
    for k in range(len(odds)):
        error[k] = (
            start_error[k] + p * basis[0, k] + q * basis[1, k] + r * basis[2, k] + s * basis[3, k]
        )
    total = common = 0.0
    for k in range(bins):
        total, common = total + odds[k], common + odds[k] * error[k]
    common, total = common / total, 0.0
    for k in range(bins):
        total += odds[k] * _factor(error[k] - common)
        odds[k] = total
    if not program.draws_amounts:
        mean = odds[0] * amounts.means[version, model, 0]
        for k in range(1, bins):
            mean += (odds[k] - odds[k - 1]) * amounts.means[version, model, k]
        return mean / total
    chosen = 0
    for k in range(bins - 1):
        chosen += odds[k] < pick * total
    side = amounts.side[model, chosen]
    if side == 0:
        return amounts.slices[model, chosen, int(within * amounts.slices.shape[2])]
    tail, depth = amounts.tails[version, model, (side + 1) // 2], -log(within)
    excess = (exp(tail[2] * depth) - 1) / tail[2] if abs(tail[2]) > 1e-6 else depth
    return side * (tail[0] + tail[1] * excess)


@stage
def _count_open(totals: Totals, periods: Any, period: Any, path: Any, change: Any) -> None:
    for moment in range(max(period - periods + 2, 0), 2):
        totals.open_claims[moment, path] += change


@stage
def _develop_lane(
    program: Program,
    population: Population,
    row: Any,
    key: Any,
    path: Any,
    totals: Totals,
    scratch: Scratch,
) -> Any:
    """One claim's future on one path. Returns what it pays, in units."""
    periods, values = population.horizon[row], scratch.values
    version = path % np.uint32(len(program.time.errors))
    for feature in range(FEATURES):
        values[feature] = population.values[row, feature]
    is_open, begins = population.is_open[row], population.begins[row]
    carried, total, counter, caps = population.carried[row], 0.0, 0, 0
    _count_open(totals, periods, int(max(begins, 0.0)), path, int(is_open))
    while is_open or program.reopening_window > 0:
        _code_amounts(program.edges, values, scratch.codes)
        outlasts, pick = 1 / uniform(key, counter + _OUTLASTS), uniform(key, counter + _EXIT)
        static = population.time_rows[row]
        code, waited, forced = _next_transition(
            program, static, version, is_open, begins, periods, outlasts, pick, scratch
        )
        # A claim's own period straddles two of the calendar's, so the day is drawn too.
        start, begins = max(begins + waited, 0.0), begins + waited + 1
        period = int(start + (begins - start) * uniform(key, counter + _DAY))
        if code == 0 or period >= periods:
            break
        for clock in range(CLOCKS):
            values[clock] += waited
        ends = uniform(key, counter + _ENDS) < program.closing_share
        if values[STATE] >= program.last_state and is_open and code == PAYS and ends:
            code, forced = PAYS + FLIPS, forced | 4
        ends_open, amount = is_open != (code >= FLIPS), 0.0
        if code & PAYS:
            values[TERMINAL] = not ends_open
            pick, within = uniform(key, counter + _BIN), uniform(key, counter + _AMOUNT)
            static = population.payment_rows[row]
            amount = _payment(program, static, version, is_open, pick, within, scratch)
            units = np.rint((amount - carried) * program.weight[period] / program.unit)
            units, carried = min(units, population.headroom[row] - total), 0.0
            total += units
            totals.paid[population.segment[row], period, path] += int(units)
            totals.payments[int(period == periods - 1), path] += amount > 0
        if code >= FLIPS:
            _count_open(totals, periods, period, path, 1 if ends_open else -1)
        advance(values, code & PAYS, amount)
        is_open, counter, caps = ends_open, counter + _DRAWS, caps | forced
    for cap in range(len(scratch.forced)):
        scratch.forced[cap] += (caps >> cap) & 1
    return total


@kernel
def develop(
    program: Program,
    population: Population,
    batch: Batch,
    rows: IntArray,
    order: IntArray,
    totals: Totals,
    scratch: Scratch,
) -> None:
    """Run the batch's lanes in this order. `rows` has each lane's row of the population."""
    for lane in order:
        row, key, path = rows[lane], batch.key[lane], batch.path[lane]
        total = _develop_lane(program, population, row, key, path, totals, scratch)
        batch.reserve[lane] = total
        totals.paid_by_year[population.segment[row], population.year[row], path] += int(total)
