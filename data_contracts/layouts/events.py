"""Columns that record what befalls a claim as it develops, such as a lawyer's arrival.

They are kept apart from the covariates, which count as known from the day of reporting.
"""

import polars as pl

from runoff.data_contracts.errors import SettingsError, suggest
from runoff.data_contracts.layouts.extract import Extract
from runoff.data_contracts.layouts.records import Records
from runoff.data_contracts.ledger import EVENT_SCHEMA
from runoff.data_contracts.readers.amounts import is_missing, read_numbers
from runoff.data_contracts.readers.dates import read_dates
from runoff.data_contracts.readers.tables import Table
from runoff.data_contracts.settings import LedgerSettings

_WORDS = dict.fromkeys(("yes", "y", "true", "t"), "1") | dict.fromkeys(
    ("no", "n", "false", "f"), "0"
)


def read_events(
    extract: Extract, claims: pl.DataFrame, transactions: pl.DataFrame
) -> dict[str, pl.DataFrame]:
    """The occurrences of each of `[ledger] events`, among the rows that passed the contract.

    Beside transactions a column holds yes, no or a number, which counts on the row's date. In a
    table of claims alone it holds the date on which the event happened.
    """
    settings, dated = extract.settings.ledger, extract.transactions or extract.claims
    events = {}
    for name in settings.events:
        if _has(dated, name) and "date" in dated.values.columns:
            values = pl.concat([_values(table, name, settings) for table in dated.tables])
            found = transactions.select("claim", "date", value=values.gather(transactions["row"]))
        elif _has(extract.claims, name):
            days = pl.concat(
                read_dates(table, table.column(name), settings.day_first)
                for table in extract.claims.tables
            )
            found = claims.select("claim", date=days.gather(claims["row"]), value=1.0)
        else:
            columns = dict.fromkeys((*dated.others.columns, *extract.claims.others.columns))
            hint = f" {suggest(name, columns)}" if columns else ""
            raise SettingsError(f'[ledger] events names "{name}", which is no column.{hint}')
        found = found.drop_nulls().filter(pl.col("value") > 0)
        events[name] = found.cast(EVENT_SCHEMA).sort(*EVENT_SCHEMA)
    return events


def _has(records: Records, name: str) -> bool:
    return any(table.find(name) for table in records.tables)


def _values(table: Table, name: str, settings: LedgerSettings) -> pl.Series:
    column = table.column(name)
    cells = table.cells[column]
    if cells.dtype == pl.Boolean:
        return cells.cast(pl.Float64)
    if not cells.dtype.is_numeric():
        words = cells.cast(pl.String).str.to_lowercase()
        if words.is_in(list(_WORDS)).any():
            table.refuse(~words.is_in(list(_WORDS)) & ~is_missing(words), column, "yes or no")
            return words.replace_strict(_WORDS, default=None).cast(pl.Float64)
    numbers = read_numbers(table, column, settings.decimal)
    table.refuse(numbers < 0, column, "zero or more")
    return numbers
