"""The kernel of the multi-state model: each lane jumps from one transition to the next.

Between transitions only the clocks move, and they are binned, so the hazard is constant over runs
of periods. A lane draws how much hazard it will outlast, and spends that a run at a time.

Numbers are those of Menvouta, Van Oirbeek and Verdonck (2026). Their section 4.4 draws a transition
in every period; these jumps are our own way to the same distribution.
"""

from typing import Any

import numpy as np

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.compiler import inlined, kernel, stage
from runoff.models.development.mcube.kernel.tables import (
    BLOCK,
    CLOCKS,
    COUNTS,
    CUMULATIVE,
    DEVELOPMENT,
    DIRECTIONS,
    FEATURES,
    FLIPS,
    IN_STATE,
    JUMP,
    LAST,
    NEVER,
    PAYS,
    SINCE,
    STATE,
    TERMINAL,
    WAIT,
    Population,
    Program,
    Regressions,
    Scratch,
)
from runoff.models.simulation.engine import Batch, Totals
from runoff.models.simulation.streams import bits, exp, log, uniform
from runoff.models.simulation.trees import Forest, margins
from runoff.models.simulation.vectors import (
    clip,
    count_below,
    doubles,
    load,
    rough_exp,
    running_sums,
    store,
)

# What a lane draws at each transition.
_THRESHOLD, _EXIT, _DAY, _BIN, _AMOUNT, _ENDS, _DRAWS = range(7)
_RUN_BITS, _LONGEST_RUN = 4, 15
_MOST_LOG_ODDS = 15.0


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
def _code_counts(program: Program, scratch: Scratch) -> None:
    for feature in range(COUNTS):
        scratch.codes[feature] = min(int(scratch.values[feature]), program.time.rows.shape[2] - 1)


@stage
def _code_amounts(program: Program, scratch: Scratch) -> None:
    """Count the blocks of edges below each amount, and then the edges within the next block."""
    for each in range(FEATURES - COUNTS):
        value, block = scratch.values[COUNTS + each], np.uint64(0)
        for number in range(program.block_ends.shape[1] // BLOCK):
            block += count_below(load(program.block_ends[each], number, BLOCK), value)
        within = count_below(load(program.edges[each], block, BLOCK), value)
        scratch.codes[COUNTS + each] = block * np.uint64(BLOCK) + within


@stage
def _model(regressions: Regressions, is_open: Any, scratch: Scratch) -> Any:
    closed = len(regressions.rows) - 1
    return np.uint64(min(int(scratch.values[STATE]), closed - 1) if is_open else closed)


@stage
def _own_row(table: Any, number: Any) -> Any:
    """A draw's or a path's row of a table, which may have one row for all."""
    return min(np.int64(number), len(table) - 1)


@stage
def _factor(errors: Any) -> Any:
    return clip(errors + 1.0, 1e-9, 2.0)


@stage
def _power(base: Any, count: Any) -> Any:
    result = 1.0
    for bit in range(_RUN_BITS):
        result, base = result * (base if count >> bit & 1 else 1.0), base * base
    return result


@stage
def _periods_within(threshold: Any, spent: Any, growth: Any) -> Any:
    """How often, up to the longest run, `spent` can grow without passing `threshold`."""
    square, count = growth * growth, 0
    for factor in (square * square * (square * square), square * square, square, growth):
        fits = spent * factor <= threshold
        spent, count = spent * factor if fits else spent, 2 * count + fits
    return count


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
    origin: Any,
    periods: Any,
    threshold: Any,
    pick: Any,
    scratch: Scratch,
) -> tuple[Any, Any, Any]:
    """Run the clocks to the period of the next transition.

    The lane leaves once the product of one plus its odds of leaving passes `threshold`. Returns
    the transition (0 if none is in sight), the periods waited, and the cap that forced it, if any.
    """
    time, values, rows, codes = program.time, scratch.values, scratch.rows, scratch.codes
    model, top = _model(time, is_open, scratch), np.uint64(time.rows.shape[2] - 1)
    effects, errors, row_of = time.effects, time.errors[version], time.rows[model]
    steady = load(time.intercepts, model, 4)
    steady_error = load(time.intercept_errors[version], model, 4)
    for feature in range(CLOCKS, FEATURES):
        row = rows[feature] = row_of[feature, codes[feature]]
        steady = steady * doubles(load(effects, row, 4))
        steady_error = steady_error + load(errors, row, 4)
    for feature in range(static.shape[1]):
        row = rows[FEATURES + feature] = static[model, feature]
        steady = steady * doubles(load(effects, row, 4))
        steady_error = steady_error + load(errors, row, 4)
    in_state, development = int(values[IN_STATE]), int(values[DEVELOPMENT])
    horizon = min(periods - int(begins) + 1, program.max_development + 1 - development)
    to_leave, to_close = program.max_time_in_state - in_state, program.max_time_open - development
    if not is_open:
        horizon = min(horizon, program.reopening_window + 1 - in_state)
        to_leave, to_close = NEVER, NEVER
    speeds = program.speeds[_own_row(program.speeds, version)]
    waited, spent = 0, 1.0
    while waited < horizon:
        run = min(max(min(horizon, to_leave, to_close) - waited, 1), _LONGEST_RUN)
        chances, error = steady, steady_error
        if is_open:
            period = min(origin + max(int(begins + waited), 0), len(speeds) - 1)
            chances, run = chances * load(speeds, period, 4), min(run, program.speed_runs[period])
        for clock in range(CLOCKS):
            code = min(codes[clock] + np.uint64(waited), top)
            row, run = row_of[clock, code], min(run, program.runs[model, clock, code])
            chances, error = chances * doubles(load(effects, row, 4)), error + load(errors, row, 4)
            rows[clock] = row
        chances = chances * doubles(_factor(error))
        if program.booster[model] >= 0:
            booster, columns = program.booster[model], program.booster_columns[model]
            slot = _tree_factors(program.forest, booster, columns, scratch)
            chances = chances * load(scratch.known_factors, slot, 4)
        # Equation 4: the odds of P, TN and TP against no change.
        a, b, c = chances[1], chances[2], chances[3]
        odds, before = a + b + c, spent
        if waited == 0 and begins < 0:  # Only the rest of a period that is under way counts.
            run, spent = 1, exp((1 + begins) * log(1 + odds))
        else:
            spent *= _power(1 + odds, run)
        leaves, point, forced = spent > threshold, pick * odds, 0
        if waited >= to_close and (point < a or not leaves):
            forced, point = 2, a + (b + c) * (point / a if leaves else pick)
        elif waited >= to_leave and not leaves:
            forced = 1
        if leaves or forced:
            waited += min(_periods_within(threshold, before, 1 + odds), run - 1)
            return (PAYS if point < a else FLIPS + (point >= a + b)), waited, forced
        waited += run
    return 0, waited, 0


@stage
def _weigh_bins(
    program: Program, model: Any, static: IntArray, version: Any, scratch: Scratch
) -> Any:
    """Put the running sums of the bins' odds in the scratch space, and return the last."""
    payment, basis = program.payment, program.amounts.basis[model]
    effects, errors, row_of = payment.effects, payment.errors[version], payment.rows[model]
    effect, error = load(effects, 0, 4), load(errors, 0, 4)
    for feature in range(FEATURES):
        row = row_of[feature, scratch.codes[feature]]
        effect, error = effect + load(effects, row, 4), error + load(errors, row, 4)
    for row in static[model]:
        effect, error = effect + load(effects, row, 4), error + load(errors, row, 4)
    for block in range(len(scratch.odds) // BLOCK):
        predictor = load(payment.intercepts[model], block, BLOCK)
        bin_error = load(payment.intercept_errors[version, model], block, BLOCK)
        for each in range(DIRECTIONS):
            direction = load(basis[each], block, BLOCK)
            predictor = predictor + direction * effect[each]
            bin_error = bin_error + direction * error[each]
        store(scratch.odds, block, predictor)
        store(scratch.errors, block, bin_error)
    highest = scratch.odds[0]
    for log_odds in scratch.odds:
        highest = max(highest, log_odds)
    # Strong effects move all the log-odds together, out of the range in which `rough_exp` holds.
    shift, total, common = min(max(highest, -_MOST_LOG_ODDS), _MOST_LOG_ODDS) - highest, 0.0, 0.0
    for block in range(len(scratch.odds) // BLOCK):
        odds = rough_exp(load(scratch.odds, block, BLOCK) + shift)
        store(scratch.odds, block, odds)
        total += running_sums(odds)[BLOCK - 1]
        common += running_sums(odds * load(scratch.errors, block, BLOCK))[BLOCK - 1]
    common, total = common / total, 0.0
    for block in range(len(scratch.odds) // BLOCK):
        factor = _factor(load(scratch.errors, block, BLOCK) + -common)
        sums = running_sums(load(scratch.odds, block, BLOCK) * factor) + total
        store(scratch.odds, block, sums)
        total = sums[BLOCK - 1]
    return total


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
    """A draw from the mixture of assumption 4.2 or, as in the paper, its mean (equation 6)."""
    amounts, odds = program.amounts, scratch.odds
    model = _model(program.payment, is_open, scratch)
    total, bins = _weigh_bins(program, model, static, version, scratch), amounts.bins[model]
    if not program.draws_amounts:
        mean = odds[0] * amounts.means[version, model, 0]
        for k in range(1, bins):
            mean += (odds[k] - odds[k - 1]) * amounts.means[version, model, k]
        return mean / total
    below = np.uint64(0)
    for block in range(len(odds) // BLOCK):
        below += count_below(load(odds, block, BLOCK), pick * total)
    chosen = min(below, np.uint64(bins - 1))
    side = amounts.side[model, chosen]
    if side == 0:
        return amounts.slices[model, chosen, int(within * amounts.slices.shape[2])]
    tail = amounts.tails[version, model, (side + 1) // 2]
    depth = -log(max(within, tail[3]))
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
    is_open, begins, origin = (
        population.is_open[row],
        population.begins[row],
        population.origin[row],
    )
    prices = program.price_risk[_own_row(program.price_risk, path)]
    tail = program.tail[_own_row(program.tail, version)]
    carried, total, counter, caps = population.carried[row], 0.0, 0, 0
    _count_open(totals, periods, int(max(begins, 0.0)), path, int(is_open))
    while is_open or program.reopening_window > 0:
        _code_counts(program, scratch)
        _code_amounts(program, scratch)
        threshold, pick = 1 / uniform(key, counter + _THRESHOLD), uniform(key, counter + _EXIT)
        static = population.time_rows[row]
        code, waited, forced = _next_transition(
            program, static, version, is_open, begins, origin, periods, threshold, pick, scratch
        )
        # A claim's own period straddles two of the calendar's, so the day is drawn too.
        start, begins = max(begins + waited, 0.0), begins + waited + 1
        period = int(start + (begins - start) * uniform(key, counter + _DAY))
        if code == 0 or period >= periods:
            break
        for clock in range(CLOCKS):
            values[clock] += waited
        # Our own guard against paths that never close: see `Models`.
        ends = uniform(key, counter + _ENDS) < program.closing_share
        if values[STATE] >= program.last_state and is_open and code == PAYS and ends:
            code, forced = PAYS + FLIPS, forced | 4
        ends_open, amount = is_open != (code >= FLIPS), 0.0
        if code & PAYS:
            values[TERMINAL] = not ends_open
            _code_counts(program, scratch)
            pick, within = uniform(key, counter + _BIN), uniform(key, counter + _AMOUNT)
            static = population.payment_rows[row]
            amount = _payment(program, static, version, is_open, pick, within, scratch)
            age = min(int(values[DEVELOPMENT]), len(tail) - 1)
            weight = program.weight[period] * prices[period] * tail[age]
            units = np.rint((amount - carried) * weight / program.unit)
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
def develop_lanes(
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
