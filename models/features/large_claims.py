"""Keeping one large claim from steering a fit.

Claims above a threshold get a Pareto tail of their own, fitted by its median so that no one claim
moves it. A claim far larger than that tail makes likely for its rank is scaled down for learning.
"""

from dataclasses import replace

import numpy as np
import polars as pl
from scipy import stats

from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray
from runoff.models.component import Learned

LARGE_SHARE, FEWEST_LARGE = 0.02, 10
# A claim is an outlier if one of its rank would be as large only this rarely.
OUTLIER_PROBABILITY = 0.05
# The tail's mean must exist, and a small sample's tail is not trusted to be very light.
SHAPES = (0.25, 0.8)


class ParetoTail(Learned):
    """Above `threshold`, P(size > x) falls as (x / threshold) ** (-1 / shape)."""

    threshold: float
    shape: float

    def factors(self, snapshot: Snapshot) -> FloatArray:
        """What each claim's amounts are multiplied by for learning: 1 for all but outliers."""
        size = incurred(snapshot)
        large = np.flatnonzero(size > self.threshold)
        large = large[np.argsort(-size[large], kind="stable")]
        rank = np.arange(1, len(large) + 1)
        survival = stats.beta.ppf(OUTLIER_PROBABILITY, rank, len(large) + 1 - rank)
        factors = np.ones(len(size))
        factors[large] = np.minimum(self.threshold * survival**-self.shape / size[large], 1)
        # Further down, an excess says that the tail is misjudged, not that a claim is odd.
        factors[large[max(len(large) // 10, 3) :]] = 1
        return factors

    def with_large_claims_capped(self, snapshot: Snapshot) -> Snapshot:
        """The snapshot with each outlier scaled down to the most that is likely for its rank."""
        factors = self.factors(snapshot)
        if (factors == 1).all():
            return snapshot
        by_row = pl.Series(factors[snapshot.transactions["claim"].to_numpy()])
        amounts = pl.col("paid", "restated", "case_reserve")
        return replace(
            snapshot,
            claims=snapshot.claims.with_columns(
                pl.col("paid_to_date", "case_reserve") * pl.Series(factors)
            ),
            transactions=snapshot.transactions.with_columns(amounts * by_row),
        )


def incurred(snapshot: Snapshot) -> FloatArray:
    """Each claim's payments plus its case reserve."""
    claims = snapshot.claims
    return (claims["paid_to_date"] + claims["case_reserve"].fill_null(0).clip(0)).to_numpy()


def learn_tail(snapshot: Snapshot, threshold: float | None = None) -> ParetoTail:
    """The tail above this threshold; by default, that of the largest 2% of claims with a cost."""
    size = np.sort(incurred(snapshot))[::-1]
    size = size[size > 0]
    if threshold is None:
        count = max(round(LARGE_SHARE * len(size)), FEWEST_LARGE)
        threshold = float(size[count] if len(size) > 2 * count else size.max(initial=1))
    large = size[size > threshold]
    shape = np.median(np.log(large / threshold)) / np.log(2) if len(large) else SHAPES[0]
    return ParetoTail(threshold=threshold, shape=float(np.clip(shape, *SHAPES)))
