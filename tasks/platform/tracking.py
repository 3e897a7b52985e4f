"""Recording runs in MLflow. Outside a tracked flow, nothing is recorded."""

import math
import os
import re
import tempfile
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock

from runoff.data_contracts.errors import InputError
from runoff.tasks.platform.environment import set_defaults, state_folder
from runoff.tasks.platform.files import home, whole_folder, write_texts
from runoff.tasks.platform.version import code_version

if TYPE_CHECKING:
    from mlflow import MlflowClient

LONGEST_VALUE = 6000


@dataclass(frozen=True)
class _Run:
    client: "MlflowClient"
    experiment_id: str
    id: str


_current: ContextVar[_Run | None] = ContextVar("mlflow_run", default=None)


def embedded_uri() -> str:
    """The SQLite store of embedded runs."""
    return f"sqlite:///{state_folder('mlflow') / 'mlflow.db'}"


def tracking_uri() -> str:
    """The server that the environment names, or else the embedded store."""
    return os.environ.get("MLFLOW_TRACKING_URI") or embedded_uri()


def has_store() -> bool:
    """Whether a server is named, or an embedded store has been made."""
    return bool(os.environ.get("MLFLOW_TRACKING_URI")) or (home() / "mlflow/mlflow.db").exists()


@contextmanager
def reaching_mlflow(*, optional: bool = True) -> Iterator[None]:
    """Turn MLflow's failures into a message. If `optional`, it says how to do without."""
    from mlflow.exceptions import MlflowException

    try:
        yield
    except MlflowException as error:
        named = os.environ.get("MLFLOW_TRACKING_URI")
        where = "in MLFLOW_TRACKING_URI" if named else f"in {state_folder('mlflow')}"
        cause = re.sub(r"//[^/@\s]*@", "//", error.message)[:300]
        instead = ", or run with --untracked" if optional else ""
        raise TrackingError(
            f"MLflow {where} cannot be used. Start it and check the login{instead}. ({cause})"
        ) from error


class TrackingError(InputError):
    """MLflow refused a request, or could not be reached."""


def open_experiment(name: str, *, optional: bool = True) -> tuple["MlflowClient", str]:
    """A client, and the id of this experiment, which is created on first use."""
    set_defaults()
    from mlflow import MlflowClient

    folder, uri = state_folder("mlflow"), tracking_uri()
    # Two first runs at once would both create the tables, and the experiment.
    with reaching_mlflow(optional=optional), FileLock(folder / "migration.lock"):
        client = MlflowClient(uri, uri)
        if found := client.get_experiment_by_name(name):
            return client, found.experiment_id
        # Without a server, MLflow would keep files under the current folder.
        artifacts = None if uri.startswith("http") else (folder / "artifacts" / name).as_uri()
        kind = {"mlflow.experimentKind": "custom_model_development"}
        return client, client.create_experiment(name, artifacts, kind)


@contextmanager
def parent_run(experiment: str, name: str) -> Iterator[None]:
    """The run of a whole flow."""
    client, experiment_id = open_experiment(experiment)
    with _running(client, experiment_id, name, {"code_version": code_version()}):
        yield


@contextmanager
def child_run(name: str) -> Iterator[None]:
    """A run inside the current one."""
    if (parent := _current.get()) is None:
        yield
        return
    with _running(parent.client, parent.experiment_id, name, {"mlflow.parentRunId": parent.id}):
        yield


@contextmanager
def _running(
    client: "MlflowClient", experiment_id: str, name: str, tags: dict[str, str]
) -> Iterator[None]:
    with reaching_mlflow():
        created = client.create_run(experiment_id, run_name=name, tags=tags)
    token = _current.set(_Run(client, experiment_id, created.info.run_id))
    status = "FAILED"
    try:
        with reaching_mlflow():
            yield
        status = "FINISHED"
    finally:
        _current.reset(token)
        with reaching_mlflow():
            client.set_terminated(created.info.run_id, status)


def run_id() -> str | None:
    """The id of the current run."""
    run = _current.get()
    return run.id if run else None


def tag(tags: Mapping[str, str]) -> None:
    """Label the current run."""
    if run := _current.get():
        for key, value in tags.items():
            run.client.set_tag(run.id, key, value[:LONGEST_VALUE])


def log_parameters(parameters: Mapping[str, Any]) -> None:
    """Record what was chosen. Values that are None are left out."""
    if run := _current.get():
        from mlflow.entities import Param

        given = {_key(k): str(v)[:LONGEST_VALUE] for k, v in parameters.items() if v is not None}
        run.client.log_batch(run.id, params=[Param(*pair) for pair in given.items()])


def log_metrics(metrics: Mapping[str, float | None]) -> None:
    """Record what was measured. Values that are not finite numbers are left out."""
    log_series([(0, time.time(), metrics)])


def log_series(points: Iterable[tuple[int, float, Mapping[str, float | None]]]) -> None:
    """Record metrics at each step, with its time in seconds since 1970."""
    if run := _current.get():
        from mlflow.entities import Metric

        metrics = [
            Metric(_key(name), float(value), max(int(when * 1000), 0), step)
            for step, when, values in points
            for name, value in values.items()
            if value is not None and math.isfinite(value)
        ]
        run.client.log_batch(run.id, metrics=metrics)


def log_texts(files: Mapping[str, str]) -> None:
    """Store these texts, by file name, with the current run."""
    if run := _current.get():
        for name, text in files.items():
            run.client.log_text(run.id, text, name)


def log_folder(folder: Path) -> None:
    """Store every file of this folder with the current run."""
    if run := _current.get():
        run.client.log_artifacts(run.id, str(folder))


@contextmanager
def publishing(
    out: Path | None, file_names: Collection[str], texts: Mapping[str, str]
) -> Iterator[Path]:
    """Give a draft folder with these texts, which becomes `out` only once MLflow holds its copy."""
    with tempfile.TemporaryDirectory() if out is None else whole_folder(out, file_names) as draft:
        write_texts(Path(draft), texts)
        yield Path(draft)
        log_folder(Path(draft))


def _key(name: str) -> str:
    """Names may hold a user's words, and MLflow allows few characters and no path tricks."""
    return re.sub(r"[^\w\-. ]|\.{2,}|^\.", "_", name)[:250]
