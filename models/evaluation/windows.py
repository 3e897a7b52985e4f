"""The valuation dates of a back-test, and how far each looks ahead."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from runoff.data_contracts.errors import InputError, SettingsError
from runoff.data_contracts.grid import DAYS_A_YEAR, Grid
from runoff.data_contracts.ledger import Ledger

MOST_DATES = 10_000
RUN_OFF = "all"


@dataclass(frozen=True)
class Window:
    """A valuation date, and the last day scored: None for the whole run-off."""

    as_of: date
    until: date | None


def windows(first: date, last: date, every: str, horizon: str) -> tuple[Window, ...]:
    """`horizon` is a length such as "2y", a fixed last day such as "2019-12-31", or "all"."""
    if last < first:
        raise SettingsError(f"--to {last} is before --from {first}. Swap them.")
    step = Grid.parse(every)
    steps = np.arange(int((last - first).days / DAYS_A_YEAR / step.years) + 2)
    dates = [day for day in step.ends(first, steps).tolist() if day <= last]
    if len(dates) > MOST_DATES:
        raise SettingsError(
            f"That is {len(dates):,} dates, and a back-test takes {MOST_DATES:,}. "
            "Choose a longer --every."
        )
    if horizon == RUN_OFF:
        return tuple(Window(day, None) for day in dates)
    try:
        end = date.fromisoformat(horizon)
    except ValueError:
        length = Grid.parse(horizon)
        return tuple(Window(day, length.shift(day, 1)) for day in dates)
    if end <= dates[-1]:
        raise SettingsError(f"--horizon {end} is not after {dates[-1]}. Choose an earlier --to.")
    return tuple(Window(day, end) for day in dates)


def scorable_windows(
    wanted: tuple[Window, ...], ledger: Ledger
) -> tuple[tuple[Window, ...], list[str]]:
    """The windows whose whole future the ledger records, and a warning about the others."""
    end = ledger.last_date
    if wanted[0].until is None and (still_open := ledger.as_of(end).claims["is_open"].sum()):
        raise InputError(
            f"--horizon {RUN_OFF} needs a ledger that has run off, and {still_open:,} claims are "
            f"open at its last date, {end}. Give a length such as 2y, or --horizon {end}."
        )
    kept = tuple(each for each in wanted if each.as_of < end and (each.until or end) <= end)
    if not kept:
        raise InputError(
            f"The ledger ends on {end}, so what followed {wanted[0].as_of} is not all on file, and "
            "no date can be scored. Choose an earlier --from or a shorter --horizon."
        )
    if len(kept) == len(wanted):
        return kept, []
    return kept, [
        f"The ledger ends on {end}, within the horizon of {len(wanted) - len(kept):,} of the dates "
        f"(from {wanted[len(kept)].as_of} on). They are not scored."
    ]
