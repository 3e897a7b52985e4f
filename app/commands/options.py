"""Arguments and options that several commands share."""

from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer


def _iso_date(text: str) -> date:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f'"{text}" is not a date. Write it like 2020-12-31.') from None
    if not 1900 <= day.year <= 2200:
        raise typer.BadParameter(f"{day} is not between the years 1900 and 2200.")
    return day


def date_option(flag: str, meaning: str) -> Any:
    """An option that takes a date such as 2020-12-31."""
    return typer.Option(flag, parser=_iso_date, metavar="DATE", help=meaning)


LedgerPath = Annotated[
    Path, typer.Argument(metavar="LEDGER", help="A ledger folder, or its runoff.toml.")
]
SettingsPath = Annotated[
    Path, typer.Argument(metavar="SETTINGS", help="A ledger folder, or its settings file.")
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")]
PathCount = Annotated[
    int | None, typer.Option("--paths", metavar="N", help="Simulated paths.  [default: 1000]")
]
Seed = Annotated[
    int | None, typer.Option(metavar="N", help="Seed of the random numbers.  [default: 0]")
]
Untracked = Annotated[
    bool, typer.Option("--untracked", help="Skip Prefect and MLflow. The numbers are the same.")
]
Threads = Annotated[
    int | None,
    typer.Option(metavar="N", help="Cores to use. The numbers are the same.  [default: all]"),
]
Counts = Annotated[
    str | None, typer.Option(metavar="NAME", help="The model of unreported claims.  [default: odp]")
]
Models = Annotated[
    list[str] | None,
    typer.Option(
        "--model",
        metavar="NAME",
        help="May be repeated.  [default: the default, standard and chain-ladder]",
    ),
]
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, max=1024, help="Processes to use.  [default: one a core]"),
]
Dask = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on this Dask cluster. The numbers are the same."),
]
Model = Annotated[
    str | None, typer.Option(metavar="NAME", help="The model, if not the settings' own.")
]
Grid = Annotated[
    str | None, typer.Option(metavar="LENGTH", help='A period, such as "quarter" or "30 days".')
]
