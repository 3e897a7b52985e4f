"""Known scores are recovered, and the test finds none where there is none."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from runoff.models.development.claim_score.features.scores import HistoryTree
from runoff.models.development.claim_score.profile import RuleSearch, p_value, profile
from runoff.models.learners.binning import learn_periods
from runoff.models.learners.families import Counts
from runoff.models.learners.regression import RowDesign, estimate
from runoff.models.portfolios import benefits


def payment_fits(model, part):
    fits = (fit for name, fit in model.components.items() if name.startswith(f"{part}-payments"))
    return {fit.stream.name: fit for fit in fits}


def test_the_scores_parameters_are_recovered(two_types):
    for name, fit in payment_fits(two_types[1], "rbns").items():
        true = benefits.BENEFITS[name]
        assert fit.frequency.distribution == "negative-binomial"
        assert fit.frequency.dispersion == pytest.approx(true.dispersion, rel=0.15)
        assert fit.chosen.effect == pytest.approx(true.effect, rel=0.3)
        assert fit.chosen.effect * fit.rule.jump == pytest.approx(true.effect * true.jump, rel=0.15)
        assert fit.chosen.effect * fit.rule.cap == pytest.approx(true.effect * true.cap, rel=0.15)
        assert fit.chosen.p_value < 1e-6
        assert 1 / fit.severity.dispersion == pytest.approx(true.amount_shape, rel=0.1)


def test_the_choice_has_the_lowest_aic_and_is_written_to_the_recipe(two_types):
    model = two_types[1]
    medical = payment_fits(model, "rbns")["medical"]
    assert len(medical.trials) == 8
    assert medical.chosen == min(medical.trials, key=lambda trial: trial.aic)
    assert medical.rule.kind == model.recipe.claim_score.types["medical"].score == "M1"


def test_unreported_claims_have_fits_of_their_own(two_types):
    model = two_types[1]
    known, unknown = (payment_fits(model, part)["medical"] for part in ("rbns", "ibnr"))
    assert set(known.frequency.binnings) > set(benefits.COVARIATES)
    assert set(unknown.frequency.binnings) == {"reporting_delay", "development"}
    assert unknown.rule != known.rule


def test_the_closure_delay_is_recovered(two_types):
    closure = two_types[1].components["rbns-closure"]
    assert closure.aic["weibull"] < closure.aic["lognormal"] - 100
    assert closure.delay.dispersion == pytest.approx(benefits.CLOSURE_SHAPE, abs=0.07)
    assert np.abs(closure.factors.coefficients).max() < 0.1


def counts_without_a_score(seed, spells=150, steps=5, **fixed):
    counts = np.random.default_rng(seed).poisson(0.8, spells * steps)
    step = np.tile(np.arange(steps), spells)
    rows = pl.DataFrame({"spell": np.repeat(np.arange(spells), steps), "payments": counts})
    search = RuleSearch("M3", HistoryTree.of(rows.with_columns(ticks=1), 1), 1.5, **fixed)
    ages = learn_periods(step)
    design = RowDesign.over({"age": ages}, {"age": ages.levels(step)}, len(step), free=["age"])
    return search, estimate(Counts.of("poisson", counts, np.ones(len(step))), design)


def test_the_null_distribution_is_that_of_the_largest_ratio_on_the_grid():
    ratios = []
    for seed in range(80):
        search, without = counts_without_a_score(seed)
        ratios.append(profile(search, without).grid_ratio)
    median = float(np.median(ratios))
    assert p_value(search, without, median) == pytest.approx(0.5, abs=0.15)
    assert stats.chi2.sf(median, 1) < 0.3


def test_with_a_given_jump_and_cap_the_ratio_is_chi_squared():
    search, without = counts_without_a_score(0, jump=1.0, cap=3.0)
    found = profile(search, without)
    assert (found.rule.jump, found.rule.cap) == (1, 3)
    assert p_value(search, without, 3.8415) == pytest.approx(0.05, abs=1e-5)


def test_no_point_near_the_estimate_has_a_higher_likelihood():
    search, without = counts_without_a_score(1, spells=600)
    found = profile(search, without)
    best = np.log([found.rule.jump, found.rule.cap / found.rule.jump])
    low, high = search.grid.min(axis=0), search.grid.max(axis=0)
    for shift in np.random.default_rng(0).normal(0, 0.2, (15, 2)):
        scores = search.scores(np.clip(best + shift, low, high))[search.histories.of_row]
        assert without.with_linear(scores).penalised < found.fit.penalised + 0.05
