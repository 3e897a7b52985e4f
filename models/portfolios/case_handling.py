"""Generated claims whose payments and case reserves develop together, review by review."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray

MOST_REVIEWS = 45


@dataclass(frozen=True)
class Handling:
    """What may happen at each review after the first, which only sets the case reserve.

    A claim settles with the probability `settling`, plus `settling_when_paid` times the share of
    its incurred that is paid. It then pays about `settled_at` times its reserve, or with the
    probability `nil` nothing more. Otherwise it may pay a share of the reserve, and the rest may
    be revised by a lognormal factor of mean 1, whose `volatility` fades with each review.
    """

    settling: float
    settling_when_paid: float
    settled_at: float
    nil: float
    paying: float
    share_paid: float
    volatility: float
    fading: float


def review(
    handling: Handling, estimate: FloatArray, revising: FloatArray, rng: np.random.Generator
) -> pl.DataFrame:
    """A row per claim and review: `claim`, `review`, `paid`, `case_reserve` and `settles`.

    `estimate` is each claim's first case reserve, and `revising` its chance of a revision.
    """
    claim, reserve, total = np.arange(len(estimate)), estimate, np.zeros(len(estimate))
    paid: FloatArray = total
    settles = np.zeros(len(claim), dtype=bool)
    reviews = []
    for number in range(MOST_REVIEWS + 1):
        rows = {"claim": claim, "paid": paid, "case_reserve": reserve, "settles": settles}
        reviews.append(pl.DataFrame(rows).with_columns(review=number))
        claim, reserve, total = claim[~settles], reserve[~settles], (total + paid)[~settles]
        count = len(claim)
        chance = handling.settling + handling.settling_when_paid * total / (total + reserve)
        settles = (rng.random(count) < chance) | (number + 1 == MOST_REVIEWS)
        last = rng.gamma(12, handling.settled_at / 12, count) * (rng.random(count) > handling.nil)
        interim = rng.beta(1.2, 1.2 * (1 / handling.share_paid - 1), count).clip(max=0.95)
        paid = reserve * np.where(settles, last, interim * (rng.random(count) < handling.paying))
        spread = handling.volatility * handling.fading**number
        factor = rng.lognormal(-(spread**2) / 2, spread, count)
        factor[rng.random(count) > revising[claim]] = 1
        reserve = np.where(settles, 0.0, (reserve - paid) * factor)
    return pl.concat(reviews).sort("claim", "review")


def numbered(prefix: str, count: int) -> pl.Series:
    """Ids that sort in the order of their numbers."""
    numbers = pl.int_range(1, count + 1, eager=True).cast(pl.String)
    return prefix + numbers.str.zfill(len(str(count)))


def as_ledger(claims: pl.DataFrame, reviews: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The claims and transactions of reviews that have a `date`. Row k of `claims` is claim k."""
    ids = numbered("C", claims.height)
    closed = reviews.filter("settles")["date"].alias("close_date")
    transactions = reviews.select(
        ids.gather(reviews["claim"]).alias("claim_id"),
        "date",
        pl.col("paid", "case_reserve").round(2),
    )
    return claims.select(ids.alias("claim_id"), pl.all(), closed), transactions
