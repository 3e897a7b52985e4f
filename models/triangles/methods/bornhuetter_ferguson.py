"""Bornhuetter and Ferguson (1972): the undeveloped share of a prior ultimate, and its kin."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from runoff.data_contracts.errors import SettingsError
from runoff.models.arrays import FloatArray, ratio
from runoff.models.triangles.factors import project, to_ultimate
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
    triangle: Triangle, pattern: Pattern, options: TriangleOptions, iterations: int = 1
) -> Projection:
    """The method with a given prior, or else the Cape Cod's. Its range is the ODP bootstrap's.

    Each further iteration takes the last one's ultimate as its prior. Two are Benktander's method.
    """
    prior, notes = _prior(triangle, pattern, options)

    def draw(paths: int, rng: np.random.Generator) -> FloatArray:
        drawn = replicate(triangle, paths, rng, pattern=pattern)
        ones = np.ones((paths, 1))
        level = gamma_around(ones, ones * options.prior_error**2, rng)
        doubted = _iterated(lambda latest, shares: level * prior(latest, shares), iterations)
        means = expected_future(triangle, drawn.latest, drawn.factors, doubted)
        return gamma_around(means, drawn.dispersion * np.abs(means), rng)

    means = expected_future(
        triangle, triangle.latest, pattern.factors, _iterated(prior, iterations)
    )
    return Projection(means, residuals(triangle, pattern).scaled, draw, notes=notes)


def expected_loss_ratio(
    triangle: Triangle, pattern: Pattern, options: TriangleOptions
) -> Projection:
    """The prior less the latest total. The pattern has a tail, if only of 1, for the oldest origin.

    The range is Bornhuetter-Ferguson's, widened by the distance between the two methods: what has
    emerged beyond the prior's share may or may not be made up for later.
    """
    usual = bornhuetter_ferguson(triangle, pattern, options)
    left = prior_ultimates(triangle, pattern, options) - triangle.latest
    if triangle.starts_late and triangle.exposure is None:
        left[0] = project(triangle, pattern.factors)[0].sum()  # Its prior is a whole period's.
    moved = usual.moved_to(left[:, None] * future_shares(triangle, pattern.factors))

    def draw(paths: int, rng: np.random.Generator) -> FloatArray:
        gaps = rng.standard_normal((paths, 1, 1)) * (moved.means - usual.means)
        return moved.draw(paths, rng) + gaps

    return replace(moved, draw=draw)


def future_shares(triangle: Triangle, factors: FloatArray) -> FloatArray:
    """How the pattern spreads each origin's future over its ages: at once, if it shows none."""
    moves = np.diff(developed_shares(factors), prepend=0.0).clip(min=0) * triangle.future
    moves += 1e-12 * (triangle.future.cumsum(axis=1) == 1)
    return ratio(moves, moves.sum(axis=1, keepdims=True))


def prior_ultimates(
    triangle: Triangle, pattern: Pattern, options: TriangleOptions, iterations: int = 1
) -> FloatArray:
    """Each origin's prior ultimate, as a whole period."""
    developed = developed_shares(pattern.factors)[triangle.latest_age]
    return _iterated(_prior(triangle, pattern, options)[0], iterations)(triangle.latest, developed)


def _iterated(prior: Prior, iterations: int) -> Prior:
    def last_prior(latest: FloatArray, shares: FloatArray) -> FloatArray:
        ultimate = prior(latest, shares)
        for _ in range(iterations - 1):
            # Beyond these bounds the iteration would run away.
            ultimate = latest + (1 - shares).clip(-1, 1) * ultimate
        return ultimate

    return last_prior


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


def cape_cod(
    triangle: Triangle, factors: FloatArray, trend: float | None = None, decay: float | None = None
) -> Prior:
    """A prior from the triangle itself: what has emerged, over the exposure that is used up.

    Claims are brought to one level by the yearly `trend`, and another origin counts for `decay` to
    the power of its distance in years (Gluck, 1997). With exposures these are 0 and 1 unless given.
    Without, origins are taken to grow at the trend of their ultimates, and the decay is 0.75.
    """
    place = np.arange(len(triangle.origins))
    exposure, years = triangle.exposure, _years_back(triangle)
    whole = triangle.complete.copy()
    if triangle.part and factors[0] == 1:
        whole[-1] = False  # No origin had an amount so early, so its share is unknown.
    if exposure is None:
        # Part of a period says nothing of the size of a whole one.
        whole[0] &= not (triangle.starts_late and len(place) > 2)
        developed = developed_shares(factors)[triangle.latest_age]
        growth = log_trend(triangle.latest * whole, developed) if trend is None else 0.0
        exposure = np.exp(growth * (place - place[-1]))
        decay = DECAY_A_YEAR if decay is None else decay
    credit = (1.0 if decay is None else decay) ** np.abs(years - years[:, None]) * whole[:, None]
    level = (1 + (trend or 0.0)) ** years

    def prior(latest: FloatArray, shares: FloatArray) -> FloatArray:
        return exposure / level * ratio((latest * level) @ credit, (exposure * shares) @ credit)

    return prior


def _years_back(triangle: Triangle) -> FloatArray:
    return np.arange(len(triangle.origins))[::-1] * triangle.ages_an_origin / triangle.ages_a_year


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
        trend = 0.0 if options.prior else options.trend or 0.0
        given = exposure * loss_ratio / (1 + trend) ** _years_back(triangle)
        return lambda latest, _: np.broadcast_to(given, latest.shape), ()
    source = (
        "the neighbouring origins and their trend, since no exposure is given either"
        if exposure is None
        else "the exposures and the loss ratio that the triangle shows"
    )
    note = f"No prior is given, so it is estimated (Cape Cod) from {source}."
    return cape_cod(triangle, pattern.factors, options.trend, options.decay), (note,)
