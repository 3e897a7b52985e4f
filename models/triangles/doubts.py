"""Reasons not to rely on a triangle's reserve."""

from collections.abc import Iterator

import numpy as np

from runoff.models.arrays import FloatArray, ratio
from runoff.models.doubts import Doubt
from runoff.models.triangles.factors import project
from runoff.models.triangles.methods.bornhuetter_ferguson import shown_loss_ratio
from runoff.models.triangles.methods.catalogue import BY_SEVERAL_TRIANGLES, WITH_A_PRIOR, Estimate
from runoff.models.triangles.options import TriangleOptions

# The share of the reserve that may rest on links from zero.
MOST_FROM_ZERO = 0.1
LONGEST_FITTED_TAIL = 1.25
PRIOR_OFF_BY = 5
ULTIMATE_OFF_BY = 2


def triangle_doubts(
    result: Estimate, options: TriangleOptions, development: FloatArray
) -> tuple[Doubt, ...]:
    """The doubts about an estimate, given its total development on each path."""
    cells = result.triangle.cumulative
    sign = -1 if np.nansum(cells) < 0 else 1
    found = (
        *result.doubts,
        *_without_a_future(result),
        *_negative_links(result, sign),
        *_links_from_zero(result, sign),
        *_long_tail(result, options),
        *_distant_prior(result, options, sign),
        *_far_from_chain_ladder(result, options),
    )
    return (*found, *_unsound_range(result, development, is_explained=bool(found)))


def _without_a_future(result: Estimate) -> Iterator[Doubt]:
    triangle = result.triangle
    if not triangle.future.any() and not result.pattern.has_tail and triangle.latest.any():
        yield Doubt(
            "no-future",
            "Every origin has reached the last age, so nothing is left to project. Leave the "
            "cells of the future empty, or give a tail.",
        )


def _negative_links(result: Estimate, sign: int) -> Iterator[Doubt]:
    triangle, pattern = result.triangle, result.pattern
    cells, ages = sign * triangle.cumulative, triangle.ages
    for step in np.flatnonzero(pattern.factors[: len(ages) - 1] <= 0):
        if triangle.future[:, step + 1].any():
            row = np.where(pattern.links[:, step], np.diff(cells)[:, step], np.inf).argmin()
            origin, (before, after) = triangle.origins[row], sign * cells[row, step : step + 2]
            is_alone = pattern.links[:, step].sum() == 1
            remedy = "" if is_alone else f"give --exclude {origin}:{ages[step]} or "
            yield Doubt(
                "negative-factor",
                f"The factor from age {ages[step]} to {ages[step + 1]} is "
                f"{pattern.factors[step]:.3f}, which wipes out the younger origins: {origin} goes "
                f"from {before:,.0f} to {after:,.0f}. If so, {remedy}select that factor.",
            )
            return
    reserves = result.projection.means.sum(axis=1)
    is_large = np.abs(reserves) > 0.01 * np.abs(reserves).sum()
    for row in np.flatnonzero((sign * triangle.latest < 0) & is_large)[:1]:
        yield Doubt(
            "negative-total",
            f"The total of {triangle.origins[row]} at age {ages[triangle.latest_age[row]]} is "
            f"{triangle.latest[row]:,.0f}, against the sign of the others, and gives a reserve of "
            f"{reserves[row]:,.0f}. Check it, or reserve the recoveries apart.",
        )


def _links_from_zero(result: Estimate, sign: int) -> Iterator[Doubt]:
    """A volume-weighted factor credits their growth to the origins that did not start from zero."""
    triangle, pattern = result.triangle, result.pattern
    cells, steps = sign * triangle.cumulative, len(triangle.ages) - 1
    links = pattern.links[:, :steps]
    is_zero = links & (cells[:, :-1] == 0) & (cells[:, 1:] != 0)
    is_zero &= (pattern.factors == pattern.averages)[:steps] & (pattern.power == 1)
    # A part period's first amounts are often nil, and count only by their credibility.
    is_zero[:, :1] &= triangle.part is None
    share = ratio(cells[:, 1:].sum(axis=0, where=is_zero), cells[:, 1:].sum(axis=0, where=links))
    reserves = sign * result.projection.means.sum(axis=1)
    # Where every link starts from zero, the factor is 1, and what is at stake is the whole total.
    at_stake = share * ((sign * triangle.latest + reserves) @ triangle.future[:, 1:])
    if at_stake.size and at_stake.max() > MOST_FROM_ZERO * np.abs(reserves).sum():
        step = int(at_stake.argmax())
        origin, age = triangle.origins[int(is_zero[:, step].argmax())], triangle.ages[step]
        yield Doubt(
            "links-from-zero",
            f"{is_zero[:, step].sum()} of the {links[:, step].sum()} links from age {age} start "
            f"from zero (first: {origin}), so the factor {pattern.factors[step]:.3f} means little. "
            "If those amounts are unknown, leave their cells empty. Otherwise select that factor, "
            "or use bornhuetter-ferguson.",
        )


def _long_tail(result: Estimate, options: TriangleOptions) -> Iterator[Doubt]:
    if (
        isinstance(options.tail, str)
        and not result.blend
        and result.pattern.tail > LONGEST_FITTED_TAIL
    ):
        means = result.projection.means
        yield Doubt(
            "long-tail",
            f"The fitted tail is {result.pattern.tail:.2f}, and gives {means[:, -1].sum():,.0f} of "
            f"the {means.sum():,.0f} still to develop. The factors fall too slowly to show where "
            "they end. Give the tail as a number, from a longer triangle or a benchmark.",
        )


def _distant_prior(result: Estimate, options: TriangleOptions, sign: int) -> Iterator[Doubt]:
    given = 1.0 if options.prior else options.loss_ratio
    if (
        result.method == "cape-cod"
        or not given
        or not (result.method in WITH_A_PRIOR or options.weights)
    ):
        return
    shown = sign * shown_loss_ratio(result.triangle, result.pattern.factors)
    if shown > 0 and not 1 / PRIOR_OFF_BY < given / shown < PRIOR_OFF_BY:
        yield Doubt(
            "prior-far-from-triangle",
            f"The prior is {given / shown:.3g} times what the triangle shows. Check that both are "
            "in the same unit, such as thousands.",
        )


def _far_from_chain_ladder(result: Estimate, options: TriangleOptions) -> Iterator[Doubt]:
    if not (result.method in BY_SEVERAL_TRIANGLES or options.weights):
        return
    triangle, pattern = result.triangle, result.pattern
    averages = np.append(pattern.without_tail().averages, pattern.tail)
    usual = triangle.latest.sum() + project(triangle.with_ages(len(averages) + 1), averages).sum()
    ultimate = triangle.latest.sum() + result.projection.means.sum()
    if usual and not 1 / ULTIMATE_OFF_BY < ultimate / usual < ULTIMATE_OFF_BY:
        yield Doubt(
            "far-from-chain-ladder",
            f"The ultimate is {ultimate:,.0f}, and the chain ladder's is {usual:,.0f}. Check that "
            "the paid and incurred amounts, counts and premiums are of one book and in one unit.",
        )


def _unsound_range(
    result: Estimate, development: FloatArray, is_explained: bool
) -> Iterator[Doubt]:
    projection = result.projection
    reserve = projection.means.sum() if projection.centred else development.mean()
    low, high = np.quantile(development, (0.05, 0.95))
    has_spread = high - low > 1e-9 * abs(reserve)
    if reserve and not has_spread and not (result.pattern.links.sum(axis=0) > 1).any():
        yield Doubt(
            "no-range",
            "No age has two link ratios, so the error of 0 only means that it cannot be "
            "estimated. Add earlier diagonals or more origins to get a range.",
        )
    elif has_spread and len(development) >= 100 and not (is_explained or low <= reserve <= high):
        yield Doubt(
            "outside-range",
            "A few extreme paths put the reserve outside its own 90% range. Look for a link "
            "from a very small total, and exclude it.",
        )
