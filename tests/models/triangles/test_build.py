from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from runoff.data_contracts.grid import QUARTER, YEAR
from runoff.models.forecast import Groups
from runoff.models.triangles.chain_ladder import develop, development_factors, yearly_chain_ladder
from runoff.models.triangles.ledger.build import from_snapshot
from runoff.models.triangles.methods.bootstrap import replicate


@pytest.mark.parametrize("day", [date(2020, 12, 31), date(2020, 2, 29), date(2019, 6, 15)], ids=str)
def test_the_yearly_chain_ladder_is_within_two_errors_of_what_was_paid_later(steady, day):
    rows = steady.transactions.join(steady.claims, on="claim")
    later = rows.filter((rows["date"] > day) & (rows["accident_date"] <= day))
    snapshot = steady.as_of(day)
    reserve = yearly_chain_ladder(snapshot)
    triangle = from_snapshot(snapshot, YEAR)
    drawn = replicate(triangle, 500, np.random.default_rng(0))
    means = develop(triangle, drawn.latest, drawn.factors[:, None])
    assert reserve.shape == (2, day.year - 2010)
    assert abs(reserve.sum() - later["paid"].sum()) < 2 * means.sum(axis=(1, 2)).std()


def test_the_last_day_of_a_quarter_and_the_next_are_apart(ledger_of):
    payments = {"claim": [0, 0], "date": ["2020-03-31", "2020-04-01"], "paid": [1.0, 2.0]}
    snapshot = ledger_of(["2020-01-01"], ["2020-01-01"], payments).as_of(date(2020, 6, 30))
    triangle = from_snapshot(snapshot, QUARTER)
    np.testing.assert_array_equal(triangle.cumulative, [[1, 3], [0, np.nan]])
    assert (triangle.origins, triangle.ages) == (("2020-03-31", "2020-06-30"), ("3", "6"))


@pytest.mark.parametrize("day", [date(2018, 10, 31), date(2016, 2, 29), date(2019, 6, 15)], ids=str)
def test_the_triangle_ends_on_the_valuation_date(steady, day):
    snapshot = steady.as_of(day)
    paid, count = (from_snapshot(snapshot, QUARTER, value) for value in ("paid", "count"))
    assert paid.origins[-1] == str(day)
    assert paid.latest.sum() == pytest.approx(snapshot.paid_to_date)
    assert count.latest.sum() == snapshot.claims.height


def test_accident_years_follow_the_fiscal_year(steady):
    snapshot = replace(steady, fiscal_year_start=2).as_of(date(2020, 1, 31))
    triangle = from_snapshot(snapshot, YEAR)
    assert Groups.of(snapshot).accident_years[-1] == 2019
    expected = triangle.latest[-1] * (development_factors(triangle).prod() - 1)
    assert yearly_chain_ladder(snapshot)[:, -1].sum() == pytest.approx(expected)


def test_case_reserves_move_the_incurred_triangle_without_a_payment(ledger_of):
    rows = {
        "claim": [0, 0, 0, 1],
        "date": ["2018-02-01", "2019-02-01", "2020-02-01", "2020-02-01"],
        "paid": [10.0, 0.0, 5.0, 7.0],
        "case_reserve": [90.0, 140.0, None, None],
    }
    starts = ["2018-01-01", "2020-01-01"]
    triangle = from_snapshot(
        ledger_of(starts, starts, rows).as_of(date(2020, 12, 31)), YEAR, "incurred"
    )
    assert triangle.cumulative[0].tolist() == [100, 150, 155]
    assert triangle.latest.tolist() == [155, 0, 7]


def test_an_opening_balance_is_not_development(ledger_of):
    rows = {
        "claim": [0, 0, 1, 1, 2],
        "date": ["2019-01-01", "2020-06-01", "2019-06-01", "2020-06-01", "2020-06-01"],
        "paid": [1000.0, 100.0, 100.0, 50.0, 100.0],
        "is_opening_balance": [True, False, False, False, False],
    }
    starts = ["2018-01-01", "2019-01-01", "2020-01-01"]
    triangle = from_snapshot(ledger_of(starts, starts, rows).as_of(date(2020, 12, 31)), YEAR)
    assert development_factors(triangle) == pytest.approx([1.5, 1.1])
