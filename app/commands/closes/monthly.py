"""`runoff monthly`."""

from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from runoff.commands import options
from runoff.commands.options import date_option


def command(
    settings: options.SettingsPath,
    as_of: Annotated[
        date | None, date_option("--as-of", "Value the last month-end up to this date.")
    ] = None,
    catch_up: Annotated[
        bool, typer.Option("--catch-up", help="Close each month that was missed, and no other.")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder of all closes.")
    ] = None,
    untracked: options.Untracked = False,
) -> None:
    """Close the last month, and publish the committee's pack."""
    from runoff.flows.monthly import close
    from runoff.tasks.closes import faults
    from runoff.tasks.closes.book import last_month_end, month_end_by, open_book
    from runoff.tasks.closes.terminal import close_summary
    from runoff.tasks.platform.progress import say

    with faults.reporting(None, as_of):
        book = open_book(settings, out)
    last = month_end_by(as_of) if as_of else last_month_end(book.settings.monthly.timezone)
    revision = None
    for revision in close(book, last, catch_up=catch_up, tracked=not untracked):
        say(close_summary(revision))
    if revision is None:
        say(f"{book.name} is already closed at {last}.")
