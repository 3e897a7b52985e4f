"""The families of the layers, and the kernel's samplers."""

import numpy as np
import pytest
from scipy import special, stats

from runoff.models.development.odm import kernel
from runoff.models.development.odm.size_balance import learn_size_balance
from runoff.models.learners.amounts import (
    Bernoulli,
    Gamma,
    TruncatedGaussian,
    boost_rows,
    fit_power,
    fit_rows,
)
from runoff.models.learners.binning import Ranges
from runoff.models.learners.options import Boosting
from runoff.models.simulation.streams import keys_of, quantile_table

OUTCOME, VARIANCE = np.array([0.4, 1.3, 2.5]), np.array([0.5, 1.0, 4.0])
LOWER, PREDICTOR = np.array([-np.inf, 1.0, 0.0]), np.array([0.1, -2.0, 1.5])
MEANS = np.array([-0.5, 1.0, 2.0])


def truncated_sample(count=6000):
    """A third of the mass of the first level lies above the bound."""
    rng = np.random.default_rng(1)
    level = rng.integers(3, size=count)
    outcome = stats.truncnorm.rvs(-MEANS[level], np.inf, MEANS[level], random_state=rng)
    return level, TruncatedGaussian(outcome, np.ones(count), np.zeros(count))


def test_the_truncated_gaussian_is_scipys():
    rows, spread = TruncatedGaussian(OUTCOME, VARIANCE, LOWER), np.sqrt(VARIANCE)
    known = stats.truncnorm((LOWER - PREDICTOR) / spread, np.inf, PREDICTOR, spread)
    assert rows.loss(PREDICTOR) == pytest.approx(-known.logpdf(OUTCOME))
    assert rows.quantiles(PREDICTOR, 0.9) == pytest.approx(known.ppf(0.9))
    assert rows.information_and_score(PREDICTOR)[0] == pytest.approx(known.var() / VARIANCE**2)


@pytest.mark.parametrize(
    "rows",
    [
        Bernoulli(np.array([0.0, 1.0, 1.0])),
        Gamma(OUTCOME, VARIANCE),
        TruncatedGaussian(OUTCOME, VARIANCE, LOWER),
    ],
)
def test_a_score_is_the_slope_of_the_log_likelihood(rows):
    slope = (rows.loss(PREDICTOR - 1e-6) - rows.loss(PREDICTOR + 1e-6)) / 2e-6
    assert rows.information_and_score(PREDICTOR)[1] == pytest.approx(slope, rel=1e-5)


def test_the_glm_recovers_means_that_truncation_hides():
    level, rows = truncated_sample()
    predictor = fit_rows(rows, [("x",)], {"x": Ranges(edges=(0.5, 1.5))}, {"x": level})[1]
    assert predictor == pytest.approx(MEANS[level], abs=0.12)
    assert rows.outcome[level == 0].mean() > 0.6


def test_boosted_trees_recover_them_too():
    level, rows = truncated_sample()
    features, is_held = level[:, None] * 1.0, np.arange(len(level)) % 5 == 0
    booster = boost_rows(rows, np.zeros(len(level)), features, (), is_held, Boosting())
    assert booster.margin(features) == pytest.approx(MEANS[level], abs=0.15)


def test_a_logit_gaussian_fit_is_least_squares_on_the_logits():
    rng = np.random.default_rng(2)
    level = rng.integers(2, size=500)
    logits = special.logit(rng.beta(1 + 3 * level, 2))
    rows = TruncatedGaussian(logits, np.ones(500), np.full(500, -np.inf))
    fitted = fit_rows(rows, [("x",)], {"x": Ranges(edges=(0.5,))}, {"x": level}, shrinkage=False)[1]
    assert fitted[level == 1] == pytest.approx(logits[level == 1].mean(), abs=1e-4)


def test_the_power_of_table_3_is_recovered_from_amounts_above_100():
    amounts = np.random.default_rng(3).normal(3.5, 1.2, 8000).clip(0) ** (1 / 0.155)
    amounts = amounts[amounts > 100]
    assert fit_power(amounts, np.full(len(amounts), 100.0)) == pytest.approx(0.155, abs=0.025)
    assert special.boxcox(amounts, 0.155) == pytest.approx((amounts**0.155 - 1) / 0.155)


@pytest.mark.parametrize(
    ("sampler", "parameter", "known"),
    [
        (kernel.gamma, 0.3, stats.gamma(0.3, scale=1 / 0.3)),
        (kernel.gamma, 40.0, stats.gamma(40, scale=1 / 40)),
        (kernel.normal_above, -1.0, stats.truncnorm(-1, np.inf)),
        (kernel.normal_above, 4.0, stats.truncnorm(4, np.inf)),
    ],
)
def test_the_kernel_draws_from_the_right_distributions(sampler, parameter, known):
    normal = quantile_table(stats.norm())
    drawn = [sampler(parameter, normal, key) for key in keys_of(0, "test", map(str, range(5000)))]
    assert stats.kstest(drawn, known.cdf).pvalue > 0.001


def test_balance_by_size_gives_a_gamma_the_layers_of_a_lognormal():
    levels, actual = (np.arange(20_000) + 0.5) / 20_000, stats.lognorm(1.2)
    simulated = stats.gamma(actual.mean() ** 2 / actual.var(), scale=actual.var() / actual.mean())
    drawn = simulated.ppf(levels)
    balance = learn_size_balance(drawn, actual.ppf(levels), len(levels))
    layer = actual.expect(lambda amount: min(amount, 20) - 10, lb=10)
    assert (drawn.clip(10, 20) - 10).mean() > 1.3 * layer
    assert (balance.apply(drawn).clip(10, 20) - 10).mean() == pytest.approx(layer, rel=0.04)
    knots = np.vstack([np.column_stack([balance.simulated, balance.actual]), [0, 0]])
    in_kernel = [kernel._balanced.py_func(knots, 0, amount) for amount in drawn[99::100]]
    assert in_kernel == pytest.approx(balance.apply(drawn[99::100]))
