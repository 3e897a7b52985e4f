"""Amounts and dates, as people write them."""

from datetime import date

import polars as pl
import pytest

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.readers.amounts import read_numbers
from runoff.data_contracts.readers.dates import read_dates, seconds_of_day
from runoff.data_contracts.readers.tables import table_from_frame


def column(*cells, **others):
    return table_from_frame("f.csv", pl.DataFrame({"x": list(cells), **others}))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.234,56", 1234.56),
        ("1,234.56", 1234.56),
        ("1 234,56", 1234.56),
        ("1\u202f234,56 €", 1234.56),
        ("1'234.56", 1234.56),
        ("12,34,567.5", 1234567.5),
        ("1.234.567", 1234567),
        ("(250.00)", -250),
        ("($250.00)", -250),
        ("-$250.00", -250),
        ("250.00-", -250),
        ("250.00 CR", -250),
        ("\u2212250,5", -250.5),
        ("€1,200", 1200),
        ("1.200 EUR", 1200),
        ("1.5E+3", 1500),
        ("0,125", 0.125),
        ("+12", 12),
        ("\uff11\uff12.5", 12.5),
        ("-", 0),
        ("NULL", None),
    ],
)
def test_an_amount_is_read(text, value):
    assert read_numbers(column(text), "x").to_list() == [value]


@pytest.mark.parametrize(
    "text", ["abc", "12k", "5%", "1,2,3", "#REF!", "inf", "1e99", "(-5)", "1 2"]
)
def test_what_is_no_amount_is_refused_with_its_place(text):
    with pytest.raises(InputError, match=r'f\.csv, row 2, column "x"'):
        read_numbers(column("1.5", text), "x")


@pytest.mark.parametrize("text", ["1.234", "1,234"])
def test_an_amount_that_reads_two_ways_needs_evidence_or_a_setting(text):
    with pytest.raises(InputError, match=r"two ways.*decimal"):
        read_numbers(column(text, "50"), "x")
    as_point, as_comma = (1.234, 1234) if "." in text else (1234, 1.234)
    assert read_numbers(column(text, "0.5"), "x")[0] == as_point
    assert read_numbers(column(text, other=["0,5"]), "x")[0] == as_comma
    assert read_numbers(column(text), "x", ",")[0] == as_comma


def test_one_value_far_down_settles_the_decimal_mark():
    assert read_numbers(column(*["1.234"] * 5_001, "7,5", "1.234"), "x")[0] == 1234


def test_two_decimal_marks_or_currencies_in_a_column_are_refused():
    with pytest.raises(InputError, match="row 3"):
        read_numbers(column("1,5", "2,5", "3.5"), "x")
    with pytest.raises(InputError, match=r"row 2.*both € and \$"):
        read_numbers(column("€5", "$5"), "x")


@pytest.mark.parametrize(
    "text",
    [
        *("2012-01-09", "2012/1/9", "09-01-2012", "9/1/2012", "9.1.12", "09JAN2012", "9-Jan-12"),
        *("January 9, 2012", "Monday, 9th January 2012", "9. Januar 2012", "20120109", "40917"),
        *("40917.75", "2012-01-09 23:59:59", "2012-01-09T23:30:00.5-05:00", "09JAN2012:10:00:00"),
        "9/1/2012 1:05 PM",
    ],
)
def test_a_date_is_read_beside_another_spelling(text):
    assert read_dates(column(text, "25/12/2012"), "x").to_list() == [
        date(2012, 1, 9),
        date(2012, 12, 25),
    ]


@pytest.mark.parametrize(
    "cell", ["2012", "12", "201201", "2012-01", "Jan 2012", "2012-02-30", 2012, 12, 0.0]
)
def test_a_year_or_an_age_is_no_date(cell):
    with pytest.raises(InputError, match="not a full date"):
        read_dates(column(cell), "x")


def test_the_order_of_day_and_month_is_never_guessed():
    assert read_dates(column("9/4/2022", "12/25/2022"), "x")[0] == date(2022, 9, 4)
    assert read_dates(column("9/4/2022"), "x", day_first=True)[0] == date(2022, 4, 9)
    assert read_dates(column("4/4/2022"), "x")[0] == date(2022, 4, 4)
    with pytest.raises(InputError, match=r'"9/4/2022".*row 1.*day_first'):
        read_dates(column("9/4/2022"), "x")
    with pytest.raises(InputError, match=r"day first, but .* month first"):
        read_dates(column("25/12/2022", "12/25/2022"), "x")


def test_times_of_day_follow_the_twelve_hour_clock():
    cells = pl.Series(
        ["1/1/2020 12:30 AM", "1/1/2020 12:30 PM", "2020-01-01 13:00:01", "2020-01-01"]
    )
    assert seconds_of_day(cells).to_list() == [1800, 45_000, 46_801, None]
