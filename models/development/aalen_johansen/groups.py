"""Conditioning on covariates: exact groups for categories, kernel weights for numbers."""

import math
from collections.abc import Sequence
from datetime import date

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Grid
from runoff.models.arrays import FloatArray, IntArray, StoredArray
from runoff.models.component import Learned
from runoff.models.features.panel import static_features
from runoff.models.features.traits import Traits, trait, traits_of
from runoff.models.learners.binning import Binning, Ranges, learn_binning
from runoff.models.learners.level_names import observed_names

# A number is estimated at this many points, so that the work grows only in step with the claims.
POINTS = 12
# The normal reference rule for Epanechnikov's kernel, on ranks from 0 to 1.
REFERENCE_BANDWIDTH = 2.34 / math.sqrt(12)


class Axis(Learned):
    """A covariate's levels. `weights[a, b]` is what a claim of level b counts for at level a."""

    name: str
    binning: Binning
    labels: tuple[str, ...]
    weights: StoredArray


def claim_traits(claims: pl.DataFrame, covariates: pl.DataFrame, grid: Grid, as_of: date) -> Traits:
    """All that the model can condition on."""
    static = static_features(claims, pl.DataFrame(), grid, as_of)
    days = claims["accident_date"].cast(pl.Int64)
    return traits_of(claims, covariates) | {
        "accident_date": (1970 + days / 365.2425).round(3),
        "reporting_delay": static["reporting_delay"],
        "first_exposure": static["first_exposure"].round(3),
    }


def learn_axis(name: str, values: pl.Series, bandwidth: float | None) -> Axis:
    """Levels, and Epanechnikov weights on their ranks. Gaps and codes are groups of their own."""
    binning = learn_binning(values, POINTS)
    weights = np.eye(binning.size)
    if isinstance(binning, Ranges) and values.n_unique() > POINTS:
        ordered = len(binning.edges) + 1
        counts = np.bincount(binning.levels(values), minlength=ordered)[:ordered]
        rank = (counts.cumsum() - counts / 2) / counts.sum()
        width = bandwidth or REFERENCE_BANDWIDTH * counts.sum() ** -0.2
        weights[:ordered, :ordered] = np.maximum(
            1 - (np.subtract.outer(rank, rank) / width) ** 2, 0
        )
    return Axis(name=name, binning=binning, labels=observed_names(binning, values), weights=weights)


def group_count(axes: Sequence[Axis]) -> int:
    """The number of combinations of levels."""
    return math.prod(axis.binning.size for axis in axes)


def group_of(axes: Sequence[Axis], traits: Traits) -> IntArray:
    """Each claim's combination of levels."""
    group = np.zeros(len(traits["segment"]), dtype=np.int64)
    for axis in axes:
        group = group * axis.binning.size + axis.binning.levels(trait(traits, axis.name))
    return group


def _levels(axes: Sequence[Axis], group: int) -> list[tuple[Axis, int]]:
    levels = np.unravel_index(group, [axis.binning.size for axis in axes])
    return list(zip(axes, map(int, levels), strict=True))


def weights_at(axes: Sequence[Axis], group: int) -> FloatArray:
    """What a claim of each group counts for in the estimate for this one."""
    weights: FloatArray = np.ones(1)
    for axis, level in _levels(axes, group):
        weights = np.kron(weights, axis.weights[level])
    return weights


def group_name(axes: Sequence[Axis], group: int) -> str:
    """The group in words."""
    return (
        ", ".join(f"{axis.name}: {axis.labels[at]}" for axis, at in _levels(axes, group)) or "all"
    )


def smoothed(axes: Sequence[Axis], tally: FloatArray) -> FloatArray:
    """Sums whose first dimension is the group, with each group's weights: equations 4.4 and 4.5."""
    result = tally.reshape(*(axis.binning.size for axis in axes), -1)
    for number, axis in enumerate(axes):
        result = np.moveaxis(np.tensordot(axis.weights, result, (1, number)), 0, number)
    return result.reshape(tally.shape)
