"""A fitted hazard: the share of any kind of claim that is reported within any delay."""

from typing import Annotated

import numpy as np
from pydantic import Field

from runoff.models.arrays import FloatArray, IntArray, StoredArray
from runoff.models.component import Learned
from runoff.models.counts.reverse.features import Feature
from runoff.models.counts.reverse.learners.network import NetworkRisk
from runoff.models.counts.reverse.learners.splines import CoxRisk
from runoff.models.counts.reverse.learners.trees import TreeRisk
from runoff.models.counts.reverse.sample import Sample

AnyRisk = Annotated[CoxRisk | TreeRisk | NetworkRisk, Field(discriminator="learner")]

# Stands for an infinite log factor, since JSON has no infinity.
INFINITE = 1e6
WIDEST_LOG_RISK = 8.0
BASELINE_BANDS = 12


class Hazard(Learned):
    """A share exp(-risk * to_come[delay]) of claims is reported within a delay.

    A version is one fit of the risk: first that on all claims, then one without each fold.

    `to_come` is versions by delays: the sum of the later log factors of a claim of unit risk.
    `centre` is each version's mean log-risk. `bounds`, versions by 2, keeps a log-risk inside the
    range seen. `baseline` is equation 3.4, and `variance` that of each delay's log factor.
    """

    features: tuple[Feature, ...]
    risk: AnyRisk | None
    centre: StoredArray
    bounds: StoredArray
    baseline: StoredArray
    to_come: StoredArray
    variance: StoredArray

    @classmethod
    def of(cls, sample: Sample, risk: AnyRisk | None) -> "Hazard":
        """Estimate the baseline of each version of the risk."""
        raw = _log_risks(risk, sample.features, sample.matrix)
        centre = raw @ sample.whole.claims / max(sample.whole.claims.sum(), 1)
        log_risks = np.clip(raw - centre[:, None], -WIDEST_LOG_RISK, WIDEST_LOG_RISK)
        baselines = [sample.whole.baseline(each) for each in log_risks]
        return cls(
            features=sample.features,
            risk=risk,
            centre=centre,
            bounds=np.column_stack([log_risks.min(1, initial=0), log_risks.max(1, initial=0)]),
            baseline=baselines[0].hazard,
            to_come=np.array([_tail_sums(np.minimum(b.log_factor, INFINITE)) for b in baselines]),
            variance=baselines[0].variance,
        )

    @property
    def longest(self) -> int:
        """The longest delay, in periods of the resolution."""
        return len(self.baseline) - 1

    def risks(self, matrix: FloatArray) -> FloatArray:
        """The relative risks of these rows: versions by rows."""
        log_risks = _log_risks(self.risk, self.features, matrix) - self.centre[:, None]
        return np.exp(np.clip(log_risks, self.bounds[:, :1], self.bounds[:, 1:]))

    def crps(self, matrix: FloatArray, delay: IntArray) -> FloatArray:
        """Each row's CRPS against its delay, in periods. Risks are rounded to a part in 100."""
        log_risks, kind = np.unique(np.log(self.risks(matrix)[0]).round(2), return_inverse=True)
        below = np.exp(-np.outer(np.exp(log_risks), self.to_come[0]))
        # Before the report the score adds up F^2, and from it on (1 - F)^2.
        before = np.pad((2 * below - 1).cumsum(axis=1), ((0, 0), (1, 0)))
        within = np.minimum(delay, self.longest)
        return ((1 - below) ** 2).sum(axis=1)[kind] + before[kind, within] + delay - within

    def baseline_errors(self) -> FloatArray:
        """Independent changes to `to_come`, each one standard error of a band of delays."""
        delays = np.arange(self.longest + 1)
        band = (BASELINE_BANDS * np.log1p(delays) / np.log(self.longest + 2)).astype(np.int64)
        variances = [self.variance * (band == each) for each in np.unique(band[self.variance > 0])]
        errors = [_tail_sums(each) / np.sqrt(each.sum()) for each in variances]
        return np.reshape(errors, (-1, len(delays)))


def reported_within(delay: IntArray, risk: FloatArray | float, to_come: FloatArray) -> FloatArray:
    """The share of claims reported with at most this delay: equation 3.8."""
    return np.exp(-risk * to_come[np.clip(delay, 0, len(to_come) - 1)]) * (delay >= 0)


def _log_risks(
    risk: AnyRisk | None, features: tuple[Feature, ...], matrix: FloatArray
) -> FloatArray:
    return risk.log_risks(features, matrix) if risk else np.zeros((1, len(matrix)))


def _tail_sums(values: FloatArray) -> FloatArray:
    """For each delay, the sum over the longer ones."""
    return np.append(np.cumsum(values[:0:-1])[::-1], 0.0)
