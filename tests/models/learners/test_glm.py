import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

from runoff.models.learners.binning import Categories, Ranges, learn_amounts, learn_binning
from runoff.models.learners.glm import fit_glm, inverse_link

BINNINGS = {"a": Ranges(edges=(0.5, 1.5, 2.5)), "b": Categories(names=("x", "y"))}
TERMS = [("a",), ("b",)]
FAMILIES = {
    "logit": sm.families.Binomial(),
    "cloglog": sm.families.Binomial(sm.families.links.CLogLog()),
    "log": sm.families.Gamma(sm.families.links.Log()),
}


def sample(link, rows=4000):
    rng = np.random.default_rng(0)
    levels = {"a": rng.integers(0, 4, rows), "b": rng.integers(0, 3, rows)}
    mean = inverse_link(link, 0.3 * levels["a"] - 0.5 * (levels["b"] == 1) - 0.6)
    outcome = rng.gamma(2, mean / 2) if link == "log" else (rng.random(rows) < mean) * 1.0
    design = np.column_stack([np.eye(4)[levels["a"]], np.eye(3)[levels["b"]][:, 1:]])
    return levels, outcome, design, rng.uniform(0.2, 3, rows)


def standard_errors(glm, levels):
    columns = glm.columns(levels, len(levels["a"]))
    return np.linalg.norm(glm.covariance_root[columns].sum(axis=1), axis=1)


@pytest.mark.parametrize("link", FAMILIES)
def test_weighted_cells_give_the_means_of_statsmodels_on_rows(link):
    levels, outcome, design, weight = sample(link)
    ours = fit_glm(link, TERMS, BINNINGS, levels, outcome, weight, shrinkage=False)
    theirs = sm.GLM(outcome, design, FAMILIES[link], var_weights=weight).fit()
    assert ours.fitted == pytest.approx(theirs.fittedvalues, rel=1e-4)


@pytest.mark.parametrize("link", FAMILIES)
def test_standard_errors_are_those_of_statsmodels(link):
    levels, outcome, design, _ = sample(link)
    ours = fit_glm(link, TERMS, BINNINGS, levels, outcome, np.ones(4000), shrinkage=False).glm
    theirs = sm.GLM(outcome, design, FAMILIES[link]).fit()
    expected = np.sqrt(np.einsum("ij,jk,ik->i", design, theirs.cov_params(), design))
    assert standard_errors(ours, levels) == pytest.approx(expected, rel=5e-3)
    assert ours.dispersion == pytest.approx(theirs.scale, rel=5e-3)


def test_weights_are_not_frequencies():
    levels, outcome, _, weight = sample("logit")
    equal, unequal, scaled = (
        standard_errors(
            fit_glm("logit", TERMS, BINNINGS, levels, outcome, w, shrinkage=False).glm, levels
        )
        for w in (np.ones(4000), weight, 50 * weight)
    )
    assert scaled == pytest.approx(unequal, rel=1e-5)
    assert (unequal > equal).all()


def test_shrinkage_keeps_a_real_effect_and_drops_noise():
    levels, outcome, _, _ = sample("log")
    levels["noise"] = np.random.default_rng(1).integers(0, 40, 4000)
    binnings = BINNINGS | {"noise": Categories(names=tuple(map(str, range(39))))}
    glm = fit_glm("log", [*TERMS, ("noise",)], binnings, levels, outcome, np.ones(4000)).glm
    assert np.diff(glm.coefficients[1:5]) == pytest.approx(0.3, abs=0.08)
    assert glm.coefficients[8:].std() < 0.02


def test_gaps_are_a_level_and_rare_or_unseen_values_share_one():
    binning = learn_binning(pl.Series(["a"] * 50 + [None] * 30 + [f"r{k}" for k in range(3000)]))
    assert binning.levels(pl.Series(["a", None, "r1", "never seen"])).tolist() == [0, 1, 2, 2]


def test_an_amount_beyond_the_range_seen_takes_the_last_level():
    binning = learn_amounts(np.arange(1000.0))
    assert binning.levels(np.array([0, 999, 1e12])).tolist() == [0, *[binning.size - 1] * 2]


def test_a_plain_fit_of_a_million_rows_converges_and_counts_its_parameters():
    rng, rows, sizes = np.random.default_rng(0), 1_000_000, (9, 9, 8, 8, 3, 12, 12)
    binnings = {f"x{k}": Ranges(edges=tuple(range(size - 1))) for k, size in enumerate(sizes)}
    levels = {name: rng.integers(each.size, size=rows) for name, each in binnings.items()}
    mean, terms = np.exp(0.1 * levels["x0"]), [(name,) for name in binnings]
    outcome = mean * rng.gamma(0.3, 1 / 0.3, rows)
    fit = fit_glm("log", terms, binnings, levels, outcome, np.ones(rows), shrinkage=False)
    assert fit.glm.converged
    assert fit.glm.effective_parameters == pytest.approx(1 + sum(sizes) - len(sizes), abs=0.1)
    assert np.abs(fit.fitted / mean - 1).mean() < 0.02


@pytest.mark.parametrize("link", FAMILIES)
@pytest.mark.parametrize("options", [{"shrinkage": False}, {"free": [*TERMS, ("a", "b")]}])
def test_a_level_that_the_data_cannot_measure_is_not_drawn_wildly(link, options):
    levels, outcome, _, _ = sample(link)
    kept = (levels["a"] < 3) | (levels["b"] < 2)
    if link != "log":
        outcome[(levels["a"] == 0) & (levels["b"] == 0)] = 0
    seen = {name: level[kept] for name, level in levels.items()}
    terms, weight = [*TERMS, ("a", "b")], np.ones(kept.sum())
    glm = fit_glm(link, terms, BINNINGS, seen, outcome[kept], weight, **options).glm
    assert standard_errors(glm, levels).max() < 2
