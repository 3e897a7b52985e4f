"""The estimator and the simulation, against Kaplan-Meier and a jump process of known rates."""

from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy import integrate, linalg
from statsmodels.duration.survfunc import SurvfuncRight
from support import generated_snapshot, ledger_of

from runoff.data_contracts.errors import ModelError, SettingsError
from runoff.data_contracts.grid import YEAR
from runoff.models.catalogue import Recipe
from runoff.models.development.aalen_johansen import groups
from runoff.models.development.aalen_johansen.curves import collective_moments
from runoff.models.development.aalen_johansen.estimator import CostCurve, Stays, aalen_johansen
from runoff.models.development.aalen_johansen.history import build_history
from runoff.models.development.aalen_johansen.selection import paths_to_date
from runoff.models.forecast import Simulation
from runoff.models.model import fit

AS_OF = date(2020, 12, 31)
SIMULATION = Simulation(paths=200)
# By open state: the mean amount paid in a period, and the chance that the period closes the claim.
PACE, CLOSING = np.array([100.0, 400.0, 250.0]), np.array([0.3, 0.5, 0.6])


def jump_process(claims, seed=0, scale=1.0, **covariates):
    """Claims of eight years that jump at constant rates, run off in full. None is reported late."""
    rng = np.random.default_rng(seed)
    year, scale = rng.integers(2013, 2021, claims), np.broadcast_to(scale, claims)
    claim, last, rows = np.arange(claims), year.copy(), []
    while len(claim):
        state = min(len(rows), 2)
        paid = rng.exponential(PACE[state] * scale[claim]).round(4) + 1e-4
        last[claim] = year[claim] + len(rows)
        rows.append(pl.DataFrame({"claim_id": claim, "year": last[claim], "paid": paid}))
        claim = claim[rng.random(len(claim)) > CLOSING[state]]
    table = pl.DataFrame({"claim_id": np.arange(claims), "year": year, "last": last, **covariates})
    name = pl.col("claim_id").cast(pl.String).str.zfill(6)
    table = table.with_columns(
        name,
        accident_date=pl.date("year", 3, 1),
        report_date=pl.date("year", 3, 1),
        close_date=pl.date("last", 9, 1),
    )
    payments = pl.concat(rows).select(name, "paid", date=pl.date("year", 6, 1))
    return table.drop("year", "last"), payments


def true_cost_curve(amounts):
    leaving = np.diag(-1 / PACE * [1, 1, CLOSING[2]]) + np.diag((1 - CLOSING[:2]) / PACE[:2], 1)
    return np.array([1 - linalg.expm(leaving * amount)[0].sum() for amount in amounts])


@cache
def process_ledger():
    return ledger_of(*jump_process(8000))


def curve_of(snapshot, states, weight=None):
    stays = Stays.of(build_history(snapshot, YEAR, None)[0], states)
    return aalen_johansen(
        stays, np.ones(len(stays.claim)) if weight is None else weight[stays.claim]
    )


def valued(snapshot, simulation=SIMULATION, recipe=None, **settings):
    recipe = Recipe(name="aalen-johansen", grid="year", aalen_johansen=settings, **recipe or {})
    model = fit(recipe, snapshot)
    return model, model.forecast(snapshot, simulation)


def plain(tables, paths=200, **recipe):
    snapshot = ledger_of(*tables).as_of(AS_OF)
    return valued(snapshot, Simulation(paths), recipe, states=4, covariates=[])[1]


@pytest.mark.parametrize("weighted", [False, True])
def test_with_two_states_it_is_kaplan_meier(weighted):
    snapshot = generated_snapshot("baseline", 3000)  # With nil claims, and years without a payment.
    weight = 1.0 + weighted * (np.arange(snapshot.claims.height) % 3)
    paid, is_open = (snapshot.claims[name].to_numpy() for name in ("paid_to_date", "is_open"))
    theirs = SurvfuncRight(paid.round(2), ~is_open, freq_weights=weight)
    stays = Stays.of(build_history(snapshot, YEAR, None)[0], 2)
    ours = aalen_johansen(replace(stays, end=stays.end.round(2)), weight[stays.claim])
    assert 1 - ours.below(theirs.surv_times) == pytest.approx(theirs.surv_prob, abs=1e-12)


@pytest.mark.parametrize("states", [2, 3, 6])
def test_with_every_claim_closed_it_is_the_empirical_distribution(states):
    claims, payments = jump_process(500)
    snapshot = ledger_of(claims, payments.sample(fraction=0.7, seed=0)).as_of(date(2050, 12, 31))
    costs, curve = snapshot.claims["paid_to_date"].to_numpy(), curve_of(snapshot, states)
    assert curve.below(costs + 1e-6) == pytest.approx((costs <= costs[:, None] + 1e-6).mean(axis=1))
    assert curve.occupation.sum(axis=1) == pytest.approx(1)
    mean, variance = curve.moments(np.array([-1.0]))
    assert (mean[0], variance[0]) == pytest.approx((costs.mean(), costs.var()))


def test_it_recovers_the_cost_curve_of_a_jump_process():
    snapshot, amounts = process_ledger().as_of(AS_OF), np.linspace(0, 4000, 81)
    truth = true_cost_curve(amounts)
    assert np.abs(curve_of(snapshot, 4).below(amounts) - truth).max() < 0.015
    closed = snapshot.claims.filter(~pl.col("is_open"))["paid_to_date"].to_numpy()
    assert np.abs((closed <= amounts[:, None]).mean(axis=1) - truth).max() > 0.04

    rates = valued(snapshot, states=4, covariates=[])[0].components["transitions"].rates
    steps = build_history(snapshot, YEAR, None)[0]
    new = replace(steps[np.array([0])], period=np.array([-100]))
    costs = paths_to_date(rates, new, np.zeros(1, int), None, 50_000)
    assert np.abs((costs <= amounts[:, None]).mean(axis=1) - truth).max() < 0.015


def test_each_open_claim_gets_the_true_mean_and_variance_of_its_state():
    snapshot = process_ledger().as_of(AS_OF)
    forecast = valued(snapshot, states=4, covariates=[])[1]
    # From the last state, a geometric number of exponential payments is itself exponential.
    late = PACE[2] / CLOSING[2]
    goes_on = 1 - CLOSING[1]
    young = PACE[1] + goes_on * late, np.sqrt(PACE[1] ** 2 + goes_on * (2 - goes_on) * late**2)
    is_young, is_open = snapshot.claims["report_date"].dt.year() == 2020, snapshot.claims["is_open"]
    for rows, truth in ((is_young, young), (~is_young, (late, late))):
        own = forecast.claims.filter(rows & is_open)
        assert (own["reserve_mean"].mean(), own["reserve_sd"].mean()) == pytest.approx(
            truth, rel=0.06
        )
    assert forecast.claims.filter(~is_open)["reserve_mean"].sum() == 0
    counts = np.array([(is_young & is_open).sum(), (~is_young & is_open).sum()])
    first = counts @ PACE[1:]
    second = counts @ (1 - CLOSING[1:]) * PACE[2]
    assert forecast.cashflows["total"][:2].to_list() == pytest.approx([first, second], rel=0.06)


def test_open_claims_and_payments_are_counted_to_the_end_of_the_window():
    snapshot = process_ledger().as_of(AS_OF)
    window = replace(SIMULATION, until=date(2022, 12, 31))
    forecast = valued(snapshot, window, states=4, covariates=[])[1]
    then = process_ledger().as_of(window.until)
    assert forecast.total.open_claims.mean() == pytest.approx(
        then.claims["is_open"].sum(), rel=0.15
    )
    payments = then.transactions.filter(pl.col("date") > AS_OF, pl.col("paid") > 0).height
    assert forecast.total.payments.mean() == pytest.approx(payments, rel=0.05)


def test_moments_are_the_integrals_of_the_curve_and_its_tail():
    closed = np.array([0.1, 0.4, 0.8])
    curve = CostCurve(np.array([0.0, 10, 30]), np.column_stack([1 - closed, closed]), 30.0, 20.0)
    y = np.arange(0, 700, 0.01)
    for paid in (0.0, 5.0, 10.0, 29.0, 80.0):
        survival = 1 - curve.below(paid + y + 1e-9)
        first, second = (integrate.trapezoid(k * survival, y) / survival[0] for k in (1, 2 * y))
        mean, variance = curve.moments(np.array([paid]))
        assert (mean[0], variance[0]) == pytest.approx((first, second - first**2), rel=2e-3)


def test_the_collective_moments_are_those_of_a_compound_sum():
    rng, costs = np.random.default_rng(0), np.array([0.0, 10, 50])
    closed = np.array([0.2, 0.7, 1.0])
    curve = CostCurve(costs, np.column_stack([1 - closed, closed]), 50.0, 1.0)
    counts = rng.negative_binomial(5, 0.2, 200_000)
    sums = rng.multinomial(counts, [0.2, 0.5, 0.3]) @ costs
    assert collective_moments(curve, counts) == pytest.approx((sums.mean(), sums.var()), rel=0.01)


def test_categories_are_exact_groups_and_numbers_get_kernel_weights():
    rng = np.random.default_rng(0)
    values = {"line": pl.Series(rng.choice(["a", "b"], 1200)), "x": pl.Series(rng.random(1200))}
    axes = [groups.learn_axis(name, column, 0.2) for name, column in values.items()]
    group = groups.group_of(axes, values | {"segment": values["line"]})
    weight = groups.weights_at(axes, group[0])[group]
    same, distance = (values["line"] == values["line"][0]).to_numpy(), values["x"] - values["x"][0]
    assert not weight[~same].any()
    kernel = np.maximum(1 - (distance.to_numpy() / 0.2) ** 2, 0)
    assert np.abs(weight - kernel)[same].mean() < 0.06
    tally = np.bincount(group, minlength=groups.group_count(axes)).astype(float)
    assert groups.smoothed(axes, tally)[group[0]] == pytest.approx(weight.sum())


def test_crps_finds_the_covariates_that_matter_and_their_effect():
    rng = np.random.default_rng(1)
    x, big = rng.random(4000), rng.random(4000) < 0.5
    scale = np.exp(1.5 * x) * (1 + 2 * big)
    covariates = {"x": x, "line": np.where(big, "big", "small"), "noise": rng.random(4000)}
    snapshot = ledger_of(*jump_process(4000, 1, scale, **covariates)).as_of(AS_OF)
    model, forecast = valued(snapshot)
    chosen = model.recipe.aalen_johansen
    assert chosen.covariates == ("line", "x") and chosen.states >= 4
    assert model.components["transitions"].exhibits()[0].table["chosen"].sum() == 1
    is_open = snapshot.claims["is_open"].to_numpy()
    assert (
        np.corrcoef(forecast.claims["reserve_mean"].to_numpy()[is_open], scale[is_open])[0, 1]
        > 0.85
    )
    again = fit(model.recipe, snapshot)
    assert not again.components["transitions"].tried
    assert again.forecast(snapshot, SIMULATION).paths.equals(forecast.paths)
    curves = next(each for each in forecast.exhibits if each.name == "open-claim-costs").table
    assert np.corrcoef(curves["curve_mean"], scale[curves["claim_id"].cast(int)])[0, 1] > 0.6


def test_recoveries_and_payments_after_closing_reach_the_reserve():
    claims, payments = jump_process(3000)
    costs = payments.group_by("claim_id").agg(pl.sum("paid")).join(claims, on="claim_id")
    # Every second year after it last moved, a claim moves again with a chance of a third.
    times = np.random.default_rng(0).geometric(2 / 3, costs.height) - 1
    number = pl.int_ranges(1, pl.Series(times) + 1)
    after = costs.sort("claim_id").with_columns(number=number).explode("number").drop_nulls()
    later = pl.col("close_date").dt.offset_by(pl.format("{}y", 2 * pl.col("number")))
    after = after.select("claim_id", "paid", date=later)
    base = plain((claims, payments)).total.reserve.mean()
    for share in (-0.4, 0.4):
        extra = after.with_columns(pl.col("paid") * share)
        change = plain((claims, pl.concat([payments, extra]))).total.reserve.mean() - base
        assert change == pytest.approx(extra.filter(pl.col("date") > AS_OF)["paid"].sum(), rel=0.2)


def test_a_claim_beyond_the_largest_closed_one_goes_on_paying_up_to_its_limit():
    claims, payments = jump_process(1000)
    chosen = claims.filter(pl.col("report_date") <= AS_OF, pl.col("close_date") > AS_OF)["claim_id"]
    large = pl.DataFrame({"claim_id": chosen[:2], "paid": 20_000.0, "date": AS_OF})
    limits = claims.with_columns(limit=pl.when(pl.col("claim_id") == chosen[1]).then(20_000.0))
    forecast = plain((limits, pl.concat([payments, large])))
    free, capped = forecast.claims.filter(pl.col("claim_id").is_in(chosen[:2].implode()))["q95"]
    assert 500 < free < 100_000 and capped == 0
    assert "more than the largest closed one: 2." in " ".join(forecast.notes)


def test_max_development_ends_payments_and_parameter_risk_widens_the_range():
    tables = jump_process(1000)
    assert plain(tables, max_development=3).period_ends == (date(2021, 12, 31), date(2022, 12, 31))
    wide, narrow = (
        plain(tables, 5000, parameter_uncertainty=on).total.reserve for on in (True, False)
    )
    assert wide.std() > 1.04 * narrow.std()
    assert wide.mean() == pytest.approx(narrow.mean(), rel=0.03)


@pytest.mark.parametrize("claims", [3, 30])
def test_a_thin_ledger_gives_a_simpler_model_and_a_note(claims):
    model, forecast = valued(ledger_of(*jump_process(claims, seed=2)).as_of(AS_OF), states=9)
    assert model.components["transitions"].rates.states == 2
    assert "only 2 of the 9 states" in forecast.notes[0] and "rough guide" in forecast.notes[1]
    assert forecast.claims["reserve_mean"].max() < 2000


def test_no_open_claims_give_a_reserve_of_nothing():
    snapshot = ledger_of(*jump_process(300)).as_of(date(2050, 12, 31))
    assert not valued(snapshot)[1].total.reserve.any()


def test_what_cannot_be_fitted_is_explained():
    claims, payments = jump_process(300, **dict.fromkeys("abcdefg", np.arange(300.0)))
    with pytest.raises(ModelError, match="No claim has closed"):
        plain((claims.drop("close_date"), payments))
    with pytest.raises(ModelError, match="No payment"):
        plain((claims,))
    snapshot = ledger_of(claims, payments).as_of(AS_OF)
    with pytest.raises(SettingsError, match='Did you mean "reporting_delay"'):
        valued(snapshot, covariates=["reporting delay"])
    with pytest.raises(SettingsError, match="too many groups"):
        valued(snapshot, covariates=list("abcdefg"))
