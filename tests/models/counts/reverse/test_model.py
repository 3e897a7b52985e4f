"""The three count models: against the chain ladder, known hazards and awkward ledgers."""

from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from support import generated_ledger, generated_snapshot

from runoff.data_contracts.errors import ModelError, SettingsError
from runoff.data_contracts.grid import MONTH, QUARTER, YEAR, Grid
from runoff.models.catalogue import Recipe, count_model
from runoff.models.counts.reverse import occurrence
from runoff.models.counts.reverse.features import encode
from runoff.models.counts.reverse.hazard import reported_within
from runoff.models.counts.reverse.learners import network
from runoff.models.counts.reverse.model import ReverseCounts
from runoff.models.counts.square import Square, factors
from runoff.models.features.traits import traits_of
from runoff.models.forecast import Simulation
from runoff.models.portfolios import delays
from runoff.models.triangles.chain_ladder import development_factors, project
from runoff.models.triangles.ledger.build import from_snapshot

LEARNERS = ("cox", "xgb", "nn")
SIMULATION = Simulation(paths=400)


def fitted(snapshot, learner="cox", **settings):
    recipe = Recipe(reverse={"nn": {"epochs": 60, "nodes": 8}} | settings)
    return count_model(f"reverse-{learner}").fit(recipe, snapshot, QUARTER)


@cache
def on_beta(learner):
    snapshot = generated_snapshot("beta", 12_000)
    return snapshot, fitted(snapshot, learner)


def unreported(fit, snapshot):
    return fit.occurrence(snapshot).unreported().sum()


@pytest.mark.parametrize("resolution", ["quarter", "month", "7 days"])
def test_without_covariates_the_factors_and_the_counts_are_the_chain_ladder_s(resolution):
    snapshot = replace(generated_snapshot("baseline", 3000), complete_from=None)
    fit = fitted(snapshot, covariates=[], resolution=resolution, pooling=0)
    triangle = from_snapshot(snapshot, Grid.parse(resolution), "count")
    ours = factors(fit.pattern(snapshot, Grid.parse(resolution), 1).total)[0, 1:]
    assert ours == pytest.approx(development_factors(triangle)[: len(ours)], rel=1e-10)
    assert unreported(fit, snapshot) == pytest.approx(project(triangle).sum(), rel=1e-10)


@pytest.mark.parametrize("learner", LEARNERS)
def test_with_one_category_each_learner_counts_as_a_chain_ladder_for_each_level(reported, learner):
    rng = np.random.default_rng(0)
    age = rng.integers(0, 1095, 12_000)
    slow = rng.random(12_000) < age / 1095
    delay = np.floor(400 * rng.random(12_000) ** np.where(slow, 1, 4))

    def chain_ladder(rows):
        return project(from_snapshot(reported(age[rows], delay[rows]), MONTH, "count")).sum()

    snapshot = reported(age, delay, line=np.where(slow, "slow", "fast"))
    fit = fitted(snapshot, learner, covariates=["line"], resolution="month", pooling=0)
    apart = chain_ladder(slow) + chain_ladder(~slow)
    assert fit.parameters()["learner"] == learner
    assert unreported(fit, snapshot) == pytest.approx(apart, rel=0.04)
    assert chain_ladder(slice(None)) > 1.4 * apart


def test_trees_follow_a_trend_in_one_line_to_the_latest_accidents(reported):
    rng = np.random.default_rng(0)
    age, changing = rng.integers(0, 700, 8000), rng.random(8000) < 0.5
    delay = np.floor(400 * rng.random(8000) ** (3 / np.exp(changing * age / 500)))
    snapshot, errors = reported(age, delay, line=np.where(changing, "changing", "steady")), []
    for linear in (True, False):
        hazard = fitted(snapshot, "xgb", xgb={"linear_start": linear}).hazard
        # By the valuation date the two lines have the same speed.
        errors.append(np.log(np.divide(*hazard.risks(np.array([[0.0, 1.0], [1.0, 1.0]]))[0])))
    assert abs(errors[0]) < 0.1 < abs(errors[1])


@pytest.mark.parametrize("learner", LEARNERS)
def test_each_learner_recovers_the_true_delays_and_count(learner):
    snapshot, fit = on_beta(learner)
    traits = traits_of(snapshot.claims, snapshot.covariates)
    matrix = encode(fit.hazard.features, traits, snapshot.claims["accident_date"].to_numpy())
    risk, kind = fit.hazard.risks(matrix)[0], snapshot.covariates["claim_type"].to_numpy()
    for delay in (30, 180, 720):
        ours = reported_within(np.array(delay), risk, fit.hazard.to_come[0])
        slowness = delays.slowness("beta", kind.astype(int), 1)
        truth = np.exp(-slowness * ((delay + 0.5) ** -0.5 - delays.DAYS**-0.5))
        assert np.abs(ours - truth).mean() < 0.025
    later = generated_ledger("beta", 12_000)[0].claims.height - snapshot.claims.height
    assert unreported(fit, snapshot) == pytest.approx(later, rel=0.12)
    assert fit.measures["held_out_loss"] < fit.measures["held_out_loss_plain"] - 0.04


@pytest.mark.parametrize("learner", LEARNERS)
def test_a_stored_fit_draws_the_same_claims(learner):
    snapshot, fit = on_beta(learner)
    again = ReverseCounts.model_validate_json(fit.model_dump_json())
    first, second = (each.draw(Recipe(), snapshot, SIMULATION) for each in (fit, again))
    assert np.array_equal(first.counts, second.counts) and first.claims.equals(second.claims)


def test_splines_recover_a_curved_effect_and_a_season(reported):
    rng = np.random.default_rng(0)
    age, x = rng.integers(0, 1460, 8000), rng.uniform(-1, 1, 8000)

    def effect(x, age):
        return x**2 + 0.4 * np.sin(2 * np.pi * age / 365.25)

    delay = np.floor(200 * rng.random(8000) ** (3 / np.exp(effect(x, age))))
    snapshot = reported(age, delay, x=x)
    hazard, accident = fitted(snapshot).hazard, snapshot.claims["accident_date"].to_numpy()
    matrix = encode(hazard.features, traits_of(snapshot.claims, snapshot.covariates), accident)
    age = (np.datetime64(snapshot.as_of) - accident).astype(int)
    truth = effect(snapshot.covariates["x"].to_numpy(), age)
    assert np.std(np.log(hazard.risks(matrix)[0]) - truth) < 0.06 < truth.std() / 6


def test_months_add_up_to_quarters_and_years():
    snapshot, fit = on_beta("cox")
    months = fit.square(snapshot, MONTH, 5)
    steady = fit.model_copy(update={"speed": None})
    group, origin, age = np.nonzero(months.cells)
    cells = pl.DataFrame(
        {
            "accident_date": months.origin_ends[origin],
            "report_date": MONTH.ends(snapshot.as_of, months.period[origin, age]),
        }
    )
    for grid in (QUARTER, YEAR):
        direct, weight = fit.square(snapshot, grid, 5), months.cells[group, origin, age]
        summed = Square.of_claims(snapshot.as_of, grid, cells, weight, group, months.groups)
        assert summed.resized(*direct.total.shape).cells == pytest.approx(direct.cells, abs=1e-8)
        plain = steady.square(snapshot, grid, 5)
        assert plain.total[plain.is_future].sum() == pytest.approx(unreported(fit, snapshot))


def test_drawn_claims_have_the_expected_number_dates_and_covariates():
    snapshot, fit = on_beta("cox")
    drawn, square = fit.draw(Recipe(), snapshot, SIMULATION), fit.square(snapshot, YEAR, 5)
    assert (drawn.claims["accident_date"] <= snapshot.as_of).all()
    assert (drawn.claims["report_date"] > snapshot.as_of).all()
    total = drawn.counts.sum(axis=1)
    assert total.mean() == pytest.approx(square.total[square.is_future].sum(), rel=0.01)
    kind = drawn.covariates["claim_type"].to_numpy().astype(int)
    kinds = Square.of_claims(snapshot.as_of, YEAR, drawn.claims, drawn.weight, kind, square.groups)
    expected = square.cells * square.is_future
    assert kinds.resized(*square.total.shape).cells == pytest.approx(expected, abs=3)
    plain = fit.draw(Recipe(parameter_uncertainty=False), snapshot, SIMULATION).counts.sum(axis=1)
    assert plain.var() == pytest.approx(fit.dispersion * total.mean(), rel=0.25)
    assert total.std() > 1.5 * plain.std()


def test_a_hazard_past_two_gives_a_finite_and_right_count(reported):
    rng = np.random.default_rng(0)
    age, slow = rng.integers(0, 200, 8000), rng.random(8000) < 0.3
    delay = np.floor(6 * rng.random(8000) ** np.where(slow, 1 / 6, 1))
    snapshot = reported(age, delay, line=np.where(slow, "slow", "fast"))
    fit = fitted(snapshot, covariates=["line"])
    assert fit.hazard.baseline[1] * np.exp(fit.hazard.bounds[0, 1]) > 2
    # Of a day's claims, the mean delay in days is what is missing from a steady flow.
    assert unreported(fit, snapshot) == pytest.approx(40 * delay.mean(), rel=0.15)


def test_a_group_with_nothing_reported_yet_gets_its_usual_claims(reported):
    rng = np.random.default_rng(0)
    age, slow = rng.integers(0, 1500, 6000), np.arange(6000) % 2 == 0
    delay = np.where(slow, rng.integers(100, 300, 6000), rng.integers(0, 300, 6000))
    snapshot = reported(age, delay, line=np.where(slow, "slow", "fast"))
    square = fitted(snapshot, covariates=["line"]).square(snapshot, QUARTER, 5)
    assert square.groups == ("line: fast", "line: slow")
    assert not (slow & (delay <= age) & (age < 92)).any()
    assert square.cells[1, -1].sum() == pytest.approx(2 * 92, rel=0.3)


def test_business_that_stopped_is_not_projected_and_a_surge_is(reported):
    rng = np.random.default_rng(0)
    steady = rng.integers(0, 1000, 10_000)
    for age in (steady[steady > 60], np.append(steady, rng.integers(0, 30, 1500))):
        delay = np.floor(rng.exponential(15, len(age)))
        snapshot = reported(age, delay)
        ours = unreported(fitted(snapshot, covariates=[]), snapshot)
        assert ours == pytest.approx((delay > age).sum(), rel=0.15, abs=5)


def test_merging_many_kinds_of_claim_hardly_moves_the_count(reported, monkeypatch):
    rng = np.random.default_rng(0)
    age, x = rng.integers(0, 700, 3000), rng.normal(size=3000)
    snapshot = reported(age, np.floor(300 * rng.random(3000) ** (3 / np.exp(x / 2))), x=x)
    fit = fitted(snapshot)
    whole = unreported(fit, snapshot)
    monkeypatch.setattr(occurrence, "MOST_SLOTS", 20_000)
    assert len(fit.occurrence(snapshot).age) <= 20_000
    assert unreported(fit, snapshot) == pytest.approx(whole, rel=0.01)


def test_accidents_that_are_only_partly_on_file_teach_nothing(reported):
    rng = np.random.default_rng(0)
    age, delay = rng.integers(0, 1100, 4000), rng.integers(0, 300, 4000)
    on_file, complete = age - delay <= 730, age <= 730
    partly = reported(age[on_file], delay[on_file], {"complete_from": date(2019, 1, 1)})
    wholly = reported(age[complete], delay[complete])
    first, second = (fitted(each, covariates=[]).hazard.to_come for each in (partly, wholly))
    assert first == pytest.approx(second)


def test_dates_coded_to_the_month_are_fitted_by_the_month(reported):
    rng = np.random.default_rng(0)
    months = np.datetime64("2020-12") - rng.integers(0, 48, 3000)
    first, told = months.astype("M8[D]"), (months + rng.poisson(2, 3000)).astype("M8[D]")
    snapshot = reported(np.datetime64("2020-12-31") - first, told - first)
    assert fitted(snapshot).resolution == "month"


@pytest.mark.parametrize("learner", ["cox", "xgb"])
def test_gaps_rare_levels_and_a_level_first_seen_later_are_handled(reported, learner):
    rng = np.random.default_rng(0)
    age, delay = rng.integers(0, 800, 900), rng.integers(0, 200, 900)
    covariates = {
        "gappy": pl.Series(np.where(rng.random(900) < 0.3, np.nan, rng.random(900))).fill_nan(None),
        "many": [f"n{number % 400}" for number in range(900)],
        "same": ["x"] * 900,
        "line": rng.choice(["a", "b"], 900),
    }
    snapshot = reported(age, delay, **covariates)
    fit = fitted(snapshot, learner)
    assert fit.parameters()["covariates"] == "gappy, line, accident_date, accident_season"
    changed = replace(snapshot, covariates=snapshot.covariates.with_columns(line=pl.lit("new")))
    for each in (snapshot, changed):
        assert unreported(fit, each) == pytest.approx(900 / 800 * 100, rel=0.35)
    with pytest.raises(ModelError, match='"line", which this ledger lacks'):
        unreported(fit, replace(snapshot, covariates=snapshot.covariates.drop("line")))


@pytest.mark.parametrize(
    ("age", "delay", "note"),
    [
        ([5], [2], "no unreported"),
        (range(200), [0] * 200, "no unreported"),
        (range(30, 330, 10), [0, 3, 20] * 10, "Only 20 claims"),
        ([*range(200), 9000], [0, 0, 0, 2] * 50 + [8990], "none so long"),
    ],
)
def test_a_thin_ledger_gives_a_simpler_model_and_a_note(reported, age, delay, note):
    snapshot = reported(list(age), delay)
    fit = fitted(snapshot)
    assert note in " ".join(fit.notes)
    assert fit.draw(Recipe(), snapshot, SIMULATION).counts.sum(axis=1).mean() < 2
    assert all(each.plots or each.table is not None for each in fit.exhibits())


def test_covariates_that_restate_the_report_date_are_left_out(reported):
    rng = np.random.default_rng(0)
    age, slow = rng.integers(0, 1460, 2000), rng.random(2000) < 0.5
    delay = np.floor(rng.exponential(np.where(slow, 200, 20)))
    covariates = {
        "lag": delay,
        "told_in": (age - delay) // 365,
        "happened_in": age // 365,
        "line": np.where(slow, "slow", "fast"),
    }
    fit = fitted(reported(age, delay, **covariates))
    assert fit.parameters()["covariates"].startswith("happened_in, line, accident_date")
    assert all(f'"{name}" seems' in " ".join(fit.notes) for name in ("lag", "told_in"))


def test_mistaken_covariates_and_a_missing_jax_are_explained(monkeypatch):
    snapshot = generated_snapshot("baseline", 3000)
    with pytest.raises(SettingsError, match='Did you mean "type"'):
        fitted(snapshot, covariates=["typ"])
    with pytest.raises(SettingsError, match="holds text"):
        fitted(snapshot, linear=["type"])
    monkeypatch.setattr(network, "find_spec", lambda name: None)
    with pytest.raises(SettingsError, match=r"runoff\[neural\]"):
        fitted(snapshot, "nn")


def test_the_crps_of_a_delay_is_the_sum_that_defines_it():
    hazard = on_beta("cox")[1].hazard
    matrix, delay = np.array([[0, 0.5, 0.5], [1, 0.5, 0.5]]), np.array([40, 1600])
    days = np.arange(2000)
    below = reported_within(days, hazard.risks(matrix)[0][:, None], hazard.to_come[0])
    expected = ((below - (delay[:, None] <= days)) ** 2).sum(axis=1)
    assert hazard.crps(matrix, delay) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("scenario", ["alpha", "beta", "gamma", "delta", "epsilon"])
def test_the_scenarios_have_the_thesis_s_volumes_and_delays(scenario):
    claims = delays.simulate(scenario, delays.CLAIMS, 0)
    assert claims.height == pytest.approx(23_620 if scenario == "beta" else 28_800, rel=0.02)
    day = (claims["accident_date"].to_numpy() - delays.LAST_ACCIDENT).astype(int) + delays.DAYS
    slowness = delays.slowness(scenario, claims["claim_type"].to_numpy(), day)
    delay = (claims["report_date"] - claims["accident_date"]).dt.total_days().to_numpy()
    within = np.exp(-slowness * (90.5**-0.5 - delays.DAYS**-0.5))
    assert (delay <= 90).mean() == pytest.approx(within.mean(), abs=0.01)
