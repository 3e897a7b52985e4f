"""The triangles of a file, wide (origins down, ages across) or long (a row for each cell)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.readers.amounts import Mark
from runoff.data_contracts.readers.tables import Table
from runoff.data_contracts.readers.triangles import names
from runoff.data_contracts.readers.triangles.cells import SHAPES, Remarks, refuse_cell, with_values
from runoff.data_contracts.readers.triangles.diagonal import Past, find_past, running_totals
from runoff.data_contracts.readers.triangles.furniture import with_ages_in_header
from runoff.data_contracts.readers.triangles.groups import naming, split
from runoff.data_contracts.readers.triangles.layout import Columns, Layout, lay_out
from runoff.data_contracts.readers.triangles.movements import Shape, check_kind
from runoff.data_contracts.readers.triangles.names import Role
from runoff.data_contracts.readers.triangles.placing import Cells, Floats, Placed, place
from runoff.data_contracts.readers.triangles.stub import restated
from runoff.data_contracts.readers.triangles.wide import BY_ORIGIN


@dataclass(frozen=True)
class FileTriangle:
    """One triangle: each quantity's running totals by origin and age, NaN where unobserved.

    `by_origin` has the premium and the prior, and `faults` says why one of them is unusable.
    `listed` are the origins in the order in which a list of values for them is taken.
    """

    by: dict[str, str]
    origins: tuple[str, ...]
    ages: tuple[str, ...]
    ages_a_year: int
    totals: dict[Role, Floats]
    by_origin: dict[Role, Floats]
    faults: dict[Role, str]
    listed: tuple[str, ...]
    remarks: Remarks

    @property
    def cumulative(self) -> Floats:
        """The running totals to project."""
        return self.totals["value"]


@dataclass(frozen=True)
class TriangleFile:
    """The triangles of a file, the name of the measure in each role, and remarks on the whole."""

    triangles: tuple[FileTriangle, ...]
    roles: dict[Role, str]
    remarks: Remarks


def read_triangles(
    table: Table,
    columns: Columns | None = None,
    incremental: bool | None = None,
    mark: Mark | None = None,
) -> TriangleFile:
    """The triangles in a table.

    Values are running totals unless `incremental`, or their name, says that they are movements.
    If neither says, values that look like movements are refused.
    """
    if table.cells.width < 2 or table.cells.is_empty():
        raise InputError(f"{table.name} holds no triangle. {SHAPES}")
    columns = columns or Columns()
    table = with_ages_in_header(table)
    table.refuse(pl.Series(dtype=pl.Boolean), "", "")  # Rows whose cells have slipped.
    # Short rows are how a wide triangle is often typed.
    remarks = Remarks([note for note in table.notes if "fewer cells" not in note])
    layout = _with_values(table, lay_out(table, columns, remarks), columns, mark, remarks)
    reader = _Reader(table, layout, incremental)
    groups = split(table, layout, remarks)
    placed = []
    for by, cells in groups:
        with naming(by):
            own = Remarks()
            placed.append((place(table, reader.by_age(cells), reader.main, own), own))
    shapes = {
        measure: Shape.of(each.values[measure] for each, _ in placed if measure in each.values)
        for measure in dict.fromkeys(name for each, _ in placed for name in each.values)
    }
    kinds = {measure: reader.is_incremental(measure, shape) for measure, shape in shapes.items()}
    shape = Shape.of(reader.observed(each) for each, _ in placed)
    check_kind(table.name, reader.main, shape, incremental, remarks)
    shared = reader.shared_past() if len(groups) > 1 and kinds[reader.main] else None
    triangles = (
        reader.triangle(by, cells, each, kinds, shared, own)
        for (by, cells), (each, own) in zip(groups, placed, strict=True)
    )
    return TriangleFile(tuple(triangles), layout.roles, remarks)


def _with_values(
    table: Table, layout: Layout, columns: Columns, mark: Mark | None, remarks: Remarks
) -> Layout:
    """Read the numbers. A quantity that nobody asked for is left out if it has other things."""
    cells = with_values(table, layout.cells, mark, remarks)
    asked = {layout.roles[role] for role in ("value", *columns.quantities)}
    bad = cells.filter("is_bad")
    refuse_cell(table, bad.filter(pl.col("measure").is_in(asked)), "a number such as 1234.56")
    for first in bad.unique("measure", keep="first", maintain_order=True).iter_rows(named=True):
        where = table.place(first["row"], first["column"])
        remarks.notes.append(f'{where} is not a number, so "{first["measure"]}" was left out.')
    roles = {role: name for role, name in layout.roles.items() if name not in set(bad["measure"])}
    cells = cells.filter(pl.col("measure").is_in(list(roles.values())))
    return replace(layout, cells=cells, roles=roles)


@dataclass(frozen=True)
class _Reader:
    """The steps that need the whole file's layout and options."""

    table: Table
    layout: Layout
    incremental: bool | None

    @property
    def main(self) -> str:
        return self.layout.roles["value"]

    def by_age(self, cells: Cells) -> Cells:
        beside = {self.layout.roles.get(role) for role in BY_ORIGIN} - {self.main}
        return cells[np.array([measure not in beside for measure in cells.measure])]

    def observed(self, placed: Placed) -> Floats:
        """The main values as they stand in the file, without the dashes and the future's zeros."""
        past = find_past(placed, self.main, False, Remarks())
        values = np.where(placed.dashes[self.main], np.nan, placed.values[self.main])
        return np.where(past.observed, past.of(values), np.nan)

    def is_incremental(self, measure: str, shape: Shape) -> bool:
        """The option speaks for the main measure, and for others whose name says nothing."""
        named, flag = names.says_movements(measure), self.incremental
        if measure == self.main:
            return bool(named if flag is None else flag)
        if named is not None or names.role_of(measure) == "case":
            return bool(named)
        if flag is not None:
            return flag
        return bool(names.says_movements(self.main)) and shape.is_like_movements

    def shared_past(self) -> tuple[Placed, Past] | None:
        """The origins, ages and latest diagonal of all the triangles together, if they have one."""
        frame = self.layout.cells.filter(measure=self.main).group_by(
            "origin", "age", maintain_order=True
        )
        sizes = pl.when(pl.col("value").count() > 0).then(pl.col("value").abs().sum())
        cells = Cells.of(frame.agg(pl.exclude("value").first(), value=sizes))
        try:
            placed = place(self.table, cells, self.main, Remarks())
        except InputError:
            return None
        return placed, find_past(placed, self.main, True, Remarks())

    def triangle(
        self,
        by: dict[str, str],
        cells: Cells,
        placed: Placed,
        kinds: Mapping[str, bool],
        shared: tuple[Placed, Past] | None,
        remarks: Remarks,
    ) -> FileTriangle:
        found = Remarks()
        past = find_past(placed, self.main, kinds[self.main], found)
        if shared and _is_thin(placed, past, self.main) and (on := _on_shared(placed, *shared)):
            (placed, past), found = on, Remarks()
        remarks = Remarks(remarks.notes + found.notes, remarks.doubts + found.doubts)
        measures = {
            measure: running_totals(
                placed,
                measure,
                past,
                kinds[measure],
                remarks if measure == self.main else Remarks(),
            )
            for measure, values in placed.values.items()
            if np.isfinite(values).any()
        }
        width = np.flatnonzero(np.isfinite(measures[self.main]).any(axis=0))[-1] + 1
        measures = {measure: values[:, :width] for measure, values in measures.items()}
        ages = past.ages[:width]
        if placed.stub:
            length = past.ages_an_origin * np.diff(ages).min()
            measures = {
                name: restated(v, ages, placed.stub, length) for name, v in measures.items()
            }
            ages = ages - placed.stub
            remarks.doubts.append(("interpolated-ages", _stub_text(ages, past.origins[-1])))
        roles = self.layout.roles
        totals = {role: measures[name] for role, name in roles.items() if name in measures}
        if "incurred" not in totals and {"paid", "case"} <= totals.keys():
            totals["incurred"] = totals["paid"] + totals["case"]
        by_origin, faults = {}, {}
        for role in BY_ORIGIN:
            if role in roles and roles[role] != self.main:
                try:
                    by_origin[role] = self._by_origin(cells, roles[role], past.origins)
                except InputError as error:
                    faults[role] = str(error)
        listed = tuple(name for name in dict.fromkeys(cells.origin) if name in past.origins)
        if len(listed) < len(past.origins) or not (
            self.layout.is_wide or listed == past.origins[::-1]
        ):
            listed = past.origins
        labels, a_year = tuple(f"{age:g}" for age in ages), _ages_a_year(placed, past)
        return FileTriangle(
            by, past.origins, labels, a_year, totals, by_origin, faults, listed, remarks
        )

    def _by_origin(self, cells: Cells, measure: str, origins: tuple[str, ...]) -> Floats:
        """A quantity with one value for each origin, on one of its rows or on each."""
        cells, values = cells[cells.measure == measure], []
        for origin in origins:
            (at,) = np.nonzero(cells.origin == origin)
            given = cells.value[at][np.isfinite(cells.value[at])]
            distinct = set(given[given != 0]) or set(given)
            if len(distinct) != 1 or min(distinct) < 0:
                where = self.table.name
                if at.size:
                    where = self.table.place(int(cells.row[at[0]]), cells.column[at[0]])
                raise InputError(
                    f'{where}: the origin "{origin}" needs one "{measure}", not negative.'
                )
            values.append(distinct.pop())
        return np.array(values)


def _is_thin(placed: Placed, past: Past, main: str) -> bool:
    """Whether a list of movements has too few cells to show its own latest diagonal."""
    values = past.of(placed.values[main])
    is_padded = np.isfinite(placed.values[main]).sum() > past.observed.sum()
    empty = np.nan_to_num(values) == 0 if is_padded else np.isnan(values)
    return min(values.shape) < 2 or bool((empty & past.observed).any() or past.observed.all())


def _on_shared(placed: Placed, whole: Placed, past: Past) -> tuple[Placed, Past] | None:
    """A triangle on the whole file's ages and diagonal, with its own origins only."""
    own = placed.origins.names
    if not (set(own) <= set(whole.origins.names) and np.isin(placed.ages, whole.ages).all()):
        return None
    kept = np.array([name in own for name in past.origins])
    if not kept.any():
        return None
    origins = tuple(name for name in past.origins if name in own)
    rows = np.array([own.index(name) for name in origins])
    width = past.reach[kept].max() + 1
    columns = past.columns[np.searchsorted(whole.ages, placed.ages)]
    reach, calendar = past.reach[kept], past.calendar[kept, :width]
    mine = Past(rows, columns, origins, past.ages[:width], reach, calendar, past.ages_an_origin)
    return replace(placed, origins=replace(placed.origins, months=whole.origins.months)), mine


def _ages_a_year(placed: Placed, past: Past) -> int:
    """By the origins' dates, or else by the ages if those are in months. Otherwise yearly."""
    steps = set(np.diff(past.ages))
    if not placed.origins.months and len(steps) == 1:
        step = steps.pop()
        if unit := placed.unit or (1 if step in (3, 6, 12) else None):
            return max(1, round(12 / (step * unit)))
    return max(1, round(past.ages_an_origin * 12 / (placed.origins.months or 12)))


def _stub_text(ages: Floats, newest: str) -> str:
    return (
        "The latest valuation came early, so the earlier ones were interpolated to its ages "
        f"({', '.join(f'{age:g}' for age in ages[:3])}...). The first factor is the least sure, "
        f'and the error is understated. The ultimate of "{newest}" is that of its whole period. '
        "If you can, value each year at the same date."
    )
