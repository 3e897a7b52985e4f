"""The real flow, on embedded Prefect and MLflow."""

import json
import os
import socket
import sqlite3
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest
from support import run_command

from runoff.models.model import FittedModel

RUNOFF = Path(sys.executable).with_name("runoff")
OPTIONS = ["--as-of", "2020-12-31", "--model", "hierarchical-glm", "--paths", "50", "--seed", "7"]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def tracked_run(folder):
    run_command("generate", "baseline", "--claims", 1500, "--out", folder / "in")
    command = [RUNOFF, "reserve", "in", "--out", "out", *OPTIONS]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def rows(database, query):
    with sqlite3.connect(Path(os.environ["RUNOFF_HOME"]) / database) as connection:
        return connection.execute(query).fetchall()


def test_a_tracked_run_is_recorded_and_has_the_untracked_numbers(tmp_path):
    finished = tracked_run(tmp_path)
    assert (finished.returncode, finished.stderr) == (0, "")
    assert {path.name for path in tmp_path.iterdir()} == {"in", "out", "runoff-home"}
    run_command("reserve", tmp_path / "in", "--out", tmp_path / "plain", *OPTIONS, "--untracked")
    for name in ("claims.csv", "cashflows.csv", "model.json"):
        assert (tmp_path / "out" / name).read_bytes() == (tmp_path / "plain" / name).read_bytes()

    components = {"counts", "settlement", "payment", "size"}
    components |= {"prices", "closing-speed", "drift-correction"}
    assert rows("prefect/prefect.db", "SELECT name, state_type FROM flow_run") == [
        ("hierarchical-glm at 2020-12-31", "COMPLETED")
    ]
    tasks = dict(rows("prefect/prefect.db", "SELECT name, state_type FROM task_run"))
    assert {"Check the contract", "Write the report", *(f"Fit {n}" for n in components)} < set(
        tasks
    )
    assert set(tasks.values()) == {"COMPLETED"}

    summary = json.loads((tmp_path / "out/summary.json").read_text())
    parent, store = summary["mlflow_run_id"], "mlflow/mlflow.db"
    children = f"SELECT run_uuid FROM tags WHERE key = 'mlflow.parentRunId' AND value = '{parent}'"
    named = dict(rows(store, f"SELECT name, run_uuid FROM runs WHERE run_uuid IN ({children})"))
    assert set(named) == components
    assert rows(store, "SELECT DISTINCT status FROM runs") == [("FINISHED",)]
    for run in (parent, *named.values()):
        parameters = dict(rows(store, f"SELECT key, value FROM params WHERE run_uuid = '{run}'"))
        assert parameters["seed"] == "7"
        assert parameters["data_hash"] == summary["data_hash"]
        assert parameters["code_version"] == summary["code_version"]
    metrics = dict(rows(store, f"SELECT key, value FROM metrics WHERE run_uuid = '{parent}'"))
    tags = dict(rows(store, f"SELECT key, value FROM tags WHERE run_uuid = '{parent}'"))
    doubts = {f"doubt.{each['code']}": each["text"] for each in summary["doubts"]}
    assert metrics["doubts"] == len(doubts) and doubts.items() <= tags.items()
    assert (tags["doubts"] == "none") == (not doubts)
    assert metrics["reserve.total.mean"] == summary["reserve"]["total"]["mean"]
    (stored,) = Path(os.environ["RUNOFF_HOME"]).rglob("model.json")
    assert set(FittedModel.from_json(stored.read_text()).components) == components


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variable", "path"), [("MLFLOW_TRACKING_URI", ""), ("PREFECT_API_URL", "/api")]
)
def test_a_server_that_is_down_ends_in_a_message(tmp_path, monkeypatch, variable, path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        monkeypatch.setenv(variable, f"http://127.0.0.1:{reserved.getsockname()[1]}{path}")
        finished = tracked_run(tmp_path)
    assert finished.returncode == 2 and "Traceback" not in finished.stderr
    assert variable in finished.stderr and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_ui_serves_both_pages_on_the_state_of_past_runs(tmp_path):
    assert tracked_run(tmp_path).returncode == 0
    prefect, mlflow = free_port(), free_port()

    def post(port, path, body):
        address, headers = f"http://127.0.0.1:{port}{path}", {"Content-Type": "application/json"}
        with urllib.request.urlopen(urllib.request.Request(address, body, headers)) as response:
            return response.read().decode()

    command = [RUNOFF, "ui", "--prefect-port", str(prefect), "--mlflow-port", str(mlflow)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as ui:
        try:
            assert any("Ctrl-C" in line for line in ui.stdout)
            name = "hierarchical-glm at 2020-12-31"
            assert name in post(prefect, "/api/flow_runs/filter", b"{}")
            assert name in post(mlflow, "/api/2.0/mlflow/runs/search", b'{"experiment_ids": ["1"]}')
            assert "<html" in post(prefect, "/", None) and "<html" in post(mlflow, "/", None)
        finally:
            ui.terminate()
    for port in (prefect, mlflow):
        socket.create_server(("127.0.0.1", port)).close()
