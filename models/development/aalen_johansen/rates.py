"""The transition rates that claims are simulated with.

They are the Nelson-Aalen increments of definition 1 in Pittarello (2024), chapter 4, but with the
risk set averaged over bands of cumulative paid: the jumps in a band over the amount paid within it.
The bands and the credibility are ours. Jump by jump, a large claim would meet risk sets of one
claim or none, and be certain to pay all the way to the next amount on file.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from runoff.models.arrays import BoolArray, FloatArray, IntArray, StoredArray, ratio, sums_by
from runoff.models.component import Learned
from runoff.models.development.aalen_johansen.groups import Axis, group_count, smoothed
from runoff.models.development.aalen_johansen.history import Steps

# The four rates: the chance of a period without a payment, and of closing in it; the amount paid
# for each jump that ends a period, and the chance that such a jump closes the claim.
IDLE, IDLE_CLOSING, SEVERITY, CLOSING = range(4)
FEWEST_IN_BAND, FEWEST_IN_TOP_BAND = 50, 15
CLOSINGS_AT_THE_TOP = 50
# A sparse cell leans on its neighbours, so it is known as if from at least this many events.
FEWEST_EVENTS = 10


class Rates(Learned):
    """The table's states are the open ones, then one for the period in which a claim reopens.

    Band b holds the amounts above `edges[b - 1]` up to `edges[b]`: so band 0 is nothing paid, and
    the last has no end. `table` is groups by states by bands by the four rates. `overall` is the
    portfolio's table, and `trials` the counts behind it. `recovery` holds, by state, the chance of
    a recovery in a period without a payment, and its share of the amount paid. `reopening` is the
    chance by periods closed and band.
    """

    edges: StoredArray
    table: StoredArray
    overall: StoredArray
    trials: StoredArray
    recovery: StoredArray
    reopening: StoredArray

    @property
    def states(self) -> int:
        """The number of states of the model, the closed one included."""
        return len(self.overall)

    def errors(self, draws: int, rng: np.random.Generator) -> FloatArray:
        """Draws of the estimates' errors, which all groups share: draws by states by bands by 4.

        A severity's error is relative, and a chance's is in units of p(1 - p). Each has mean 0.
        """
        chance = np.clip(self.overall, 1e-6, 1 - 1e-6)
        size = np.maximum(self.trials, FEWEST_EVENTS / np.minimum(chance, 1 - chance))
        drawn = rng.beta(size * chance, size * (1 - chance), (draws, *chance.shape))
        errors = (drawn - chance) / (chance * (1 - chance))
        jumps = np.maximum(self.trials[..., SEVERITY], FEWEST_EVENTS)
        errors[..., SEVERITY] = rng.gamma(jumps, 1 / jumps, (draws, *jumps.shape)) - 1
        return errors


@dataclass(frozen=True)
class Layout:
    """What is fixed before the rates are estimated."""

    states: int
    edges: FloatArray
    axes: Sequence[Axis]
    credibility: float

    @property
    def cells(self) -> int:
        """The size of the table of rates."""
        return group_count(self.axes) * self.states * (len(self.edges) + 1)


def band_edges(steps: Steps, bands: int) -> FloatArray:
    """Zero, then edges that share the jumps equally, then ones that halve what is left of them."""
    jumps = steps.end[steps.end > steps.start]
    count = int(np.clip(len(jumps) // FEWEST_IN_BAND, 1, bands))
    halvings = int(np.log2(max(len(jumps) / count / FEWEST_IN_TOP_BAND, 1)))
    above = np.append(np.arange(1, count), 0.5 ** np.arange(1, halvings + 1)) / count
    edges = np.unique(np.quantile(jumps, 1 - above)) if len(above) else above
    return np.append(0.0, edges[edges < jumps.max()])


def estimate_rates(
    steps: Steps, group: IntArray, layout: Layout, speed: FloatArray | None = None
) -> Rates:
    """The rates of these steps. `group` is by claim, and the `speed` of closing by step."""
    moving = steps[steps.moves]
    open_state = np.minimum(moving.development, layout.states - 1) - 1
    state = np.where(moving.time_closed > 0, layout.states - 1, open_state)
    closes = moving.closes * (
        1.0 if speed is None else _at_todays_speed(moving, state, speed[steps.moves])
    )
    totals, trials = _tallies(moving, closes, group[moving.claim] * layout.states + state, layout)
    overall = _by_state(totals.sum(axis=0), trials.sum(axis=0), layout.credibility)
    table = overall[None]
    if layout.axes:
        by_group = smoothed(layout.axes, totals), smoothed(layout.axes, trials)
        table = _bounded(_credible(*by_group, overall, layout.credibility))
    return Rates(
        edges=layout.edges,
        table=table,
        overall=overall,
        trials=trials.sum(axis=0) + layout.credibility,
        recovery=_recoveries(moving, state, layout.states),
        reopening=_reopenings(steps[steps.time_closed > 0], layout),
    )


def _at_todays_speed(steps: Steps, state: IntArray, speed: FloatArray) -> FloatArray:
    """What a closing in each step counts for: its state's chance today, over that at its speed."""
    speed = np.where(steps.time_closed > 0, 1.0, speed)
    seen = ratio(sums_by(state, steps.closes), np.bincount(state)).clip(1e-6, 1 - 1e-6)
    hazard = (-np.log1p(-seen) * ratio(np.bincount(state), sums_by(state, speed)))[state]
    return np.expm1(-hazard) / np.expm1(-hazard * speed)


def _tallies(
    steps: Steps, closes: FloatArray, cell: IntArray, layout: Layout
) -> tuple[FloatArray, FloatArray]:
    """The numerator and the denominator of each rate, in the shape of the table."""
    size = group_count(layout.axes), layout.states, len(layout.edges) + 1
    first, last = layout.edges.searchsorted(steps.start), layout.edges.searchsorted(steps.end)
    lower = np.append(0.0, layout.edges)

    def tally(band: IntArray, values: FloatArray | BoolArray) -> FloatArray:
        return sums_by(cell * size[2] + band, values, int(np.prod(size))).reshape(size)

    pays = steps.end > steps.start
    starts, idle, jumps = tally(first, pays | ~pays), tally(first, ~pays), tally(last, pays)
    # A step pays through whole bands from its first up to its last, corrected at both ends.
    crossing = np.cumsum(starts - idle - jumps, axis=2)
    paid = crossing * np.diff(lower, append=lower[-1])
    paid += tally(last, steps.end - lower[last]) - tally(first, steps.start - lower[first])
    idle_closings, closings = tally(first, ~pays * closes), tally(last, pays * closes)
    totals = idle, idle_closings, paid.clip(0), closings
    sums = np.stack(totals, axis=-1), np.stack([starts, idle, jumps, jumps], axis=-1)
    # The largest claims stay in the top bands for good, and few have closed there: a chance of
    # closing that was too low by luck would keep them paying for decades.
    top = np.sort(last[steps.closes])[-CLOSINGS_AT_THE_TOP:].min(initial=size[2])
    for each in sums:
        for rate in (IDLE_CLOSING, CLOSING):
            each[..., top:, rate] = each[..., top:, rate].sum(axis=-1, keepdims=True)
    return sums


def _credible(
    totals: FloatArray, trials: FloatArray, prior: FloatArray, prior_trials: float
) -> FloatArray:
    """Ratios by band (the last dimension but one), drawn to the prior's shape at their own level.

    The prior counts as `prior_trials` trials, both in a band and in the level over all bands.
    """
    expected = (trials * prior).sum(axis=-2, keepdims=True)
    count = trials.sum(axis=-2, keepdims=True)
    level = np.divide(
        totals.sum(axis=-2, keepdims=True), expected, out=np.ones_like(count), where=expected > 0
    )
    level = (count * level + prior_trials) / (count + prior_trials)
    return (totals + prior_trials * level * prior) / (trials + prior_trials)


def _bounded(rates: FloatArray) -> FloatArray:
    return np.where(np.arange(4) == SEVERITY, rates, np.minimum(rates, 1))


def _by_state(totals: FloatArray, trials: FloatArray, prior_trials: float) -> FloatArray:
    """Each state leans on the one before it, and the first on all states together."""
    pooled_totals, pooled_trials = totals.sum(axis=0), trials.sum(axis=0)
    mean = pooled_totals.sum(axis=0) / np.maximum(pooled_trials.sum(axis=0), 1)
    prior = _bounded(_credible(pooled_totals, pooled_trials, mean, prior_trials))
    # Severities differ by orders of magnitude between bands, and every band has jumps of its own.
    prior[:, SEVERITY] = pooled_totals[:, SEVERITY] / np.maximum(pooled_trials[:, SEVERITY], 1)
    table = []
    for of_state in zip(totals, trials, strict=True):
        prior = _bounded(_credible(*of_state, prior, prior_trials))
        table.append(prior)
    return np.array(table)


def _recoveries(steps: Steps, state: IntArray, states: int) -> FloatArray:
    """A chance and a share that together give back what was recovered on the amounts at stake."""
    exposed = (steps.end == steps.start) & (steps.start > 0)
    chance = sums_by(state, exposed & (steps.recovery > 0), states)
    chance /= np.maximum(sums_by(state, exposed, states), 1)
    ratio = sums_by(state, steps.recovery * exposed, states)
    ratio /= np.maximum(sums_by(state, steps.start * exposed, states), 1e-300)
    chance = np.clip(ratio, chance, 1)
    return np.array([chance, np.minimum(ratio / np.where(chance > 0, chance, 1), 1)])


def _reopenings(closed: Steps, layout: Layout) -> FloatArray:
    """Periods closed by bands, as far as any claim was seen to reopen. Row 0 is unused."""
    window = int(closed.time_closed[closed.moves].max(initial=0))
    closed, size = closed[closed.time_closed <= window], (window + 1, len(layout.edges) + 1, 1)
    cell = closed.time_closed * size[1] + layout.edges.searchsorted(closed.start)
    totals, trials = (
        sums_by(cell, values, size[0] * size[1]).reshape(size)
        for values in (closed.moves, np.ones(len(closed)))
    )
    mean = np.full((size[1], 1), closed.moves.sum() / max(len(closed), 1))
    by_band = _credible(totals.sum(axis=0), trials.sum(axis=0), mean, layout.credibility)
    return np.minimum(_credible(totals, trials, by_band, layout.credibility)[..., 0], 1)
