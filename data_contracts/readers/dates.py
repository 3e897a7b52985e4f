"""Dates as people write them: `2012-01-09`, `9/1/2012`, `09JAN2012`, `20120109`, Excel's numbers.

A ledger has few distinct days, so each spelling is read once and then looked up.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import polars as pl

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.readers.amounts import is_missing
from runoff.data_contracts.readers.tables import Table

EARLIEST, LATEST = date(1900, 1, 2), date(2200, 12, 31)
# Two-digit years below this are in the 2000s.
CENTURY_PIVOT = 50

_EXCEL_EPOCH = date(1899, 12, 30)
# 1970 to 2099. Smaller numbers are ages, years or another program's day numbers.
_EXCEL_DAYS = range(25_569, 73_051)
_MONTH_NAMES = (
    "january janvier januar januari enero",
    "february février februar februari febrero",
    "march mars märz mrz maart mrt marzo",
    "april avril abril",
    "may mai mei mayo",
    "june juin juni junio",
    "july juillet juli julio",
    "august août augustus agosto",
    "september septembre septiembre",
    "october octobre oktober octubre",
    "november novembre noviembre",
    "december décembre dezember diciembre",
)
_TIME = (
    r"(?i)(?:,?\s+|[T:_])(?<hour>[01]?\d|2[0-3]):(?<minute>[0-5]\d)"
    r"(?::(?<second>[0-5]\d(?:\.\d+)?))?\s*(?<half>[ap]\.?m\.?)?"
    r"\s*(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?$"
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{4}|\d\d)", re.ASCII)
_YEAR_FIRST = re.compile(r"(\d{4})[-/. 年] ?(\d\d?)[-/. 月] ?(\d\d?)[.日]?", re.ASCII)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:T?\d{6}Z?|\.0+)?", re.ASCII)
_SERIAL = re.compile(r"(\d{5}|2958465)(?:[.,]\d+)?", re.ASCII)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_WORDS = (
    re.compile(r"(?P<d>\d\d?)(?:st|nd|rd|th)?\W*(?P<m>[^\W\d]{3,})\W*(?P<y>\d{4}|\d\d)"),
    re.compile(r"(?P<m>[^\W\d]{3,})\W*(?P<d>\d\d?)(?:st|nd|rd|th)?\W+(?P<y>\d{4}|\d\d)"),
    re.compile(r"(?P<y>\d{4})\W*(?P<m>[^\W\d]{3,})\W*(?P<d>\d\d?)"),
)
# What claim systems put in a date that has not come yet.
_NO_DATE = r"(?i)^(?:open|-+|0+|0+[-/.]0+[-/.]0+|1899-12-3[01]|0?[01][-/.]0?1[-/.]1900)(?: 0.*)?$"


@dataclass(frozen=True)
class Spelling:
    """What the dates of one file show about how they are written: an example of each kind."""

    day_first: str | None = None
    month_first: str | None = None
    open: str | None = None
    short_year: str | None = None
    serial: str | None = None


def _day(year: int | str, month: int | str, day: int | str) -> date | None:
    if isinstance(year, str) and len(year) == 2:
        year = int(year) + (2000 if int(year) < CENTURY_PIVOT else 1900)
    try:
        return date(int(year), int(month), int(day))
    except ValueError:
        return None


def parse_date(text: str, day_first: bool = True) -> date | None:
    """One date without a time of day, or None.

    >>> parse_date("09JAN2012"), parse_date("2012")
    (datetime.date(2012, 1, 9), None)
    """
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return _day(*match.groups())
    if match := _YEAR_LAST.fullmatch(text):
        first, _, second, year = match.groups()
        if year == "9999":
            return date.max
        return _day(year, second, first) if day_first else _day(year, first, second)
    if match := _SERIAL.fullmatch(text):
        days = int(match[1])
        return _EXCEL_EPOCH + timedelta(days) if days in _EXCEL_DAYS or days > 10**6 else None
    for pattern in _WORDS:
        if match := pattern.fullmatch(_WEEKDAY.sub("", text.lower())):
            months = [
                number
                for number, names in enumerate(_MONTH_NAMES, start=1)
                if any(name.startswith(match["m"]) for name in names.split())
            ]
            return _day(match["y"], months[0], match["d"]) if len(months) == 1 else None
    return None


@dataclass(frozen=True)
class DateColumn:
    """A column half read: the `days` that are plain, and the `rest` that need the file's order."""

    days: pl.Series
    rest: pl.Series
    texts: pl.Series
    distinct: list[str]

    @classmethod
    def of(cls, cells: pl.Series) -> "DateColumn":
        """Read the dates that are typed or in ISO form."""
        if cells.dtype in (pl.Date, pl.Datetime):
            days = cells.cast(pl.Date)
        else:
            cells = cells.cast(pl.String)
            days = cells.str.to_date("%Y-%m-%d", strict=False, cache=False).rechunk()
            # The format also takes "09-01-12" for the year 9.
            if (is_early := days < date(1000, 1, 1)).any():
                days = days.set(is_early.fill_null(False), None)
        if days.null_count() == cells.null_count():
            return cls(days, pl.Series(dtype=pl.UInt32), pl.Series(dtype=pl.String), [])
        rest = (days.is_null() & cells.is_not_null()).arg_true()
        texts = cells.gather(rest)
        if texts.str.contains(":", literal=True).any():
            texts = texts.str.replace(_TIME, "")
        return cls(days, rest, texts, texts.unique(maintain_order=True).to_list())

    def read(self, day_first: bool) -> pl.Series:
        """Every date that can be read, however early or late."""
        if not self.distinct:
            return self.days
        days = pl.Series([parse_date(text, day_first) for text in self.distinct], dtype=pl.Date)
        return self.days.clone().scatter(self.rest, self.texts.replace_strict(self.distinct, days))


def spelling(table: Table, columns: dict[str, DateColumn]) -> Spelling:
    """Look for the values that settle the order of day and month, and those that need it."""
    examples: dict[str, str] = {}
    for name, column in columns.items():
        for text in column.distinct:
            for kind in _kinds(text):
                if kind not in examples:
                    row = column.rest[column.texts.index_of(text) or 0]
                    examples[kind] = f'"{text}" ({table.place(row, name)})'
    return Spelling(**examples)


def _kinds(text: str) -> Iterable[str]:
    if _SERIAL.fullmatch(text) and parse_date(text):
        yield "serial"
    if match := _YEAR_LAST.fullmatch(text):
        one, other = parse_date(text, True), parse_date(text, False)
        if one != other:
            yield "open" if one and other else "day_first" if one else "month_first"
        if len(match[4]) == 2 and (one or other):
            yield "short_year"


def settle_order(file: Spelling, others: Sequence[Spelling] = ()) -> bool:
    """Whether the day comes first, by the file's own dates or else by those of its set."""
    for group in ([file], others):
        day = next((each.day_first for each in group if each.day_first), None)
        month = next((each.month_first for each in group if each.month_first), None)
        if day and month:
            raise InputError(
                f"The date {day} has the day first, but {month} has the month first. Correct "
                "the file, or set day_first under [ledger] to list the dates that do not fit."
            )
        if day or month or not file.open:
            return not month
    raise InputError(
        f"The date {file.open} can be read two ways, and no date in the file settles it. "
        "Set day_first = true or day_first = false under [ledger]."
    )


def in_range(days: pl.Series) -> pl.Series:
    """The dates, with null for those that no claim can have."""
    is_usable = days.is_between(EARLIEST, LATEST)
    return days if is_usable.all() else days.set(~is_usable.fill_null(True), None)


def is_placeholder(cells: pl.Series, days: pl.Series) -> pl.Series:
    """Whether each cell stands for "no date yet", as `9999-12-31` and `1900-01-01` do."""
    unread = days.is_null() & cells.is_not_null()
    found = (days > LATEST) | days.is_in([date.min, date(1753, 1, 1), date(2099, 12, 31)])
    found = (found | days.is_between(_EXCEL_EPOCH, date(1900, 1, 1))).fill_null(False)
    if unread.any():
        text = cells.cast(pl.String)
        found |= unread & (is_missing(text) | text.str.contains(_NO_DATE))
    return found


def seconds_of_day(cells: pl.Series) -> pl.Series | None:
    """The time of day of each timestamp, or None if the column has no times."""
    if cells.dtype == pl.Datetime:
        return cells.dt.time().cast(pl.Int64) / 1e9
    if cells.dtype.is_float():
        return cells % 1 * 86_400
    if cells.dtype != pl.String or not (cells.str.len_bytes() > len("2012-01-09")).any():
        return None
    parts = cells.str.extract_groups(_TIME).struct.unnest()
    hour, minute, second = (pl.col(name).cast(pl.Float64) for name in parts.columns[:3])
    is_afternoon = pl.col("half").str.contains("(?i)p")
    hour = pl.when(is_afternoon.is_null()).then(hour).otherwise(hour % 12 + 12 * is_afternoon)
    return parts.select(hour * 3600 + minute * 60 + second.fill_null(0)).to_series()


def read_dates(table: Table, column: str, day_first: bool | None = None) -> pl.Series:
    """A column as dates, null where a cell is empty. Any other cell is refused."""
    cells = table.cells[column]
    partly_read = DateColumn.of(cells)
    if day_first is None:
        day_first = settle_order(spelling(table, {column: partly_read}))
    days = in_range(partly_read.read(day_first))
    table.refuse(days.is_null() & ~is_missing(cells), column, "a full date such as 2020-12-31")
    return days.alias(column)
