"""A best guess at what the columns of unfamiliar files mean. Only `runoff init` guesses."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.layouts import fields
from runoff.data_contracts.readers import amounts, containers, dates
from runoff.data_contracts.readers.headers import name_key
from runoff.data_contracts.readers.tables import Table, file_format, read_table
from runoff.data_contracts.sources import Source

_ID = "(id|no|nr|num|number|nummer|numero|ref|reference|key|code)"
# For each field, patterns for a column's name without case or punctuation, the surest first.
# `payments` and `reserves` stand for amounts that may be either movements or balances.
_NAMES = {
    "claim_id": (
        f"^(claim|clm|schaden?|sinistre){_ID}?$",
        f"^(occurrence|loss|file|case|incident){_ID}$|^{_ID}(claim|sinistre)$",
        f"^{_ID}$",
    ),
    "policy_id": (f"^(policy|pol|police|polis|contract|vertrag){_ID}?$",),
    "accident_date": ("accident|occur|loss|incident|injury|schaden|surven|^do[lia]$", "^acc|event"),
    "report_date": ("report|rept|rpt|notif|melde|declar", "^rep|advi[sc]e|receiv|regist|open"),
    "close_date": ("clos|settle|finali[sz]|abschluss|clotur", "^fin"),
    "start_date": ("start|incept|effective|begin|from",),
    "end_date": ("end|expir|until|to$",),
    "date": (
        "^date$|eval|valu|asof|asat|snapshot|trans|txn|trx|book|post|buchung",
        "pay|paid|pmt|zahlung|movement|process|entry|period|dat",
    ),
    "limit": ("limit|suminsured",),
    "exposure": ("exposure|^expo",),
    "sequence": (f"^seq(uence)?{_ID}?$",),
    "incurred": ("incurred",),
    "reserves": ("reserve|outstanding|^os|estimate|^ocl$|provision",),
    "payments": (
        "(total|net|cum).*(paid|pay)",
        "paid|payment|pmt|zahlung|regl",
        "amount|amt|betrag|montant|cost|aggclaim",
    ),
    "status": ("^(claim|clm)?status(code)?$", "status|statut|^openclosed$"),
    "payment_type": ("^(pay(ment)?|trans(action)?|txn|cost)(type|kind|category)$|^headofdamage$",),
}
AMOUNTS = ("incurred", "reserves", "payments")
_NUMERIC = ("limit", "exposure", "sequence", *AMOUNTS)
_STANDARD_NAMES = {"payments": fields.PAID, "reserves": ("case_reserve", "case_reserve_change")}
_OF_ROLE = {
    "claims": fields.CLAIM_FIELDS,
    "transactions": ("claim_id", "date", "sequence", *AMOUNTS, "status", "payment_type"),
    "policies": fields.POLICY_FIELDS,
}
_SAMPLE_ROWS = 2_000
_MOSTLY = 0.9


@dataclass(frozen=True)
class Guess:
    """One table, what it seems to hold (`file` for claims with transactions), and its columns."""

    source: Source
    table: Table
    role: str
    names: dict[str, str]


def kind_of(cells: pl.Series) -> str:
    """Whether most of a column's values are a "date" or a "number", or else "text"."""
    sample = cells.drop_nulls().head(_SAMPLE_ROWS)
    sample = sample.filter(~amounts.is_missing(sample))
    if sample.is_empty():
        return "empty"
    column = dates.DateColumn.of(sample)
    days = column.read(True).fill_null(column.read(False))
    dated = (days.is_not_null() | dates.is_placeholder(sample, days)).sum()
    numbers = max(amounts.parse_numbers(sample, mark).count() for mark in amounts.MARKS)
    if numbers >= (most := _MOSTLY * len(sample)):
        # 20120109 and Excel's 40917 are both; only the column's name can tell.
        is_named_date = re.search("dat|dt|^do[lia]$", name_key(cells.name))
        return "date" if dated >= most and is_named_date else "number"
    return "date" if dated >= most else "text"


def _match(table: Table, kinds: dict[str, str], wanted: Sequence[str]) -> dict[str, str]:
    """A column for each field that seems to have one. Our own names are taken first."""
    names = {}
    for field in wanted:
        if name := table.find(*_STANDARD_NAMES.get(field, (field,))):
            names[field] = name
    for field in (each for each in _NAMES if each in wanted and each not in names):
        kind = ("date", "empty") if field in fields.DATES else ("number", "text")
        kind = ("number", "empty") if field in _NUMERIC else kind
        free = [name for name in kinds if kinds[name] in kind and name not in names.values()]
        found = [
            name for pattern in _NAMES[field] for name in free if re.search(pattern, name_key(name))
        ]
        if found:
            names[field] = found[0]
    return names


def _guess(source: Source, table: Table) -> Guess:
    kinds = {column.name: kind_of(column) for column in table.cells}
    both = _match(table, kinds, (*_OF_ROLE["claims"], *_OF_ROLE["transactions"]))
    policy = _match(table, kinds, _OF_ROLE["policies"])
    if {"policy_id", "start_date"} <= set(policy) and "claim_id" not in both:
        return Guess(source, table, "policies", policy)
    if {"accident_date", "report_date"} & set(both):
        return Guess(source, table, "file", both)
    events = _match(table, kinds, _OF_ROLE["transactions"])
    role = "transactions" if {"claim_id", "payments"} & set(events) else "unknown"
    return Guess(source, table, role, events)


def _sources(path: Path) -> list[Source]:
    kind = file_format(path)
    if kind == "workbook":
        return [Source(path=path, sheet=name) for name in containers.sheet_names(path)]
    if kind == "duckdb":
        return [Source(path=path, table=name) for name in containers.database_tables(path)]
    return [Source(path=path)]


def guess_files(paths: Sequence[Path], encoding: str | None = None) -> list[Guess]:
    """Look at every table of these files: each sheet of a workbook, each table of a database."""
    guesses: list[Guess] = []
    for path in paths:
        sources, before = _sources(path), len(guesses)
        for source in sources:
            try:
                guesses.append(_guess(source, read_table(source, encoding=encoding)))
            except InputError:
                # An empty sheet beside the data is usual.
                if source is sources[-1] and len(guesses) == before:
                    raise
    if not any(guess.role == "file" for guess in guesses):
        # No name gave the claims away, so take the table with the most dates for them.
        dated = [sum(kind_of(column) == "date" for column in each.table.cells) for each in guesses]
        if max(dated, default=0) < 2:
            raise InputError(
                "None of these files has two columns of dates, so none can hold the claims. Add "
                "the file with each claim's accident date and report date."
            )
        best = guesses.pop(dated.index(max(dated)))
        found = {field: name for field, name in best.names.items() if field != "date"}
        guesses.insert(0, Guess(best.source, best.table, "file", found))
    has_events = any(guess.role == "transactions" for guess in guesses)
    return [
        _as_claims(guess)
        if guess.role == "file" and (has_events or not _has_amounts(guess))
        else guess
        for guess in guesses
    ]


def _has_amounts(guess: Guess) -> bool:
    """Whether a table with the claims' dates may hold their payments too, under whatever name."""
    return "payments" in guess.names or "date" in guess.names


def _as_claims(guess: Guess) -> Guess:
    names = {field: name for field, name in guess.names.items() if field in fields.CLAIM_FIELDS}
    return Guess(guess.source, guess.table, "claims", names)


def rises_and_falls(guesses: Sequence[Guess], field: str) -> tuple[int, int]:
    """How often an amount goes up, and down, from one row of a claim to its next."""
    parts = []
    for number, guess in enumerate(guesses):
        names, cells = guess.names, guess.table.cells
        if not {"claim_id", field} <= set(names):
            return 0, 0
        values = [amounts.parse_numbers(cells[names[field]], mark) for mark in amounts.MARKS]
        part = {
            "claim": fields.as_text(cells[names["claim_id"]]),
            "amount": max(values, key=pl.Series.count),
        }
        day = pl.lit(number)
        if "date" in names:
            column = dates.DateColumn.of(cells[names["date"]])
            day = pl.lit(max(column.read(True), column.read(False), key=pl.Series.count))
        parts.append(pl.DataFrame(part).with_columns(day=day.cast(pl.Int32)))
    rows = pl.concat(parts).filter(pl.col("amount") != 0).sort("claim", "day", maintain_order=True)
    steps = rows.select(pl.col("amount").diff().filter(pl.col("claim") == pl.col("claim").shift()))
    return int((steps["amount"] > 0).sum()), int((steps["amount"] < 0).sum())
