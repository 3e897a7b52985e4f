"""`runoff monthly` and `runoff reproduce`, without servers."""

import itertools
import json
import threading
from datetime import UTC, date, datetime

import openpyxl
import polars as pl
import pytest
from books import close, closes, pack, published, refused, succeed, write_settings
from support import run_command

from runoff.models.committee.movement import CHANGES
from runoff.tasks import steps
from runoff.tasks.closes import archive
from runoff.tasks.closes.book import last_month_end, month_end_by, open_book
from runoff.tasks.platform import tracking

OVERRIDE = {"segment": "T1", "adjustment": 5000, "author": "=1+1", "reason": "A ruling"}


def test_the_month_comes_from_the_scheduled_time_in_its_time_zone():
    moment = datetime(2020, 2, 29, 23, 30, tzinfo=UTC)
    assert last_month_end("UTC", moment) == date(2020, 1, 31)
    assert last_month_end("Europe/Brussels", moment) == date(2020, 2, 29)
    assert month_end_by(date(2020, 3, 30)) == month_end_by(date(2020, 2, 29)) == date(2020, 2, 29)


def test_missed_months_are_caught_up_through_a_change_of_model(book):
    committee = {"overrides": [OVERRIDE | {"since": date(2020, 12, 1)}], "yield_curve": {"1": 0.03}}
    write_settings(book, model={"name": "hierarchical-glm"}, committee=committee)
    assert "PROVISIONAL" in succeed(
        "monthly", book, "--as-of", "2020-12-31", "--catch-up", "--untracked"
    )
    months = [pack(book, f"2020-{day}/r1") for day in ("10-31", "11-30", "12-31")]
    for before, after in itertools.pairwise(months):
        moved = after["movement"]["total"]
        assert moved["opening"] == before["reserve"]["booked"]
        assert moved["closing"] == after["reserve"]["booked"]
        assert moved["opening"] + sum(map(moved.get, CHANGES)) == pytest.approx(
            moved["closing"], abs=1e-6
        )
    november, december = (each["movement"]["total"] for each in months[1:])
    assert november["change_of_model"] != 0 and november["judgement"] == 0
    assert december["change_of_model"] == 0 and december["judgement"] == 5000
    assert december["refit"] != 0 and december["new_accidents"] > 0
    rows = pl.read_csv(book / "transactions.csv").filter(pl.col("date").str.starts_with("2020-12"))
    assert december["payments"] == pytest.approx(-rows["paid"].sum())

    folder, versus = closes(book) / "2020-12-31/r1", months[2]["actual_vs_expected"]["total"]
    behind = pl.read_csv(folder / "experience.csv")["difference"].sum()
    assert behind - versus["expected_late"] == pytest.approx(versus["difference"], abs=0.01)
    workbook = openpyxl.load_workbook(folder / "pack.xlsx")
    assert dict(workbook["Summary"].values)["Booked reserve"] == december["closing"]
    assert (workbook["Judgement"]["F2"].value, workbook["Judgement"]["F2"].data_type) == (
        "=1+1",
        "s",
    )
    assert "already closed" in close(book, "2020-12-31", "--catch-up").out

    (book / "transactions.csv").unlink()
    assert "is reproduced" in succeed("reproduce", folder)


def test_a_rerun_is_a_new_revision_and_overwrites_nothing(book):
    before = published(book)
    assert "revision 2" in close(book, "2020-11-15").out
    assert before.items() < published(book).items()
    assert pack(book, "2020-10-31/r2")["reserve"] == pack(book, "2020-10-31/r1")["reserve"]


def test_a_second_run_waits_for_the_first(book):
    entered = threading.Event()

    def second():
        with archive.locked(closes(book)):
            entered.set()

    with archive.locked(closes(book)):
        (thread := threading.Thread(target=second)).start()
        assert not entered.wait(0.3)
    thread.join(60)
    assert entered.is_set()


def test_rewritten_history_and_vanished_claims_are_reported(book):
    rows, claims = (pl.read_csv(book / f"{name}.csv") for name in ("transactions", "claims"))
    kept = pl.col("claim_id") != rows["claim_id"][0]
    changed = rows.filter(kept)
    changed[0, "paid"] += 100
    changed.write_csv(book / "transactions.csv")
    claims.filter(kept).write_csv(book / "claims.csv")
    said = close(book, "2020-11-30").out
    assert "have vanished: 1 claim" in said and "rewritten: 1 claim(s)" in said
    assert pack(book, "2020-11-30/r1")["restatements"] == {"paid to date": 1, "vanished": 1}


def test_a_passing_fault_is_retried(book, monkeypatch):
    faults, read = [OSError("The share is offline")], steps.read_extract

    def flaky(settings):
        if faults:
            raise faults.pop()
        return read(settings)

    monkeypatch.setattr(steps, "read_extract", flaky)
    finished = close(book, "2020-11-30")
    assert finished.status == 0 and "Attempt 1 failed" in finished.out


def test_a_contract_failure_is_not_retried_and_calls_the_webhook(book, webhook):
    write_settings(book, monthly={"webhook": webhook[0]})
    with (book / "transactions.csv").open("a") as file:
        file.write("SECRET-7,2020-11-05,10\n")
    finished = close(book, "2020-11-30")
    assert finished.status == 2 and "Attempt" not in finished.out
    (call,) = webhook[1]
    assert (call["name"], call["as_of"], call["kind"]) == ("motor", "2020-11-30", "contract")
    assert "SECRET" in finished.error and "SECRET" not in json.dumps(call)


def test_last_months_extract_is_not_published_as_a_quiet_month(book):
    write_settings(book, monthly={"retries": 1})
    rows = pl.read_csv(book / "transactions.csv").filter(pl.col("date") <= "2020-10-31")
    rows.write_csv(book / "transactions.csv")
    claims = pl.read_csv(book / "claims.csv").filter(pl.col("report_date") <= "2020-10-31")
    closed = pl.when(pl.col("close_date") <= "2020-10-31").then("close_date")
    claims.with_columns(closed).write_csv(book / "claims.csv")
    finished = close(book, "2020-11-30")
    assert finished.status == 2 and "stale_days" in finished.error and "Attempt 1" in finished.out


def test_mlflow_failing_at_the_last_step_publishes_nothing(book, monkeypatch):
    def down(_texts):
        raise tracking.TrackingError("MLflow cannot be used.")

    before = published(book)
    monkeypatch.setattr(tracking, "log_texts", down)
    assert close(book, "2020-11-30").status == 2
    assert published(book) == before
    assert {each.name for each in closes(book).iterdir()} <= {".lock", "2020-10-31"}


def test_reproduction_notices_other_figures_and_changed_files(book):
    folder = closes(book) / "2020-10-31/r1"
    record = json.loads((folder / "record.json").read_text())
    record["basis"]["seed"] = 1
    (folder / "record.json").write_text(json.dumps(record))
    finished = run_command("reproduce", folder)
    assert finished.status == 1 and "risk_adjustment was" in finished.out
    (folder / "claims.csv").write_text("")
    assert "changed after it was published" in refused("reproduce", folder)
    (folder / "record.json").write_text(json.dumps(record | {"format": 2}))
    assert "Upgrade" in refused("reproduce", folder)
    assert "is not a close" in refused("reproduce", book)


def test_a_stored_snapshot_and_recipe_come_back_the_same(book):
    stored = archive.published(closes(book))[0]
    assert stored.snapshot().digest() == stored.record.data_hash
    assert stored.record.basis.as_stated.model_fields_set == {"name", "grid", "diagnostics"}


def test_each_month_reads_its_own_curve(book):
    write_settings(book, committee={"yield_curve_file": "curve-{as_of}.csv"})
    (book / "curve-2020-11-30.csv").write_text("Years;Rate\n1;0,02\n10;0,025\n")
    (book / "curve-2020-12-31.csv").write_text("years,rate\n1,0.02\n2,2.5\n")
    assert open_book(book).committee(date(2020, 11, 30)).yield_curve == {1: 0.02, 10: 0.025}
    error = close(book, "2020-12-31").error
    assert "curve-2020-12-31.csv" in error and "0.03 for 3%" in error
    late = close(book, "2021-01-31")
    assert "Attempt 2 failed" in late.out and "curve-2021-01-31.csv does not exist" in late.error
