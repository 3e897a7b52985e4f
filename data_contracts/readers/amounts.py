"""Amounts as people write them: `1.234,56`, `1 234,56`, `(250.00)`, `250.00-`, `€1,200`."""

from collections.abc import Callable, Sequence
from typing import Literal

import polars as pl

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.readers.tables import Table

Mark = Literal[".", ","]
Place = Callable[[int], str]
MARKS: tuple[Mark, ...] = (".", ",")

# How statistics packages and databases write an empty cell.
MISSING = ("na", "n/a", "nan", "nat", "null", "none", "\\n", "<na>", ".")
# Millionths of this still fit in 64 bits.
LARGEST = 9e12

_CODES = "USD|EUR|GBP|CHF|AUD|CAD|NZD|JPY|CNY|INR|ZAR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|SGD|HKD"
_CURRENCY = rf"(?:US|AU|CA|NZ|HK|[ACRS])?\p{{Sc}}|{_CODES}|kr\.?|Fr\.|zł|Kč"
_FULL_WIDTH = {chr(ord(each) + 0xFEE0): each for each in "0123456789.,-()"}
_GROUPING = r"[\s'\u2019]"
_TWO_WAYS = r"^[1-9]\d{0,2}[.,]\d{3}$"
_SAMPLE_ROWS = 2_000


def is_missing(text: pl.Series) -> pl.Series:
    """Whether each cell is empty, or says that it is."""
    if text.dtype != pl.String:
        return text.is_null()
    return text.str.to_lowercase().is_in(MISSING).fill_null(True)


def _pattern(mark: Mark) -> str:
    """An unsigned number with this decimal mark. Groups have three digits, or two in India."""
    point, group = (r"\.", "[, ]") if mark == "." else (",", "[. ]")
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+"
    if mark == ".":
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"
    return rf"^(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?$"


def _taken_apart(text: pl.Series) -> pl.DataFrame:
    """Each cell's `digits` with their marks, and whether it `is_negative`."""
    cell = pl.col("cell")
    minus = r"^-\s*(.*)$|^(.*?)\s*(?:-|CR)$|^\(\s*(.*?)\s*\)$"
    bare = (
        cell.str.replace_many(_FULL_WIDTH)
        .str.replace(_CURRENCY, "")
        .str.replace_all("[\u2212\u2013\u2014]", "-")
        .str.strip_chars()
        .str.replace(r"^-$", "0")  # The accountant's nil.
        .str.replace(r"([.,])--?$", "${1}00")
    )
    unsigned = cell.str.replace(minus, "${1}${2}${3}").str.strip_prefix("+").str.strip_chars()
    return (
        text.to_frame("cell")
        .select(bare)
        .select(
            digits=unsigned.str.replace_all(_GROUPING, " "), is_negative=cell.str.contains(minus)
        )
    )


def _votes(text: pl.Series) -> tuple[int, int]:
    """How many cells can be read only with a decimal point, and how many only with a comma."""
    digits = _taken_apart(text)["digits"]
    point, comma = digits.str.contains(_pattern(".")), digits.str.contains(_pattern(","))
    return int((point & ~comma).sum()), int((comma & ~point).sum())


def decimal_mark(table: Table, column: str, others: Sequence[str] = ()) -> Mark:
    """The decimal mark of a column, as its own values or those of these other columns show it."""
    text = table.cells[column]
    if text.dtype != pl.String:
        return "."
    point, comma = _votes(text.gather_every(len(text) // _SAMPLE_ROWS + 1))
    if not (point or comma) and len(text) >= _SAMPLE_ROWS:
        point, comma = _votes(text.filter(text.str.contains_any([".", ","])))
    if point or comma:
        return "." if point >= comma else ","
    marked = text.str.contains_any([".", ","]).arg_true()
    parts = _taken_apart(text.gather(marked))
    open_rows = marked.filter(parts["digits"].str.contains(_TWO_WAYS))
    if open_rows.is_empty():
        return "."
    value = text[open_rows[0]]
    for other in others:
        if table.format == "text" and table.cells[other].dtype.is_float():
            return "."
        if table.cells[other].dtype == pl.String:
            point, comma = _votes(table.cells[other])
            if point or comma:
                return "." if point >= comma else ","
    if pl.Series([value]).str.contains(_CURRENCY).item():  # These have no third decimal.
        return "." if "," in value else ","
    raise InputError(
        f'{table.place(open_rows[0], column)}: "{value}" can be read two ways, and no other value '
        'shows which mark is the decimal one. Set decimal = "." or decimal = "," under [ledger].'
    )


def parse_numbers(cells: pl.Series, mark: Mark = ".", place: Place | None = None) -> pl.Series:
    """Each cell as a float, or null where it is empty or no number.

    Given the `place` of each row, it refuses a column that names two currencies.
    """
    if cells.dtype.is_temporal():
        return pl.repeat(None, len(cells), dtype=pl.Float64, eager=True)
    if cells.dtype != pl.String:
        numbers = cells.cast(pl.Float64).rechunk()
    else:
        plain = cells if mark == "." else cells.str.replace_many([",", "."], [".", "?"])
        numbers = plain.cast(pl.Float64, strict=False).rechunk()
        if numbers.null_count() > cells.null_count():
            rest = (numbers.is_null() & cells.is_not_null()).arg_true()
            written = cells.gather(rest)
            numbers = numbers.scatter(rest, _parse_written(written, mark))
            if place:
                _check_one_currency(written, rest, place)
    is_usable = numbers.is_between(-LARGEST, LARGEST)
    return numbers if is_usable.all() else numbers.set(~is_usable.fill_null(True), None)


def _parse_written(text: pl.Series, mark: Mark) -> pl.Series:
    digits = pl.col("digits")
    plain = digits.str.replace_all("[, ]" if mark == "." else "[. ]", "").str.replace(",", ".")
    size = pl.when(digits.str.contains(_pattern(mark))).then(plain.cast(pl.Float64, strict=False))
    return _taken_apart(text).select(pl.when("is_negative").then(-size).otherwise(size)).to_series()


def _check_one_currency(text: pl.Series, rows: pl.Series, place: Place) -> None:
    same = {"EUR": "€", "GBP": "£", "USD": "$", "US$": "$"}
    signs = text.str.extract(f"({_CURRENCY})").replace(same)
    found = signs.drop_nulls().unique(maintain_order=True)
    if len(found) > 1:
        raise InputError(
            f"{place(rows.filter(signs == found[1])[0])}: the amounts are in both {found[0]} and "
            f"{found[1]}. Convert them to one currency."
        )


def column_numbers(
    table: Table, column: str, mark: Mark | None = None, others: Sequence[str] = ()
) -> pl.Series:
    """A column as floats, null where a cell is empty or no number."""
    mark = mark or decimal_mark(table, column, others)
    return parse_numbers(table.cells[column], mark, lambda row: table.place(row, column))


def read_numbers(table: Table, column: str, mark: Mark | None = None) -> pl.Series:
    """A column as floats, null where a cell is empty. Any other cell is refused."""
    numbers = column_numbers(table, column, mark, table.cells.columns)
    is_bad = numbers.is_null() & ~is_missing(table.cells[column])
    table.refuse(is_bad, column, "a number such as 1234.56")
    return numbers.alias(column)
