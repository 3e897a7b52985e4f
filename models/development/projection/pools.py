"""Pools of past steps, which give a claim's value its timing and its distribution.

Each pool of open claims is balanced so that what is paid, plus the value that remains, is on
average the value before the step. The simulated mean is therefore the claim's value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import TypeVar

import numpy as np

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.development.projection.kernel import (
    IS_OPEN,
    JUST_CLOSED,
    SLOTS,
    STAYS_CLOSED,
    Pools,
)
from runoff.models.development.projection.states import States
from runoff.models.development.projection.values import Values
from runoff.models.learners.binning import learn_periods

Built = TypeVar("Built")

FEWEST_STEPS, MOST_OWN_SEGMENTS = 150, 20
SCALE_QUANTILES = (0.15, 0.35, 0.55, 0.75, 0.9)
LARGEST_QUANTILE = 0.99
EXPOSURE_EDGES = (1 / 3, 2 / 3)


@dataclass(frozen=True)
class _Steps:
    """Each past row's step, in units."""

    scale: FloatArray
    paid: FloatArray
    next_scale: FloatArray
    next_value: FloatArray
    status: IntArray
    weight: FloatArray

    def pool(self, rows: IntArray, *, balanced: bool) -> FloatArray:
        """The slots of these rows. Each gets a share in proportion to its weighted scale."""
        # In order of outcome, evenly spaced picks keep the mean far better than random ones.
        outcome = (self.paid + self.next_value)[rows] / self.scale[rows]
        rows = rows[np.argsort(outcome, kind="stable")]
        reach = np.cumsum(self.scale[rows] * self.weight[rows])
        picked = rows[np.searchsorted(reach, (np.arange(SLOTS) + 0.5) / SLOTS * reach[-1])]
        scale = self.scale[picked]
        mean = float(((self.paid + self.next_value)[picked] / scale).mean())
        if balanced and mean > 0.2:
            scale = scale * mean
        return np.column_stack(
            [self.paid[picked] / scale, self.next_scale[picked] / scale, self.status[picked]]
        )


def build_pools(
    fit: Values,
    states: States,
    values: FloatArray,
    scale: FloatArray,
    weight: FloatArray,
    exposure: FloatArray,
    segment: IntArray,
) -> Pools:
    """`exposure` and `segment` have an entry per claim.

    Lines of business run off at very different speeds, so a segment with steps enough has pools of
    its own. The others draw from the whole portfolio.
    """
    is_open, past = states.time_closed == 0, ~states.is_today
    moved = is_open | (states.paid != 0)
    status = np.where(states.settles, np.where(moved, JUST_CLOSED, STAYS_CLOSED), IS_OPEN)
    paid = states.paid / fit.design.unit
    steps = _Steps(scale, paid, states.following(scale), states.following(values), status, weight)
    # A claim in its last counted period has no next value, so its step suits no younger claim.
    goes_on = past & (states.development != fit.design.longest)
    later = np.flatnonzero(past & is_open & (states.development > 1))
    if goes_on[later].any():
        later = later[goes_on[later]]
    new = np.flatnonzero(past & (states.development == 1))
    new = new if len(new) else later
    pools: list[FloatArray] = []

    def add(rows: IntArray) -> int:
        pools.append(steps.pool(rows, balanced=True))
        return len(pools) - 1

    def by_exposure(rows: IntArray) -> list[int]:
        share = np.searchsorted(EXPOSURE_EDGES, exposure[states.claim[rows]])
        return [add(_nearest(rows, share, k, k)) for k in range(len(EXPOSURE_EDGES) + 1)]

    def by_age_and_size(rows: IntArray) -> tuple[IntArray, FloatArray]:
        return _open_pools(rows, states.development, scale, oldest, add)

    oldest, of_row = int(states.development[later].max()), segment[states.claim]
    segments = int(segment.max()) + 1
    of_new = _for_each_segment(by_exposure, new, of_row, segments)
    of_open, edges = zip(*_for_each_segment(by_age_and_size, later, of_row, segments), strict=True)

    closed = np.flatnonzero(past & ~is_open)
    classes = fit.design.closed_class(states.time_closed[closed])
    seen = np.unique(classes)
    wanted = fit.design.closed_class(np.arange(fit.design.window + 1 if len(seen) else 1))
    of_closed = len(pools) + np.searchsorted(seen, wanted).clip(max=len(seen) - 1)
    pools += [steps.pool(closed[classes == each], balanced=False) for each in seen]
    return Pools(
        np.array(pools),
        np.array(of_new),
        np.array(of_open),
        of_closed,
        np.array(edges),
        fit.design.longest or 2**62,
        float(np.quantile(scale[later], LARGEST_QUANTILE)),
    )


def _for_each_segment(
    build: Callable[[IntArray], Built], rows: IntArray, segment: IntArray, segments: int
) -> list[Built]:
    """What is built from each segment's own rows or, where those are too few, from all."""
    counts = np.bincount(segment[rows], minlength=segments)
    largest = np.argsort(-counts, kind="stable")[:MOST_OWN_SEGMENTS]
    by_segment = {k: build(rows[segment[rows] == k]) for k in largest if counts[k] >= FEWEST_STEPS}
    shared = cache(lambda: build(rows))
    return [by_segment[k] if k in by_segment else shared() for k in range(segments)]


def _open_pools(
    rows: IntArray,
    development: IntArray,
    scale: FloatArray,
    oldest: int,
    add: Callable[[IntArray], int],
) -> tuple[IntArray, FloatArray]:
    """The pools of these rows by development and class of scale, and the edges of the classes."""
    quantiles = SCALE_QUANTILES[:: 1 if len(rows) >= 20 * FEWEST_STEPS else 2]
    edges = np.unique(np.quantile(scale[rows], quantiles if len(rows) >= 4 * FEWEST_STEPS else ()))
    size, ages = np.searchsorted(edges, scale[rows]), learn_periods(development[rows])
    pools = np.zeros((ages.size, len(SCALE_QUANTILES) + 1), dtype=np.int64)
    for k in range(len(edges) + 1):
        alike = _nearest(rows, size, k, k)
        for age, (low, high) in enumerate(pairwise((0, *ages.edges, np.inf))):
            pools[age, k] = add(_nearest(alike, development[alike], low + 1, high))
    unused = np.full(len(SCALE_QUANTILES) - len(edges), np.inf)
    return pools[ages.levels(np.arange(oldest + 2))], np.append(edges, unused)


def _nearest(rows: IntArray, place: IntArray, low: float, high: float) -> IntArray:
    """The rows placed from `low` to `high`, and as many neighbours as make enough."""
    distance = np.maximum(low - place, place - high).clip(0)
    enough = min(FEWEST_STEPS, len(rows)) - 1
    return rows[distance <= np.partition(distance, enough)[enough]]
