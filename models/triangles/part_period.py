"""The newest origin between period ends, when only some of its accidents have happened.

A method develops it as a whole period: the factor from 6 to 18 months takes in the accidents of
the second half year. The reserve is for the accidents to date, so the projection is cut down to
the share that the same part of the earlier origins had at each age.

A few weeks' payments say little, so they count by their credibility. The rest of the weight goes
to the level of the earlier origins, moved by the number of claims reported.
"""

from dataclasses import dataclass, replace

import numpy as np

from runoff.models.arrays import FloatArray, ratio
from runoff.models.triangles.methods.bootstrap import residuals
from runoff.models.triangles.methods.bornhuetter_ferguson import (
    DECAY_A_YEAR,
    developed_shares,
    log_trend,
)
from runoff.models.triangles.projection import Errors, Projection, gamma_around
from runoff.models.triangles.selection import Pattern
from runoff.models.triangles.triangle import PartPeriod, Triangle, ramp

# The relative error of an ultimate that is foreseen from the earlier origins.
PRIOR_ERROR = 0.15
# The usual number of claims counts for as much as this many that are reported.
PRIOR_CLAIMS = 10


@dataclass(frozen=True)
class NewestOrigin:
    """How to turn a whole period's projection into that of its accidents to date.

    `kept` is their share of the whole period's running total at each age. `prior` is their future
    by the prior ultimate, and `credibility` the weight of their own amount to date.
    """

    latest: float
    kept: FloatArray
    prior: FloatArray
    credibility: float

    @classmethod
    def of(
        cls, triangle: Triangle, part: PartPeriod, pattern: Pattern, ultimate: float | None = None
    ) -> "NewestOrigin":
        """With a whole period's prior `ultimate`, the amount to date gets no weight."""
        shares, kept = pattern_shares(triangle, pattern), kept_shares(triangle, part, pattern)
        credibility = 0.0
        if ultimate is None:
            ultimate, credibility = _prior_and_credibility(triangle, part, shares)
        prior = ultimate * np.diff(shares * kept, prepend=shares[0])
        return cls(float(triangle.latest[-1]), kept, prior, credibility)

    def cut_down(self, means: FloatArray) -> FloatArray:
        """A triangle's expected movements, without those of the accidents still to happen."""
        own = np.diff((self.latest + means[-1].cumsum()) * self.kept, prepend=self.latest)
        return np.vstack([means[:-1], self.credibility * own + (1 - self.credibility) * self.prior])


def to_date(
    triangle: Triangle, pattern: Pattern, projection: Projection, ultimate: float | None = None
) -> Projection:
    """The projection of the accidents up to the valuation date.

    A method that has a prior `ultimate` for the newest origin gives it, and keeps its own range.
    """
    if triangle.part is None:
        return projection
    newest = NewestOrigin.of(triangle, triangle.part, pattern, ultimate)
    means, weight = newest.cut_down(projection.means), newest.credibility
    note = f"The origin to {triangle.origins[-1]} is reserved for its accidents to that day only."
    if ultimate is None:
        note += (
            f" Its own amount has a credibility of {weight:.0%}, and the rest follows the earlier "
            "origins and its number of claims."
        )
    else:
        weight = 1.0
    prior = (1 - weight) * newest.prior
    process = residuals(triangle).dispersion * np.abs(prior)
    # The error that is left after weighing two estimates falls with the weight, not its square.
    level = (1 - weight) * (PRIOR_ERROR * newest.prior.sum()) ** 2

    def draw(paths: int, rng: np.random.Generator) -> FloatArray:
        cells = projection.draw(paths, rng)
        ones = np.ones((paths, 1))
        scale = gamma_around(ones, ones * ratio(level, prior.sum() ** 2).clip(max=1), rng)
        noise = gamma_around(scale * prior, scale * process, rng) - prior
        departure = weight * newest.kept[-1] * (cells[:, -1] - projection.means[-1])
        cells[:, -1] = means[-1] + departure + noise
        return cells

    def rescaled(errors: Errors | None) -> Errors | None:
        added = min(level, prior.sum() ** 2) + process.sum()
        return errors and errors.with_newest(weight * newest.kept[-1], added)

    return replace(
        projection,
        means=means,
        draw=draw,
        errors=rescaled(projection.errors),
        one_year=rescaled(projection.one_year),
        notes=(*projection.notes, note),
    )


def pattern_shares(triangle: Triangle, pattern: Pattern) -> FloatArray:
    """The share developed at each age: none at the first, if no origin ever had an amount by it."""
    shares = developed_shares(pattern.factors)
    if triangle.cumulative[:, 0].sum(where=pattern.links[:, 0]) <= 0 and pattern.factors[0] == 1:
        shares[0] = 0
    return shares


def kept_shares(triangle: Triangle, part: PartPeriod, pattern: Pattern) -> FloatArray:
    """The share of a whole origin's running total that is from its part to date, at each age.

    It moves from age to age as it did in the origins that made that step, so that the part gets
    the factors of the like parts. Where those were unusually small, it moves less.
    """
    steps = len(triangle.ages) - 1
    credit = (pattern.links[:, :steps] * triangle.credit * triangle.complete[:, None]).T

    def share(ages: slice, otherwise: float) -> FloatArray:
        like, whole = (
            (np.nan_to_num(cells[:, ages]).T * credit).sum(axis=1)
            for cells in (part.alike, triangle.cumulative)
        )
        return ratio(like, whole, otherwise)

    before, after = share(np.s_[:-1], np.nan), share(np.s_[1:], np.nan)
    before[0], after[0] = 1, np.nan_to_num(after[0], nan=part.elapsed)
    kept = np.ones(len(pattern.factors) + 1)
    for step, change in enumerate(np.nan_to_num(after - before)):
        change *= kept[step] / before[step] if before[step] > kept[step] else 1
        kept[step + 1 :] = min(max(kept[step] + change, 0), 1)
    return kept


def _prior_and_credibility(
    triangle: Triangle, part: PartPeriod, shares: FloatArray
) -> tuple[float, float]:
    """The newest origin's ultimate as a whole period, and the weight of its own amount against it.

    The prior is a Cape Cod with trend and decay, whose exposure is the number of claims reported
    by the same day of each period. The weight is Bühlmann's, from how well the amount by that day
    foretold the earlier ultimates. It comes to 1 at the end of the period.
    """
    past = triangle.complete.copy()
    past[-1] = False
    if triangle.starts_late and past[1:].any():
        past[0] = False
    if not (triangle.latest[-2] or part.claims[-1]):
        return 0.0, 1.0  # The book is closed.
    latest, developed = triangle.latest * past, shares[triangle.latest_age]
    back = np.arange(len(past))[::-1]
    exposure = part.claims + PRIOR_CLAIMS
    exposure = exposure * np.exp(-log_trend(latest / exposure, developed) * back)
    nearness = past * DECAY_A_YEAR ** (back / triangle.ages_a_year)
    ultimate = float(exposure[-1] * ratio(latest @ nearness, (exposure * developed) @ nearness))
    if ultimate <= 0:
        return 0.0, 1.0
    rows = triangle.links[:, 0] & past & (latest > 0)
    expected = shares[0] * ratio(latest, developed)[rows]
    misses = ratio((triangle.cumulative[rows, 0] - expected) ** 2, expected)
    noise = misses.sum() / (len(misses) - 1) if len(misses) > 1 else np.nan
    noise_ratio = np.nan_to_num(ratio(noise, shares[0] * ultimate * PRIOR_ERROR**2), nan=1.0)
    weight = ramp(part.elapsed) ** 2 / (1 + (1 - part.elapsed) * noise_ratio)
    return ultimate, float(weight * (shares[0] > 0))
