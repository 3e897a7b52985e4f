import json
import os
import sqlite3
import subprocess
import sys
import time
from datetime import date
from pathlib import Path

import polars as pl
import pytest
from support import run_command

import runoff
from runoff.models.portfolios.scenarios import generate
from runoff.tasks.backtest import dates as backtests
from runoff.tasks.platform.parallel import WorkerLost, run_all

SMALL = generate("baseline", 1500)
RUNOFF = Path(sys.executable).with_name("runoff")
MODELS = ["--model", "hierarchical-glm", "--model", "chain-ladder", "--paths", "50"]


def backtest(transactions=SMALL.transactions, **options):
    usual = {"first": "2018-06-30", "last": "2018-12-31", "paths": 50, "workers": 1}
    usual |= {"models": ["hierarchical-glm", "chain-ladder"], "settings": SMALL.settings}
    return runoff.backtest(SMALL.claims, transactions, **usual | options)


@pytest.fixture
def ledger(tmp_path):
    run_command("generate", "baseline", "--claims", 1500, "--out", tmp_path / "in")
    return tmp_path / "in"


def test_a_row_is_that_dates_reserve_beside_what_was_paid(tmp_path):
    result = backtest(out=tmp_path / "out")
    table = pl.read_csv(tmp_path / "out/backtest.csv", try_parse_dates=True)
    assert table.columns[:9] == [
        *("as_of", "model", "predicted", "actual", "percentage_error"),
        *("q05", "q95", "percentile", "crps"),
    ]
    day, until = date(2018, 9, 30), date(2020, 9, 30)
    happened = SMALL.claims.filter(pl.col("accident_date") <= day).select("claim_id")
    paid = (
        SMALL.transactions.join(happened, on="claim_id")
        .filter(pl.col("date").is_between(day, until, closed="right"))["paid"]
        .sum()
    )
    for row in table.filter(as_of=day).iter_rows(named=True):
        alone = runoff.reserve(
            *SMALL.tables.values(),
            settings=SMALL.settings,
            as_of=day,
            until=until,
            model=row["model"],
            paths=50,
        )
        assert (row["predicted"], row["actual"]) == pytest.approx((alone.mean, paid))
        assert row["percentage_error"] == pytest.approx(100 * (alone.mean - paid) / paid)
        assert row["percentile"] == (alone.paths["total"] < paid).mean()
        assert row["q95"] == pytest.approx(alone.summary["reserve"]["total"]["quantiles"]["0.95"])
    scored = set(result.scores.filter(model="hierarchical-glm").select("quantity", "part").rows())
    assert len(scored) == 10 and result.claim_scores["concordance"].min() > 0.5
    assert result.ranking["relative_crps"].is_sorted() and table.height == 6
    assert "Ranking" in (tmp_path / "out/report.html").read_text()


def test_results_are_reused_only_for_the_same_data_and_settings():
    options = {"models": ["chain-ladder"], "first": "2018-12-31"}
    first = backtest(**options)
    assert (first.reused, backtest(**options).reused) == (0, 1)
    later = pl.col("date") > date(2020, 1, 1)
    a_cent_more = SMALL.transactions.with_columns(pl.col("paid") + 0.01 * later)
    changed = backtest(a_cent_more, **options)
    assert changed.reused == 0 and changed.dates["actual"][0] > first.dates["actual"][0]
    for change in ({"seed": 1}, {"paths": 51}, {"horizon": "1y"}, {"settings": {}}):
        assert backtest(**options | change).reused == 0
    for path in Path(os.environ["RUNOFF_HOME"]).rglob("*.json"):
        path.write_text(path.read_text()[:40])
    again = backtest(**options)
    assert again.reused == 0 and again.dates.equals(first.dates)


def test_choices_are_made_at_the_first_date():
    result = backtest(first="2014-12-31", last="2019-12-31", every="5 years", settings={})
    alone = runoff.reserve(
        *SMALL.tables.values(), as_of="2019-12-31", model="hierarchical-glm", paths=2
    )
    assert result.summary["recipes"]["hierarchical-glm"]["grid"] == "quarter"
    assert alone.summary["grid"] == "year"


def test_a_date_that_fails_is_reported_and_the_rest_go_on(monkeypatch, tmp_path):
    real = backtests.run_trial

    def flaky(recipe, snapshot, *rest):
        if snapshot.as_of.year == 2017:
            raise ZeroDivisionError("<b>oops</b>")
        return real(recipe, snapshot, *rest)

    monkeypatch.setattr(backtests, "run_trial", flaky)
    options = {
        "first": "2011-12-31",
        "last": "2019-12-31",
        "every": "2 years",
        "models": "chain-ladder",
    }
    dates = backtest(**options, out=tmp_path / "out").dates
    assert dates["status"].to_list() == ["failed", "ok", "ok", "failed", "ok"]
    assert "No claim is on file" in dates["message"][0] and dates["predicted"][3] is None
    assert "&lt;b&gt;oops" in (tmp_path / "out/report.html").read_text()
    monkeypatch.setattr(backtests, "run_trial", real)
    assert backtest(**options).dates["status"][3] == "ok"


def test_a_back_test_that_scores_nothing_exits_with_status_2(ledger, tmp_path):
    dates = ["--from", "2005-01-01", "--to", "2005-06-01", "--untracked"]
    finished = run_command("backtest", ledger, *dates, *MODELS, "--out", tmp_path / "out")
    assert finished.status == 2 and "No claim is on file" in finished.error


@pytest.mark.slow
def test_killed_half_way_and_resumed_it_gives_the_same_files(ledger, tmp_path, monkeypatch):
    arguments = ["backtest", ledger, "--from", "2018-01-31", "--to", "2019-08-31", *MODELS]
    arguments += ["--every", "month", "--untracked", "--out"]
    kept = Path(os.environ["RUNOFF_HOME"])
    command = [RUNOFF, *arguments, tmp_path / "resumed", "--workers", "2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        while len(list(kept.rglob("*.json"))) < 22 and process.poll() is None:
            time.sleep(0.02)
        process.kill()
        process.stdout.read()  # This ends only once the workers have gone too.
    assert not (tmp_path / "resumed").exists()
    assert "Resumed" in run_command(*arguments, tmp_path / "resumed", "--workers", 1).out
    monkeypatch.setenv("RUNOFF_HOME", str(tmp_path / "fresh"))
    assert "Resumed" not in run_command(*arguments, tmp_path / "unbroken", "--workers", 1).out
    for path in (tmp_path / "unbroken").iterdir():
        assert path.read_bytes() == (tmp_path / "resumed" / path.name).read_bytes()


@pytest.mark.slow
def test_a_job_that_kills_its_process_costs_only_itself():
    done = dict(run_all(lambda bad, job: os._exit(1) if job == bad else 2 * job, 1, range(5), 2))
    assert isinstance(done.pop(1), WorkerLost) and done == {0: 0, 2: 4, 3: 6, 4: 8}


def test_a_study_scores_counts_and_amounts_of_each_portfolio(tmp_path):
    design = [
        "--scenario",
        "baseline",
        "--scenario",
        "claim-mix",
        "--portfolios",
        2,
        "--claims",
        2000,
    ]
    design += ["--reported-only", "--workers", 1, "--untracked"]
    assert run_command("study", *design, *MODELS, "--out", tmp_path / "out").status == 0
    scores = pl.read_csv(tmp_path / "out/scores.csv")
    assert scores.height == 2 * 2 * 2 * 3 and set(scores["part"]) == {"rbns"}
    assert scores["percentage_error"].abs().median() < 15
    assert "Error by scenario" in (tmp_path / "out/report.html").read_text()


@pytest.mark.slow
def test_mlflow_holds_each_models_series(ledger, tmp_path):
    dates = ["--from", "2011-12-31", "--to", "2017-12-31", "--every", "3 years"]
    subprocess.run(
        [RUNOFF, "backtest", ledger, *dates, *MODELS, "--out", tmp_path / "out"], check=True
    )
    with sqlite3.connect(Path(os.environ["RUNOFF_HOME"]) / "mlflow/mlflow.db") as store:
        series = store.execute(
            "SELECT name, value FROM metrics JOIN runs USING (run_uuid) "
            "WHERE key = 'percentage_error' ORDER BY step, name DESC"
        ).fetchall()
    table = pl.read_csv(tmp_path / "out/backtest.csv").filter(status="ok")
    assert series == table.select("model", "percentage_error").rows() and len(series) == 4
    assert json.loads((tmp_path / "out/summary.json").read_text())["dates"] == 3
