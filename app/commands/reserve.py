"""`runoff reserve`."""

from datetime import date
from typing import Annotated

from runoff.commands import options
from runoff.commands.options import date_option


def command(
    ledger: options.LedgerPath,
    as_of: Annotated[date, date_option("--as-of", "The valuation date.")],
    out: options.Out,
    model: options.Model = None,
    counts: options.Counts = None,
    grid: options.Grid = None,
    paths: options.PathCount = None,
    seed: options.Seed = None,
    until: Annotated[date | None, date_option("--until", "Count payments up to this date.")] = None,
    threads: options.Threads = None,
    dask: options.Dask = None,
    untracked: options.Untracked = False,
) -> None:
    """Estimate the reserve at a date, and write its reports."""
    from runoff.api import reserve
    from runoff.tasks.platform.progress import say
    from runoff.tasks.reports.terminal import reserve_summary

    result = reserve(
        ledger,
        as_of=as_of,
        out=out,
        model=model,
        counts=counts,
        grid=grid,
        paths=paths,
        seed=seed,
        until=until,
        threads=threads,
        dask=dask,
        tracked=not untracked,
    )
    say(reserve_summary(result.summary))
    say(f"Report: {out.resolve() / 'report.html'}")
