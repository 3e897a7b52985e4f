"""The `runoff` command."""

import gc
import sys
from importlib import import_module

import typer

from runoff.data_contracts.errors import InputError

# Each name is a module of `runoff.commands` with a function `command`.
COMMANDS = (
    "demo",
    "init",
    "validate",
    "reserve",
    "counts",
    "backtest",
    "study",
    "price",
    "triangle",
    "tune",
    "generate",
    "closes.monthly",
    "closes.schedule",
    "closes.reproduce",
    "ui",
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name in COMMANDS:
    app.command(_name.rpartition(".")[2])(import_module(f"runoff.commands.{_name}").command)
app.add_typer(import_module("runoff.commands.closes.registry").group, name="registry")


@app.callback()
def _about() -> None:
    """Estimate what is still to be paid on a ledger of insurance claims."""


def main() -> None:
    """Run the command line. Bad input ends in a message and status 2, never in a traceback."""
    try:
        app()
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)


def run() -> None:
    """`main` in a process of its own.

    The libraries make a million lasting objects as they load. Searching those for garbage, again
    and again and once more on leaving, would take a sixth of a small run.
    """
    gc.set_threshold(50_000)
    try:
        main()
    finally:
        gc.freeze()
