"""What the layered kernel works on: a model's tables, its claims, and the lanes of one claim.

Features are numbered: the four below, further history, each layer's outcome, static covariates.
Two clocks come last: the development, not binned, and the simulated period.
"""

from typing import NamedTuple

import numpy as np

from runoff.models.arrays import BoolArray, FloatArray, IntArray, Singles
from runoff.models.compiler import fill, kernel
from runoff.models.simulation.streams import Keys

NOTHING, DEVELOPMENT, NET_PAID, TIME_CLOSED = range(4)
AGE, PERIOD = -2, -1
EDGES_A_PASS = 8

# What is true of a lane so far in this period. Other events take the bits after these.
NEW, OPEN, CLOSED, ACTIVE, SETTLED, PAID = (1 << bit for bit in range(6))
PHASES = NEW | OPEN | CLOSED

CERTAIN, LOGIT, CLOGLOG, COUNT, AMOUNT = range(5)

LAYER = np.dtype(
    [
        ("first_step", "i4"),
        ("end_step", "i4"),
        ("feature", "i4"),
        ("flag", "u4"),  # Set on the lanes where the event happens.
        ("lasts", "i4"),  # The feature that says it already has for good, or NOTHING.
        ("is_event", "?"),
        ("is_read", "?"),  # Whether a rule reads the outcome.
        ("sign", "f8"),  # 1 for a payment, -1 for a recovery, and otherwise 0.
    ],
    align=True,
)
STEP = np.dtype(
    [
        ("mask", "u4"),  # The step applies to lanes whose flags, under this mask,
        ("wanted", "u4"),  # are these.
        ("family", "i4"),
        ("first_term", "i4"),
        ("end_term", "i4"),
        ("ensemble", "i4"),  # Its boosters, or -1.
        ("table", "i4"),  # An amount's row of `Program.quantiles`.
        ("repeats", "i4"),  # The feature that counts the amounts to add up, or NOTHING.
        ("scale", "f8"),
    ],
    align=True,
)
# A term's factors are in row `offset + level[a] * a_stride + level[b] * b_stride`.
TERM = np.dtype([(name, "i4") for name in ("offset", "a", "a_stride", "b", "b_stride")])
# `features.history.Rule`, with numbers for names.
RULE = np.dtype(
    [(name, "i8") for name in ("target", "source", "test", "per")]
    + [(name, "f8") for name in ("above", "low", "high", "keep", "add", "times")]
    + [(name, "f8") for name in ("else_keep", "else_add", "else_times")]
)


class Program(NamedTuple):
    """A fitted model as tables."""

    layers: np.ndarray
    steps: np.ndarray
    terms: np.ndarray
    rules: np.ndarray
    factors: Singles  # exp(coefficient), by parameter draws
    quantiles: FloatArray  # tables of amounts with a mean of 1
    development_level: IntArray  # steps by development; later ones take the last column
    balance: FloatArray  # the same shape
    edges: Singles  # features, up to the last layer's, by edges
    edge_count: IntArray  # -1 where no step needs the feature's level
    end_history: int  # The features from TIME_CLOSED up to this one are carried between periods.
    weight: FloatArray  # periods by parameter draws
    drift: FloatArray  # first development by periods simulated; later ones take the last
    calendar: int  # the feature `calendar_period`, or NOTHING
    calendar_level: IntArray  # by period
    last_age: int  # Older claims take this one's factors of the tail.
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
    varies: BoolArray  # By feature: whether its level is in `level`, by lane, or in `shared`.
    shared: IntArray
    flags: IntArray
    origin: IntArray
    path: IntArray
    version: IntArray  # which draw of the parameters
    key: Keys
    total: FloatArray
    everyone: IntArray
    chosen: IntArray
    chosen_version: IntArray
    chosen_key: Keys
    product: Singles
    value: FloatArray
    happens: IntArray
    common: Singles


def make_lanes(size: int, program: Program, population: Population) -> Lanes:
    """Scratch space for this many lanes of one claim."""
    size, by_lane = size + 1, len(program.edges)
    features = np.arange(by_lane + population.static_level.shape[1] + 2)

    def row(dtype: type) -> np.ndarray:
        return np.zeros(size, dtype)

    return Lanes(
        state=np.zeros((by_lane, size)),
        level=np.zeros((by_lane, size), np.uint32),
        varies=(features >= TIME_CLOSED) & (features < by_lane),
        shared=np.zeros(len(features), np.int64),
        flags=row(np.uint32),
        origin=row(np.uint32),
        path=row(np.uint32),
        version=row(np.uint32),
        key=row(np.uint64),
        total=row(np.float64),
        everyone=np.arange(size, dtype=np.uint32),
        chosen=row(np.uint32),
        chosen_version=row(np.uint32),
        chosen_key=row(np.uint64),
        product=row(np.float32),
        value=row(np.float64),
        happens=row(np.uint32),
        common=np.zeros(program.factors.shape[1], np.float32),
    )


@kernel
def find_levels(values: FloatArray, edges: Singles, edge_count: int, level: IntArray) -> None:
    """Count the edges below each value. The edges are padded with infinity."""
    fill(level, len(values), 0)
    for k in range(0, edge_count, EDGES_A_PASS):
        a, b, c, d = edges[k], edges[k + 1], edges[k + 2], edges[k + 3]
        e, f, g, h = edges[k + 4], edges[k + 5], edges[k + 6], edges[k + 7]
        for i in range(len(values)):
            x = np.float32(values[i])
            level[i] += (
                (x > a) + (x > b) + (x > c) + (x > d) + (x > e) + (x > f) + (x > g) + (x > h)
            )


@kernel
def advance(rules: np.ndarray, state: FloatArray, flags: IntArray, alive: int) -> None:
    """Bring the history to the start of the next period, as the SQL does for the past."""
    for rule in rules:
        target, source, test = state[rule.target], state[rule.source], state[rule.test]
        above, low, high = rule.above, rule.low, rule.high
        keep, add, times = rule.keep, rule.add, rule.times
        else_keep, else_add, else_times = rule.else_keep, rule.else_add, rule.else_times
        for i in range(alive):
            then = keep * target[i] + add + times * source[i]
            otherwise = else_keep * target[i] + else_add + else_times * source[i]
            x = then if abs(test[i]) > above else otherwise
            target[i] = low if x < low else high if x > high else x
        for i in range(0 if rule.per == NOTHING else alive):
            target[i] /= state[rule.per, i]
    time_closed = state[TIME_CLOSED]
    for i in range(alive):
        if_active = 1.0 if flags[i] & SETTLED else 0.0
        time_closed[i] = if_active if flags[i] & ACTIVE else time_closed[i] + 1
