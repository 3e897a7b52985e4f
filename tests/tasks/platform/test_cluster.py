"""Work on a real Dask scheduler with two worker processes, on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
from support import generated_snapshot, run_command

from runoff.models.catalogue import Recipe
from runoff.models.forecast import Simulation
from runoff.models.model import fit
from runoff.models.treaty import Treaty
from runoff.tasks.platform import cluster

DASK = Path(sys.executable).with_name("dask")


def test_shards_add_up_to_the_whole_in_any_order():
    snapshot = generated_snapshot()
    model, shards = fit(Recipe(name="hierarchical-glm"), snapshot), []

    def backwards(function, shared, jobs):
        shards.extend(jobs)
        return [function(shared, job) for job in jobs[::-1]]

    local = Simulation(400, treaty=Treaty(deductible=3000))
    whole, parts = (
        model.forecast(snapshot, each) for each in (local, replace(local, spread=backwards))
    )
    assert len(shards) > 2 and parts.paths.equals(whole.paths) and parts.claims.equals(whole.claims)
    assert parts.cashflows.equals(whole.cashflows) and (parts.ceded.rbns == whole.ceded.rbns).all()


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    """The scheduler's address, and its workers."""
    folder, processes = tmp_path_factory.mktemp("dask"), []
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", folder / "scheduler.json"]
    worker = [DASK, "worker", "--nthreads", "1", "--no-nanny", "--memory-limit", "0", *common]
    with (folder / "log").open("w") as log:
        for command in ([DASK, "scheduler", "--port", "0", *common], worker, worker):
            processes.append(subprocess.Popen(command, stdout=log, stderr=log, cwd=folder))
    try:
        while not (
            (folder / "scheduler.json").exists() and (folder / "scheduler.json").read_text()
        ):
            assert processes[0].poll() is None, (folder / "log").read_text()
            time.sleep(0.2)
        yield json.loads((folder / "scheduler.json").read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture
def ledger(tmp_path):
    run_command("generate", "baseline", "--claims", 3000, "--out", tmp_path / "in")
    return tmp_path / "in"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "options", "files"),
    [
        ("reserve", (), ("claims.csv", "cashflows.csv")),
        ("tune", ("--only", "settlement", "--folds", 2), ("recipe.toml", "trials.csv")),
    ],
)
def test_a_cluster_gives_the_local_numbers(dask, ledger, tmp_path, command, options, files):
    arguments = [command, ledger, "--as-of", "2020-12-31", "--model", "hierarchical-glm", *options]
    assert run_command(*arguments, "--untracked", "--out", tmp_path / "here").status == 0
    assert (
        run_command(
            *arguments, "--untracked", "--out", tmp_path / "there", "--dask", dask[0]
        ).status
        == 0
    )
    for name in files:
        assert (tmp_path / "there" / name).read_bytes() == (tmp_path / "here" / name).read_bytes()


@pytest.mark.slow
def test_killing_a_worker_loses_no_date_of_a_back_test(dask, ledger, tmp_path, monkeypatch):
    arguments = [
        "backtest",
        ledger,
        "--from",
        "2018-01-31",
        "--to",
        "2019-12-31",
        "--every",
        "month",
    ]
    arguments += ["--model", "hierarchical-glm", "--paths", 50, "--untracked", "--out"]
    kept = Path(os.environ["RUNOFF_HOME"])
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(run_command, *arguments, tmp_path / "there", "--dask", dask[0])
        while len(list(kept.rglob("*.json"))) < 8 and not running.done():
            time.sleep(0.02)
        dask[1][0].kill()
        assert not running.done() and running.result().status == 0
    monkeypatch.setenv("RUNOFF_HOME", str(tmp_path / "fresh"))
    run_command(*arguments, tmp_path / "here", "--workers", 1)
    assert (tmp_path / "there/scores.csv").read_bytes() == (
        tmp_path / "here/scores.csv"
    ).read_bytes()


@pytest.mark.slow
def test_a_scheduler_that_is_down_ends_in_a_message(ledger, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        arguments = ["--as-of", "2020-12-31", "--out", tmp_path / "out", "--dask", address]
        finished = run_command("reserve", ledger, *arguments)
    assert finished.status == 2 and "No Dask scheduler answers" in finished.error
