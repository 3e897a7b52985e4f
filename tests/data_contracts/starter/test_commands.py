"""`runoff init` and `runoff validate`."""

from dataclasses import astuple

import polars as pl
import pytest
import xlsxwriter
from ledgers import CLAIMS, TRANSACTIONS, digest, load, sample, write
from support import run_command

pytestmark = pytest.mark.usefixtures("quick_gate")

THEIR_CLAIMS = CLAIMS.replace(
    "claim_id,accident_date,report_date,close_date", "Claim No,Date of Loss,Notified,Settled On"
)
THEIR_PAYMENTS = TRANSACTIONS.replace(
    "claim_id,date,paid,case_reserve", "ClaimRef,Posting Date,Amount,Outstanding"
)


def run(*arguments):
    status, *printed = astuple(run_command(*arguments))
    return status, "".join(printed)


def test_init_maps_the_columns_and_leaves_movement_or_balance_to_the_user(tmp_path):
    folder = write(tmp_path / "theirs", a=THEIR_PAYMENTS, b=THEIR_CLAIMS)
    status, said = run("init", folder / "a.csv", folder / "b.csv")
    assert status == 0
    assert "running total?" in said
    status, said = run("validate", folder)
    assert status == 2
    assert '"paid" or "cumulative_paid"' in said
    text = (folder / "runoff.toml").read_text()
    answered = text.replace("# paid =", "paid =").replace("# case_reserve =", "case_reserve =")
    assert digest(load(folder, answered)) == digest(sample(tmp_path / "ours"))


def test_init_finds_the_tables_of_a_workbook_and_overwrites_nothing(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "extract.xlsx") as book:
        book.add_worksheet("Empty")
        for name, text in {'Sheet "1"': CLAIMS, "Sheet 2": TRANSACTIONS}.items():
            pl.read_csv(text.encode(), try_parse_dates=True).write_excel(book, name)
    assert run("init", tmp_path / "extract.xlsx")[0] == 0
    assert digest(load(tmp_path)) == digest(sample(tmp_path / "ours"))
    assert run("init", tmp_path / "extract.xlsx")[0] == 2
    assert run("init", tmp_path / "extract.xlsx", "--force")[0] == 0


def test_init_asks_only_what_the_file_leaves_open(tmp_path):
    rows = (
        "Claim;Loss Date;Reported;Status;Total Paid;Final Cost\n1;01/02/2020;03/02/2020;Z;1.200;5\n"
    )
    write(tmp_path, run_2020_12_31=rows)
    said = run("init", tmp_path / "run_2020_12_31.csv")[1]
    assert [line.split()[1:4] for line in said.splitlines() if line.startswith("  - ")] == [
        ["Does", "the", "day"],
        ["Which", "is", "the"],
        ["Which", "statuses", "mean"],
        ["Is", '"Total', 'Paid"'],
    ]
    assert "Final Cost (may give the answer away)" in (tmp_path / "runoff.toml").read_text()


def test_validate_prints_a_verdict_and_writes_its_page_either_way(tmp_path):
    folder, out = (
        write(tmp_path / "ledger", claims=CLAIMS, transactions=TRANSACTIONS),
        tmp_path / "out",
    )
    status, said = run("validate", folder, "--as-of", "2020-12-31", "--out", out)
    assert (status, said.splitlines()[0]) == (0, "Valid: 2 claims at 2020-12-31, 1 open.")
    assert "meets its contract" in (out / "quality.html").read_text()

    write(folder, transactions=TRANSACTIONS + "8,2020-05-01,5,\n")
    status, said = run("validate", folder, "--out", out)
    assert status == 2
    assert str(out / "rejected.csv") in said
    assert pl.read_csv(out / "rejected.csv").select("row", "rule").rows() == [(8, "unknown_claim")]
    assert "cannot be used" in (out / "quality.html").read_text()

    write(folder, transactions="")
    assert run("validate", folder, "--out", out)[0] == 2
    assert "is empty" in (out / "quality.html").read_text()
