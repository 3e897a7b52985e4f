"""Which column holds what: origins, ages, quantities, and the names of several triangles."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import polars as pl

from runoff.data_contracts.errors import InputError, suggest
from runoff.data_contracts.readers.headers import name_key
from runoff.data_contracts.readers.tables import Table
from runoff.data_contracts.readers.triangles import names, periods
from runoff.data_contracts.readers.triangles.cells import (
    SHAPES,
    Remarks,
    labels_of,
    melt,
    names_in,
    rough_values,
)
from runoff.data_contracts.readers.triangles.names import Role
from runoff.data_contracts.readers.triangles.wide import age_labels, wide_cells

_CODES = {"code", "grcode", "id", "company", "entity", "line", "lob", "segment", "class", "group"}
MOST_KEYS = 3


@dataclass(frozen=True)
class Columns:
    """The columns that the user has named. `quantities` may name the one to project as "value"."""

    origin: str | None = None
    age: str | None = None
    by: tuple[str, ...] = ()
    quantities: Mapping[Role, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Layout:
    """The `cells` of the table, and the `measure` among them that has each role.

    The role "value" is that of the measure to project. `by` tells the triangles apart.
    """

    cells: pl.DataFrame
    roles: dict[Role, str]
    by: tuple[str, ...]
    origin: str
    is_wide: bool


def lay_out(table: Table, given: Columns, remarks: Remarks) -> Layout:
    """Find the shape of the table, and list its cells."""
    by = tuple(dict.fromkeys(table.column(name) for name in given.by))
    free = [name for name in table.cells.columns if name not in by and not _is_index(table, name)]
    origin = table.column(given.origin) if given.origin else _find(table, free, "origin")
    age = table.column(given.age) if given.age else _find(table, free, "age")
    named = [column for name in given.quantities.values() if (column := table.find(name))]
    chosen = [name for name in (origin, age) if name]
    if len({*chosen, *by}) < len(chosen) + len(by) or {*chosen, *by} & set(named):
        raise InputError(
            "One column is named for two jobs. Check --origin, --age, --value and --by."
        )
    rest = [name for name in free if name not in chosen]
    across = list(age_labels([name for name in rest if name not in named]))
    is_wide = len(across) > 1 or (bool(across) and not age)
    if is_wide and origin and age:  # A wide table may say when it was valued, or each origin's age.
        ages_an_origin = table.cells.select(pl.col(age).n_unique().over(origin).max()).item()
        is_wide = ages_an_origin == 1
    texts = [name for name in rest if name not in (*across, *named) and _is_key(table, name)]
    if is_wide:
        before = [n for n in free[: free.index(across[0])] if not names.role_of(n)] or free[:1]
        dated = [name for name in before if _holds(table, name, names.is_date)]
        numbered = [name for name in before if _holds(table, name, periods.is_period)]
        origin = origin or age or (dated or [n for n in numbered if n not in texts] or before)[0]
        transposed = False if given.origin else True if given.age == origin else None
        others = [name for name in free if name != origin and name not in texts]
        cells = wide_cells(table, origin, others, transposed, named, remarks)
    else:
        unknown = [n for n in rest if n not in named and not names.role_of(n)]
        if len(unknown) + len(chosen) > 3:
            unknown = [name for name in unknown if name not in texts]
        origin, age = _by_position(table, origin, age, unknown)
        others = [name for name in rest if name not in (origin, age, *texts)]
        cells = _long_cells(table, origin, age, others, given, remarks)
    texts = [name for name in texts if name not in (origin, age)]
    if kind := next((name for name in texts if _lists_quantities(table, name)), None):
        texts.remove(kind)
        kinds = table.cells[kind].gather(cells["row"])
        is_amount = pl.col("age").is_not_null() & (is_wide or cells["measure"].n_unique() == 1)
        cells = cells.with_columns(measure=pl.when(is_amount).then(kinds).otherwise("measure"))
    measures = cells.group_by("measure", maintain_order=True).agg(pl.col("age").count() > 0)
    roles = _roles(table, dict(measures.iter_rows()), given.quantities, remarks)
    by = _with_keys(table, cells.filter(measure=roles["value"]), by, texts, remarks)
    cells = cells.filter(pl.col("measure").is_in(list(roles.values())))
    return Layout(cells, roles, by, origin, is_wide)


def _find(table: Table, free: Sequence[str], what: str) -> str | None:
    usual, test = (
        (names.ORIGIN, names.names_origins)
        if what == "origin"
        else (names.DEVELOPMENT, names.names_ages)
    )
    if (found := table.find(*usual)) in free:
        return found
    likely = [name for name in free if test(name)]
    if what == "origin" and len(likely) > 1:
        raise InputError(
            f"{table.name}: the origin may be {' or '.join(likely)}. Choose one with --origin."
        )
    return next(iter(likely), None)


def _holds(table: Table, column: str, test: Callable[[str], bool]) -> bool:
    """Whether most of a column's first labels pass the test."""
    labels = table.cells[column].cast(pl.String).drop_nulls().unique(maintain_order=True).head(50)
    return sum(map(test, labels)) > len(labels) / 2


def _is_index(table: Table, column: str) -> bool:
    """The row numbers that pandas and R write first, before a named column."""
    columns = table.cells.columns
    if column != columns[0] or not (names.is_unnamed(column) or column == "index"):
        return False
    is_named = len(columns) > 2 and not age_labels(columns[1:2]) and not names.role_of(columns[1])
    numbers = table.cells[column].cast(pl.Int64, strict=False)
    return is_named and not numbers.has_nulls() and not _holds(table, column, names.is_date)


def _is_key(table: Table, column: str) -> bool:
    """Whether a column holds names, or codes, and not amounts."""
    if set(names.words(column)) & _CODES:
        return True
    if table.cells[column].dtype.is_numeric() or names.role_of(column):
        return False
    cells = melt(table, [column]).drop_nulls("text").unique("text", maintain_order=True).head(200)
    has_letters = cells["text"].str.contains(r"\p{L}").any()
    return has_letters and rough_values(cells).is_null().all()


def _lists_quantities(table: Table, column: str) -> bool:
    """Such as a column "measure" that holds "Paid" and "Incurred"."""
    values = table.cells[column].cast(pl.String).drop_nulls().unique().head(20)
    roles = {names.role_of(value) for value in values} - {None}
    return len(roles) > 1 and bool(roles & {"paid", "incurred"})


def _by_position(
    table: Table, origin: str | None, age: str | None, unknown: list[str]
) -> tuple[str, str]:
    """Columns that no name shows are taken in the usual order: origin, age, value."""
    if age and (origin or unknown):
        return origin or unknown[0], age
    wanted = 1 if origin else 2
    has_value = any(names.role_of(name) for name in table.cells.columns)
    has_names = not any(names.age_of(name) for name in unknown[:wanted])
    if not age and has_names and len(unknown) in (wanted + 1 - has_value, wanted):
        return origin or unknown[0], unknown[wanted - 1]
    raise InputError(
        f'{table.name}: the header starts "{", ".join(table.cells.columns[:3])}". {SHAPES} '
        "If this one is long, name its columns with --origin, --age and --value."
    )


def _long_cells(
    table: Table, origin: str, age: str, others: list[str], given: Columns, remarks: Remarks
) -> pl.DataFrame:
    others = [n for n in others if not (names.names_ages(n) or names.names_origins(n))] or others
    named = {name_key(name) for name in given.quantities.values()}
    others = [n for n in others if not names.is_unnamed(n) or name_key(n) in named] or others
    if not others:
        raise InputError(f"{table.name} has no column of values. {SHAPES}")
    origins, ages = labels_of(table, origin), labels_of(table, age)
    # A row of units below the header, or a closing line, has no digit in it.
    has_digit = pl.any_horizontal(pl.col(origin, age, *others).cast(pl.String).str.contains(r"\d"))
    is_at_edge = pl.int_range(pl.len()).is_in([0, table.cells.height - 1])
    is_text = table.cells.select(is_at_edge & ~has_digit.fill_null(False)).to_series()
    remarks.notes += [
        f"{table.name}: row {line} holds no number, and was left out."
        for line in table.lines.filter(is_text)
    ]
    totals = [each for each in {*origins.unique(), *ages.unique()} if each and names.is_total(each)]
    is_total = origins.is_in(totals).fill_null(False) | ages.is_in(totals).fill_null(False)
    if is_total.any():
        remarks.notes.append(f"{table.name}: {is_total.sum():,} rows of totals were left out.")
    for column, labels in ((origin, origins), (age, ages)):
        table.refuse(labels.is_null() & ~is_total & ~is_text, column, "a period such as 2019 or 12")
    cells = melt(table, others)
    rows = cells["row"]
    cells = cells.with_columns(origin=origins.gather(rows), age=ages.gather(rows), measure="column")
    return cells.filter(~(is_total | is_text).gather(rows))


def _roles(
    table: Table, measures: dict[str, bool], given: Mapping[Role, str], remarks: Remarks
) -> dict[Role, str]:
    """The measure in each role. `measures` says of each whether it is given by age."""
    roles: dict[Role, str] = {}
    for role, name in given.items():
        same = [each for each in measures if name_key(each) == name_key(name)]
        if not same and role == "value" and sum(measures.values()) == 1 and not table.find(name):
            only = next(each for each, by_age in measures.items() if by_age)
            if only not in table.cells.columns or names.names_origins(only):
                raise InputError(f"{table.name} is wide and holds one triangle. Leave out --value.")
        if not same:
            raise InputError(f'{table.name} has no amounts "{name}". {suggest(name, measures)}')
        roles[role] = name if name in same else same[0]
    taken = [name for role, name in roles.items() if role != "value"]
    found = {name: names.role_of(name) for name in measures if name not in taken}
    for name in found:  # Beside an incurred amount or a closed count, "Reported" is a count.
        others = {role for each, role in found.items() if each != name} | set(roles)
        if names.words(name) == ("reported",) and others & {"incurred", "closed_counts"}:
            found[name] = "reported_counts"
    for role in dict.fromkeys(role for role in found.values() if role and role not in roles):
        likely = [name for name in found if found[name] == role]
        usual = [n for key in names.PREMIUM for n in likely if name_key(n) == name_key(key)]
        totals = [name for name in likely if not names.says_movements(name)]
        if roles.get("value") in likely:
            roles[role] = roles["value"]
        elif usual or len(totals) == 1 or len(likely) == 1:
            roles[role] = (usual or totals or likely)[0]
        elif role in ("paid", "incurred", "premium"):
            remarks.notes.append(
                f"None of {', '.join(likely)} is taken as the {role}. Name one with --{role}."
            )
    amounts = [n for n in measures if measures[n] and found.get(n) not in ("premium", "prior")]
    if "value" not in roles:
        unclear = [name for name in amounts if found.get(name) in (None, "paid")]
        sole = amounts[0] if len(amounts) == 1 else None if unclear else roles.get("incurred")
        if not (projected := roles.get("paid") or sole):
            choose = f"Choose one of {', '.join(amounts)} with --value." if amounts else SHAPES
            raise InputError(f"{table.name} has no single column of values. {choose}")
        roles["value"] = projected
        if unused := [name for name in amounts if name not in roles.values()]:
            remarks.notes.append(
                f'"{projected}" is projected, and not {", ".join(unused)}. Choose with --value.'
            )
    return roles


def _with_keys(
    table: Table, cells: pl.DataFrame, by: tuple[str, ...], texts: list[str], remarks: Remarks
) -> tuple[str, ...]:
    """The columns that tell triangles apart: those given, or the fewest that repeat no cell."""
    cells = cells.filter(pl.col("text").is_not_null() | pl.col("value").is_not_null())
    codes = {
        name: names_in(table, name).rank("dense").fill_null(0).gather(cells["row"])
        for name in (*by, *texts)
    }

    def distinct(columns: Sequence[str], *more: str) -> int:
        parts = [*(codes[name] for name in columns), *(cells[name] for name in more)]
        return pl.DataFrame({str(at): part for at, part in enumerate(parts)}).n_unique()

    if not cells.height or distinct(by, "origin", "age") == cells.height:
        return by
    for size in range(1, MOST_KEYS + 1):
        for extra in combinations(texts, size):
            found = (*by, *extra)
            # A remark beside a repeated row, or a claim's number, makes no triangle.
            groups = pl.DataFrame({str(at): codes[name] for at, name in enumerate(found)})
            sizes = groups.group_by(groups.columns).len()["len"]
            if (sizes > 1).sum() < 2 or distinct(found, "origin") == len(sizes):
                continue
            if distinct(found, "origin", "age") == cells.height:
                flags = " ".join(
                    f'--by "{name}"' if " " in name else f"--by {name}" for name in found
                )
                if by:
                    raise InputError(
                        f"{table.name} holds several triangles for one {', '.join(by)}. Give "
                        f"{flags}, or add them up first."
                    )
                remarks.notes.append(
                    f"The file holds several triangles, and is read as with {flags}."
                )
                return found
    return by
