import csv
import json
import subprocess
import sys
from datetime import date

import openpyxl
import polars as pl
import pytest
from support import outside_data, run_command

import runoff
from runoff.models.portfolios.scenarios import generate
from runoff.tasks.reserve import publishing

OPTIONS = ("--as-of", "2020-12-31", "--model", "hierarchical-glm", "--paths", 50, "--untracked")
OUTPUTS = {
    "summary.json",
    "claims.csv",
    "cashflows.csv",
    "paths.parquet",
    "reserve.xlsx",
    "report.html",
}
SMALL = generate("baseline", 1500)


@pytest.fixture
def ledger(tmp_path):
    assert (
        run_command("generate", "baseline", "--claims", 1500, "--out", tmp_path / "in").status == 0
    )
    return tmp_path / "in"


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def test_the_outputs_agree_with_each_other_and_with_the_ledger(ledger, tmp_path):
    out = tmp_path / "out"
    finished = run_command("reserve", ledger, "--out", out, *OPTIONS)
    assert finished.status == 0 and {path.name for path in out.iterdir()} >= OUTPUTS
    summary = summary_in(out)
    total, rbns = summary["reserve"]["total"], summary["reserve"]["rbns"]
    paid = SMALL.transactions.filter(pl.col("date") <= SMALL.as_of)["paid"].sum()
    assert summary["paid_to_date"] == pytest.approx(paid, abs=0.005)
    assert list(total["quantiles"]) == ["0.005", "0.05", "0.5", "0.75", "0.95", "0.995"]
    stages = ["read", "validate", "features", "fit", "simulate", "check", "report"]
    assert list(summary["seconds"]) == stages

    claims, flows = pl.read_csv(out / "claims.csv"), pl.read_csv(out / "cashflows.csv")
    assert claims.columns == [
        *("claim_id", "paid_to_date", "case_reserve", "reserve_mean", "reserve_sd"),
        *("q05", "q50", "q95"),
    ]
    assert claims.height == summary["claims"]["reported"]
    assert claims["reserve_mean"].sum() == pytest.approx(rbns["mean"])
    assert flows.columns == ["period_end", "segment", "rbns", "ibnr", "total"]
    for parts in (
        flows["total"],
        pl.read_parquet(out / "paths.parquet")["total"] / 50,
        [row["reserve"] for row in summary["segments"]],
        [row["reserve"] for row in summary["accident_years"]],
    ):
        assert sum(parts) == pytest.approx(total["mean"])
    assert openpyxl.load_workbook(out / "reserve.xlsx")["Summary"]["B2"].value == pytest.approx(
        total["mean"]
    )
    page = (out / "report.html").read_text()
    assert f"{total['mean']:,.0f}" in page and f"{total['mean']:,.0f}" in finished.out
    assert "http" not in page.replace("http-equiv", "").split("base64")[0] and "<script" not in page


def test_frames_give_the_numbers_of_files(ledger):
    options = {"as_of": "2020-12-31", "model": "hierarchical-glm", "paths": 50}
    from_files = runoff.reserve(ledger, **options)
    for frames in (
        (SMALL.claims, SMALL.transactions),
        (SMALL.claims.to_pandas(), SMALL.transactions.to_pandas()),
    ):
        from_frames = runoff.reserve(*frames, settings=SMALL.settings, **options)
        assert from_frames.paths.equals(from_files.paths)
        assert from_frames.summary["data_hash"] == from_files.summary["data_hash"]


def test_users_text_stays_text(tmp_path):
    is_open = pl.col("close_date") > date(2022, 1, 1)
    names = {"T1": "=1+1", "T2": "<b>$x^$</b>", "T3": 'a"; --'}
    renamed = {
        SMALL.claims.filter(is_open, pl.col("report_date").dt.year() == 2019)["claim_id"][0]: "=2+2"
    }
    runoff.reserve(
        SMALL.claims.with_columns(
            pl.col("type").replace(names), pl.col("claim_id").replace(renamed)
        ),
        SMALL.transactions.with_columns(pl.col("claim_id").replace(renamed)),
        settings=SMALL.settings,
        as_of=SMALL.as_of,
        model="hierarchical-glm",
        paths=20,
        out=tmp_path / "out",
    )
    page = (tmp_path / "out/report.html").read_text()
    assert "&lt;b&gt;$x^$" in page and "<b>$x" not in page
    for name in ("claims.csv", "cashflows.csv"):
        cells = [
            cell
            for row in csv.reader((tmp_path / "out" / name).read_text().splitlines())
            for cell in row
        ]
        assert not any(cell.startswith("=") for cell in cells) and {"'=1+1", "'=2+2"} & set(cells)
    book = openpyxl.load_workbook(tmp_path / "out/reserve.xlsx")
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert {"=1+1", "=2+2"} <= {cell.value for cell in cells}
    assert not any(cell.data_type == "f" for cell in cells)


def test_a_broken_ledger_names_the_place_and_the_remedy_and_writes_nothing(ledger, tmp_path):
    lines = (ledger / "transactions.csv").read_text().splitlines()
    lines[11] = lines[11].rsplit(",", 1)[0] + ",twelve"
    (ledger / "transactions.csv").write_text("\n".join(lines))
    finished = run_command("reserve", ledger, "--out", tmp_path / "out", *OPTIONS)
    assert finished.status == 2
    for part in ("transactions.csv", "row 12", "paid", "twelve", "quarantine"):
        assert part in finished.error
    assert {path.name for path in tmp_path.iterdir()} == {"in", "runoff-home"}


def test_a_failure_while_writing_leaves_the_earlier_run_whole(ledger, tmp_path, monkeypatch):
    out = tmp_path / "out"
    run_command("reserve", ledger, "--out", out, *OPTIONS)
    before = {path: path.read_bytes() for path in out.rglob("*.*")}

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(publishing, "write_workbook", full_disk)
    finished = run_command("reserve", ledger, "--out", out, *OPTIONS, "--seed", 1)
    assert finished.status == 2 and "No space left" in finished.error
    assert {path: path.read_bytes() for path in out.rglob("*.*")} == before
    assert not list(tmp_path.glob(".out*"))


def test_a_folder_of_other_files_is_never_replaced(ledger):
    (ledger / "runoff.toml").unlink()
    before = (ledger / "claims.csv").read_bytes()
    assert run_command("reserve", ledger, "--out", ledger, *OPTIONS).status == 2
    assert run_command("generate", "baseline", "--claims", 100, "--out", ledger).status == 2
    (ledger / "transactions.csv").unlink()
    assert run_command("demo", "--out", ledger, "--untracked").status == 2
    assert (ledger / "claims.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--model", "hierarchical-gml"), 'Did you mean "hierarchical-glm"'),
        (("--counts", "opd"), "no count model"),
        (("--paths", 0), "paths"),
        (("--seed", -1), "seed"),
        (("--until", "2020-01-01"), "not after the valuation date"),
        (("--as-of", "31/12/2020"), "2020-12-31"),
        (("--as-of", "2001-01-01"), "later valuation date"),
    ],
)
def test_a_bad_option_is_refused_with_a_remedy(ledger, tmp_path, options, message):
    finished = run_command("reserve", ledger, "--out", tmp_path / "out", *OPTIONS, *options)
    assert finished.status == 2 and message in finished.error
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "as_of", "paid"),
    [
        ("loss-runs", "2016-12-31", 26_670_273.02),
        ("australia-injury", "1997-06-30", None),
        ("splice-1", "2020-12-31", None),
    ],
)
def test_it_runs_on_outside_data(name, as_of, paid, tmp_path):
    out = tmp_path / "out"
    assert (
        run_command("reserve", outside_data(name), "--out", out, *OPTIONS, "--as-of", as_of).status
        == 0
    )
    summary = summary_in(out)
    assert 0.3 < summary["reserve"]["total"]["mean"] / summary["chain_ladder"] < 3
    assert paid is None or summary["paid_to_date"] == pytest.approx(paid, abs=0.005)


def test_help_imports_nothing_heavy():
    code = (
        "import sys, runoff.cli; print(*sorted({'numpy', 'polars', 'pydantic'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_a_long_sheet_of_claims_keeps_the_largest_and_says_so(ledger, tmp_path, monkeypatch):
    monkeypatch.setattr("runoff.tasks.reserve.workbook.MOST_CLAIMS", 10)
    assert run_command("reserve", ledger, "--out", tmp_path / "out", *OPTIONS).status == 0
    book = openpyxl.load_workbook(tmp_path / "out/reserve.xlsx")
    largest = pl.read_csv(tmp_path / "out/claims.csv", infer_schema=False).sort(
        pl.col("reserve_mean").cast(pl.Float64), descending=True
    )
    ids = [row[0] for row in book["Largest 10 claims"].iter_rows(min_row=2, values_only=True)]
    assert ids == largest["claim_id"].head(10).to_list()
    assert any("claims.csv holds every claim" in text for _, text in book["Run"].values)
