from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from markov import AS_OF, OPEN_CLAIM_MEAN, PAYS, SETTLES, markov_tables
from support import ledger_of, outside_ledger

from benchmarks.accuracy.traits import trait_tables
from runoff.data_contracts.errors import ModelError
from runoff.models.catalogue import Recipe
from runoff.models.development.projection import kernel
from runoff.models.development.projection.valued_claims import ValuedClaims
from runoff.models.evaluation.outcome import Outcome
from runoff.models.evaluation.trial import run_trial
from runoff.models.features.large_claims import learn_tail
from runoff.models.forecast import Simulation
from runoff.models.model import fit
from runoff.models.simulation.engine import Batch, Totals

STEADY = {"grid": "year", "projection": {"trend": 0}}


def valued(snapshot, paths=200, until=None, **options):
    model = fit(Recipe(name="projection", **options), snapshot)
    return model, model.forecast(snapshot, Simulation(paths, until=until))


@cache
def markov(count=20_000, **options):
    return ledger_of(*markov_tables(count, **options)).as_of(AS_OF)


def test_values_timing_and_counts_follow_the_closed_form():
    snapshot = markov(late=0.3)
    open_now = snapshot.claims["is_open"].sum()
    _, whole = valued(snapshot, **STEADY)
    assert whole.rbns.reserve.mean() / open_now == pytest.approx(OPEN_CLAIM_MEAN, rel=0.05)
    assert whole.ibnr.reserve.sum() / whole.ibnr_count.sum() == pytest.approx(
        OPEN_CLAIM_MEAN, rel=0.06
    )
    flows = whole.cashflows["rbns"].to_numpy()
    assert flows[:3] / flows.sum() == pytest.approx(
        SETTLES * (1 - SETTLES) ** np.arange(3), rel=0.08
    )
    _, early = valued(snapshot, until=date(2022, 12, 31), **STEADY)
    assert early.rbns.open_claims.mean() == pytest.approx(open_now * (1 - SETTLES) ** 2, rel=0.05)
    assert early.rbns.payments.mean() == pytest.approx(open_now * PAYS * (2 - SETTLES), rel=0.05)


def test_the_simulated_mean_is_the_regressions_value():
    snapshot = markov(recovers=0.5, reopens=0.25)
    model, forecast = valued(snapshot, parameter_uncertainty=False, **STEADY)
    values = model.components["values"]
    outlook = ValuedClaims.of(model.recipe, model.components, snapshot)
    assert forecast.rbns.reserve.mean() == pytest.approx(
        outlook.value.sum() * values.design.unit, rel=0.01
    )
    true = (PAYS * 1000 - (1 - PAYS) * 0.5 * 200) / (SETTLES * 0.75)
    means = forecast.claims["reserve_mean"]
    assert means.filter(snapshot.claims["is_open"]).mean() == pytest.approx(true, rel=0.07)
    just_closed = snapshot.claims["close_date"].dt.year() == 2020
    assert means.filter(just_closed).mean() == pytest.approx(0.25 * true, rel=0.15)


def test_a_known_trend_is_learned_and_a_given_one_is_carried_on():
    claims, transactions = markov_tables(20_000)
    years = (pl.col("date") - AS_OF).dt.total_days() / 365.25
    snapshot = ledger_of(claims, transactions.with_columns(pl.col("paid") * 1.08**years)).as_of(
        AS_OF
    )
    model, learned = valued(snapshot, grid="year")
    assert np.expm1(model.components["prices"].effect.slope) == pytest.approx(0.08, abs=0.01)
    _, given = valued(snapshot, grid="year", projection={"trend": 0.08})
    level = valued(markov(), **STEADY)[1].cashflows["rbns"].to_numpy()
    inflated = level @ 1.08 ** (np.arange(len(level)) + 0.5)
    assert given.rbns.reserve.mean() == pytest.approx(inflated, rel=0.02)
    assert 1.1 * level.sum() < learned.rbns.reserve.mean() < inflated


def with_reserves(count, bias):
    """Handlers who know what is left to pay, and hold `bias` times that."""
    claims, rows = markov_tables(count)
    left = pl.col("paid").sum().over("claim_id") - pl.col("paid").cum_sum().over("claim_id")
    return claims, rows.with_columns(case_reserve=(bias * left).round(2).clip(0))


def test_case_reserves_that_are_half_the_truth_are_doubled():
    snapshot = ledger_of(*with_reserves(6000, 0.5)).as_of(AS_OF)
    claims = valued(snapshot, **STEADY)[1].claims.filter(pl.col("case_reserve") > 0)
    assert claims["reserve_mean"].sum() / claims["case_reserve"].sum() == pytest.approx(2, rel=0.04)
    assert np.corrcoef(claims["reserve_mean"], claims["case_reserve"])[0, 1] > 0.99


def test_one_giant_claim_keeps_its_reserve_and_does_not_steer_the_rest():
    claims, rows = with_reserves(3000, 0.5)
    plain = ledger_of(claims, rows).as_of(AS_OF)
    giant = plain.claims.filter("is_open", pl.col("case_reserve") > 0).sort("paid_to_date")[
        "claim_id"
    ][-1]
    times = pl.when(claim_id=giant).then(1000).otherwise(1)
    odd = ledger_of(claims, rows.with_columns(pl.col("paid", "case_reserve") * times)).as_of(AS_OF)
    before, after = (valued(each, **STEADY)[1] for each in (plain, odd))
    rest = [
        each.claims.filter(pl.col("claim_id") != giant)["reserve_mean"].sum()
        for each in (before, after)
    ]
    assert rest[1] == pytest.approx(rest[0], rel=0.02)
    own = after.claims.filter(claim_id=giant)
    assert 0.9 < own["reserve_mean"][0] / own["case_reserve"][0] < 2
    assert any(f'"{giant}"' in note for note in after.notes)


def test_the_tail_recovers_a_pareto_shape_and_leaves_such_claims_nearly_alone():
    claims, rows = markov_tables(20_000)
    sizes = 100 * np.random.default_rng(0).random(20_000) ** -0.5
    rows = claims.select("claim_id", date="report_date", paid=pl.Series(sizes).round(2))
    snapshot = ledger_of(claims, rows).as_of(AS_OF)
    tail = learn_tail(snapshot)
    assert tail.shape == pytest.approx(0.5, abs=0.08)
    assert tail.with_large_claims_capped(snapshot).paid_to_date > 0.98 * snapshot.paid_to_date


def test_no_claim_is_paid_beyond_its_limit():
    claims, transactions = markov_tables(2000)
    result = valued(ledger_of(claims.with_columns(limit=3000.0), transactions).as_of(AS_OF))[
        1
    ].claims
    assert (result["q95"] <= (3000 - result["paid_to_date"]).clip(0) + 1e-6).all()


def test_with_no_closed_claim_the_message_says_what_to_do():
    claims, transactions = markov_tables(300)
    with pytest.raises(ModelError, match="Map close_date or status"):
        valued(ledger_of(claims, transactions.drop("status")).as_of(AS_OF))


def test_on_outside_claims_it_beats_the_case_reserves_with_ranges_that_hold():
    ledger = outside_ledger("splice-1")[1]
    snapshot, outcome = ledger.as_of(AS_OF), Outcome.of(ledger, AS_OF, None)
    scores = run_trial(Recipe(name="projection"), snapshot, outcome, Simulation(300)).claim_scores
    held = (
        snapshot.claims["case_reserve"].fill_null(0).to_numpy() - outcome.paid[outcome.was_reported]
    )
    assert scores["rmse"] < 0.9 * np.sqrt((held[snapshot.claims["is_open"]] ** 2).mean())
    assert 0.85 < scores["randomised_coverage_90"] < 0.96


def test_parking_what_exceeds_the_largest_scale_keeps_the_mean_and_thins_the_tail():
    # A third of the steps close the claim and pay its scale. The rest pay a tenth, and leave 0.9
    # of it on average. So a claim is worth its scale.
    kinds = [(1, 0, kernel.JUST_CLOSED), (0.1, 1.6, 0), (0.1, 0.2, 0)]
    steps = np.resize(np.array(kinds, float), (1, kernel.SLOTS, 3))
    lanes, periods = 200_000, 60
    one, zero = np.ones(1), np.zeros(1, np.int64)
    starts = kernel.Population(one, one * 1e6, zero - 1, zero, zero, zero, one * 1e15, *[zero] * 3)
    factors = kernel.Factors(np.ones((1, 1)), np.ones((periods, 1)))
    keys = np.random.default_rng(0).integers(0, 2**63, lanes).astype(np.uint64)

    def reserves(largest):
        only = zero[None]
        pools = kernel.Pools(steps, only, only[None], zero, np.zeros((1, 0)), periods, largest)
        batch = Batch(zero, np.array([0, lanes]), np.zeros(lanes, np.uint32), keys, np.zeros(lanes))
        kernel.develop(pools, starts, factors, batch, Totals.zeros(periods, 1))
        return batch.reserve / 1e6

    free, parked = reserves(np.inf), reserves(1.5)
    assert [free.mean(), parked.mean()] == pytest.approx([1, 1], abs=0.015)
    assert parked.max() < free.max() / 3


def test_each_segment_runs_off_at_its_own_speed():
    speeds, tables = {"fast": 0.7, "slow": 0.2}, []
    for name, settles in speeds.items():
        own = markov_tables(6000, late=0.3, settles=settles)
        own = [each.with_columns(claim_id=name + pl.col("claim_id")) for each in own]
        tables.append((own[0].with_columns(line=pl.lit(name)), own[1]))
    ledger = ledger_of(*map(pl.concat, zip(*tables, strict=True)), ledger={"segment": "line"})
    flows = valued(ledger.as_of(AS_OF), **STEADY)[1].cashflows
    for name, settles in speeds.items():
        for part in ("rbns", "ibnr"):
            paid = flows.filter(segment=name)[part]
            assert paid[0] / paid.sum() == pytest.approx(settles, abs=0.06)


def test_the_tails_share_is_what_geometric_payments_leave_beyond_the_oldest_age():
    # A claim reported k years after the oldest enters the tail after k more yearly payments.
    years = markov().claims.filter("is_open")["report_date"].dt.year().to_numpy() - 2013
    # One ledger's share errs by about a seventh, so three are averaged.
    forecast, *others = (
        valued(each, 20, **STEADY)[1] for each in (markov(), markov(seed=1), markov(seed=2))
    )
    share = np.mean([each.tail_share for each in (forecast, *others)])
    assert share == pytest.approx(((1 - SETTLES) ** years).mean(), rel=0.15)
    assert (forecast.claims.filter(markov().claims["is_open"])["reserve_mean"] > 0).all()


@pytest.mark.parametrize("trait", ["file-review", "price-step"])
def test_a_blip_in_closings_and_a_step_in_prices_are_not_carried_on(trait):
    snapshot = ledger_of(**trait_tables(trait, 12_000)).as_of(AS_OF)
    # Claims stay open for 540 days more on average, with four payments a year of 1,000 or 1,500.
    each = 540 / 365.25 * 4 * (1500 if trait == "price-step" else 1000)
    true = each * snapshot.claims["is_open"].sum()
    assert valued(snapshot, 20)[1].rbns.reserve.mean() == pytest.approx(true, rel=0.1)
    assert valued(snapshot, 20, calendar_effects=False)[1].rbns.reserve.mean() < 0.95 * true


def test_a_closed_claims_reserve_falls_as_its_chance_of_reopening_does():
    snapshot = ledger_of(**trait_tables("long-reopenings")).as_of(AS_OF)
    model = fit(Recipe(name="projection", parameter_uncertainty=False), snapshot)
    outlook = ValuedClaims.of(model.recipe, model.components, snapshot)
    is_closed = outlook.today.time_closed > 0
    simulated = model.forecast(snapshot, Simulation(300)).claims["reserve_mean"].to_numpy()
    assert simulated[outlook.today.claim[is_closed]].sum() == pytest.approx(
        outlook.value[is_closed].sum() * outlook.fit.design.unit, rel=0.06
    )


@pytest.mark.parametrize(
    "switch",
    [
        {"calendar_effects": False},
        {"shrinkage": False},
        {"balance": False},
        {"parameter_uncertainty": False},
        {"grid": "2y"},
        {"max_development": 7},
        {"max_development": 30},
        {"projection": {"trend": 0}},
        {"projection": {"large_claims": 8000}},
    ],
    ids=str,
)
def test_each_switch_keeps_the_reserve_near_the_closed_form(switch):
    snapshot = markov(8000, late=0.3)
    claims = snapshot.claims.filter("is_open")
    left = switch.get("max_development", 99) - 2021 + claims["report_date"].dt.year().to_numpy()
    true = OPEN_CLAIM_MEAN * (1 - (1 - SETTLES) ** left.clip(0)).sum()
    assert valued(snapshot, 20, **switch)[1].rbns.reserve.mean() == pytest.approx(true, rel=0.12)
