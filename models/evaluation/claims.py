"""Scoring each open claim's distribution as the engine makes it, so that no paths are kept."""

from dataclasses import fields

import numpy as np

from runoff.models.arrays import BoolArray, FloatArray, IntArray
from runoff.models.scores import Scores, point_scores, score

PERCENTILE_BINS = 20


class ClaimScorer:
    """An observer for `Simulation`. A claim that it is never shown was forecast to pay nothing."""

    def __init__(self, actual: FloatArray, is_scored: BoolArray) -> None:
        self.actual, self.is_scored = actual, is_scored
        self.scores = score(np.zeros((len(actual), 1)), actual)

    def __call__(self, rows: IntArray, ordered: FloatArray) -> None:
        batch = score(ordered, self.actual[rows])
        for field in fields(Scores):
            getattr(self.scores, field.name)[rows] = getattr(batch, field.name)

    def percentiles(self) -> FloatArray:
        """The randomised percentile of each scored claim's outcome."""
        return self.scores.percentile(np.random.default_rng(0))[self.is_scored]

    def histogram(self) -> tuple[int, ...]:
        """How many percentiles fell in each of `PERCENTILE_BINS` equal bins."""
        return tuple(np.histogram(self.percentiles(), PERCENTILE_BINS, (0, 1))[0].tolist())

    def summary(self) -> dict[str, float]:
        """Means over the scored claims. Coverage includes both ends of the interval."""
        scored = self.is_scored
        actual, (q025, q05, q95, q975) = self.actual[scored], self.scores.quantiles[scored].T
        if not scored.any():
            return {}
        percentile = self.percentiles()
        return {
            "claims": float(scored.sum()),
            "crps": float(self.scores.crps[scored].mean()),
            "median_crps": float(np.median(self.scores.crps[scored])),
            "coverage_90": float(((q05 <= actual) & (actual <= q95)).mean()),
            "coverage_95": float(((q025 <= actual) & (actual <= q975)).mean()),
            "randomised_coverage_90": float((np.abs(percentile - 0.5) <= 0.45).mean()),
            "width_90": float((q95 - q05).mean()),
            "width_95": float((q975 - q025).mean()),
            **point_scores(self.scores.mean[scored], actual),
        }
