"""`runoff validate`."""

from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from runoff.commands.options import LedgerPath, date_option


def command(
    ledger: LedgerPath,
    as_of: Annotated[
        date | None, date_option("--as-of", "Reconcile at this date.  [default: the last on file]")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder to write.  [default: RUNOFF_HOME/quality]"),
    ] = None,
) -> None:
    """Check a ledger against its contract, and write a data-quality page."""
    from runoff.tasks.validation import inspect_ledger

    print(inspect_ledger(ledger, as_of, out))
