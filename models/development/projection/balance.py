"""Balancing the regression's values, age by age, against what was paid.

The regression ranks claims well, but its level at old ages rests on its own values. So the level
is found again from the tail backwards, as a chain ladder's is. With V the values of the claims
that began a development period open, and V' those of the ones still open at its end,

    factor[d] = (sum of paid + factor[d + 1] * sum of V') / sum of V.
"""

import numpy as np

from runoff.data_contracts.grid import Grid
from runoff.models.arrays import FloatArray, IntArray, StoredArray, ratio, sums_by
from runoff.models.component import Learned
from runoff.models.development.projection.design import Design
from runoff.models.development.projection.states import States
from runoff.models.development.projection.steps import Steps, scales, with_closed_values
from runoff.models.development.projection.tail import LEAST_FACTOR, tail_factor

# The age before counts as this many rows of an age's own.
ROWS_OF_AGE_BEFORE = 30
# Closed claims are worth what they may reopen to, and open ones what they may close to.
ROUNDS = 4


class Balance(Learned):
    """Each array has an entry for each development period from 1, and a last one for the tail.

    `errors` are the factors' own relative errors, and `carried` the share of each period's value
    that passes to the next, and so takes on its error too. `closed_error` is that of closed claims.
    """

    factors: StoredArray
    errors: StoredArray
    carried: StoredArray
    closed_error: float

    def place(self, development: IntArray) -> IntArray:
        """The entry for each development period."""
        return np.minimum(development, len(self.factors)) - 1

    def applied(self, states: States, values: FloatArray) -> FloatArray:
        """The values, with those of open claims balanced."""
        factors = self.factors[self.place(states.development)]
        return np.where(states.time_closed == 0, factors, 1) * values

    def loadings(self, held: FloatArray) -> FloatArray:
        """The errors of values held by class and entry, as loadings on independent normals."""
        passing = held.copy()
        for entry in range(1, len(self.factors)):
            passing[:, entry] += passing[:, entry - 1] * self.carried[entry - 1]
        return passing * self.errors


def learn_balance(
    design: Design, states: States, values: FloatArray, weight: FloatArray, oldest_error: float
) -> Balance:
    """`values` are the regression's, and `oldest_error` their relative error at the oldest ages.

    `weight` says how much each row's step counts.
    """
    is_open = states.time_closed == 0
    scale, balanced = scales(design, states, values), values
    for _ in range(1 if is_open.all() else ROUNDS):
        closed = with_closed_values(design, states, balanced, scale)
        steps = Steps.of(design, states, np.where(is_open, values, closed), weight)
        balance = _from_the_tail_back(steps, design, oldest_error)
        balanced = balance.applied(states, closed)
    # Only a step out of the closed state, or a payment, tells of closed claims' values.
    moved = states.paid / design.unit + states.following(balanced * is_open)
    moved = moved[~is_open & ~states.is_today]
    error = min(float(ratio(np.linalg.norm(moved), abs(moved.sum()))), 1)
    return balance.model_copy(update={"closed_error": error})


def _from_the_tail_back(steps: Steps, design: Design, oldest_error: float) -> Balance:
    place, oldest = steps.development - 1, int(steps.development.max())
    rows, value, paid, kept = (
        sums_by(place, steps.weight * each, oldest)
        for each in (1, steps.value, steps.paid, steps.next_value)
    )
    rates, held = _smoothed(np.array([paid, kept]), value, rows, design)
    later = steps[steps.development > 1]
    tail, tail_error = tail_factor(later, Grid.parse(design.grid), oldest_error)
    factors = np.append(np.zeros(oldest), tail)
    for age in reversed(range(oldest)):
        factors[age] = max(rates[0, age] + rates[1, age] * factors[age + 1], LEAST_FACTOR)
    surprise = steps.paid + factors[place + 1] * steps.next_value - factors[place] * steps.value
    spread = np.sqrt(sums_by(place, (steps.weight * surprise) ** 2, oldest))
    # A closed claim may reopen, so its value shares the errors of the later ages.
    closed = ratio(sums_by(place, steps.weight * steps.once_closed, oldest), held).clip(0)
    return Balance(
        factors=factors,
        errors=np.append(ratio(spread, factors[:-1] * held), tail_error),
        carried=np.append((rates[1] * factors[1:] + closed) / factors[:-1], 0).clip(max=1),
        closed_error=0,
    )


def _smoothed(
    sums: FloatArray, value: FloatArray, rows: FloatArray, design: Design
) -> tuple[FloatArray, FloatArray]:
    """The shares of each age's value that are paid and kept, and the value that they rest on.

    An age with few rows leans on the one before, with shares that leave its value unchanged.
    """
    rates, held = np.zeros_like(sums), value.copy()
    taper = design.taper(np.arange(len(value)) + 1)
    usual, typical = 0.0, 0.0
    for age in range(len(value)):
        # A first period is unlike the second.
        lent_rows = ROWS_OF_AGE_BEFORE * (age > 1 and typical > 0)
        held[age] += lent_rows * typical
        paid = min(usual / taper[age], 1)
        shares = np.array([paid, (1 - paid) * (age + 1 != design.longest)])
        rates[:, age] = (
            (sums[:, age] + lent_rows * typical * shares) / held[age] if held[age] else shares
        )
        if age + 1 < len(value):
            usual = float(ratio(rates[0, age], rates[:, age].sum())) * taper[age]
            typical = float(ratio(held[age], rows[age] + lent_rows)) * taper[age + 1] / taper[age]
    return rates, held
