"""What the multi-state kernel works on: a model's tables, its claims, and scratch space."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from runoff.models.arrays import BoolArray, FloatArray, IntArray, Singles
from runoff.models.simulation.streams import Keys
from runoff.models.simulation.trees import Forest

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
_REMEMBERED = 2**15
# Edges are searched, and bins are weighed, so many at a time.
BLOCK = 16


class Regressions(NamedTuple):
    """Multinomial models as tables: one for each state, the pooled state's, then the closed's.

    A count's code is its value, and an amount's is its place among `Program.edges`. Row 0 has no
    effect. A draw's error multiplies a class's odds by one plus it, held between 0 and 2.
    """

    rows: IntArray  # models by features by codes
    effects: Singles  # rows by directions
    errors: Singles  # draws by rows by directions
    intercepts: NDArray[np.floating]  # models by classes
    intercept_errors: Singles  # draws by models by classes


class Amounts(NamedTuple):
    """The spliced distribution of each payment model."""

    bins: IntArray
    basis: Singles  # models by directions by bins
    side: IntArray  # models by bins: -1 for the lower tail, 1 for the upper, else 0
    slices: Singles  # models by bins by slices
    means: FloatArray  # draws by models by bins
    tails: FloatArray  # draws by models by the two sides by threshold, scale, shape and rarest


class Program(NamedTuple):
    """A fitted model as tables. The time models' effects and intercepts are exponentiated."""

    edges: FloatArray  # of all models together, by amount; padded with infinity
    block_ends: FloatArray  # every BLOCK-th of them
    time: Regressions
    runs: IntArray  # time models by clocks by codes: for how many periods the level holds
    payment: Regressions
    amounts: Amounts
    forest: Forest
    booster: IntArray  # by time model, or -1
    booster_columns: IntArray  # time models by columns by the feature and its first row
    weight: FloatArray  # by future period
    price_risk: FloatArray  # paths (or one for all) by future periods
    speeds: (
        FloatArray  # draws (or one for all) by periods by transitions: factors on open claims' odds
    )
    tail: FloatArray  # draws (or one for all) by development periods: factors on payments
    speed_runs: IntArray  # by period: for how many periods those factors hold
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
    origin: IntArray  # the period of `Program.speeds` that is the claim's first future one
    horizon: IntArray  # how many future periods count
    segment: IntArray
    year: IntArray


class Scratch(NamedTuple):
    """Working space. `forced` counts the lanes that each of the three caps made move."""

    values: FloatArray
    codes: IntArray
    rows: IntArray
    odds: Singles
    errors: Singles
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
        odds=np.zeros(program.amounts.side.shape[1], np.float32),
        errors=np.zeros(program.amounts.side.shape[1], np.float32),
        levels=np.zeros(program.booster_columns.shape[1]),
        known_keys=np.zeros(remembered, np.uint64),
        known_factors=np.zeros((remembered, DIRECTIONS)),
        forced=np.zeros(3, np.int64),
    )
