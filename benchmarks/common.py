"""What the benchmarks share: the outside data, clocks, and tables for the docs."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil

from runoff.data_contracts.contract.validation import validate
from runoff.data_contracts.layouts.extract import extract_from_frames, read_extract
from runoff.data_contracts.ledger import Ledger
from runoff.models.portfolios.scenarios import Portfolio
from runoff.tasks.settings.file import Settings, load_settings, settings_from

DATA = Path(os.environ.get("RUNOFF_DATA") or Path(__file__).resolve().parents[2] / "shared/data")

# The hierarchical model as its paper has it.
AS_IN_PAPER = {"calendar_effects": False, "extrapolate_tail": False, "drift_correction": False}


def outside_folder(name: str) -> Path:
    """The folder of an outside data set."""
    if not (DATA / name).is_dir():
        sys.exit(f"The data set {name} is not in {DATA}. Set RUNOFF_DATA to the folder it is in.")
    return DATA / name


@cache
def outside_ledger(name: str) -> tuple[Settings, Ledger]:
    """An outside data set, read and checked."""
    settings = load_settings(outside_folder(name))
    return settings, validate(read_extract(settings)).ledger


def generated_ledger(portfolio: Portfolio) -> tuple[Settings, Ledger]:
    """A generated portfolio, read and checked."""
    settings = settings_from(portfolio.settings)
    return settings, validate(extract_from_frames(settings, **portfolio.tables)).ledger


@dataclass
class Cost:
    """Seconds on the wall, and on all cores together, this process's finished children included."""

    wall: float = 0.0
    cpu: float = 0.0


@contextmanager
def measured() -> Iterator[Cost]:
    """The cost of the block, filled in when it ends."""
    cost, wall, cpu = Cost(), time.perf_counter(), _cpu_seconds()
    yield cost
    cost.wall, cost.cpu = time.perf_counter() - wall, _cpu_seconds() - cpu


def _cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def peak_gigabytes(who: int = resource.RUSAGE_SELF) -> float:
    """The most memory that this process, or the largest of its finished children, has held."""
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def run_watched(command: list[str], *, quiet: bool = False) -> tuple[float, float]:
    """Run a command, and give the CPU seconds and peak gigabytes of all its processes."""
    cpu: dict[int, float] = {}
    peak = 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL if quiet else None) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                cpu |= {each.pid: sum(each.cpu_times()[:2]) for each in family}
                peak = max(peak, sum(each.memory_info().rss for each in family))
            time.sleep(0.25)
    if process.returncode:
        sys.exit(process.returncode)
    return sum(cpu.values()), peak / 1e9


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---", *["--:"] * (len(header) - 1)], *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
