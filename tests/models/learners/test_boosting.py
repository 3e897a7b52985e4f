"""The XGBoost learner, and its trees in kernels."""

import numpy as np
import pytest
from scipy import special

from runoff.models.learners.boosting import Booster, HeldOut, fit_booster
from runoff.models.learners.options import Boosting
from runoff.models.simulation import trees

SETTINGS = Boosting(trees=30, learning_rate=0.3, depth=4, min_rows=20)
FAMILIES = ["bernoulli", "gamma", "poisson", "gaussian", "multinomial"]


def kernel_margins(forest, booster, features):
    """Margins as a kernel finds them: rows by outputs."""
    result = np.zeros((len(features), forest.intercepts.shape[1]))
    for row, out in zip(features, result, strict=True):
        trees.margins(forest, booster, row, out)
    return result


def mean_of(family, margin):
    """The mean at these margins. For a multinomial, each class's probability."""
    if family == "multinomial":
        return special.softmax(margin, axis=-1)
    if family == "bernoulli":
        return special.expit(margin)
    return margin if family == "gaussian" else np.exp(margin)


def sample(family, rows=4000, seed=0):
    """A number with gaps, a category of 40 with gaps, one of 3, and a column without effect."""
    rng = np.random.default_rng(seed)
    x = np.column_stack(
        [rng.normal(size=rows), *rng.integers(0, [[40], [3]], (2, rows)), rng.random(rows)]
    )
    x[:, :2][rng.random((rows, 2)) < 0.1] = np.nan
    effect = np.where(np.isnan(x[:, 0]), 1, x[:, 0] > 0) - (x[:, 1] % 3 == 0) + (x[:, 2] == 1) / 2
    if family == "multinomial":
        effect = np.column_stack([effect, -effect, np.ones(rows)])
    mean = mean_of(family, effect)
    outcome = {
        "bernoulli": lambda: rng.random(rows) < mean,
        "gamma": lambda: rng.gamma(2, mean / 2),
        "poisson": lambda: rng.poisson(mean),
        "gaussian": lambda: rng.normal(mean),
        "multinomial": lambda: rng.multinomial(1, mean).argmax(axis=1),
    }[family]()
    return x, outcome.astype(float), mean


def fit(family, x, y, weight=None, settings=SETTINGS, **options):
    return fit_booster(family, x, y, weight, settings=settings, categorical=[1, 2], **options)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_recovers_the_true_mean(family):
    x, y, truth = sample(family, rows=40_000)
    booster = fit(family, x, y, settings=Boosting(trees=25, learning_rate=0.3, depth=2))
    error = mean_of(family, booster.margin(x)) - truth
    assert np.mean(error**2) < 0.04 * truth.var(axis=0).mean()


@pytest.mark.parametrize("family", FAMILIES)
def test_the_kernel_predicts_what_xgboost_does(family):
    x, y, _ = sample(family)
    boosters = [fit("gaussian", x, x[:, 3]), fit(family, x, y)]
    forest = trees.flatten(boosters)
    new = sample(family, seed=1)[0]
    new[:50, 1], new[50:100, 2], new[100:150, 2:] = 77, 3, np.nan  # None was seen in fitting.
    thresholds = forest.nodes["threshold"][forest.nodes["column"] == 0]
    new[200 : 200 + len(thresholds), 0] = thresholds
    expected = boosters[1].margin(new).reshape(len(new), -1)
    assert forest.nodes["codes"].any()
    np.testing.assert_allclose(kernel_margins(forest, 1, new), expected, atol=5e-6)
    assert trees.margin(forest, 0, new[0]) == pytest.approx(boosters[0].margin(new[:1])[0], 1e-5)


def test_a_fit_repeats_exactly_and_survives_storage():
    x, y, _ = sample("gamma")
    settings = SETTINGS.model_copy(update={"subsample": 0.5})
    first, again, other = (fit("gamma", x, y, settings=settings, seed=seed) for seed in (0, 0, 1))
    assert first == again != other
    assert Booster.model_validate_json(first.model_dump_json()) == first


@pytest.mark.parametrize("family", ["bernoulli", "gamma"])
def test_merged_rows_with_weights_give_the_fit_of_the_rows(family):
    x, y, _ = sample(family)
    x = np.nan_to_num(np.column_stack([x[:, 0] > 0, x[:, 1] % 6, x[:, 2]]))
    cells, cell, weight = np.unique(x, axis=0, return_inverse=True, return_counts=True)
    merged = fit(family, cells, np.bincount(cell, y) / weight, weight)
    np.testing.assert_allclose(merged.margin(cells), fit(family, x, y).margin(cells), atol=2e-3)


def test_own_derivatives_and_an_offset_give_the_fit_of_the_family():
    x, y, _ = sample("bernoulli")
    offset, settings = x[:, 3] - 0.5, Boosting(trees=10, depth=2, min_rows=0)

    def derivatives(margin):
        chance = special.expit(margin)
        return chance - y, chance * (1 - chance)

    own = fit(derivatives, x, None, settings=settings, offset=offset)
    native = fit("bernoulli", x, y, settings=settings, offset=offset)
    np.testing.assert_allclose(own.margin(x), native.margin(x), atol=1e-4)
    np.testing.assert_allclose(
        kernel_margins(trees.flatten([own]), 0, x)[:, 0], own.margin(x), atol=1e-5
    )


def test_held_out_rows_stop_a_fit_at_its_best_tree():
    (x, y, _), (new_x, new_y, _) = sample("gaussian", 600), sample("gaussian", 600, seed=1)
    losses = []

    def loss(margin):
        losses.append(np.mean((new_y - margin) ** 2))
        return losses[-1]

    booster = fit("gaussian", x, y, settings=Boosting(min_rows=5), held_out=HeldOut(new_x, loss))
    assert booster.trees == np.argmin(losses) + 1 < len(losses) < 200
    assert np.mean((new_y - booster.margin(new_x)) ** 2) == pytest.approx(min(losses))


def test_a_class_that_never_occurs_is_all_but_impossible():
    x, y, _ = sample("multinomial", 500)
    chances = mean_of("multinomial", fit("multinomial", x, y, classes=5).margin(x))
    assert chances.shape == (500, 5)
    assert chances[:, 3:].max() < 1e-6


def test_one_huge_amount_does_not_get_a_leaf_of_its_own():
    x, y = np.linspace(0, 1, 1000)[:, None], np.ones(1000)
    y[-1] = 10_000
    booster = fit_booster("gamma", x, y, settings=Boosting(trees=100, min_rows=100))
    assert np.exp(booster.margin(x)).max() < 1.1 * y[-100:].mean()
