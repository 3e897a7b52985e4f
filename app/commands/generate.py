"""`runoff generate`."""

import shlex
from typing import Annotated

import typer

from runoff.commands import options


def command(
    scenario: Annotated[
        str,
        typer.Argument(metavar="SCENARIO", help="Such as baseline. An unknown name lists them."),
    ],
    out: options.Out,
    claims: Annotated[
        int | None, typer.Option(metavar="N", help="Claims to draw.  [default: as in its paper]")
    ] = None,
    seed: options.Seed = None,
    recoveries: Annotated[
        bool, typer.Option("--recoveries", help="Add recoveries, to base and its variants.")
    ] = False,
    case_reserves: Annotated[
        bool, typer.Option("--case-reserves", help="Add case reserves, to base and its variants.")
    ] = False,
) -> None:
    """Write a simulated ledger whose future is known."""
    from runoff.models.portfolios.scenarios import generate
    from runoff.tasks.generate import write_portfolio
    from runoff.tasks.platform.progress import say

    portfolio = generate(
        scenario, claims, seed or 0, recoveries=recoveries, case_reserves=case_reserves
    )
    write_portfolio(portfolio, out)
    sizes = ", ".join(f"{table.height:,} {name}" for name, table in portfolio.tables.items())
    say(f"Wrote {sizes} to {out}.")
    verb = "reserve" if "transactions" in portfolio.tables else "counts"
    say(f"Next: runoff {verb} {shlex.quote(str(out))} --as-of {portfolio.as_of} --out {verb}")
