"""The columns that mean something to us, and the reading of one table's cells into them."""

from collections.abc import Mapping, Sequence

import polars as pl

from runoff.data_contracts.readers import amounts, dates
from runoff.data_contracts.readers.headers import name_key
from runoff.data_contracts.readers.tables import Table
from runoff.data_contracts.settings import LedgerSettings

PAID = ("paid", "cumulative_paid")
RESERVES = ("case_reserve", "incurred", "case_reserve_change")
CLAIM_FIELDS = ("claim_id", "accident_date", "report_date", "close_date", "policy_id", "limit")
EVENT_FIELDS = ("date", "sequence", *PAID, *RESERVES, "status", "payment_type")
POLICY_FIELDS = ("policy_id", "start_date", "end_date", "exposure")
DATES = ("accident_date", "report_date", "close_date", "date", "start_date", "end_date")
NUMBERS = (*PAID, *RESERVES, "limit", "exposure", "sequence")

CLOSED = ("closed", "close", "c", "settled", "finalised", "finalized", "reclosed")
OPEN = ("open", "o", "opened", "reopened", "reopen", "r", "pending", "active")

_NO_LIMIT = ("inf", "infinity", "unlimited")


def as_text(cells: pl.Series) -> pl.Series:
    """Cells as a CSV file would hold them: 7 and not 7.0, a date without its midnight."""
    text = cells.cast(pl.String)
    if cells.dtype.is_float():
        return text.str.strip_suffix(".0")
    if cells.dtype == pl.Datetime:
        return text.str.replace(r" 00:00:00(\.0+)?$", "")
    return text


def read_fields(
    table: Table,
    names: Mapping[str, str],
    date_columns: Mapping[str, dates.DateColumn],
    day_first: bool,
    settings: LedgerSettings,
) -> pl.DataFrame:
    """The typed value of each field, and `<field>_unreadable` where a cell gave none."""
    numeric = [names[field] for field in NUMBERS if field in names]
    columns = {"malformed": table.lines.is_in(table.malformed)}
    for field, name in names.items():
        cells = table.cells[name]
        if field in DATES:
            values, unreadable = _dates(field, cells, date_columns[name].read(day_first))
        elif field in NUMBERS:
            values, unreadable = _numbers(field, table, name, numeric, settings)
        elif field == "status":
            values, unreadable = _is_open(as_text(cells), settings)
        else:
            columns[field] = as_text(cells)
            continue
        columns["is_open" if field == "status" else field] = values
        columns[f"{field}_unreadable"] = unreadable
    if "date" in names and (time := dates.seconds_of_day(table.cells[names["date"]])) is not None:
        columns["time"] = time
    if "paid" in names and "date" in names and columns["paid"].has_nulls():
        # "NA" beside a reserve or a status is no payment. Alone, it is an amount that was lost.
        says_more = [columns[each] for each in (*RESERVES, "is_open") if each in columns]
        is_lost = columns["paid"].is_null() & table.cells[names["paid"]].is_not_null()
        for each in says_more:
            is_lost &= each.is_null()
        columns["paid_unreadable"] |= is_lost & columns["date"].is_not_null()
    return pl.DataFrame(columns)


def _unreadable(cells: pl.Series, values: pl.Series) -> pl.Series:
    unread = values.is_null() & cells.is_not_null()
    return unread & ~amounts.is_missing(cells) if unread.any() else unread


def _dates(field: str, cells: pl.Series, days: pl.Series) -> tuple[pl.Series, pl.Series]:
    if field in ("close_date", "date", "end_date"):
        is_placeholder = dates.is_placeholder(cells, days)
        if is_placeholder.any():
            cells, days = cells.set(is_placeholder, None), days.set(is_placeholder, None)
    days = dates.in_range(days)
    return days, _unreadable(cells, days)


def _numbers(
    field: str, table: Table, name: str, numeric: Sequence[str], settings: LedgerSettings
) -> tuple[pl.Series, pl.Series]:
    cells = table.cells[name]
    if field == "limit":
        is_unlimited = as_text(cells).str.to_lowercase().is_in(_NO_LIMIT)
        cells = cells.set(is_unlimited.fill_null(False), None)
    values = amounts.column_numbers(table, name, settings.decimal, numeric)
    return values, _unreadable(cells, values)


def _is_open(text: pl.Series, settings: LedgerSettings) -> tuple[pl.Series, pl.Series]:
    """Where only one of the two lists is given, every other status means the opposite."""
    closed, opened = settings.closed_statuses, settings.open_statuses
    if closed is None and opened is None:
        closed, opened = CLOSED, OPEN
    meaning = {name_key(each): True for each in opened or ()}
    meaning |= {name_key(each): False for each in closed or ()}
    otherwise = True if opened is None else False if closed is None else None
    seen = text.drop_nulls().unique()
    seen = seen.filter(~amounts.is_missing(seen) | seen.is_in([*(closed or ()), *(opened or ())]))
    stated = pl.Series([meaning.get(name_key(each), otherwise) for each in seen], dtype=pl.Boolean)
    values = text.replace_strict(seen, stated, default=None, return_dtype=pl.Boolean)
    return values, _unreadable(text, values)
