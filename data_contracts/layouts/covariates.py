"""Which of the user's other columns describe a claim, and whether each is a number or text."""

import polars as pl

from runoff.data_contracts.errors import SettingsError, suggest
from runoff.data_contracts.layouts.fields import as_text
from runoff.data_contracts.layouts.records import Records
from runoff.data_contracts.readers import amounts
from runoff.data_contracts.readers.headers import name_key
from runoff.data_contracts.settings import LedgerSettings

NO_SEGMENT = "(none)"
# The earliest values decide a column's type, so that later rows cannot change a past valuation.
DECIDING_VALUES = 200

# Spreadsheets and pandas leave these behind; they hold row numbers.
_LEFTOVER = r"^(column 1|Unnamed: 0|__index_level_0__)$"


def _column(records: Records, name: str, setting: str) -> pl.Series:
    """The column of this name, which may also serve as a field."""
    columns = list(records.others)
    for theirs in records.names[0].values():
        if name_key(theirs) == name_key(name):
            parts = [as_text(table.cells[table.column(theirs)]) for table in records.tables]
            columns.append(pl.concat(parts))
    same = [column for column in columns if name_key(column.name) == name_key(name)]
    if not same:
        raise SettingsError(
            f'[ledger] {setting} names "{name}", which is no column of {records.name}. '
            f"{suggest(name, records.tables[0].cells.columns)}"
        )
    records.tables[0].find(name)  # Refuses a name that two columns have.
    return next((column for column in same if column.name == name), same[0]).alias(name)


def unlisted(records: Records) -> pl.DataFrame:
    """The covariates of a table for which none are listed."""
    return records.others.select(pl.exclude(_LEFTOVER))


def chosen(records: Records, settings: LedgerSettings) -> tuple[pl.DataFrame, set[str]]:
    """The cells of the claims' covariates, the segment among them, and the names that are text."""
    if settings.covariates is None:
        columns = list(unlisted(records))
    else:
        columns = [_column(records, name, "covariates") for name in settings.covariates]
    by_key = {name_key(column.name): column for column in columns}
    for name in settings.events:
        by_key.pop(name_key(name), None)
    if settings.segment:
        by_key.setdefault(name_key(settings.segment), _column(records, settings.segment, "segment"))
    for name in settings.categorical:
        if name_key(name) not in by_key:
            names = [column.name for column in by_key.values()]
            raise SettingsError(
                f'[ledger] categorical names "{name}", which is no covariate. '
                f"{suggest(name, names)}"
            )
    texts = (*settings.categorical, *filter(None, [settings.segment]))
    return pl.DataFrame(list(by_key.values())), {by_key[name_key(name)].name for name in texts}


def typed(
    cells: pl.DataFrame,
    ages: pl.Series,
    texts: set[str],
    records: Records,
    settings: LedgerSettings,
) -> tuple[pl.DataFrame, list[str]]:
    """Each column as floats or as text, and notes. The rows with the least `ages` decide."""
    columns, notes = [], []
    for column in cells:
        numbers = None if column.name in texts else _as_numbers(column, ages, records, settings)
        if numbers is None:
            columns.append(as_levels(column))
            continue
        columns.append(numbers.alias(column.name))
        if numbers.null_count() > column.null_count():
            lost = column.filter(numbers.is_null() & ~amounts.is_missing(column))
            if len(lost):
                notes.append(
                    f'{records.name}: the covariate "{column.name}" is a number on the earliest '
                    f'claims, so other values count as gaps: {len(lost):,} (such as "{lost[0]}"). '
                    f'If it holds codes, set categorical = ["{column.name}"] under [ledger].'
                )
    return pl.DataFrame(columns), notes


def as_levels(column: pl.Series) -> pl.Series:
    """Text in one spelling, whichever format held it."""
    text = as_text(column)
    levels = text.unique().drop_nulls()
    spelt = levels.str.strip_suffix(" 00:00:00").str.normalize("NFC").str.replace_all(r"\s+", " ")
    spelt = spelt.replace({"True": "true", "TRUE": "true", "False": "false", "FALSE": "false"})
    return text if spelt.equals(levels) else text.replace(levels, spelt)


def _as_numbers(
    column: pl.Series, ages: pl.Series, records: Records, settings: LedgerSettings
) -> pl.Series | None:
    if column.dtype.is_numeric():
        return amounts.parse_numbers(column)
    if column.dtype != pl.String:
        return None
    stated = pl.DataFrame({"text": column, "age": ages}).drop_nulls()
    first = stated.bottom_k(DECIDING_VALUES, by="age")["text"]
    if amounts.is_missing(first).all():
        stated = stated.filter(~amounts.is_missing(stated["text"]))
        first = stated.bottom_k(DECIDING_VALUES, by="age")["text"]
    first = first.filter(~amounts.is_missing(first))
    if first.is_empty() or first.str.contains(r"^0\d").any() or (first == "-").all():
        return None
    marks = [mark for mark in amounts.MARKS if not amounts.parse_numbers(first, mark).has_nulls()]
    if not marks:
        return None
    if len(marks) == 1:
        return amounts.parse_numbers(column, marks[0])
    return amounts.parse_numbers(column, settings.decimal or _mark(records, column.name))


def _mark(records: Records, name: str) -> amounts.Mark:
    table = next(table for table in records.tables if table.find(name))
    return amounts.decimal_mark(table, table.column(name), table.cells.columns)
