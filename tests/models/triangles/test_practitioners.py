"""The methods, averages, tails and tests that the chainladder package has too."""

from dataclasses import replace
from datetime import date

import chainladder as cl
import numpy as np
import pytest

from runoff.data_contracts.errors import ModelError, SettingsError
from runoff.models.catalogue import Recipe
from runoff.models.forecast import Simulation
from runoff.models.model import FittedModel, fit
from runoff.models.triangles.bundle import Bundle
from runoff.models.triangles.methods.catalogue import estimate
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.review.diagnostics import calendar_effect, factor_correlation, ratios
from runoff.models.triangles.study import Study
from runoff.models.triangles.triangle import Triangle

NAN = np.nan
PREMIUM = np.linspace(20_000, 29_000, 10)


def result(name, data, **options):
    return estimate(name, data, TriangleOptions(**options))


def ultimates(name, data, **options):
    found = result(name, data, **options)
    return found.triangle.latest + found.projection.means.sum(axis=1)


def spread(name, data, **options):
    return Study.of(result(name, data, **options), Simulation(4000)).reserves.std()


def bundle_of(theirs, *columns, value=0):
    parts = [Triangle.of(theirs[name].values[0, 0]) for name in columns]
    return Bundle(parts[value], *parts)


@pytest.fixture(scope="module")
def mcl():
    return cl.load_sample("mcl")


@pytest.mark.parametrize(
    ("name", "options", "same"),
    [
        ("expected-loss-ratio", {"loss_ratio": 0.8}, cl.ExpectedLoss(0.8)),
        ("benktander", {"loss_ratio": 0.8}, cl.Benktander(0.8, n_iters=2)),
        ("benktander", {"loss_ratio": 0.8, "iterations": 5}, cl.Benktander(0.8, n_iters=5)),
        ("cape-cod", {"trend": "5%", "decay": 0.7}, cl.CapeCod(trend=0.05, decay=0.7)),
    ],
)
def test_methods_with_a_prior_agree_with_the_package(sample, name, options, same):
    theirs, ours = sample("raa")
    premium = theirs.latest_diagonal.copy()
    premium.values = PREMIUM.reshape(premium.shape)
    expected = same.fit(theirs, sample_weight=premium).ultimate_.values.ravel()
    assert ultimates(name, Bundle(ours, premium=PREMIUM), **options) == pytest.approx(
        expected, 1e-4
    )


def test_a_trend_takes_a_given_loss_ratio_back_from_the_newest_origin(auto_bi):
    found = ultimates("expected-loss-ratio", auto_bi, exposure=1000, loss_ratio=20, trend=0.1)
    assert found == pytest.approx(20_000 / 1.1 ** np.arange(8)[::-1])


def test_an_uncertain_prior_adds_its_variance(auto_bi):
    name, prior = "bornhuetter-ferguson", {"prior": 17_000}
    added = 0.1 * result(name, auto_bi, **prior).projection.means.sum()
    expected = np.hypot(spread(name, auto_bi, **prior), added)
    assert spread(name, auto_bi, **prior, prior_error="10%") == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize(
    ("options", "same"),
    [
        ({"drop_high": 1, "drop_low": 1}, {"drop_high": 1, "drop_low": 1}),
        ({"drop_high": 2, "average": "simple"}, {"drop_high": 2, "average": "simple"}),
        (
            {"drop_high": 1, "drop_low": 1, "recent": 5},
            {"drop_high": 1, "drop_low": 1, "n_periods": 5},
        ),
        # The package names the diagonal from which the links start.
        ({"exclude_diagonal": 8}, {"drop_valuation": "1987"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Some exclusions")
def test_averages_agree_with_the_package(sample, options, same):
    theirs, ours = sample("raa")
    expected = cl.Development(**same).fit(theirs).ldf_.values.ravel()
    assert result("chain-ladder", ours, **options).pattern.factors == pytest.approx(expected)


def test_dropping_the_extremes_does_not_hide_the_scatter(sample):
    ours = sample("genins")[1]
    trimmed = spread("chain-ladder", ours, drop_high=1, drop_low=1)
    assert trimmed == pytest.approx(spread("chain-ladder", ours), rel=0.05)


@pytest.mark.parametrize(
    ("tail", "same"),
    [
        ("inverse-power", cl.TailCurve("inverse_power")),
        ("weibull", cl.TailCurve("weibull")),
        ("bondy", cl.TailBondy()),
    ],
)
def test_tails_agree_with_the_package(sample, tail, same):
    theirs, ours = sample("genins")
    expected = same.fit(cl.Development().fit_transform(theirs)).tail_.values.item()
    assert result("chain-ladder", ours, tail=tail).pattern.tail == pytest.approx(expected)


@pytest.mark.parametrize("tail", ["exponential", "inverse-power", "weibull"])
def test_a_fitted_tail_has_the_error_that_it_shows_over_many_triangles(tail):
    rng, steps, found = np.random.default_rng(0), np.arange(1, 10), []
    growth = {
        "exponential": lambda noise: 0.7**steps * noise,
        "inverse-power": lambda noise: steps**-2.0 * noise,
        "weibull": lambda noise: 1 / np.expm1(0.3 * steps * noise),
    }[tail]
    for _ in range(150):
        row = np.append(1, 1 + growth(rng.lognormal(0, 0.15, 9))).cumprod()
        pattern = result("chain-ladder", Triangle.of([row, row]), tail=tail).pattern
        found.append((pattern.tail - 1, pattern.tail_error))
    growths, errors = np.transpose(found)
    assert errors.mean() == pytest.approx(growths.std() / growths.mean(), rel=0.2)


def test_a_tail_from_slowly_falling_factors_is_very_uncertain():
    rows = [[1000, 1100, 1205, 1315], [1100, 1212, 1330, NAN], [1200, 1320, NAN, NAN]]
    projection = result("chain-ladder", Triangle.of(rows), tail="exponential").projection
    assert projection.errors.total > projection.means.sum() / 2


def test_a_total_that_changes_sign_leaves_the_reserve_inside_its_range():
    rows = [[100, 150, 160], [110, 160, 170], [120, -400, NAN], [130, NAN, NAN]]
    reserves = Study.of(result("chain-ladder", Triangle.of(rows)), Simulation(2000)).reserves
    assert 0.3 < (reserves < reserves.mean()).mean() < 0.7


def test_munich_agrees_with_the_package(mcl):
    adjusted = cl.MunichAdjustment(("paid", "incurred")).fit_transform(mcl)
    expected = cl.Chainladder().fit(adjusted).ultimate_
    for value, name in enumerate(("paid", "incurred")):
        bundle = bundle_of(mcl, "paid", "incurred", value=value)
        found = ultimates("munich", bundle, last_sigma="log-linear")
        assert found == pytest.approx(expected[name].values.ravel())


@pytest.mark.parametrize("average", ["volume", "simple", "regression"])
def test_munich_scales_with_the_currency_and_needs_a_gap(mcl, average):
    small, large = (bundle_of(each, "paid", "incurred") for each in (mcl, mcl * 1e6))
    found = ultimates("munich", small, average=average)
    assert ultimates("munich", large, average=average) == pytest.approx(1e6 * found)
    alike = replace(small, incurred=small.paid)
    assert ultimates("munich", alike) == pytest.approx(ultimates("chain-ladder", alike))


@pytest.mark.parametrize(("line", "value"), [("MedMal", "Incurred"), ("Auto", "Paid")])
@pytest.mark.filterwarnings("ignore")
def test_berquist_sherman_agrees_with_the_package(line, value):
    theirs, columns = (
        cl.load_sample("berqsherm").loc[line],
        ("Paid", "Incurred", "Reported", "Closed"),
    )
    adjusted = cl.BerquistSherman(*columns, trend=0.15).fit_transform(theirs)
    expected = cl.Chainladder().fit(adjusted[value]).ultimate_.values.ravel()
    bundle = bundle_of(theirs, *columns, value=columns.index(value))
    assert ultimates("berquist-sherman", bundle, trend=0.15) == pytest.approx(expected, rel=1e-3)


def test_berquist_sherman_undoes_faster_closing():
    closed = np.array([[20, 50, 80, 100], [20, 50, 90, NAN], [20, 70, NAN, NAN], [40, *[NAN] * 3]])
    paid, reported = Triangle.of(1000 * np.exp(closed / 50)), Triangle.of(closed * 0 + 100)
    bundle = Bundle(paid, paid, None, reported, Triangle.of(closed))
    assert ultimates("berquist-sherman", bundle) == pytest.approx(1000 * np.exp(2))
    assert ratios(bundle)["closing_rate"][0] == pytest.approx([0.2, 0.5, 0.8, 1])


@pytest.mark.parametrize("name", ["munich", "berquist-sherman"])
def test_a_method_says_which_triangle_it_lacks(auto_bi, name):
    with pytest.raises(ModelError, match=f"{name} needs the"):
        result(name, Bundle(auto_bi, auto_bi))


def test_weights_choose_or_mix_the_methods_by_origin(mcl):
    bundle = bundle_of(mcl, "paid", "incurred")
    weights = {4: {"munich": 3, "chain-ladder/incurred": 1}, -1: "expected-loss-ratio"}
    incurred = ultimates("chain-ladder", bundle.incurred)
    mixed = 0.75 * ultimates("munich", bundle) + 0.25 * incurred
    expected = [*ultimates("chain-ladder", bundle)[:3], *mixed[3:6], 7000]
    assert ultimates("chain-ladder", bundle, weights=weights, prior=7000) == pytest.approx(expected)
    with pytest.raises(SettingsError, match="not one origin"):
        result("chain-ladder", bundle, weights={2030: "munich"})


def test_weighting_two_like_methods_does_not_narrow_the_range(auto_bi):
    mixed = spread("cape-cod", auto_bi, weights={"all": {"cape-cod": 1, "bornhuetter-ferguson": 1}})
    assert mixed == pytest.approx(spread("cape-cod", auto_bi), rel=0.05)


def test_macks_tests_agree_with_the_package(sample):
    theirs, ours = sample("raa")
    factors, years = factor_correlation(ours), calendar_effect(ours)
    same = theirs.development_correlation()
    assert factors.statistic == pytest.approx(same.t_expectation.values.item())
    assert factors.variance == pytest.approx(same.t_variance)
    same = theirs.valuation_correlation(total=True)
    expected = [each.values.item() for each in (same.z, same.z_expectation, same.z_variance)]
    assert [years.statistic, years.expected, years.variance] == pytest.approx(expected)


def test_a_ledger_weights_its_methods_between_year_ends_and_at_a_later_date(steady):
    def by_year(name, **options):
        model = fit(Recipe(name=name, triangle=options), steady.as_of(date(2019, 6, 30)))
        forecast = FittedModel.from_json(model.to_json()).forecast(now, Simulation(20))
        return forecast.total.by_year.mean(axis=2).sum(axis=0)

    now = steady.as_of(date(2019, 6, 30))
    expected = [*by_year("chain-ladder")[:-2], *by_year("benktander")[-2:]]
    assert by_year("chain-ladder", weights={"2018": "benktander"}) == pytest.approx(expected)
    before, now = sum(expected), steady.as_of(date(2019, 7, 31))
    assert by_year("chain-ladder", weights={"2018": "benktander"}).sum() == pytest.approx(
        before, 0.05
    )


def test_stored_weights_give_the_same_forecast(steady):
    snapshot = steady.as_of(date(2014, 12, 31))
    model = fit(Recipe(name="chain-ladder", triangle={"weights": {"-2": "standard"}}), snapshot)
    again = FittedModel.from_json(model.to_json()).forecast(snapshot, Simulation(20))
    assert again.paths.equals(model.forecast(snapshot, Simulation(20)).paths)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["munich", "berquist-sherman"])
def test_gappy_bundles_with_recoveries_give_finite_results(name):
    rng = np.random.default_rng(0)
    for size in [1, 2, 3, 6] * 10:
        future = np.where(np.add.outer(np.arange(size), np.arange(size)) < size, 0, NAN)
        moves = rng.integers(-1, 5, (4, size, size)) * (rng.random((4, size, size)) < 0.7)
        cells = moves.cumsum(axis=2) + future
        cells[2:, -1, 0] = NAN if size > 2 else 1
        parts = [Triangle.of(each) for each in cells]
        for own in parts[:2]:
            study = Study.of(result(name, Bundle(own, *parts), drop_high=1), Simulation(10))
            assert np.isfinite(study.reserves).all()
