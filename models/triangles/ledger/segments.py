"""Each segment's own development, by credibility, and the split of a triangle's future by it."""

from dataclasses import dataclass, replace

import numpy as np

from runoff.models.arrays import FloatArray, ratio, sums_by
from runoff.models.forecast import Groups
from runoff.models.triangles.factors import project
from runoff.models.triangles.incomplete import grossed_up
from runoff.models.triangles.ledger.build import Movements, year_shares
from runoff.models.triangles.part_period import NewestOrigin
from runoff.models.triangles.selection import Pattern
from runoff.models.triangles.triangle import Triangle

# A segment's own factor has half the weight where it is expected to move by this many claims.
HALF_CREDIBLE_CLAIMS = 2.0
MOST_CELLS = 20_000_000


@dataclass(frozen=True)
class Split:
    """A segment's part of a future movement is `offsets + weights * the movement`.

    Both are segments by origins by periods. The parts add up to the movement, and are the
    segments' own if the movement is the sum of those. `years` are as `year_shares` gives them.
    """

    weights: FloatArray
    offsets: FloatArray
    years: FloatArray

    @classmethod
    def of(cls, own: FloatArray | None, movements: Movements, groups: Groups) -> "Split":
        """The split by the segments' `own` futures or, where those are nil, by amounts to date."""
        origins, count = movements.origins, len(groups.segments)
        cell = groups.locate(movements.snapshot.claims)[0] * origins.size + origins.row
        amounts = np.abs(sums_by(cell, movements.by_claim, count * origins.size))
        amounts = amounts.reshape(count, origins.size, 1)
        weights = np.full(amounts.shape, 1 / count)
        own = np.zeros(amounts.shape) if own is None else own
        for size in (
            amounts.sum(axis=1, keepdims=True),
            amounts,
            np.abs(own).sum(axis=2, keepdims=True),
            np.abs(own),
        ):
            weights = np.where(size.any(axis=0), ratio(size, size.sum(axis=0)), weights)
        return cls(weights, own - weights * own.sum(axis=0), year_shares(movements, groups))

    def totals(self, flows: FloatArray, counted: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Paths of origins by periods, as paths by segments by periods and by accident years.

        Only the first periods count, each with its weight in `counted`.
        """
        shape, part = (len(self.weights), *flows.shape[1:]), np.s_[..., : len(counted)]
        weights = np.broadcast_to(self.weights, shape)[part]
        offsets, flows = np.broadcast_to(self.offsets, shape)[part], flows[part] * counted
        by_period = np.einsum("pot,sot->pst", flows, weights) + offsets.sum(axis=1) * counted
        by_origin = np.einsum("pot,sot->pso", flows, weights) + offsets @ counted
        return by_period, np.einsum("pso,osy->psy", by_origin, self.years)


def chain_ladder_means(triangle: Triangle, pattern: Pattern) -> FloatArray:
    """The expected movements of the accidents to date, origins by ages, under these factors."""
    means = project(triangle.with_ages(len(pattern.factors) + 1), pattern.factors)
    if triangle.part is None:
        return means
    return NewestOrigin.of(triangle, triangle.part, pattern).cut_down(means)


def own_futures(movements: Movements, groups: Groups, pattern: Pattern) -> FloatArray | None:
    """Each segment's expected movements by its credible factors: segments by origins by ages.

    None if there is one segment, or too many cells to hold.
    """
    count, steps = len(groups.segments), movements.origins.size - 1
    if count == 1 or count * steps**2 > MOST_CELLS:
        return None
    segment, amounts = groups.locate(movements.snapshot.claims)[0], movements.by_claim
    sign = -1 if amounts.sum() < 0 else 1
    movements = replace(movements, amounts=sign * movements.amounts)
    triangles = [grossed_up(movements.only(segment == n).triangle()) for n in range(count)]
    links = pattern.links[:, :steps]
    volume, growth = (
        np.array([(np.where(links, cells(each), 0) * each.credit).sum(0) for each in triangles])
        for cells in (lambda t: t.cumulative[:, :-1], lambda t: t.incremental[:, 1:])
    )
    size = ratio(sums_by(segment, amounts**2, count), sums_by(segment, np.abs(amounts), count))
    factors = credible_factors(volume, growth, size, pattern)
    return sign * np.array(
        [
            chain_ladder_means(triangle, replace(pattern, factors=own))
            for triangle, own in zip(triangles, factors, strict=True)
        ]
    )


def credible_factors(
    volume: FloatArray, growth: FloatArray, claim_size: FloatArray, pattern: Pattern
) -> FloatArray:
    """Segments by steps in age: each segment's own factors, weighed against the portfolio's.

    `volume` and `growth` are its totals before each step and over it. What it is weighed against is
    the portfolio's growth times its own relative growth at the age before, so that a segment that
    has stopped paying stays so, and a slow one takes more of the tail. A selected factor moves
    every segment's in proportion.
    """
    volume = np.maximum(volume, 0)
    usual = ratio(growth.sum(axis=0), volume.sum(axis=0))
    activity = ratio(np.abs(growth).sum(axis=0), volume.sum(axis=0))
    prior_amount = HALF_CREDIBLE_CLAIMS * claim_size
    factors = np.ones((len(volume), len(pattern.factors)))
    relative: FloatArray = np.ones(len(volume))
    for step, selected in enumerate(pattern.factors - 1):
        if step >= len(usual) or not activity[step]:
            factors[:, step] += relative * selected
            continue
        weight = volume[:, step] * activity[step] + prior_amount
        prior = prior_amount * relative
        own = ratio(growth[:, step] * activity[step] + prior * usual[step], weight, usual[step])
        relative = ratio(np.abs(growth[:, step]) + prior, weight, 1.0)
        factors[:, step] += own + relative * (selected - usual[step])
    return factors
