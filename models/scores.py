"""Scores of a simulated forecast against what then happened."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from runoff.models.arrays import FloatArray
from runoff.models.compiler import compiled

LEVELS = (0.025, 0.05, 0.95, 0.975)


@dataclass(frozen=True)
class Scores:
    """An entry per forecast. `below` and `tied` are shares of paths, against the outcome."""

    mean: FloatArray
    quantiles: FloatArray  # forecasts by `LEVELS`
    crps: FloatArray
    below: FloatArray
    tied: FloatArray

    def percentile(self, rng: np.random.Generator | None = None) -> FloatArray:
        """Where each outcome fell, from 0 to 1: midway through its ties, or at random among them.

        Only the random one is uniform for a true forecast of a claim that may pay nothing.
        """
        return self.below + self.tied * (0.5 if rng is None else rng.random(len(self.tied)))


def score(ordered: FloatArray, outcomes: FloatArray) -> Scores:
    """Score each row of sorted paths against its outcome.

    CRPS is E|X - y| - E|X - X'| / 2 over the paths (Gneiting and Raftery 2007).
    """
    paths = ordered.shape[1]
    place = np.array(LEVELS) * (paths - 1)
    low, high = ordered[:, np.floor(place).astype(int)], ordered[:, np.ceil(place).astype(int)]
    mean, crps, below, tied = _in_one_pass(np.ascontiguousarray(ordered), np.array(outcomes, float))
    return Scores(mean, low + (high - low) * (place % 1), crps, below, tied)


@compiled
def _in_one_pass(ordered: FloatArray, outcomes: FloatArray) -> FloatArray:
    rows, paths = ordered.shape
    result = np.zeros((4, rows))
    for row in range(rows):
        outcome, total, distance, spread, below, tied = outcomes[row], 0.0, 0.0, 0.0, 0, 0
        for rank in range(paths):
            value = ordered[row, rank]
            total += value
            distance += abs(value - outcome)
            spread += (2 * rank + 1 - paths) * value
            below += value < outcome
            tied += value == outcome
        result[0, row], result[1, row] = total, distance - spread / paths
        result[2, row], result[3, row] = below, tied
    return result / paths


def crps(sample: FloatArray, outcome: float) -> float:
    """The CRPS of one sample, in any order."""
    return float(score(np.sort(sample)[None, :].astype(float), np.array([outcome])).crps[0])


def concordance(predicted: FloatArray, actual: FloatArray) -> float:
    """Of the pairs whose outcomes differ, the share ranked rightly. A tied forecast counts half."""
    untied_actual, untied_predicted = _untied_pairs(actual), _untied_pairs(predicted)
    if untied_actual == 0 or untied_predicted == 0:
        return 0.5 if untied_actual else float("nan")
    tau = stats.kendalltau(predicted, actual, method="asymptotic" if len(actual) > 2 else "auto")
    return float(1 + tau.statistic * np.sqrt(untied_predicted / untied_actual)) / 2


def _untied_pairs(values: FloatArray) -> float:
    ties = np.unique(values, return_counts=True)[1].astype(float)
    return float(len(values) ** 2 - (ties**2).sum()) / 2


def spearman(predicted: FloatArray, actual: FloatArray) -> float:
    """The correlation of ranks; undefined where either side is constant."""
    if len(actual) < 2 or np.ptp(predicted) == 0 or np.ptp(actual) == 0:
        return float("nan")
    return float(stats.spearmanr(actual, predicted).statistic)


def point_scores(predicted: FloatArray, actual: FloatArray) -> dict[str, float]:
    """Accuracy and ranking of claims' means (Menvouta, Van Oirbeek and Verdonck 2026).

    Bias is the mean of predicted less actual. sMAPE runs from 0 to 200, and is 0 where both are.
    """
    error, size = predicted - actual, np.abs(predicted) + np.abs(actual)
    return {
        "bias": float(error.mean()),
        "mae": float(np.abs(error).mean()),
        "rmse": float(np.sqrt((error**2).mean())),
        "smape": float(200 * (np.abs(error) / np.where(size > 0, size, 1)).mean()),
        "concordance": concordance(predicted, actual),
        "spearman": spearman(predicted, actual),
    }
