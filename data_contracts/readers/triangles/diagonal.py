"""Telling a triangle's past from its future, and its zeros from its gaps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from runoff.data_contracts.readers.triangles.cells import Remarks
from runoff.data_contracts.readers.triangles.placing import Floats, Placed

Marks = NDArray[np.bool_]
Places = NDArray[np.int64]

AGES_AN_ORIGIN = (1, 2, 3, 4, 6, 12)
# Labels that fill this much of an even scale are on that scale, with some left out.
EVEN_ENOUGH = 0.6


@dataclass(frozen=True)
class Past:
    """The observed part of a triangle: each origin's cells up to its `reach`.

    `rows` are the placed rows that are kept, oldest first, and `columns` says where each placed age
    goes among `ages`. `calendar` numbers each cell's diagonal.
    """

    rows: Places
    columns: Places
    origins: tuple[str, ...]
    ages: Floats
    reach: Places
    calendar: Places
    ages_an_origin: int

    @property
    def observed(self) -> Marks:
        """The cells up to the latest diagonal."""
        return np.arange(len(self.ages)) <= self.reach[:, None]

    def of(self, cells: np.ndarray, empty: float = np.nan) -> np.ndarray:
        """Placed cells on these origins and ages."""
        return _widened(cells[self.rows], self.columns, empty, len(self.ages))[:, : len(self.ages)]

    def first(self, cells: Marks) -> str:
        """How many cells are marked, and the first of them."""
        row, age = np.argwhere(cells)[0]
        return f'{cells.sum():,}; first: origin "{self.origins[row]}", age {self.ages[age]:g}'


@dataclass(frozen=True)
class _Diagonal:
    """Each origin's column on a diagonal, and how many origins end elsewhere."""

    step: int
    reach: Places
    misfits: int


def find_past(placed: Placed, main: str, incremental: bool, remarks: Remarks) -> Past:
    """Find the latest diagonal, from the cells of the `main` measure."""
    values, labels = placed.values[main], placed.origins
    rows, row = _order(placed, values, remarks), np.arange(len(values))
    if labels.places:
        row = _even_steps(labels.places)
        if row[-1] >= len(row):
            after = labels.names[np.argmax(np.diff(row) > 1)]
            remarks.notes.append(
                f'There is no row for the origin after "{after}", so it has no reserve.'
            )
    # A list of movements has no row for an age at which nothing ever moved.
    scales = [_even_steps(placed.ages.tolist())] * incremental + [np.arange(len(placed.ages))]
    columns = min(
        scales,
        key=lambda each: _diagonal(row, np.isfinite(_widened(values[rows], each)), placed).misfits,
    )
    values = _widened(values[rows], columns)
    ages = np.interp(np.arange(values.shape[1]), columns, placed.ages)
    origins = np.array(labels.names)[rows]
    filled, moved = _last(np.isfinite(values)), _last(np.nan_to_num(values) != 0)
    diagonal = _latest_diagonal(row, values, placed, incremental, remarks)
    reach = np.maximum(diagonal.reach, moved)
    if (filled > reach).any():
        remarks.notes.append(
            "Zeros and dashes below the latest diagonal were read as not yet observed."
        )
    if (ahead := moved > np.maximum(diagonal.reach, -1)).any():
        text = (
            f'The origin "{origins[ahead][0]}" has an amount at the age {ages[moved[ahead][0]]:g}, '
            "beyond the diagonal on which the others end. Each origin is projected from its own "
            "last amount. Check that cell, and that no other is missing."
        )
        remarks.doubts.append(("off-diagonal", text))
    kept, width = reach >= 0, reach.max() + 1
    calendar = row[kept, None] * diagonal.step + np.arange(width)
    names = tuple(origins[kept].tolist())
    return Past(rows[kept], columns, names, ages[:width], reach[kept], calendar, diagonal.step)


def running_totals(
    placed: Placed, measure: str, past: Past, incremental: bool, remarks: Remarks
) -> Floats:
    """A measure's running totals, NaN where they are unobserved or unknown.

    Up to the latest diagonal, an absent movement is zero and an absent total is unknown. A dash is
    nil, but for one that follows a total or comes before the file's history begins.
    """
    values, observed = past.of(placed.values[measure]), past.observed
    dashes = past.of(placed.dashes[measure], False) & observed
    before_history = _before_history(past, observed & (dashes | np.isnan(values)))
    if not incremental:
        follows_total = (np.nan_to_num(values) != 0).cumsum(axis=1) > 0
        values = np.where(dashes & (before_history | follows_total), np.nan, values)
    elif before_history[1:].any():
        text = (
            f"The earliest diagonals have no movements ({past.first(before_history)}). If they are "
            "not on file, those origins' totals are too low and the factors too high. Give running "
            "totals, or leave those origins out."
        )
        remarks.doubts.append(("history-missing", text))
    gaps = observed & np.isnan(values)
    nil = gaps if incremental else gaps & (gaps == observed).all(axis=1, keepdims=True)
    if nil.any():
        remarks.notes.append(f"Empty cells were read as zero ({past.first(nil)}).")
    if (unknown := gaps & ~nil).any():
        remarks.notes.append(
            f"Empty cells up to the latest diagonal were read as unknown ({past.first(unknown)}). "
            "Write 0, or repeat the total before, if nothing moved."
        )
    values = np.where(observed, np.where(nil, 0.0, values), np.nan)
    return values.cumsum(axis=1) if incremental else values


def _before_history(past: Past, empty: Marks) -> Marks:
    """The cells of the diagonals before the first with an amount, if that one is whole."""
    given = past.observed & ~empty
    start = past.calendar[given].min(initial=past.calendar.max() + 1)
    is_whole = given.any() and not empty[past.calendar == start].any()
    return past.observed & (past.calendar < start) & is_whole


def _order(placed: Placed, values: Floats, remarks: Remarks) -> Places:
    """The rows, oldest first. Where labels are not dates, the longer rows are the older ones."""
    rows, labels = np.arange(len(values)), placed.origins
    if labels.is_calendar:
        return rows
    last = _last(np.isfinite(values))
    if (last == last[0]).all():
        last = _last(np.nan_to_num(values) != 0)
    choices = [rows, rows[::-1], np.argsort(-last, kind="stable")][: 2 if labels.places else 3]
    for order in choices:
        if not _diagonal(rows, np.arange(values.shape[1]) <= last[order, None], placed).misfits:
            break
    else:
        order = rows[::-1] if not labels.places and last[0] < last[-1] else rows
    if order is not rows:
        oldest = labels.names[order[0]]
        remarks.notes.append(f'The origins are ordered by their length, from "{oldest}" on.')
    return order


def _latest_diagonal(
    row: Places, values: Floats, placed: Placed, incremental: bool, remarks: Remarks
) -> _Diagonal:
    """The diagonal of the filled cells, or that of the amounts if zeros pad the future."""
    has_amount = np.nan_to_num(values) != 0
    filled = _diagonal(row, np.isfinite(values), placed)
    if not has_amount.any():
        return filled
    moved = _diagonal(row, has_amount, placed)
    beyond = (filled.reach > moved.reach) & has_amount.any(axis=1)
    is_rectangle = (filled.reach == values.shape[1] - 1).all()
    is_padded = (
        is_rectangle
        or (moved.misfits < filled.misfits and (moved.reach <= filled.reach).all())
        or 0 <= moved.reach[-1] < moved.step <= filled.reach[-1]
        # Several running totals do not all fall to zero at once.
        or (not incremental and beyond.sum() > 1 and moved.misfits <= filled.misfits)
    )
    if is_padded and beyond.any() and moved.misfits > has_amount.any(axis=1).sum() / 2:
        text = (
            "Zeros fill the future, and few origins have an amount on the latest diagonal, so it "
            "may lie later than it was read. Leave the cells of the future empty."
        )
        remarks.doubts.append(("diagonal-unclear", text))
    return moved if is_padded else filled


def _diagonal(row: Places, marked: Marks, placed: Placed) -> _Diagonal:
    """The diagonal on which most rows end.

    Marks may lie beyond it if more rows end on it than beyond, unless dates say when they were.
    """
    last = _last(marked)
    has, found = last >= 0, []
    for step in AGES_AN_ORIGIN:
        own = (row * step + last)[has]
        ends = np.unique(own)[::-1, None] if has.any() else np.zeros((1, 1), dtype=np.int64)
        reaches = np.minimum(ends - row * step, marked.shape[1] - 1)
        misfits = (reaches != last)[:, has].sum(axis=1)
        allowed = ((own == ends).sum(axis=1) > (own > ends).sum(axis=1)) & (misfits < has.sum() / 2)
        allowed &= not placed.is_dated
        allowed[0] = True
        best = np.where(allowed, misfits, len(row) + 1).argmin()
        found.append(_Diagonal(step, reaches[best], int(misfits[best])))
    return min(found, key=lambda each: each.misfits)


def _even_steps(places: Sequence[float]) -> Places:
    """Each place's number on an even scale, if there is one, and else its rank."""
    if len(places) > 1:
        steps = (np.array(places) - places[0]) / np.diff(places).min()
        if np.allclose(steps, steps.round()) and len(places) >= EVEN_ENOUGH * (steps[-1] + 1):
            return steps.round().astype(np.int64)
    return np.arange(len(places))


def _widened(
    cells: np.ndarray, columns: Places, empty: float = np.nan, width: int = 0
) -> np.ndarray:
    widened = np.full((len(cells), max(columns[-1] + 1, width)), empty, dtype=cells.dtype)
    widened[:, columns] = cells
    return widened


def _last(cells: Marks) -> Places:
    """The column of each row's last marked cell, or -1."""
    return (cells * np.arange(1, cells.shape[1] + 1)).max(axis=1) - 1
