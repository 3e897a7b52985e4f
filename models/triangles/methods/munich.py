"""The Munich chain ladder of Quarg and Mack (2004).

An origin whose incurred amount is high for its payments goes on to pay more than the chain ladder
says, and its incurred amount develops less. So the two projections draw together.
"""

from dataclasses import dataclass, replace

import numpy as np

from runoff.models.arrays import BoolArray, FloatArray, ratio
from runoff.models.triangles.methods.mack import link_variances, mack
from runoff.models.triangles.projection import Projection
from runoff.models.triangles.selection import Pattern
from runoff.models.triangles.triangle import Triangle


@dataclass(frozen=True)
class Correction:
    """One triangle's step: next = factor * own + slope * (other - usual * own).

    `slopes` are the paper's lambda * sigma / rho, before they are held between -1 and 1.
    """

    factors: FloatArray
    usual: FloatArray
    slopes: FloatArray
    correlation: float

    @classmethod
    def of(cls, own: Triangle, other: Triangle, pattern: Pattern, last_sigma: str) -> "Correction":
        """Regress the residuals of the link ratios on those of the ratio of other to own."""
        mine, theirs = own.cumulative[:, :-1], other.cumulative[:, :-1]
        both = (mine > 0) & (theirs > 0) & own.complete[:, None]
        both &= True if own.ignored is None else ~own.ignored[:, :-1]
        usual = ratio(theirs.sum(axis=0, where=both), mine.sum(axis=0, where=both))
        gaps = np.where(both, ratio(theirs - usual * mine, np.sqrt(np.abs(mine))), 0.0)
        # Where the two triangles are one but for rounding, the gap tells nothing.
        gaps[np.abs(gaps) < 1e-9 * np.sqrt(np.abs(mine))] = 0
        rho = np.sqrt(ratio((gaps**2).sum(axis=0), both.sum(axis=0) - 1))
        deviations, variances = link_variances(own, pattern, last_sigma)
        sigma = np.sqrt(variances.process)
        seen = np.isfinite(deviations)
        seen &= both & (seen.sum(axis=0) > 1) & (sigma > 0) & (rho > 0)
        x, y = ratio(gaps, rho)[seen], ratio(deviations, sigma)[seen]
        correlation = float(ratio(x @ y, x @ x))
        # Sigma is that of a link of weight 1. The slope needs that of a total of 1.
        size = ratio(np.sum(mine, axis=0, where=both), both.sum(axis=0), 1.0)
        slopes = correlation * ratio(sigma * size ** ((1 - pattern.power) / 2), rho)
        return cls(pattern.factors, usual, slopes, correlation)

    def after(self, step: int, own: FloatArray, other: FloatArray, paired: BoolArray) -> FloatArray:
        """The totals at the next age."""
        gap = np.where(paired, other - self.usual[step] * own, 0.0)
        return self.factors[step] * own + np.clip(self.slopes[step], -1, 1) * gap


def munich(
    own: Triangle, other: Triangle, pattern: Pattern, others: Pattern, last_sigma: str
) -> Projection:
    """The future of `own`, with Mack's error of its chain ladder. Neither triangle is widened.

    `others` is the pattern of `other`, without a tail.
    """
    widened, steps = own.with_ages(len(pattern.factors) + 1), len(own.ages) - 1
    mine = Correction.of(own, other, pattern.without_tail(), last_sigma)
    theirs = Correction.of(other, own, others, last_sigma)
    first, second = own.latest, other.cumulative[np.arange(len(own.origins)), own.latest_age]
    paired, means = np.isfinite(second) & own.complete, np.zeros(widened.cumulative.shape)
    for step in range(steps):
        rows = own.future[:, step + 1]
        reached = np.where(rows, mine.after(step, first, second, paired), first)
        second = np.where(rows, theirs.after(step, second, first, paired), second)
        means[:, step + 1], first = reached - first, reached
    if pattern.has_tail:
        means[:, -1] = first * (pattern.tail - 1)
    notes = [
        f"The link ratios follow the ratio to the other triangle with a slope (lambda) of "
        f"{mine.correlation:z.2f}, and the other's with {theirs.correlation:z.2f}. The standard "
        "error is the plain chain ladder's."
    ]
    is_held = (np.abs([mine.slopes, theirs.slopes]) > 1).any(axis=0) & own.future[:, 1:].any(axis=0)
    if is_held.any():
        notes.append(
            f"At {is_held.sum()} of the ages (first: {own.ages[is_held.argmax()]}) the correction "
            "would exceed the gap between paid and incurred that it answers, so it is held to that."
        )
    plain = mack(widened, pattern, last_sigma)
    return replace(plain.moved_to(means), one_year=None, notes=(*plain.notes, *notes))
