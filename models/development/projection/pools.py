"""Pools of past steps, which give a claim's value its timing and its distribution.

Each pool of open claims is balanced so that what is paid, plus the value that remains, is on
average the value before the step. The simulated mean is therefore the regression's value.
"""

from dataclasses import dataclass

import numpy as np

from runoff.models.arrays import FloatArray, IntArray, ratio, sums_by
from runoff.models.development.projection.states import States
from runoff.models.development.projection.values import Values
from runoff.models.learners.binning import learn_periods
from runoff.models.simulation.resampled import HAS_MOVED, IS_OPEN, LIES_STILL, SLOTS, Pools

FEWEST_STEPS = 150
CLOSED_ROUNDS = 40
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

    def pool(self, rows: IntArray, *, balanced: bool) -> FloatArray:
        """The slots of these rows. Each gets a share in proportion to its scale."""
        # In order of outcome, evenly spaced picks keep the mean far better than random ones.
        outcome = (self.paid + self.next_value)[rows] / self.scale[rows]
        rows = rows[np.argsort(outcome, kind="stable")]
        reach = np.cumsum(self.scale[rows])
        picked = rows[np.searchsorted(reach, (np.arange(SLOTS) + 0.5) / SLOTS * reach[-1])]
        scale = self.scale[picked]
        mean = float(((self.paid + self.next_value)[picked] / scale).mean())
        if balanced and mean > 0.2:
            scale = scale * mean
        return np.column_stack(
            [self.paid[picked] / scale, self.next_scale[picked] / scale, self.status[picked]]
        )


def scales(fit: Values, states: States, mix: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each row's value, and the positive scale that its steps are in proportion to."""
    values = fit.of(states, mix)
    is_new = states.development == 1
    values[is_new] = fit.mean_cost * mix[states.claim[is_new]]
    own, paid = fit.design.closed_class(states.time_closed), states.paid / fit.design.unit
    # A closed claim's scale follows its value, as far as that keeps it positive.
    plain = fit.design.closed_scale(states)
    rate = ratio(sums_by(own, values), sums_by(own, plain))[own]
    following = np.clip(ratio(values * np.sign(rate), np.abs(rate), 1.0), plain / 4, plain * 4)
    scale = np.where(own == 0, values, following)
    # Closed claims' pools cannot be balanced, since their mean may be zero or less. So their values
    # are made the pools' own means, which the open claims' pools then allow for.
    past = ~states.is_today
    held = sums_by(own, scale * past)
    for _ in range(CLOSED_ROUNDS * bool(own.any())):
        rates = ratio(sums_by(own, (paid + states.following(values)) * past), held)
        values = np.where(own > 0, rates[own] * scale, values)
    return values, scale


def build_pools(
    fit: Values, states: States, values: FloatArray, scale: FloatArray, exposure: FloatArray
) -> Pools:
    """The first pools serve a claim's first period, by the class of its exposure."""
    is_open, past = states.time_closed == 0, ~states.is_today
    moved = is_open | (states.paid != 0)
    status = np.where(states.settles, np.where(moved, HAS_MOVED, LIES_STILL), IS_OPEN)
    paid = states.paid / fit.design.unit
    steps = _Steps(scale, paid, states.following(scale), states.following(values), status)
    # A claim in its last counted period has no next value, so its step suits no younger claim.
    goes_on = past & (states.development != fit.design.longest)
    later = np.flatnonzero(past & is_open & (states.development > 1))
    if goes_on[later].any():
        later = later[goes_on[later]]
    new = np.flatnonzero(past & (states.development == 1))
    new = new if len(new) else later
    share = np.searchsorted(EXPOSURE_EDGES, exposure[states.claim[new]])
    pools = [steps.pool(_nearest(new, share, k, k), balanced=True) for k in range(3)]

    quantiles = SCALE_QUANTILES[:: 1 if len(later) >= 20 * FEWEST_STEPS else 2]
    edges = np.unique(
        np.quantile(scale[later], quantiles if len(later) >= 4 * FEWEST_STEPS else ())
    )
    size = np.searchsorted(edges, scale[later])
    ages = learn_periods(states.development[later])
    of_open = np.zeros((ages.size, len(edges) + 1), dtype=np.int64)
    bounds = (0, *ages.edges, np.inf)
    for k in range(len(edges) + 1):
        alike = _nearest(later, size, k, k)
        for age in range(ages.size):
            of_open[age, k] = len(pools)
            rows = _nearest(alike, states.development[alike], bounds[age] + 1, bounds[age + 1])
            pools.append(steps.pool(rows, balanced=True))

    closed = np.flatnonzero(past & ~is_open)
    own = fit.design.closed_class(states.time_closed[closed])
    seen = np.unique(own)
    wanted = fit.design.closed_class(np.arange(fit.design.window + 1 if len(seen) else 1))
    of_closed = len(pools) + np.searchsorted(seen, wanted).clip(max=len(seen) - 1)
    pools += [steps.pool(closed[own == each], balanced=False) for each in seen]
    by_development = ages.levels(np.arange(2 + int(max(ages.edges, default=0))))
    return Pools(
        np.array(pools),
        of_open[by_development],
        of_closed,
        edges,
        fit.design.longest or 2**62,
        float(np.quantile(scale[later], LARGEST_QUANTILE)),
    )


def _nearest(rows: IntArray, place: IntArray, low: float, high: float) -> IntArray:
    """The rows placed from `low` to `high`, and as many neighbours as make enough."""
    distance = np.maximum(low - place, place - high).clip(0)
    enough = min(FEWEST_STEPS, len(rows)) - 1
    return rows[distance <= np.partition(distance, enough)[enough]]
