"""The partial likelihood that the three learners share, and the baseline hazard.

Equation numbers are those of Pittarello (2024). The derivatives are derived here from equation 3.3.

Read backwards, a delay is left-truncated: a claim is at risk from its age at the valuation date
down to its own delay. Claims that agree in age and features share a row, and every sum over a risk
set is a cumulative sum over delays.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from runoff.models.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Baseline:
    """Each array is by delay. `hazard` is equation 3.4, for a claim whose log-risk is zero.

    `log_factor` is the log development factor of such a claim, and is infinite where nothing had
    been reported earlier. `variance` is Greenwood's estimate of its sampling variance.
    """

    hazard: FloatArray
    log_factor: FloatArray
    variance: FloatArray


@dataclass(frozen=True)
class RiskSets:
    """`reports` counts the claims by delay and row. `age` is the longest delay a row could show."""

    reports: sparse.csr_array
    age: IntArray

    @classmethod
    def of(cls, row: IntArray, delay: IntArray, age: IntArray, longest: int) -> "RiskSets":
        """From each claim's row and delay, and each row's age. No delay may pass `longest`."""
        reports = sparse.csr_array((np.ones(len(row)), (delay, row)), (longest + 1, len(age)))
        return cls(reports, np.minimum(age, longest))

    @cached_property
    def claims(self) -> FloatArray:
        """The number of claims in each row."""
        return self.reports.sum(axis=0)

    @cached_property
    def events(self) -> int:
        """The number of reports that the likelihood counts."""
        return len(self._ties[1])

    @cached_property
    def _counts(self) -> tuple[FloatArray, FloatArray]:
        return self._sums(np.ones(len(self.age)))

    @cached_property
    def _informative(self) -> BoolArray:
        # Where every claim at risk is reported, as at delay zero, the data say nothing of who is
        # slower, but Efron's approximation would still pull all risks together.
        at_risk, reported = self._counts
        return at_risk > reported

    @cached_property
    def _row_events(self) -> FloatArray:
        return self._informative.astype(np.float64) @ self.reports

    @cached_property
    def _ties(self) -> tuple[IntArray, FloatArray]:
        """The events at each delay; and by event, the share of its tie that has gone before it."""
        sizes = (self._counts[1] * self._informative).astype(np.int64)
        delay = np.repeat(np.arange(len(sizes)), sizes)
        return sizes, (np.arange(len(delay)) - (np.cumsum(sizes) - sizes)[delay]) / sizes[delay]

    @cached_property
    def _leaving(self) -> sparse.csr_array:
        rows = np.arange(len(self.age))
        return sparse.csr_array((self.claims, (self.age, rows)), self.reports.shape)

    @cached_property
    def _by_row(self) -> sparse.csr_array:
        return self.reports.T.tocsr()

    def _sums(self, values: Any) -> tuple[FloatArray, FloatArray]:
        """By delay, the rows' values summed over the claims at risk, and over those reported."""
        reported, leaving = self.reports @ values, self._leaving @ values
        if sparse.issparse(values):
            reported, leaving = reported.toarray(), leaving.toarray()
        return np.cumsum(reported - leaving, axis=0) + leaving, reported

    def _denominators(self, risk: FloatArray) -> FloatArray:
        at_risk, reported = self._sums(risk)
        sizes, share = self._ties
        return np.repeat(at_risk, sizes) - share * np.repeat(reported, sizes)

    def _by_delay(self, values: FloatArray) -> FloatArray:
        sizes = self._ties[0]
        sums = np.zeros(len(sizes))
        sums[sizes > 0] = np.add.reduceat(values, (np.cumsum(sizes) - sizes)[sizes > 0])
        return sums

    def _while_at_risk(self, each: FloatArray, less: FloatArray) -> FloatArray:
        """By row, `each` summed over its claims' delays at risk, but `less` at their reports."""
        running = np.cumsum(each)
        return self.claims * running[self.age] - self._by_row @ (running - each + less)

    def loss(self, log_risk: FloatArray) -> float:
        """The negative partial log-likelihood with Efron's ties: equation 3.3."""
        log_risk = np.asarray(log_risk, dtype=np.float64)
        return float(
            np.log(self._denominators(np.exp(log_risk))).sum() - self._row_events @ log_risk
        )

    def _expected(self, risk: FloatArray, inverse: FloatArray) -> FloatArray:
        """By row, its expected number of reports."""
        tied = self._by_delay(self._ties[1] * inverse)
        return risk * self._while_at_risk(self._by_delay(inverse), tied)

    def gradient(self, log_risk: FloatArray) -> FloatArray:
        """The derivative of the loss in each row's log-risk."""
        risk = np.exp(log_risk)
        return self._expected(risk, 1 / self._denominators(risk)) - self._row_events

    def derivatives(self, log_risk: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The first and second derivative in each claim's own log-risk, summed over its row."""
        risk, share = np.exp(log_risk), self._ties[1]
        inverse = 1 / self._denominators(risk)
        first, squared = self._expected(risk, inverse), inverse**2
        second = risk**2 * self._while_at_risk(
            self._by_delay(squared), self._by_delay(share * (2 - share) * squared)
        )
        return first - self._row_events, np.maximum(first - second, 0)

    def newton(
        self, design: sparse.csr_array, coefficients: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The gradient and the full Hessian of the loss, for a log-risk that is linear."""
        log_risk = design @ coefficients
        risk, share = np.exp(log_risk), self._ties[1]
        gradient = self.gradient(log_risk)
        squared = self._denominators(risk) ** -2.0
        plain, once, twice = (self._by_delay(squared * share**power) for power in range(3))
        at_risk, reported = self._sums(sparse.diags_array(risk) @ design)
        cross = (at_risk.T * once) @ reported
        between = (at_risk.T * plain) @ at_risk - cross - cross.T + (reported.T * twice) @ reported
        within = design.T @ (sparse.diags_array(gradient + self._row_events) @ design)
        return gradient @ design, within.toarray() - between

    def baseline(self, log_risk: FloatArray) -> Baseline:
        """The hazard and the development factors that go with these log-risks.

        Equation 3.5 turns a hazard into the factor (2 + hazard) / (2 - hazard), which a slow claim
        can push to infinity and beyond. So it is applied only to the risk set's average claim,
        where it is the chain ladder's factor, and other claims' log factors are in proportion.
        That scaling is our own.
        """
        at_risk, reported = self._counts
        risk, reported_risk = self._sums(np.exp(log_risk))
        hazard, log_factor, variance = np.zeros((3, len(reported)))
        seen, finite = reported > 0, (reported > 0) & self._informative
        hazard[seen] = reported[seen] / (risk - reported_risk / 2)[seen]  # Equation 3.4.
        count, total = reported[finite], at_risk[finite]
        average = count / (total - count / 2)
        to_unit_risk = hazard[finite] / average
        log_factor[seen] = np.inf
        log_factor[finite] = to_unit_risk * np.log((2 + average) / (2 - average))  # Equation 3.5.
        variance[finite] = to_unit_risk**2 * count / (total * (total - count))
        return Baseline(hazard, log_factor, variance)


def longest_supported(delay: IntArray, age: IntArray, fewest: int) -> int:
    """The longest delay seen at which at least `fewest` claims at risk were reported sooner."""
    reported = np.bincount(delay, minlength=int(age.max()) + 1)
    sooner = np.cumsum(reported - np.bincount(age)) + np.bincount(age) - reported
    return int(np.flatnonzero((reported > 0) & (sooner >= fewest)).max(initial=0))
