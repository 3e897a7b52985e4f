"""`hierarchical-gbm`: its trees in the kernel, its refits, and layers of both learners."""

from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest
from markov import AS_OF, markov_tables
from scipy import stats
from support import generated_snapshot, ledger_of

from benchmarks.speed.plain_hierarchical import PlainSimulator
from runoff.data_contracts.errors import SettingsError
from runoff.models.catalogue import Recipe
from runoff.models.development.hierarchical.boosted import (
    feature_matrix,
    level_values,
    resampled_shares,
)
from runoff.models.forecast import Simulation
from runoff.models.learners.binning import Categories, Ranges
from runoff.models.learners.boosting import fit_booster
from runoff.models.learners.options import Boosting
from runoff.models.model import fit, plan
from runoff.models.simulation import leaves

FEW_TREES = [{"name": name, "boosting": {"trees": 5}} for name in ("settlement", "payment", "size")]


def gbm(**options):
    return Recipe(**{"name": "hierarchical-gbm", "grid": "year", "diagnostics": False} | options)


@pytest.mark.parametrize("depth", [1, 3, 8])
def test_sets_of_leaves_predict_what_xgboost_does(depth):
    rng, rows = np.random.default_rng(depth), 3000
    binnings = {
        "kind": Categories(names=("a", None, *"bcdefghij")),
        "size": Ranges(edges=tuple(range(12)), has_gaps=True),
        "age": Ranges(edges=(1, 2, 3)),
        "flag": Categories(names=("x", "y")),
    }
    # The last level of each category, for the rare and the unseen, does not occur in fitting.
    seen = {
        n: rng.integers(b.size - (b.kind == "categories"), size=rows) for n, b in binnings.items()
    }
    outcome = np.sin(seen["kind"] * seen["size"]) + seen["age"] * seen["flag"] / 3
    boosters = [
        fit_booster(
            "gaussian",
            feature_matrix(binnings, seen),
            outcome + rng.normal(size=rows),
            settings=Boosting(trees=trees, depth=depth, min_rows=1),
            categorical=[0, 3],
            offset=np.zeros(rows),
        )
        for trees in (9, 20)
    ]
    values, member = [level_values(each) for each in binnings.values()], np.array([1, 0, 1])
    sets = leaves.leaf_sets([leaves.Ensemble(boosters, range(4), values, member)], draws=3)
    scratch, chosen = leaves.make_scratch(sets, 200), np.arange(0, 200, 2, dtype=np.uint32)
    for _ in range(30):
        varies = rng.random(4) < 0.6
        level = np.array([rng.integers(len(each), size=200) for each in values], np.uint32)
        shared, version = level[:, 0].astype(np.int64), rng.integers(3, size=100, dtype=np.uint32)
        product = np.ones(100, np.float32)
        leaves.multiply_trees(sets, 0, varies, shared, level, chosen, version, product, scratch)
        own = np.where(varies[:, None], level[:, chosen], shared[:, None])
        features = feature_matrix(binnings, dict(zip(binnings, own, strict=True)))
        expected = np.choose(member[version], [each.margin(features) for each in boosters])
        np.testing.assert_allclose(np.log(product), expected, atol=5e-6)


@cache
def mixed():
    """A GLM between two boosted layers, with gaps in a number and in a category."""
    number = pl.int_range(pl.len())
    snapshot = generated_snapshot()
    covariates = snapshot.covariates.with_columns(
        kind=pl.when(pl.col("type") != "T2").then("type"),
        score=pl.when(pl.col("type") != "T3").then(number % 7 * 1.0),
    ).drop("type")
    snapshot = replace(snapshot, covariates=covariates)
    trees = {"trees": 15, "min_rows": 30}
    layers = [
        {"name": "settlement", "boosting": trees, "early_stopping": False},
        {"name": "payment"},
        {"name": "size", "boosting": trees, "early_stopping": False},
    ]
    recipe = gbm(name="hierarchical-glm", layers=layers, max_development=9, refits=4)
    return snapshot, fit(recipe, snapshot)


def test_glm_and_boosted_layers_mix():
    _, model = mixed()
    assert [layer.learner for layer in model.recipe.layers] == ["xgboost", "glm", "xgboost"]
    assert model.components["size"].metrics()["open.trees"] == 15
    assert model.components["size"].parameters()["depth"] == "3"
    assert plan(model.recipe, mixed()[0]).recipe == model.recipe


def test_the_kernel_agrees_in_distribution_with_calling_xgboost():
    snapshot, model = mixed()
    forecast = model.forecast(snapshot, Simulation(300))
    simulator = PlainSimulator(model, snapshot, 300, seed=1)
    totals, statistics = simulator.run()
    assert stats.ks_2samp(forecast.rbns.reserve, totals).pvalue > 0.01
    assert forecast.rbns.reserve.mean() == pytest.approx(totals.mean(), rel=0.015)
    ours = forecast.claims[simulator.state["claim"]]["reserve_mean"]
    assert np.corrcoef(ours, statistics[:, 0])[0, 1] > 0.95


def test_refits_give_the_sampling_error_of_the_closed_form():
    """With a single level, a layer's estimate is a mean, whose standard error is known."""
    snapshot = ledger_of(*markov_tables(400)).as_of(AS_OF)
    layers = [{"name": name, "covariates": []} for name in ("settlement", "payment")]
    layers.append({"name": "size", "covariates": [], "boosting": {"trees": 1}})
    recipe = gbm(
        name="hierarchical-glm",
        layers=layers,
        refits=100,
        shift_weights=False,
        calendar_effects=False,
    )
    new = fit(recipe, snapshot).components["size"].phases[0]
    sizes = snapshot.transactions.group_by("claim").first().filter(pl.col("paid") > 0)["paid"]
    levels = {"development": np.zeros(1, int)}
    means = [np.exp(new.boosted.predictor(levels, each))[0] for each in new.boosted.refits]
    assert np.mean(means) == pytest.approx(sizes.mean(), rel=0.002)
    assert np.std(means) == pytest.approx(sizes.std() / len(sizes) ** 0.5, rel=0.2)


def test_each_claim_counts_once_on_average_in_the_resamples():
    shares = resampled_shares(np.arange(20_000), 6, np.random.default_rng(0))
    assert shares.mean(axis=0) == pytest.approx(1, abs=1e-5)
    assert shares.var() == pytest.approx(1, rel=0.02)


def test_parameter_uncertainty_widens_the_range_and_keeps_the_mean():
    snapshot = generated_snapshot()
    wide, narrow = (
        fit(gbm(layers=FEW_TREES, parameter_uncertainty=drawn, max_development=9), snapshot)
        .forecast(snapshot, Simulation(400))
        .rbns.reserve
        for drawn in (True, False)
    )
    assert wide.std() > 1.3 * narrow.std()
    assert wide.mean() == pytest.approx(narrow.mean(), rel=0.02)


def test_recoveries_reopenings_and_a_handful_of_claims_are_boosted_too():
    snapshot = ledger_of(*markov_tables(60, recovers=0.5, reopens=0.25)).as_of(AS_OF)
    model = fit(gbm(refits=4, diagnostics=True), snapshot)
    assert [layer.learner for layer in model.recipe.layers] == ["xgboost"] * 6
    per_claim = (
        model.forecast(snapshot, Simulation(200)).rbns.reserve / snapshot.claims["is_open"].sum()
    )
    assert 1000 < per_claim.mean() < 6000


def test_a_link_that_trees_lack_is_refused():
    layers = [{"name": "settlement", "link": "cloglog"}, {"name": "payment"}, {"name": "size"}]
    with pytest.raises(SettingsError, match="a boosted layer has the logit link"):
        fit(gbm(layers=layers), generated_snapshot())
