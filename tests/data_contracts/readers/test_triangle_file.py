from pathlib import Path

import chainladder
import numpy as np
import polars as pl
import pytest

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.readers.tables import read_table
from runoff.data_contracts.readers.triangles.file import read_triangles
from runoff.data_contracts.readers.triangles.layout import Columns
from runoff.data_contracts.readers.triangles.names import HEADERS

NAN = np.nan
TOTALS = np.array([[1000, 1500, 1650.5], [1100, 1700, NAN], [1200, NAN, NAN]])
ROWS = "2018,1000,1500,1650.5\n2019,1100,1700,\n2020,1200,,\n"
WIDE = "origin,12,24,36\n" + ROWS


def read_triangle(table, value=None, **options):
    """The one triangle of a table, with the file's remarks among its own."""
    found = read_triangles(table, Columns(quantities={"value": value} if value else {}), **options)
    (triangle,) = found.triangles
    triangle.remarks.notes.extend(found.remarks.notes)
    triangle.remarks.doubts.extend(found.remarks.doubts)
    return triangle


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


def wide(origins=(2018, 2019, 2020), ages="12,24,36", future="", corner="origin"):
    rows = (",".join(future if np.isnan(cell) else f"{cell:g}" for cell in row) for row in TOTALS)
    return "\n".join([f"{corner},{ages}", *map("{},{}".format, origins, rows)]) + "\n"


def beside(name, cells, before=False):
    lines = (line.split(",") for line in WIDE.splitlines())
    at = 1 if before else 4
    rows = (
        [*row[:at], str(cell), *row[at:]] for row, cell in zip(lines, (name, *cells), strict=True)
    )
    return "\n".join(map(",".join, rows))


def turned(text):
    return "\n".join(
        map(",".join, zip(*(line.split(",") for line in text.splitlines()), strict=True))
    )


AGES = (
    "N,N+1,N+2",
    "End of accident year,1 year later,2 years later",
    "At end of year,One year later,Two years later",
    "Current year,+1,+2",
    "End of year,- one year later,- two years later",
    "1st,2nd,3rd",
    "6m,1y,2y",
    "12 months,2 years,3 years",
    "0-12,13-24,25-36",
    "0 to 12,12 to 24,24 to 36",
    "12,24,36+",
    "12,24,36*",
    "1 anno,2 anni,3 anni",
    "Paid 12,Paid 24,Paid 36",
    "Total 12,Total 24,Total 36",
    "Development year 1,Development year 2,Development year 3",
)
YEARS = (
    ("98", "99", "00"),
    ("99", "0", "1"),
    ("AY99", "AY00", "AY01"),
    ("98/99", "99/00", "00/01"),
    ("N-2", "N-1", "N"),
    ("-2", "-1", "0"),
    ("2 years ago", "1 year ago", "Current year"),
    ("3", "2", "1"),
    ("2018", "2019", "2020*"),
    ("2018", "2019", "2020 (9 months)"),
    ("2018 & prior", "2019", "2020"),
    ("Prior", "2019", "2020"),
    ("<=2018", "2019", "2020"),
    ("summer", "autumn", "winter"),
)
QUARTERS = (
    ("4Q19", "1Q20", "2Q20"),
    ("Q4-19", "Q1-20", "Q2-20"),
    ("Q4'19", "Q1'20", "Q2'20"),
    ("19Q4", "20Q1", "20Q2"),
    ("4Q2019", "1Q2020", "2Q2020"),
    ("2019-4", "2020-1", "2020-2"),
    ("4th quarter 2019", "1st quarter 2020", "2nd quarter 2020"),
)
CALENDAR = "AY,2018,2019,2020\n2018,1000,1500,1650.5\n2019,{0},1100,1700\n2020,{0},{0},1200\n"


def sorted_as_text(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *sorted(rows)])


SAME = {
    **{f"ages {ages}": wide(ages=ages) for ages in AGES},
    **{f"origins {each}": sorted_as_text(wide(each)) for each in (*YEARS, *QUARTERS)},
    **{f"future {mark}": wide(future=mark) for mark in ("-", "\u2013", "#N/A", "XXX", "$ -")},
    **{f"before the origin {mark}": CALENDAR.format(mark) for mark in ("XXX", "-", "0")},
    "a pooled row": CALENDAR.format("").replace("\n", "\nPrior,0,300,300\n", 1),
    "a pooled row by age": WIDE.replace("\n", "\n2017 and earlier,9000,9100,9100\n", 1),
    "two-digit origins, dated": CALENDAR.format("").replace("\n20", "\n"),
    "numbered calendar periods": "origin,1,2,3\n1,1000,1500,1650.5\n2,,1100,1700\n3,,,1200\n",
    "a dated premium": beside("Earned premium 2020", (2000, 2100, 2300)),
    "a dated ultimate": beside("Ultimate 2019", (1690, 1950, ""), before=True),
    "a dated stranger": beside("Forecast 2021", (1690, 1950, 2000)),
    "each origin's age": beside("Age", (36, 24, 12)),
    "a column of remarks": beside("Source", ("audited", "audited", "draft")),
    "link ratios beside": beside("12-24", (1.5, 1.545, "")),
    "row numbers": ",origin,12,24,36\n" + "".join(map("{},{}\n".format, "012", ROWS.splitlines())),
    "a unit in the corner": wide(corner="£000"),
    "rows of unknown names": WIDE + "All years,3300,3200,1650.5\nf,1.524,1.1,\n",
    "a stray zero": WIDE.replace("1200,,", "1200,0,"),
    "ages above the corner": ",12,24,36\nAccident year,,,\n" + ROWS,
    "ages below the header": "Accident year,Development,,\n,12,24,36\n" + ROWS,
    "units below the ages": "origin,12,24,36\n,months,months,months\n" + ROWS,
    "a total without a name": WIDE + ",3300,3200,1650.5\n",
    "factors below": WIDE + ",,,\nTotal,3300,3200,1650.5\nLDF,1.524,1.100,\n,1.677,1.100,1\n",
    "link ratios below": WIDE
    + "Age-to-age factors,,,\n2018,1.5,1.1,\n2019,1.545,,\n3-year average,1.52,1.1,\n",
    "transposed": turned(wide(corner="Development")),
    "transposed, in words": turned(wide(ages=AGES[2], corner="Accident year")),
    "transposed, by valuation": turned(CALENDAR.format("")),
    "transposed, numbered": turned(wide((1, 2, 3), corner="")),
    "transposed, as in a report": turned(wide(ages=AGES[1]) + "Total,,,\n")
    + "\nCurrent estimate,1650.5,1700,1200,4550.5\nCumulative payments,1600,1400,700,3700\n",
    "half-years": long(
        ["2019-07", "2020-01", "2020-07"],
        lambda r, c: ["2019-07", "2020-01", "2020-07"][r + c],
        "Accident Half-Year,Calendar Half-Year,Paid",
    ),
    "units below a long header": long([2018, 2019, 2020], lambda r, c: c).replace(
        "\n", "\n,years,EUR\n", 1
    ),
    "other headers": long([2018, 2019, 2020], lambda r, c: c, "UW Year,Age (months),Paid to date"),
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
    assert 'after "2017"' in found.remarks.notes[0]


def test_an_absent_total_is_unknown_and_an_empty_origin_is_nil(read):
    found = read("origin,1,2,3\n2017,,5,6\n2018,1,2,3\n2019,,,\n2020,4,,\n")
    expected = [[NAN, 5, 6], [1, 2, 3], [0, 0, NAN], [4, NAN, NAN]]
    np.testing.assert_array_equal(found.cumulative, expected)
    assert len(found.remarks.notes) == 2


def test_a_column_of_premiums_is_the_exposure(read):
    found = read("origin,Premium,1,2\n2020,60,5,\n2019,50,4,8\n")
    assert (found.origins, found.ages) == (("2019", "2020"), ("1", "2"))
    assert found.by_origin["premium"].tolist() == [50, 60]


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
        ("origin,dev,value\nA,2018,2\n", "is a date, and the origin"),
        ("origin,1,2,3\n2018,100,40,10\n2019,90,50,\n2020,80,,\n", "--incremental or --cumulative"),
        ("origin,dev,gross paid,net paid\n2019,1,2,3\n", "Choose one of gross paid, net paid"),
        ("origin,dev,value\n2019,soon,2\n", 'row 2: "soon" is not an age'),
        ("origin,dev,value\n2019,2018,2\n", "before its origin"),
        (WIDE.replace(",12,", ",n/a,"), '"n/a" is not headed by an age'),
        (WIDE.replace(",12,", ",,"), '"column 2" is not headed by an age'),
        (WIDE.replace(",12,", ",Opening,"), '"Opening" is not headed by an age'),
        (WIDE.replace(",36", ",Later"), '"Later" is not headed by an age'),
        (WIDE.replace(",36", ",24"), 'two columns named "24"'),
        (WIDE.replace("2020", "n/a"), '"n/a" is not an origin'),
        (WIDE.replace("2020", "Latest"), '"Latest" is not an origin'),
        (WIDE.replace(",12,", ",Estimate,"), '"Estimate" is not headed by an age'),
        (WIDE.replace(",12,", ",Dev,"), '"Dev" is not headed by an age'),
        (WIDE.replace("2020", ""), "row 4: amounts have no origin"),
        (WIDE.replace("1700", "#REF!"), '"#REF!" is not a number'),
        ("origin,12,24,2020\n" + ROWS, '"2020" is not headed by an age'),
        ("origin,12-24,24-36\n2018,1.5,1.1\n2019,1.4,\n", "the header starts"),
        ('origin,1,2\n2018,"1,000","1,500"\n2019,"1,100",\n', '--decimal "." if it is 1000'),
        ("origin,dev,value,remark\n2019,1,2,a\n2019,2,3,a\n2019,1,2,b\n", "has a second value"),
    ],
)
def test_bad_files_are_refused_with_the_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_quarters_are_known_however_they_are_written(read):
    assert {read(sorted_as_text(wide(each))).ages_a_year for each in QUARTERS} == {4}
    assert read(wide("ABC", "3,6,9")).ages_a_year == 4
    assert read(wide(ages="6m,1y,2y")).ages == ("6", "12", "24")


def test_dashes_before_the_history_are_unknown_and_others_are_nil(read):
    rows = "2016,-,-,90\n2017,-,70,80\n2018,50,60,70\n2019,40,50,-\n2020,30,-,-\n"
    np.testing.assert_array_equal(
        read("origin,1,2,3\n" + rows).cumulative[:2], [[NAN, NAN, 90], [NAN, 70, 80]]
    )
    sparse = read("origin,1,2,3\n2018,-,5,6\n2019,-,4,-\n2020,3,-,-\n")
    np.testing.assert_array_equal(sparse.cumulative, [[0, 5, 6], [0, 4, NAN], [3, NAN, NAN]])
    moves = read("origin,1,2,3\n" + rows, incremental=True)
    assert "history-missing" in dict(moves.remarks.doubts)


@pytest.mark.parametrize("future", ["", "-", "0"])
@pytest.mark.parametrize("incremental", [False, True])
def test_a_book_in_run_off_keeps_its_future(read, future, incremental):
    moves = np.array([[50, 30, 9, 4, 1], [60, 20, 8, 3, NAN], [70, 25, 7, NAN, NAN]])
    cells = (moves if incremental else moves.cumsum(axis=1)).astype(str)
    rows = (f"{2015 + at},{','.join(row)}".replace("nan", future) for at, row in enumerate(cells))
    found = read("\n".join(["origin,1,2,3,4,5", *rows]), incremental=incremental)
    np.testing.assert_array_equal(found.cumulative, moves.cumsum(axis=1))


def test_one_cell_does_not_move_the_diagonal_of_movements(read):
    start = "origin,1,2,3\n2018,1000,500,150.5\n2019,1100,600,\n"
    stray = read(start + "2020,1200,0,\n", incremental=True)
    np.testing.assert_array_equal(stray.cumulative, TOTALS)
    twins = read(start + "2020,1200,,\n2021,900,,\n", incremental=True)
    np.testing.assert_array_equal(twins.cumulative, [*TOTALS, [900, NAN, NAN]])
    assert "off-diagonal" in dict(twins.remarks.doubts)


def test_zeros_that_are_written_up_to_the_diagonal_count(read):
    found = read("origin,1,2,3\n2018,9,5,0\n2019,8,0,\n2020,0,,\n", incremental=True)
    np.testing.assert_array_equal(found.cumulative, [[9, 14, 14], [8, 8, NAN], [0, NAN, NAN]])


def test_uneven_ages_of_movements_get_no_ages_between(read):
    rows = "2017,9,5,2,1\n2018,8,4,3,\n2019,7,6,,\n2020,5,,,\n"
    assert read("origin,6m,12m,2y,3y\n" + rows, incremental=True).ages == ("6", "12", "24", "36")


def test_a_name_says_that_values_are_movements(read):
    rows = "2018,1,100\n2018,2,300\n2019,1,120\n"
    assert read("origin,dev,IncrementalPaid\n" + rows).cumulative[0, 1] == 400
    overruled = read("origin,dev,incremental_paid\n" + rows, incremental=False)
    assert overruled.cumulative[0, 1] == 300
    assert "movements-or-totals" in dict(overruled.remarks.doubts)


def test_movements_that_fall_slowly_are_noticed(read):
    rng = np.random.default_rng(0)
    cells = [(o, a, 900 * 0.95**a * rng.gamma(100, 0.01)) for o in range(10) for a in range(10 - o)]
    text = "\n".join(["origin,development,values", *(f"{o},{a},{v:.0f}" for o, a, v in cells)])
    with pytest.raises(InputError, match="--incremental or --cumulative"):
        read(text)


@pytest.mark.parametrize(("separator", "mark"), [(",", ","), (";", ".")])
def test_amounts_below_a_thousand_show_the_mark_of_thousands(read, separator, mark):
    text = 'origin;1;2\n2018;800;"1_500"\n2019;900;\n'.replace(";", separator).replace("_", mark)
    assert read(text).cumulative[0].tolist() == [800, 1500]


@pytest.mark.parametrize("name", ["{}-12-31", "Dec {}", "{}"])
def test_an_origin_may_be_named_by_its_end(read, name):
    days = ["6/30/2019", "12/31/2019", "6/30/2020", "12/31/2020"]
    cells = [(2019, day, 10 + at) for at, day in enumerate(days)]
    cells += [(2020, day, 20 + at) for at, day in enumerate(days[2:])]
    found = read(
        "\n".join(["origin,valuation,paid", *(f"{name.format(o)},{d},{v}" for o, d, v in cells)])
    )
    assert (found.ages, found.ages_a_year) == (("6", "12", "18", "24"), 2)
    np.testing.assert_array_equal(found.cumulative, [[10, 11, 12, 13], [20, 21, NAN, NAN]])


def test_a_last_age_that_every_origin_has_reached_is_no_early_valuation(read):
    assert read("origin,1,2\n2018,5,6\n2019,7,8\n").ages == ("1", "2")
