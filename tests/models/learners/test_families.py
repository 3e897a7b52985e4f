"""The count, amount and delay regressions, against statsmodels and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

from runoff.models.learners.binning import YES_OR_NO
from runoff.models.learners.families import Amounts, Counts, Delays, cumulative_hazard
from runoff.models.learners.regression import RowDesign, estimate

ROWS = 3000
RNG = np.random.default_rng(0)
GROUP, LINEAR = RNG.integers(2, size=ROWS), RNG.normal(size=ROWS)
MEAN = np.exp(0.3 + 0.5 * GROUP + 0.25 * LINEAR)
MATRIX = np.column_stack([np.ones(ROWS), GROUP, LINEAR])


def fitted(family):
    design = RowDesign.over({"group": YES_OR_NO}, {"group": GROUP}, ROWS, free=["group"])
    return estimate(family, design.with_linear(LINEAR))


@pytest.mark.parametrize("name", ["poisson", "negative-binomial"])
def test_counts_agree_with_statsmodels(name):
    rng = np.random.default_rng(1)
    exposure = rng.uniform(0.1, 1, ROWS)
    counts = rng.poisson(rng.gamma(exposure * MEAN / 1.5, 1.5))
    theirs = (
        sm.Poisson(counts, MATRIX, exposure=exposure)
        if name == "poisson"
        else sm.NegativeBinomial(counts, MATRIX, loglike_method="nb1", exposure=exposure)
    ).fit(disp=0)
    ours = fitted(Counts.of(name, counts, exposure))
    regression = ours.regression(exposure)
    assert ours.optimum.predictor == pytest.approx(MATRIX @ theirs.params[:3], abs=2e-3)
    assert regression.aic == pytest.approx(theirs.aic, abs=0.02)
    assert regression.linear_effect[1] == pytest.approx(theirs.bse[2], rel=0.05)
    assert regression.dispersion == pytest.approx(np.append(theirs.params, 0)[3], rel=5e-3)


def test_counts_with_less_spread_than_the_poisson_fall_back_on_it():
    counts = np.random.default_rng(2).binomial(3, 0.5, ROWS)
    wide, plain = (
        fitted(Counts.of(name, counts, np.ones(ROWS))) for name in ("negative-binomial", "poisson")
    )
    assert wide.optimum.converged
    assert wide.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.2)


AMOUNTS = {
    "gamma": lambda mean, shape: stats.gamma(1 / shape, scale=mean * shape),
    "lognormal": lambda mean, shape: stats.lognorm(shape**0.5, scale=mean * np.exp(-shape / 2)),
    "inverse-gaussian": lambda mean, shape: stats.invgauss(mean * shape, scale=1 / shape),
}


@pytest.mark.parametrize("name", AMOUNTS)
def test_amounts_are_recovered_and_their_own_family_fits_best(name):
    amounts = AMOUNTS[name](MEAN, 0.8).rvs(random_state=3)
    fits = {each: fitted(Amounts.of(each, amounts)) for each in AMOUNTS}
    own = fits[name]
    unit = amounts.mean() if name == "inverse-gaussian" else 1
    assert max(fits, key=lambda each: fits[each].log_likelihood) == name
    assert own.optimum.coefficients[-1] == pytest.approx(0.25, abs=0.05)
    assert np.exp(own.optimum.predictor).mean() == pytest.approx(MEAN.mean(), rel=0.06)
    assert own.family.shape / unit == pytest.approx(0.8, rel=0.12)
    assert own.family.log_likelihood(np.log(MEAN), 0.8 * unit) == pytest.approx(
        AMOUNTS[name](MEAN, 0.8).logpdf(amounts).sum()
    )


DELAYS = {
    "weibull": lambda scale, shape: stats.weibull_min(shape, scale=scale),
    "gamma": lambda scale, shape: stats.gamma(shape, scale=scale / shape),
    "lognormal": lambda scale, shape: stats.lognorm(1 / shape, scale=scale),
}


@pytest.mark.parametrize("name", DELAYS)
def test_censored_and_truncated_delays_reach_the_maximum_of_scipys_likelihood(name):
    rng = np.random.default_rng(4)
    true = DELAYS[name](20 * MEAN, 1.4)
    entry = rng.integers(15, size=ROWS) * (rng.random(ROWS) < 0.3)
    time = true.isf(rng.random(ROWS) * true.sf(entry))
    followed = entry + rng.integers(1, 60, ROWS)
    ends, survived = time < followed, np.minimum(time.astype(int), followed)

    def loss(point):
        own = DELAYS[name](np.exp(MATRIX @ point[:3]), point[3])
        chance = own.sf(survived) - ends * own.sf(survived + 1)
        return -np.log(chance / own.sf(entry)).sum()

    truth = [np.log(20) + 0.3, 0.5, 0.25, 1.4]
    theirs = optimize.minimize(lambda x: loss(x) / ROWS, truth, tol=1e-4)
    ours = fitted(Delays.of(name, entry, survived, ends))
    assert ours.log_likelihood == pytest.approx(-theirs.fun * ROWS, abs=0.01)
    assert ours.family.shape == pytest.approx(1.4, rel=0.08)
    assert fitted(replace(ours.family, shape=1.0, fits_shape=False)).family.shape == 1


def test_the_gammas_hazard_stays_finite_and_rising_in_the_far_tail():
    hazard = cumulative_hazard("gamma", 0.7, np.linspace(-24, 16, 4000))
    assert np.isfinite(hazard).all() and (np.diff(hazard) > 0).all()
