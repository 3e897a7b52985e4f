"""Ledgers with one awkward trait each, whose claims have no memory and so a closed-form reserve."""

from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from support import ledger_of

from benchmarks.accuracy.traits import AS_OF, trait_tables
from runoff.models.catalogue import Recipe
from runoff.models.development.mcube.tail import TailCurve, decay_rate, fit_curve
from runoff.models.forecast import Simulation
from runoff.models.model import fit

# Four payments of 1,000 a year, for 540 days.
OPEN_CLAIM = 4000 * 540 / 365.25


def valued(snapshot, **settings):
    model = fit(Recipe(name="mcube", diagnostics=False, **settings), snapshot)
    return model.components["development"], model.forecast(snapshot, Simulation(paths=60))


@cache
def with_trait(trait):
    snapshot = ledger_of(**trait_tables(trait)).as_of(AS_OF)
    return snapshot, *valued(snapshot)


def test_a_review_of_files_is_not_repeated():
    snapshot, development, forecast = with_trait("file-review")
    each = forecast.rbns.reserve.mean() / snapshot.claims["is_open"].sum()
    assert each == pytest.approx(OPEN_CLAIM, rel=0.1)
    assert development.models.speeds.closing.passing[-1] > 0.7


def test_a_step_in_prices_counts_once():
    snapshot, development, forecast = with_trait("price-step")
    each = forecast.rbns.reserve.mean() / snapshot.claims["is_open"].sum()
    assert each == pytest.approx(1.5 * OPEN_CLAIM, rel=0.1)
    assert development.balance.factor == pytest.approx([1] * 4, abs=0.05)


def test_the_tail_has_its_closed_form_share():
    snapshot, _, forecast = with_trait("price-step")
    reported = snapshot.claims["report_date"]
    until_tail = (reported.filter(snapshot.claims["is_open"]) - reported.min()).dt.total_days()
    assert forecast.tail_share == pytest.approx((-until_tail / 540).exp().mean(), abs=0.025)
    oldest = forecast.claims.filter(snapshot.claims["is_open"])[until_tail.arg_min()]
    assert oldest["reserve_mean"].item() > 0.5 * OPEN_CLAIM
    assert not forecast.doubts


def test_part_of_a_period_s_benefit_is_not_taken_for_the_whole():
    snapshot, development, forecast = with_trait("weekly-benefit")
    # A period holds 30 / 7 weekly payments: one after 7 days, and two after 14.
    assert np.take(development.completion, [7, 14, 30]) == pytest.approx([4.3, 2.15, 1], rel=0.03)
    weekly = snapshot.transactions.group_by("claim").agg(pl.max("paid"))
    claims = snapshot.claims.with_columns(reserve=forecast.claims["reserve_mean"])
    claims = claims.join(weekly, "claim").filter("is_open", pl.col("paid") > 0)
    assert claims["reserve"].sum() == pytest.approx(claims["paid"].sum() * 360 / 7, rel=0.1)


def yearly_ledger(lifelong):
    """Claims pay 1,000 at each year's end until they stop. Some files then stay open, idle."""
    rng, size = np.random.default_rng(0), 6000
    first, paying = rng.integers(2009, 2021, size), rng.geometric(0.5, size)
    paying[:lifelong] = 60
    idle = (rng.random(size) < 0.2) * rng.geometric(0.15, size)
    claim = np.repeat(np.arange(size), paying)
    year = first[claim] + np.arange(len(claim)) - (paying.cumsum() - paying)[claim]

    def on(years, month, day):
        return pl.select(pl.date(pl.Series(years), month, day)).to_series()

    dates = dict.fromkeys(("accident_date", "report_date"), on(first, 6, 1))
    claims = {"claim_id": np.arange(size), "close_date": on(first + paying + idle - 1, 12, 31)}
    payments = pl.DataFrame({"claim_id": claim, "date": on(year, 12, 31), "paid": 1000.0})
    snapshot = ledger_of(pl.DataFrame(claims | dates), payments).as_of(date(2020, 12, 31))
    return snapshot, 1000 * (year == 2021).sum(), 1000 * (year > 2020).sum()


def test_yearly_records_with_files_that_stay_open_without_paying():
    snapshot, next_year, later = yearly_ledger(lifelong=0)
    _, forecast = valued(snapshot)
    assert forecast.period_ends[0] == date(2021, 12, 31)
    assert forecast.cashflows["total"][0] == pytest.approx(next_year, rel=0.08)
    assert forecast.total.reserve.mean() == pytest.approx(later, rel=0.1)


def test_a_few_lifelong_claims_raise_a_doubt_and_many_keep_their_tail():
    snapshot = yearly_ledger(lifelong=200)[0]
    curve, level = (valued(snapshot, mcube={"tail": tail})[1] for tail in ("curve", "level"))
    assert {d.code for d in curve.doubts} - {d.code for d in level.doubts} == {"tail-assumption"}
    assert level.total.reserve.mean() > 1.25 * curve.total.reserve.mean()
    development, forecast = valued(yearly_ledger(lifelong=1500)[0])
    assert development.tail.damping < 0.002
    assert {doubt.code for doubt in forecast.doubts} == {"forced-closing", "claims-never-close"}


def test_the_curve_recovers_a_known_decay_and_its_error():
    def curve(seed):
        rng = np.random.default_rng(seed)
        current = rng.integers(2, 20, 3000)
        lasts = np.minimum(rng.geometric(1 - np.exp(-0.3), 3000), current - 1)
        claim = np.repeat(np.arange(3000), lasts)
        age = np.arange(len(claim)) - (lasts.cumsum() - lasts)[claim] + 1
        rows = {"claim": claim, "development": age, "current": current[claim]}
        return fit_curve(pl.DataFrame(rows | {"paid": rng.exponential(size=len(claim))}))

    rates, errors = np.array([(each.observed, each.error) for each in map(curve, range(60))]).T
    assert rates.mean() == pytest.approx(0.3, abs=0.01)
    assert errors.mean() == pytest.approx(rates.std(), rel=0.2)
    assert decay_rate(np.exp(-0.3 * np.arange(200))) == pytest.approx(0.3)


def test_only_the_ages_beyond_the_oldest_have_an_unsure_level():
    curve = TailCurve(start=5, oldest=10, observed=0.3, error=0.02, credibility=1, modelled=0.4)
    factors = curve.factors(40, 200, np.random.default_rng(0))
    assert (factors[:, :11] == 1).all() and factors.mean(axis=0) == pytest.approx(1)
    assert np.log(factors[:, -1]).std() == pytest.approx(0.5, rel=0.15)
