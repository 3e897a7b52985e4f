"""Small portfolios to close, and ways to read what was published."""

import json
from datetime import date, timedelta
from pathlib import Path

import polars as pl
from support import generated_ledger, run_command

from runoff.tasks.settings.toml import toml_text


def write_book(folder, days_later=0, **tables):
    """A ledger folder whose accidents end this many days after 2020, with these settings."""
    portfolio, _ = generated_ledger("baseline", 1500)
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in portfolio.tables.items():
        shifted = table.with_columns(pl.col(pl.Date) + timedelta(days=days_later))
        shifted.write_csv(folder / f"{name}.csv")
    write_settings(folder, days_later, **tables)
    return folder


def write_settings(folder, days_later=0, **tables):
    usual = {
        "ledger": {"segment": "type", "complete_from": date(2012, 1, 1) + timedelta(days_later)},
        "model": {"name": "chain-ladder", "grid": "year", "diagnostics": False},
        "simulation": {"paths": 200},
        "monthly": {"retry_seconds": 0},
    }
    merged = {name: usual.get(name, {}) | tables.get(name, {}) for name in usual | tables}
    (folder / "runoff.toml").write_text(toml_text(merged), encoding="utf-8")


def succeed(*arguments):
    finished = run_command(*arguments)
    assert finished.status == 0, finished.error
    return finished.out


def refused(*arguments):
    finished = run_command(*arguments)
    assert finished.status == 2, finished.out
    return finished.error


def close(book, as_of, *options):
    return run_command("monthly", book, "--as-of", as_of, "--untracked", *options)


def closes(book):
    return book / "closes" / book.name


def pack(book, label):
    return json.loads((closes(book) / label / "pack.json").read_text())


def published(book):
    """The content of every file that a reader of the closes would see."""
    root = Path(closes(book))
    paths = (path.relative_to(root) for path in root.rglob("*") if path.is_file())
    return {str(path): (root / path).read_bytes() for path in paths if str(path)[0] != "."}
