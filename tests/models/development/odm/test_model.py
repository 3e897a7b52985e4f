"""`odm` as a whole."""

from dataclasses import replace
from datetime import date, timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest
from support import generated_ledger, generated_snapshot, ledger_of, outside_ledger

from runoff.data_contracts.errors import ModelError, SettingsError
from runoff.data_contracts.grid import QUARTER
from runoff.models.catalogue import Recipe
from runoff.models.development.odm import feedback, kernel, program
from runoff.models.development.odm.options import Odm
from runoff.models.development.odm.recipes import layers_of
from runoff.models.forecast import Future, Simulation
from runoff.models.model import FittedModel, fit
from runoff.models.simulation.streams import generator
from runoff.models.treaty import Treaty

TREATY = Treaty(deductible=5000, limit=20_000)
SIMULATION = Simulation(paths=200, treaty=TREATY)
QUICK = Recipe(name="odm", diagnostics=False)


@cache
def motor():
    snapshot = generated_snapshot("motor", 1500)
    model = fit(Recipe(name="odm", counts="policy-em", grid="quarter"), snapshot)
    return snapshot, model, model.forecast(snapshot, SIMULATION)


def later_paid(ledger, snapshot):
    """What each reported claim went on to pay."""
    final = ledger.as_of(ledger.last_date).claims.select("claim_id", final="paid_to_date")
    both = snapshot.claims.join(final, on="claim_id", maintain_order="left")
    return both["final"] - both["paid_to_date"]


def test_the_ready_recipes_hold_the_layers_of_tables_2_and_3():
    def families(name):
        layers = layers_of(Odm(recipe=name, relative=False), [])
        return {layer.name: layer.family for layer in layers if layer.family != "bernoulli"}

    amounts = ("update.increase_paid", "update.increase_reserve")
    table_2 = dict.fromkeys(("initial.increase_paid", "initial.initial_reserve", *amounts), "gamma")
    table_3 = dict.fromkeys(("initial.excess_incurred", *amounts), "power-gaussian")
    shared = {"update.pct_decrease_reserve": "logit-gaussian"}
    assert families("insurance").items() >= (table_2 | shared).items()
    assert families("reinsurance").items() >= (table_3 | shared).items()
    assert families("reinsurance")["initial.pct_paid"] == "logit-gaussian"


def test_on_every_path_the_books_of_a_claim_balance():
    snapshot, model, _ = motor()
    layers = program.fitted_layers(model.recipe, model.components, snapshot)
    future = Future.of(snapshot, QUARTER, 240, None)
    unit, state = (
        program.unit_of(snapshot, future),
        program.live_claims(model.recipe, layers, snapshot),
    )
    # A layer from nothing upwards follows the whole incurred.
    whole = Simulation(paths=200, treaty=Treaty(deductible=0))
    tables = program.compile_program(model.recipe, layers, future, unit, whole)
    none = snapshot.claims.select("accident_date", "report_date", "segment", "limit").clear()
    for row in range(0, state.height, 8):
        one = state[row : row + 1]
        new = none, snapshot.covariates.clear()
        claim = program.build_population(model.recipe, layers, (1, 1), snapshot, one, new, unit)
        runner = program.Runner(tables, claim, 1)
        paid = claim.paid_to_date + runner.run(200, 200, generator(row, "test"))[1].cumsum(axis=0)
        moved = runner.since_today(200, reported=True)
        reserve = claim.case_reserve + moved[kernel.OUTSTANDING]
        incurred = claim.paid_to_date + claim.case_reserve + moved[kernel.LAYER_INCURRED]
        is_settled = moved[kernel.OPEN_CLAIMS] == -1
        assert np.allclose(incurred, paid + reserve, atol=1e-3)
        assert reserve.min() > -1e-3 and is_settled[-1].all()
        assert np.abs(reserve[is_settled]).max() < 1e-3


def test_the_range_holds_what_a_generated_portfolio_went_on_to_pay():
    snapshot, _, forecast = motor()
    actual = later_paid(generated_ledger("motor", 1500)[1], snapshot).sum()
    assert (
        abs(forecast.rbns.reserve.mean() - actual) < 3 * forecast.rbns.reserve.std() < 0.6 * actual
    )


def test_paid_and_incurred_start_from_the_books_and_meet_at_the_ultimate():
    snapshot, _, forecast = motor()
    gross, layer = (each.table.filter(part="total") for each in forecast.exhibits[:2])
    assert gross["incurred"][0] == pytest.approx(snapshot.paid_to_date + snapshot.case_reserves)
    ultimate = snapshot.paid_to_date + forecast.total.reserve.mean()
    assert gross.select("paid", "incurred").row(-1) == pytest.approx((ultimate, ultimate), rel=1e-5)
    assert gross[1:].select((pl.col("paid").is_between("paid_low", "paid_high")).all()).item()
    # The kernel follows the layer by period, and the engine by claim.
    assert layer["paid"][-1] - layer["paid"][0] == pytest.approx(forecast.paths["ceded"].mean())


def test_simulations_from_earlier_dates_hold_what_happened():
    table = motor()[1].components["feedback"].exhibits()[0].table
    later = table.filter(pl.col("period_end") > pl.col("open_on"))
    assert table["open_on"].n_unique() == 6
    assert later["actual_paid"].is_between(later["paid_low"], later["paid_high"]).mean() > 0.8


def test_the_policies_reserves_add_up_to_the_ibnr():
    _, _, forecast = motor()
    assert forecast.policies["ibnr"].sum() == pytest.approx(forecast.ibnr.reserve.mean())
    counted = forecast.policies["unreported_claims"].sum()
    assert counted == pytest.approx(forecast.ibnr_count.mean(), rel=0.1)


def test_each_claim_cedes_its_own_part_of_each_path():
    snapshot, model, forecast = motor()
    paid, ceded = snapshot.claims["paid_to_date"].to_numpy(), np.zeros(snapshot.claims.height)

    def observer(claims, reserves):
        before = paid[claims, None]
        ceded[claims] = ((before + reserves).clip(5000, 20_000) - before.clip(5000, 20_000)).mean(1)

    again = model.forecast(snapshot, replace(SIMULATION, observer=observer, threads=3))
    assert forecast.ceded.claims == pytest.approx(ceded, abs=1e-3)
    assert again.paths.equals(forecast.paths) and again.policies.equals(forecast.policies)
    everything = model.forecast(snapshot, Simulation(paths=20, treaty=Treaty(deductible=0))).paths
    assert everything["ceded"].to_numpy() == pytest.approx(everything["total"].to_numpy())


def test_boosted_layers_agree_with_the_glm_and_survive_storage():
    snapshot, _, forecast = motor()
    recipe = Recipe(name="odm", grid="quarter", diagnostics=False, odm={"learner": "xgboost"})
    model = fit(recipe, snapshot)
    boosted = FittedModel.from_json(model.to_json()).forecast(snapshot, SIMULATION)
    assert model.components["update.pct_decrease_reserve"].booster.trees >= 1
    assert boosted.rbns.reserve.mean() == pytest.approx(forecast.rbns.reserve.mean(), rel=0.1)


def test_a_few_claims_give_a_simpler_model_that_keeps_to_their_limits():
    portfolio = generated_ledger("motor", 1500)[0]
    claims = portfolio.claims.tail(25).drop("policy_id").with_columns(limit=3000.0)
    rows = portfolio.transactions.join(claims, on="claim_id", how="semi")
    snapshot = ledger_of(claims, rows).as_of(date(2017, 3, 31))
    forecast = fit(Recipe(name="odm", grid="year"), snapshot).forecast(snapshot, SIMULATION)
    assert any("Few claims" in note for note in forecast.notes)
    room = (3000 - forecast.claims["paid_to_date"]).clip(lower_bound=0)
    assert (forecast.claims["q95"] <= room + 1e-6).all() and forecast.total.reserve.mean() > 0
    with pytest.raises(ModelError, match="No claim has closed"):
        fit(QUICK, ledger_of(claims.drop("close_date"), rows).as_of(date(2017, 3, 31)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"update": {"payment": {"covariates": ["reserv"]}}}, 'Did you mean "reserve"'),
        (
            {"update": {"settlement": {"covariates": ["payment"]}}},
            'there is no covariate "payment"',
        ),
        ({"update": {"payment": {"family": "gamma"}}}, "only an amount takes a family"),
        ({"initial": {"pct_paid": {}}}, 'no layer "pct_paid" in this recipe'),
        ({"priority": "fuel"}, "holds more than amounts"),
        ({"priority": "threshold"}, "no covariate of the ledger"),
    ],
)
def test_a_mistake_in_the_recipe_is_named(settings, message):
    with pytest.raises(SettingsError, match=message):
        fit(Recipe(name="odm", odm=settings), generated_snapshot("motor", 1500))


def test_on_splice_the_feedback_is_held_and_beats_the_case_reserves():
    """One of the six cases of benchmarks/accuracy/odm.py."""
    ledger = outside_ledger("splice-1")[1]
    snapshot = ledger.as_of(date(2020, 12, 31))
    claims = fit(QUICK, snapshot).forecast(snapshot, Simulation(paths=100)).claims
    actual = later_paid(ledger, snapshot)
    assert claims["reserve_mean"].sum() == pytest.approx(227_251_766, rel=0.12)
    assert ((claims["reserve_mean"] - actual) ** 2).sum() < (
        (claims["case_reserve"] - actual) ** 2
    ).sum()


def test_real_loss_runs_bring_layers_for_reopenings_and_recoveries():
    snapshot = outside_ledger("loss-runs")[1].as_of(date(2017, 12, 31))
    model = fit(QUICK, snapshot)
    forecast = model.forecast(snapshot, Simulation(paths=50, until=date(2019, 12, 31)))
    assert {"closed.reopening", "update.recovery_size"} <= set(model.components)
    assert forecast.total.reserve.mean() == pytest.approx(11_226_141, rel=0.35)


def test_token_reserves_on_paid_up_claims_do_not_make_it_run_away():
    rng, rows, claims = np.random.default_rng(0), [], []
    for number in range(1200):
        day = date(2014, 1, 1) + timedelta(int(rng.integers(2555)))
        claims.append((str(number), day, day))
        held, is_open = rng.lognormal(8, 1.3), True
        rows.append((str(number), day, 0.0, held, "open"))
        while is_open:
            day, is_open = day + timedelta(int(rng.integers(60, 400))), rng.random() < 0.6
            paid = held * rng.uniform(0.3, 1.1)
            if held == 100 and rng.random() < 0.4:
                paid, held = rng.lognormal(8, 1), rng.lognormal(9.5, 1)
            held = max(held - paid, 100) * is_open
            rows.append((str(number), day, paid, held, "open" if is_open else "closed"))
    columns = ("claim_id", "date", "paid", "case_reserve", "status")
    ledger = ledger_of(
        pl.DataFrame(claims, ("claim_id", "accident_date", "report_date"), orient="row"),
        pl.DataFrame(rows, columns, orient="row"),
    )
    snapshot = ledger.as_of(date(2020, 12, 31))
    model = fit(Recipe(name="odm", grid="year", diagnostics=False), snapshot)
    reserves = model.forecast(snapshot, Simulation(200)).total.reserve
    later = ledger.transactions.filter(pl.col("date") > snapshot.as_of)["paid"].sum()
    assert reserves.mean() == pytest.approx(later, rel=0.3) and reserves.max() < 3 * later


def test_layers_that_run_away_in_the_replay_are_refused(monkeypatch):
    value = feedback._Replay.value

    def inflated(self, rows, factor):
        return value(self, rows, factor) * np.where(rows["calendar_period"] <= 0, 10, 1)

    monkeypatch.setattr(feedback._Replay, "value", inflated)
    with pytest.raises(ModelError, match=r"runs away on this ledger.*--model auto"):
        fit(QUICK, motor()[0])
