from pathlib import Path

import chainladder
import numpy as np
import polars as pl
import pytest

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.readers.tables import read_table
from runoff.data_contracts.readers.triangle_file import HEADERS, read_triangle

NAN = np.nan
TOTALS = np.array([[1000, 1500, 1650.5], [1100, 1700, NAN], [1200, NAN, NAN]])
ROWS = "2018,1000,1500,1650.5\n2019,1100,1700,\n2020,1200,,\n"
WIDE = "origin,12,24,36\n" + ROWS


@pytest.fixture
def read(tmp_path):
    def from_text(text, encoding="utf-8", **options):
        path = tmp_path / "paid.csv"
        path.write_text(text, encoding=encoding)
        return read_triangle(read_table(path, HEADERS), **options)

    return from_text


def long(origins, ages, header="origin,development,value"):
    """`TOTALS` in long form, last cell first. `ages` gives the label of a row and a column."""
    cells = np.argwhere(np.isfinite(TOTALS))[::-1]
    return "\n".join([header, *(f"{origins[r]},{ages(r, c)},{TOTALS[r, c]}" for r, c in cells)])


SAME = {
    "plain": WIDE,
    "short rows": WIDE.replace(",\n", "\n").replace(",\n", "\n"),
    "NA": WIDE.replace(",,\n", ",NA,NA\n").replace(",\n", ",NA\n"),
    "zeros for the future": WIDE.replace(",,\n", ",0,0\n").replace(",\n", ",0\n"),
    "no corner": ",0,1,2\n" + ROWS,
    "ages in the corner": "development,1,2,3\n" + ROWS,
    "named ages": "AY,Dev 1,Dev 2,Dev 3\n" + ROWS,
    "title and total": "Paid claims\n\n" + WIDE + "Total,3300,3200,1650.5\n",
    "a future origin": WIDE + "2021,,,\n",
    "newest first": "origin,12,24,36\n" + "\n".join(ROWS.splitlines()[::-1]),
    "letters": "origin,1,2,3\nZ,1200,,\nA,1100,1700,\nM,1000,1500,1650.5\n",
    "ages as text": "origin,12,120,3\n2018,1500,1650.5,1000\n2019,1700,,1100\n2020,,,1200\n",
    "european": "Jahr;1;2;3\n2018;1.000;1.500;1.650,50\n2019;1.100;1.700;\n2020;1.200;;\n",
    "calendar columns": "AY,2018,2019,2020\n2018,1000,1500,1650.5\n2019,,1100,1700\n2020,,,1200\n",
    "long": long([2018, 2019, 2020], lambda r, c: [3, 12, 120][c]),
    "long, other names": long([9, 10, 11], lambda r, c: c, "Schadenjahr,Abwicklung,Betrag"),
    "long, calendar years": long([2018, 2019, 2020], lambda r, c: 2018 + r + c),
    "long, valuation dates": long([2018, 2019, 2020], lambda r, c: f"30/06/{2018 + r + c}"),
    "fiscal years": long(["2010/11", "2011/12", "2012/13"], lambda r, c: c),
    "quarters": long(["Q3 2019", "Q4 2019", "Q1 2020"], lambda r, c: c),
    "months": long(["2019-11", "2019-12", "2020-01"], lambda r, c: c),
    "month names": long(["Nov 2019", "Dec 2019", "Jan 2020"], lambda r, c: c),
    "first days": long(["07/01/2019", "10/01/2019", "01/01/2020"], lambda r, c: c),
}


@pytest.mark.parametrize("name", SAME)
def test_every_layout_gives_the_same_triangle(read, name):
    np.testing.assert_array_equal(read(SAME[name]).cumulative, TOTALS)


def test_encodings_and_workbooks(read, tmp_path):
    np.testing.assert_array_equal(read(WIDE, "utf-16").cumulative, TOTALS)
    pl.read_csv(WIDE.encode()).write_excel(tmp_path / "paid.xlsx")
    np.testing.assert_array_equal(
        read_triangle(read_table(tmp_path / "paid.xlsx")).cumulative, TOTALS
    )


def test_the_labels_say_how_long_a_year_is(read):
    assert [read(SAME[name]).ages_a_year for name in ("plain", "quarters", "months")] == [1, 4, 12]
    assert read(SAME["long, valuation dates"]).ages == ("6", "18", "30")


@pytest.mark.parametrize(("name", "value", "ages"), [("raa", None, 1), ("quarterly", "paid", 4)])
def test_the_files_of_the_chainladder_package(sample, name, value, ages):
    path = Path(chainladder.__file__).parent / "utils" / "data" / f"{name}.csv"
    found = read_triangle(read_table(path, HEADERS), value=value)
    np.testing.assert_array_equal(found.cumulative, sample(name)[1].cumulative)
    assert found.ages_a_year == ages


def test_absent_movements_are_zero_up_to_the_diagonal(read):
    rows = ["2016,1,10", "2016,2,5", "2016,4,1", "2017,2,7", "2019,1,8", "2019,2,2", "2020,1,9"]
    found = read("\n".join(["origin,development,value", *rows]), incremental=True)
    expected = [[10, 15, 15, 16], [0, 7, 7, 7], [8, 10, NAN, NAN], [9, NAN, NAN, NAN]]
    np.testing.assert_array_equal(found.cumulative, expected)
    assert 'after "2017"' in found.notes[0]


def test_an_absent_total_is_unknown_and_an_empty_origin_is_nil(read):
    found = read("origin,1,2,3\n2017,,5,6\n2018,1,2,3\n2019,,,\n2020,4,,\n")
    expected = [[NAN, 5, 6], [1, 2, 3], [0, 0, NAN], [4, NAN, NAN]]
    np.testing.assert_array_equal(found.cumulative, expected)
    assert len(found.notes) == 2


def test_a_column_of_premiums_is_the_exposure(read):
    found = read("origin,Premium,1,2\n2020,60,5,\n2019,50,4,8\n")
    assert (found.origins, found.ages, found.exposure) == (("2019", "2020"), ("1", "2"), (50, 60))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROWS, "the header starts"),
        ("origin,12\n", "holds no triangle"),
        (WIDE.replace("1700", "17OO"), 'row 3, column "24": "17OO" is not a number'),
        (WIDE + "2019,1,2,\n", 'row 5, column "12": the origin "2019" has a second value'),
        (WIDE.replace("2019", "Average"), '"Average" is not an origin'),
        (WIDE.replace(",24", ",next"), '"next" is not headed by an age'),
        (WIDE.replace(",12,", ",1.2E+01,"), "not headed by an age"),
        ("age,2018,2019\n12,1,2\n24,3,\n", "is a date, and the origin"),
        ("origin,1,2,3\n2018,100,40,10\n2019,90,50,\n2020,80,,\n", "--incremental or --cumulative"),
        ("origin,dev,paid,incurred\n2019,1,2,3\n", "Choose one of paid, incurred"),
        ("origin,dev,value\n2019,soon,2\n", 'row 2: "soon" is not an age'),
        ("origin,dev,value\n2019,2018,2\n", "before its origin"),
        ("origin,dev,value\n2019,12,2\n2019,24,3\n2020,6,1\n", "both the ages 6 and 12"),
        ("origin,1,2,premium\n2019,1,2,5\n2020,1,,\n", 'row 3, column "premium"'),
    ],
)
def test_bad_files_are_refused_with_the_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
