"""Turning a covariate into a few levels, learned once and applied to any later value."""

from typing import Literal

import numpy as np
import polars as pl

from runoff.models.arrays import BoolArray, FloatArray, IntArray
from runoff.models.component import Learned

FEWEST_A_LEVEL = 20
MOST_CATEGORIES = 60
# Amounts are skewed, and the few largest claims hold much of the reserve.
AMOUNT_QUANTILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995)


class Ranges(Learned):
    """Ordered levels. Level k holds the values above edge k - 1, up to and including edge k.

    The outer levels are open-ended, so no value lies outside the range that was seen. Gaps are a
    last level where `has_gaps`, and otherwise go to the middle one.
    """

    kind: Literal["ranges"] = "ranges"
    edges: tuple[float, ...]
    has_gaps: bool = False

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.edges) + 1 + self.has_gaps

    def levels(self, values: pl.Series | FloatArray | IntArray) -> IntArray:
        """The level of each value."""
        if isinstance(values, pl.Series):
            values = values.cast(pl.Float64, strict=False).to_numpy()
        levels = np.zeros(len(values), dtype=np.int32)
        for edge in self.edges:
            levels += values > edge
        levels[np.isnan(values)] = self.size - 1 if self.has_gaps else len(self.edges) // 2
        return levels


class Categories(Learned):
    """Unordered levels. `None` is a gap. Rare and unseen values share a last level."""

    kind: Literal["categories"] = "categories"
    names: tuple[str | None, ...]

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.names) + 1

    def levels(self, values: pl.Series) -> IntArray:
        """The level of each value."""
        known = values.cast(pl.String).replace_strict(
            pl.Series(self.names, dtype=pl.String),
            pl.Series(range(len(self.names)), dtype=pl.Int32),
            default=len(self.names),
        )
        return known.to_numpy()


Binning = Ranges | Categories
YES_OR_NO = Ranges(edges=(0.0,))


def learn_binning(values: pl.Series, groups: int = 8) -> Binning:
    """Groups of equal size for numbers; the common values for text."""
    numbers = values.cast(pl.Float64, strict=False)
    if numbers.null_count() == values.null_count() < len(values):
        present = numbers.drop_nulls().drop_nans().to_numpy()
        edges = _edges(present, np.arange(1, groups) / groups)
        return Ranges(edges=edges, has_gaps=len(present) < len(values))
    counts = values.cast(pl.String).rename("name").value_counts(name="n")
    common = counts.filter(pl.col("n") >= FEWEST_A_LEVEL)
    ranked = common.sort("n", "name", descending=[True, False])
    return Categories(names=tuple(ranked["name"].head(MOST_CATEGORIES)))


def learn_amounts(values: FloatArray) -> Ranges:
    """A level for nothing paid, then groups that narrow towards the largest amounts."""
    return Ranges(edges=(0.0, *_edges(values[values > 0], np.array(AMOUNT_QUANTILES))))


def learn_periods(values: IntArray) -> Ranges:
    """A level for each of the first whole numbers, then levels that widen by a quarter each."""
    edges, edge = [], int(values.min(initial=1))
    while edge < values.max(initial=0):
        edges.append(float(edge))
        edge += max(1, edge // 4)
    return Ranges(edges=tuple(edges))


def learn_history(values: pl.Series, is_open: BoolArray) -> Ranges:
    """Levels for a feature that moves: a flag, an amount on the open rows, or a count."""
    if values.dtype == pl.Boolean:
        return YES_OR_NO
    if values.dtype.is_float():
        return learn_amounts(values.to_numpy()[is_open])
    return learn_periods(values.to_numpy())


def _edges(values: FloatArray, quantiles: FloatArray) -> tuple[float, ...]:
    """Edges near these quantiles that leave enough values in each level."""
    if values.size == 0:
        return ()
    distinct, counts = np.unique(values, return_counts=True)
    below = np.cumsum(counts)
    if len(distinct) <= len(quantiles) + 1:
        candidates = np.arange(len(distinct))
    else:
        candidates = np.unique(np.searchsorted(below, quantiles * len(values)))
    edges, used = [], 0
    for index in candidates:
        if min(below[index] - used, len(values) - below[index]) >= FEWEST_A_LEVEL:
            # Midway between two values, so that rounding cannot move one across.
            edges.append(float(distinct[index] + distinct[index + 1]) / 2)
            used = below[index]
    return tuple(edges)
