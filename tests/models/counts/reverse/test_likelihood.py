"""The partial likelihood and its derivatives, against PHReg, a loop and finite differences."""

import jax
import numpy as np
import pytest
from scipy import sparse
from statsmodels.duration.hazard_regression import PHReg
from support import generated_snapshot

from runoff.data_contracts.grid import QUARTER
from runoff.models.catalogue import Recipe
from runoff.models.counts.reverse import cox
from runoff.models.counts.reverse.learners import network
from runoff.models.counts.reverse.likelihood import RiskSets
from runoff.models.counts.reverse.options import Network, ReverseHazards
from runoff.models.counts.reverse.sample import build_sample

STEP = 1e-4


def tied_claims(seed, claims=40):
    rng = np.random.default_rng(seed)
    age = rng.integers(0, 8, claims)
    delay = rng.binomial(age, 0.4)
    return age, delay, rng.normal(size=claims), RiskSets.of(np.arange(claims), delay, age, 7)


@pytest.mark.parametrize("seed", range(5))
def test_the_loss_is_equation_3_3_summed_over_risk_sets(seed):
    age, delay, log_risk, sets = tied_claims(seed)
    risk, loss = np.exp(log_risk), 0.0
    for time in range(8):
        at_risk, tied = (delay <= time) & (time <= age), delay == time
        if at_risk.sum() > tied.sum():
            gone = np.arange(tied.sum()) / max(tied.sum(), 1)
            loss += np.log(risk[at_risk].sum() - gone * risk[tied].sum()).sum()
            loss -= log_risk[tied].sum()
    assert sets.loss(log_risk) == pytest.approx(loss, rel=1e-12)
    assert sets.loss(log_risk + 3) == pytest.approx(loss, rel=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_the_boosting_gradient_and_hessian_agree_with_finite_differences(seed):
    _, _, log_risk, sets = tied_claims(seed)
    up, down = (
        np.array([sets.loss(log_risk + sign * step) for step in STEP * np.eye(len(log_risk))])
        for sign in (1, -1)
    )
    gradient, hessian = sets.derivatives(log_risk)
    assert gradient == pytest.approx((up - down) / (2 * STEP), abs=1e-7)
    assert hessian == pytest.approx((up + down - 2 * sets.loss(log_risk)) / STEP**2, abs=2e-5)


def test_rows_of_like_claims_give_the_sums_of_their_claims():
    age, delay, by_age, sets = tied_claims(0)
    rows = RiskSets.of(age, delay, np.arange(8), 7)
    assert rows.loss(by_age[:8]) == pytest.approx(sets.loss(by_age[age]))
    for merged, single in zip(
        rows.derivatives(by_age[:8]), sets.derivatives(by_age[age]), strict=True
    ):
        assert merged == pytest.approx(np.bincount(age, single, 8))


def test_the_cox_gradient_and_hessian_agree_with_finite_differences():
    sets, rng = tied_claims(1)[3], np.random.default_rng(2)
    design, at = sparse.csr_array(rng.normal(size=(40, 3))), rng.normal(size=3) / 2
    gradient, hessian = sets.newton(design, at)
    for k, step in enumerate(STEP * np.eye(3)):
        slope = sets.loss(design @ (at + step)) - sets.loss(design @ (at - step))
        bend = sets.newton(design, at + step)[0] - sets.newton(design, at - step)[0]
        assert gradient[k] == pytest.approx(slope / (2 * STEP), rel=1e-6)
        assert hessian[k] == pytest.approx(bend / (2 * STEP), rel=1e-6)


def test_the_network_s_gradient_agrees_with_finite_differences():
    settings = Network(nodes=3, penalty=0.7, ridge_share=0.4)
    sample = build_sample(ReverseHazards(), generated_snapshot("alpha", 300))
    layers = network.starting_layers(settings, sample)
    given = network.inputs(sample.features, sample.matrix)

    def objective(at):
        weights = np.concatenate([layer[:, :-1].ravel() for layer in at])
        log_risks = network.forward(np, "tanh", at, given)
        loss = sum(f.training.loss(x) for f, x in zip(sample.folds, log_risks, strict=True))
        return loss + 0.7 * (0.4 * (weights**2).sum() + 0.6 * np.abs(weights).sum())

    with jax.enable_x64():
        slopes = network.gradient_function(settings, sample)(layers)[1]
    rng = np.random.default_rng(0)
    for depth, layer in enumerate(layers):
        step = 1e-7 * rng.normal(size=layer.shape)
        up, down = ([*layers[:depth], layer + s, *layers[depth + 1 :]] for s in (step, -step))
        change = (objective(up) - objective(down)) / 2
        assert (slopes[depth] * step).sum() == pytest.approx(change, rel=1e-4)


def test_cox_coefficients_agree_with_phreg_on_truncated_tied_data(reported):
    rng = np.random.default_rng(0)
    age, size, slow = rng.integers(0, 40, 1500), rng.normal(size=1500), rng.random(1500) < 0.4
    delay = np.floor(25 * rng.random(1500) ** (2 / np.exp(0.3 * size + 0.6 * slow)))
    snapshot = reported(age, delay, size=size, line=np.where(slow, "slow", "fast"))
    settings = {"covariates": ["line"], "linear": ["size"], "cox": {"smoothing": 0}}
    hazard = cox.fit(Recipe(reverse=settings), snapshot, QUARTER).hazard
    ours = hazard.risk.effects(hazard.features)

    seen = delay <= age
    theirs = PHReg(
        100 - delay[seen],
        np.column_stack([slow, size])[seen],
        status=delay[seen] > 0,
        entry=100 - age[seen] - 0.5,
        ties="efron",
    ).fit()
    assert ours["term"].to_list() == ["slow against fast", "a unit"]
    assert ours["log_hazard_ratio"].to_numpy() == pytest.approx(theirs.params, abs=1e-4)
    assert ours["standard_error"].to_numpy() == pytest.approx(theirs.bse, rel=1e-3)


def test_the_baseline_is_equation_3_4_and_small_hazards_follow_3_5():
    rng = np.random.default_rng(0)
    age, log_risk = rng.integers(100, 200, 5000), rng.normal(0, 0.3, 5000)
    delay = rng.integers(0, 100, 5000)
    baseline = RiskSets.of(np.arange(5000), delay, age, 99).baseline(log_risk)
    risk = np.exp(log_risk)
    for time in (1, 30, 99):
        exposure = risk[delay <= time].sum() - risk[delay == time].sum() / 2
        assert baseline.hazard[time] == pytest.approx((delay == time).sum() / exposure)
    twice = 2 * baseline.hazard[30:]
    assert np.exp(2 * baseline.log_factor[30:]) == pytest.approx(
        (2 + twice) / (2 - twice), rel=1e-4
    )
