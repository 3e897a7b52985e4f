"""Flows and tasks that run under Prefect when tracked, and as plain functions when not.

The steps are the same either way, so the numbers are too, and an untracked run never pays for
importing Prefect.
"""

import inspect
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import date
from functools import wraps
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar, cast

from runoff.data_contracts.errors import InputError
from runoff.tasks.platform import environment, progress, tracking

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

LONGEST_FLUSH_SECONDS = 20
NO_SERVER = "The Prefect server in PREFECT_API_URL cannot be used. Start it and check the login"


@dataclass
class _FlowRun:
    id: Any = None
    tasks: int = 0


_flow_run: ContextVar[_FlowRun | None] = ContextVar("flow_run", default=None)


def task(title: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a function a step of a flow. `title` may name its arguments, as in "Fit {name}"."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def step(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            name = title.format(**_named(function, args, kwargs))
            with progress.showing(name):
                if (run := _flow_run.get()) is None:
                    return function(*args, **kwargs)
                run.tasks += 1
                return _as_prefect_task(function, name)(*args, **kwargs)

        return step

    return decorate


def _as_prefect_task(function: Callable[..., Result], name: str) -> Callable[..., Result]:
    from prefect import Task
    from prefect.cache_policies import NO_CACHE

    # By default Prefect would hash the inputs and pickle the results.
    options: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}
    return cast(Callable[..., Result], Task(function, task_run_name=lambda: name, **options))


@dataclass(frozen=True)
class Flow(Generic[Arguments, Result]):
    """A recipe of tasks. Calling it runs them untracked."""

    function: Callable[Arguments, Result]
    title: str

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return self.function(*args, **kwargs)

    def tracked(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        """Run as a Prefect flow run, and record it in an MLflow run."""
        arguments = _named(self.function, args, kwargs)
        kind, name = self.function.__name__, self.title.format(**arguments)
        # Only plain values are shown to Prefect: a ledger's rows never reach its database.
        parameters = {
            k: str(v) for k, v in arguments.items() if isinstance(v, str | int | date | Path)
        }
        run = _FlowRun()
        with ExitStack() as stack:
            with progress.showing("Start Prefect and MLflow"):
                environment.set_defaults()
                connect = stack.enter_context(_prefect_server())
                stack.enter_context(tracking.parent_run(kind, name))
                stack.enter_context(connect(run))
            import prefect
            from prefect.runtime import flow_run

            def body(options: dict[str, str]) -> Result:
                run.id = flow_run.id
                tracking.tag({"prefect.flow_run_id": str(run.id)})
                token = _flow_run.set(run)
                try:
                    return self.function(*args, **kwargs)
                finally:
                    _flow_run.reset(token)

            return prefect.flow(
                body,
                name=kind,
                description=self.function.__doc__,
                flow_run_name=lambda: name,
                persist_result=False,
                validate_parameters=False,
            )(parameters)

    def runner(self, *, tracked: bool) -> Callable[Arguments, Result]:
        """The flow as a function, tracked or not."""
        return self.tracked if tracked else self.function


def flow(title: str) -> Callable[[Callable[Arguments, Result]], Flow[Arguments, Result]]:
    """Make a function a flow. `title` names each run, and may name its arguments."""
    return lambda function: Flow(function, title)


def _named(function: Callable[..., Any], args: tuple[Any, ...], kwargs: Any) -> dict[str, Any]:
    bound = inspect.signature(function).bind(*args, **kwargs)
    bound.apply_defaults()
    return bound.arguments


@contextmanager
def _prefect_server() -> Iterator[Callable[[_FlowRun], Any]]:
    """Start the embedded server unless one is named, and give the way to connect to it."""
    if os.environ.get("PREFECT_API_URL"):
        yield lambda _run: _named_server()
        return
    from runoff.tasks.platform.prefect_server import Server, embedded_server

    @contextmanager
    def connect(server: Server, run: _FlowRun) -> Iterator[None]:
        from prefect import settings

        if server.is_new:  # It takes seconds to create its tables: time for the slowest import.
            from runoff.data_contracts.contract.suites import great_expectations

            great_expectations()
        updates = {
            settings.PREFECT_API_URL: server.api_url,
            settings.PREFECT_API_AUTH_STRING: server.password,
            settings.PREFECT_API_REQUEST_TIMEOUT: 600,
        }
        with settings.temporary_settings(updates):
            check_health(f"Prefect did not start. See {server.log}, or run with --untracked")
            try:
                yield
            finally:
                _flush(run)

    with embedded_server() as started:
        yield lambda run: connect(started, run)


@contextmanager
def _named_server() -> Iterator[None]:
    check_health(f"{NO_SERVER}, or run with --untracked")
    yield


def check_health(advice: str) -> None:
    """Refuse to go on, with this advice, unless the Prefect server answers."""
    import httpx
    from prefect import get_client

    try:
        with get_client(sync_client=True) as client:
            client.read_flows(limit=1)
    except (httpx.HTTPError, RuntimeError) as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"{advice}. ({cause})") from error


def _flush(run: _FlowRun) -> None:
    """Task runs and logs travel in the background: see them stored before the server stops."""
    from prefect import get_client
    from prefect.client.schemas.filters import FlowRunFilter
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all(timeout=LONGEST_FLUSH_SECONDS)
    EventsWorker.drain_all(timeout=LONGEST_FLUSH_SECONDS)
    if run.id is None:
        return
    this_run = FlowRunFilter.model_validate({"id": {"any_": [run.id]}})
    deadline = time.monotonic() + LONGEST_FLUSH_SECONDS
    with get_client(sync_client=True) as client:
        while run.tasks and time.monotonic() < deadline:
            stored = client.read_task_runs(flow_run_filter=this_run, offset=max(run.tasks - 100, 0))
            if sum(each.state.is_final() for each in stored if each.state) >= min(run.tasks, 100):
                break
            time.sleep(0.05)
