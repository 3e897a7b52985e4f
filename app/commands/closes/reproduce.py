"""`runoff reproduce`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    close: Annotated[Path, typer.Argument(metavar="CLOSE", help="A folder such as 2020-12-31/r1.")],
) -> None:
    """Make a published close again from its record. Exits with 1 if a figure differs."""
    from runoff.flows.monthly import reproduce
    from runoff.tasks.closes.terminal import reproduction_summary
    from runoff.tasks.platform.progress import say

    revision, differences = reproduce(close)
    say(reproduction_summary(revision, differences))
    raise typer.Exit(1 if differences else 0)
