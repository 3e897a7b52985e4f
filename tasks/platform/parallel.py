"""Running independent jobs side by side, in processes that never outlive this one."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from runoff.models.simulation.engine import available_cores
from runoff.tasks.platform import cluster
from runoff.tasks.platform.cluster import Job, Result, Shared, WorkerLost

# Each worker has one core, so its libraries should start no threads of their own.
_ONE_THREAD = dict.fromkeys(("POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
# loky would take the features of one date for a leak, and restart the worker again and again.
_ENVIRONMENT = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_worker: dict[str, Any] = {}


def run_all(
    function: Callable[[Shared, Job], Result],
    shared: Shared,
    jobs: Sequence[Job],
    workers: int | None = None,
) -> Iterator[tuple[Job, Result | WorkerLost]]:
    """Each job with its result, as they finish. `shared` is sent to each worker once.

    Inside `cluster.connected`, the workers are the cluster's.
    """
    if cluster.is_connected():
        yield from cluster.run_all(function, shared, jobs)
        return
    workers = min(workers or available_cores(), len(jobs))
    if workers <= 1:
        yield from ((job, function(shared, job)) for job in jobs)
        return
    waiting = deque(jobs)
    while waiting:
        suspects: list[Job] = []
        yield from _until_broken(function, shared, waiting, workers, suspects)
        # Any job that was running may have been the cause, so each is given a process to itself.
        for suspect in suspects:
            guilty: list[Job] = []
            yield from _until_broken(function, shared, deque([suspect]), 1, guilty)
            for job in guilty:
                yield job, WorkerLost("its process was killed, perhaps for lack of memory")


def _until_broken(
    function: Callable[[Shared, Job], Result],
    shared: Shared,
    waiting: deque[Job],
    workers: int,
    unfinished: list[Job],
) -> Iterator[tuple[Job, Result]]:
    from loky import BrokenProcessPool, ProcessPoolExecutor

    pool = ProcessPoolExecutor(
        workers, initializer=_start, initargs=(shared, os.getpid()), env=_ENVIRONMENT
    )
    running: dict[Future[Result], Job] = {}
    try:
        while waiting or running:
            while waiting and len(running) <= workers:
                future = pool.submit(_run, function, waiting[0])
                running[future] = waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                result = future.result()
                yield running.pop(future), result
    except BrokenProcessPool:
        unfinished += running.values()
    finally:
        pool.shutdown(kill_workers=bool(running))


def _start(shared: Any, parent: int) -> None:
    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    _worker["shared"] = shared
    if os.name == "posix":
        os.setsid()  # Ctrl-C is for the parent, which then stops its workers in good order.
        threading.Thread(target=follow_parent, daemon=True).start()


def _run(function: Callable[[Any, Job], Result], job: Job) -> Result:
    return function(_worker["shared"], job)
