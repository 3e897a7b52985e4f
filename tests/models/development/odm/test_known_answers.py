"""`odm` where the expected reserve is known: calendar effects, the tail, and its switches."""

from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from support import ledger_of

from benchmarks.accuracy.traits import AS_OF, trait_tables
from runoff.models.catalogue import Recipe
from runoff.models.development.odm.speed import Closings
from runoff.models.development.odm.tail import learn_tail
from runoff.models.forecast import Simulation
from runoff.models.learners.binning import Ranges
from runoff.models.learners.glm import fit_glm
from runoff.models.model import fit

START, YEAR = np.datetime64("2013-01-01"), 365.25


def forecast_of(snapshot, **settings):
    recipe = Recipe.model_validate({"name": "odm", "diagnostics": False} | settings)
    return fit(recipe, snapshot).forecast(snapshot, Simulation(paths=60))


def ledger_with(claim, day, **columns):
    """Claims that happen and are reported on the day of their first row."""
    rows = pl.DataFrame({"claim_id": claim, "date": START + day, **columns})
    rows = rows.sort("claim_id", "date", maintain_order=True)
    claims = rows.group_by("claim_id").agg(accident_date=pl.min("date"), report_date=pl.min("date"))
    return ledger_of(claims, rows)


@cache
def reserved_claims(inflation=0.0, allows_for_it=False):
    """Claims that pay half after 400 days and half after 1,100, and what they paid after `AS_OF`.

    The case reserve is right but for noise, in the prices of its day or in those of the payments.
    """
    rng, count = np.random.default_rng(0), 1500
    day = rng.integers(0, 2922, count) + np.array([[0], [400], [1100]])
    half, prices = rng.lognormal(8, 0.3, count), (1 + inflation) ** (day / YEAR)
    paid = half * prices * [[0], [1], [1]]
    held = paid.sum(axis=0) - paid.cumsum(axis=0)
    held = held if allows_for_it else half * prices * [[2], [1], [0]]
    held = (held * rng.lognormal(0, 0.1, held.shape)).round(2)
    status = np.repeat(["open", "open", "closed"], count)
    columns = {"paid": paid.ravel(), "case_reserve": held.ravel(), "status": status}
    ledger = ledger_with(np.tile(np.arange(count), 3), day.ravel(), **columns)
    return ledger.as_of(AS_OF), paid[START + day > np.datetime64(AS_OF)].sum()


@pytest.mark.parametrize("allows_for_it", [False, True])
def test_steady_inflation_counts_once_whether_or_not_case_reserves_allow_for_it(allows_for_it):
    snapshot, later = reserved_claims(0.12, allows_for_it)
    assert forecast_of(snapshot).rbns.reserve.mean() == pytest.approx(later, rel=0.05)


@pytest.mark.parametrize(("trait", "price"), [("file-review", 1.0), ("price-step", 1.5)])
def test_a_blip_in_closings_passes_and_a_step_in_prices_stays(trait, price):
    snapshot = ledger_of(**trait_tables(trait)).as_of(AS_OF)
    # An open claim lasts 540 days more, and is paid 1,000 four times a year.
    expected = snapshot.claims["is_open"].sum() * 540 / YEAR * 4000 * price
    forecast = forecast_of(snapshot)
    assert forecast.rbns.reserve.mean() == pytest.approx(expected, rel=0.07)
    assert forecast_of(snapshot, calendar_effects=False).rbns.reserve.mean() < 0.93 * expected
    # A claim of age a outlasts the six years on file with the chance exp(-(6 - a) / 540 days).
    age = (AS_OF - snapshot.claims.filter("is_open")["report_date"]).dt.total_days().to_numpy()
    assert forecast.tail_share == pytest.approx(np.exp((age - 6 * YEAR) / 540).mean(), rel=0.3)


def test_large_claims_in_yearly_records_run_down_as_small_ones_do():
    """Each year a claim is paid 60% of the last on average, and 30% of files close."""
    rng, count, years = np.random.default_rng(0), 4000, np.arange(25)[:, None]
    first, last = rng.integers(0, 8, count), rng.geometric(0.3, count) - 1
    paid = rng.lognormal(7, 1.8, count) * rng.gamma(20, 0.03, (len(years), count)).cumprod(axis=0)
    age, claim = np.nonzero(years <= last)
    ends = (np.datetime64("2014") + first[claim] + age).astype("M8[D]") - 1
    status = np.where(age == last[claim], "closed", "open")
    ledger = ledger_with(claim, (ends - START).astype(int), paid=paid[age, claim], status=status)
    latest = paid[7 - first, np.arange(count)] @ (last > 7 - first)
    forecast = forecast_of(ledger.as_of(date(2020, 12, 31)), grid="year")
    assert forecast.rbns.reserve.mean() == pytest.approx(latest * 0.6 / (1 - 0.6 * 0.7), rel=0.12)


@pytest.mark.parametrize(("outcome", "move"), [("payment", -2.4), ("settlement", 0.0)])
def test_the_tail_continues_a_slope_only_if_it_runs_claims_off(outcome, move):
    rng = np.random.default_rng(0)
    age = rng.integers(1, 13, 60_000)
    happens = 1.0 * (rng.logistic(size=len(age)) < 1 - 0.2 * age)
    binnings, levels = {"development": Ranges(edges=tuple(range(1, 12)))}, {"development": age - 1}
    glm = fit_glm("logit", [("development",)], binnings, levels, happens, np.ones(len(age))).glm
    tail = learn_tail(outcome, glm, age, age - 1, oldest=12)
    assert tail.move == pytest.approx(move, abs=0.15) and tail.spread > 0


def test_twice_the_speed_is_two_chances_to_close():
    predictor = np.array([-1.0, 0.5])
    rows, stays = Closings(np.array([0.0, 1.0]), np.full(2, 2.0)), 1 / (1 + np.exp(predictor))
    assert np.exp(-rows.loss(predictor)) == pytest.approx([stays[0] ** 2, 1 - stays[1] ** 2])
    slope = (rows.loss(predictor - 1e-6) - rows.loss(predictor + 1e-6)) / 2e-6
    assert rows.information_and_score(predictor)[1] == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(
    "settings",
    [
        {"balance": False},
        {"shrinkage": False},
        {"parameter_uncertainty": False},
        {"calendar_effects": False},
        {"grid": "6 months"},
        {"max_development": 6},
        {"odm": {"relative": False}},
        {"odm": {"recipe": "reinsurance"}},
        {"odm": {"learner": "xgboost", "boosting": {"trees": 10}}},
        {"odm": {"min_movement": 500}},
        {"odm": {"priority": 1000, "indexed_priority": True}},
        {"odm": {"update": {"increase_paid": {"power": 0.2, "covariates": ["reserve"]}}}},
    ],
    ids=str,
)
def test_each_switch_leaves_the_reserve_near_the_answer(settings):
    snapshot, later = reserved_claims()
    reserves = forecast_of(snapshot, **settings).rbns.reserve
    assert reserves.mean() == pytest.approx(later, rel=0.08) and reserves.max() < 1.5 * later
