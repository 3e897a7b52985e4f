"""The several triangles of one file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from difflib import SequenceMatcher
from itertools import combinations

import numpy as np
import polars as pl

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.readers.headers import name_key
from runoff.data_contracts.readers.tables import Table
from runoff.data_contracts.readers.triangles import names
from runoff.data_contracts.readers.triangles.cells import SHAPES, Remarks, names_in, refuse_cell
from runoff.data_contracts.readers.triangles.layout import Layout
from runoff.data_contracts.readers.triangles.placing import Cells

Group = tuple[dict[str, str], Cells]


def split(table: Table, layout: Layout, remarks: Remarks) -> list[Group]:
    """Each triangle's name and cells, in the file's order."""
    frame = layout.cells.sort("row", maintain_order=True)
    cells = Cells.of(frame)
    if not layout.by:
        return [({}, cells)]
    keys = pl.DataFrame([names_in(table, name) for name in layout.by])[frame["row"]]
    for name in layout.by:
        unnamed = frame.filter(keys[name].is_null()).with_columns(column=pl.lit(name))
        refuse_cell(table, unnamed, "the name of a triangle")
    index = "_".join(layout.by) + "_row"
    groups = []
    for *key, rows in (
        keys.with_row_index(index).group_by(layout.by, maintain_order=True).all().rows()
    ):
        by, own = dict(zip(layout.by, key, strict=True)), cells[np.array(rows)]
        if any(names.words(name) in (("total",), ("grand", "total")) for name in key):
            remarks.notes.append(f'"{_title(by)}" was left out, so that it is not counted twice.')
        elif np.isnan(own.value[own.measure == layout.roles["value"]]).all():
            remarks.notes.append(f'"{_title(by)}" has no values, and was left out.')
        else:
            groups.append((by, own))
    if not groups:
        raise InputError(f"{table.name} holds no values. {SHAPES}")
    _check_spellings(groups, layout.roles["value"], remarks)
    return groups


def _title(by: Mapping[str, str]) -> str:
    """A triangle's name among several."""
    return ", ".join(by.values())


@contextmanager
def naming(by: Mapping[str, str]) -> Iterator[None]:
    """Say which of several triangles an error is about."""
    try:
        yield
    except InputError as error:
        if not by:
            raise
        which = ", ".join(f'{column} "{name}"' for column, name in by.items())
        raise type(error)(f"For {which}: {error}") from None


def _check_spellings(groups: list[Group], main: str, remarks: Remarks) -> None:
    """Doubt two triangles of like names that would fit together as one."""
    filled = []
    for by, cells in groups:
        own = cells[(cells.measure == main) & np.isfinite(cells.value)]
        filled.append((_title(by), set(zip(own.origin, own.age, strict=True))))
    for (one, cells_of_one), (other, cells_of_other) in combinations(filled, 2):
        if cells_of_one.isdisjoint(cells_of_other):
            short, long = sorted(map(name_key, (one, other)), key=len)
            is_part = len(short) > 3 and short in long
            if is_part or SequenceMatcher(None, short, long).ratio() >= 0.8:
                text = (
                    f'"{one}" and "{other}" have no cell in common, and were read as two '
                    "triangles. If they are one, spell their name alike."
                )
                remarks.doubts.append(("triangle-split", text))
                return
