"""The conditional Aalen-Johansen estimator, jump by jump, and the moments of its cost curve.

A claim passes through a state for each development period, of which the last holds all later ones,
and ends in the closed state. Periods end on the valuation date, so an open claim is seen to leave
any state but that last one, in which it is censored at what it has paid.
"""

from dataclasses import dataclass

import numpy as np

from runoff.models.arrays import BoolArray, FloatArray, IntArray, sums_by
from runoff.models.compiler import compiled
from runoff.models.development.aalen_johansen.history import Steps

TAIL_CLAIMS = 20


@dataclass(frozen=True)
class Stays:
    """A row per claim and open state that it visited: the clock on arriving and on leaving."""

    states: int
    claim: IntArray
    state: IntArray
    start: FloatArray
    end: FloatArray
    closes: BoolArray

    @classmethod
    def of(cls, steps: Steps, states: int, max_development: int | None = None) -> "Stays":
        """Only a claim's latest closing counts, and reaching `max_development` is one."""
        steps = steps[steps.moves]
        state = np.minimum(steps.development, states - 1) - 1
        ends = steps.is_last | np.append(np.diff(state) != 0, True)
        closes = steps.is_last & (steps.closes | (steps.development == max_development))
        starts = np.append(True, ends[:-1])
        start, end = steps.start[starts], steps.end[ends]
        return cls(states, steps.claim[ends], state[ends], start, end, closes[ends])


@dataclass(frozen=True)
class CostCurve:
    """`occupation` is amounts by states: the chance of each state once that much has been paid.

    Its last column is the distribution of a claim's cost. What that leaves short of 1 lies beyond
    the largest closed claim, by an exponential excess whose mean is `tail_mean`.
    """

    amounts: FloatArray
    occupation: FloatArray
    largest_closed: float
    tail_mean: float

    def below(self, amounts: FloatArray) -> FloatArray:
        """The chance that a claim costs at most each amount."""
        within = self.occupation[self.amounts.searchsorted(amounts, "right") - 1, -1]
        excess = np.maximum(amounts - self.largest_closed, 0)
        return 1 - (1 - within) * np.exp(-excess / self.tail_mean)

    def new_claim_moments(self) -> tuple[float, float]:
        """The mean and the variance of the cost of a claim not yet reported, which may be nil."""
        mean, variance = self.moments(np.array([-1.0]))
        return float(mean[0]), float(variance[0])

    def moments(self, paid: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The mean and the variance of what is still to pay, given that the cost exceeds `paid`.

        Equation 4.7. The exponential tail beyond the largest closed claim is ours.
        """
        mass = np.diff(self.occupation[:, -1], prepend=0)
        beyond, tail = max(1 - self.occupation[-1, -1], 0), self.largest_closed + self.tail_mean
        of_tail = (1, tail, tail**2 + self.tail_mean**2)
        place = self.amounts.searchsorted(paid, "right")
        chance, first, second = (
            np.append(np.cumsum((mass * self.amounts**power)[::-1])[::-1], 0)[place] + beyond * term
            for power, term in enumerate(of_tail)
        )
        inside = (paid < self.largest_closed) & (chance > 1e-12)
        chance = np.where(inside, chance, 1)
        variance = np.maximum(second / chance - (first / chance) ** 2, 0)
        return (
            np.where(inside, first / chance - np.maximum(paid, 0), self.tail_mean),
            np.where(inside, variance, self.tail_mean**2),
        )


def aalen_johansen(stays: Stays, weight: FloatArray) -> CostCurve:
    """The product integral of the Nelson-Aalen increments (definitions 1 and 2).

    `weight` is by stay, and some stay with a weight must close. A period without a payment is a
    stay of no length, so jumps at one amount are taken in the order of their states.
    """
    rows = np.flatnonzero(weight > 0)
    clocks = np.array([stays.start[rows], stays.end[rows], np.zeros(len(rows))], dtype=np.float64)
    amounts, place = np.unique(clocks, return_inverse=True)
    occupation = np.zeros((len(amounts), stays.states))
    arriving = np.append(1.0, np.zeros(len(amounts) - 1))
    for state in range(stays.states - 1):
        in_state = stays.state[rows] == state
        (start, end, _), counts = place[:, in_state], weight[rows[in_state]]
        # The weighted jumps (equation 4.4) and the risk set (equation 4.5).
        ending = sums_by(end, counts, len(amounts))
        closing = sums_by(end, counts * stays.closes[rows[in_state]], len(amounts))
        leaving = closing if state == stays.states - 2 else ending
        at_risk = np.cumsum(sums_by(start, counts, len(amounts)) - ending) + ending
        # Rounding in the running sum must not leave fewer at risk than leave.
        left = _outflow(arriving, leaving / np.maximum(at_risk, np.where(ending > 0, ending, 1)))
        # The product integral of equation 4.1, one state at a time.
        closed = left * closing / np.where(leaving > 0, leaving, 1)
        occupation[:, state] = np.cumsum(arriving - left)
        occupation[:, -1] += np.cumsum(closed)
        arriving = left - closed
    return CostCurve(amounts, occupation, *_tail(stays, weight))


@compiled
def _outflow(arriving: FloatArray, hazard: FloatArray) -> FloatArray:
    left, held = np.zeros(len(hazard)), 0.0
    for jump in range(len(hazard)):
        held += arriving[jump]
        left[jump] = held * hazard[jump]
        held -= left[jump]
    return left


def _tail(stays: Stays, weight: FloatArray) -> tuple[float, float]:
    """The largest closed claim, and the amount paid for each closing among the largest ones."""
    closes = stays.closes & (weight > 0)
    costs = np.sort(stays.end[closes])
    threshold = costs[-TAIL_CLAIMS - 1] if len(costs) > TAIL_CLAIMS else 0.0
    paid = weight @ np.maximum(stays.end - np.maximum(stays.start, threshold), 0)
    closings = weight[closes & (stays.end > threshold)].sum()
    return float(costs[-1]), max(float(paid / max(closings, 1)), 1e-9)
