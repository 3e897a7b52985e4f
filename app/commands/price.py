"""`runoff price`."""

from datetime import date
from typing import Annotated

import typer

from runoff.commands import options
from runoff.commands.options import date_option


def command(
    ledger: options.LedgerPath,
    as_of: Annotated[date, date_option("--as-of", "The year after this date is priced.")],
    out: options.Out,
    deductible: Annotated[
        float | None, typer.Option(metavar="AMOUNT", help="Where the layer starts, per claim.")
    ] = None,
    limit: Annotated[
        float | None, typer.Option(metavar="AMOUNT", help="Where it ends, from the ground up.")
    ] = None,
    priorities: Annotated[
        list[float] | None,
        typer.Option("--priority", metavar="AMOUNT", help="A common priority. Repeat to compare."),
    ] = None,
    severity: Annotated[
        str | None, typer.Option(metavar="FROM", help="open-claims (the default) or new-claims.")
    ] = None,
    paths: options.PathCount = None,
    seed: options.Seed = None,
    untracked: options.Untracked = False,
) -> None:
    """Find each policy's pure premium, from the ground up or for a layer."""
    from runoff.api import price
    from runoff.tasks.platform.progress import say
    from runoff.tasks.price import price_summary

    result = price(
        ledger,
        as_of=as_of,
        deductible=deductible,
        limit=limit,
        priorities=priorities,
        severity=severity,
        paths=paths,
        seed=seed,
        out=out,
        tracked=not untracked,
    )
    say(price_summary(result.summary))
    say(f"Report: {out.resolve() / 'report.html'}")
