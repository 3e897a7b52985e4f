"""A portfolio that is closed each month: its name, its settings and its calendar."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.readers.amounts import read_numbers
from runoff.data_contracts.readers.tables import read_table
from runoff.data_contracts.settings import SETTINGS_FILE
from runoff.data_contracts.sources import Source
from runoff.models.committee.options import (
    A_RATE,
    HIGHEST_RATE,
    LONGEST_TERM,
    LOWEST_RATE,
    Committee,
)
from runoff.tasks.settings.file import Settings, load_settings
from runoff.tasks.settings.options import with_options


class NotArrivedError(InputError):
    """This month's extract or curve is not there yet."""


@dataclass(frozen=True)
class Book:
    """`name` is that of the registered model and the deployment. `folder` holds the closes."""

    name: str
    path: Path
    folder: Path
    settings: Settings

    def check_delivered(self) -> None:
        """Tell a file that is late, and may yet come, from one that is wrong."""
        ledger = self.settings.ledger
        for source in (*ledger.file, *ledger.claims, *ledger.transactions, *ledger.policies):
            if "*" not in str(source.path):
                _check_arrived(source.path)

    def committee(self, as_of: date) -> Committee:
        """The committee's settings on this day: the curve read, and the overrides in force."""
        committee = self.settings.committee
        curve = committee.yield_curve
        if source := committee.yield_curve_file:
            path = source.path.with_name(source.path.name.replace("{as_of}", str(as_of)))
            _check_arrived(path)
            curve = _read_curve(source.model_copy(update={"path": path}), self.settings)
        overrides = tuple(each for each in committee.overrides if each.applies_on(as_of))
        changes = {"yield_curve": curve, "yield_curve_file": None, "overrides": overrides}
        return committee.model_copy(update=changes)


def open_book(path: Path, out: Path | None = None, model: str | None = None) -> Book:
    """The book of a ledger folder or a settings file, named after it unless it says otherwise."""
    settings = with_options(load_settings(path), model=model)
    path = path.resolve()
    folder = path if path.is_dir() else path.parent
    usual = folder.name if path.is_dir() or path.name == SETTINGS_FILE else path.stem
    name = settings.monthly.name or re.sub(r"[^\w-]+", "-", usual).strip("-_") or "reserve"
    closes = out or settings.monthly.folder or folder / "closes" / name
    return Book(name, path, closes.resolve(), settings)


def last_month_end(timezone: str, moment: datetime | None = None) -> date:
    """The last month-end that had passed at this moment, or now, in this time zone."""
    local = (moment or datetime.now(UTC)).astimezone(ZoneInfo(timezone))
    return local.date().replace(day=1) - timedelta(days=1)


def month_end_by(day: date) -> date:
    """This day if it ends a month, and otherwise the month-end before it."""
    return (day + timedelta(days=1)).replace(day=1) - timedelta(days=1)


def _check_arrived(path: Path) -> None:
    if not path.exists():
        raise NotArrivedError(f"{path} does not exist. Deliver it, or correct the settings.")


def _read_curve(source: Source, settings: Settings) -> dict[float, float]:
    table = read_table(source, ("years", "rate"), encoding=settings.ledger.encoding)
    term_column, rate_column = table.column("years"), table.column("rate")
    terms, rates = read_numbers(table, term_column), read_numbers(table, rate_column)
    is_term = terms.is_between(0, LONGEST_TERM, "right").fill_null(False)
    table.refuse(~is_term | ~terms.is_first_distinct(), term_column, "a new term above zero")
    table.refuse(~rates.is_between(LOWEST_RATE, HIGHEST_RATE).fill_null(False), rate_column, A_RATE)
    table.require_rows("Add the curve's rates.")
    return dict(zip(terms, rates, strict=True))
