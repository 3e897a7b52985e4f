"""A reinsurer's large motor claims, in the setting of Crevecoeur et al. (2023), section 4.2.

A policy is one ceding portfolio in one year, and its exposure is the number of vehicles. The
cedant reviews each serious accident once a year. The reinsurer hears of it when its incurred
first reaches the portfolio's reporting priority, and at every review from then on.
"""

from datetime import date
from typing import Any

import numpy as np
import polars as pl

from runoff.data_contracts.grid import DAYS_A_YEAR, Dates
from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.portfolios.case_handling import Handling, as_ledger, review

FIRST_YEAR, LAST_YEAR = 2000, 2014
AS_OF = date(LAST_YEAR, 12, 31)
ACCIDENTS = 9000
INFLATION = 0.02
# In the prices of the valuation date.
MEDIAN_ESTIMATE, ESTIMATE_SPREAD = 550_000.0, 0.7

PORTFOLIOS = pl.DataFrame(
    {
        "portfolio": list("ABCDEF"),
        "share": [0.28, 0.22, 0.16, 0.14, 0.12, 0.08],
        "frequency": [6e-5, 9e-5, 6e-5, 9e-5, 6e-5, 9e-5],
        "priority": [400_000, 500_000, 500_000, 400_000, 750_000, 750_000],
        "revising": [0.8, 0.5, 0.8, 0.5, 0.8, 0.5],
    }
)
HANDLING = Handling(
    settling=0.08,
    settling_when_paid=0.3,
    settled_at=0.9,
    nil=0.1,
    paying=0.75,
    share_paid=0.15,
    volatility=0.55,
    fading=0.88,
)


def settings() -> dict[str, dict[str, Any]]:
    """The tables of the ledger's `runoff.toml`."""
    days = np.array([f"{year}-12-31" for year in range(FIRST_YEAR - 1, LAST_YEAR + 6)], "M8[D]")
    index = dict(zip(map(str, days), (100 * _price_level(days)).round(4).tolist(), strict=True))
    return {
        "ledger": {"segment": "portfolio"},
        "inflation": {"index": index, "future_rate": INFLATION},
        "model": {"name": "odm", "counts": "policy-em", "grid": "year"},
        "reinsurance": {"deductible": 2_500_000, "limit": 5_000_000, "priority": "priority"},
    }


def simulate(accidents: int, seed: int) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """Of about this many accidents, the claims ever reported, their transactions, and policies."""
    rng = np.random.default_rng(seed)
    years = pl.DataFrame({"year": range(FIRST_YEAR, LAST_YEAR + 1)})
    weight = pl.col("share") * 1.02 ** (pl.col("year") - FIRST_YEAR)
    policies = PORTFOLIOS.join(years, how="cross", maintain_order="left_right").with_columns(
        policy_id=pl.format("{}-{}", "portfolio", "year"),
        start_date=pl.date("year", 1, 1),
        end_date=pl.date("year", 12, 31),
        exposure=(weight * accidents / (weight * pl.col("frequency")).sum()).round(),
    )
    counts = rng.poisson((policies["exposure"] * policies["frequency"]).to_numpy())
    insured = policies[np.repeat(np.arange(policies.height), counts)]
    accident, reviews = _reviews(insured["year"].to_numpy(), insured["revising"].to_numpy(), rng)

    paid = pl.col("paid").cum_sum().over("claim")
    is_known = pl.col("total") + pl.col("case_reserve") >= pl.col("priority")
    known = reviews.with_columns(total=paid, priority=insured["priority"].gather(reviews["claim"]))
    known = known.filter(is_known.cum_max().over("claim"))
    is_first = pl.col("claim").is_first_distinct()
    first = known.filter(is_first)
    claims = insured[first["claim"]].select(
        "policy_id",
        accident_date=accident[first["claim"].to_numpy()],
        report_date=first["date"],
        portfolio="portfolio",
    )
    known = known.with_columns(
        paid=pl.when(is_first).then("total").otherwise("paid"), claim=is_first.cum_sum() - 1
    )
    kept = ("policy_id", "start_date", "end_date", "exposure", "portfolio", "priority")
    return *as_ledger(claims, known), policies.select(kept)


def true_ultimates(portfolio: str, count: int, seed: int) -> tuple[float, FloatArray]:
    """A portfolio's accidents a vehicle, and the costs of this many in the year after `AS_OF`."""
    row = PORTFOLIOS.row(by_predicate=pl.col("portfolio") == portfolio, named=True)
    years, revising = np.full(count, LAST_YEAR + 1), np.full(count, row["revising"])
    reviews = _reviews(years, revising, np.random.default_rng(seed))[1]
    return row["frequency"], sums_by(reviews["claim"].to_numpy(), reviews["paid"].to_numpy())


def _reviews(
    year: IntArray, revising: FloatArray, rng: np.random.Generator
) -> tuple[Dates, pl.DataFrame]:
    """The day of each accident, and all its reviews in the money of their days."""
    estimate = MEDIAN_ESTIMATE * rng.lognormal(0, ESTIMATE_SPREAD, len(year))
    reviews = review(HANDLING, estimate, revising, rng)
    claim, number = reviews["claim"].to_numpy(), reviews["review"].to_numpy()
    accident_day = rng.integers(365, size=len(year))
    day = rng.integers(np.where(number == 0, accident_day[claim], 0), 365)
    dates = (year[claim] + number - 1970).astype("M8[Y]").astype("M8[D]") + day
    nominal = pl.col("paid", "case_reserve") * pl.lit(_price_level(dates))
    accident = (year - 1970).astype("M8[Y]").astype("M8[D]") + accident_day
    return accident, reviews.with_columns(nominal, date=dates)


def _price_level(dates: Dates) -> FloatArray:
    return (1 + INFLATION) ** ((dates - np.datetime64(AS_OF)).astype(np.int64) / DAYS_A_YEAR)
