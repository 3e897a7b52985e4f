"""`runoff backtest`."""

from datetime import date
from typing import Annotated

import typer

from runoff.commands import options
from runoff.commands.options import date_option


def command(
    ledger: options.LedgerPath,
    first: Annotated[date, date_option("--from", "The first valuation date.")],
    last: Annotated[date, date_option("--to", "No valuation date is later.")],
    out: options.Out,
    every: Annotated[
        str, typer.Option(metavar="LENGTH", help="day, month, quarter or year.")
    ] = "quarter",
    horizon: Annotated[
        str, typer.Option(metavar="LENGTH", help='How far to score: "2y", a last date, or "all".')
    ] = "2y",
    models: options.Models = None,
    counts: options.Counts = None,
    paths: options.PathCount = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    dask: options.Dask = None,
    untracked: options.Untracked = False,
) -> None:
    """Measure models on past dates against what was then paid."""
    from runoff.api import backtest
    from runoff.tasks.reports.terminal import show_evaluation

    result = backtest(
        ledger,
        first=first,
        last=last,
        every=every,
        horizon=horizon,
        models=models,
        counts=counts,
        paths=paths,
        seed=seed,
        workers=workers,
        out=out,
        dask=dask,
        tracked=not untracked,
    )
    show_evaluation(result.summary, result.dates, result.reused, out)
