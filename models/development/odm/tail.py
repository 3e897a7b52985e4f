"""Beyond the oldest age on file, claims go on running off as they did at the later ages."""

import numpy as np

from runoff.models.arrays import FloatArray, IntArray, ratio, sums_by
from runoff.models.component import Learned
from runoff.models.learners.glm import Effects

# The way in which each layer's predictor moves as claims run off. A slope the other way shows
# that the quick claims have left, which cannot go on for ever, so it is not carried forward.
RUNNING_OFF = {"settlement": 1, "payment": -1, "increase_paid": -1, "reopening": -1}
# The slope is that of the ages above this share of the oldest.
LATER_AGES = 1 / 3
# Beside the error of the slope, the move has this standard deviation.
TAIL_SPREAD = 0.2


class Tail(Learned):
    """At an age a above `oldest`, the predictor has changed by `move` times log(a / oldest).

    The move is the later ages' slope times `oldest`, so the predictor leaves the ages on file at
    that slope, and odds and amounts follow a power of the age.
    `spread` is the move's standard deviation.
    """

    oldest: int
    move: float
    spread: float

    def moves(self, errors: FloatArray) -> FloatArray:
        """The move at each of these standard normal errors."""
        return self.move + self.spread * errors


def learn_tail(
    outcome: str, effects: Effects, age: IntArray, level: IntArray, oldest: int
) -> Tail | None:
    """The tail of a layer that was fitted on rows of these ages, which have these levels."""
    if outcome not in RUNNING_OFF or ("development",) not in effects.terms:
        return None
    is_later = age > max(LATER_AGES * oldest, 1)
    rows = np.bincount(level[is_later])
    middle = ratio(sums_by(level[is_later], age[is_later]), rows)
    centred = middle - ratio(rows @ middle, rows.sum())
    weights = oldest * ratio(rows * centred, rows @ centred**2)
    own = effects.offsets[effects.terms.index(("development",))] + np.arange(len(rows))
    move, way = weights @ effects.coefficients[own], RUNNING_OFF[outcome]
    error = np.linalg.norm(weights @ effects.covariance_root[own])
    move = way * max(way * move, 0.0)
    return Tail(oldest=oldest, move=move, spread=np.hypot(min(error, abs(move)), TAIL_SPREAD))
