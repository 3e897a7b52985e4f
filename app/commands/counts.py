"""`runoff counts`."""

from datetime import date
from typing import Annotated

import typer

from runoff.commands import options
from runoff.commands.options import date_option


def command(
    ledger: options.LedgerPath,
    as_of: Annotated[date, date_option("--as-of", "The valuation date.")],
    out: options.Out,
    counts: options.Counts = None,
    model: Annotated[
        str | None, typer.Option(metavar="FILE", help="A recipe.toml, as `runoff tune` writes.")
    ] = None,
    grid: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="month, quarter or year, for the tables.")
    ] = None,
    paths: options.PathCount = None,
    seed: options.Seed = None,
    untracked: options.Untracked = False,
) -> None:
    """Estimate the number of unreported claims. It needs no payments."""
    from runoff.flows.counts import counts as flow
    from runoff.tasks.counts import COUNT_FILES, summary_text
    from runoff.tasks.platform.files import check_replaceable
    from runoff.tasks.platform.progress import say
    from runoff.tasks.settings.file import load_settings
    from runoff.tasks.settings.options import with_options

    settings = with_options(
        load_settings(ledger), model=model, counts=counts, grid=grid, paths=paths, seed=seed
    )
    check_replaceable(out, COUNT_FILES)
    result = flow.runner(tracked=not untracked)(settings, as_of, out)
    say(summary_text(result.summary))
    say(f"Report: {out.resolve() / 'report.html'}")
