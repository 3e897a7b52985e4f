"""Section 3 of the paper: the test against a triangle, aggregate models, and the exhibits."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from markov import AS_OF, markov_tables
from statsmodels.genmod import families
from support import generated_snapshot, ledger_of

from runoff.data_contracts.grid import YEAR
from runoff.models.catalogue import Recipe
from runoff.models.development.hierarchical.effects import measure_effects
from runoff.models.development.hierarchical.samples import Sample
from runoff.models.development.hierarchical.triangle_test import against_triangle
from runoff.models.forecast import Simulation
from runoff.models.learners.binning import Categories, Ranges
from runoff.models.learners.level_names import level_names
from runoff.models.model import fit
from runoff.models.triangles.chain_ladder import project
from runoff.models.triangles.ledger.build import from_snapshot

BINNINGS = {
    "development": Ranges(edges=(2, 3)),
    "report_period": Ranges(edges=(-1.5, -0.5)),
    "kind": Categories(names=("a", "b", "c", "d")),
}
FAMILIES = {
    "logit": families.Binomial(),
    "log": families.Gamma(families.links.Log()),
    "poisson": families.Poisson(),
}


def sample(loss, effect, seed, rows=1200):
    rng = np.random.default_rng(seed)
    levels = {name: rng.integers(3 + (name == "kind"), size=rows) for name in BINNINGS}
    mean = np.exp(
        0.3 * levels["development"] - 0.2 * levels["report_period"] + effect * levels["kind"]
    )
    outcome = {
        "logit": 1.0 * (rng.random(rows) < mean / (1 + mean)),
        "log": rng.gamma(2, mean / 2),
        "poisson": 1.0 * rng.poisson(mean),
    }[loss]
    shift_weight, ones = 1.0 + 9 * levels["development"], np.ones(rows)
    facts = (np.arange(rows), ones < 0, BINNINGS["development"], BINNINGS, levels)
    return Sample(loss, outcome, shift_weight, ones, *facts)


@pytest.mark.parametrize("loss", FAMILIES)
def test_the_statistic_is_that_of_statsmodels_without_weights(loss):
    rows = sample(loss, 0.3, seed=0)
    data = pd.DataFrame({"y": rows.outcome, **rows.levels})
    axes = "y ~ C(development) + C(report_period)"
    small, large = (
        smf.glm(formula, data, family=FAMILIES[loss]).fit(scale=None if loss == "logit" else "X2")
        for formula in (axes, axes + " + C(kind)")
    )
    test = against_triangle(rows, ["development", "kind", "development*kind"])
    assert test.statistic == pytest.approx((small.deviance - large.deviance) / large.scale, 1e-3)
    assert test.freedom == 3 and "clearly beats" in test.verdict


@pytest.mark.parametrize("loss", ["logit", "log"])
def test_without_an_effect_the_test_keeps_its_size(loss):
    tests = [against_triangle(sample(loss, 0, seed, 600), ["kind"]) for seed in range(100)]
    assert 0.01 <= np.mean([test.is_significant for test in tests]) <= 0.10


def test_thin_data_gets_fewer_levels_or_no_verdict_and_the_axes_alone_no_test():
    thin = against_triangle(sample("log", 1, 0, rows=75), ["kind"])
    assert thin.freedom == 2 and thin.is_significant
    assert against_triangle(sample("logit", 2, 0, rows=60), ["kind"]).verdict.startswith("Too few")
    assert against_triangle(sample("logit", 0, 0), ["development"]) is None


def test_partial_dependence_and_importance_of_a_known_function():
    rows = sample("log", 0.5, seed=0)
    effects = measure_effects(rows, ["development", "kind"], lambda x: np.exp(0.5 * x["kind"]))
    kind, development = effects
    assert (kind.covariate, kind.levels) == ("kind", ("a", "b", "c", "d"))
    assert kind.means == pytest.approx(np.exp(0.5 * np.arange(4)))
    assert kind.rise > 0 == development.rise == np.ptp(development.means)


def test_levels_are_named_apart():
    names = level_names(Ranges(edges=(0.0, 1.0, 1234.2, 1234.4), has_gaps=True))
    assert names == ["≤ 0", "1", "1 to 1,234.2", "1,234.2 to 1,234.4", "> 1,234.4", "(empty)"]


def test_the_exhibits_find_what_drives_the_simulation_machine():
    snapshot = generated_snapshot()
    layers = [{"name": "settlement"}, {"name": "payment"}, {"name": "size", "learner": "xgboost"}]
    options = {"grid": "year", "max_development": 9, "parameter_uncertainty": False}
    model = fit(Recipe(name="hierarchical-glm", layers=layers, **options), snapshot)
    test, balance = model.forecast(snapshot, Simulation(2)).exhibits
    assert test.table["layer"].to_list() == ["settlement", "payment", "size"]
    assert "beats a triangle in these layers" in test.text
    assert balance.table.drop("from_development").to_numpy() == pytest.approx(0, abs=15)
    (size,) = model.components["size"].exhibits()
    assert size.table["importance"].sum() == pytest.approx(100)
    by_type = size.table.filter(covariate="type")
    assert by_type.select("lowest_at", "highest_at").row(0) == ("T1", "T3")


@cache
def steady():
    """Sizes grow by a tenth with each reporting year, and half the payments come in two parts."""
    claims, transactions = markov_tables(6000)
    rows = transactions.join(claims, on="claim_id", maintain_order="left").with_columns(
        paid=(pl.col("paid") * 1.1 ** (pl.col("report_date").dt.year() - 2013)).round(2)
    )
    again = rows.gather_every(2).with_columns(pl.col("date").dt.offset_by("-1d"), status=None)
    return ledger_of(
        claims, pl.concat([rows, again], how="vertical_relaxed").select(transactions.columns)
    ).as_of(AS_OF)


@pytest.mark.parametrize("name", ["double-chain-ladder", "collective-reserving"])
def test_an_aggregate_model_is_close_to_the_chain_ladder_by_reporting_year(name):
    model = fit(Recipe(name=name, grid="year", shrinkage=False, diagnostics=False), steady())
    forecast = model.forecast(steady(), Simulation(100))
    chain_ladder = project(from_snapshot(steady(), YEAR, origin="report")).sum(axis=1)
    assert forecast.rbns.by_year[0].mean(axis=1) == pytest.approx(chain_ladder, rel=0.08)
    assert forecast.rbns.reserve.mean() == pytest.approx(chain_ladder.sum(), rel=0.03)
    assert forecast.total.open_claims is None
    assert forecast.claims.filter(~steady().claims["is_open"])["reserve_mean"].sum() > 0


def test_the_collective_model_counts_payments_as_the_paper_does():
    """E X1 = n_i lambda_j: the rate of a development year is its payments over its claims."""
    payment = fit(
        Recipe(name="collective-reserving", grid="year", diagnostics=False), steady()
    ).components["payment"]
    rows = steady().transactions.join(steady().claims, on="claim").filter(pl.col("paid") > 0)
    second = rows.filter(pl.col("date").dt.year() == pl.col("report_date").dt.year() + 1).height
    claims = (steady().claims["report_date"].dt.year() < 2020).sum()
    rate = payment.phases[1].mean(payment.layer, {"development": np.ones(1, int)})
    assert rate == pytest.approx(second / claims)
