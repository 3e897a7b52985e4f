"""Writing a generated portfolio as a ledger folder."""

from pathlib import Path

from runoff.data_contracts.errors import InputError
from runoff.models.portfolios.scenarios import Portfolio
from runoff.tasks.platform.files import whole_folder, write_texts
from runoff.tasks.settings.toml import toml_text

LEDGER_FILES = ("claims.csv", "transactions.csv", "policies.csv", "runoff.toml")
MARK = "# Written by `runoff generate`."


def write_portfolio(portfolio: Portfolio, out: Path) -> None:
    """Write the folder. A real ledger has the same file names, and is never replaced."""
    settings = out / "runoff.toml"
    is_ours = settings.is_file() and settings.read_bytes().startswith(MARK.encode())
    if out.is_dir() and any(out.iterdir()) and not is_ours:
        raise InputError(
            f"{out} holds files that runoff did not generate. Choose a new or empty folder."
        )
    with whole_folder(out, LEDGER_FILES) as draft:
        for name, table in portfolio.tables.items():
            table.write_csv(draft / f"{name}.csv", float_scientific=False)
        heading = f"{MARK} The future is on file: value it at {portfolio.as_of}.\n"
        write_texts(draft, {"runoff.toml": heading + toml_text(portfolio.settings)})
