"""Telling a triangle file's past from its future, and its zeros from its gaps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from runoff.data_contracts.errors import InputError

Cells = NDArray[np.float64]
Places = NDArray[np.int64]

AGES_AN_ORIGIN = (1, 2, 3, 4, 6, 12)
# Labels that fill this much of an even scale are on that scale, with some left out.
EVEN_ENOUGH = 0.6


@dataclass(frozen=True)
class Layout:
    """A file's origins and ages: their names, and their places in time where those are known."""

    file: str
    origins: tuple[str, ...]
    ages: tuple[str, ...]
    origin_places: list[float] | None
    age_places: list[float]


@dataclass(frozen=True)
class Totals:
    """Running totals, NaN where unobserved, with a note of each thing that was assumed."""

    cumulative: Cells
    origins: tuple[str, ...]
    ages: tuple[str, ...]
    ages_an_origin: int
    notes: tuple[str, ...]


def observed_totals(values: Cells, layout: Layout, incremental: bool | None) -> Totals:
    """The running totals of a file's values, which are NaN where the file has none.

    Up to the latest diagonal, an absent movement is zero and an absent total is unknown.
    """
    origins, ages, notes = np.array(layout.origins), np.array(layout.ages), []
    row = np.arange(len(origins))
    if layout.origin_places is not None:
        row = _even_steps(layout.origin_places)
        if row[-1] >= len(row):
            after = origins[np.argmax(np.diff(row) > 1)]
            notes.append(f'There is no row for the origin after "{after}", so it has no reserve.')
    elif _last(np.isfinite(values))[0] < _last(np.isfinite(values))[-1]:
        values, origins = values[::-1], origins[::-1]
    if incremental:
        values, ages = _with_absent_ages(values, layout)

    step, reach = _diagonal(row, np.isfinite(values))
    if reach[-1] >= step and values[-1, reach[-1]] == 0:
        nonzero_step, nonzero_reach = _diagonal(row, np.nan_to_num(values) != 0)
        if 0 <= nonzero_reach[-1] < nonzero_step:
            step, reach = nonzero_step, nonzero_reach
            notes.append("The zeros below the latest diagonal were read as not yet observed.")
    values, origins, reach = values[reach >= 0], origins[reach >= 0], reach[reach >= 0]
    past = np.arange(len(ages)) <= reach[:, None]
    gaps = past & np.isnan(values)

    def first(cells: NDArray[np.bool_]) -> str:
        origin, age = np.argwhere(cells)[0]
        return f'{cells.sum():,}; first: origin "{origins[origin]}", age {ages[age]}'

    nil = gaps if incremental else gaps & (gaps == past).all(axis=1, keepdims=True)
    if nil.any():
        notes.append(f"Empty cells were read as zero ({first(nil)}).")
    if (gaps & ~nil).any():
        notes.append(
            f"Empty cells up to the latest diagonal were read as unknown ({first(gaps & ~nil)}). "
            "Write 0, or repeat the total before, if nothing moved."
        )
    values = np.where(past, np.where(nil, 0.0, values), np.nan)
    notes += _check_kind(values, layout.file, incremental)
    cumulative = values.cumsum(axis=1) if incremental else values
    width = _last(np.isfinite(cumulative)).max() + 1
    cumulative = cumulative[:, :width]
    if (unlinked := np.flatnonzero(np.isnan(np.diff(cumulative)).all(axis=0))).size:
        raise InputError(
            f"{layout.file}: no origin has a value at both the ages {ages[unlinked[0]]} and "
            f"{ages[unlinked[0] + 1]}. Give every origin the same ages."
        )
    if np.isfinite(cumulative[:, -1]).all():
        notes.append("Every origin has reached the last age. Leave the cells of the future empty.")
    return Totals(
        cumulative, tuple(origins.tolist()), tuple(ages[:width].tolist()), step, tuple(notes)
    )


def _even_steps(places: list[float]) -> Places:
    """Each place's number on an even scale, if there is one, and else its rank."""
    if len(places) > 1:
        steps = (np.array(places) - places[0]) / np.diff(places).min()
        if np.allclose(steps, steps.round()) and len(places) >= EVEN_ENOUGH * (steps[-1] + 1):
            return steps.round().astype(np.int64)
    return np.arange(len(places))


def _with_absent_ages(values: Cells, layout: Layout) -> tuple[Cells, NDArray[np.str_]]:
    """A list of movements has no row for an age at which nothing ever moved."""
    column = _even_steps(layout.age_places)
    widened = np.full((len(values), column[-1] + 1), np.nan)
    widened[:, column] = values
    ages = np.interp(np.arange(column[-1] + 1), column, layout.age_places)
    return widened, np.array([f"{age:g}" for age in ages])


def _last(cells: NDArray[np.bool_]) -> Places:
    """The column of each row's last marked cell, or -1."""
    return (cells * np.arange(1, cells.shape[1] + 1)).max(axis=1) - 1


def _diagonal(row: Places, filled: NDArray[np.bool_]) -> tuple[int, Places]:
    """The ages an origin, and each origin's last column, of the diagonal on which most rows end."""
    last = _last(filled)
    reaches = {
        step: np.minimum(
            (row * step + last)[last >= 0].max(initial=0) - row * step, filled.shape[1] - 1
        )
        for step in AGES_AN_ORIGIN
    }
    return max(reaches.items(), key=lambda item: (item[1] == last)[last >= 0].sum())


def _check_kind(values: Cells, file: str, incremental: bool | None) -> list[str]:
    """Movements read as totals, or totals as movements, give a reserve that is far out."""
    steps = np.diff(values)
    steps = steps[np.isfinite(steps)]
    latest = values[np.arange(len(values)), _last(np.isfinite(values))]
    highest = np.nanmax(values, axis=1)
    old = (np.isfinite(values).sum(axis=1) > 1) & (highest > 0)
    if incremental is None and old.any() and (latest < highest / 2)[old].mean() >= 0.5:
        raise InputError(
            f"{file}: along many rows the values fall by more than half, so they look like "
            "movements and not running totals. Say which with --incremental or --cumulative."
        )
    if incremental and len(steps) >= 6 and (steps >= 0).mean() > 0.9 and (steps > 0).mean() > 0.5:
        return ["The values hardly ever fall. If they are running totals, leave out --incremental."]
    return []
