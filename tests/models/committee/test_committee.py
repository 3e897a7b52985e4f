"""The committee's figures, against closed forms and small cases worked by hand."""

import importlib.util
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import generated_ledger, ledger_of

from runoff.data_contracts.errors import SettingsError
from runoff.models.catalogue import Recipe
from runoff.models.committee import experience, movement, risk
from runoff.models.committee.judgement import check_overrides
from runoff.models.committee.options import Committee, Override
from runoff.models.committee.position import position
from runoff.models.committee.restatements import restatements
from runoff.models.committee.risk import emergence
from runoff.models.forecast import Simulation
from runoff.models.model import fit
from runoff.tasks.settings.file import settings_from

SIGNED = {"author": "Chief actuary", "reason": "A ruling"}


@pytest.fixture(scope="module")
def valued():
    snapshot = generated_ledger("baseline", 1500)[1].as_of(date(2020, 12, 31))
    recipe = Recipe(name="hierarchical-glm", grid="year", diagnostics=False)
    return recipe, snapshot, fit(recipe, snapshot).forecast(snapshot, Simulation(200))


def test_a_zero_curve_gives_the_undiscounted_reserve(valued):
    own = position(Committee(yield_curve={1: 0, 30: 0}), *valued)
    assert own.total["discounted"] == own.total["booked"]
    assert own.total["booked"] == pytest.approx(valued[2].total.reserve.mean(), abs=0.02)
    assert own.measures["var_discounted"].equals(own.measures["var_undiscounted"])


def test_a_flat_curve_discounts_each_year_from_its_middle(valued):
    flows = valued[2].total.by_period.mean(axis=1).sum(axis=0)
    by_hand = sum(flow / 1.04 ** (year + 0.5) for year, flow in enumerate(flows))
    own = position(Committee(yield_curve={5: 0.04}), *valued)
    assert own.total["discounted"] == pytest.approx(by_hand, rel=1e-4)


def test_the_curve_holds_at_its_terms_and_has_level_forward_rates_between():
    factors = risk.discount_factors({3: 0.04, 1: 0.02}, np.array([0.5, 1, 2, 3, 10]))
    between = np.sqrt(1.02**-1 * 1.04**-3)
    assert factors == pytest.approx([1.02**-0.5, 1.02**-1, between, 1.04**-3, 1.04**-10])


def test_var_and_tvar_are_those_of_the_normal_distribution():
    sample, edge = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000), stats.norm.ppf(0.995)
    assert risk.value_at_risk(sample, 0.995) == pytest.approx(edge, rel=1e-3)
    tail = stats.norm.pdf(edge) / 0.005
    assert risk.tail_value_at_risk(sample, 0.995) == pytest.approx(tail, rel=1e-3)


def test_the_risk_adjustment_reaches_the_chosen_confidence(valued):
    total = position(Committee(confidence=0.9), *valued).total
    assert (valued[2].total.reserve <= total["with_risk_adjustment"]).mean() == pytest.approx(0.9)


def test_the_one_year_figure_is_that_of_merz_and_wuthrich():
    package = Path(importlib.util.find_spec("chainladder").origin).parent
    cells = pl.read_csv(package / "utils/data/mw2008.csv")
    name, start = pl.col("origin").cast(pl.String), pl.date("origin", 1, 1)
    claims = cells.select(claim_id=name, accident_date=start, report_date=start).unique()
    rows = cells.select(
        claim_id=name, date=pl.date("development", 12, 31), cumulative_paid="values"
    )
    snapshot = ledger_of(claims, rows).as_of(rows["date"].max())
    recipe = Recipe(name="chain-ladder")
    own = position(Committee(), recipe, snapshot, fit(recipe, snapshot).forecast(snapshot))
    assert own.one_year["standard_error"] == pytest.approx(81_080, abs=1)
    assert own.one_year["mack"] == pytest.approx(108_401, abs=1)


def test_a_first_origin_of_two_months_does_not_set_the_one_year_share():
    portfolio = generated_ledger()[0]

    def from_month(year, month):
        claims = portfolio.claims.filter(pl.col("accident_date") >= date(year, month, 1))
        rows = portfolio.transactions.join(claims, on="claim_id", how="semi")
        return emergence(Recipe(), ledger_of(claims, rows).as_of(date(2020, 2, 29)))

    whole, without = from_month(2012, 11), from_month(2013, 1)
    assert whole.is_known
    assert (whole.mack, whole.share) == pytest.approx((without.mack, without.share))


def test_overrides_stand_beside_the_model_and_a_segment_has_the_last_word(valued):
    _, snapshot, forecast = valued
    claim = forecast.claims.sort("reserve_mean").row(-1, named=True)
    segment = snapshot.claims.filter(claim_id=claim["claim_id"])["segment"][0]
    overrides = (
        Override(segment=segment, reserve=500_000, **SIGNED),
        Override(claim=claim["claim_id"], ultimate=claim["paid_to_date"] + 90_000, **SIGNED),
    )
    own = position(Committee(overrides=overrides), *valued)
    assert own.judgement["booked"].to_list() == pytest.approx([90_000, 500_000])
    assert own.judgement["model"][0] == claim["reserve_mean"]
    assert own.segments.filter(segment=segment)["booked"][0] == pytest.approx(500_000, abs=0.011)
    assert own.booked.mean() == pytest.approx(own.total["booked"], abs=0.03)


@pytest.mark.parametrize(
    ("subjects", "message"),
    [
        ([{"claim": "none"}], "not on file"),
        ([{"segment": "T9"}], "no segment"),
        ([{"segment": "T1"}] * 2, "2 overrides"),
    ],
)
def test_an_override_of_nothing_is_refused(valued, subjects, message):
    with pytest.raises(SettingsError, match=message):
        check_overrides([Override(**each, adjustment=1, **SIGNED) for each in subjects], valued[1])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"committee": {"overrides": [{"claim": "a", "reserve": 1, "author": "x"}]}}, "reason"),
        ({"committee": {"overrides": [{"claim": "a", **SIGNED}]}}, "one of reserve"),
        ({"committee": {"yield_curve": {"1": 3}}}, "0.03 for 3%"),
        ({"committee": {"confidence": 75}}, "0.75 for 75%"),
        ({"monthly": {"cron": "monthly"}}, "minute, hour"),
        ({"monthly": {"timezone": "Brussels"}}, "Europe/Brussels"),
        ({"monthly": {"name": "a/b"}}, "letters, digits"),
        ({"monthly": {"webhook": "hook"}}, "https://"),
    ],
)
def test_a_mistaken_setting_gets_its_remedy(tables, message):
    with pytest.raises(SettingsError, match=message):
        settings_from(tables)


def test_each_step_of_the_movement_is_what_it_says():
    since = pl.DataFrame({"segment": "a", "kind": ["known", experience.NEW], "actual": [30.0, 2.0]})
    levels = ({"a": each} for each in (100, 95, 20, 99, 90))
    table = movement.movement(since, *levels, judgements=({"a": 5}, {"a": 12}))
    assert table.drop("segment").row(-1) == (105, -32, 5, 22, 4, -9, 7, 102)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.dictionaries(st.sampled_from("ab"), st.floats(-1e9, 1e9)), min_size=7, max_size=7)
)
def test_the_movement_adds_up_to_the_cent(levels):
    since = pl.DataFrame({"segment": ["a", "c"], "kind": "known", "actual": [0.333, 7.777]})
    table = movement.movement(since, *levels[:5], judgements=tuple(levels[5:]))
    cents = np.rint(table.drop("segment").to_numpy() * 100).astype(np.int64)
    assert (cents[:, :-1].sum(axis=1) == cents[:, -1]).all()
    assert (cents[:-1].sum(axis=0) == cents[-1]).all()


@pytest.mark.parametrize("model", ["hierarchical-glm", "chain-ladder"])
def test_new_accidents_are_reserved_at_about_what_they_went_on_to_cost(model):
    _, ledger = generated_ledger("baseline", 20_000)
    then, now = ledger.as_of(date(2020, 9, 30)), ledger.as_of(date(2020, 12, 31))
    # The generator ends every claim after nine years, which no model can see.
    recipe = Recipe(name=model, grid="year", max_development=9, diagnostics=False)
    forecast = fit(recipe, now).forecast(now, Simulation(100))
    found = movement.new_accident_reserves(experience.claims_since(then, now), 3, now, forecast)
    later = experience.claims_since(now, end := ledger.as_of(ledger.last_date))["actual"]
    true_share = later.filter(end.claims["accident_date"] > then.as_of).sum() / later.sum()
    share = sum(found.values()) / forecast.total.reserve.mean()
    assert share == pytest.approx(true_share, rel=0.2)


def test_every_kind_of_restatement_is_found_and_the_effects_add_up():
    def snapshot(ids, payments, colours):
        day = date(2020, 1, 5)
        claims = pl.DataFrame(
            {"claim_id": list(ids), "accident_date": day, "report_date": day, "colour": colours}
        )
        rows = [(name, date(2020, month, 9), paid) for name, month, paid in payments]
        table = pl.DataFrame(rows, ["claim_id", "date", "paid"], orient="row")
        return ledger_of(claims, table).as_of(date(2020, 6, 30))

    then = snapshot("abcd", [("a", 2, 10.0), ("b", 2, 20.0), ("c", 2, 30.0)], list("rrrg"))
    now = snapshot("bcde", [("b", 2, 25.0), ("c", 3, 30.0), ("e", 2, 1.0)], list("rrrg"))
    found = restatements(then, now, now.claims["claim_id"])
    assert set(found.select("claim_id", "change", "paid_effect").rows()) == {
        ("a", "vanished", -10),
        ("b", "paid to date", 5),
        ("c", "dates of payments", 0),
        ("d", "covariate colour", 0),
        ("e", "added with an earlier report date", 1),
    }
    assert found["paid_effect"].sum() == now.paid_to_date - then.paid_to_date
    assert restatements(then, then, then.claims["claim_id"]).is_empty()
