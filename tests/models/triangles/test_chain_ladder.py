"""The methods that work from development factors, against the chainladder package and papers."""

from dataclasses import replace

import chainladder as cl
import numpy as np
import pytest

from runoff.data_contracts.errors import InputError
from runoff.models.forecast import Simulation
from runoff.models.triangles import chain_ladder
from runoff.models.triangles.methods.bootstrap import residuals
from runoff.models.triangles.methods.catalogue import ON_ONE_TRIANGLE, estimate
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.study import Study
from runoff.models.triangles.triangle import Triangle

pytestmark = pytest.mark.filterwarnings("ignore:::chainladder", "ignore:::numpy")

SAMPLES = ["raa", "genins", "quarterly"]
NAN = np.nan


def project(triangle, name="chain-ladder", **options):
    return estimate(name, triangle, TriangleOptions(**options)).projection


def by_origin(theirs):
    return np.nan_to_num(theirs.values[0, 0, :, -1])


def assert_same_mack(ours, theirs):
    theirs = cl.MackChainladder().fit(theirs)
    assert ours.means.sum(axis=1) == pytest.approx(by_origin(theirs.ibnr_), rel=1e-9, abs=1e-6)
    assert ours.errors.by_origin == pytest.approx(by_origin(theirs.mack_std_err_), rel=1e-6)
    assert ours.errors.total == pytest.approx(theirs.total_mack_std_err_.values[0, 0], rel=1e-6)


# The quarterly sample has sigmas of zero. The package fits its log-linear rule through them as
# 1e-320, and we leave them out, so there only Mack's rule can be compared.
@pytest.mark.parametrize(
    ("name", "rule"),
    [*((name, "mack") for name in SAMPLES), ("raa", "log-linear"), ("genins", "log-linear")],
)
def test_mack_agrees_with_the_package(sample, name, rule):
    theirs, ours = sample(name)
    developed = cl.Development(sigma_interpolation=rule).fit_transform(theirs)
    assert_same_mack(project(ours, last_sigma=rule), developed)


@pytest.mark.parametrize(
    ("options", "same"),
    [
        ({"average": "simple"}, {"average": "simple"}),
        ({"average": "regression"}, {"average": "regression"}),
        ({"recent": 4}, {"n_periods": 4}),
        ({"exclude": [(2, 1)]}, {"drop": ("1982", 12)}),
    ],
)
def test_selected_links_agree_with_the_package(sample, options, same):
    theirs, ours = sample("raa")
    developed = cl.Development(sigma_interpolation="mack", **same).fit_transform(theirs)
    assert_same_mack(project(ours, **options), developed)


@pytest.mark.parametrize(
    ("tail", "same"), [(1.05, cl.TailConstant(1.05)), ("exponential", cl.TailCurve())]
)
def test_a_tail_and_its_error_agree_with_the_package(sample, tail, same):
    theirs, ours = sample("genins")
    developed = same.fit_transform(cl.Development().fit_transform(theirs))
    assert_same_mack(project(ours, tail=tail, tail_error=0, last_sigma="log-linear"), developed)


def test_the_one_year_error_is_that_of_merz_and_wuthrich(sample):
    result = project(sample("mw2008")[1])
    assert result.one_year.total == pytest.approx(81_080, abs=1)
    assert result.errors.total == pytest.approx(108_401, abs=1)
    assert result.one_year.by_origin[1] == pytest.approx(result.errors.by_origin[1])


def test_the_one_year_error_of_quarterly_ages_matches_re_reserving(sample):
    triangle = replace(sample("quarterly")[1].only(np.arange(12) < 11), ages_a_year=4)
    result = project(triangle)
    drawn = result.draw(3000, np.random.default_rng(0)).cumsum(axis=2) + triangle.latest[:, None]
    next_year = np.where(triangle.calendar <= 4, drawn, NAN)
    cells = np.where(triangle.future, next_year, triangle.cumulative)
    later = Triangle.of(cells[0])
    after, before = (
        np.where(later.links, each, 0).sum(axis=1) for each in (cells[..., 1:], cells[..., :-1])
    )
    to_ultimate = chain_ladder.to_ultimate(after / before)[:, later.latest_age]
    ultimates = (cells[:, np.arange(11), later.latest_age] * to_ultimate).sum(axis=1)
    assert result.one_year.total == pytest.approx(np.std(ultimates), rel=0.05)


def test_macks_paths_have_his_error_before_they_are_rescaled(sample):
    result = project(sample("genins")[1])
    drawn = result.draw(20_000, np.random.default_rng(0)).sum(axis=2)
    assert drawn.std(axis=0) == pytest.approx(result.errors.by_origin, rel=0.03)
    assert drawn.sum(axis=1).std() == pytest.approx(result.errors.total, rel=0.03)


@pytest.mark.parametrize("name", SAMPLES)
def test_bornhuetter_ferguson_and_cape_cod_agree_with_the_package(sample, name):
    theirs, ours = sample(name)
    premium = ours.latest.max() * np.linspace(1, 2, len(ours.origins))
    weight = theirs.latest_diagonal
    weight.values = premium.reshape(weight.shape)
    for loss_ratio, method in ((0.7, cl.BornhuetterFerguson(0.7)), (None, cl.CapeCod())):
        means = project(ours, "bornhuetter-ferguson", exposure=premium, loss_ratio=loss_ratio).means
        expected = by_origin(method.fit(theirs, sample_weight=weight).ibnr_)
        assert means.sum(axis=1) == pytest.approx(expected, rel=1e-9, abs=1e-6)


def test_without_a_prior_steady_growth_gives_the_chain_ladder():
    square = np.outer(1.1 ** np.arange(6), [20, 50, 70, 85, 95, 100])
    triangle = Triangle.of(np.where(np.add.outer(range(6), range(6)) < 6, square, NAN))
    assert project(triangle, "bornhuetter-ferguson").means == pytest.approx(project(triangle).means)


@pytest.mark.parametrize("name", ["raa", "genins"])
def test_the_bootstrap_agrees_with_the_package(sample, name):
    theirs, ours = sample(name)
    paths = 2000
    sampler = cl.BootstrapODPSample(n_sims=paths, random_state=0).fit(theirs)
    reserves = cl.Chainladder().fit(sampler.transform(theirs)).ibnr_.sum("origin").values.ravel()
    drawn = Study.of(estimate("odp-bootstrap", ours), Simulation(paths=paths)).reserves
    error = reserves.std() * np.sqrt(2 / paths)
    assert residuals(ours).dispersion == pytest.approx(float(np.ravel(sampler.scale_)[0]))
    assert drawn.mean() == pytest.approx(reserves.mean(), abs=3 * error)
    assert drawn.std() == pytest.approx(reserves.std(), abs=3 * error)


@pytest.mark.parametrize("name", ["chain-ladder", "odp-bootstrap"])
def test_selected_factors_replace_the_averages(auto_bi, name):
    result = project(auto_bi, name, factors=[4, "fitted", 1.25], tail=1.1)
    assert result.means[-1, 1] == pytest.approx(3 * 2801)
    assert result.means[5, 3] == pytest.approx(0.25 * 11771)
    assert result.means[0, -1] == pytest.approx(1025.6)
    drawn = result.draw(2000, np.random.default_rng(0)).sum(axis=(1, 2))
    assert drawn.mean() == pytest.approx(result.means.sum(), rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": [1.1] * 8}, "has 7 steps"),
        ({"exclude": [(9, 1)]}, '"9" is not one origin'),
        ({"exclude": [(8, 1)]}, "no link from"),
        ({"exclude": [(1, 7)]}, "Every link"),
        ({"prior": [1, 2]}, "one for each of the 8"),
        ({"loss_ratio": 0.7}, "needs each origin's exposure"),
        ({"tail": "exponential", "factors": [1.01, 1.02, 1.1, 1.2, 1.3, 2, 3]}, "do not fall"),
    ],
)
def test_selections_that_do_not_fit_are_refused(auto_bi, options, message):
    with pytest.raises(InputError, match=message):
        project(auto_bi, "bornhuetter-ferguson", **options)


def test_zero_is_not_missing():
    triangle = Triangle.of([[0, 10, 10], [10, 20, NAN], [10, NAN, NAN]])
    assert project(triangle).means.sum() == pytest.approx(20)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ON_ONE_TRIANGLE)
def test_awkward_triangles_give_finite_results(auto_bi, name):
    moves = auto_bi.incremental
    no_year, late_start, stalled = (moves.copy() for _ in range(3))
    no_year[3] *= 0
    late_start[:, 0] *= 0
    stalled[:, 2:6] *= 0
    for each in (no_year, late_start, stalled, moves[:, :3], moves * 0, -moves, moves[:1, :1]):
        summary = Study.of(
            estimate(name, Triangle.of(each.cumsum(axis=1))), Simulation(20)
        ).summary()
        assert np.isfinite([summary["reserve"], summary["standard_error"]]).all()
        assert abs(summary["reserve"]) < 3 * 31_754


@pytest.mark.parametrize("name", ON_ONE_TRIANGLE)
def test_results_scale_with_the_currency(auto_bi, name):
    small, large = (
        Study.of(estimate(name, Triangle.of(auto_bi.cumulative * unit)), Simulation(20)).reserves
        for unit in (1e-3, 1e6)
    )
    assert large == pytest.approx(small * 1e9, rel=1e-4)
