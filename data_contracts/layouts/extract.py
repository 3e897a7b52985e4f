"""The user's files or frames, read and typed but not yet checked."""

import calendar
import glob
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from runoff.data_contracts.errors import InputError, SettingsError, suggest
from runoff.data_contracts.inflation import Inflation
from runoff.data_contracts.layouts import fields
from runoff.data_contracts.layouts.records import Records, match_columns, read_records, their_names
from runoff.data_contracts.readers import limits
from runoff.data_contracts.readers.amounts import read_numbers
from runoff.data_contracts.readers.dates import parse_date, read_dates
from runoff.data_contracts.readers.tables import Table, read_table, table_from_frame
from runoff.data_contracts.settings import Columns, DataSettings, LedgerSettings
from runoff.data_contracts.sources import WORKBOOK_SUFFIXES, Source

_FIELDS_OF = {
    "claims": fields.CLAIM_FIELDS,
    "transactions": fields.EVENT_FIELDS,
    "policies": fields.POLICY_FIELDS,
}
_CLAIM_KEYS = (("claim_id",), ("accident_date",), ("report_date",))
_EVENT_KEYS = (("claim_id",), ("date",), fields.PAID)
_POLICY_KEYS = (("policy_id",), ("start_date",), ("end_date",))


@dataclass(frozen=True)
class Extract:
    """What was read. Where one table holds claims and transactions, it is `claims`."""

    settings: DataSettings
    claims: Records
    transactions: Records | None
    policies: Records | None
    inflation: Inflation

    @property
    def is_one_table(self) -> bool:
        """Whether the claim's fields are repeated on its transactions."""
        return "date" in self.claims.values.columns

    @property
    def records(self) -> dict[str, Records]:
        """Each table that is there, by name."""
        tables = zip(_FIELDS_OF, (self.claims, self.transactions, self.policies), strict=True)
        return {name: table for name, table in tables if table is not None}


def read_extract(settings: DataSettings) -> Extract:
    """Read the files that the settings name."""
    ledger = settings.ledger
    if not (ledger.file or ledger.claims or ledger.transactions):
        raise SettingsError(
            "No ledger is named. Set file, or claims and transactions, in [ledger]."
        )
    is_split = bool(ledger.claims and ledger.transactions) and (
        ledger.claims != ledger.transactions or _holds_several(ledger.claims[0])
    )
    first = ledger.file or ledger.claims or ledger.transactions
    return _extract(
        settings,
        _read(first, "claims" if is_split else None, ledger),
        _read(ledger.transactions if is_split else (), "transactions", ledger),
        _read(ledger.policies, "policies", ledger),
    )


def extract_from_frames(
    settings: DataSettings, claims: Any, transactions: Any = None, policies: Any = None
) -> Extract:
    """Take polars or pandas frames for the files. `claims` alone may hold transactions too."""
    return _extract(
        settings,
        [table_from_frame("claims", claims)],
        [] if transactions is None else [table_from_frame("transactions", transactions)],
        [] if policies is None else [table_from_frame("policies", policies)],
    )


def _holds_several(source: Source) -> bool:
    """Whether the source is a whole workbook or database, which has a part for each table."""
    is_whole = not (source.sheet or source.table or source.query)
    return is_whole and source.path.name.lower().endswith((*WORKBOOK_SUFFIXES, ".duckdb"))


def _expand(sources: Sequence[Source]) -> list[Source]:
    """Each pattern such as `runs/*.csv` as the files that it matches."""
    found = []
    for source in sources:
        limits.check_path(source.path)
        paths = [source.path]
        if "*" in str(source.path) and not source.path.exists():
            pattern = glob.escape(str(source.path)).replace("[*]", "*")
            # Excel keeps a lock file, `~$name.xlsx`, beside each open workbook.
            matched = (Path(each) for each in glob.iglob(pattern))  # noqa: PTH207
            paths = sorted(path for path in matched if path.is_file() and path.name[:2] != "~$")
        if not paths:
            raise InputError(f"No file matches {source.path}. Check the pattern.")
        found += [source.model_copy(update={"path": path}) for path in paths]
    if len(found) > limits.FILES:
        raise InputError(
            f"{len(found):,} files are named; the limit is {limits.FILES:,}. Join them."
        )
    return list(dict.fromkeys(found))


def _read(sources: Sequence[Source], role: str | None, ledger: LedgerSettings) -> list[Table]:
    expected = [name for field in Columns.model_fields for name in their_names(ledger, field)]
    amounts = [
        name for field in (*fields.PAID, *fields.RESERVES) for name in their_names(ledger, field)
    ]
    expanded = _expand(sources)
    names = [source.path.name for source in expanded]
    tables = []
    for source in expanded:
        if ledger.sheet and not source.sheet and source.path.suffix.lower() in WORKBOOK_SUFFIXES:
            source = source.model_copy(update={"sheet": ledger.sheet})
        table = read_table(
            source,
            expected,
            usual_name=role,
            encoding=ledger.encoding,
            separator=ledger.separator,
            amounts=() if ledger.decimal == "," else amounts,
        )
        if names.count(source.path.name) > 1:
            table = replace(table, name=f"{source.path.parent.name}/{table.name}")
        tables.append(_dated(table, source, ledger) if role in (None, "transactions") else table)
    return tables


def date_in_name(name: str) -> date | None:
    """The one date in a file's name: `2016-12-31`, `20161231`, `31Dec2016`, or a month's end."""
    days = r"(?<!\d)(\d{4}[-_.]?\d\d[-_.]?\d\d|\d\d?[-_ ]?[A-Za-z]{3,9}[-_ ]?\d{4})(?!\d)"
    found = {parse_date(re.sub("[_.]", "-", text)) for text in re.findall(days, name)} - {None}
    if not found and not re.search(days, name):
        for year, month in re.findall(r"(?<!\d)((?:19|20)\d\d)[-_.]?(0[1-9]|1[0-2])(?!\d)", name):
            found.add(date(int(year), int(month), calendar.monthrange(int(year), int(month))[1]))
    day = found.pop() if len(found) == 1 else None
    return day if day and 1950 <= day.year <= 2098 else None


def _dated(table: Table, source: Source, ledger: LedgerSettings) -> Table:
    """Give a loss run without a date column the date of its source, sheet or file name."""
    names = match_columns(table, fields.EVENT_FIELDS, ledger)
    if "date" in names and source.date:
        raise SettingsError(f'{table.name} has the dates in "{names["date"]}". Remove its date.')
    if "date" in names or not (source.date or "cumulative_paid" in names):
        return table
    day = source.date or date_in_name(source.sheet or "") or date_in_name(source.path.name)
    if day is None:
        raise InputError(
            f"{table.name} has no date column, and its name holds no date. Map date under "
            f'[ledger.columns], or write {{ path = "{source.path.name}", date = 2020-12-31 }}.'
        )
    return replace(table, cells=table.cells.with_columns(date=pl.lit(day)))


def _extract(
    settings: DataSettings, claims: list[Table], transactions: list[Table], policies: list[Table]
) -> Extract:
    ledger = settings.ledger
    if not any(table.cells.height for table in claims):
        raise InputError(f"{claims[0].name} has a header but no rows. Export it again.")
    wanted: tuple[str, ...] = fields.CLAIM_FIELDS
    required: tuple[tuple[str, ...], ...] = _CLAIM_KEYS
    has_money = match_columns(claims[0], fields.PAID, ledger)
    if not transactions and (has_money or ledger.file):
        wanted, required = (*wanted, *fields.EVENT_FIELDS), (*required, *_EVENT_KEYS)
    events = ("claim_id", *fields.EVENT_FIELDS)
    extract = Extract(
        settings,
        read_records(claims, wanted, required, ledger),
        read_records(transactions, events, _EVENT_KEYS, ledger) if transactions else None,
        read_records(policies, fields.POLICY_FIELDS, _POLICY_KEYS, ledger) if policies else None,
        _inflation(settings),
    )
    _check_mapping_is_used(extract)
    return extract


def _check_mapping_is_used(extract: Extract) -> None:
    """A misspelt optional column would otherwise pass for one that the ledger does not have."""
    records = extract.records.values()
    columns = [name for each in records for name in each.tables[0].cells.columns]
    for field, names in extract.settings.ledger.columns:
        tables = [name for name, held in _FIELDS_OF.items() if field in held]
        is_found = any(table.find(*names) for each in records for table in each.tables)
        if not names or (is_found and any(field in each.names[0] for each in records)):
            continue
        problem = f"no such column was found. {suggest(names[0], columns)}"
        if is_found:
            problem = f"it is read from the {tables[0]} only. Move the column, or remove the line."
        raise SettingsError(f'[ledger.columns] {field} = "{names[0]}": {problem}')


def _inflation(settings: DataSettings) -> Inflation:
    given, ledger = settings.inflation, settings.ledger
    index = list(given.index.items())
    if given.file:
        table = read_table(given.file, ("date", "index"), encoding=ledger.encoding)
        day_column, level_column = (
            table.cells.columns
            if table.cells.width == 2 and not (table.find("date") and table.find("index"))
            else (table.column("date"), table.column("index"))
        )
        days = read_dates(table, day_column, ledger.day_first)
        levels = read_numbers(table, level_column, ledger.decimal)
        table.refuse(days.is_null() | ~days.is_first_distinct(), day_column, "a new date")
        table.refuse(levels.fill_null(0) <= 0, level_column, "an index level above zero")
        table.require_rows("Add the index's levels.")
        index = list(zip(days, levels, strict=True))
    return Inflation(tuple(sorted(index)), given.future_rates or (given.future_rate or 0.0,))
