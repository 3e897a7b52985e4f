"""Bornhuetter and Ferguson (1972): the undeveloped share of a prior ultimate."""

from collections.abc import Callable

import numpy as np

from runoff.data_contracts.errors import SettingsError
from runoff.models.arrays import FloatArray, ratio
from runoff.models.triangles.factors import to_ultimate
from runoff.models.triangles.methods.bootstrap import replicate, residuals
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.projection import Projection, gamma_around
from runoff.models.triangles.selection import Pattern
from runoff.models.triangles.triangle import Triangle

# Each origin's prior ultimate, from the latest totals and the shares of the ultimate that they are.
Prior = Callable[[FloatArray, FloatArray], FloatArray]

DECAY_A_YEAR = 0.75
FEWEST_FOR_TREND = 4
# A loss ratio above this, and over ten times the triangle's own, was meant as a percentage.
LIKE_A_PERCENTAGE = 5


def bornhuetter_ferguson(
    triangle: Triangle, pattern: Pattern, options: TriangleOptions
) -> Projection:
    """The method with a given prior, or else the Cape Cod's. Its range is the ODP bootstrap's."""
    prior, notes = _prior(triangle, pattern, options)

    def draw(paths: int, rng: np.random.Generator) -> FloatArray:
        drawn = replicate(triangle, paths, rng, pattern=pattern)
        means = expected_future(triangle, drawn.latest, drawn.factors, prior)
        return gamma_around(means, drawn.dispersion * np.abs(means), rng)

    means = expected_future(triangle, triangle.latest, pattern.factors, prior)
    return Projection(means, residuals(triangle, pattern).scaled, draw, notes=notes)


def prior_ultimates(triangle: Triangle, pattern: Pattern, options: TriangleOptions) -> FloatArray:
    """Each origin's prior ultimate, as a whole period."""
    developed = developed_shares(pattern.factors)[triangle.latest_age]
    return _prior(triangle, pattern, options)[0](triangle.latest, developed)


def developed_shares(factors: FloatArray) -> FloatArray:
    """The share of the ultimate that is reached at each age."""
    return ratio(1.0, to_ultimate(factors), 1.0)


def expected_future(
    triangle: Triangle, latest: FloatArray, factors: FloatArray, prior: Prior
) -> FloatArray:
    """Future movements, origins by ages. `latest` and `factors` may lead with an axis of paths."""
    shares = developed_shares(factors)
    ultimate = prior(latest, shares[..., triangle.latest_age])
    return ultimate[..., None] * np.diff(shares, prepend=0.0)[..., None, :] * triangle.future


def cape_cod(triangle: Triangle, factors: FloatArray) -> Prior:
    """A prior from the triangle itself: what has emerged, over the exposure that is used up.

    Without exposures, origins are taken to grow at the trend of their ultimates, and nearer origins
    count for more, as in Gluck (1997).
    """
    place = np.arange(len(triangle.origins))
    exposure, credit = triangle.exposure, np.ones((len(place), len(place)))
    whole = triangle.complete.copy()
    if triangle.part and factors[0] == 1:
        whole[-1] = False  # No origin had an amount so early, so its share is unknown.
    if exposure is None:
        # Part of a period says nothing of the size of a whole one.
        whole[0] &= not (triangle.starts_late and len(place) > 2)
        developed = developed_shares(factors)[triangle.latest_age]
        exposure = np.exp(log_trend(triangle.latest * whole, developed) * (place - place[-1]))
        years_apart = (
            np.abs(place - place[:, None]) * triangle.ages_an_origin / triangle.ages_a_year
        )
        credit = DECAY_A_YEAR**years_apart
    credit = credit * whole[:, None]
    return lambda latest, shares: exposure * ratio(latest @ credit, (exposure * shares) @ credit)


def shown_loss_ratio(triangle: Triangle, factors: FloatArray) -> float:
    """What has emerged, over the part of the triangle's exposure that is used up."""
    used_up = developed_shares(factors)[triangle.latest_age] * triangle.complete
    exposure = 0.0 if triangle.exposure is None else triangle.exposure @ used_up
    return float(ratio(triangle.latest @ triangle.complete, exposure))


def log_trend(latest: FloatArray, developed: FloatArray) -> float:
    """The growth of the log ultimate from one origin to the next, shrunk where it is uncertain."""
    rows = np.flatnonzero(latest > 0)
    if len(rows) < FEWEST_FOR_TREND:
        return 0.0
    latest = latest[rows]
    weights = np.sqrt(latest / latest.sum())
    line, covariance = np.polyfit(rows, np.log(latest / developed[rows]), 1, w=weights, cov=True)
    return float(line[0] * max(0.0, 1 - ratio(covariance[0, 0], line[0] ** 2, 1.0)))


def _prior(
    triangle: Triangle, pattern: Pattern, options: TriangleOptions
) -> tuple[Prior, tuple[str, ...]]:
    exposure, loss_ratio = triangle.exposure, options.loss_ratio
    if loss_ratio is not None:
        if exposure is None:
            raise SettingsError(
                "A loss ratio needs each origin's exposure or premium. Give the exposure, or give "
                "the prior ultimates instead."
            )
        shown = shown_loss_ratio(triangle, pattern.factors)
        if loss_ratio > LIKE_A_PERCENTAGE and 0 < 10 * shown < loss_ratio:
            raise SettingsError(
                f"The loss ratio {loss_ratio:g} is {loss_ratio:,.0%}, and the triangle shows "
                f"{shown:,.0%}. Did you mean {loss_ratio:g}%? Write that, or {loss_ratio / 100:g}. "
                "If not, give the prior ultimates instead."
            )
        return lambda latest, _: np.broadcast_to(exposure * loss_ratio, latest.shape), ()
    source = (
        "the neighbouring origins and their trend, since no exposure is given either"
        if exposure is None
        else "the exposures and the loss ratio that the triangle shows"
    )
    note = f"No prior is given, so it is estimated (Cape Cod) from {source}."
    return cape_cod(triangle, pattern.factors), (note,)
