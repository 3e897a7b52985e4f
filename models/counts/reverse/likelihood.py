"""The partial likelihood that the three learners share, and the baseline hazard.

Read backwards, a delay is left-truncated: a claim is at risk from its age at the valuation date
down to its own delay. Claims that agree in age and features share a row, and every sum over a risk
set is a cumulative sum over delays.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from runoff.models.arrays import BoolArray, FloatArray, IntArray, sums_by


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
        return len(self._ties[0])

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
        """Each event's delay, and the share of its tie that Efron takes to have gone before it."""
        sizes = (self._counts[1] * self._informative).astype(np.int64)
        delay = np.repeat(np.arange(len(sizes)), sizes)
        return delay, (np.arange(len(delay)) - (np.cumsum(sizes) - sizes)[delay]) / sizes[delay]

    @cached_property
    def _leaving(self) -> sparse.csr_array:
        rows = np.arange(len(self.age))
        return sparse.csr_array((self.claims, (self.age, rows)), self.reports.shape)

    def _sums(self, values: Any) -> tuple[FloatArray, FloatArray]:
        """By delay, the rows' values summed over the claims at risk, and over those reported."""
        reported, leaving = self.reports @ values, self._leaving @ values
        if sparse.issparse(values):
            reported, leaving = reported.toarray(), leaving.toarray()
        return np.cumsum(reported - leaving, axis=0) + leaving, reported

    def _denominators(self, risk: FloatArray) -> FloatArray:
        at_risk, reported = self._sums(risk)
        delay, share = self._ties
        return at_risk[delay] - share * reported[delay]

    def _by_delay(self, values: FloatArray) -> FloatArray:
        return sums_by(self._ties[0], values, self.reports.shape[0])

    def _while_at_risk(self, each: FloatArray, less: FloatArray) -> FloatArray:
        """By row, `each` summed over its claims' delays at risk, but `less` at their reports."""
        running = np.cumsum(each)
        return self.claims * running[self.age] - (running - each + less) @ self.reports

    def loss(self, log_risk: FloatArray) -> float:
        """The negative partial log-likelihood with Efron's ties: equation 3.3."""
        log_risk = np.asarray(log_risk, dtype=np.float64)
        return float(
            np.log(self._denominators(np.exp(log_risk))).sum() - self._row_events @ log_risk
        )

    def derivatives(self, log_risk: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The first and second derivative in each claim's own log-risk, summed over its row."""
        risk, share = np.exp(log_risk), self._ties[1]
        inverse = 1 / self._denominators(risk)
        squared = inverse**2
        first = risk * self._while_at_risk(self._by_delay(inverse), self._by_delay(share * inverse))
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
        gradient = self.derivatives(log_risk)[0]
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
        """
        at_risk, reported = self._counts
        risk, reported_risk = self._sums(np.exp(log_risk))
        hazard, log_factor, variance = np.zeros((3, len(reported)))
        seen, finite = reported > 0, (reported > 0) & self._informative
        hazard[seen] = reported[seen] / (risk - reported_risk / 2)[seen]
        count, total = reported[finite], at_risk[finite]
        average = count / (total - count / 2)
        to_unit_risk = hazard[finite] / average
        log_factor[seen] = np.inf
        log_factor[finite] = to_unit_risk * np.log((2 + average) / (2 - average))
        variance[finite] = to_unit_risk**2 * count / (total * (total - count))
        return Baseline(hazard, log_factor, variance)


def longest_supported(delay: IntArray, age: IntArray, fewest: int) -> int:
    """The longest delay seen at which at least `fewest` claims at risk were reported sooner."""
    reported = np.bincount(delay, minlength=int(age.max()) + 1)
    sooner = np.cumsum(reported - np.bincount(age)) + np.bincount(age) - reported
    return int(np.flatnonzero((reported > 0) & (sooner >= fewest)).max(initial=0))
