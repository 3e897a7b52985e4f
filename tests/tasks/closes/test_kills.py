"""A run that is killed leaves no trace that a reader could mistake for a result."""

import subprocess
import sys
from pathlib import Path

import pytest
from books import closes, pack, published


@pytest.mark.slow
def test_killed_at_each_stage_a_run_publishes_nothing_and_the_rerun_succeeds(book):
    before, stages = published(book), []
    command = [sys.executable, Path(__file__).with_name("dying.py"), "monthly", book]
    command += ["--as-of", "2020-11-30", "--untracked"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as runs:
        for line in runs.stdout:
            stages.append(line)
            assert published(book) == before, line
            print(file=runs.stdin, flush=True)
    assert runs.returncode == 0
    for stage in ("Read", "contract", "Fit", "Simulate", "Explain", "half of", "all of"):
        assert stage in "".join(stages)
    assert before.items() < published(book).items()
    assert pack(book, "2020-11-30/r1")["previous"] == "2020-10-31/r1"
    assert not list(closes(book).glob(".*.draft"))
