"""The rows of one table of the ledger, from one file or several, in our names and types."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from runoff.data_contracts.errors import InputError, suggest
from runoff.data_contracts.layouts import fields
from runoff.data_contracts.readers import amounts, dates
from runoff.data_contracts.readers.headers import name_key
from runoff.data_contracts.readers.tables import Table
from runoff.data_contracts.settings import LedgerSettings


@dataclass(frozen=True)
class Records:
    """`values` holds our fields and `row`, which counts through `tables` in turn.

    `names` gives each table's name for each field, and `others` holds the remaining columns.
    """

    tables: tuple[Table, ...]
    names: tuple[dict[str, str], ...]
    values: pl.DataFrame
    others: pl.DataFrame
    notes: tuple[str, ...]

    @property
    def name(self) -> str:
        """The file's name, or that of the set of files."""
        more = len(self.tables) - 1
        return self.tables[0].name + (f" and {more} more" if more else "")

    def locate(self, rows: pl.Series, field: str | None) -> pl.DataFrame:
        """Where these rows are in the user's files, and what they hold there."""
        parts, start = [], 0
        for table, names in zip(self.tables, self.names, strict=True):
            positions = (
                rows.filter(rows.is_between(start, start + table.cells.height, "left")) - start
            )
            start += table.cells.height
            cells = pl.DataFrame([fields.as_text(column) for column in table.cells[positions]])
            column = names.get(field or "") or (field if field in cells.columns else None)
            key = names.get("claim_id") or names["policy_id"]
            parts.append(
                cells.select(
                    file=pl.repeat(table.name, pl.len()),
                    row=table.lines.gather(positions),
                    id=pl.col(key),
                    column=pl.repeat(column, pl.len(), dtype=pl.String),
                    value=pl.col(column) if column else pl.repeat(None, pl.len(), dtype=pl.String),
                    source=pl.concat_str(pl.all().fill_null(""), separator=" | "),
                )
            )
        return pl.concat(parts)


def their_names(settings: LedgerSettings, field: str) -> tuple[str, ...]:
    """The names that a field may have in a file, the likeliest first."""
    return (*getattr(settings.columns, field), field)


def match_columns(table: Table, wanted: Sequence[str], settings: LedgerSettings) -> dict[str, str]:
    """The table's column for each field that it has. A mapping outranks a column's own name."""
    mapped = {field: table.find(*getattr(settings.columns, field)) for field in wanted}
    taken = set(mapped.values())
    names = {}
    for field in wanted:
        unmapped = None if mapped[field] else table.find(field)
        if name := mapped[field] or (unmapped if unmapped not in taken else None):
            names[field] = name
    for group in (fields.PAID, fields.RESERVES):
        present = sorted((each for each in group if each in names), key=lambda f: not mapped[f])
        for field in present[1:]:
            del names[field]
    return names


def _require(
    table: Table, names: dict[str, str], choices: Sequence[str], settings: LedgerSettings
) -> None:
    if any(field in names for field in choices):
        return
    mapped = [name for field in choices for name in getattr(settings.columns, field)]
    wanted = mapped[:1] or choices
    listed = " or ".join(f'"{name}"' for name in wanted)
    free = [name for name in table.cells.columns if name not in names.values()][:40]
    hint = f"{suggest(wanted[0], free)} " if free else ""
    if table.cells.width == 1 and table.format == "text":
        hint = "It reads as one column: set separator under [ledger]. "
    if tuple(choices) == ("date",):
        hint = f"Each amount needs the day on which it was paid or evaluated. {hint}"
    if tuple(choices) == fields.PAID and not mapped:
        hint += "If it is a running total, its name is cumulative_paid. "
    raise InputError(
        f"{table.name} has no column {listed}. {hint}Name the column under [ledger.columns], as "
        f'{choices[0]} = "...". `runoff init` writes such lines: answer each one marked DECIDE.'
    )


def read_records(
    tables: Sequence[Table],
    wanted: Sequence[str],
    required: Sequence[Sequence[str]],
    settings: LedgerSettings,
) -> Records:
    """Read these fields from each table. One of each group of `required` must be there."""
    names = [match_columns(table, wanted, settings) for table in tables]
    in_any = [(field,) for field in wanted if any(field in each for each in names)]
    for table, mapping in zip(tables, names, strict=True):
        for choices in (*required, *in_any):
            _require(table, mapping, choices, settings)
    date_columns = [
        {
            mapping[each]: dates.DateColumn.of(table.cells[mapping[each]])
            for each in fields.DATES
            if each in mapping
        }
        for table, mapping in zip(tables, names, strict=True)
    ]
    spellings = [dates.spelling(*pair) for pair in zip(tables, date_columns, strict=True)]
    kept, parts = [], []
    for table, mapping, days, spelling in zip(tables, names, date_columns, spellings, strict=True):
        day_first = settings.day_first
        if day_first is None:
            day_first = dates.settle_order(spelling, spellings)
        values = fields.read_fields(table, mapping, days, day_first, settings)
        table = _without_bare_total(table, values)
        kept.append(table)
        parts.append(values.head(table.cells.height))
    notes = [note for table in kept for note in table.notes]
    if example := next((each.short_year for each in spellings if each.short_year), None):
        notes.append(
            f"Years of two digits, as in {example}, were taken to come last and to lie between "
            f"19{dates.CENTURY_PIVOT} and 20{dates.CENTURY_PIVOT - 1}."
        )
    if example := next((each.serial for each in spellings if each.serial), None):
        notes.append(
            f"Numbers such as {example} were read as Excel's dates, which count from 1900."
        )
    for table, mapping, values in zip(kept, names, parts, strict=True):
        notes += _total_mismatches(table, mapping, values, settings)
    values = pl.concat(parts, how="diagonal").with_row_index("row")
    return Records(tuple(kept), tuple(names), values, _others(kept, names), tuple(notes))


def _others(tables: Sequence[Table], names: Sequence[dict[str, str]]) -> pl.DataFrame:
    """The columns that are no field, under the first name that each has in a set of files."""
    spelt: dict[str, str] = {}
    parts = []
    for table, mapping in zip(tables, names, strict=True):
        rest = [column for column in table.cells if column.name not in mapping.values()]
        if len(tables) == 1:
            return pl.DataFrame(rest)
        part = {
            spelt.setdefault(name_key(each.name), each.name): fields.as_text(each) for each in rest
        }
        parts.append(pl.DataFrame({"": table.lines, **part}))
    return pl.concat(parts, how="diagonal").drop("")


def _without_bare_total(table: Table, values: pl.DataFrame) -> Table:
    """Leave out a last row that has no label but holds nothing except its columns' sums."""
    if values.height < 3:
        return table
    last = values.row(-1, named=True)
    keys = [last[each] for each in ("claim_id", "policy_id", *fields.DATES) if each in last]
    money = [each for each in (*fields.PAID, *fields.RESERVES) if last.get(each)]
    if any(key is not None for key in keys) or not any(
        np.isclose(float(values[each].sum()), 2 * last[each], rtol=1e-9, atol=0.011)
        for each in money
    ):
        return table
    note = f"{table.name}: the total row in row {table.lines[-1]} was left out."
    return table.without(table.lines == table.lines[-1], note)


def _total_mismatches(
    table: Table, names: dict[str, str], values: pl.DataFrame, settings: LedgerSettings
) -> list[str]:
    """A total row that is not the sum of the rows above it shows that some were lost."""
    field = next((each for each in fields.PAID if each in names), None)
    if table.total is None or field is None:
        return []
    whole = replace(table, cells=pl.concat([table.cells, table.total]))
    others = [names[each] for each in fields.NUMBERS if each in names]
    try:
        mark = settings.decimal or amounts.decimal_mark(whole, names[field], others)
    except (InputError, IndexError):
        return []
    stated = amounts.parse_numbers(table.total[names[field]], mark).item()
    found = float(values[field].sum())
    if stated is None or abs(stated - found) < 0.011:
        return []
    return [
        f'{table.name}: the total row gives {stated:,.2f} for "{names[field]}", but the rows add '
        f"up to {found:,.2f}. Check that the extract is whole."
    ]
