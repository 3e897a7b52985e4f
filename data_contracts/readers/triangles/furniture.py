"""What a spreadsheet holds around a wide triangle: more header rows, totals and rows of factors."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from runoff.data_contracts.readers.tables import Table
from runoff.data_contracts.readers.triangles import names, periods
from runoff.data_contracts.readers.triangles.cells import Remarks, rough_values

LARGEST_FACTOR = 50


@dataclass(frozen=True)
class _Line:
    """A row of a wide triangle (or a column of a transposed one), under each decimal mark."""

    number: int
    label: str | None
    values: np.ndarray

    @property
    def is_empty(self) -> bool:
        return not np.isfinite(self.values).any()

    @property
    def size(self) -> float:
        return 0.0 if self.is_empty else float(np.nanmax(np.abs(self.values), axis=1).min())


def with_ages_in_header(table: Table) -> Table:
    """The table headed by its first row, if that and not the header holds the ages."""
    if table.cells.height < 2:
        return table
    first = [None if cell is None else str(cell) for cell in table.cells.row(0)]
    ages = [age.number for cell in first[1:] if cell and (age := names.age_of(cell))]
    is_spanned = sum(
        names.is_unnamed(name) or name.endswith("(again)") for name in table.cells.columns[1:]
    )
    has_label = first[0] is not None and periods.is_period(first[0])
    if has_label or not is_spanned or len(ages) < 2 or ages != sorted(set(ages)):
        return table
    header = [new or old for new, old in zip(first, table.cells.columns, strict=True)]
    if len(set(header)) < len(header):
        return table
    cells = table.cells.rename(dict(zip(table.cells.columns, header, strict=True)))
    return replace(table, cells=cells.slice(1), lines=table.lines.slice(1))


def without_furniture(cells: pl.DataFrame, corner: str, remarks: Remarks) -> pl.DataFrame:
    """The cells of origins. Each `line` of the table has an `origin` label and a cell for each age.

    A line of amounts that may be an origin is kept, so that a wrong label is refused later.
    """
    cells = cells.sort("line", maintain_order=True)
    heads = cells.unique("line", keep="first", maintain_order=True).select("line", "origin")
    values = np.stack([rough_values(cells, mark).to_numpy() for mark in (".", ",")])
    values = values.reshape(2, heads.height, -1)
    lines = [_Line(n, label, values[:, at]) for at, (n, label) in enumerate(heads.iter_rows())]
    labels = {line.label for line in lines if line.label and not line.is_empty}
    dated = {label for label in labels if _is_dated(label)}
    kept: list[_Line] = []
    dropped: list[_Line] = []
    seen: set[str | None] = set()
    is_below = False  # Whether this line follows furniture that came after the triangle.
    for at, line in enumerate(lines):
        label = line.label
        if label is None:
            is_furniture = line.is_empty or (
                not _continues(line, kept) and (is_below or _is_derived(line, kept))
            )
        elif label == corner or names.names_origins(label) or names.names_ages(label):
            is_furniture = not _continues(line, kept)
        elif names.is_worked_out(label) or names.role_of(label) == "paid":
            follows = next((each.label for each in lines[at + 1 :] if each.label in dated), None)
            ends_a_triangle = follows is None or follows in seen
            is_origin = label in dated or _continues(line, kept)
            is_furniture = not is_origin and (ends_a_triangle or line.is_empty)
            is_furniture |= names.is_total(label)
        elif label in seen:  # The link ratios are often laid out like the triangle above them.
            is_furniture = is_below and _is_ratios(line, kept)
        else:
            is_derived = _is_derived(line, kept) and not _continues(line, kept)
            is_furniture = bool(dated) and not _is_dated(label) and (line.is_empty or is_derived)
        is_below = is_furniture and bool(kept)
        (dropped if is_furniture else kept).append(line)
        if not is_furniture:
            seen.add(label)
    shown = dict.fromkeys(
        f'"{line.label}"' if line.label else "one without a name"
        for line in dropped
        if not line.is_empty and line.label not in seen
    )
    if any(line.label in seen for line in dropped):
        shown["the link ratios"] = None
    if shown:
        remarks.notes.append(f"Left out as not being origins: {', '.join(shown)}.")
    return cells.filter(pl.col("line").is_in([line.number for line in kept]))


def _is_dated(label: str) -> bool:
    """Such as "2019" or "Current year", but not "3-year average"."""
    has_number = any(map(str.isdigit, label))
    return periods.is_period(label) and not (has_number and names.is_worked_out(label))


def _continues(line: _Line, above: list[_Line]) -> bool:
    """Whether a line has amounts, and is one age shorter than the last, as the next origin is."""
    if not above or line.is_empty or _is_ratios(line, above):
        return False
    own, last = (np.count_nonzero(np.nan_to_num(each.values[0])) for each in (line, above[-1]))
    return own == last - 1


def _is_derived(line: _Line, above: list[_Line]) -> bool:
    """Whether a line without a name holds the totals of those above it, or factors."""
    if len(above) < 2:
        return False
    sums = np.nansum([each.values for each in above], axis=0)
    # Each amount may have been rounded.
    is_sum = np.isclose(line.values, sums, rtol=1e-3, atol=len(above) / 2) | np.isnan(line.values)
    has_decimals = bool((np.nan_to_num(line.values) % 1).any())
    return bool(is_sum.all(axis=1).any()) or (has_decimals and _is_ratios(line, above))


def _is_ratios(line: _Line, above: list[_Line]) -> bool:
    largest = max(np.nan_to_num(np.abs(each.values)).max() for each in above)
    return line.size < min(LARGEST_FACTOR, largest / 10)
