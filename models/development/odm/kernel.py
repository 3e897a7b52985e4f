"""The kernel: Algorithm 1 and the bookkeeping of appendix A of Crevecoeur et al. (2023).

Amounts are in today's prices until they are booked.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.compiler import inlined, kernel, stage
from runoff.models.simulation.engine import Batch, Totals
from runoff.models.simulation.streams import bits, draw, exp, log, uniform
from runoff.models.simulation.trees import Forest, margin

# A lane's values: what it knows as a period begins, then what the period adds, then the claim's
# static covariates. `movements.py` builds the same for the past.
OPENING = (
    *("development", "time_closed", "reserve", "cumulative_paid", "previous_paid"),
    *("incurred", "first_incurred", "paid_share", "previous_change", "total_change"),
)
WITHIN = (
    "settlement",
    "payment",
    "major_increase",
    "increase_paid",
    "reserve_left",
    "reserve_used",
    "excess_incurred",
)
DEVELOPMENT, TIME_CLOSED, RESERVE, PAID, PREVIOUS = range(5)
INCURRED, FIRST_INCURRED, PAID_SHARE, CHANGE, TOTAL_CHANGE = range(5, 10)
SETTLEMENT, PAYMENT, MAJOR, NET_PAID, LEFT, USED, EXCESS, FIRST_STATIC = range(10, 18)

# What is true of a lane so far in this period. HOLDS and CAN_FALL say that the reserve is larger
# than the smallest movement, before the payment and after it.
ACTIVE, ABOVE, SETTLES, PAYS, PAYS_PART, PAYS_ALL = (1 << bit for bit in range(6))
RECOVERS, CHANGES, EMPTIES, FALLS, JUMPS, HOLDS, CAN_FALL = (1 << bit for bit in range(6, 13))
BERNOULLI, CERTAIN, NEVER, GAMMA, POWER_GAUSSIAN, LOGIT_GAUSSIAN = range(6)
NO_ACTION, RECOVER, RAISE, LOWER, PAY, PAY_SHARE, PAY_BEYOND, EXCEED = range(8)
# The running totals that are kept beside payments, as changes by period and path.
OUTSTANDING, OPEN_CLAIMS, LAYER_PAID, LAYER_INCURRED = range(4)

STEP = np.dtype(
    [
        ("mask", "i4"),  # The step applies to lanes whose flags, under this mask,
        ("wanted", "i4"),  # are these.
        ("if_yes", "i4"),
        ("if_no", "i4"),
        ("family", "i4"),
        ("action", "i4"),
        ("feeds_back", "i4"),
        ("first_term", "i4"),
        ("first_dispersion_term", "i4"),
        ("end_term", "i4"),
        ("booster", "i4"),  # -1 for none
        ("tail", "i4"),  # The coefficient that says how far the predictor moves in the tail.
        ("is_closing", "i4"),
        ("first_knot", "i4"),  # Its balance by size begins here; 0 for none.
        ("power", "f8"),
        ("base", "f8"),  # An amount is a multiple of this plus the opening reserve,
        ("reach", "f8"),  # which counts up to this.
        ("previous_reach", "f8"),  # The previous payment is added too, up to this.
        ("most", "f8"),  # Its centre is at most this much money.
        ("least", "f8"),  # The smallest movement.
    ],
    align=True,
)
# A term's coefficient is number `offset + level[a] * a_stride + level[b] * b_stride`.
TERM = np.dtype([(name, "u4") for name in ("offset", "a", "a_stride", "b", "b_stride")])
LEAST_DISPERSION, MOST_DISPERSION = 1e-4, 25.0


class Program(NamedTuple):
    """A fitted model as tables."""

    steps: np.ndarray
    phases: IntArray  # where the initial, update and closed steps start, and their end
    terms: np.ndarray
    coefficients: NDArray[np.float32]  # parameter draws by coefficients
    paths_a_draw: int
    forest: Forest
    edges: FloatArray  # features by edges, padded with infinity to a power of two
    knots: FloatArray  # the balances by size, one after another: simulated and actual amounts
    normal: FloatArray
    min_movement: float
    max_development: int
    reopening_window: int
    oldest: int  # the age at which the tail begins
    share: FloatArray  # the part of each future period that counts
    growth: FloatArray  # paths by periods: the level of prices,
    speed: FloatArray  # and the factor on the hazard of settlement
    deductible: float
    limit: float
    unit: float


class Population(NamedTuple):
    """The claims to develop, as their first simulated period begins."""

    first_period: IntArray  # 0 is the first future period
    values: FloatArray  # static covariates as their levels
    priority: FloatArray
    feedback: FloatArray  # the factor on increases that are drawn from simulated states
    paid_to_date: FloatArray
    case_reserve: FloatArray  # as held
    headroom: FloatArray  # what may still be paid under the claim's limit
    segment: IntArray
    year: IntArray


@inlined
def begin_period(values: FloatArray, min_movement: float) -> Any:
    """Clear the period's outcomes, and give the lane's first flags."""
    for feature in range(SETTLEMENT, FIRST_STATIC):
        values[feature] = 0.0
    values[LEFT] = values[RESERVE]
    flags = ACTIVE if values[TIME_CLOSED] == 0 else 0
    return flags | HOLDS | CAN_FALL if values[LEFT] > min_movement else flags


@inlined
def act(action: Any, amount: Any, values: FloatArray, priority: Any) -> None:
    """Book one amount or share. A payment comes out of the reserve, which stops at zero."""
    if PAY <= action <= PAY_BEYOND:  # A.2, layer 3; a share, as in A.1.2, layer 3
        paid = amount * values[LEFT] if action == PAY_SHARE else amount
        paid += values[LEFT] if action == PAY_BEYOND else 0.0
        values[NET_PAID], values[LEFT] = paid, max(values[LEFT] - paid, 0.0)
        values[USED] = paid / values[RESERVE] if values[RESERVE] > 0 else 0.0
    elif action == RECOVER:  # Ours: the paper has no recoveries.
        values[NET_PAID] = -amount
    elif action == RAISE:  # A.1.1, layer 4, and A.2, layer 7
        values[LEFT] += amount
    elif action == LOWER:  # A.2, layer 8
        values[LEFT] *= 1 - amount
    elif action == EXCEED:  # A.1.2, layer 1
        values[EXCESS], values[LEFT] = amount, priority + amount


@inlined
def _change(earlier: Any, later: Any) -> Any:
    larger = max(earlier, later)
    return (later - earlier) / larger if larger > 0 else 0.0


@inlined
def end_period(values: FloatArray, flags: Any) -> None:
    """Start the lane's next period. Settling empties the reserve (A.2, layers 4 and 5)."""
    earlier = values[INCURRED]
    reserve = 0.0 if flags & (SETTLES | EMPTIES) else values[LEFT]
    values[PAID] += values[NET_PAID]
    incurred = values[PAID] + reserve
    if values[DEVELOPMENT] == 1:
        values[FIRST_INCURRED] = incurred
    values[RESERVE], values[INCURRED], values[PREVIOUS] = reserve, incurred, values[NET_PAID]
    values[PAID_SHARE] = 1 - reserve / incurred if incurred > 0 else 0.0
    values[CHANGE] = _change(earlier, incurred)
    values[TOTAL_CHANGE] = _change(values[FIRST_INCURRED], incurred)
    values[DEVELOPMENT] += 1
    if flags & ACTIVE:
        values[TIME_CLOSED] = 1.0 if flags & SETTLES else 0.0
    else:
        values[TIME_CLOSED] += 1


@stage
def _bin(edges: FloatArray, first: Any, values: FloatArray, levels: IntArray) -> None:
    """Find the levels of the features from `first` on, by halving."""
    for feature in range(first, np.uint64(FIRST_STATIC)):
        level, half = np.uint64(0), np.uint64(edges.shape[1] // 2)
        while half:
            level += half * np.uint64(values[feature] > edges[feature, level + half - np.uint64(1)])
            half >>= np.uint64(1)
        levels[feature] = level


@stage
def _sum(terms: Any, first: Any, stop: Any, coefficients: Any, levels: IntArray) -> Any:
    total = 0.0
    for index in range(np.uint64(first), np.uint64(stop)):
        term = terms[index]
        place = term.offset + levels[term.a] * term.a_stride + levels[term.b] * term.b_stride
        total += coefficients[place]
    return total


@kernel
def gamma(shape: float, normal: FloatArray, key: np.uint64) -> float:
    """A gamma number with a mean of 1 (Marsaglia and Tsang 2000)."""
    d = (shape if shape >= 1 else shape + 1) - 1 / 3
    c, counter = 1 / np.sqrt(9 * d), 1
    while True:
        z = draw(normal, key, counter)
        v = (1 + c * z) * (1 + c * z) * (1 + c * z)
        if v > 1e-300 and log(uniform(key, counter + 1)) < z * z / 2 + d * (1 - v + log(v)):
            return d * v / shape * (1.0 if shape >= 1 else exp(log(uniform(key, 0)) / shape))
        counter += 2


@kernel
def normal_above(bound: float, normal: FloatArray, key: np.uint64) -> float:
    """A standard normal number above this bound; in the tail, by Robert's (1995) sampler."""
    counter = 0
    while True:
        if bound < 0.5:
            z = draw(normal, key, counter)
            if z >= bound:
                return z
        else:
            rate = (bound + np.sqrt(bound * bound + 4)) / 2
            z = bound - log(uniform(key, counter)) / rate
            if not log(uniform(key, counter + 1)) > -(z - rate) * (z - rate) / 2:
                return z
        counter += 2


@stage
def _amount(
    step: Any, mean: Any, dispersion: Any, values: FloatArray, normal: FloatArray, key: Any
) -> Any:
    """Draw from a gamma, the truncated Gaussian of equation 4.3, or a Gaussian of the logit."""
    scale = step.base + min(values[RESERVE], step.reach)
    scale += min(max(values[PREVIOUS], 0.0), step.previous_reach)
    if step.family == GAMMA:
        return min(scale * exp(mean), step.most) * gamma(1 / dispersion, normal, key)
    power, spread = step.power, np.sqrt(dispersion)
    least = 0.0 if values[SETTLEMENT] else step.least
    if step.action == PAY_BEYOND:
        least = max(least - values[LEFT], 0.0)
    if step.family == POWER_GAUSSIAN:
        lower = (exp(power * log(least / scale)) - 1) / power if least else -1 / power
        mean = min(mean, (exp(power * log(step.most / scale)) - 1) / power)
    else:
        lower = log(least / (values[LEFT] - least)) if least else -np.inf
    outcome = mean + spread * normal_above((lower - mean) / spread, normal, key)
    if step.family == POWER_GAUSSIAN:
        return scale * exp(log(max(1 + power * outcome, 1e-300)) / power)
    return 1 / (1 + exp(-outcome))


@stage
def _balanced(knots: FloatArray, knot: Any, amount: Any) -> Any:
    """The amount on a broken line, which ends where the next begins at zero."""
    while knots[knot + 2, 0] > 0 and knots[knot + 1, 0] < amount:
        knot += 1
    slope = (knots[knot + 1, 1] - knots[knot, 1]) / (knots[knot + 1, 0] - knots[knot, 0])
    return knots[knot, 1] + slope * (amount - knots[knot, 0])


@stage
def _run_period(
    program: Program,
    version: Any,
    key: Any,
    priority: Any,
    feedback: Any,
    speed: Any,
    values: FloatArray,
    levels: IntArray,
) -> Any:
    """Draw each layer that applies, and give the flags of what happened.

    Phase 0 is the vector I of Algorithm 1, and phase 1 an update U. Phase 2, reopening, is ours.
    """
    flags = begin_period(values, program.min_movement)
    phase = 2 if values[TIME_CLOSED] else 0 if values[DEVELOPMENT] == 1 else 1
    coefficients, terms = program.coefficients[version], program.terms
    _bin(program.edges, np.uint64(0), values, levels)
    age = values[DEVELOPMENT]
    into_tail = log(age / program.oldest) if 0 < program.oldest < age else 0.0
    for number in range(program.phases[phase], program.phases[phase + 1]):
        step = program.steps[number]
        if flags & step.mask != step.wanted:
            continue
        mean = _sum(terms, step.first_term, step.first_dispersion_term, coefficients, levels)
        mean += into_tail * coefficients[step.tail]
        if step.booster >= 0:
            mean += margin(program.forest, step.booster, values)
        if step.family < GAMMA:
            happens = step.family == CERTAIN
            if step.family == BERNOULLI and step.is_closing and speed != 1:
                happens = log(1 - uniform(key, number)) > -speed * log(1 + exp(mean))
            elif step.family == BERNOULLI:
                happens = uniform(key, number) * (1 + exp(-mean)) < 1
            flags |= step.if_yes if happens else step.if_no
            values[SETTLEMENT] = levels[SETTLEMENT] = flags & SETTLES != 0
            values[PAYMENT] = levels[PAYMENT] = flags & PAYS != 0
            values[MAJOR] = levels[MAJOR] = flags & JUMPS != 0
            if not (happens and step.action):
                continue
            amount = 1.0
        else:
            spread = _sum(terms, step.first_dispersion_term, step.end_term, coefficients, levels)
            dispersion = min(max(exp(spread), LEAST_DISPERSION), MOST_DISPERSION)
            amount = _amount(step, mean, dispersion, values, program.normal, bits(key, number))
            amount *= feedback if step.feeds_back else 1.0
            if step.first_knot:
                amount = _balanced(program.knots, step.first_knot, amount)
        act(step.action, amount, values, priority)
        if step.action >= PAY:
            flags = flags | CAN_FALL if values[LEFT] > program.min_movement else flags & ~CAN_FALL
            _bin(program.edges, np.uint64(NET_PAID), values, levels)
    return flags


@stage
def _into_layer(before: Any, after: Any, deductible: Any, limit: Any) -> Any:
    """The part of a rise from one amount to another that lies in the layer."""
    rise = np.rint(min(max(after, deductible), limit)) - np.rint(
        min(max(before, deductible), limit)
    )
    return np.int64(rise)


@kernel
def develop(
    program: Program,
    population: Population,
    batch: Batch,
    totals: Totals,
    changes: IntArray,
    values: FloatArray,
    levels: IntArray,
) -> None:
    """Run each lane until its claim can no longer move. `values` and `levels` are scratch space."""
    periods, unit, low, high = len(program.share), program.unit, program.deductible, program.limit
    for job in range(len(batch.rows)):
        row = batch.rows[job]
        segment, past = population.segment[row], population.paid_to_date[row] / unit
        most, priority = np.floor(population.headroom[row] / unit), population.priority[row]
        for feature in range(FIRST_STATIC, len(values)):
            values[feature] = levels[feature] = int(population.values[row, feature])
        for lane in range(batch.starts[job], batch.starts[job + 1]):
            for feature in range(SETTLEMENT):
                values[feature] = population.values[row, feature]
            path, period = batch.path[lane], population.first_period[row]
            version, feedback = path // program.paths_a_draw, 1.0
            total, held = 0.0, np.rint(population.case_reserve[row] / unit)
            was_open = values[TIME_CLOSED] == 0 and values[DEVELOPMENT] > 1
            # The loop of Algorithm 1, which here goes on while a settled claim may reopen.
            while (
                period < periods
                and values[DEVELOPMENT] <= program.max_development
                and values[TIME_CLOSED] <= program.reopening_window
            ):
                key, speed = bits(batch.key[lane], period), program.speed[path, period]
                flags = _run_period(
                    program, version, key, priority, feedback, speed, values, levels
                )
                feedback = population.feedback[row]
                end_period(values, flags)
                if flags & ACTIVE:
                    share, to_units = program.share[period], program.growth[path, period] / unit
                    paid = min(np.rint(values[NET_PAID] * to_units * share), most - total)
                    holds = held + share * (values[RESERVE] * to_units - held)
                    holds = min(np.rint(holds), most - total - paid)
                    is_open = values[TIME_CLOSED] == 0
                    totals.paid[segment, period, path] += np.int64(paid)
                    totals.payments[np.int64(period == periods - 1), path] += flags & PAYS != 0
                    change, before = changes[period, path], past + total
                    change[OUTSTANDING] += np.int64(holds - held)
                    change[OPEN_CLAIMS] += np.int64(is_open) - np.int64(was_open)
                    change[LAYER_PAID] += _into_layer(before, before + paid, low, high)
                    change[LAYER_INCURRED] += _into_layer(
                        before + held, before + paid + holds, low, high
                    )
                    total, held = total + paid, holds
                    if period == periods - 1:
                        totals.open_claims[0, path] += np.int64(was_open) - np.int64(is_open)
                    was_open = is_open
                period += 1
            totals.open_claims[0, path] += was_open
            totals.open_claims[1, path] += was_open
            totals.paid_by_year[segment, population.year[row], path] += np.int64(total)
            batch.reserve[lane] = total
