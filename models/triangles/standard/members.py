"""The members of `standard`: up to five projections of the same future payments."""

from dataclasses import dataclass, replace

import numpy as np

from runoff.models.arrays import BoolArray, FloatArray, ratio
from runoff.models.triangles.factors import develop
from runoff.models.triangles.methods.bootstrap import residuals
from runoff.models.triangles.methods.bornhuetter_ferguson import (
    cape_cod,
    developed_shares,
    log_trend,
)
from runoff.models.triangles.standard import patterns
from runoff.models.triangles.triangle import Triangle

# A projection of an origin's own amount has half its weight when this share has emerged.
HALF_CREDIBLE_SHARE = 0.1
LEAST_CREDIBILITY = 0.05
# In an origin's prior loss ratio, another counts for this much of one that is a year nearer.
PREMIUM_DECAY = 0.75
# Without premiums, a prior ultimate is at most this many times what the origin's amount suggests.
MOST_PRIOR = 3.0
# The fitted trend in the cost of a claim leans on the newest origins, whose cost is least known.
COST_TREND_KEPT = 0.5
# In the ratio of paid to incurred at the last age, an origin counts for this much of an older one.
PAID_SHARE_DECAY = 0.5
LEAST_PAID_SHARE = 0.2
MOST_PAID_ON_RELEASE = 2.0
SHORT_NAMES = {
    "paid chain ladder": "Paid CL",
    "paid Bornhuetter-Ferguson": "Paid BF",
    "incurred chain ladder": "Incurred CL",
    "incurred Bornhuetter-Ferguson": "Incurred BF",
    "case reserve development": "Case reserves",
}


@dataclass(frozen=True)
class Member:
    """Expected payments, origins by ages, with those after the last age in one more column.

    `credibility` is the weight that it starts with in each origin.
    """

    name: str
    means: FloatArray
    credibility: FloatArray


def paid_members(paid: Triangle, trend: float, tail: float) -> list[Member]:
    """The chain ladder along the settlement trend, and Bornhuetter-Ferguson."""
    wide, factors = _with_tail_column(paid), patterns.recent_factors(paid)
    by_origin = patterns.factors_by_origin(paid, trend)
    ladder = develop(wide, paid.latest, np.pad(by_origin, ((0, 0), (0, 1)), constant_values=1))
    shares = developed_shares(factors)
    moves = np.diff(shares, prepend=0.0, append=1.0) * wide.future
    prior = prior_ultimates(paid, factors)
    members = [
        Member(
            "paid chain ladder", ladder, _credibility(paid.latest, shares[paid.latest_age], prior)
        ),
        Member("paid Bornhuetter-Ferguson", prior[:, None] * moves, np.ones(len(ladder))),
    ]
    return [with_tail(member, paid, tail) for member in members]


def incurred_members(paid: Triangle, incurred: Triangle) -> list[Member]:
    """The chain ladder and Bornhuetter-Ferguson on incurred, and the case reserves' development."""
    factors, is_known = patterns.recent_factors(incurred), can_be_projected(paid, incurred)
    developed, latest = developed_shares(factors)[incurred.latest_age], incurred.latest
    ladder, prior = latest / developed, prior_ultimates(incurred, factors)
    by_prior = latest + (1 - developed) * prior
    timing = _payment_timing(paid, ladder, is_known)
    tail = patterns.fitted_tail(incurred, patterns.SLOWEST_INCURRED_DECAY)

    def payments(ultimate: FloatArray) -> FloatArray:
        means = (ultimate - paid.latest)[:, None] * timing
        means[:, -1] += ultimate * (tail - 1)
        return means

    own = _credibility(latest, developed, prior) * is_known
    return [
        Member("incurred chain ladder", payments(ladder), own),
        Member("incurred Bornhuetter-Ferguson", payments(by_prior), 1.0 * is_known),
        Member("case reserve development", _case_development(paid, incurred), own),
    ]


def can_be_projected(paid: Triangle, incurred: Triangle) -> BoolArray:
    """The origins whose incurred amount is up to date, with a link at each age still to come."""
    lacking = paid.future[:, 1:] & paid.links.any(axis=0) & ~incurred.links.any(axis=0)
    is_current = (incurred.latest_age == paid.latest_age) & (incurred.complete == paid.complete)
    return is_current & ~lacking.any(axis=1)


def with_tail(member: Member, paid: Triangle, tail: float) -> Member:
    """The member with this factor on what it expects to be paid by the last age."""
    within = member.means[:, :-1]
    beyond = (paid.latest + within.sum(axis=1)) * (tail - 1)
    return replace(member, means=np.column_stack([within, beyond]))


def prior_ultimates(triangle: Triangle, factors: FloatArray) -> FloatArray:
    """The Cape Cod's ultimates at the last age, in which nearer origins count for more.

    Without premiums nothing else says that an origin has any business. So one that shows far less
    than its neighbours, and not by chance, keeps only part of their level.
    """
    developed, latest = developed_shares(factors)[triangle.latest_age], triangle.latest
    if (premium := triangle.exposure) is not None:
        years = patterns.origin_years(triangle)
        nearness = PREMIUM_DECAY ** np.abs(years - years[:, None]) * triangle.complete
        used_up = np.minimum(developed, 1)
        if triangle.part and factors[0] == 1:
            used_up[-1] = 0  # No origin had an amount so early, so its share is unknown.
        emerged = nearness @ (latest / developed * used_up)
        return premium * ratio(emerged, nearness @ (premium * used_up))
    prior = cape_cod(triangle, factors)(latest, developed)
    claims = ratio(np.abs(prior) * developed, residuals(triangle).dispersion, np.inf)
    return np.minimum(prior, MOST_PRIOR * np.abs(latest) / developed + prior * np.exp(-claims))


def exposure_from_counts(paid: Triangle, reported: Triangle) -> FloatArray | None:
    """Each origin's ultimate number of claims by Benktander's method, with a trend in their cost.

    None where an origin with payments has no claims on file.
    """
    if not np.isfinite(reported.latest).all() or (reported.latest[paid.latest != 0] <= 0).any():
        return None
    factors = patterns.recent_factors(reported)
    unreported = 1 - developed_shares(factors)[reported.latest_age]
    claims = prior_ultimates(reported, factors)
    for _ in range(2):
        claims = (reported.latest + unreported * claims).clip(min=0)
    developed = developed_shares(patterns.recent_factors(paid))[paid.latest_age]
    trend = log_trend(ratio(paid.latest, claims) * paid.complete, developed)
    return claims * np.exp(COST_TREND_KEPT * trend * np.arange(len(claims)))


def _credibility(latest: FloatArray, developed: FloatArray, prior: FloatArray) -> FloatArray:
    """That of a projection of an origin's own amount: less if it is young, or shows next to nil."""
    shown = ratio(MOST_PRIOR * latest, prior * developed, 1.0).clip(LEAST_CREDIBILITY, 1)
    return shown * (1 + HALF_CREDIBLE_SHARE) * developed / (developed + HALF_CREDIBLE_SHARE)


def _with_tail_column(triangle: Triangle) -> Triangle:
    return triangle.with_ages(len(triangle.ages) + 1)


def _payment_timing(paid: Triangle, incurred: FloatArray, is_known: BoolArray) -> FloatArray:
    """The share of each origin's unpaid amount that falls at each age, and after the last.

    `incurred` is projected to the last age. The part of it that is unpaid there is as in the
    oldest origins.
    """
    shares = developed_shares(patterns.recent_factors(paid))
    to_go = (len(paid.ages) - 1 - paid.latest_age) / paid.ages_a_year
    nearness = PAID_SHARE_DECAY**to_go * paid.complete * is_known
    paid_share = ratio(nearness @ (paid.latest / shares[paid.latest_age]), nearness @ incurred, 1.0)
    moves = np.append(np.diff(shares, prepend=0.0), 1 / paid_share.clip(min=LEAST_PAID_SHARE) - 1)
    ahead = moves.clip(min=0) * _with_tail_column(paid).future
    # Where the pattern has no payments left, what is unpaid falls in the next period.
    ahead[np.arange(len(ahead)), paid.latest_age + 1] += 1e-9
    return ahead / ahead.sum(axis=1, keepdims=True)


def _case_development(paid: Triangle, incurred: Triangle) -> FloatArray:
    """Payments and the next case reserves, both in proportion to the case reserves before them.

    At an age where none were ever held, case reserves are paid as they stand.
    """
    held = incurred.cumulative - paid.cumulative
    weights = patterns.link_weights(paid) * incurred.links * paid.complete[:, None]
    before, after, payments = (
        (weights * np.nan_to_num(cells)).sum(axis=0)
        for cells in (held[:, :-1], held[:, 1:], paid.incremental[:, 1:])
    )
    now = incurred.latest - paid.latest
    later = now[:, None] + develop(paid, now, ratio(after, before)).cumsum(axis=1)
    late = patterns.late_weights(paid)
    left = abs(after[-1:].sum())
    on_release = ratio(late @ payments + left, late @ (before - after) + left, 1.0)
    rates = np.append(ratio(payments, before, 1.0), on_release.clip(0, MOST_PAID_ON_RELEASE))
    return np.pad(later * rates, ((0, 0), (1, 0))) * _with_tail_column(paid).future
