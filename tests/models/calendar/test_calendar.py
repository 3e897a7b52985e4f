"""Trend, step and blip, against series and ledgers in which they are known."""

from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents
from support import ledger_of

from benchmarks.accuracy.traits import AS_OF, trait_tables
from runoff.data_contracts.inflation import Inflation
from runoff.models.calendar import effects
from runoff.models.calendar.effects import PRICES, SPEED, learn_calendar
from runoff.models.calendar.prices import learn_prices
from runoff.models.calendar.speed import learn_speed

TIME = (np.arange(32) - 31.5) / 4


def learned(truth, beliefs=PRICES, error=0.02, seed=0):
    measured = 7 + truth + np.random.default_rng(seed).normal(0, error, len(truth))
    return learn_calendar(measured, error**2 * np.eye(len(truth)), 0.25, beliefs)


def in_two_years(effect):
    return effect.expected(np.array([2.0]), seasonal=False)[0]


@pytest.mark.parametrize("seed", range(3))
def test_a_trend_goes_on_a_step_stays_and_a_blip_passes(seed):
    assert in_two_years(learned(0.06 * TIME, seed=seed)) == pytest.approx(0.12, abs=0.03)
    turned = learned(0.15 * (TIME + 2.5).clip(0), seed=seed)
    assert turned.slope == pytest.approx(0.15, abs=0.03)
    step = learned(0.4 * (TIME > -2), seed=seed)
    assert in_two_years(step) == pytest.approx(0, abs=0.03)
    assert step.level[0] == pytest.approx(-0.4, abs=0.05)
    blip = learned(0.9 * (TIME > -0.25), SPEED, seed=seed)
    assert blip.passing[-1] == pytest.approx(0.9, abs=0.08)
    assert blip.level == pytest.approx(0, abs=0.08)


def test_a_jump_that_may_be_a_step_or_a_blip_widens_the_range():
    calm, jumped = learned(0 * TIME), learned(0.25 * (TIME > -0.25))
    assert jumped.covariance[0, 0] > 10 * calm.covariance[0, 0]


def test_seasons_come_back_next_year():
    effect = learned(0.1 * np.sin(2 * np.pi * TIME), SPEED)
    years = np.arange(0.125, 1, 0.25)
    assert effect.expected(years) == pytest.approx(0.1 * np.sin(2 * np.pi * years), abs=0.03)


def test_without_breaks_it_is_the_kalman_smoother_of_statsmodels(monkeypatch):
    monkeypatch.setattr(effects, "WANDER_MULTIPLES", (1.0,))
    monkeypatch.setattr(effects, "NOISE_MULTIPLES", (1.0,))
    none = dict.fromkeys(("step_rate", "turn_rate", "blip_rate"), 1e-30)
    beliefs = PRICES.model_copy(update=none | {"slope": 10.0, "wander": 0.05, "noise": 0.04})
    measured = np.random.default_rng(1).normal(0.03, 0.07, 20).cumsum()
    ours = learn_calendar(measured, 0.03**2 * np.eye(20), 1.0, beliefs)
    model = UnobservedComponents(measured, "lldtrend", use_exact_diffuse=True)
    level, slope = model.smooth([0.04**2 + 0.03**2, 0.05**2]).smoothed_state
    assert ours.level - ours.level[-1] == pytest.approx(level - level[-1], abs=1e-4)
    assert ours.slope == pytest.approx(slope[-1], abs=1e-4)


def test_deviations_have_a_mean_of_one_and_widen():
    factors = learned(0 * TIME).deviations(np.arange(0.5, 9), 20_000, np.random.default_rng(0))
    assert factors.mean(axis=1) == pytest.approx(1, abs=0.005)
    assert (np.diff(factors.std(axis=1)) > 0).all()


def test_without_measurements_nothing_is_expected():
    effect = learn_calendar(np.full(3, np.nan), np.zeros((3, 3)), 0.25, PRICES)
    assert effect.slope == 0 and not effect.past.any()
    factors = effect.deviations(np.array([0.5, 1.5]), 200, np.random.default_rng(0))
    assert factors.mean(axis=1) == pytest.approx(1, abs=0.01)


def test_a_change_in_the_mix_of_ages_is_no_change_of_speed():
    exposure = np.linspace([9000, 100], [100, 9000], 32).T
    mean = exposure * [[0.3], [0.05]]
    rng = np.random.default_rng(0)
    assert learn_speed(rng.poisson(mean), exposure, 0.25).level == pytest.approx(0, abs=0.08)
    faster = learn_speed(rng.poisson(mean * np.where(TIME > -3, 1.5, 1)), exposure, 0.25)
    assert faster.level[0] == pytest.approx(-np.log(1.5), abs=0.08)


@cache
def price_step():
    return ledger_of(**trait_tables("price-step", 3000))


def test_payments_before_a_step_are_restated_and_no_more_steps_are_expected():
    snapshot = price_step().as_of(AS_OF)
    inflation = learn_prices(snapshot).restate(snapshot).inflation
    days = np.array(["2017-06-30", "2019-09-30", "2022-12-31"], dtype="M8[D]")
    assert inflation.restatement(days[:2]) == pytest.approx([1.5, 1], rel=0.04)
    assert inflation.growth(AS_OF, days[2:]) == pytest.approx(1, abs=0.03)


def test_what_the_settings_say_of_prices_is_not_counted_twice():
    index = (date(2018, 12, 31), 100.0), (date(2019, 1, 1), 150.0)
    indexed = replace(price_step(), inflation=Inflation(index, (0.1,))).as_of(AS_OF)
    inflation = learn_prices(indexed).restate(indexed).inflation
    assert inflation.restatement(np.array(["2017-06-30"], "M8[D]")) == pytest.approx(1.5, rel=0.04)
    assert inflation.future_rates[0] == pytest.approx(0.1, abs=0.015)
    stated = replace(price_step(), inflation=Inflation(future_rates=(0.1,))).as_of(AS_OF)
    assert learn_prices(stated).restate(stated).inflation.future_rates == (0.1,)


def test_with_nothing_measured_the_deviations_still_have_a_mean_of_one():
    effect = learn_calendar(np.full(12, np.nan), np.zeros((12, 12)), 0.25, PRICES)
    factors = effect.deviations(np.array([0.5, 1.5]), 2000, np.random.default_rng(0))
    assert factors.mean(axis=1) == pytest.approx(1, abs=0.01)
