from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from runoff.models.catalogue import Recipe
from runoff.models.forecast import Simulation
from runoff.models.model import FittedModel, fit
from runoff.models.triangles.bundle import Bundle
from runoff.models.triangles.methods.catalogue import estimate
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.standard import patterns
from runoff.models.triangles.standard.blend import robust_weights
from runoff.models.triangles.standard.rival import yearly_standard
from runoff.models.triangles.study import study_bundle
from runoff.models.triangles.triangle import Triangle

pytestmark = pytest.mark.filterwarnings("error")


def upper(square, step=1, **facts):
    origins, ages = square.shape
    is_seen = np.arange(ages) < step * np.arange(origins, 0, -1)[:, None]
    return replace(Triangle.of(np.where(is_seen, square, np.nan)), **facts)


def book(origins=8, ages=8, a_year=1, step=1):
    """A growing book whose unpaid share halves each year, and whose unreported share quarters."""
    premium, years = 1000 * 1.1 ** np.arange(origins), np.arange(1, ages + 1) / a_year
    paid, incurred = (
        upper(np.outer(0.7 * premium, 1 - left**years), step, ages_a_year=a_year)
        for left in (0.5, 0.25)
    )
    return Bundle(paid, paid, incurred, premium=premium)


def summary(bundle, paths=50, **options):
    return study_bundle("standard", bundle, TriangleOptions(**options), Simulation(paths)).summary()


def with_cells(bundle, where, paid=None, incurred=None):
    changed = []
    for triangle, value in ((bundle.paid, paid), (bundle.incurred, incurred)):
        cells = triangle.cumulative.copy()
        if value is not None:
            cells[where] = np.where(np.isnan(cells[where]), np.nan, value)
        changed.append(replace(triangle, cumulative=cells))
    return replace(bundle, triangle=changed[0], paid=changed[0], incurred=changed[1])


@pytest.mark.parametrize("lacking", [(), ("incurred",), ("premium",), ("incurred", "premium")])
@pytest.mark.parametrize(
    "shape", [(8, 8), (9, 5), (3, 3), (16, 16, 4), (5, 20, 4, 4)], ids=lambda shape: str(shape)
)
def test_a_steady_book_gets_its_known_future(shape, lacking):
    whole = book(*shape)
    bundle, ultimate = replace(whole, **dict.fromkeys(lacking)), 0.7 * whole.premium.sum()
    last = ultimate * (1 - 0.5 ** (shape[1] / bundle.paid.ages_a_year))
    # Three origins are too few to show that the book grows.
    tolerance = 0.04 if shape[0] == 3 else 0.01
    for options, expected in (({"tail": 1}, last), ({}, ultimate), ({"tail": 1.2}, 1.2 * last)):
        found = summary(bundle, **options)
        assert found["reserve"] == pytest.approx(expected - found["latest"], rel=tolerance)
        assert len(found["members"]) == (2 if "incurred" in lacking else 5)
        assert sum(each["weight"] for each in found["members"]) == pytest.approx(1)
        assert not found["doubts"]


def test_the_reserve_is_future_payments_whichever_triangle_is_named():
    bundle = book()
    assert summary(replace(bundle, triangle=bundle.incurred)) == summary(bundle)
    mirror = summary(bundle.negated())
    assert mirror["reserve"] == pytest.approx(-summary(bundle)["reserve"])
    assert all(each["reserve"] < 0 for each in mirror["members"])


def test_faster_settlement_is_measured_and_misleads_less_than_the_chain_ladder():
    shares = (1 - 0.6 ** np.arange(1, 11)) / (1 - 0.6**10)
    square = 1000 * shares ** (0.96 ** np.arange(10)[:, None])
    paid = upper(square)
    assert patterns.settlement_trend(paid) == pytest.approx(np.log(0.96), rel=0.25)
    true = 10_000 - paid.latest.sum()
    ladder = estimate("chain-ladder", paid).projection.means.sum()
    assert ladder > 1.2 * true
    assert abs(summary(Bundle(paid), tail=1)["reserve"] - true) < 0.5 * (ladder - true)


def test_one_wild_member_moves_the_mean_little_and_never_by_a_jump():
    wild = np.linspace(100, 2000, 2000)
    values = np.vstack([np.tile([[95.0], [100.0], [100.0], [105.0]], len(wild)), wild])
    means = (robust_weights(values, np.ones((5, 1))) * values).sum(axis=0)
    assert means[0] == pytest.approx(100)
    assert means.max() < 106 and np.abs(np.diff(means)).max() < 0.25


def test_an_origin_with_nothing_yet_follows_its_premium_and_one_without_business_is_nil():
    empty = with_cells(book(), np.s_[-1], 0, 0)
    # A quarter is unreported, and the empty origin itself lowers the prior by about a quarter.
    expected = 0.7 * empty.premium[-1]
    assert summary(empty)["by_origin"][-1]["reserve"] > 0.15 * expected
    for premium in (None, np.append(empty.premium[:-1], 0)):
        closed = summary(replace(empty, premium=premium))
        assert closed["by_origin"][-1]["reserve"] == pytest.approx(0, abs=1e-6)


def test_an_old_origin_is_reserved_for_its_own_case_reserves():
    bundle = book()
    raised = with_cells(bundle, np.s_[0], incurred=bundle.incurred.cumulative[0] + 100)
    assert summary(raised)["by_origin"][0]["reserve"] > 50
    assert summary(raised, tail=1)["by_origin"][0]["reserve"] == 0


@pytest.mark.parametrize("where", [np.s_[3], np.s_[-1], np.s_[2, 5], np.s_[:, :2], np.s_[:, -1]])
def test_gaps_in_incurred_fall_back_on_payments(where):
    found = summary(with_cells(book(), where, incurred=np.nan))
    assert found["reserve"] == pytest.approx(summary(book())["reserve"], rel=0.02)


def test_what_cannot_be_used_is_left_out_with_a_note():
    bundle = book()
    held = replace(bundle.paid, cumulative=bundle.incurred.cumulative - bundle.paid.cumulative)
    for changes, options, note in (
        ({"incurred": held}, {}, "far below the payments"),
        ({"incurred": bundle.paid}, {}, "no case reserves"),
        ({"premium": bundle.premium * (np.arange(8) != 2)}, {}, "that of 3 is not above zero"),
        ({}, {"recent": 2}, "ignores recent"),
    ):
        found = summary(replace(bundle, **changes), **options)
        assert found["reserve"] == pytest.approx(summary(bundle)["reserve"], rel=0.01)
        assert any(note in each for each in found["notes"])


def test_sparse_triangles_with_recoveries_give_finite_ranges():
    rng = np.random.default_rng(0)
    for _ in range(60):
        shape = np.sort(rng.integers(1, 7, 2))[::-1]
        paid, held = rng.normal(50, 100, (2, *shape)) * (rng.random((2, *shape)) < 0.6)
        paid, incurred = upper(paid.cumsum(axis=1)), upper(paid.cumsum(axis=1) + abs(held))
        premium = rng.random(shape[0]) if rng.random() < 0.5 else None
        found = summary(Bundle(paid, paid, incurred, premium=premium), paths=10)
        assert np.isfinite([found["reserve"], *found["quantiles"].values()]).all()


def test_a_total_that_collapses_raises_a_doubt():
    found = summary(with_cells(book(), np.s_[0, -1], -5, -5))
    assert "negative-factor" in [each["code"] for each in found["doubts"]]


def test_the_range_holds_where_calendar_years_move_payments_together():
    rng, calendar, places = np.random.default_rng(1), np.add.outer(range(8), range(8)), []
    for _ in range(100):
        prices = np.exp(rng.normal(0, 0.05, 15).cumsum())[calendar]
        square = (rng.gamma(100 * 0.55 ** np.arange(8), 1, (8, 8)) * prices).cumsum(axis=1)
        bundle = Bundle(upper(square))
        study = study_bundle("standard", bundle, TriangleOptions(tail=1), Simulation(200))
        places.append((study.reserves < square[:, -1].sum() - bundle.triangle.latest.sum()).mean())
    assert 0.85 <= np.mean(np.abs(np.array(places) - 0.5) < 0.45) < 1


@pytest.mark.parametrize("options", [{}, {"tail": 1}, {"value": "incurred"}])
def test_a_stored_recipe_says_whether_the_tail_is_fitted(options):
    recipe = Recipe(name="standard", triangle=options)
    for table in (recipe.as_table(), recipe.model_dump(mode="json")):
        assert Recipe.model_validate(table).triangle.leaves_tail_open == ("tail" not in options)


@pytest.mark.parametrize("day", [date(2014, 12, 31), date(2015, 5, 31)], ids=str)
def test_the_rival_of_the_reports_is_the_models_mean(steady, day):
    snapshot, until = steady.as_of(day), date(2017, 3, 31)
    model = FittedModel.from_json(fit(Recipe(name="standard"), snapshot).to_json())
    for end in (None, until):
        by_year = model.forecast(snapshot, Simulation(10, until=end)).total.by_year
        assert yearly_standard(snapshot, end) == pytest.approx(by_year.mean(axis=2))


def test_the_turn_of_the_year_makes_no_step(steady):
    days = date(2016, 12, 30), date(2016, 12, 31), date(2017, 1, 1), date(2017, 1, 2)
    reserves = np.array([yearly_standard(steady.as_of(day)).sum() for day in days])
    assert np.abs(np.diff(np.log(reserves))).max() < 0.02
