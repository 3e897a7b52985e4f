"""The commented `runoff.toml` that `runoff init` writes, and what it leaves to the user."""

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from textwrap import wrap

from runoff.data_contracts.contract.plausibility import is_named_like_an_outcome
from runoff.data_contracts.errors import InputError, printable
from runoff.data_contracts.layouts import fields
from runoff.data_contracts.layouts.extract import date_in_name
from runoff.data_contracts.readers import amounts, dates
from runoff.data_contracts.readers.headers import name_key
from runoff.data_contracts.starter.guessing import Guess, kind_of, rises_and_falls

_ROLES = ("file", "claims", "transactions", "policies")
_REQUIRED = {
    "claims": ("claim_id", "accident_date", "report_date"),
    "file": ("claim_id", "accident_date", "report_date"),
    "transactions": ("claim_id",),
    "policies": ("policy_id", "start_date", "end_date"),
}
_AMOUNTS = ("payments", "reserves", "incurred")
_MOST_LEVELS = 100


@dataclass(frozen=True)
class Question:
    """What the files cannot tell, and the lines of which the user must choose one."""

    text: str
    choices: tuple[str, ...]


@dataclass(frozen=True)
class Starter:
    """The text of a settings file, and the questions that are open in it."""

    text: str
    questions: tuple[str, ...]


Line = str | Question


def starter(guesses: Sequence[Guess], folder: Path, encoding: str | None = None) -> Starter:
    """Settings for these tables, for a file in this folder."""
    used = [guess for guess in guesses if guess.role in _ROLES]
    claims = next(guess for guess in used if guess.role in ("file", "claims"))
    events = [guess for guess in used if guess.role in ("file", "transactions")]
    lines: list[Line] = [
        "# Written by `runoff init`. Check every line, answer each one marked DECIDE, and then run",
        "# `runoff validate` on this file.",
        "format = 1",
        "",
        "[ledger]",
        *_files(guesses, folder),
        *([f"encoding = {_quoted(encoding)}"] if encoding else []),
        *_spelling(used),
        *_statuses(events),
        *_covariates(claims),
        "# complete_from = 2011-01-01  # if earlier accidents are only partly on file",
        "# fiscal_year_start = 1  # the month in which an accident year begins",
        '# on_bad_rows = "quarantine"  # go on without rows that break a rule, and list them',
        "",
        "[ledger.columns]  # our name = their name",
        *_columns(used),
        *(_amounts(events) if events else ()),
    ]
    text = "\n".join(each for line in lines for each in _as_lines(line)) + "\n"
    return Starter(text, tuple(line.text for line in lines if isinstance(line, Question)))


def _as_lines(line: Line) -> list[str]:
    if isinstance(line, str):
        return [line]
    return [*_comment(f"DECIDE: {line.text}"), *(f"# {choice}" for choice in line.choices)]


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in wrap(printable(text), 98)]


def _quoted(text: str) -> str:
    """A TOML string. JSON's escapes are TOML's too."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _listed(texts: Iterable[str]) -> str:
    return f"[{', '.join(map(_quoted, texts))}]"


def _one_or_list(texts: Iterable[str]) -> str:
    distinct = list({name_key(text): text for text in texts}.values())
    return _quoted(distinct[0]) if len(distinct) == 1 else _listed(distinct)


def _files(guesses: Sequence[Guess], folder: Path) -> Iterator[Line]:
    for role in _ROLES:
        sources = [_source(guess, folder) for guess in guesses if guess.role == role]
        if len(sources) == 1:
            yield f"{role} = {sources[0]}"
        elif sources:
            yield from (f"{role} = [", *(f"    {source}," for source in sources), "]")
    for guess in guesses:
        if guess.role not in _ROLES:
            yield from _comment(f"Not used, since it is no table of a ledger: {guess.table.name}")


def _source(guess: Guess, folder: Path) -> str:
    source = guess.source
    try:
        path = Path(os.path.relpath(source.path.absolute(), folder.absolute()))
    except ValueError:  # On another drive.
        path = source.path.absolute()
    parts = {"path": path.as_posix(), "sheet": source.sheet, "table": source.table}
    pairs = [f"{key} = {_quoted(value)}" for key, value in parts.items() if value]
    return _quoted(path.as_posix()) if len(pairs) == 1 else f"{{ {', '.join(pairs)} }}"


def _spelling(guesses: Sequence[Guess]) -> Iterator[Line]:
    """Ask for the order of dates and the decimal mark only where a file leaves them open."""
    asked: dict[str, Question] = {}
    for guess in guesses:
        table, names = guess.table, guess.names
        days = {
            name: dates.DateColumn.of(table.cells[name])
            for field, name in names.items()
            if field in fields.DATES
        }
        spelling = dates.spelling(table, days)
        if spelling.open and bool(spelling.day_first) == bool(spelling.month_first):
            question = f"Does the day come first in {spelling.open}?"
            choices = ("day_first = true", "day_first = false")
            asked.setdefault("day_first", Question(question, choices))
        numeric = [names[field] for field in (*_AMOUNTS, "limit", "exposure") if field in names]
        for name in numeric:
            try:
                amounts.decimal_mark(table, name, numeric)
            except InputError:
                question = f'Which is the decimal mark in "{name}" of {table.name}?'
                asked.setdefault("decimal", Question(question, ('decimal = "."', 'decimal = ","')))
    yield from asked.values()


def _statuses(events: Sequence[Guess]) -> Iterator[Line]:
    columns = (each.table.cells[each.names["status"]] for each in events if "status" in each.names)
    seen = sorted(
        {value for column in columns for value in fields.as_text(column).drop_nulls().unique()}
    )
    if any(name_key(value) not in (*fields.CLOSED, *fields.OPEN) for value in seen):
        closed = [value for value in seen if name_key(value) in fields.CLOSED]
        yield Question(
            f"Which statuses mean closed? The files have {', '.join(seen[:20])}.",
            (f"closed_statuses = {_listed(closed or ['...'])}",),
        )


def _covariates(claims: Guess) -> Iterator[Line]:
    kept, left_out = [], []
    for column in claims.table.cells:
        if column.name in claims.names.values():
            continue
        kind, levels = kind_of(column), column.drop_nulls().n_unique()
        if is_named_like_an_outcome(column.name):
            left_out.append(f"{column.name} (may give the answer away)")
        elif kind == "date":
            left_out.append(f"{column.name} (dates)")
        elif levels < 2:
            left_out.append(f"{column.name} (never varies)")
        elif kind == "text" and levels > _MOST_LEVELS:
            left_out.append(f"{column.name} ({levels:,} levels)")
        elif kind == "number" and claims.role == "file" and "payments" not in claims.names:
            left_out.append(f"{column.name} (may be the amount paid)")
        else:
            kept.append(column)
    yield "# What the models may learn from. Keep only what is known when a claim is reported."
    yield f"covariates = {_listed(column.name for column in kept)}"
    if left_out:
        yield from _comment(f"Left out: {', '.join(left_out)}.")
    if splits := [each for each in kept if kind_of(each) == "text" and each.n_unique() <= 12]:
        yield f"# segment = {_quoted(splits[0].name)}  # to split the results by it"


def _columns(guesses: Sequence[Guess]) -> Iterator[Line]:
    for field in dict.fromkeys((*fields.CLAIM_FIELDS, *fields.EVENT_FIELDS, *fields.POLICY_FIELDS)):
        found = [guess.names[field] for guess in guesses if field in guess.names]
        if found and field not in _AMOUNTS:
            yield f"{field} = {_one_or_list(found)}"
        lacking = [each for each in guesses if field not in each.names and _needs(each, field)]
        if lacking:
            yield _which_column(lacking[0], field)
    for guess in guesses:
        unused = [name for name in guess.table.cells.columns if name not in guess.names.values()]
        if guess.role == "transactions" and unused:
            yield from _comment(f"Not used from {guess.table.name}: {', '.join(unused[:20])}.")
            if "payment_type" not in guess.names:
                yield '# payment_type = "..."  # if one of them is the head of damage'


def _needs(guess: Guess, field: str) -> bool:
    if field == "date" and guess.role in ("file", "transactions"):
        return not (date_in_name(guess.source.sheet or "") or date_in_name(guess.source.path.name))
    return field in _REQUIRED[guess.role]


def _which_column(guess: Guess, field: str) -> Question:
    free = [name for name in guess.table.cells.columns if name not in guess.names.values()]
    if field == "date" and "close_date" in guess.names:
        return Question(
            f"When was the amount in {guess.table.name} paid? If each claim is paid once, as it "
            "closes, take the closing date.",
            (f"date = {_quoted(guess.names['close_date'])}",),
        )
    return Question(
        f"Which column of {guess.table.name} is {field}? Not yet used: {', '.join(free[:20])}.",
        (f'{field} = "..."',),
    )


def _amounts(events: Sequence[Guess]) -> Iterator[Line]:
    """Movement or balance is the user's to say, unless the column has one of our names."""

    def theirs(field: str) -> str | None:
        found = [guess.names[field] for guess in events if field in guess.names]
        return _one_or_list(found) if found else None

    paid = theirs("payments") or '"..."'
    rises, falls = rises_and_falls(events, "payments")
    evidence = ""
    if rises + falls:
        evidence = (
            f" From one row of a claim to the next it rises {rises:,} times and falls {falls:,} "
            "times; a running total falls only by a recovery."
        )
    standard = _standard_name(events, "payments", fields.PAID)
    if standard and not (standard == "paid" and rises > 2 and falls <= 0.1 * rises):
        yield f"{standard} = {paid}"
    else:
        subject = paid if theirs("payments") else "the column of payments (name it)"
        yield Question(
            f"Is {subject} the amount paid on its row, or the claim's running total?{evidence}",
            (f"paid = {paid}", f"cumulative_paid = {paid}"),
        )
    reserve, incurred = theirs("reserves"), theirs("incurred")
    if standard := _standard_name(events, "reserves", fields.RESERVES):
        yield f"{standard} = {reserve}"
    elif _standard_name(events, "incurred", fields.RESERVES):
        yield f"incurred = {incurred}"
    elif reserve:
        yield Question(
            f"Is {reserve} the case reserve held after its row, or the change in it?",
            (f"case_reserve = {reserve}", f"case_reserve_change = {reserve}"),
        )
    elif incurred:
        yield Question(
            f"Is {incurred} the total paid so far plus the case reserve? If not, leave it out.",
            (f"incurred = {incurred}",),
        )


def _standard_name(events: Sequence[Guess], field: str, ours: Sequence[str]) -> str | None:
    theirs = {name_key(guess.names.get(field, "")) for guess in events}
    return next((name for name in ours if theirs == {name_key(name)}), None)
