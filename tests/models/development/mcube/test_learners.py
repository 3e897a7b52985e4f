import numpy as np
import pytest
from scipy import special, stats
from statsmodels.discrete.discrete_model import Logit, MNLogit
from statsmodels.nonparametric.smoothers_lowess import lowess

from runoff.models.development.mcube.features.splits import learn_splits, loess_matrix, tree_gains
from runoff.models.development.mcube.options import MCube
from runoff.models.development.mcube.spliced import fit_body, fit_spliced
from runoff.models.learners.binning import Categories
from runoff.models.learners.multinomial import fit_multinomial
from runoff.models.learners.tails import fit_tail, gerstengarbe_threshold, mann_kendall


def test_without_shrinkage_the_multinomial_is_that_of_statsmodels():
    rng = np.random.default_rng(0)
    a, b = rng.integers(3, size=(2, 2000))
    margins = np.column_stack([0 * a, 0.5 * a - b, (b == 1) - 1.0])
    outcome = (margins + rng.gumbel(size=margins.shape)).argmax(axis=1)
    binnings, levels = dict.fromkeys("ab", Categories(names=("x", "y"))), {"a": a, "b": b}
    ours = fit_multinomial(binnings, levels, outcome, shrinkage=False)
    design = np.column_stack([np.ones(2000), a == 1, a == 2, b == 1, b == 2])
    theirs = MNLogit(outcome, design).fit(disp=False)
    chances = special.softmax(ours.margins(levels, 2000), axis=1)
    assert chances == pytest.approx(theirs.predict(design), abs=1e-4)
    assert ours.effective_parameters == pytest.approx(10, abs=0.01)
    errors = ours.errors(200)[1]
    assert (errors[:, 2] - errors[:, 1]).std(axis=0) == pytest.approx(theirs.bse[1], rel=0.25)


def test_an_offset_is_that_of_statsmodels():
    rng = np.random.default_rng(0)
    a, group = rng.integers(3, size=(2, 2000))
    known = np.array([[0, -1.0], [0, 0], [0, 2.0]])
    outcome = 1 * (rng.logistic(size=2000) < 0.5 * a + known[group, 1])
    binnings = {"a": Categories(names=("x", "y"))}
    ours = fit_multinomial(binnings, {"a": a}, outcome, shrinkage=False, offset=(group, known))
    theirs = Logit(outcome, np.eye(3)[a], offset=known[group, 1]).fit(disp=False)
    assert np.diff(ours.margins({"a": np.arange(3)}, 3)).ravel() == pytest.approx(
        theirs.params, abs=1e-3
    )


def test_loess_is_that_of_statsmodels():
    x, y = np.sort(np.random.default_rng(0).lognormal(size=(2, 40)))
    theirs = lowess(y, x, frac=0.3, it=0, return_sorted=False)
    assert loess_matrix(x, np.ones(40), 0.3) @ y == pytest.approx(theirs)


def test_a_tree_takes_the_largest_steps_first():
    curve = np.repeat([0.0, 5.0, 4.0, 4.1], 5)
    gains = tree_gains(curve[None], np.ones(20), leaves=3)[0]
    assert np.flatnonzero(gains).tolist() == [4, 9]
    assert gains.sum() == pytest.approx(20 * curve.var() - 10 * 0.05**2)


def test_splits_find_each_transition_s_step_and_keep_levels_full():
    rng = np.random.default_rng(0)
    x, control = rng.random(20_000), rng.integers(3, size=20_000)
    margins = np.column_stack([control, 2.0 * (x > 0.3), 2.0 * (x > 0.8)])
    outcome = (margins + rng.gumbel(size=margins.shape)).argmax(axis=1)
    few = learn_splits(x, outcome, control, MCube(max_levels=3))
    assert few.edges == pytest.approx((0.3, 0.8), abs=0.03)
    assert (
        np.bincount(learn_splits(x, outcome, control, MCube(nMinLev=3000)).levels(x)).min() >= 3000
    )
    assert learn_splits(rng.random(20_000), outcome, control, MCube()).size <= 6
    assert learn_splits(np.where(x < 0.1, np.nan, x), outcome, control, MCube()).has_gaps


@pytest.mark.parametrize("shape", [-0.2, 0.0, 0.4])
def test_a_tail_is_that_of_scipy(shape):
    amounts = stats.genpareto.rvs(shape, 100, 50, size=1000, random_state=1)
    tail, (theirs, _, scale) = fit_tail(amounts, 100, 0.7), stats.genpareto.fit(amounts, floc=100)
    assert (tail.shape, tail.scale) == pytest.approx((theirs, scale), rel=1e-3, abs=1e-3)


def test_a_tail_s_draws_spread_as_its_refits_do():
    samples = stats.genpareto.rvs(0.3, 0, 50, size=(300, 500), random_state=1)
    refits = [fit_tail(sample, 0, 0.7) for sample in samples]
    typical = refits[0].model_copy(update={"shape": 0.3, "scale": 50})
    scale, shape = typical.draws(500, 0.7, np.random.default_rng(0))
    assert shape.std() == pytest.approx(np.std([each.shape for each in refits]), rel=0.15)
    assert (scale / (1 - shape)).std() == pytest.approx(np.std([e.mean for e in refits]), rel=0.15)
    assert (scale / (1 - shape)).mean() == pytest.approx(typical.mean)


def test_a_tail_without_a_mean_is_bounded_and_says_so():
    fitted = fit_spliced(stats.pareto.rvs(0.7, size=3000, random_state=0), MCube())
    assert fitted.spliced.upper.shape == 0.7
    assert "heavier than max_shape" in fitted.remarks[0]


def test_a_body_recovers_a_truncated_normal():
    truth = stats.truncnorm(-0.5, 2.5, loc=100, scale=40)
    amounts = truth.ppf((np.arange(2000) + 0.5) / 2000)
    body = fit_body(amounts)
    assert body.cdf(amounts) == pytest.approx(truth.cdf(amounts), abs=0.002)
    assert body.slices().mean() == pytest.approx(amounts.mean())


def test_mann_kendall_ends_at_kendall_s_statistic():
    series = np.random.default_rng(0).random(200) + np.linspace(0, 0.2, 200)
    p_value = stats.kendalltau(np.arange(200), series, method="asymptotic").pvalue
    assert 2 * stats.norm.sf(abs(mann_kendall(series)[-1])) == pytest.approx(p_value)


def test_gerstengarbe_stops_short_of_a_flat_body():
    rng = np.random.default_rng(0)
    amounts = np.append(rng.uniform(0, 100, 800), stats.genpareto(0.3, 100, 50).rvs(200, rng))
    # Any threshold from 100 up leaves a Pareto tail, and this one should leave enough of it.
    assert 100 <= gerstengarbe_threshold(amounts) < np.sort(amounts)[-50]
    fitted = fit_spliced(amounts, MCube(thresholds="gerstengarbe"))
    assert fitted.spliced.upper.threshold == gerstengarbe_threshold(amounts)


def test_thresholds_that_cannot_be_used_fall_back():
    amounts = np.repeat(np.arange(1.0, 21), 3)
    fitted = fit_spliced(amounts, MCube(upper_threshold=1e9, thresholds="gerstengarbe"))
    assert len(fitted.remarks) == 2
    assert fitted.spliced.upper.count >= 15


@pytest.mark.parametrize("bins", [3, 4, 9])
@pytest.mark.parametrize("recoveries", [0, 5, 300])
def test_any_number_of_bins_keeps_the_mean(bins, recoveries):
    amounts = np.random.default_rng(bins).lognormal(7, 1, 2000)
    amounts[:recoveries] *= -1
    spliced = fit_spliced(amounts, MCube(bins=bins)).spliced
    counts = np.bincount(spliced.bins(amounts))
    assert len(counts) == bins and counts.min() > 0
    assert (spliced.lower is not None) == (recoveries > 30)
    assert counts @ spliced.means == pytest.approx(amounts.sum(), rel=0.02)


def test_fixed_fees_and_tiny_samples_fill_every_bin():
    rng = np.random.default_rng(0)
    for size in (1, 2, 5, 31, 60, 400):
        for fees in ([250.0], [-80.0, 250.0], [-80.0, -5.0, 10.0, 250.0, 900.0]):
            amounts = rng.choice(fees, size)
            spliced = fit_spliced(amounts, MCube()).spliced
            counts = np.bincount(spliced.bins(amounts))
            assert len(counts) == len(spliced.means) and counts.min() > 0
            assert counts @ spliced.means == pytest.approx(amounts.sum(), abs=3 * size)
