"""The three claim scores: as SQL for the past, and as a compiled step for the future."""

from typing import Any, Literal

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.component import Learned
from runoff.models.features.sql import query
from runoff.models.simulation.compiler import compiled, inlined

Kind = Literal["M1", "M2", "M3"]
KINDS: tuple[Kind, ...] = ("M1", "M2", "M3")
M1, M2, M3 = range(3)

# The paper's epsilon, eta, kappa, nu and l.
TALLIES = ("exposure", "paid", "idle", "frequency", "score")
EXPOSURE, PAID, IDLE, FREQUENCY, SCORE = range(5)


class Rule(Learned):
    """A score: it falls by 1 in an interval without payments, and rises by `jump` for each."""

    kind: Kind
    jump: float
    cap: float


def with_scores(intervals: pl.DataFrame, rule: Rule, length: int) -> pl.DataFrame:
    """The rows of `intervals.sql`, in order, with the `TALLIES` as each interval begins."""
    terms = {"score": rule.kind, "jump": rule.jump, "cap": rule.cap, "length": length}
    return query("claim_scores.sql", {"intervals": intervals}, **terms).sort("spell", "step")


@inlined
def advance(
    tallies: FloatArray, kind: Any, jump: Any, cap: Any, payments: Any, exposure: Any
) -> None:
    """Bring the tallies past an interval, or the part of one, that had these payments."""
    idle = exposure if payments == 0 else 0.0
    tallies[EXPOSURE] += exposure
    tallies[PAID] += payments
    tallies[IDLE] += idle
    tallies[FREQUENCY] += payments / exposure
    if kind == M1:
        score = jump * tallies[PAID] / tallies[EXPOSURE] - tallies[IDLE]
    elif kind == M2:
        score = jump * tallies[FREQUENCY] - tallies[IDLE]
    else:
        score = tallies[SCORE] + jump * payments / exposure - idle
    tallies[SCORE] = min(score, cap)


@compiled
def replay(
    spell: IntArray, payments: IntArray, exposure: FloatArray, kind: int, jump: float, cap: float
) -> FloatArray:
    """The score as each interval begins. The search for a jump and a cap asks for hundreds."""
    scores, tallies = np.zeros(len(spell)), np.zeros(len(TALLIES))
    for row in range(1, len(spell)):
        if spell[row] == spell[row - 1]:
            advance(tallies, kind, jump, cap, payments[row - 1], exposure[row - 1])
            scores[row] = tallies[SCORE]
        else:
            for each in range(len(TALLIES)):
                tallies[each] = 0.0
    return scores
