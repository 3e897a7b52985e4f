"""`runoff demo`."""

from pathlib import Path

from runoff.commands import options, reserve

DEMO_CLAIMS = 10_000


def command(out: options.Out = Path("out/demo"), untracked: options.Untracked = False) -> None:
    """Generate a portfolio and reserve it."""
    import tempfile

    import polars as pl

    from runoff.models.portfolios.scenarios import generate
    from runoff.tasks.generate import write_portfolio
    from runoff.tasks.platform.progress import say

    portfolio = generate("baseline", DEMO_CLAIMS)
    say(f"Generated {portfolio.claims.height:,} claims. Reserving them at {portfolio.as_of}.\n")
    with tempfile.TemporaryDirectory() as ledger:
        write_portfolio(portfolio, Path(ledger))
        reserve.command(Path(ledger), portfolio.as_of, out, untracked=untracked)
    later = portfolio.transactions.filter(pl.col("date") > portfolio.as_of)["paid"].sum()
    say(f"\nThe future of a generated portfolio is known: {later:,.0f} was paid later.")
    say(f"For the same ledger: runoff generate baseline --claims {DEMO_CLAIMS} --out ledger")
