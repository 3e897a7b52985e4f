"""A file's amounts as a list of cells, whatever its shape, and what was assumed in reading them."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.readers.amounts import Mark, decimal_mark, is_missing, parse_numbers
from runoff.data_contracts.readers.tables import Table
from runoff.data_contracts.readers.triangles.periods import without_footnote

MOST_LABELS = 1000
SHAPES = (
    "A triangle file is wide (a header of ages, then a row per origin that starts with its name) "
    "or long (the columns origin, development and value)."
)

# What spreadsheets and printed statements put in a cell that has no amount.
_NO_AMOUNT = r"(?i)^(?:#n/a|#n/d|#n/b|#nv|n\.a\.?|x+|\.\.+|…)$"
_DASH = r"^\p{Sc}?\s*[-\u2212\u2013\u2014]+\s*\p{Sc}?$"


@dataclass
class Remarks:
    """Routine `notes`, and `doubts` as pairs of a code and a text."""

    notes: list[str] = field(default_factory=list)
    doubts: list[tuple[str, str]] = field(default_factory=list)


def labels_of(table: Table, column: str) -> pl.Series:
    """A column of origins or ages as text, without the marks of footnotes."""
    labels = table.cells[column].cast(pl.String).str.replace(r"^(\d+)\.0+$|[ T]00:00:00.*$", "$1")
    distinct = labels.drop_nulls().unique().to_list()
    if len(distinct) > MOST_LABELS:
        raise InputError(
            f'{table.name}: the column "{column}" has {len(distinct):,} different periods, and '
            f"a triangle takes {MOST_LABELS:,}. If this is a ledger, give --as-of."
        )
    plain = {label: unicodedata.normalize("NFKC", without_footnote(label)) for label in distinct}
    return labels.replace(plain)


def names_in(table: Table, column: str) -> pl.Series:
    """A column that names triangles, with each name's spaces and accents written one way."""
    names = table.cells[column].cast(pl.String)
    return names.str.normalize("NFC").str.replace_all(r"\s+", " ")


def melt(table: Table, columns: Sequence[str]) -> pl.DataFrame:
    """The `row` and `column` of each cell, and its `text`, or its `value` if the file has types."""
    parts = []
    for name in columns:
        cells = table.cells[name]
        is_typed, text = cells.dtype.is_numeric(), pl.col("cell").cast(pl.String)
        is_empty = pl.lit(is_missing(cells)) | text.str.contains(_NO_AMOUNT)
        parts.append(
            cells.to_frame("cell").select(
                row=pl.int_range(pl.len()),
                column=pl.lit(name),
                text=pl.lit(None, pl.String) if is_typed else pl.when(~is_empty).then(text),
                value=(pl.col("cell") if is_typed else pl.lit(None)).cast(pl.Float64),
            )
        )
    return pl.concat(parts)


def rough_values(cells: pl.DataFrame, mark: Mark = ".") -> pl.Series:
    """The cells' numbers under either decimal mark, for telling amounts from other things."""
    text = cells["text"].set(cells["text"].str.contains(_DASH).fill_null(False), None)
    first, second = parse_numbers(text, mark), parse_numbers(text, "," if mark == "." else ".")
    return cells["value"].fill_null(first).fill_null(second)


def with_values(
    table: Table, cells: pl.DataFrame, mark: Mark | None, remarks: Remarks
) -> pl.DataFrame:
    """The cells with their `value`, and whether each `is_dash` (a value of 0) or `is_bad`."""
    is_dash = cells["text"].str.contains(_DASH).fill_null(False)
    text = cells["text"].set(is_dash, "0")
    mark = mark or _mark(table, cells, text, remarks)

    def place(at: int) -> str:
        return table.place(cells["row"][at], cells["column"][at])

    values = parse_numbers(cells["value"]).fill_null(parse_numbers(text, mark, place))
    is_bad = values.is_null() & (text.is_not_null() | cells["value"].is_not_null())
    return cells.with_columns(value=values, is_dash=is_dash, is_bad=is_bad)


def refuse_cell(table: Table, cells: pl.DataFrame, wanted: str) -> None:
    """Stop at the first of these cells, if there is one."""
    if cells.height:
        row, column = cells.sort("row", maintain_order=True).select("row", "column").row(0)
        table.refuse(pl.int_range(table.cells.height, eager=True) == row, column, wanted)


def _mark(table: Table, cells: pl.DataFrame, text: pl.Series, remarks: Remarks) -> Mark:
    """The decimal mark that the amounts show, taken together."""
    amounts = replace(table, cells=text.to_frame("amount"), lines=table.lines.gather(cells["row"]))
    try:
        return decimal_mark(amounts, "amount")
    except InputError:
        pass
    # Every mark has three digits after it. The amounts without a mark may show what it is.
    at = text.str.contains(r"\d[.,]\d{3}").arg_true()
    example = text[at[0]]
    mark: Mark = "." if "," in example else ","
    sizes = np.abs(parse_numbers(text, mark).to_numpy())
    marked, bare = sizes[at], np.delete(sizes, at)
    bare = bare[bare > 0]
    may_group = bare.size and bare.max() < 1000 and (table.format == "text" or mark == ".")
    # Whoever writes 800 and not 800.000 would write 1.5 and not 1.500.
    if may_group and ((marked % 10 == 0).any() or np.nanmin(marked) < 5 * bare.max()):
        remarks.notes.append(
            f'"{example}" was read as {sizes[at[0]]:.0f}, as the amounts below 1000 suggest. '
            "If its mark is a decimal one, give --decimal."
        )
        return mark
    other = "," if mark == "." else "."
    raise InputError(
        f'{table.place(cells["row"][at[0]], cells["column"][at[0]])}: "{example}" can be read two '
        f'ways, and no other value shows which. Give --decimal "{mark}" if it is '
        f'{sizes[at[0]]:.0f}, or --decimal "{other}" if it is {sizes[at[0]] / 1000:g}.'
    )
