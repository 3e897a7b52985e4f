"""`standard` from a bundle to its projection, with its notes and doubts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from runoff.models.arrays import FloatArray, ratio
from runoff.models.doubts import Doubt
from runoff.models.triangles.bundle import Bundle
from runoff.models.triangles.incomplete import grossed_up
from runoff.models.triangles.methods.mack import mack
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.part_period import NewestOrigin, to_date
from runoff.models.triangles.projection import Projection
from runoff.models.triangles.selection import Pattern, select
from runoff.models.triangles.standard import members, patterns
from runoff.models.triangles.standard.blend import Blend
from runoff.models.triangles.standard.members import Member
from runoff.models.triangles.standard.spread import Spread
from runoff.models.triangles.triangle import Triangle

# Incurred amounts below this share of the paid ones are something else, such as case reserves.
LEAST_INCURRED = 0.7
# A doubt is raised beyond these: the members' disagreement and the tail as shares of the reserve.
MOST_DISAGREEMENT, MOST_TAIL = 0.5, 0.5
LEAST_SOUND_FACTOR = 0.5
NOTED_TREND = 0.01
_USED_OPTIONS = {"origin", "value", "tail", "exposure"}


class Standard(NamedTuple):
    """The result. `pattern` holds the recent paid factors, and the tail that the blend implies."""

    pattern: Pattern
    projection: Projection
    blend: Blend
    doubts: tuple[Doubt, ...]


def on_payments(bundle: Bundle) -> Bundle:
    """The bundle with payments as its triangle, if it holds them and was to project incurred.

    Any other triangle, such as one of counts or of incurred without paid, is projected alone.
    """

    def is_projected(other: Triangle | None) -> bool:
        cells = bundle.triangle.cumulative
        return other is not None and np.array_equal(other.cumulative, cells, equal_nan=True)

    if bundle.paid and (is_projected(bundle.paid) or is_projected(bundle.incurred)):
        return replace(bundle, triangle=bundle.paid)
    return replace(bundle, incurred=None)


def standard(bundle: Bundle, options: TriangleOptions) -> Standard:
    """Project the payments of a bundle that has been through `on_payments`."""
    notes: list[str] = []
    paid = grossed_up(bundle.triangle)
    exposure, prior = _premium(bundle, notes), "the premiums or exposures"
    if exposure is None and bundle.reported_counts:
        exposure = members.exposure_from_counts(paid, grossed_up(bundle.reported_counts))
        prior = "the numbers of claims"
    notes.append(f"The priors come from {'the nearby origins' if exposure is None else prior}.")
    paid = replace(paid, exposure=exposure)
    incurred = _incurred(bundle, paid, notes)
    trend, given = patterns.settlement_trend(paid), _given_tail(paid, options)
    tail = patterns.fitted_tail(paid) if given is None else given
    on_paid = members.paid_members(paid, trend, tail)
    on_incurred = members.incurred_members(paid, incurred) if incurred else []
    if given is not None:
        on_incurred = [members.with_tail(each, paid, given) for each in on_incurred]
    if paid.part:
        on_paid = _to_date(on_paid, paid, paid, tail)
        on_incurred = _to_date(on_incurred, paid, incurred or paid, tail)
    blend = Blend.of([*on_paid, *on_incurred])

    means = blend.means
    by_last_age = paid.latest.sum() + means[:, :-1].sum()
    implied = 1 + float(ratio(means[:, -1].sum(), by_last_age)) if given is None else given
    pattern = _pattern(paid, implied, has_tail=bool(means[:, -1].any()))
    ladders = [_plain_chain_ladder(each) for each in (paid, incurred) if each]
    freedom = ((pattern.weights > 0).sum(axis=0) - 1).clip(min=0).sum()
    errors = [each.errors.total for each in ladders if each.errors]
    spread = Spread.of(means, errors, blend.disagreement, freedom)
    ages = len(pattern.factors) + 1
    notes += _notes(paid, blend, trend, implied if given is None else None, options)
    projection = Projection(
        means[:, :ages],
        np.pad(ladders[0].residuals, ((0, 0), (0, int(pattern.has_tail))), constant_values=np.nan),
        lambda paths, rng: spread.draw(paths, rng)[..., :ages],
        notes=tuple(notes),
    )
    return Standard(pattern, projection, blend, tuple(_doubts(paid, pattern, blend, given is None)))


def _premium(bundle: Bundle, notes: list[str]) -> FloatArray | None:
    """The premium or exposure, unless an origin with claims has none."""
    triangle = bundle.triangle
    premium = bundle.premium if triangle.exposure is None else triangle.exposure
    if premium is None:
        return None
    is_lacking = ~(premium > 0) & (triangle.latest != 0) & triangle.complete
    if is_lacking.any() or not (premium > 0).any():
        origin = triangle.origins[int(is_lacking.argmax())]
        notes.append(f"The premium is not used, since that of {origin} is not above zero.")
        return None
    return np.nan_to_num(premium).clip(min=0)


def _incurred(bundle: Bundle, paid: Triangle, notes: list[str]) -> Triangle | None:
    """The incurred triangle, grossed up as `paid` is, if it can add anything to the payments."""
    if bundle.incurred is None:
        return None
    cells = bundle.incurred.cumulative + np.nan_to_num(paid.cumulative - bundle.triangle.cumulative)
    is_blank = np.isnan(cells).all(axis=1)
    incurred = replace(
        bundle.incurred,
        cumulative=np.where(np.expand_dims(is_blank, 1), paid.cumulative, cells),
        complete=paid.complete & ~is_blank,
        borrowed=paid.borrowed,
        exposure=paid.exposure,
    )
    is_known = members.can_be_projected(paid, incurred)
    is_open = paid.future[:, -1] | ~paid.future.any()
    if not (is_known & is_open).any():
        reason = "they lack the latest diagonal, or the links that lead on from it"
    elif np.nansum(np.abs(incurred.cumulative - paid.cumulative)) <= 1e-9 * abs(paid.latest).sum():
        reason = "they hold no case reserves"
    elif incurred.latest[is_known].sum() < LEAST_INCURRED * paid.latest[is_known].sum():
        reason = "they are far below the payments. Give paid plus case reserves"
    else:
        if not is_known.all():
            notes.append(
                f"{(~is_known).sum()} of the origins (first: {paid.origins[is_known.argmin()]}) "
                "rest on payments alone, since incurred amounts that they need are missing."
            )
        return incurred
    notes.append(f"The incurred amounts are not used, since {reason}.")
    return None


def _given_tail(paid: Triangle, options: TriangleOptions) -> float | None:
    if options.leaves_tail_open:
        return None
    return select(paid, TriangleOptions(tail=options.tail)).tail


def _pattern(paid: Triangle, tail: float, has_tail: bool) -> Pattern:
    plain = select(paid, TriangleOptions(tail=2.0 if has_tail else 1.0))
    return replace(plain, factors=np.append(patterns.recent_factors(paid), [tail] * has_tail))


def _to_date(whole: list[Member], paid: Triangle, source: Triangle, tail: float) -> list[Member]:
    """The members for the accidents to date. The newest amount of `source` has its credibility."""
    assert paid.part
    newest = NewestOrigin.of(paid, paid.part, _pattern(paid, tail, has_tail=True))
    if source is not paid and source.part:
        own = NewestOrigin.of(source, source.part, _pattern(source, 1.0, has_tail=True))
        newest = replace(newest, credibility=own.credibility)
    return [replace(member, means=newest.cut_down(member.means)) for member in whole]


def _plain_chain_ladder(triangle: Triangle) -> Projection:
    pattern = select(triangle, TriangleOptions())
    return to_date(triangle, pattern, mack(triangle, pattern))


def _notes(
    paid: Triangle, blend: Blend, trend: float, tail: float | None, options: TriangleOptions
) -> Iterator[str]:
    if abs(trend) >= NOTED_TREND:
        yield (
            f"Claims are being paid {'faster' if trend < 0 else 'more slowly'}: the paid factors' "
            f"logarithms change by {trend:+.1%} from one year's origin to the next."
        )
    if tail is not None and (beyond := blend.means[:, -1].sum()):
        yield (
            f"The fitted tail of {tail:.3f} adds {abs(beyond):,.0f} after age {paid.ages[-1]}. "
            "A tail of 1 leaves it out."
        )
    if paid.part:
        yield f"The origin to {paid.origins[-1]} is reserved for its accidents to that day only."
    if unused := sorted(set(options.model_dump(exclude_defaults=True)) - _USED_OPTIONS):
        yield f"standard makes its own selections, so it ignores {', '.join(unused)}."


def _doubts(paid: Triangle, pattern: Pattern, blend: Blend, is_fitted: bool) -> Iterator[Doubt]:
    size, steps = np.abs(blend.means).sum(), len(paid.ages) - 1
    is_falling = (pattern.factors[:steps] < LEAST_SOUND_FACTOR) & paid.future[:, 1:].any(axis=0)
    for step in np.flatnonzero(is_falling)[:1]:
        yield Doubt(
            "negative-factor",
            f"The totals fall by over half from age {paid.ages[step]} to {paid.ages[step + 1]}, "
            "and the younger origins are taken to do the same. Check those cells. If they are "
            "right, use chain-ladder and select that factor.",
        )
    if blend.disagreement > MOST_DISAGREEMENT * size:
        order = blend.reserves.sum(axis=(1, 2)).argsort()
        yield Doubt(
            "members-disagree",
            f"The members of standard are far apart, from the {blend.names[order[0]]} to the "
            f"{blend.names[order[-1]]}. Look for a large claim, or a change in how claims are "
            "paid or reserved, and choose between them.",
        )
    if is_fitted and blend.means[:, -1].sum() > MOST_TAIL * size and pattern.tail > 1.05:
        yield Doubt(
            "long-tail",
            f"Most of the reserve lies after age {paid.ages[-1]}, in a fitted tail of "
            f"{pattern.tail:.2f}. Give the tail as a number, from a benchmark.",
        )
