"""A motor liability portfolio with policies, of the size in Crevecoeur et al. (2023), section 4.1.

Policies run for a year from any day, so nearly all of them span two calendar years.
"""

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray
from runoff.models.portfolios.case_handling import Handling, as_ledger, numbered, review

FIRST_DAY, LAST_DAY = np.datetime64("2007-01-01"), np.datetime64("2016-12-31")
CLAIMS, POLICIES_A_CLAIM = 78_000, 13

BASE_FREQUENCY = 0.069
YOUNG_SHARE, YOUNG_FREQUENCY, YOUNG_SEVERITY = 0.12, 1.6, 1.3
BONUS_MALUS_LEVELS, BONUS_MALUS_FREQUENCY, BONUS_MALUS_DELAY = 8, 1.1, 1.2
# By fuel: its share of the policies, and its effect on the frequency.
FUELS = {"diesel": (0.50, 1.0), "gasoline": (0.42, 0.85), "other": (0.08, 0.55)}
MEAN_DELAY_DAYS = 12
INJURY_SHARE, DAMAGE_MEDIAN, INJURY_MEDIAN = 0.1, 1500.0, 9000.0
DAMAGE_REVIEW_DAYS, INJURY_REVIEW_DAYS = 70, 200

HANDLING = Handling(
    settling=0.2,
    settling_when_paid=0.4,
    settled_at=0.85,
    nil=0.15,
    paying=0.6,
    share_paid=0.4,
    volatility=0.6,
    fading=0.9,
)


def frequency(policies: pl.DataFrame) -> FloatArray:
    """Each policy's true number of claims a year."""
    fuel = policies["fuel"].replace_strict({name: effect for name, (_, effect) in FUELS.items()})
    young = np.where(policies["young_driver"] == "yes", YOUNG_FREQUENCY, 1.0)
    scale = BONUS_MALUS_FREQUENCY ** policies["bonus_malus"].to_numpy()
    return BASE_FREQUENCY * young * scale * fuel.to_numpy()


def simulate(claims: int, seed: int) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """About this many claims, run off in full, their transactions, and the policies."""
    rng = np.random.default_rng(seed)
    policies = _policies(claims * POLICIES_A_CLAIM, rng)
    counts = rng.poisson(frequency(policies) * policies["exposure"].to_numpy())
    hit = policies[np.repeat(np.arange(policies.height), counts)]
    start, end = hit["start_date"].to_numpy(), hit["end_date"].to_numpy()
    accident = start + rng.integers((end - start).astype(np.int64) + 1)
    hit, accident = hit.filter(accident <= LAST_DAY), accident[accident <= LAST_DAY]
    mean_delay = MEAN_DELAY_DAYS * BONUS_MALUS_DELAY ** hit["bonus_malus"].to_numpy()
    report = accident + rng.exponential(mean_delay).astype(np.int64)

    is_injury = rng.random(hit.height) < INJURY_SHARE
    median = np.where(is_injury, INJURY_MEDIAN, DAMAGE_MEDIAN)
    median *= np.where(hit["young_driver"] == "yes", YOUNG_SEVERITY, 1.0)
    reviews = review(
        HANDLING, median * rng.lognormal(0, 0.8, hit.height), np.full(hit.height, 0.4), rng
    )
    claim = reviews["claim"].to_numpy()
    gap = np.ceil(
        rng.gamma(2, np.where(is_injury, INJURY_REVIEW_DAYS, DAMAGE_REVIEW_DAYS)[claim] / 2)
    )
    days = (pl.lit(gap).cast(pl.Int64) * (pl.col("review") > 0)).alias("days")
    waited = reviews.with_columns(days).select(pl.col("days").cum_sum().over("claim"))["days"]
    table = hit.select(
        "policy_id",
        accident_date=accident,
        report_date=report,
        damage=pl.Series(["material", "injury"]).gather(is_injury.astype(np.int64)),
    )
    return *as_ledger(table, reviews.with_columns(date=report[claim] + waited.to_numpy())), policies


def _policies(count: int, rng: np.random.Generator) -> pl.DataFrame:
    start = np.sort(FIRST_DAY + rng.integers(-364, (LAST_DAY - FIRST_DAY).astype(int) + 1, count))
    end = start + 364
    # Cover that began before the first day is on file from that day.
    start = np.maximum(start, FIRST_DAY)
    is_young = rng.random(count) < YOUNG_SHARE
    fuel = rng.choice(len(FUELS), count, p=[share for share, _ in FUELS.values()])
    return pl.DataFrame(
        {
            "policy_id": numbered("P", count),
            "start_date": start,
            "end_date": end,
            "exposure": (((end - start).astype(np.int64) + 1) / 365).round(6),
            "young_driver": pl.Series(["no", "yes"]).gather(is_young.astype(np.int64)),
            "bonus_malus": rng.binomial(BONUS_MALUS_LEVELS - 1, np.where(is_young, 0.55, 0.25)),
            "fuel": pl.Series(list(FUELS)).gather(fuel),
        }
    )
