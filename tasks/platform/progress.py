"""What the terminal shows while work goes on, and how long each stage took."""

import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_bar: ContextVar[Progress | None] = ContextVar("bar", default=None)


@contextmanager
def showing(title: str) -> Iterator[None]:
    """Show a bar until the block ends. Logs and pipes get nothing, and nor does an inner block."""
    console = Console(stderr=True)
    if _bar.get() is not None or not console.is_terminal:
        yield
        return
    label = TextColumn("{task.description}", markup=False)
    columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True) as bar:
        bar.add_task(title, total=None)
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


def report(share: float) -> None:
    """Fill the current bar to this share."""
    if bar := _bar.get():
        bar.update(bar.task_ids[0], completed=share, total=1)


class Stopwatch:
    """Seconds spent, by stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[stage] += time.perf_counter() - start


def say(text: str) -> None:
    """Print, even where the terminal cannot show some of a user's characters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)
