"""One triangle's cells, placed by origin and age."""

from dataclasses import dataclass, fields, replace
from typing import NoReturn, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.readers.tables import Table
from runoff.data_contracts.readers.triangles import names, periods
from runoff.data_contracts.readers.triangles.cells import SHAPES, Remarks
from runoff.data_contracts.readers.triangles.periods import Origins
from runoff.data_contracts.readers.triangles.stub import shortfall

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Cells:
    """Cells as arrays, which are quicker than frames for hundreds of small triangles."""

    row: NDArray[np.int64]
    column: NDArray[np.object_]
    origin: NDArray[np.object_]
    age: NDArray[np.object_]
    measure: NDArray[np.object_]
    value: Floats
    is_dash: NDArray[np.bool_]

    @classmethod
    def of(cls, frame: pl.DataFrame) -> Self:
        """The columns of these names."""
        return cls(*(frame[each.name].to_numpy() for each in fields(cls)))

    def __getitem__(self, chosen: NDArray[np.bool_] | NDArray[np.int64]) -> Self:
        return type(self)(*(getattr(self, each.name)[chosen] for each in fields(self)))


@dataclass(frozen=True)
class Placed:
    """Each measure's values by origin and age, NaN where the file has none, and its dashes.

    `unit` is the months in one unit of age, if that is known. The latest valuation came `stub`
    units early, and is placed where a regular one would be.
    """

    origins: Origins
    ages: Floats
    values: dict[str, Floats]
    dashes: dict[str, NDArray[np.bool_]]
    is_dated: bool
    unit: int | None
    stub: float


def place(table: Table, cells: Cells, main: str, remarks: Remarks) -> Placed:
    """Lay the cells out on the origins and ages at which the `main` measure is given."""
    origins, cells = _origins(table, cells, main, remarks)
    rows = {name: row for row, name in enumerate(origins.names)}
    row = np.array([rows[name] for name in cells.origin])
    age, is_dated, unit = _ages(table, cells, origins, row)
    is_main = cells.measure == main
    kept = np.isfinite(age) & np.isfinite(cells.value)
    if not (kept & is_main).any():
        raise InputError(f"{table.name} holds no values. {SHAPES}")
    counted = kept & is_main & ~cells.is_dash
    if not is_dated:  # Zeros may pad the future.
        last, has_amount = np.full(len(rows), -np.inf), counted & (cells.value != 0)
        np.maximum.at(last, row[has_amount], age[has_amount])
        counted &= age <= last[row]
    stub, is_early = shortfall(row[counted], age[counted], age, origins.months)
    age = age + stub * is_early
    ages = np.unique(age[kept & is_main])
    kept &= np.isin(age, ages)
    values, dashes = {}, {}
    for measure in dict.fromkeys(cells.measure):
        (at,) = np.nonzero(kept & (cells.measure == measure))
        where = row[at], np.searchsorted(ages, age[at])
        _, first = np.unique(where[0] * len(ages) + where[1], return_index=True)
        if len(first) < len(at):
            twin = np.delete(at, first)[0]
            raise InputError(
                f"{table.place(int(cells.row[twin]), cells.column[twin])}: the origin "
                f'"{cells.origin[twin]}" has a second value at the age {age[twin]:g}. Give each '
                "cell once. If the file holds several triangles, name the column that tells them "
                "apart with --by."
            )
        values[measure] = np.full((len(rows), len(ages)), np.nan)
        dashes[measure] = np.zeros((len(rows), len(ages)), dtype=bool)
        values[measure][where], dashes[measure][where] = cells.value[at], cells.is_dash[at]
    return Placed(origins, ages, values, dashes, is_dated, unit, stub)


def _refuse(table: Table, cells: Cells, is_bad: NDArray[np.bool_], problem: str) -> NoReturn:
    raise InputError(f"{table.name}, row {table.lines[int(cells.row[is_bad][0])]}: {problem}")


def _origins(table: Table, cells: Cells, main: str, remarks: Remarks) -> tuple[Origins, Cells]:
    """The origins in order, and the cells without those of a pooled row that is left out."""
    labels = tuple(dict.fromkeys(cells.origin))
    if None in labels:
        problem = "amounts have no origin. Name it, or remove them."
        _refuse(table, cells, np.array([label is None for label in cells.origin]), problem)
    pooled = [label for label in labels if periods.is_pooled(label)]
    try:
        others = periods.order_origins(tuple(each for each in labels if each not in pooled[:1]))
        if len(pooled) != 1 or not others.places:
            return periods.order_origins(labels), cells
    except periods.LabelError as error:
        problem = f'"{error.label[:60]}" is not {error.wanted}. Correct it.'
        _refuse(table, cells, cells.origin == error.label, problem)
    (name,) = pooled
    has_value = (cells.measure == main) & (np.nan_to_num(cells.value) != 0)
    own = cells.value[has_value & (cells.origin == name)]
    if len(own) > (has_value & (cells.origin == others.names[0])).sum():
        remarks.notes.append(
            f'"{name}" is read as one origin, since it alone shows the last age. If it pools '
            "several, its link ratios are too low: leave out the early ones with --exclude."
        )
        step = min(np.diff(others.places), default=12 if others.is_calendar else 1)
        places = (others.places[0] - step, *others.places)
        return replace(others, names=(name, *others.names), places=places), cells
    text = f'"{name}" pools origins of several ages, so it is left out and has no reserve.'
    if len(own) > 1 and own[-1] != own[-2]:
        remarks.doubts.append(
            (
                "prior-origins-left-out",
                f"{text} It is still moving: add a reserve for it, and consider a tail.",
            )
        )
    else:
        remarks.notes.append(text)
    return others, cells[cells.origin != name]


def _ages(
    table: Table, cells: Cells, origins: Origins, row: NDArray[np.int64]
) -> tuple[Floats, bool, int | None]:
    """Each cell's age (NaN before its origin), whether dates gave it, and the months in a unit."""
    labels = list(dict.fromkeys(cells.age))

    def spread(numbers: list[float]) -> Floats:
        lookup = dict(zip(labels, numbers, strict=True))
        return np.array([lookup[label] for label in cells.age], dtype=np.float64)

    has_value = np.nan_to_num(cells.value) != 0
    if dates := periods.valuation_months(labels):
        return _since_origin(table, cells, origins, row, spread(dates[0]), dates[1]), True, 1
    ages = [found for label in labels if (found := names.age_of(label))]
    if len(ages) < len(labels):
        odd = [label for label in labels if not names.age_of(label)]
        label = next((each for each in odd if not names.is_date(each)), odd[0])
        problem = f'"{label[:60]}" is not an age such as 12. Correct it.'
        _refuse(table, cells, cells.age == label, problem)
    numbers, unit = names.age_numbers(ages)
    age = spread(numbers)
    if origins.places and not origins.is_calendar and len(origins.places) > 2:
        # Numbered periods may count the calendar, as the origins do: each row then starts later.
        since = age - np.array(origins.places)[row]
        since = since % 100 if max(origins.places) >= 100 > age.max() else since
        starts = {*row[has_value & (since == 0)]}
        if (since[has_value] >= 0).all() and len(starts) > max(2, len(origins.places) / 2):
            return np.where(since >= 0, since + 1, np.nan), True, None
    return age, False, unit


def _since_origin(
    table: Table,
    cells: Cells,
    origins: Origins,
    row: NDArray[np.int64],
    valued: Floats,
    are_month_ends: bool,
) -> Floats:
    """Ages in months to the end of the valuation's period, whichever of its days the file gives."""
    if not origins.places or not (origins.is_calendar or 0 <= origins.places[0] < 100):
        problem = f'"{cells.age[0]}" is a date, and the origin "{cells.origin[0]}" is not. {SHAPES}'
        _refuse(table, cells, row >= 0, problem)
    starts = np.floor(origins.places)
    if not origins.is_calendar:  # Years of two digits.
        starts = 12 * (valued.max() // 12 - (valued.max() // 12 - starts) % 100)
    age, length = valued - starts[row], origins.months or 12
    has_value = np.nan_to_num(cells.value) != 0
    early = {*row[has_value & (age < 0)]}
    # An origin may be named by its last day or month. Then most are valued before that.
    is_last_month = len(early) > len(starts) / 2 and (starts % 3 == 2).all()
    if origins.are_month_ends or is_last_month:
        age += max(length - 1, 0) // 1
    if (is_early := has_value & (age < 0)).any():
        problem = f'"{cells.age[is_early][0]}" is before its origin. Correct it.'
        _refuse(table, cells, is_early, problem)
    age[age < 0] = np.nan
    ages = np.unique(age[np.isfinite(age) & np.isfinite(cells.value)])
    if are_month_ends or not ages.size or (ages % 3 == 2).any():
        return age + 1
    return age + (np.diff(ages).min() if len(ages) > 1 else length) - ages[0]
