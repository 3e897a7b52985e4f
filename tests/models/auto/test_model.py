import tomllib
from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from markov import AS_OF, MEAN_SIZE, OPEN_CLAIM_MEAN, PAYS, SETTLES, markov_tables
from support import generated_snapshot, ledger_of

from runoff.data_contracts.errors import ModelError, SettingsError
from runoff.models.auto import selection
from runoff.models.auto.model import member_doubts
from runoff.models.auto.prices import Trend
from runoff.models.auto.selection import Record, calendar_shock, weights_from
from runoff.models.catalogue import Recipe
from runoff.models.doubts import Doubt
from runoff.models.forecast import Simulation
from runoff.models.model import fit
from runoff.tasks.settings.toml import recipe_text

ALONE = {"weights": {"projection": 1}}


def valued(snapshot, paths=300, **auto):
    model = fit(Recipe(name="auto", grid="year", auto=auto), snapshot)
    return model, model.forecast(snapshot, Simulation(paths))


@cache
def markov(count=4000):
    return ledger_of(*markov_tables(count, late=0.3)).as_of(AS_OF)


@cache
def usual():
    return valued(markov())


def table_of(forecast, name):
    return next(each.table for each in forecast.exhibits if each.name == name)


def records(model, losses=(0.1, 0.1, 0.1), error=0.0):
    facts = {"predicted": np.exp(error), "actual": 1, "relative_variance": 1e-4, "exposure": 1}
    return tuple(
        Record(model=model, as_of=date(2017 + k, 1, 1), loss=x, **facts)
        for k, x in enumerate(losses)
    )


def test_it_is_the_default():
    assert Recipe().name == "auto"


def test_the_blend_lies_among_its_members_and_holds_the_truth():
    model, forecast = usual()
    members = table_of(forecast, "auto-weights").filter(pl.col("weight_%") > 0)
    blend = (members["weight_%"] * members["reserve"]).sum() / 100
    assert members.height > 1 and forecast.total.reserve.mean() == pytest.approx(blend, rel=0.03)
    true = OPEN_CLAIM_MEAN * (markov().claims["is_open"].sum() + 4000 / 8 * 0.3)
    assert (
        np.quantile(forecast.total.reserve, 0.01) < true < np.quantile(forecast.total.reserve, 0.99)
    )
    assert max(each.as_of for each in model.components["selection"].records) < AS_OF


def test_the_recipe_that_a_run_writes_repeats_it_without_back_tests(monkeypatch):
    model, forecast = usual()
    monkeypatch.setattr(selection, "back_test", None)
    again = fit(Recipe(**tomllib.loads(recipe_text(model.recipe, ""))["model"]), markov())
    assert again.recipe.auto == model.recipe.auto
    assert again.forecast(markov(), Simulation(300)).paths.equals(forecast.paths)


def test_weights_move_from_the_priors_as_dates_add_up():
    priors = {"a": 0.5, "b": 0.5}
    assert weights_from(priors, ()) == priors
    assert weights_from(priors, records("a", [0.1]) + records("b", [0.2]))["a"] == pytest.approx(
        2 / 3, abs=1e-4
    )
    assert weights_from(priors, records("a") + records("b", [0.2] * 3))["a"] == pytest.approx(
        8 / 9, abs=1e-4
    )


def test_past_errors_size_the_calendar_shock():
    calm, rough = (calendar_shock({"a": 1}, records("a", error=e)) for e in (0, 0.2))
    assert selection.LEAST_SHOCK <= calm < selection.PRIOR_SHOCK < 0.1 < rough < 0.2


def test_a_large_portfolios_range_does_not_shrink_to_nothing():
    _, forecast = valued(markov(30_000), 400, calendar_shock=0.05, **ALONE)
    split = dict(table_of(forecast, "variance").select("source", "standard_deviation").rows())
    # Geometric payments under a random walk: the variance is the sum of the squared shares left.
    exposure = 0.5 + 0.7**2 / (1 - 0.7**2)
    assert split["systemic"] / forecast.total.reserve.mean() == pytest.approx(
        0.05 * exposure**0.5, rel=0.2
    )
    assert split["systemic"] > split["process"] and split["model"] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("fault", "note"), [("fails", "failed in a back-test"), ("runs", "ran away")]
)
def test_a_model_that_fails_or_runs_away_drops_out_with_a_note(monkeypatch, fault, note):
    real = selection._score

    def faulty(recipe, name, past):
        record = real(recipe, name, past)
        if name == "chain-ladder" and fault == "fails":
            raise np.linalg.LinAlgError("singular")
        return (
            record.model_copy(update={"predicted": 9 * record.actual})
            if name == "chain-ladder"
            else record
        )

    monkeypatch.setattr(selection, "_score", faulty)
    model, forecast = valued(markov(1000), 20, candidates=["projection", "chain-ladder"])
    assert model.recipe.auto.weights == {"projection": 1}
    assert any(note in each and "chain-ladder" in each for each in forecast.notes)


def test_thirty_claims_get_the_default_weights_and_a_note():
    _, forecast = valued(markov(30))
    assert 0.3 < forecast.rbns.reserve.mean() / (markov(30).claims["is_open"].sum() * 2000) < 3
    assert any("too short to back-test" in note for note in forecast.notes)


def test_with_no_open_claim_nothing_is_reserved_on_reported_ones():
    snapshot = ledger_of(*markov_tables(300)).as_of(date(2060, 12, 31))
    assert not valued(snapshot)[1].rbns.reserve.any()


def test_with_no_closed_claim_the_message_says_what_to_do():
    claims, transactions = markov_tables(300)
    with pytest.raises(ModelError, match="Map close_date or status"):
        valued(ledger_of(claims, transactions.drop("status")).as_of(AS_OF))


def test_an_unknown_member_is_refused():
    with pytest.raises(SettingsError, match='Did you mean "projection"'):
        valued(markov(30), weights={"projecton": 1})


def shifts(snapshot):
    return [
        note.split(" ha")[0] for note in valued(snapshot, 2, **ALONE)[1].notes if "shifted" in note
    ]


def test_each_shift_is_named_and_a_steady_ledger_has_none():
    assert shifts(markov()) == shifts(generated_snapshot()) == []
    claims, rows = markov_tables(4000)
    is_last = pl.col("date").dt.year() == 2020
    held = rows.with_columns(case_reserve=(pl.col("status") == "open") * (1000.0 + 500 * is_last))
    assert "Case reserves" in shifts(ledger_of(claims, held).as_of(AS_OF))
    closing = (
        pl.when(is_last, pl.int_range(pl.len()) % 4 == 0).then(pl.lit("closed")).otherwise("status")
    )
    assert "Settlement speed" in shifts(
        ledger_of(claims, rows.with_columns(status=closing)).as_of(AS_OF)
    )
    every = pl.when(pl.col("report_date").dt.year() == 2020).then(2).otherwise(4)
    mixed = claims.with_columns(kind=pl.format("k{}", pl.int_range(pl.len()) % every == 0))
    assert shifts(ledger_of(mixed, rows).as_of(AS_OF)) == ["The claim mix"]
    claims, rows = markov_tables(20_000)
    dearer = rows.with_columns(pl.col("paid") * (1 + 0.5 * is_last))
    assert "Claims inflation" in shifts(ledger_of(claims, dearer).as_of(AS_OF))


def test_a_member_takes_a_given_trend_and_otherwise_learns_its_own():
    claims, transactions = markov_tables(8000)
    growth = 1.1 ** (pl.col("date").dt.year() - 2020.5)
    snapshot = ledger_of(claims, transactions.with_columns(pl.col("paid") * growth)).as_of(AS_OF)
    only = {"weights": {"hierarchical-glm": 1}, "calendar_shock": 0}
    model = fit(Recipe(name="auto", grid="year", auto=only, projection={"trend": 0.1}), snapshot)
    # The payments of each later year are those of the year before, times 0.7 times 1.1. The far
    # tail is left out: it compounds the chance in the few oldest claims' rate of closing.
    true = PAYS * MEAN_SIZE * 1.1**0.5 * ((1 - SETTLES) * 1.1) ** np.arange(4)
    member = model.components["hierarchical-glm"].forecast(snapshot, Simulation(200))
    flows = member.cashflows["rbns"].to_numpy()[:4] / snapshot.claims["is_open"].sum()
    assert flows == pytest.approx(true, rel=0.08)
    assert "prices" not in model.components["hierarchical-glm"].model.components
    member = fit(Recipe(name="auto", grid="year", auto=only), snapshot).components[
        "hierarchical-glm"
    ]
    assert member.trend == Trend()
    slope = member.model.components["prices"].effect.slope
    assert np.expm1(slope) == pytest.approx(0.1, abs=0.025)


def test_the_tails_share_is_measured_on_the_blend():
    alone = fit(Recipe(name="projection", grid="year"), markov()).forecast(markov(), Simulation(50))
    assert valued(markov(), 50, **ALONE)[1].tail_share == pytest.approx(alone.tail_share, rel=0.1)
    assert 0.5 < usual()[1].tail_share / alone.tail_share < 1.5


def test_doubts_are_passed_on_where_their_members_carry_weight():
    def doubting(*codes):
        return replace(usual()[1], doubts=tuple(Doubt(code, f"It is {code}.") for code in codes))

    forecasts = {"a": doubting("odd", "thin"), "b": doubting("odd"), "c": doubting()}
    assert member_doubts(forecasts, {"a": 0.1, "b": 0.2, "c": 0.7}) == [
        Doubt("odd", "From b and a, with 30% of the weight: It is odd.")
    ]
