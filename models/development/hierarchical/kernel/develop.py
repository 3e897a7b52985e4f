"""The kernel of hierarchical models: Algorithm 1 of Crevecoeur, Robben and Antonio (2022).

One claim is developed at a time, with all its lanes in step. They share the claim's static
covariates and its age, and each stage is a short loop without branches over the lanes still alive.
The algorithm's lines have no numbers, so the comments name its three steps: predict, correct the
bias, simulate. Reopening, calendar effects, the tail, limits and drawn parameters are our own.
"""

import numpy as np

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.compiler import fill, inlined, kernel
from runoff.models.development.hierarchical.kernel.lanes import (
    ACTIVE,
    AGE,
    AMOUNT,
    CERTAIN,
    CLOSED,
    COUNT,
    DEVELOPMENT,
    LOGIT,
    NET_PAID,
    NEW,
    NOTHING,
    OPEN,
    PAID,
    PERIOD,
    PHASES,
    TIME_CLOSED,
    Lanes,
    Population,
    Program,
    advance,
    find_levels,
)
from runoff.models.simulation.engine import Batch, Totals
from runoff.models.simulation.leaves import LeafSets, Scratch, multiply_trees
from runoff.models.simulation.streams import Keys, bits, draw, exp, uniform

LARGEST_MEAN_COUNT = 600.0


@kernel
def develop_lanes(
    program: Program,
    trees: LeafSets,
    population: Population,
    batch: Batch,
    totals: Totals,
    lanes: Lanes,
    scratch: Scratch,
) -> None:
    """Run each lane of the batch until its claim can no longer move."""
    periods = len(program.weight)
    for job in range(len(batch.rows)):
        row, first = batch.rows[job], batch.starts[job]
        alive = batch.starts[job + 1] - first
        _start(program, population, row, batch.path[first:], batch.key[first:], alive, lanes)
        development, period = population.development[row], population.first_period[row]
        segment = population.segment[row]
        drift = program.drift[min(development, len(program.drift) - 1)]
        while alive and period < periods and development <= program.max_development:
            ahead = period - population.first_period[row]
            phases = _begin_period(program, development, ahead == 0, alive, lanes)
            lanes.shared[AGE], lanes.shared[PERIOD] = min(development, program.last_age), period
            lanes.shared[program.calendar] = program.calendar_level[period]
            column = min(development, program.balance.shape[1] - 1)
            for layer in program.layers:
                if not layer.is_event:
                    fill(lanes.state[layer.feature], alive, 0.0)
                for number in range(layer.first_step, layer.end_step):
                    step = program.steps[number]
                    if not step.wanted & phases:
                        continue
                    chosen, version, keys = _choose(step.mask, step.wanted, alive, lanes)
                    if not len(chosen):
                        continue
                    lanes.shared[DEVELOPMENT] = program.development_level[number, column]
                    # Predict: the mean, given the history and the earlier layers (equation 1).
                    if step.family != CERTAIN:
                        terms = program.terms[step.first_term : step.end_term]
                        _multiply_terms(terms, program.factors, chosen, version, lanes)
                    if step.ensemble >= 0:
                        multiply_trees(
                            *(trees, step.ensemble, lanes.varies, lanes.shared, lanes.level),
                            *(chosen, version, lanes.product, scratch),
                        )
                    counter = period * len(program.steps) + number
                    # Correct the bias by the balance factor (section 2.3), and simulate.
                    balance = program.balance[number, column]
                    if layer.is_event:
                        _draw_event(step, layer.flag, balance, counter, chosen, keys, lanes)
                    else:
                        table = program.quantiles[step.table]
                        _draw_number(step, layer, table, balance, counter, chosen, keys, lanes)
                _record(program, layer, alive, lanes)
            factor = drift[min(ahead, len(drift) - 1)]
            _book(program, population.headroom[row], segment, period, factor, alive, totals, lanes)
            advance(program.rules, lanes.state, lanes.flags, alive)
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
    for feature in range(TIME_CLOSED, program.end_history):
        fill(lanes.state[feature], count, population.history[row, feature - TIME_CLOSED])
    for static in range(population.static_level.shape[1]):
        lanes.shared[len(program.edges) + static] = population.static_level[row, static]


@kernel
def _begin_period(
    program: Program, development: int, is_first: bool, alive: int, lanes: Lanes
) -> int:
    """Bin the history, clear the outcomes, and return the phases that occur among the lanes."""
    for feature in range(TIME_CLOSED, program.end_history):
        if program.edge_count[feature] >= 0:
            # Until something has been drawn, all lanes have the same history.
            values, level = lanes.state[feature, : 1 if is_first else alive], lanes.level[feature]
            find_levels(values, program.edges[feature], program.edge_count[feature], level)
            lanes.varies[feature], lanes.shared[feature] = not is_first, level[0]
    fill(lanes.state[NET_PAID], alive, 0.0)
    if_open = (NEW if development == 1 else OPEN) | ACTIVE
    time_closed, flags, seen = lanes.state[TIME_CLOSED], lanes.flags, 0
    for i in range(alive):
        phase = CLOSED if time_closed[i] > 0 else if_open
        flags[i] = phase
        seen |= phase
    for layer in program.layers:
        if layer.lasts != NOTHING:
            before, flag = lanes.state[layer.lasts], layer.flag
            for i in range(alive):
                flags[i] |= flag if before[i] > 0 else 0
    return seen & PHASES


@inlined
def _choose(mask: int, wanted: int, alive: int, lanes: Lanes) -> tuple[IntArray, IntArray, Keys]:
    """The lanes that a step applies to, with their draws of the parameters and their keys."""
    flags, chosen, count = lanes.flags, lanes.chosen, 0
    for i in range(alive):
        count += (flags[i] & mask) == wanted
    if count in (0, alive):
        return lanes.everyone[:count], lanes.version[:count], lanes.key[:count]
    found, keys, version = np.uint64(0), lanes.chosen_key, lanes.chosen_version
    for i in range(alive):
        chosen[found] = i
        found += np.uint64((flags[i] & mask) == wanted)
    for i in range(count):
        keys[i], version[i] = lanes.key[chosen[i]], lanes.version[chosen[i]]
    return chosen[:count], version[:count], keys[:count]


@kernel
def _multiply_terms(
    terms: np.ndarray, factors: FloatArray, chosen: IntArray, version: IntArray, lanes: Lanes
) -> None:
    """exp(linear predictor) of each chosen lane, under its own draw of the parameters."""
    product, common, count = lanes.product, lanes.common, len(chosen)
    varies, shared = lanes.varies, lanes.shared
    # Shared terms are multiplied once for each draw or once for each lane, whichever is less work.
    by_draw = count * 8 > len(common)
    if by_draw:
        fill(common, len(common), 1.0)
    else:
        fill(product, count, 1.0)
    for term in terms:
        if varies[term.a] or varies[term.b]:
            continue
        row = factors[term.offset + shared[term.a] * term.a_stride + shared[term.b] * term.b_stride]
        if by_draw:
            for i in range(len(common)):
                common[i] *= row[i]
        else:
            for i in range(count):
                product[i] *= row[version[i]]
    if by_draw:
        for i in range(count):
            product[i] = common[version[i]]
    for term in terms:
        a, a_stride, b, b_stride = term.a, term.a_stride, term.b, term.b_stride
        if not varies[a]:
            a, a_stride, b, b_stride = b, b_stride, a, a_stride
        if varies[b]:
            table, first, second = factors[term.offset :], lanes.level[a], lanes.level[b]
            for i in range(count):
                cell = first[chosen[i]] * np.uint64(a_stride) + second[chosen[i]] * np.uint64(
                    b_stride
                )
                product[i] *= table[cell, version[i]]
        elif varies[a]:
            table, first = factors[term.offset + shared[b] * b_stride :], lanes.level[a]
            for i in range(count):
                product[i] *= table[first[chosen[i]] * np.uint64(a_stride), version[i]]


@kernel
def _draw_event(
    step: np.void,
    flag: int,
    balance: float,
    counter: int,
    chosen: IntArray,
    keys: Keys,
    lanes: Lanes,
) -> None:
    happens, product, flags, scale = lanes.happens, lanes.product, lanes.flags, step["scale"]
    if step["family"] == CERTAIN:
        fill(happens, len(chosen), flag)
    elif step["family"] == LOGIT:
        for i in range(len(chosen)):
            # The chance is balance times odds over one plus odds, and a division is slow.
            u = uniform(keys[i], counter)
            happens[i] = flag if u < (balance - u) * scale * product[i] else 0
    else:
        for i in range(len(chosen)):
            chance = balance * (1 - exp(-scale * product[i]))
            happens[i] = flag if uniform(keys[i], counter) < chance else 0
    if chosen[-1] == len(chosen) - 1:
        for i in range(len(chosen)):
            flags[i] |= happens[i]
    else:
        for i in range(len(chosen)):
            flags[chosen[i]] |= happens[i]


@kernel
def _draw_number(
    step: np.void,
    layer: np.void,
    table: FloatArray,
    balance: float,
    counter: int,
    chosen: IntArray,
    keys: Keys,
    lanes: Lanes,
) -> None:
    """Draw a count or an amount."""
    outcome, product, value = lanes.state[layer["feature"]], lanes.product, lanes.value
    scale = step["scale"] * balance
    if step["family"] == COUNT:
        for i in range(len(chosen)):
            outcome[chosen[i]] = _poisson(scale * product[i], uniform(keys[i], counter))
            lanes.flags[chosen[i]] |= layer["flag"] if outcome[chosen[i]] else 0
    elif step["family"] == AMOUNT:
        for i in range(len(chosen)):
            value[i] = draw(table, keys[i], counter)
        if step["repeats"] != NOTHING:
            for i in range(len(chosen)):
                for again in range(1, int(lanes.state[step["repeats"], chosen[i]])):
                    value[i] += draw(table, bits(keys[i], counter), again)
        for i in range(len(chosen)):
            outcome[chosen[i]] = value[i] * product[i] * scale


@inlined
def _poisson(mean: float, u: float) -> int:
    """By inversion. The search ends where the chances vanish, whatever their rounded sum."""
    mean = min(mean, LARGEST_MEAN_COUNT)
    chance, count = exp(-mean), 0
    while u > chance and (count < mean or chance > 1e-13):
        u, count = u - chance, count + 1
        chance *= mean / count
    return count


@kernel
def _record(program: Program, layer: np.void, alive: int, lanes: Lanes) -> None:
    """Make a layer's outcome known to the later ones, the rules of history and the books."""
    feature, flag, sign = layer["feature"], layer["flag"], layer["sign"]
    outcome, level, flags = lanes.state[feature], lanes.level[feature], lanes.flags
    if layer["is_event"] and layer["is_read"]:
        for i in range(alive):
            outcome[i] = 1.0 if flags[i] & flag else 0.0
    if sign:
        paid = lanes.state[NET_PAID]
        for i in range(alive):
            paid[i] += sign * outcome[i]
    if program.edge_count[feature] < 0:
        return
    if layer["is_event"]:
        for i in range(alive):
            level[i] = (flags[i] & flag) != 0
    else:
        find_levels(outcome[:alive], program.edges[feature], program.edge_count[feature], level)


@kernel
def _book(
    program: Program,
    headroom: float,
    segment: int,
    period: int,
    factor: float,
    alive: int,
    totals: Totals,
    lanes: Lanes,
) -> None:
    """Add the period's amounts, inflated and within the limit, to the totals."""
    to_units, most = factor / program.unit, np.floor(headroom / program.unit)
    weight, version = program.weight[period], lanes.version
    amount, total, booked = lanes.state[NET_PAID], lanes.total, lanes.value
    for i in range(alive):
        room, units = most - total[i], np.rint(amount[i] * weight[version[i]] * to_units)
        booked[i] = units if units < room else room
        total[i] += booked[i]
    paid, path, flags = totals.paid[segment, period], lanes.path, lanes.flags
    payments = totals.payments[np.int64(period == len(program.weight) - 1)]
    for i in range(alive):
        paid[path[i]] += np.int64(booked[i])
        payments[path[i]] += (flags[i] & PAID) != 0


@kernel
def _count_open(counts: IntArray, alive: int, lanes: Lanes) -> None:
    for i in range(alive):
        counts[lanes.path[i]] += lanes.state[TIME_CLOSED, i] == 0


@kernel
def _drop_finished(program: Program, reserve: FloatArray, alive: int, lanes: Lanes) -> int:
    """Drop the lanes that have been closed too long to reopen, and return how many are left."""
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
        for feature in range(TIME_CLOSED, program.end_history):
            values = lanes.state[feature]
            for i in range(count):
                values[i] = values[kept[i]]
    return count
