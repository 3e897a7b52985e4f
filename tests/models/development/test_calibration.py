"""The balance, the tail and the closing speed, and the two models that run on them."""

from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from benefit_ledgers import TODAY, snapshot_of

from benchmarks.accuracy.proving_ground import paid_by
from benchmarks.accuracy.traits import trait_tables
from runoff.data_contracts.grid import YEAR
from runoff.models.catalogue import Recipe
from runoff.models.development.calibration.balance import Cases, Paid, learn_balance
from runoff.models.development.calibration.closing_speed import learn_closing_speed
from runoff.models.development.calibration.tail import learn_tail
from runoff.models.forecast import Simulation
from runoff.models.model import fit

MODELS = ("claim-score", "aalen-johansen")


@cache
def with_trait(trait, claims=3000):
    """A snapshot, and what was paid after it."""
    claims, rows = (
        each.with_columns(pl.col("claim_id").cast(pl.String))
        for each in trait_tables(trait, claims).values()
    )
    is_open = pl.when(pl.col("paid") == 0).then(pl.col("status") == "open")
    rows = rows.with_columns(is_open=is_open).drop("status")
    return snapshot_of(claims, rows), rows.filter(pl.col("date") > TODAY)


def valued(snapshot, name, paths=40, **settings):
    recipe = Recipe(name=name, diagnostics=False, **settings)
    return fit(recipe, snapshot).forecast(snapshot, Simulation(paths))


def test_the_balance_finds_a_known_drift_and_known_sizes():
    rng, claims, periods = np.random.default_rng(0), 4000, 6
    size = rng.choice([0.5, 2.0], claims)
    claim, period = np.divmod(np.arange(claims * periods), periods)
    amount = rng.gamma(2, 50 * size[claim] * 0.8**period)
    zeros = np.zeros(claims, np.int64)

    def pays_100_a_period(batch, totals):
        totals.paid[0, 1:] += 100 * len(batch.key)
        batch.reserve[:] = 100 * (periods - 1)

    cases = Cases(np.arange(claims), zeros + 1, zeros, size)
    balance = learn_balance(cases, Paid.of(claim, period, amount, periods, 1), pays_100_a_period, 1)
    found = np.outer(balance.of_sizes(np.array([0.5, 2])), balance.by_development[1:])
    assert found == pytest.approx(np.outer([0.5, 2], 0.8 ** np.arange(1, periods)), rel=0.04)
    assert balance.size_variance == pytest.approx(0.75**2 / 1.25**2, rel=0.1)


def test_the_tail_carries_on_a_known_hazard_and_a_known_decay():
    rng, count = np.random.default_rng(0), 12_000
    year, years_open = rng.integers(2013, 2021, count), rng.geometric(0.3, count)
    claims = pl.DataFrame({"claim_id": np.arange(count).astype(str), "year": year})
    rows = claims.with_columns(age=pl.int_ranges(pl.Series(years_open))).explode("age")
    rows = rows.select(
        "claim_id", date=pl.date(pl.col("year") + pl.col("age"), 6, 1), paid=0.85 ** pl.col("age")
    )
    start, end = pl.date("year", 3, 1), pl.date(pl.col("year") + pl.Series(years_open) - 1, 9, 1)
    claims = claims.select("claim_id", accident_date=start, report_date=start, close_date=end)
    tail = learn_tail(snapshot_of(claims, rows), YEAR, None)
    assert tail.start == 7
    assert (tail.hazard, tail.slope) == pytest.approx((-np.log(0.7), np.log(0.85)), rel=0.12)


def test_a_review_of_files_is_a_blip_in_the_closing_speed():
    speed = learn_closing_speed(with_trait("file-review")[0])
    days = np.array([date(2019, 9, 30), date(2020, 9, 30), TODAY, date(2021, 12, 31)], "M8[D]")
    # A quarter of the files is a hazard of 0.29, on top of the 0.17 of an ordinary quarter.
    assert speed.between(days) == pytest.approx([1, 2.7, 1], rel=0.2)


@cache
def by_default(name, trait):
    return valued(with_trait(trait)[0], name)


@pytest.mark.parametrize(
    ("name", "trait"),
    [
        ("claim-score", "early-payment"),
        ("claim-score", "long-reopenings"),
        *((name, "price-step") for name in MODELS),
    ],
)
def test_the_reserve_holds_on_a_ledger_with_a_trait(name, trait):
    forecast, later = by_default(name, trait), with_trait(trait)[1]
    assert forecast.total.reserve.mean() == pytest.approx(later["paid"].sum(), rel=0.2)
    next_year = later.filter(pl.col("date").dt.year() == 2021)["paid"].sum()
    assert paid_by(forecast, date(2021, 12, 31)).mean() == pytest.approx(next_year, rel=0.2)


@pytest.mark.parametrize("name", MODELS)
def test_the_tails_share_is_that_of_the_closed_form(name):
    snapshot = with_trait("price-step")[0]
    # Lives are exponential, so a claim of any age pays this share after the oldest age on file.
    age = (TODAY - snapshot.claims.filter("is_open")["report_date"]).dt.total_days().to_numpy()
    share = np.exp((age - 6 * 365.25) / 540).mean()
    assert by_default(name, "price-step").tail_share == pytest.approx(share, rel=0.4)


def test_a_claim_with_its_own_weekly_amount_is_reserved_at_that_amount():
    snapshot, _ = with_trait("weekly-benefit", 2000)
    weekly = snapshot.transactions.group_by("claim").agg(weekly=pl.max("paid")).sort("claim")
    claims = valued(snapshot, "claim-score").claims.with_columns(weekly["weekly"])
    claims = claims.filter(snapshot.claims["is_open"], pl.col("weekly") > 0).sort("weekly")
    for tenth in (claims.head(claims.height // 10), claims.tail(claims.height // 10)):
        weeks = tenth["reserve_mean"].sum() / tenth["weekly"].sum()
        assert weeks == pytest.approx(360 / 7, rel=0.3)


SHARED = [
    {"grid": "quarter", "parameter_uncertainty": False},
    {"balance": False, "shrinkage": False},
    {"calendar_effects": False, "max_development": 12},
]
CLAIM_SCORE = [
    {"interval": "quarter", "score": "M1", "closure": "gamma", "frequency": "negative-binomial"},
    {"partial_interval": "update", "score": "M2", "covariates": [], "ibnr_covariates": []},
    {"score": "M3", "jump": 1, "cap": 4, "closure": "lognormal", "severity": "lognormal"},
    {
        "score": "none",
        "age_profile": False,
        "closure_factors": False,
        "severity": "inverse-gaussian",
    },
]
AALEN_JOHANSEN = [
    {"states": 2, "bands": 3},
    {"covariates": ["accident_date"], "bandwidth": 0.3, "credibility": 1000},
]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *((name, each) for name in MODELS for each in SHARED),
        *(("claim-score", {"claim_score": each}) for each in CLAIM_SCORE),
        *(("aalen-johansen", {"aalen_johansen": each}) for each in AALEN_JOHANSEN),
    ],
    ids=str,
)
def test_each_switch_leaves_the_reserve_near_the_known_mean(name, settings):
    snapshot = with_trait("file-review", 1500)[0]
    # An open claim pays 4,000 a year for 540 days more. About ten are unreported.
    known = (snapshot.claims["is_open"].sum() + 10) * 4000 * 540 / 365.25
    fixed = {"states": 5, "covariates": []} | settings.get("aalen_johansen", {})
    settings = settings | {"aalen_johansen": fixed}
    reserve = valued(snapshot, name, 20, **settings).total.reserve
    assert reserve.mean() == pytest.approx(known, rel=0.25)
