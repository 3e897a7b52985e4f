"""From a file or a frame to reserves: doubts, lists by origin, and several triangles."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from typer.testing import CliRunner

import runoff
from runoff.cli import app
from runoff.tasks.triangle.from_file import Reading, bundle_of, read_file

ROWS = ["2018,100,200,220", "2019,300,400,", "2020,500,,"]
RESERVE = 400 * 0.1 + 500 * (1.5 * 1.1 - 1)
BY_PRIOR = ("--method", "bornhuetter-ferguson")


@pytest.fixture
def run(tmp_path):
    def on(lines, *arguments, as_json=True):
        path = tmp_path / "claims.csv"
        path.write_text(lines.write_csv() if isinstance(lines, pl.DataFrame) else "\n".join(lines))
        words = ["triangle", path, "--paths", 200, *arguments, *["--json"] * as_json]
        result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout) if as_json else result.stdout

    return on


def wide(*rows):
    return ["origin,12,24,36", *(rows or ROWS)]


def codes(summary):
    return [doubt["code"] for doubt in summary["doubts"]]


@pytest.fixture
def books(auto_bi):
    """Two companies, of which the second is twice the first, with every quantity."""
    origin, age = np.nonzero(~auto_bi.future)
    one = pl.DataFrame({"origin": 1969 + origin, "development": 12 * (age + 1)}).with_columns(
        paid=auto_bi.cumulative[origin, age]
    )
    scaled = (
        one.with_columns(company=pl.lit(name), paid=pl.col("paid") * size)
        for name, size in (("A", 1), ("<i>B", 2))
    )
    return pl.concat(scaled).with_columns(
        incurred=pl.col("paid") + 500,
        reported_count=pl.col("development") + 7,
        closed_count=pl.col("development"),
        premium=pl.col("origin") * 10,
    )


def test_the_terminal_shows_the_triangle_as_read_and_its_tail(run):
    lines = run(wide(*ROWS[::-1]), "--tail", 1.05, as_json=False).splitlines()
    assert [line.split() for line in lines[2:7]] == [
        ["Origin", "12", "24", "36"],
        ["2018", "100", "200", "220"],
        ["2019", "300", "400"],
        ["2020", "500"],
        ["Factor", "1.500", "1.100", "tail", "1.050"],
    ]


def test_a_sound_triangle_has_no_doubt(run):
    result = run(wide())
    assert (result["reserve"], result["doubts"]) == (pytest.approx(RESERVE), [])


def test_accounting_signs_give_a_negative_reserve(run):
    result = run(wide("2018,(100),(200),(220)", "2019,(300),(400),", "2020,(500),,"))
    assert (result["reserve"], result["doubts"]) == (pytest.approx(-RESERVE), [])


@pytest.mark.parametrize(
    ("rows", "arguments", "code", "words"),
    [
        (["2018,100,200,220", "2019,300,-250,", "2020,500,,"], ["--cumulative"],
         "negative-factor", "--exclude 2019:12"),
        (["2018,100,200,220", "2019,300,400,", "2020,-50,,"], [], "negative-total", "2020"),
        (["2018,100,200,220", "2019,0,400,", "2020,500,,"], [], "links-from-zero", "2019"),
        (["2018,100,110,120", "2019,300,331,", "2020,500,,"], ["--tail", "exponential"],
         "long-tail", "fitted tail is"),
        (["2018,100,200,220", "2019,300,400,400", "2020,500,500,500"], [], "no-future", "empty"),
        (["Prior,800,900,950", *ROWS], [], "prior-origins-left-out", "still moving"),
        (ROWS, [*BY_PRIOR, "--prior", 600_000], "prior-far-from-triangle", "same unit"),
    ],
)  # fmt: skip
def test_a_doubt_names_its_cause_and_comes_first(run, rows, arguments, code, words):
    result = run(wide(*rows), *arguments)
    assert codes(result) == [code] and words in result["doubts"][0]["text"]
    assert run(wide(*rows), *arguments, as_json=False).startswith("Doubt: ")


def test_a_list_is_paired_with_the_origins_in_the_order_of_the_file(run):
    options = (*BY_PRIOR, "--loss-ratio", "80%", "--exposure")
    expected = 0.8 * (600 * (1 - 1 / 1.1) + 900 * (1 - 1 / 1.65))
    assert run(wide(), *options, "300,600,900")["reserve"] == pytest.approx(expected)
    turned = run(wide(*ROWS[::-1]), *options, "900,600,300")
    assert turned["reserve"] == pytest.approx(expected)
    assert "2020: 900; 2019: 600; 2018: 300" in turned["notes"][0]


def test_a_faulty_premium_stops_only_the_method_that_needs_it(run):
    lines = ["origin,12,24,36,premium", *map("{},{}".format, ROWS, (300, "", 900))]
    assert run(lines)["reserve"] == pytest.approx(RESERVE)
    with pytest.raises(runoff.InputError, match='row 3, column "premium"'):
        run(lines, *BY_PRIOR)


def test_the_latest_diagonal_alone_needs_every_factor(run):
    lines = ["origin,valuation,value", "2018,2020,220", "2019,2020,400", "2020,2020,500"]
    result = run(lines, "--factors", "1.5,1.1")
    assert (result["reserve"], codes(result)) == (pytest.approx(RESERVE), ["no-range"])
    given = run(lines, "--factors", "1.5,1.1", *BY_PRIOR, "--prior", 660)
    assert given["reserve"] == pytest.approx(60 + 260)
    with pytest.raises(runoff.InputError, match="both the ages 24 and 36"):
        run(lines, "--factors", "1.5")


@pytest.mark.parametrize("month", [3, 6, 9])
@pytest.mark.parametrize("form", ["dates", "ages", "mixed"])
def test_an_early_last_valuation_is_reserved_by_interpolation(run, month, form):
    """Accidents are spread evenly over each year, and are paid after 12 months on average."""

    def paid(age):
        return 1000 * (min(age, 12) / 12 - np.exp(-max(age - 12, 0) / 12) + np.exp(-age / 12))

    lines, expected = ["origin,development,paid"], 0
    for origin in range(2014, 2021):
        for year in range(origin, 2021):
            age, is_last = 12 * (year - origin) + (month if year == 2020 else 12), year == 2020
            day = f"{year}-{month if is_last else 12:02}-{31 if month == 3 or not is_last else 30}"
            mixed = f"Q{month // 3} 2020" if is_last else year
            label = {"dates": day, "ages": age, "mixed": mixed}[form]
            lines.append(f"{origin},{label},{paid(age):.2f}")
        expected += paid(72 + month) - paid(age)
    result = run(lines)
    assert result["reserve"] == pytest.approx(expected, rel=0.1)
    assert result["by_origin"][-1]["latest"] == pytest.approx(paid(month), abs=0.01)
    assert (result["factors"][0]["from_age"], codes(result)) == (str(month), ["interpolated-ages"])


def test_options_name_the_columns(run):
    cells = ["1,2018,100", "2,2018,200", "3,2018,220", "1,2019,300", "2,2019,400", "1,2020,500"]
    lines = ["k,jaar,betaald,anders", *(f"{cell},7" for cell in cells)]
    with pytest.raises(runoff.InputError, match="--origin, --age and --value"):
        run(lines)
    result = run(lines, "--origin", "jaar", "--age", "k", "--value", "betaald")
    assert result["reserve"] == pytest.approx(RESERVE)


def test_several_triangles_have_each_result_and_their_total(run, books, tmp_path):
    out = tmp_path / "out"
    result = run(books, "--by", "company", "--out", out, "--paths", 2000)
    alone = run(books.filter(company="A"), "--paths", 2000)
    assert result["triangles"][0] == {"by": {"company": "A"}} | alone
    assert result["reserve"] == pytest.approx(3 * 31_754.43, abs=0.1)
    assert result["standard_error"] == pytest.approx(5**0.5 * alone["standard_error"])
    assert json.loads((out / "summary.json").read_text()) == result
    paths = pl.read_parquet(out / "paths.parquet")
    assert (paths.columns, paths.height) == (["company", "total"], 4000)
    each = paths["total"].to_numpy().reshape(2, -1)
    assert abs(np.corrcoef(each)[0, 1]) < 0.1
    assert np.quantile(each.sum(axis=0), 0.95) == pytest.approx(result["quantiles"]["0.95"])
    page = (out / "report.html").read_text()
    assert "&lt;i&gt;B" in page and "<i>B" not in page and "Incurred, as read" in page
    again = run(pl.read_csv(out / "triangle.csv"), "--by", "company")
    assert again["reserve"] == pytest.approx(result["reserve"])


def test_the_column_that_tells_triangles_apart_is_found_and_a_total_is_not_added(run, books):
    total = books.filter(company="A").with_columns(company=pl.lit("Total"))
    result = run(pl.concat([total, books]))
    assert [each["by"]["company"] for each in result["triangles"]] == ["A", "<i>B"]
    lines = pl.concat(books.with_columns(line=pl.lit(name)) for name in ("home", "motor"))
    assert len(run(lines, "--by", "line", "--by", "company")["triangles"]) == 4
    with pytest.raises(runoff.InputError, match="--by line --by company"):
        run(lines, "--by", "line")


def test_a_doubt_or_an_error_names_its_triangle(run):
    lines = ["line,origin,12,24,36", *(f"{n},{row}" for n in ("home", "motor") for row in ROWS)]
    result = run([*lines[:-1], "motor,2020,-50,,"])
    assert [codes(each) for each in result["triangles"]] == [[], ["negative-total"]]
    assert result["doubts"][0]["text"].startswith("motor: ")
    with pytest.raises(runoff.InputError, match='For line "motor"'):
        run([*lines, lines[-1]], "--by", "line")


def test_a_thin_list_of_movements_takes_the_diagonal_of_the_whole_file(run):
    big = ["2018,1,100", "2018,2,100", "2018,3,20", "2019,1,300", "2019,2,100", "2020,1,500"]
    thin = ["2018,1,10", "2018,3,10", "2019,1,10"]
    rows = [
        f"{n},{row}"
        for n, each in (("big", big), ("thin", thin), ("closed", thin[:1]))
        for row in each
    ]
    result = run(["line,origin,age,paid", *rows], "--incremental", "--by", "line")
    assert [each["reserve"] for each in result["triangles"]] == pytest.approx([RESERVE, 10, 0])


@pytest.mark.parametrize("shape", ["long", "longer", "stacked", "side by side", "case reserves"])
def test_the_quantities_of_a_book_come_together(books, auto_bi, shape):
    one, keys = books.filter(company="A").drop("company"), ["origin", "development"]
    longer = one.unpivot(index=keys, variable_name="measure")
    frame = {
        "long": one,
        "longer": longer,
        "stacked": longer.pivot("development", values="value"),
        "side by side": one.pivot("development", index=["origin", "premium"]),
        "case reserves": one.drop("incurred").with_columns(case_reserves=500),
    }[shape]
    read = read_file(frame, Reading())
    bundle = bundle_of(read.triangles[0], read.roles)
    assert bundle.triangle is bundle.paid
    np.testing.assert_array_equal(bundle.paid.cumulative, auto_bi.cumulative)
    np.testing.assert_array_equal(bundle.incurred.cumulative, auto_bi.cumulative + 500)
    assert (bundle.reported_counts.latest - bundle.closed_counts.latest == 7).all()
    assert bundle.premium.tolist() == [10 * year for year in range(1969, 1977)]


def test_frames_give_what_the_command_gives(run, books):
    result = runoff.triangle(books, by="company", tail=1.05, exclude=[(1970, 12)], paths=200)
    assert result.summary == run(books, "--by", "company", "--tail", 1.05, "--exclude", "1970:12")
    assert result.by_origin["reserve"].sum() == pytest.approx(result.mean)
    long = books.to_pandas().query("company == 'A'").sample(frac=1, random_state=0)
    by_age = long.pivot(index="origin", columns="development", values="paid").rename_axis(None)
    by_period = by_age.set_axis(pd.period_range("2019Q3", periods=8, freq="Q"))
    by_day = by_age.set_axis(pd.date_range("1969-01-01", periods=8, freq="YS"))
    both = long.pivot(index="origin", columns="development", values=["paid", "incurred"])
    for frame in (long, by_age, by_period, by_day, both, by_age.T):
        assert runoff.triangle(frame, paths=2).mean == pytest.approx(31_754.43, abs=0.01)
    with pytest.raises(runoff.InputError, match='Did you mean "tail"'):
        runoff.triangle(books, tale=1.05)


def test_results_show_as_tables_in_a_notebook(books):
    claims = pl.DataFrame({"claim_id": list("abc"), "kind": ["<i>B", "A", "A"]}).with_columns(
        accident_date=pl.Series(["2019-03-01", "2019-04-01", "2020-05-01"]),
        report_date=pl.Series(["2019-03-01", "2019-04-01", "2020-05-01"]),
    )
    days = ["2019-05-01", "2020-05-01", "2020-07-01"]
    payments = pl.DataFrame({"claim_id": list("abc"), "date": days, "paid": [100, 50, 3000]})
    settings = {"ledger": {"segment": "kind"}}
    reserve = runoff.reserve(
        claims, payments, as_of="2020-12-31", model="chain-ladder", paths=5, settings=settings
    )
    for result in (runoff.triangle(books, by="company", paths=20), reserve):
        html = result._repr_html_()
        assert f"<td>{result.mean:,.0f}</td>" in html
        assert "&lt;i&gt;B" in html and "<i>B" not in html


def test_a_name_spelled_two_ways_is_joined_or_doubted(run):
    lines = ["line,origin,12,24,36", *(f"{n},{row}" for n in ("home", "own car") for row in ROWS)]
    spaced = run([*lines[:-1], "own\u00a0car,2020,500,,"])
    assert (spaced["reserve"], spaced["doubts"]) == (pytest.approx(2 * RESERVE), [])
    assert "triangle-split" in codes(run([*lines[:-1], "Own cars,2020,500,,"]))


def test_the_only_sheet_of_numbers_is_found(tmp_path):
    def reserve(*sheets):
        with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
            pd.DataFrame({"Read me": ["Paid claims", "In euros"]}).to_excel(book, index=False)
            for name in sheets:
                cells = pl.read_csv("\n".join(wide()).encode()).to_pandas()
                cells.to_excel(book, sheet_name=name, index=False)
        return runoff.triangle(tmp_path / "book.xlsx", paths=2).mean

    assert reserve("Paid") == pytest.approx(RESERVE)
    with pytest.raises(runoff.InputError, match=r"\(Home, Motor\). Choose one with --sheet"):
        reserve("Home", "Motor")
