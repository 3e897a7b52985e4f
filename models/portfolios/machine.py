"""The simulation machine of Crevecoeur, Robben and Antonio (2022), appendix A and section 5.2."""

from typing import Literal

import numpy as np
import polars as pl

from runoff.data_contracts.grid import DAYS_A_YEAR
from runoff.models.arrays import FloatArray, IntArray
from runoff.models.portfolios.case_handling import numbered

Scenario = Literal["baseline", "claim-mix", "extreme-event", "settlement-change"]

FIRST_ACCIDENT, LAST_ACCIDENT = np.datetime64("2010-01-01"), np.datetime64("2020-12-31")
FIRST_REPORT, SETTLEMENT_CHANGE = np.datetime64("2012-01-01"), np.datetime64("2017-01-01")
DEVELOPMENT_YEARS = 9
MOST_PAYMENTS = 30

# By claim type: T1, T2, T3.
TYPE_SHARE = np.array([0.60, 0.25, 0.15])
TYPE_DRIFT = np.array([-0.02, 0.005, 0.015])
REPORTING_ALPHA = np.array([1.0, 2.0, 3.0])
FIRST_PAYMENT_RATE = np.array([6.0, 5.0, 4.0])
LATER_PAYMENT_RATE = np.array([2.0, 1.5, 1.0])
MEDIAN_PAYMENT = np.array([100.0, 200.0, 400.0])
SETTLEMENT_BETA = np.array([8.0, 6.0, 4.0])
# By the covariate that the insurer does not see: L, M, H.
HIDDEN_SHARE = np.array([0.35, 0.45, 0.20])
GROWTH_POWER = np.array([1.50, 1.25, 1.40])


def simulate(scenario: Scenario, accidents: int, seed: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Claims and payments, run off in full. Accidents reported before 2012 are left out."""
    rng = np.random.default_rng(seed)
    accident = _accident_dates(scenario, accidents, rng)
    years_on = _year(accident) - _year(FIRST_ACCIDENT)
    shares = TYPE_SHARE + np.outer(years_on, TYPE_DRIFT) * (scenario == "claim-mix")
    kind = (rng.random((accidents, 1)) > shares.cumsum(axis=1)[:, :2]).sum(axis=1)
    report = accident + _days(2 * rng.beta(REPORTING_ALPHA[kind], 10))
    on_file = report >= FIRST_REPORT
    accident, report, kind = accident[on_file], report[on_file], kind[on_file]

    count = len(kind)
    power = rng.choice(GROWTH_POWER, count, p=HIDDEN_SHARE)
    faster = (scenario == "settlement-change") & (accident > SETTLEMENT_CHANGE)
    pace = np.where(faster, 0.85, 1.0)
    lifetime = 20 * rng.beta(1, SETTLEMENT_BETA[kind])
    # Sizes follow the clock that would have run without the change of pace.
    claim, age = _payment_ages(kind, lifetime, rng)
    paid = MEDIAN_PAYMENT[kind[claim]] * rng.lognormal(0.1 * age ** power[claim], 1)
    paid_on = report[claim] + _days(age * pace[claim])
    followed = _year(paid_on) - _year(report)[claim] < DEVELOPMENT_YEARS

    ids = numbered("C", count)
    claims = pl.DataFrame(
        {
            "claim_id": ids,
            "accident_date": accident,
            "report_date": report,
            "close_date": report + _days(lifetime * pace),
            "type": pl.Series(["T1", "T2", "T3"]).gather(kind),
        }
    )
    payments = pl.DataFrame({"claim_id": ids.gather(claim), "date": paid_on, "paid": paid.round(2)})
    return claims, payments.filter(followed)


def _accident_dates(scenario: Scenario, count: int, rng: np.random.Generator) -> np.ndarray:
    days = np.arange(FIRST_ACCIDENT, LAST_ACCIDENT + 1)
    weight = np.ones(len(days))
    if scenario == "extreme-event":
        start = rng.choice(np.flatnonzero(_year(days) == 2019))
        weight[start : start + 30] = 5
    return np.sort(rng.choice(days, count, p=weight / weight.sum()))


def _payment_ages(
    kind: IntArray, lifetime: FloatArray, rng: np.random.Generator
) -> tuple[IntArray, FloatArray]:
    """The claim of each payment made before settlement, and its years since reporting."""
    claim, age = np.arange(len(kind)), np.zeros(len(kind))
    claims, ages = [], []
    for number in range(MOST_PAYMENTS):
        rate = LATER_PAYMENT_RATE if number else FIRST_PAYMENT_RATE
        age = age + rng.exponential(1 / rate[kind[claim]])
        in_time = age <= lifetime[claim]
        claim, age = claim[in_time], age[in_time]
        claims.append(claim)
        ages.append(age)
    order = np.argsort(np.concatenate(claims), kind="stable")
    return np.concatenate(claims)[order], np.concatenate(ages)[order]


def _days(years: FloatArray) -> IntArray:
    return np.rint(years * DAYS_A_YEAR).astype(np.int64)


def _year(dates: np.ndarray | np.datetime64) -> IntArray:
    return np.asarray(dates).astype("M8[Y]").astype(np.int64) + 1970
