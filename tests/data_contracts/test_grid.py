from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from runoff.data_contracts.errors import SettingsError
from runoff.data_contracts.grid import MONTH, QUARTER, YEAR, Grid, fiscal_year


def days(*texts):
    return np.array(texts, dtype="M8[D]")


@pytest.mark.parametrize(
    ("grid", "as_of", "step", "expected"),
    [
        (YEAR, date(2020, 2, 29), -1, date(2019, 2, 28)),
        (YEAR, date(2021, 2, 28), -1, date(2020, 2, 29)),
        (QUARTER, date(2020, 6, 30), 2, date(2020, 12, 31)),
        (MONTH, date(2020, 10, 31), -1, date(2020, 9, 30)),
        (MONTH, date(2020, 3, 30), -1, date(2020, 2, 29)),
        (MONTH, date(2020, 3, 15), -2, date(2020, 1, 15)),
        (Grid.parse("30 days"), date(2020, 3, 15), -1, date(2020, 2, 14)),
    ],
)
def test_periods_are_counted_from_the_valuation_date(grid, as_of, step, expected):
    assert grid.shift(as_of, step) == expected


def test_the_last_of_march_and_the_first_of_april_are_in_different_quarters():
    periods = QUARTER.period_of(date(2020, 12, 31), days("2020-03-31", "2020-04-01"))
    assert periods.tolist() == [-3, -2]


def test_a_fiscal_year_starts_on_the_first_of_its_month():
    assert fiscal_year(days("2020-01-31", "2020-02-01"), 2).tolist() == [2019, 2020]


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.sampled_from(["year", "quarter", "month", "4 months", "30 days", "day"]),
    st.dates(date(1950, 1, 1), date(2100, 1, 1)),
    st.integers(-15_000, 15_000),
)
def test_every_day_lies_within_its_period(text, as_of, offset):
    grid, day = Grid.parse(text), as_of + timedelta(offset)
    (period,) = grid.period_of(as_of, days(day))
    assert grid.shift(as_of, period - 1) < day <= grid.shift(as_of, period)
    assert 0 < grid.share_left(as_of, days(day))[0] <= 1
    assert Grid.parse(str(grid)) == grid


@pytest.mark.parametrize("text", ["", "0 months", "fortnight", "-1y", "1000 years"])
def test_a_length_that_is_none_is_refused(text):
    with pytest.raises(SettingsError, match="not a length of time"):
        Grid.parse(text)
