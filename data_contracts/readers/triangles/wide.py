"""A wide table: origins down and ages across, or the other way round."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.readers.tables import Table
from runoff.data_contracts.readers.triangles import names, periods
from runoff.data_contracts.readers.triangles.cells import (
    SHAPES,
    Remarks,
    labels_of,
    melt,
    rough_values,
)
from runoff.data_contracts.readers.triangles.furniture import without_furniture

BY_ORIGIN: tuple[names.Role, ...] = ("premium", "prior")


def age_labels(labels: Sequence[str]) -> dict[str, str]:
    """Those labels that are ages or valuations, each with the quantity that it names, or "".

    Ages are written alike, so "Ultimate 2021" is none among "12" and "24", nor among "2020" and
    "2021". "Paid 12" and "Incurred 12" are ages of two quantities.
    """
    styles: dict[str, tuple[bool, str, str]] = {}
    for label in labels:
        age, is_date = names.age_of(label), names.is_date(label)
        if (age or is_date) and names.role_of(label) not in BY_ORIGIN:
            said = age.other_words if age else ()
            if is_date and (not re.match(r"\D*\d{4}$", label) or _is_month(label)):
                said = ()
            is_named = names.role_of(" ".join(said)) or names.is_worked_out(" ".join(said))
            # Two letters, since a word's ending may change with the number.
            stem = " ".join(said if is_named else (word[:2] for word in said))
            styles[label] = is_date, stem, " ".join(said) if is_named else ""
    if not styles:
        return {}
    counts = Counter(styles.values())
    usual = max(counts, key=lambda style: (counts[style], not style[1]))
    if names.is_worked_out(usual[2]) and not names.role_of(usual[2]) and counts[usual] < 3:
        usual = next((style for style in counts if not style[2]), usual)

    def is_age(style: tuple[bool, str, str]) -> bool:
        is_quantity = usual[2] and counts[style] > 1 and names.role_of(style[2])
        return style[0] == usual[0] and (style == usual or not style[1] or bool(is_quantity))

    found = {label: style[2] or usual[2] for label, style in styles.items() if is_age(style)}
    # Beside plain ages, "12-24" heads a column of link ratios.
    spans = [label for label in found if not usual[0] and _span(label) is not None]
    if spans and min(_span(label) or 0 for label in spans) > 1:
        return {label: name for label, name in found.items() if label not in spans}
    return found


def wide_cells(
    table: Table,
    down: str,
    across: Sequence[str],
    transposed: bool | None,
    beside: Sequence[str],
    remarks: Remarks,
) -> pl.DataFrame:
    """Each cell with its `origin`, `age` and `measure`. Those given by origin alone have no age.

    `down` is the column of labels, and `beside` names what the user has said is given by origin.
    """
    labels = labels_of(table, down)
    cells = melt(table, across)
    cells = cells.with_columns(label=labels.gather(cells["row"]), rough=rough_values(cells))
    if transposed is None:
        transposed = _is_transposed(cells, down)
    if transposed:
        line = pl.col("column").replace_strict(across, range(len(across)))
        named = [None if names.is_unnamed(n) else periods.without_footnote(n) for n in across]
        cells = cells.filter(pl.col("rough").is_not_null().any().over("row"))
        cells = cells.with_columns(
            line=line,
            origin=pl.col("column").replace_strict(across, named, return_dtype=pl.String),
            age=pl.col("label").fill_null("(no name)"),
        )
    else:
        cells = cells.with_columns(line="row", origin="label", age="column")
    heads = cells["age"].unique(maintain_order=True).to_list()
    ages = age_labels([head for head in heads if head not in beside])
    is_headless = periods.is_period(down) and not names.words(down)
    if not ages or is_headless or (not transposed and down in age_labels([down, *ages])):
        start = ", ".join(table.cells.columns[:3])
        raise InputError(
            f'{table.name}: the header starts "{start}". {SHAPES} '
            "If this one is long, name its columns with --origin, --age and --value."
        )
    kept = without_furniture(cells.filter(pl.col("age").is_in(list(ages))), down, remarks)
    cells = cells.filter(pl.col("line").is_in(kept["line"].implode()))
    given = [h for h in heads if h in beside or names.role_of(h) in BY_ORIGIN]
    for head in heads:
        if head not in ages and head not in given:
            _leave_out(table, cells, head, heads, list(ages), remarks)
    measures = {head: name or down for head, name in ages.items()} | {head: head for head in given}
    return cells.filter(pl.col("age").is_in(list(measures))).with_columns(
        measure=pl.col("age").replace(measures),
        age=pl.when(pl.col("age").is_in(list(ages))).then("age"),
    )


def _is_month(label: str) -> bool:
    """Whether a date's letters are part of the date, as in "Sep 2022" and "Q3 2022"."""
    (month,) = periods.calendar_months([label])
    return month is not None and bool(month % 12 or label.lower().startswith("jan"))


def _span(label: str) -> float | None:
    age = names.age_of(label)
    return age.starts_at if age else None


def _is_transposed(cells: pl.DataFrame, corner: str) -> bool:
    """Whether the origins are across the top, by the labels or else by the shape."""
    cells = cells.filter(pl.col("rough") != 0, pl.col("label").is_not_null())
    across, down = (
        cells[name].unique(maintain_order=True).to_list() for name in ("column", "label")
    )
    dates_across, dates_down = (
        sum(map(names.is_date, each)) > len(each) / 2 for each in (across, down)
    )
    if dates_across and dates_down:  # Then no valuation is before its origin.
        column, row = (
            cells[name].replace_strict(each, periods.calendar_months(each), return_dtype=pl.Float64)
            for name, each in (("column", across), ("label", down))
        )
        return (column <= row).all() and (column < row).any()
    if dates_down or not down:
        return False
    if dates_across:  # Valuations fill the last column, and origins the first row.
        sizes = Counter(cells["column"])
        months = dict(zip(across, periods.calendar_months(across), strict=True))
        dated = sorted((month, sizes[name]) for name, month in months.items() if month is not None)
        return dated[0][1] >= dated[-1][1]
    return (
        _are_plainly_ages(down)
        and not _are_plainly_ages(across)
        and not names.names_origins(corner)
    )


def _are_plainly_ages(labels: Sequence[str]) -> bool:
    """Ages in months go up by 3, 6 or 12, and origins by 1."""
    numbers = sorted(age.number for label in labels if (age := names.age_of(label)))
    is_later = any("later" in names.words(label) for label in labels)
    steps = set(np.diff(numbers))
    return is_later or any(steps == {step} and numbers[0] <= step for step in (3, 6, 12))


def _leave_out(
    table: Table,
    cells: pl.DataFrame,
    head: str,
    heads: list[str],
    ages: list[str],
    remarks: Remarks,
) -> None:
    """Note a column that is no age, or refuse it if it may be one that has lost its heading."""

    def lines(*among: str) -> set[int]:
        return set(cells.filter(pl.col("age").is_in(among), pl.col("rough") != 0)["line"])

    filled, at = lines(head), heads.index(head)
    first, last = heads.index(ages[0]), heads.index(ages[-1])
    if not filled:
        return
    is_known = names.is_worked_out(head) or names.role_of(head) or _span(head) is not None
    is_known = is_known or names.names_ages(head)
    if at == first - 1 and filled > lines(*ages):  # The newest origin has no other amount.
        is_known = False
    has_word = any(len(word) > 2 for word in names.words(head)) and not names.is_unnamed(head)
    if head.endswith("(again)") and head.partition(" (again)")[0] in ages:
        raise InputError(
            f'{table.name} has two columns named "{head.partition(" (again)")[0]}". Put the '
            'triangles one below the other, or head them as in "Paid 12" and "Incurred 12".'
        )
    is_lost = first < at < last or (not has_word and not names.is_unnamed(head))
    if at == first - 1:
        numbers = [age.number for each in ages[:2] if (age := names.age_of(each))]
        has_room = len(numbers) == 2 and numbers[0] > numbers[1] - numbers[0] and numbers[0] < 1900
        is_lost |= has_room or not has_word or bool(filled - lines(*ages))
    elif at == last + 1:
        is_lost |= filled <= lines(ages[-1]) and filled != lines(*ages)
    if is_lost and not is_known:
        raise InputError(
            f'{table.name}: "{head}" is not headed by an age like the others. Give it one, or '
            "remove it if it is no part of the triangle."
        )
    if at == first - 1 and not is_known:
        text = f'"{head}" was left out, as it names no age. If it is the first age, head it so.'
        remarks.doubts.append(("column-left-out", text))
    else:
        remarks.notes.append(f'{table.name}: "{head}" is not an age, and was left out.')
