"""Balance by size: simulated amounts take the spread of real ones, and not just their mean.

A family that is right in its mean can be far out in its upper tail, which is all that a layer
of reinsurance sees. This step is ours, not the paper's.
"""

import numpy as np

from runoff.models.arrays import FloatArray, StoredArray, ratio
from runoff.models.component import Learned

FEWEST_IN_BAND, ROUNDS, SAME_KNOT = 10, 6, 1e-9
# The last knot lies this many times beyond the largest band, so larger amounts keep its ratio.
FAR = 1e9


class SizeBalance(Learned):
    """A rising broken line from `simulated` amounts to `actual` ones. Both start at zero."""

    simulated: StoredArray
    actual: StoredArray

    def apply(self, amounts: FloatArray) -> FloatArray:
        """The balanced amounts. Those below zero stay as they are."""
        return np.interp(amounts, self.simulated, self.actual) + np.minimum(amounts, 0)


def learn_size_balance(simulated: FloatArray, actual: FloatArray, count: int) -> SizeBalance | None:
    """Match the means of the smaller half, the next quarter, and so on, of two samples.

    `count` is the number of real amounts behind `actual`. Each band holds at least a few of them.
    """
    halvings = int(np.log2(max(count / FEWEST_IN_BAND, 1)))
    levels = np.append(1 - 0.5 ** np.arange(halvings + 1), 1)
    simulated = np.sort(simulated.clip(0))
    means, wanted = (_band_means(each, levels) for each in (simulated, np.sort(actual.clip(0))))
    if not halvings or min(means[-1], wanted[-1]) <= 0:
        return None
    # Bands that hold nothing but nil claims, or claims at their limit, share one knot.
    is_knot, heights = np.diff(means, prepend=0) > SAME_KNOT * means[-1], wanted
    for _ in range(ROUNDS):
        line = [np.r_[0, each[is_knot], FAR * each[is_knot][-1]] for each in (means, heights)]
        # The line bends within each band, so it meets their means only after a few corrections.
        reached = _band_means(np.interp(simulated, *line), levels)
        heights = np.maximum.accumulate(heights * ratio(wanted, reached, 1.0))
    return SizeBalance(simulated=line[0], actual=line[1])


def _band_means(amounts: FloatArray, levels: FloatArray) -> FloatArray:
    """The mean of these sorted amounts between each two quantiles."""
    below = np.append(0, amounts.cumsum()) / len(amounts)
    return np.diff(np.interp(levels, np.linspace(0, 1, len(below)), below)) / np.diff(levels)
