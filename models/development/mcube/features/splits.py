"""Binning a number by its effect: section 5.2 of Menvouta, Van Oirbeek and Verdonck (2026).

On bootstrap samples (step 1), values are cut into quantile groups (2), whose effects are estimated
(3), smoothed by loess (4) and cut by a regression tree (5). The trees' splits are then merged (6).
"""

import numpy as np

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.development.mcube.options import MCube
from runoff.models.learners.binning import Ranges

# The paper's 40 groups, with the last cut further: the largest claims hold much of the reserve.
QUANTILES = np.append(np.arange(1, 40) / 40, [0.99, 0.995])
BOOTSTRAPS, LARGEST_SAMPLE = 10, 100_000
SPAN = 0.3
SWEEPS = 6


def learn_splits(
    values: FloatArray, outcome: IntArray, control: IntArray | None, settings: MCube
) -> Ranges:
    """Levels within which the effect of `values` on the outcome is nearly constant.

    The outcome holds classes, each with a curve of its own. Effects are measured net of the levels
    in `control`. NaN is a gap.
    """
    tree_groups, max_levels = settings.tree_groups, settings.max_levels
    known = ~np.isnan(values)
    control = np.zeros(len(values), np.int64) if control is None else control
    values, outcome, control = values[known], outcome[known], control[known]
    edges, medoids, sizes = _quantile_groups(values)
    priority = np.ones(len(edges))
    if len(sizes) > tree_groups:
        group = np.searchsorted(edges, values)
        curves, information = _bootstrap_effects(group, outcome, control, len(sizes))
        smooth = curves @ loess_matrix(medoids, sizes).T
        priority = information @ tree_gains(smooth, sizes, tree_groups)
        # The gains add up to about a chi-square, and a faint effect cannot fill many levels.
        max_levels = min(max_levels, 2 + int(np.sqrt(priority.sum() / BOOTSTRAPS) / 2))
    chosen = _merge(priority, sizes, max_levels, settings.min_level_rows)
    return Ranges(edges=tuple(edges[chosen].tolist()), has_gaps=not known.all())


def size_classes(amounts: FloatArray) -> IntArray:
    """Recoveries and four broad sizes of payment: classes with rows enough for a curve each."""
    broad = np.searchsorted(np.quantile(amounts, [0.3, 0.6, 0.85]), amounts)
    return np.where(amounts < 0, broad.max() + 1, broad)


def _quantile_groups(values: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The edges between the groups, and each group's median and size."""
    if values.size == 0:
        return np.zeros(0), np.zeros(0), np.zeros(1)
    distinct, counts = np.unique(values, return_counts=True)
    below = np.cumsum(counts)
    last = np.searchsorted(below, QUANTILES * len(values))
    # A value that fills a group by itself, such as zero, is kept apart from those below it.
    common = np.flatnonzero(counts >= len(values) / 40)
    last = np.unique(np.concatenate([last, common - 1]))
    last = last[(last >= 0) & (last < len(distinct) - 1)]
    bounds = np.concatenate([[0], below[last], [len(values)]])
    medoids = distinct[np.searchsorted(below, (bounds[:-1] + bounds[1:]) / 2)]
    return (distinct[last] + distinct[last + 1]) / 2, medoids, np.diff(bounds).astype(np.float64)


def _bootstrap_effects(
    group: IntArray, outcome: IntArray, control: IntArray, groups: int
) -> tuple[FloatArray, FloatArray]:
    """The groups' log effects, a row per sample and class, and how much each row can tell."""
    rng = np.random.default_rng(0)
    size = min(len(group), LARGEST_SAMPLE)
    shape = (int(control.max()) + 1, groups)
    cell = control.astype(np.int64) * groups + group
    classes = int(outcome.max()) + 1
    observed = np.bincount(cell * classes + outcome, minlength=shape[0] * groups * classes)
    drawn = rng.multinomial(size, observed / len(cell), BOOTSTRAPS).reshape(-1, *shape, classes)
    shares = observed.reshape(-1, classes).sum(axis=0) / len(cell)
    effects = _multinomial_effects(drawn.astype(np.float64))
    effects -= effects[:, :, [np.argmax(shares)]]
    return effects.transpose(0, 2, 1).reshape(-1, groups), np.tile(shares, BOOTSTRAPS)


def _multinomial_effects(counts: FloatArray) -> FloatArray:
    """Iterative scaling on samples by controls by groups by classes; half a count steadies it."""
    rows = counts.sum(axis=3)
    by_control, by_group = counts.sum(axis=2) + 1e-9, counts.sum(axis=1)
    control, group = by_control / by_control.sum(axis=2, keepdims=True), np.ones_like(by_group)
    for _ in range(SWEEPS):
        exposure = rows / (control @ group.transpose(0, 2, 1))
        group = (by_group + 0.5) / (exposure.transpose(0, 2, 1) @ control + 0.5)
        exposure = rows / (control @ group.transpose(0, 2, 1))
        control = by_control / (exposure @ group + 1e-9)
    return np.log(group)


def loess_matrix(x: FloatArray, weight: FloatArray, span: float = SPAN) -> FloatArray:
    """The matrix that takes values at `x` to their local linear fit, with tricube weights."""
    distance = x[None, :] - x[:, None]
    neighbours = min(max(int(span * len(x)), 4), len(x))
    scaled = distance / np.sort(np.abs(distance), axis=1)[:, [neighbours - 1]]
    local = np.maximum(1 - np.abs(scaled) ** 3, 0) ** 3 * weight
    local /= local.sum(axis=1, keepdims=True)
    centre = (local * scaled).sum(axis=1, keepdims=True)
    variance = (local * (scaled - centre) ** 2).sum(axis=1, keepdims=True)
    return local * (1 - centre * (scaled - centre) / np.maximum(variance, 1e-12))


def tree_gains(curves: FloatArray, weight: FloatArray, leaves: int) -> FloatArray:
    """Grow a regression tree on each curve, best split first: what each split gained, else 0."""
    count, groups = curves.shape
    every, place = np.arange(count), np.arange(groups + 1)
    total = np.pad(np.cumsum(curves * weight, axis=1), ((0, 0), (1, 0)))
    size = np.append(0, np.cumsum(weight))
    is_cut = np.tile((place == 0) | (place == groups), (count, 1))
    gains = np.zeros(is_cut.shape)
    for _ in range(leaves - 1):
        low = np.maximum.accumulate(np.where(is_cut, place, 0), axis=1)
        high = np.minimum.accumulate(np.where(is_cut, place, groups)[:, ::-1], axis=1)[:, ::-1]
        left, right = size - size[low], size[high] - size
        left_sum = total - np.take_along_axis(total, low, axis=1)
        right_sum = np.take_along_axis(total, high, axis=1) - total
        scale = np.where(is_cut, 1, left * right * (left + right))
        gain = (left_sum * right - right_sum * left) ** 2 / scale
        best = gain.argmax(axis=1)
        gains[every, best] += gain[every, best]
        is_cut[every, best] = True
    return gains[:, 1:-1]


def _merge(priority: FloatArray, sizes: FloatArray, max_levels: int, min_rows: int) -> IntArray:
    """The splits of highest priority that leave enough rows in every level.

    Samples put one split at neighbouring places, so a place counts for less beside a chosen one.
    """
    below, priority = np.cumsum(sizes), priority.copy()
    chosen: list[int] = []
    while len(chosen) < max_levels - 1 and priority.max(initial=0) > 0:
        split = int(priority.argmax())
        priority[split] = 0
        if np.abs(below[split] - np.append(below[chosen], [0, below[-1]])).min() >= min_rows:
            chosen.append(split)
            priority[max(split - 1, 0) : split + 2] *= 0.02
    return np.sort(np.array(chosen, dtype=np.int64))
