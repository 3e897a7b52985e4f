"""The three claim scores: as SQL for the past, and as a compiled step for the future."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.compiler import compiled, inlined
from runoff.models.component import Learned
from runoff.models.features.sql import query

Kind = Literal["M1", "M2", "M3"]
KINDS: tuple[Kind, ...] = ("M1", "M2", "M3")
M1, M2 = 0, 1

# The paper's epsilon, eta, kappa, nu and l.
TALLIES = ("exposure", "paid", "idle", "frequency", "score")
EXPOSURE, PAID, IDLE, FREQUENCY, SCORE = range(5)
TALLY_COUNT = len(TALLIES)


class Rule(Learned):
    """A score: it falls by 1 in an interval without payments, and rises by `jump` for each."""

    kind: Kind
    jump: float
    cap: float


def with_scores(intervals: pl.DataFrame, rule: Rule, length: int) -> pl.DataFrame:
    """The rows of `intervals.sql`, in order, with the `TALLIES` as each interval begins."""
    terms = {"score": rule.kind, "jump": rule.jump, "cap": rule.cap, "length": length}
    return query(__file__, "scores.sql", {"intervals": intervals}, **terms).sort("spell", "step")


@inlined
def advance(
    tallies: FloatArray, row: Any, kind: Any, jump: Any, cap: Any, payments: Any, exposure: Any
) -> None:
    """Bring a row of tallies past an interval, or the part of one, that had these payments."""
    idle = exposure if payments == 0 else 0.0
    tallies[row, EXPOSURE] += exposure
    tallies[row, PAID] += payments
    tallies[row, IDLE] += idle
    tallies[row, FREQUENCY] += payments / exposure
    if kind == M1:  # Equation 1.
        score = jump * tallies[row, PAID] / tallies[row, EXPOSURE] - tallies[row, IDLE]
    elif kind == M2:  # Equation 2.
        score = jump * tallies[row, FREQUENCY] - tallies[row, IDLE]
    else:  # M3: equation 3.
        score = tallies[row, SCORE] + jump * payments / exposure - idle
    tallies[row, SCORE] = min(score, cap)


@dataclass(frozen=True)
class HistoryTree:
    """The distinct histories that intervals begin with, as a tree.

    Node 0 is empty. Each other is its `parent` and one more interval. `of_row` is each row's node.
    There are far fewer nodes than rows, which makes it cheap to try hundreds of rules.
    """

    of_row: IntArray
    parent: IntArray
    payments: IntArray
    exposure: FloatArray

    @classmethod
    def of(cls, intervals: pl.DataFrame, length: int) -> "HistoryTree":
        """The tree of the rows of `intervals.sql`, which are in order."""
        payments, ticks = (intervals[n].to_numpy().astype(np.int64) for n in ("payments", "ticks"))
        moves, move = np.unique(payments * (length + 1) + ticks, return_inverse=True)
        goes_on = ~intervals["spell"].is_last_distinct().to_numpy()
        rows = np.flatnonzero(intervals["spell"].is_first_distinct().to_numpy() & goes_on)
        of_row, found, count = np.zeros(len(move), np.int64), [np.zeros(1, np.int64)], 1
        while len(rows):
            distinct, which = np.unique(of_row[rows] * len(moves) + move[rows], return_inverse=True)
            of_row[rows + 1] = count + which
            found.append(distinct)
            rows, count = (rows + 1)[goes_on[rows + 1]], count + len(distinct)
        parent, last = np.divmod(np.concatenate(found), len(moves))
        return cls(of_row, parent, moves[last] // (length + 1), moves[last] % (length + 1) / length)

    def scores(self, rule: Rule) -> FloatArray:
        """The score that each node leads to."""
        kind = KINDS.index(rule.kind)
        return _replay(self.parent, self.payments, self.exposure, kind, rule.jump, rule.cap)


@compiled
def _replay(
    parent: IntArray, payments: IntArray, exposure: FloatArray, kind: int, jump: float, cap: float
) -> FloatArray:
    tallies, scores = np.zeros((len(parent), TALLY_COUNT)), np.zeros(len(parent))
    for node in range(1, len(parent)):
        for each in range(TALLY_COUNT):
            tallies[node, each] = tallies[parent[node], each]
        advance(tallies, node, kind, jump, cap, payments[node], exposure[node])
        scores[node] = tallies[node, SCORE]
    return scores
