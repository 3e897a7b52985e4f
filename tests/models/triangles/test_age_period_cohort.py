"""The regression methods, against Pittarello (2024) and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm

from runoff.models.triangles.chain_ladder import project
from runoff.models.triangles.methods.age_period_cohort import amounts
from runoff.models.triangles.methods.catalogue import estimate, rank
from runoff.models.triangles.methods.regression import Regression
from runoff.models.triangles.methods.trends import autoregression
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.triangle import Triangle

TABLE_2_4 = {
    "a": [0, 67.24, 345.19, 940.69, 2350.86, 4466.77, 9103.24, 14480.44, 31754.43],
    "ac": [0, 68.20, 361.77, 1009.65, 2476.54, 4968.70, 10052.81, 19188.40, 38126.05],
    "ap": [0, 68.72, 358.22, 992.50, 2503.56, 4845.14, 10229.09, 18377.78, 37375.01],
    "apc": [0, 68.54, 359.35, 996.34, 2505.20, 5006.93, 10029.15, 19533.02, 38498.54],
}


def dummies(*levels):
    return np.hstack([np.eye(each.max() + 1)[each] for each in levels])


@pytest.mark.parametrize("terms", TABLE_2_4)
def test_auto_bi_gives_table_2_4(auto_bi, terms):
    reserves = estimate(f"clmplus-{terms}", auto_bi).projection.means.sum(axis=1)
    *older, latest, total = TABLE_2_4[terms]
    tolerance = {"rel": 5e-5} if "c" in terms else {"abs": 0.01}
    assert reserves[:-1] == pytest.approx(older, abs=0.01)
    assert [reserves[-1], reserves.sum()] == pytest.approx([latest, total], **tolerance)


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("genins", "clmplus-apc clmplus-ac clmplus-ap chain-ladder"),
        ("abc", "clmplus-ap clmplus-apc clmplus-ac chain-ladder"),
        ("mortgage", "clmplus-ac chain-ladder clmplus-ap clmplus-apc"),
        ("mw2008", "chain-ladder clmplus-apc clmplus-ap clmplus-ac"),
        ("mw2014", "clmplus-ac chain-ladder clmplus-ap clmplus-apc"),
        ("ukmotor", "clmplus-apc chain-ladder clmplus-ac clmplus-ap"),
    ],
)
def test_the_hazard_models_rank_as_in_figure_2_7(sample, name, order):
    assert [each for each in rank(sample(name)[1]) if each != "apc"] == order.split()


@pytest.mark.parametrize(
    ("name", "place"), [("genins", 4), ("abc", 5), ("mw2008", 4), ("mw2014", 5), ("ukmotor", 5)]
)
def test_the_model_of_amounts_ranks_as_in_figure_2_7(sample, name, place):
    assert list(rank(sample(name)[1])).index("apc") + 1 == place


def test_best_takes_the_winner_of_figure_2_7(auto_bi):
    best = estimate("best", auto_bi)
    assert list(best.ranking) == ["clmplus-ap", "clmplus-apc", "clmplus-ac", "apc", "chain-ladder"]
    assert best.projection.means.sum() == pytest.approx(37_375.01, abs=0.01)


@pytest.mark.parametrize("name", ["raa", "quarterly"])
def test_the_age_model_is_the_chain_ladder_even_with_recoveries(sample, name):
    triangle = sample(name)[1]
    assert estimate("clmplus-a", triangle).projection.means == pytest.approx(project(triangle))


def test_the_age_cohort_model_of_amounts_is_the_chain_ladder(auto_bi):
    assert amounts(auto_bi, "ac", power=1).means == pytest.approx(project(auto_bi))


def test_the_gamma_glm_agrees_with_statsmodels(sample):
    triangle = sample("genins")[1]
    design = dummies(*np.indices((10, 10)).reshape(2, -1))[:, 1:]
    past = triangle.usable.ravel()
    family = sm.families.Gamma(sm.families.links.Log())
    glm = sm.GLM(triangle.incremental.ravel()[past], design[past], family).fit(tol=1e-13)
    future = glm.predict(design[~past])
    result = estimate("gamma-glm", triangle).projection
    assert result.means[triangle.future] == pytest.approx(future, rel=1e-6)
    gradient = future @ design[~past]
    error = np.sqrt(glm.scale * future @ future + gradient @ glm.cov_params() @ gradient)
    drawn = result.draw(3000, np.random.default_rng(0)).sum(axis=(1, 2))
    assert drawn.std() == pytest.approx(error, rel=0.06)


def test_hazard_residuals_are_scaled_deviances(auto_bi):
    row, age = np.nonzero(auto_bi.links)
    moves = auto_bi.incremental[row, age + 1]
    exposure = auto_bi.cumulative[row, age] + moves / 2
    design = dummies(row, age)[:, 1:]
    glm = sm.GLM(moves, design, sm.families.Poisson(), exposure=exposure).fit()
    expected = glm.resid_deviance / np.sqrt(glm.deviance / glm.df_resid)
    residuals = estimate("clmplus-ac", auto_bi).projection.residuals
    assert residuals[row, age + 1] == pytest.approx(expected, abs=1e-5)


def test_a_batch_of_refits_equals_fits_one_by_one(auto_bi):
    regression = Regression.of(auto_bi, auto_bi.usable, np.ones((8, 8)), "apc")
    moves = auto_bi.incremental[auto_bi.usable]
    batch = moves * np.random.default_rng(0).lognormal(0, 1, (5, len(moves)))
    together = regression.means(regression.fit(batch, regression.fit(moves[None])))
    apart = [regression.means(regression.fit(each[None]))[0] for each in batch]
    assert together == pytest.approx(np.array(apart))


def test_apc_carries_on_steady_inflation():
    calendar = np.add.outer(range(7), range(7))
    square = np.outer([5, 9, 4, 7, 8, 6, 9], [30, 25, 20, 10, 8, 5, 2]) * 1.08**calendar
    triangle = Triangle.of(np.where(calendar < 7, square.cumsum(axis=1), np.nan))
    assert estimate("apc", triangle).projection.means == pytest.approx(square * (calendar >= 7))


def test_the_autoregression_agrees_with_statsmodels():
    series = np.random.default_rng(0).normal(0.3, 1, (3, 12)).cumsum(axis=1) / 3
    fits = [sm.tsa.ARIMA(each, order=(1, 0, 0)).fit().params[:2] for each in series]
    assert np.transpose(autoregression(series)) == pytest.approx(np.array(fits), abs=2e-3)


def test_a_tail_multiplies_the_ultimate(auto_bi):
    means = estimate("clmplus-ap", auto_bi, TriangleOptions(tail=1.1)).projection.means
    assert means.sum() == pytest.approx(37_375.01 * 1.1 + 0.1 * auto_bi.latest.sum(), abs=0.02)


def test_a_triangle_too_small_for_the_model_gets_the_chain_ladder_and_a_note(auto_bi):
    result = estimate("clmplus-apc", auto_bi.earlier(5))
    assert result.method == "chain-ladder"
    assert "instead of clmplus-apc" in result.projection.notes[0]
