"""Layers that a user declares in the settings."""

from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from replay import assert_rules_replay_history
from support import ledger_of

from runoff.data_contracts.errors import InputError, SettingsError
from runoff.data_contracts.strict import checked
from runoff.models.catalogue import Recipe
from runoff.models.forecast import Simulation
from runoff.models.model import FittedModel, fit

AS_OF = date(2020, 12, 31)
HIRES, SETTLES, SIZE, SIZE_WITH_LAWYER, VISITS = 0.2, 0.3, 100.0, 500.0, 1.5
USUAL = [{"name": "settlement"}, {"name": "payment"}, {"name": "size"}]
LAWYER = {"name": "lawyer", "lasting": True}


@cache
def tables(count=6000):
    """Each year a lawyer may join a claim for good, and from then on it pays five times as much."""
    rng = np.random.default_rng(0)
    year = rng.integers(2014, 2021, count)
    claims = pl.DataFrame({"claim_id": np.arange(count).astype(str), "year": year}).select(
        "claim_id", accident_date=pl.date("year", 1, 5), report_date=pl.date("year", 2, 1)
    )
    claim, has_lawyer, rows = np.arange(count), np.zeros(count, bool), []
    while count := len(claim):
        hires = ~has_lawyer & (rng.random(count) < HIRES)
        has_lawyer, settles = has_lawyer | hires, rng.random(count) < SETTLES
        visits = rng.poisson(VISITS, count)
        columns = {
            "claim_id": claim.astype(str),
            "year": year,
            "paid": rng.gamma(4, np.where(has_lawyer, SIZE_WITH_LAWYER, SIZE) / 4).round(2),
            "status": np.where(settles, "closed", "open"),
            "payment_type": np.where(has_lawyer, "legal", "plain"),
            "lawyer": np.where(hires, "Yes", "No"),
            "visits": visits,
            "days_off": rng.gamma(2 * visits, 3),
        }
        rows.append(pl.DataFrame(columns))
        claim, year, has_lawyer = claim[~settles], year[~settles] + 1, has_lawyer[~settles]
    return claims, pl.concat(rows).with_columns(date=pl.date("year", 7, 1)).drop("year")


@cache
def snapshot():
    return ledger_of(*tables(), ledger={"events": ["lawyer", "visits", "days_off"]}).as_of(AS_OF)


def recipe(*layers, **options):
    options = {"name": "hierarchical-glm", "grid": "year", "diagnostics": False} | options
    return checked(Recipe, {"layers": layers, "refits": 4} | options)


@pytest.mark.parametrize("name", ["hierarchical-glm", "hierarchical-gbm"])
def test_claims_with_and_without_a_lawyer_get_the_reserves_of_the_closed_form(name):
    model = fit(
        recipe(LAWYER, *USUAL, name=name, shift_weights=False, calendar_effects=False), snapshot()
    )
    model = FittedModel.from_json(model.to_json())
    # Two years show that a lawyer stays, and keep clear of the thinly estimated tail.
    forecast = model.forecast(snapshot(), Simulation(100, until=date(2022, 12, 31)))
    claims = snapshot().claims.with_columns(
        reserve=forecast.claims["reserve_mean"],
        has_lawyer=pl.col("claim").is_in(snapshot().events["lawyer"]["claim"].implode()),
    )
    found = dict(claims.filter("is_open").group_by("has_lawyer").agg(pl.mean("reserve")).rows())
    with_one = SIZE_WITH_LAWYER * (2 - SETTLES)
    first_year = HIRES * SIZE_WITH_LAWYER + (1 - HIRES) * SIZE
    without = first_year + (1 - SETTLES) * (HIRES * SIZE_WITH_LAWYER + (1 - HIRES) * first_year)
    assert found == pytest.approx({True: with_one, False: without}, rel=0.04)


def test_a_date_of_the_claim_and_a_payment_type_say_the_same_as_a_flag():
    claims, transactions = tables()
    hired = transactions.filter(lawyer="Yes").select("claim_id", lawyer="date")
    dated = ledger_of(
        claims.join(hired, on="claim_id", how="left"),
        transactions.drop("lawyer"),
        ledger={"events": "lawyer"},
    ).as_of(AS_OF)
    assert dated.events["lawyer"].equals(snapshot().events["lawyer"])
    assert dated.events["lawyer"]["date"].max() <= AS_OF and dated.covariates.width == 0
    by_type, by_flag = (
        fit(recipe(layer, *USUAL), snapshot()).forecast(snapshot(), Simulation(20)).paths
        for layer in (LAWYER | {"payment_type": "legal"}, LAWYER)
    )
    assert by_type.equals(by_flag)


def test_counts_and_amounts_are_learned_and_their_history_replays():
    visits = {"name": "visits", "family": "poisson", "covariates": []}
    days = {"name": "days_off", "family": "gamma", "given": "visits", "covariates": []}
    legal = {"name": "legal", "payment_type": "legal"}
    own = recipe(LAWYER, visits, days, legal, *USUAL, shift_weights=False)
    names = ["previous_lawyer", "cumulative_visits", "previous_days_off", "cumulative_legal"]
    assert_rules_replay_history(own, snapshot(), names)
    parts, youngest = fit(own, snapshot()).components, {"development": np.zeros(1, int)}
    for name, mean in (("visits", VISITS), ("days_off", 6.0)):
        assert parts[name].phases[1].mean(parts[name].layer, youngest) == pytest.approx(mean, 0.03)
    assert parts["days_off"].phases[1].cases[0].dispersion == pytest.approx(1 / 2, rel=0.06)


def test_drawn_counts_and_amounts_reach_the_later_layers():
    """Payments are made a function of days off, so the reserve needs them to be drawn rightly."""
    claims, transactions = tables()
    transactions = transactions.with_columns(paid=(pl.col("days_off") * 10 + 5).round(2))
    seen = ledger_of(claims, transactions, ledger={"events": ["visits", "days_off"]}).as_of(AS_OF)
    layers = (
        {"name": "visits", "family": "poisson"},
        {"name": "days_off", "family": "gamma", "given": "visits"},
        *USUAL,
    )
    plain = recipe(*layers, max_development=30, calendar_effects=False, extrapolate_tail=False)
    claims = fit(plain, seen).forecast(seen, Simulation(100)).claims
    mean = claims.filter(seen.claims["is_open"])["reserve_mean"].mean()
    assert mean == pytest.approx((VISITS * 60 + 5) / SETTLES, rel=0.06)


def test_a_covariate_may_have_the_name_of_an_inner_quantity():
    names = {"net_paid": 7.0, "payments": 1.0}
    columns = {name: pl.int_range(pl.len()) % 2 * value for name, value in names.items()}
    covariates = snapshot().claims.select(**columns)
    reserves = []
    for each in (covariates, covariates.rename({"net_paid": "a", "payments": "b"})):
        seen = replace(snapshot(), covariates=each)
        model = fit(recipe(*USUAL, max_development=7, parameter_uncertainty=False), seen)
        reserves.append(model.forecast(seen, Simulation(2)).rbns.reserve)
    assert reserves[0] == pytest.approx(reserves[1], rel=1e-4)


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ([{"name": "lawer"}, *USUAL], 'no events named "lawer". Did you mean "lawyer"'),
        ([{"name": "legal", "payment_type": "legl"}, *USUAL], 'Did you mean "legal"'),
        ([{"name": "development"}, *USUAL], "already the name of a covariate"),
        ([{"name": "days_off", "family": "gamma"}, *USUAL], "name that in given"),
        ([{"name": "days_off", "family": "poisson"}, *USUAL], "holds fractions"),
        ([{"name": "visits", "given": "lawyer"}, LAWYER, *USUAL], 'list the event "lawyer"'),
        ([*USUAL, {"name": "days_off", "family": "gamma", "given": "payment"}], "has no amount"),
        ([USUAL[0] | {"covariates": ["lawyer"]}, LAWYER, *USUAL[1:]], "not yet known"),
        ([USUAL[0] | {"lasting": True}, *USUAL[1:]], "is built in"),
        ([USUAL[0] | {"learner": "glm", "boosting": {}}, *USUAL[1:]], 'must be "xgboost"'),
    ],
)
def test_a_mistake_in_a_layer_is_named(layers, message):
    with pytest.raises(InputError, match=message):
        fit(recipe(*layers), snapshot())


def test_a_mistake_in_the_column_is_named():
    claims, transactions = tables(50)
    with pytest.raises(SettingsError, match='Did you mean "lawyer"'):
        ledger_of(claims, transactions, ledger={"events": ["lawer"]})
    spoilt = transactions.with_columns(transactions["lawyer"].clone().scatter(3, "maybe"))
    with pytest.raises(InputError, match=r'row \d, column "lawyer": "maybe" is not yes or no'):
        ledger_of(claims, spoilt, ledger={"events": ["lawyer"]})
