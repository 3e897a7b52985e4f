"""`claim-score` as its user meets it."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from benefit_ledgers import TODAY, benefit_tables, snapshot_of
from support import outside_ledger

from runoff.data_contracts.errors import ModelError, SettingsError
from runoff.models.catalogue import Recipe
from runoff.models.forecast import Simulation
from runoff.models.model import FittedModel, fit

FEW = Simulation(paths=40)


def recipe(claim_score=None, **settings):
    return Recipe(name="claim-score", diagnostics=False, claim_score=claim_score or {}, **settings)


def test_types_add_up_and_the_reserve_is_near_what_was_paid(two_types):
    snapshot, model = two_types
    forecast = FittedModel.from_json(model.to_json()).forecast(snapshot, Simulation(paths=200))
    tables = {each.name: each.table for each in forecast.exhibits}
    later = benefit_tables(4000, "medical", "disability")[1].filter(pl.col("date") > TODAY)
    for name, actual in (("amounts", pl.col("paid").sum()), ("payments", pl.len())):
        rows = tables[f"{name}-by-type"].filter(claims="total").rows_by_key("type", named=True)
        for kind, truth in later.group_by("payment_type").agg(actual).rows():
            assert abs(rows[kind][0]["mean"] - truth) < 3 * rows[kind][0]["sd"]
    amounts = tables["amounts-by-type"].filter(type="all types")
    assert amounts["mean"].to_list() == pytest.approx(
        [part.reserve.mean() for part in forecast.parts.values()]
    )
    assert tables["claim-scores"].height == snapshot.claims["is_open"].sum()
    assert {"score-effects", "score-comparison-ibnr", "closure-delay", "severity"} < set(tables)


def test_until_leaves_the_earlier_periods_of_each_path_as_they_were(two_types):
    snapshot, model = two_types
    whole = model.forecast(snapshot, FEW)
    cut = model.forecast(snapshot, Simulation(paths=40, until=date(2021, 11, 5)))
    assert cut.total.by_period[..., :3] == pytest.approx(whole.total.by_period[..., :3])
    assert 0.3 < cut.total.by_period[..., 3].sum() / whole.total.by_period[..., 3].sum() < 0.5


def test_settings_hold_for_all_types_or_for_one():
    snapshot = snapshot_of(*benefit_tables(600, "medical", "expense"))
    options = {
        "score": "M3",
        "cap": 4,
        "frequency": "poisson",
        "closure": "lognormal",
        "covariates": ["region"],
        "ibnr_covariates": ["region"],
        "types": {"expense": {"score": "none", "severity": "lognormal"}, "medicle": {"jump": 1}},
    }
    model = fit(recipe(options, grid="quarter"), snapshot)
    expense, medical = (model.components[f"rbns-payments-{number}"] for number in (1, 2))
    assert (expense.rule, expense.severity.distribution) == (None, "lognormal")
    assert (medical.rule.kind, medical.rule.cap, medical.frequency.dispersion) == ("M3", 4, 0)
    assert model.components["rbns-closure"].delay.distribution == "lognormal"
    assert "ibnr-closure" not in model.components
    assert 'Did you mean "medical"?' in model.notes[-1]
    again = fit(model.recipe, snapshot)
    assert again.forecast(snapshot, FEW).paths.equals(model.forecast(snapshot, FEW).paths)
    with pytest.raises(SettingsError, match='Did you mean "region"'):
        fit(recipe({"covariates": ["regoin"]}), snapshot)


def test_thirty_claims_get_a_simpler_model_and_a_note():
    snapshot = snapshot_of(*benefit_tables(30, "medical"))
    forecast = fit(recipe(counts="thinned-poisson"), snapshot).forecast(snapshot, FEW)
    assert 0 < forecast.total.reserve.mean() < 3 * snapshot.paid_to_date
    assert any("Too few claims pay in more than one interval" in note for note in forecast.notes)


def test_ledgers_without_closures_payments_or_open_claims():
    claims, payments = benefit_tables(100, "medical")
    never = snapshot_of(claims.drop("close_date"), payments)
    with pytest.raises(ModelError, match="No claim has closed"):
        fit(recipe(), never)
    simple = {"score": "none", "ibnr_covariates": [], "covariates": []}
    forecast = fit(recipe(simple, grid="year", max_development=3), never).forecast(never, FEW)
    assert (forecast.rbns.open_claims == never.claims.height).all()
    assert 0 < forecast.rbns.reserve.mean() < never.paid_to_date

    with pytest.raises(ModelError, match="No payment is on file"):
        fit(recipe(), snapshot_of(claims, payments.with_columns(paid=0.0)))
    settled = snapshot_of(claims, payments, date(2040, 12, 31))
    assert not fit(recipe(simple), settled).forecast(settled, FEW).rbns.reserve.any()


def test_scores_do_not_run_away_where_claims_that_pay_often_close_soon():
    snapshot = outside_ledger("splice-1")[1].as_of(TODAY)
    reserve = fit(recipe(), snapshot).forecast(snapshot, FEW).rbns.reserve
    assert np.mean(reserve) == pytest.approx(227_251_766, rel=0.15)
