"""A triangle file, wide (origins down, ages across) or long (origin, development, value)."""

import re
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import polars as pl
from numpy.typing import NDArray

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.readers import periods
from runoff.data_contracts.readers.amounts import Mark, read_numbers
from runoff.data_contracts.readers.diagonal import Layout, observed_totals
from runoff.data_contracts.readers.headers import name_key
from runoff.data_contracts.readers.tables import Table

ORIGIN = ("origin", "origin year", "origin period", "accident year", "accident period", "ay")
DEVELOPMENT = (
    "development",
    "dev",
    "age",
    "development lag",
    "lag",
    "development year",
    "development period",
    "valuation",
    "valuation date",
    "calendar year",
)
VALUE = ("value", "values", "amount")
EXPOSURE = ("exposure", "premium", "earned premium")
PRIOR = ("prior", "prior ultimate")
HEADERS = (*ORIGIN, *DEVELOPMENT, *VALUE)
MOST_LABELS = 1000

_UNNAMED = re.compile(r"column \d+|Unnamed: \d+")
_SHAPES = (
    "A triangle file is wide (a header of ages, then a row per origin that starts with its name) "
    "or long (the columns origin, development and value)."
)


@dataclass(frozen=True)
class TriangleFile:
    """Running totals by origin and age, NaN where unobserved, and what else the file says."""

    cumulative: NDArray[np.float64]
    origins: tuple[str, ...]
    ages: tuple[str, ...]
    ages_a_year: int
    exposure: tuple[float, ...]
    prior: tuple[float, ...]
    notes: tuple[str, ...]


def read_triangle(
    table: Table,
    incremental: bool | None = None,
    value: str | None = None,
    mark: Mark | None = None,
) -> TriangleFile:
    """The triangle in a table. `value` names the column of a long table that has several.

    Values are running totals unless `incremental`; left unsaid, ones that look like movements are
    refused.
    """
    if table.cells.width < 2 or table.cells.is_empty():
        raise InputError(f"{table.name} holds no triangle. {_SHAPES}")
    beside = {names: table.find(*names) for names in (EXPOSURE, PRIOR)}
    origin, cells, notes = _cells(table, value, mark, set(beside.values()))
    origins, places, months_apart = _origins(table, origin)
    cells = cells.with_columns(
        origin=_labels(table, origin).replace_strict(origins).gather(cells["row"])
    )
    cells, ages, age_places = _ages(table, cells, list(origins), months_apart)
    repeats = cells.filter(~pl.struct("origin", "age").is_first_distinct())
    if repeats.height:
        first = repeats.row(0, named=True)
        raise InputError(
            f"{table.place(first['row'], first['column'])}: the origin "
            f'"{list(origins)[first["origin"]]}" has a second value at the age '
            f"{ages[first['age']]}. Give each cell once, and each triangle a file of its own."
        )
    values = np.full((len(origins), len(ages)), np.nan)
    values[cells["origin"], cells["age"]] = cells["value"]
    layout = Layout(table.name, tuple(origins), ages, places, age_places)
    totals = observed_totals(values, layout, incremental)
    exposure, prior = (
        _by_origin(table, column, origin, totals.origins, mark) for column in beside.values()
    )
    return TriangleFile(
        totals.cumulative,
        totals.origins,
        totals.ages,
        max(1, round(totals.ages_an_origin * 12 / (months_apart or 12))),
        exposure,
        prior,
        # Short rows are how a wide triangle is often typed.
        (*(note for note in table.notes if "fewer cells" not in note), *notes, *totals.notes),
    )


def _cells(
    table: Table, value: str | None, mark: Mark | None, beside: set[str | None]
) -> tuple[str, pl.DataFrame, list[str]]:
    """The column of origins, and the `row`, `column`, `development` and `value` of each cell."""
    names = [name for name in table.cells.columns if name not in beside]
    origin, development = table.find(*ORIGIN), table.find(*DEVELOPMENT)
    across = [name for name in names[1:] if _is_age(name)]
    if development == names[0] and len(across) > 1:  # The corner of a wide table.
        development = None
    if not development and not across and len(names) == 3:
        origin = origin or names[0]
        development = next(name for name in names if name != origin)

    def cells_of(column: str, labels: pl.Series | str) -> pl.DataFrame:
        values = read_numbers(table, column, mark).alias("value").to_frame().with_row_index("row")
        return values.with_columns(column=pl.lit(column), development=pl.lit(labels))

    if development:
        rest = [name for name in names if name != development and not _UNNAMED.fullmatch(name)]
        origin = origin or next(iter(rest), names[0])
        rest = [name for name in rest if name != origin]
        chosen = table.column(value) if value else table.find(*VALUE)
        if not chosen and len(rest) != 1:
            choose = f"Choose one of {', '.join(rest)} with --value." if rest else _SHAPES
            raise InputError(f"{table.name} has no single column of values. {choose}")
        return origin, cells_of(chosen or rest[0], _labels(table, development)), []

    origin = origin or names[0]
    across = [name for name in across if name != origin]
    if not across or _is_age(origin):
        raise InputError(f'{table.name}: the header starts "{", ".join(names[:3])}". {_SHAPES}')
    if value:
        raise InputError(f"{table.name} is wide and holds one triangle. Leave out --value.")
    unused = [name for name in names if name != origin and name not in across]
    for name in unused:
        is_between = names.index(across[0]) < names.index(name) < names.index(across[-1])
        # A heading with a digit in it was meant as an age, unless it is that of the row numbers.
        if is_between or (re.search(r"\d", name) and name != names[0]):
            raise InputError(f'{table.name}: "{name}" is not headed by an age. Give it one.')
    notes = [
        f'{table.name}: the column "{name}" is not an age, and was left out.' for name in unused
    ]
    return origin, pl.concat(cells_of(name, name) for name in across), notes


def _is_age(label: str) -> bool:
    is_period = periods.number(label) is not None or periods.calendar_months([label]) != [None]
    return is_period and not _UNNAMED.fullmatch(label)


def _labels(table: Table, column: str) -> pl.Series:
    labels = table.cells[column].cast(pl.String).str.replace(r"^(\d+)\.0+$|[ T]00:00:00.*$", "$1")
    table.refuse(labels.is_null(), column, "a period such as 2019 or 12")
    if labels.n_unique() > MOST_LABELS:
        raise InputError(
            f'{table.name}: the column "{column}" has {labels.n_unique():,} different periods, and '
            f"a triangle takes {MOST_LABELS:,}. If this is a ledger, give --as-of."
        )
    return labels


def _origins(table: Table, column: str) -> tuple[dict[str, int], list[float] | None, float | None]:
    """Each origin's row, its place in time if labels show it, and the months between origins."""
    labels = _labels(table, column)
    names = labels.unique(maintain_order=True).to_list()
    months = periods.calendar_months(names)
    is_calendar = months.count(None) < len(names) / 2
    found = months if is_calendar else [periods.number(name) for name in names]
    if found.count(None) >= len(names) / 2:
        return {name: row for row, name in enumerate(names)}, None, None
    known = {name: place for name, place in zip(names, found, strict=True) if place is not None}
    table.refuse(~labels.is_in(list(known)), column, "an origin like the others")
    if len({int(place) for place in known.values()}) == len(set(known.values())):
        known = {name: int(place) for name, place in known.items()}
    ordered = sorted(known, key=known.__getitem__)
    places = [known[name] for name in ordered]
    twins = [ordered[row + 1] for row in np.flatnonzero(np.diff(places) == 0)]
    table.refuse(labels.is_in(twins), column, "spelled as in the other rows of its origin")
    apart = float(np.diff(places).min()) if is_calendar and len(places) > 1 else None
    return {name: row for row, name in enumerate(ordered)}, places, apart


def _ages(
    table: Table, cells: pl.DataFrame, origins: list[str], months_apart: float | None
) -> tuple[pl.DataFrame, tuple[str, ...], list[float]]:
    """The cells with a value and their `age` column, the ages' names, and the ages as numbers."""

    def refuse(bad: pl.DataFrame, problem: str) -> NoReturn:
        first = bad.row(0, named=True)
        line, label = table.lines[first["row"]], first["development"][:60]
        raise InputError(f'{table.name}, row {line}: "{label}" {problem}')

    labels = cells["development"].unique(maintain_order=True).to_list()
    months = periods.calendar_months(labels)
    is_calendar = None not in months
    places = months if is_calendar else [periods.number(label) for label in labels]
    place = pl.col("development").replace_strict(labels, places, return_dtype=pl.Float64)
    cells = cells.with_columns(place=place)
    if None in places:
        refuse(cells.filter(pl.col("place").is_null()), "is not an age such as 12. Correct it.")
    cells = cells.drop_nulls("value")
    if is_calendar and cells.height:
        starts = periods.calendar_months(origins)
        if None in starts:
            refuse(cells, f'is a date, and the origin "{origins[0]}" is not. {_SHAPES}')
        start = pl.Series(starts, dtype=pl.Float64).floor().gather(cells["origin"])
        cells = cells.with_columns(place=pl.col("place").floor() - start)
        if (early := cells.filter(pl.col("place") < 0, pl.col("value") != 0)).height:
            refuse(early, "is before its origin. Correct it.")
        cells = cells.filter(pl.col("place") >= 0)
    if cells.is_empty():
        raise InputError(f"{table.name} holds no values. {_SHAPES}")
    ages = cells["place"].unique().sort().to_numpy()
    cells = cells.with_columns(age=np.searchsorted(ages, cells["place"]))
    if is_calendar:
        # Named in months to the end of the period, whichever of its days the file gives.
        length = np.diff(ages).min() if len(ages) > 1 else months_apart or 12
        ages = ages + (1 if ages[0] % 3 == 2 else length - ages[0])
    return cells, tuple(f"{age:g}" for age in ages), ages.tolist()


def _by_origin(
    table: Table, column: str | None, origin: str, origins: tuple[str, ...], mark: Mark | None
) -> tuple[float, ...]:
    """A column that holds one value for each origin."""
    if column is None:
        return ()
    rows = pl.DataFrame(
        {"origin": _labels(table, origin), "value": read_numbers(table, column, mark)}
    )
    first = pl.col("value").drop_nulls().first().over("origin")
    is_bad = first.is_null() | (first < 0) | (pl.col("value") != first)
    is_bad = is_bad.fill_null(False) & pl.col("origin").is_in(origins)
    table.refuse(
        rows.select(is_bad).to_series(), column, f"the one {name_key(column)} of its origin"
    )
    values = dict(rows.drop_nulls().iter_rows())
    return tuple(values.get(name, 0.0) for name in origins)
