import json
from datetime import date
from functools import cache

import polars as pl
import pytest
from support import outside_data
from typer.testing import CliRunner

from runoff.cli import app
from runoff.data_contracts.contract.validation import validate
from runoff.data_contracts.errors import InputError
from runoff.data_contracts.layouts.extract import read_extract
from runoff.models.catalogue import Recipe
from runoff.models.forecast import Simulation
from runoff.models.model import fit
from runoff.models.triangles.chain_ladder import yearly_chain_ladder
from runoff.tasks.settings.file import load_settings
from runoff.tasks.triangle.publishing import FILES


def run(*arguments):
    result = CliRunner().invoke(app, ["triangle", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout) if "--json" in arguments else result.stdout


def write(path, cells, origins=range(1969, 1977)):
    columns = {str(age): column for age, column in enumerate(cells.T)}
    pl.DataFrame({"origin": origins, **columns}).fill_nan(None).write_csv(path)
    return path


@pytest.fixture
def file(auto_bi, tmp_path):
    return write(tmp_path / "auto.csv", auto_bi.cumulative)


def test_json_holds_the_reserve_its_error_and_the_origins(file):
    result = run(file, "--method", "chain-ladder", "--json")
    assert result["reserve"] == pytest.approx(31_754.43, abs=0.01)
    assert 0 < result["one_year_standard_error"] < result["standard_error"]
    assert result["by_origin"][1]["origin"] == "1970"
    assert result["by_origin"][1]["reserve"] == pytest.approx(67.24, abs=0.01)


def test_movements_give_the_same_as_totals(auto_bi, file, tmp_path):
    movements = write(tmp_path / "movements.csv", auto_bi.incremental)
    assert run(movements, "--incremental", "--json") == run(file, "--json")


def test_the_terminal_shows_a_total(file):
    total = next(line for line in run(file).splitlines() if line.startswith("Total"))
    assert total.split()[1:4] == ["90,937", "122,691", "31,754"]


def test_selections_reach_the_method(file):
    result = run(file, "--factors", "3,,1.2", "--tail", "1.05", "--exclude", "1970:1", "--json")
    first, second, third, *_, last = result["factors"]
    assert [step["applied"] for step in (first, third, last)] == pytest.approx([3, 1.2, 1.05])
    assert second["links"] == 5
    by_prior = run(file, "--method", "bornhuetter-ferguson", "--prior", "14000", "--json")
    options = ("--exposure", "20000", "--loss-ratio", "0.7", "--json")
    assert run(file, "--method", "bornhuetter-ferguson", *options)["reserve"] == by_prior["reserve"]


def test_the_folder_keeps_labels_as_text_and_its_triangle_reads_back(auto_bi, tmp_path):
    origins = ["<b>x</b>", "=$a$", *"cdefgh"]
    source, out = write(tmp_path / "odd.csv", auto_bi.cumulative, origins), tmp_path / "out"
    run(source, "--method", "best", "--paths", 50, "--tail", 1.01, "--out", out)
    page = (out / "report.html").read_text()
    assert {path.name for path in out.iterdir()} == set(FILES)
    assert "&lt;b&gt;x" in page and "<b>x" not in page
    assert "Choice of method" in page and "Heat maps" in page
    assert "'=$a$" in (out / "by_origin.csv").read_text()
    assert run(out / "triangle.csv", "--json")["reserve"] == pytest.approx(31_754.43, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--method", "clmplus"], "Did you mean"),
        (["--tail", "long"], "tail"),
        (["--factors", "0"], "factors"),
        (["--exclude", "1970"], "2015:12"),
        (["--grid", "month"], "for a ledger"),
        (["--paths", "0"], "paths is 0"),
        (["--prior", "1", "--loss-ratio", "1"], "either the prior"),
    ],
)
def test_bad_options_are_refused(file, arguments, message):
    with pytest.raises(InputError, match=message):
        run(file, *arguments)


def test_a_ledger_gives_each_kind_of_triangle(tmp_path):
    (tmp_path / "claims.csv").write_text(
        "claim_id,accident_date,report_date\n"
        "a,2019-03-01,2019-04-01\nb,2019-12-01,2020-02-01\nc,2020-05-01,2020-06-01\n"
    )
    (tmp_path / "transactions.csv").write_text(
        "claim_id,date,paid,case_reserve\na,2019-05-01,100,100\na,2020-05-01,50,20\n"
        "b,2020-03-01,50,180\nc,2020-07-01,30,70\nc,2021-07-01,999,0\n"
    )

    def reserve(*options):
        return run(tmp_path, "--as-of", "2020-12-31", "--json", *options)["reserve"]

    assert reserve() == pytest.approx(30)
    assert reserve("--value", "count") == pytest.approx(1)
    assert reserve("--value", "incurred") == pytest.approx(100 + 270)
    assert reserve("--origin", "report") == pytest.approx(40)
    with pytest.raises(InputError, match="--as-of"):
        run(tmp_path)


@cache
def outside_ledger(name):
    return validate(read_extract(load_settings(outside_data(name)))).ledger


@pytest.mark.parametrize(
    ("name", "year", "expected"),
    [
        ("splice-1", 2020, 254_112_811),
        ("splice-2", 2020, 344_891_013),
        ("splice-3", 2020, 352_465_772),
        ("splice-4", 2020, 447_246_182),
        ("splice-5", 2020, 630_111_982),
        ("loss-runs", 2015, 9_442_270),
        ("loss-runs", 2016, 9_151_600),
        ("loss-runs", 2017, 8_169_014),
        ("loss-runs", 2018, 6_293_434),
    ],
)
def test_known_chain_ladder_reserves(name, year, expected):
    snapshot = outside_ledger(name).as_of(date(year, 12, 31))
    until = date(2019, 12, 31) if name == "loss-runs" else None
    forecast = fit(Recipe(name="chain-ladder"), snapshot).forecast(
        snapshot, Simulation(until=until)
    )
    assert forecast.total.reserve.mean() == pytest.approx(expected, abs=1)
    assert yearly_chain_ladder(snapshot, until).sum() == pytest.approx(expected, abs=1)


def test_the_known_reserve_by_report_year():
    result = run(
        outside_data("hirem-baseline"), "--as-of", "2020-12-31", "--origin", "report", "--json"
    )
    assert result["reserve"] == pytest.approx(68_366_064, abs=1)
