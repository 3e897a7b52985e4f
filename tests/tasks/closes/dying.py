"""Run `runoff monthly` again and again, killing it one stage later each time, until it succeeds.

Prints a line per run, and waits for a line before the next, so that a test can look at the folder.
"""

import os
import signal
import sys

# Imported once for all the runs. Polars and DuckDB start threads, and so wait until after the fork.
import great_expectations  # noqa: F401
import matplotlib.figure  # noqa: F401
import numba  # noqa: F401
import scipy.stats  # noqa: F401


def run_until(last_stage, arguments):
    from runoff.cli import app
    from runoff.tasks.platform import progress, tracking

    stages = []

    def watched(function, title=None):
        def stage(*args):
            stages.append(title or args[0])
            if len(stages) == last_stage:
                os.write(report, f"killed at {stages[-1]}\n".encode())
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*args)

        return stage

    report = os.dup(1)
    os.dup2(2, 1)
    progress.showing = watched(progress.showing)
    tracking.log_folder = watched(tracking.log_folder, "half of the files")
    tracking.log_texts = watched(tracking.log_texts, "all of the files")
    app(arguments, standalone_mode=False)


if __name__ == "__main__":
    for stage in range(1, 100):
        if (child := os.fork()) == 0:
            run_until(stage, sys.argv[1:])
            os._exit(0)
        if not os.WIFSIGNALED(status := os.waitpid(child, 0)[1]):
            sys.exit(os.waitstatus_to_exitcode(status))
        input()
