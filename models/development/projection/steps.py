"""What happened to each claim's value in each past period."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from runoff.models.arrays import BoolArray, FloatArray, IntArray, ratio, sums_by
from runoff.models.development.projection.design import Design
from runoff.models.development.projection.states import States

MOST_RETURNING = 0.95


@dataclass(frozen=True)
class Steps:
    """Past rows of open claims, in units. `paid` includes what a claim is worth `once_closed`."""

    development: IntArray
    weight: FloatArray
    value: FloatArray
    paid: FloatArray
    next_value: FloatArray
    once_closed: FloatArray
    closes: BoolArray

    @classmethod
    def of(cls, design: Design, states: States, values: FloatArray, weight: FloatArray) -> Self:
        """`values` and `weight` have an entry for each row of `states`."""
        later, closes = states.following(values), states.settles
        paid = states.paid / design.unit + later * closes
        steps = cls(
            states.development, weight, values, paid, later * ~closes, later * closes, closes
        )
        return steps[~states.is_today & (states.time_closed == 0)]

    def __getitem__(self, rows: BoolArray) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))


def scales(design: Design, states: States, values: FloatArray) -> FloatArray:
    """The positive scale that each row's steps are in proportion to: if open, its value."""
    classes = design.closed_class(states.time_closed)
    # A closed claim's scale follows its value, as far as that keeps it positive.
    plain = design.closed_scale(states)
    rate = ratio(sums_by(classes, values), sums_by(classes, plain))[classes]
    following = np.clip(ratio(values * np.sign(rate), np.abs(rate), 1.0), plain / 4, plain * 4)
    return np.where(classes == 0, values, following)


def with_closed_values(
    design: Design, states: States, values: FloatArray, scale: FloatArray
) -> FloatArray:
    """The values, with each closed claim's set to what its class has shown for its scale.

    Closed claims' pools cannot be balanced, since their mean may be zero or less. So their values
    are made the pools' own means, which the open claims' pools then allow for.
    """
    classes, past = design.closed_class(states.time_closed), ~states.is_today
    if not classes.any():
        return values
    of_period = design.closed_class(np.arange(design.window + 1))
    size, then_closed = of_period[-1] + 1, states.following(states.time_closed)
    later = states.following(np.where(classes > 0, scale, values))
    leaves, returns, stays = (
        ratio(sums_by(classes, each * past, size), sums_by(classes, scale * past, size))[of_period]
        for each in (
            states.paid / design.unit + later * (then_closed == 0),
            later * (then_closed == 1),
            later * (then_closed > 1),
        )
    )
    # A payment starts the clock again, so each period's rate is a + b * (the first period's).
    parts = np.zeros((design.window + 2, 2))
    for period in range(design.window, 0, -1):
        parts[period] = (leaves[period], returns[period]) + stays[period] * parts[period + 1]
    rates = parts @ (1, parts[1, 0] / (1 - min(parts[1, 1], MOST_RETURNING)))
    return np.where(classes > 0, rates[states.time_closed] * scale, values)
