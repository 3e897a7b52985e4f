"""Running jobs on an existing Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from runoff.data_contracts.errors import InputError
from runoff.tasks.platform import environment
from runoff.tasks.platform.version import code_version, library_versions

Shared = TypeVar("Shared")
Job = TypeVar("Job")
Result = TypeVar("Result")

CONNECT_SECONDS, WORKER_SECONDS = 20, 120

_client: ContextVar[Any] = ContextVar("dask_client", default=None)


class WorkerLost(RuntimeError):
    """A job took its process down with it, more than once."""


def is_connected() -> bool:
    """Whether jobs go to a cluster."""
    return _client.get() is not None


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Send this block's jobs to the cluster at this address, if there is one."""
    if address is None:
        yield
        return
    environment.set_defaults()
    try:
        from prefect_dask import PrefectDaskClient
    except ImportError:
        raise InputError(
            '--dask needs the dask extra. In the checkout, run: pip install ".[dask]"'
        ) from None
    try:
        client = PrefectDaskClient(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start it, or leave out --dask."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"The Dask cluster at {address} has no workers. Start one.") from None
        token = _client.set(client)
        try:
            yield
        finally:
            _client.reset(token)


def run_all(
    function: Callable[[Shared, Job], Result], shared: Shared, jobs: Sequence[Job]
) -> Iterator[tuple[Job, Result | WorkerLost]]:
    """Each job with its result, as they finish."""
    import cloudpickle
    from distributed import KilledWorker, as_completed

    client, versions = _client.get(), (code_version(), library_versions())
    # As a task's result, not scattered, so that the scheduler can send it again to a new worker.
    common = client.submit(cloudpickle.loads, cloudpickle.dumps(shared), pure=False)
    futures = {
        client.submit(_run, versions, function, common, cloudpickle.dumps(job), pure=False): job
        for job in jobs
    }
    for future in as_completed(list(futures), loop=client.loop):
        try:
            result = future.result()
        except KilledWorker:
            result = WorkerLost("it killed several workers, perhaps for lack of memory")
        yield futures.pop(future), result


def results(
    function: Callable[[Shared, Job], Result], shared: Shared, jobs: Sequence[Job]
) -> Iterator[Result]:
    """The results in any order, for work that needs them all."""
    for _, result in run_all(function, shared, jobs):
        if isinstance(result, WorkerLost):
            raise InputError(f"A job could not be done: {result}. Give the workers more memory.")
        yield result


def _run(
    versions: tuple[Any, ...], function: Callable[[Any, Any], Result], shared: Any, job: bytes
) -> Result:
    import cloudpickle

    if versions != (theirs := (code_version(), library_versions())):
        raise InputError(
            f"A Dask worker has {theirs}, and this machine {versions}, so their numbers could "
            "differ. Install the same release and constraints.txt on both."
        )
    return function(shared, cloudpickle.loads(job))
