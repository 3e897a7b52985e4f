from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm

from runoff.models.forecast import Simulation
from runoff.models.triangles.methods.bootstrap import residuals
from runoff.models.triangles.methods.catalogue import estimate
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.projection import Projection, simulate
from runoff.models.triangles.study import Study

EXCLUDED = TriangleOptions(exclude=[("2", "3")])


@pytest.fixture(scope="module")
def with_outlier(auto_bi):
    cells = auto_bi.cumulative.copy()
    cells[1, 3:] += 20_000
    return replace(auto_bi, cumulative=cells)


def test_an_excluded_link_is_no_part_of_the_poisson_fit(with_outlier):
    row, age = np.nonzero(with_outlier.usable)
    row, age = (each[(row != 1) | (age != 3)] for each in (row, age))
    design = np.hstack([np.eye(8)[row], np.eye(8)[age][:, 1:]])
    glm = sm.GLM(with_outlier.incremental[row, age], design, sm.families.Poisson()).fit()
    fit = residuals(with_outlier, estimate("chain-ladder", with_outlier, EXCLUDED).pattern)
    assert fit.dispersion == pytest.approx(glm.pearson_chi2 / glm.df_resid)
    assert np.isnan(fit.pearson[1, 3])


@pytest.mark.parametrize("name", ["odp-bootstrap", "bornhuetter-ferguson"])
def test_an_excluded_outlier_does_not_widen_the_bootstrap(auto_bi, with_outlier, name):
    clean, mended = (
        Study.of(estimate(name, triangle, EXCLUDED), Simulation(500)).reserves
        for triangle in (auto_bi, with_outlier)
    )
    assert mended.std() == pytest.approx(clean.std(), rel=0.25)


def test_a_negative_reserve_far_from_the_chain_ladder_is_noted(auto_bi):
    options = TriangleOptions(factors=[0.9] * 7)
    assert any("far from" in note for note in estimate("apc", auto_bi, options).projection.notes)


@pytest.mark.parametrize("sign", [1, -1])
def test_paths_that_are_scaled_down_say_so(sign):
    def draw(paths, _):
        return sign * np.linspace(100, 300, paths).reshape(-1, 1, 1)

    notes, means = [], np.full((1, 1), sign * 100.0)
    (paths,) = simulate(Projection(means, means, draw), 5, 0, lambda c: [c[:, 0]], notes.append)
    assert np.ptp(paths) == pytest.approx(100)
    assert "narrows the range by 50%" in notes[0]
