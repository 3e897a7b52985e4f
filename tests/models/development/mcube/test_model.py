"""A ledger drawn from a known multi-state model, on which most answers have a closed form."""

import json
from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import ledger_of, outside_ledger

from runoff.data_contracts.errors import ModelError, SettingsError
from runoff.data_contracts.grid import YEAR
from runoff.models.catalogue import Recipe
from runoff.models.development.mcube.model import timeline_of, training_rows
from runoff.models.development.mcube.reporting import pattern_test
from runoff.models.development.mcube.states import fit_time_model
from runoff.models.evaluation.outcome import Outcome
from runoff.models.forecast import Simulation
from runoff.models.model import FittedModel, fit
from runoff.models.unreported import Unreported

AS_OF = date(2020, 12, 31)
CLAIMS, REPORTING = 6000, 0.2
# N, P, TN and TP, before the first payment and after it.
CHANCES = np.array([[0.60, 0.30, 0.06, 0.04], [0.70, 0.15, 0.05, 0.10]])
UPPER, LOWER = stats.genpareto(0.3, 1000, 800), stats.genpareto(0.1, 200, 150)
MEAN = 0.3 * UPPER.mean() + 0.55 * 500 - 0.05 * 100 - 0.1 * LOWER.mean()
LATER = MEAN * (0.15 + 0.10) / (0.05 + 0.10)
RESERVE = np.array([(0.30 * (MEAN + LATER) + 0.04 * MEAN) / 0.40, LATER])
SETTINGS = {
    "states": 2,
    "upper_threshold": 1000,
    "lower_threshold": -200,
    "bins": 5,
    "time_covariates": ["inStateTime", "inProcTime"],
    "payment_covariates": ["terminal"],
}
SIMULATION = Simulation(paths=400)


@cache
def markov_ledger():
    rng = np.random.default_rng(0)
    accident = np.datetime64(AS_OF) - rng.integers(0, 1461, CLAIMS)
    report = accident + 30 * rng.geometric(REPORTING, CLAIMS) - rng.integers(0, 30, CLAIMS)
    live, state, closed, rows = np.arange(CLAIMS), np.zeros(CLAIMS, int), report.copy(), []
    for period in range(200):
        code = (CHANCES[state[live]].cumsum(axis=1) < rng.random((len(live), 1))).sum(axis=1)
        closed[live] = report[live] + 30 * period + rng.integers(1, 31, len(live))
        pays = live[code % 2 == 1]
        rows.append(pl.DataFrame({"claim_id": pays.astype(str), "date": closed[pays]}))
        state[pays], live = 1, live[code < 2]
    payments = pl.concat([each for each in rows if each.height])
    size = payments.height
    parts = [UPPER.rvs(size, rng), *rng.random((2, size)) * [[1000], [-200]], -LOWER.rvs(size, rng)]
    paid = np.choose(rng.choice(4, size, p=[0.3, 0.55, 0.05, 0.1]), parts)
    claims = {"claim_id": np.arange(CLAIMS).astype(str), "accident_date": accident}
    claims |= {"report_date": report, "close_date": closed}
    return ledger_of(pl.DataFrame(claims), payments.with_columns(paid=paid))


@cache
def valued():
    snapshot = markov_ledger().as_of(AS_OF)
    # The closed forms are those of the paper's own model, which has no calendar.
    model = fit(Recipe(name="mcube", calendar_effects=False, mcube=SETTINGS), snapshot)
    return snapshot, model, model.forecast(snapshot, SIMULATION)


def forecast_with(simulation=SIMULATION, **settings):
    snapshot, model, _ = valued()
    recipe = model.recipe.model_copy(
        update={"mcube": model.recipe.mcube.model_copy(update=settings)}
    )
    return replace(model, recipe=recipe).forecast(snapshot, simulation)


def closed_form(snapshot):
    """The reserve of the open claims."""
    has_paid = snapshot.claims.filter("is_open")["paid_to_date"] != 0
    return RESERVE[has_paid.cast(int)].sum()


def test_known_transition_probabilities_are_recovered():
    snapshot, model, _ = valued()
    rows = training_rows(model.recipe, timeline_of(model.recipe, snapshot))
    for state, fitted in enumerate(model.components["development"].models.time):
        chances = fitted.probabilities(rows.filter(pl.col("state").clip(0, 1) == state))
        assert np.abs(chances - CHANCES[state]).mean(axis=0).max() < 0.012


def test_known_tails_are_recovered():
    for fitted in valued()[1].components["development"].models.payment:
        for tail, truth in ((fitted.spliced.upper, UPPER), (fitted.spliced.lower, LOWER)):
            shape, threshold, scale = truth.args
            assert tail.threshold == threshold
            assert abs(tail.shape - shape) < 3 * (1 + shape) / np.sqrt(tail.count)
            assert abs(tail.scale / scale - 1) < 3 * np.sqrt(2 * (1 + shape) / tail.count)


def test_each_claim_starts_from_its_own_state_and_has_the_closed_form_reserve():
    snapshot, _, forecast = valued()
    claims = forecast.claims.filter(snapshot.claims["is_open"])
    by_state = claims.group_by(paid=pl.col("paid_to_date") != 0).agg(pl.mean("reserve_mean"))
    by_state = by_state.sort("paid")
    assert by_state["reserve_mean"].to_numpy() == pytest.approx(RESERVE, rel=0.05)
    assert forecast.claims.filter(~snapshot.claims["is_open"])["reserve_mean"].sum() == 0
    each = forecast.ibnr.reserve.sum() / forecast.ibnr_count.sum()
    assert each == pytest.approx(RESERVE[0], rel=0.05)


def test_the_replay_finds_no_drift_in_a_true_model():
    balance = valued()[1].components["development"].balance
    assert sum(balance.simulated) == pytest.approx(sum(balance.paid), rel=0.03)
    # What one band paid has a standard error of about 3%.
    assert balance.factor == pytest.approx([1] * 4, abs=0.09)


def test_open_claims_and_payments_within_a_window_follow_the_chain():
    snapshot, _, forecast = valued()
    has_paid = (snapshot.claims.filter("is_open")["paid_to_date"] != 0).to_numpy()
    there, payments = np.bincount(has_paid).astype(float), 0
    for _ in range(6):
        payments += there @ CHANCES[:, [1, 3]].sum(axis=1)
        there = there @ np.array([[0.6, 0.3], [0, 0.85]])
    forecast = forecast_with(replace(SIMULATION, until=date(2021, 6, 29)))
    assert forecast.rbns.open_claims.mean() == pytest.approx(there.sum(), rel=0.04)
    assert forecast.rbns.payments.mean() == pytest.approx(0.85 * payments, rel=0.04)


def test_parameter_uncertainty_widens_the_range_and_keeps_the_mean():
    snapshot, model, forecast = valued()
    recipe = model.recipe.model_copy(update={"parameter_uncertainty": False})
    fixed = replace(model, recipe=recipe).forecast(snapshot, SIMULATION).rbns.reserve
    assert forecast.rbns.reserve.mean() == pytest.approx(fixed.mean(), rel=0.015)
    assert forecast.rbns.reserve.std() > 1.05 * fixed.std()


def test_a_heavy_tail_has_a_ceiling_and_keeps_its_mean():
    snapshot, model, _ = valued()
    stored = json.loads(model.to_json())
    stored["recipe"]["parameter_uncertainty"] = False
    for state in stored["components"]["development"]["fit"]["models"]["payment"]:
        state["spliced"]["upper"] |= {"shape": 0.7, "scale": 800, "count": 1}

    def paying(payments):
        stored["recipe"]["mcube"]["payments"] = payments
        return FittedModel.from_json(json.dumps(stored)).forecast(snapshot, SIMULATION)

    drawn, mean = paying("draw"), paying("mean")
    assert drawn.total.reserve.mean() == pytest.approx(mean.total.reserve.mean(), rel=0.02)
    # A claim's spread is at most half its range, and only a few payments can be at the ceiling.
    assert drawn.claims["reserve_sd"].max() < stats.genpareto(0.7, 1000, 800).isf(1e-3) / 2


def test_paying_the_mean_keeps_the_reserve_and_narrows_the_ranges():
    drawn, mean = valued()[2], forecast_with(payments="mean")
    assert mean.total.reserve.mean() == pytest.approx(drawn.total.reserve.mean(), rel=0.015)
    assert mean.claims["reserve_sd"].sum() < 0.7 * drawn.claims["reserve_sd"].sum()


def test_forced_exits_are_counted():
    forecast = forecast_with(max_time_open=1)
    share = float(forecast.notes[-1].split(" in ")[1].split("%")[0]) / 100
    assert "max_time_open = 1" in forecast.notes[-1] and 0.85 < share < 0.95
    each = forecast.ibnr.reserve.sum() / forecast.ibnr_count.sum()
    # Each new claim closes at once, and pays as those on file did that closed in the first state.
    rows = training_rows(valued()[1].recipe, timeline_of(valued()[1].recipe, valued()[0]))
    closing = rows.filter(pl.col("transition") >= 2, state=0)["paid"]
    assert each == pytest.approx(closing.mean(), rel=0.08)
    # Without memory, hurrying the exits changes when a claim pays but not how much.
    hurried = forecast_with(max_time_in_state=1)
    assert hurried.total.reserve.mean() == pytest.approx(valued()[2].total.reserve.mean(), rel=0.06)
    assert hurried.cashflows["total"][0] > 2 * valued()[2].cashflows["total"][0]


def test_no_path_pays_beyond_a_claim_s_limit():
    snapshot, model, _ = valued()
    claims = snapshot.claims.with_columns(limit=pl.col("paid_to_date").clip(0) + 700)
    room, excess = (claims["limit"] - claims["paid_to_date"]).to_numpy(), []
    observer = lambda rows, reserves: excess.append((reserves[:, -1] - room[rows]).max())  # noqa: E731
    model.forecast(replace(snapshot, claims=claims), Simulation(paths=50, observer=observer))
    assert -0.01 < max(excess) <= 0


def test_the_reporting_hazard_is_recovered_and_sets_the_report_dates():
    snapshot, model, _ = valued()
    reporting = model.components["reporting"].model_copy(update={"count_grid": "year"})
    assert reporting.hazards(pl.DataFrame(), 1, 12)[0] == pytest.approx(REPORTING, abs=0.02)
    kinds = pl.DataFrame({"accident_date": [date(2020, 7, 4)] * 20_000})
    kinds = kinds.with_columns(report_date=date(2021, 12, 1))
    new = Unreported(kinds, pl.DataFrame(), *np.zeros((3, 0)))
    dates = reporting.with_report_dates(new, timeline_of(model.recipe, snapshot), 0).claims
    days = (dates["report_date"] - AS_OF).dt.total_days()
    assert days.min() >= 1 and days.max() <= 365
    assert (days <= 90).mean() == pytest.approx((1 - 0.8**3) / (1 - 0.8 ** (365 / 30)), abs=0.03)


def test_a_change_in_reporting_is_detected_and_a_steady_pattern_is_not():
    snapshot = valued()[0]
    assert pattern_test(snapshot, YEAR).break_p_value > 0.01
    accident, report = pl.col("accident_date"), pl.col("report_date")
    sooner = pl.when(accident.dt.year() >= 2019).then(accident + (report - accident) / 2)
    claims = snapshot.claims.with_columns(report_date=sooner.otherwise(report).cast(pl.Date))
    assert pattern_test(replace(snapshot, claims=claims), YEAR).break_p_value < 1e-4


def test_the_diagnostics_show_a_true_model_for_what_it_is():
    stored = FittedModel.from_json(valued()[1].to_json()).components["development"]
    tables = {each.name.removeprefix("mcube-"): each.table for each in stored.exhibits()}
    assert tables["time"]["correct_exits"].to_list() == pytest.approx([0.75, 0.5], abs=0.04)
    assert tables["time"]["time_bias"].abs().max() < 0.15
    assert (tables["pp"]["fitted"] - tables["pp"]["observed"]).abs().max() < 0.03
    assert tables["payments"]["mean_error"].abs().max() < 0.05 * MEAN
    paying = tables["time-dependence"].filter(state="S0", output="P")["value"]
    assert paying.to_numpy() == pytest.approx(0.30, abs=0.03)
    assert tables["payment-dependence"].filter(output="mean")["value"].mean() == pytest.approx(
        MEAN, rel=0.1
    )
    excess = tables["mean-excess"].drop_nulls()
    assert (excess["mean_excess"] / excess["fitted"]).median() == pytest.approx(1, abs=0.15)
    assert stored.metrics()["reopened.claims"] == 400
    assert stored.metrics()["reopened.coverage_95"] > 0.92


def test_trees_find_an_interaction_and_the_kernel_follows_them():
    snapshot, model, _ = valued()
    settings = SETTINGS | {"time_covariates": ("development", "reporting_delay")}
    recipe = Recipe(mcube=settings | {"learner": "xgboost", "boosting": {"trees": 40}})
    rows = training_rows(model.recipe, timeline_of(model.recipe, snapshot)).filter(state=0)
    # In the first period, quick reports pay and close, and slow ones close; later, the reverse.
    pays = (rows["reporting_delay"] <= 3) == (rows["development"] == 1)
    rows = rows.with_columns(transition=pl.Series(np.where(pays, 3, 2)))
    boosted = fit_time_model("S0", rows, recipe)
    assert (boosted.probabilities(rows).argmax(axis=1) == np.where(pays, 3, 2)).mean() > 0.95

    development = model.components["development"]
    models = development.models.model_copy(update={"time": (boosted,)})
    parts = dict(model.components, development=development.model_copy(update={"models": models}))
    result = replace(model, components=parts).forecast(snapshot, SIMULATION).claims
    delay = (snapshot.claims["report_date"] - snapshot.claims["accident_date"]).dt.total_days()
    is_old = snapshot.claims["is_open"] & (snapshot.claims["report_date"] < date(2020, 11, 1))
    quick, slow = (result.filter(is_old & own)["reserve_mean"] for own in (delay < 60, delay > 150))
    assert quick.mean() < 0.2 * MEAN < 0.7 * MEAN < slow.mean()


def test_a_thin_ledger_gets_a_simpler_model_and_a_note():
    snapshot = markov_ledger().as_of(date(2017, 6, 30))
    model = fit(Recipe(name="mcube"), snapshot)
    forecast = model.forecast(snapshot, Simulation(paths=1000))
    assert model.components["development"].parameters()["payment_states"] == "S0+"
    assert any("only time in state" in note for note in forecast.notes)
    # Six months of history: the regressions have 57 closings, and the tail's curve next to nothing.
    assert forecast.rbns.reserve.mean() == pytest.approx(closed_form(snapshot), rel=0.12)
    low, high = np.quantile(forecast.rbns.reserve, [0.05, 0.95])
    assert low < closed_form(snapshot) < high


# Switches that bear on different parts of the model share a fit.
SWITCHES = [
    {},
    {"shrinkage": False, "parameter_uncertainty": False, "max_development": 60},
    {"balance": False, "mcube": {"clock": "calendar", "min_payment": 500, "payments": "mean"}},
    {"grid": "year", "mcube": {"thresholds": "gerstengarbe", "max_shape": 0.1, "tail": "level"}},
    {"grid": "quarter", "mcube": {"clock": "report", "learner": "xgboost", "bins": 40}},
    {"calendar_effects": False, "mcube": {"tree_groups": 2, "max_levels": 2, "bins": 3}},
    {"mcube": {"states": 1, "time_covariates": [], "payment_covariates": []}},
    {"mcube": {"states": 30, "min_rows": 1, "min_level_rows": 1, "upper_threshold": 1000}},
    {"mcube": {"max_time_in_state": 24, "max_time_open": 180, "lower_threshold": -200}},
]


@pytest.mark.parametrize("switches", SWITCHES, ids=str)
def test_no_switch_moves_the_reserve_from_the_closed_form(switches):
    snapshot = markov_ledger().as_of(date(2019, 12, 31))
    model = fit(Recipe(name="mcube", diagnostics=False, **switches), snapshot)
    forecast = model.forecast(snapshot, Simulation(paths=60))
    assert forecast.rbns.reserve.mean() == pytest.approx(closed_form(snapshot), rel=0.08)
    assert not forecast.doubts


def test_log_odds_far_from_zero_weigh_the_bins_as_before():
    snapshot, model, _ = valued()
    development, few = model.components["development"], Simulation(paths=10)
    forecast = model.forecast(snapshot, few)
    for shift in (-80, 80):
        payment = []
        for each in development.models.payment:
            moved = each.regression.model_copy(
                update={"intercept": each.regression.intercept + shift}
            )
            payment.append(each.model_copy(update={"regression": moved}))
        models = development.models.model_copy(update={"payment": tuple(payment)})
        parts = dict(
            model.components, development=development.model_copy(update={"models": models})
        )
        again = replace(model, components=parts).forecast(snapshot, few)
        assert again.total.reserve.mean() == pytest.approx(forecast.total.reserve.mean(), rel=1e-3)


def test_ledgers_and_settings_that_cannot_work_say_what_to_do():
    snapshot = markov_ledger().as_of(date(2017, 6, 30))
    never = replace(snapshot, transactions=snapshot.transactions.with_columns(is_open=True))
    with pytest.raises(ModelError, match="No claim has closed"):
        fit(Recipe(name="mcube"), never)
    with pytest.raises(SettingsError, match='Did you mean "last_payment"'):
        fit(Recipe(name="mcube", mcube={"time_covariates": ["last_paymnt"]}), snapshot)


def test_loss_runs_with_their_recoveries_and_late_payments():
    ledger = outside_ledger("loss-runs")[1]
    snapshot = ledger.as_of(date(2016, 12, 31))
    model = fit(Recipe(name="mcube", diagnostics=False), snapshot)
    forecast = model.forecast(snapshot, Simulation(paths=200, until=date(2019, 12, 31)))
    assert (model.recipe.grid, model.recipe.mcube.clock) == ("4 months", "calendar")
    assert any(each.spliced.lower for each in model.components["development"].models.payment)
    assert forecast.claims.filter(~snapshot.claims["is_open"])["reserve_mean"].sum() > 0
    next_year = forecast.cashflows.filter(pl.col("period_end").dt.year() == 2017)["total"].sum()
    outcome = Outcome.of(ledger, snapshot.as_of, date(2017, 12, 31))
    assert next_year == pytest.approx(outcome.split(outcome.paid)["total"], rel=0.15)
    # Two claims later cost a million each, so the three years are judged by the range.
    low, high = np.quantile(forecast.total.reserve, [0.05, 0.95])
    assert low < 12_823_540 < high < 2.5 * low
