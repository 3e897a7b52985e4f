"""The labels of a triangle's origins and ages, as places on a scale."""

import re
from calendar import month_abbr
from collections.abc import Callable, Sequence
from functools import partial

from runoff.data_contracts.readers.dates import parse_date

_YEAR = r"((?:19|20)\d\d)"
_PREFIX = r"(?:[^\W\d]+[ _.]?){0,2}"
_MONTHS = [name.lower() for name in month_abbr]


def calendar_months(labels: Sequence[str]) -> list[float | None]:
    """The month in which each label's period starts, by the spelling that fits most labels.

    >>> [month - 2019 * 12 for month in calendar_months(["2019Q1", "Q3 2019"])]
    [0, 6]
    """
    spellings: tuple[Callable[[str], float | None], ...] = (
        _year,
        _part_of_year,
        partial(_day, day_first=True),
        partial(_day, day_first=False),
    )
    readings = [[spelling(label) for label in labels] for spelling in spellings]
    # 01/04, 01/07 and 01/10 are three quarters, and not three days of January.
    return max(
        readings,
        key=lambda months: (
            -months.count(None),
            len({int(month) for month in months if month is not None}),
        ),
    )


def number(label: str) -> float | None:
    """The one number in a label such as "12", "12m" or "Dev 3"."""
    match = re.fullmatch(r"(?:[^\W\d]\D*)?(\d{1,9}(?:[.,]\d+)?)\D*", label)
    return float(match[1].replace(",", ".")) if match else None


def _year(label: str) -> float | None:
    """Such as "2019", "AY 2019" or "2019/20"."""
    match = re.fullmatch(rf"{_PREFIX}{_YEAR}(?:[.,]0+|[-/](\d\d|\d{{4}}))?", label)
    if not match or (not match[2] and _part_of_year(label)):
        return None
    follows = not match[2] or int(match[2]) % 100 == (int(match[1]) + 1) % 100
    return int(match[1]) * 12 if follows else None


def _part_of_year(label: str) -> float | None:
    """Such as "2019Q1", "H2 2019", "2019-03", "201903", "03/2019" or "Mar 2019"."""
    part = r"([qh][1-4]|m?\d\d?|[a-z]{3,9})"
    if match := re.fullmatch(rf"{_YEAR}[-/. ]?{part}", label.lower()):
        year, name = match.groups()
    elif match := re.fullmatch(rf"{part}[-/. ]{_YEAR}", label.lower()):
        name, year = match.groups()
    elif match := re.fullmatch(r"([a-z]{3})[- ](\d\d)", label.lower()):
        name, year = match[1], ("20" if match[2] < "70" else "19") + match[2]
    else:
        return None
    if name[:3] in _MONTHS:
        month = _MONTHS.index(name[:3]) - 1
    elif digits := re.fullmatch(r"([qhm]?)(\d+)", name):
        month = (int(digits[2]) - 1) * {"q": 3, "h": 6}.get(digits[1], 1)
    else:
        return None
    return int(year) * 12 + month if 0 <= month < 12 else None


def _day(label: str, day_first: bool) -> float | None:
    day = parse_date(re.sub(r"[ T]\d\d?:\d\d.*", "", label), day_first)
    return None if day is None else day.year * 12 + day.month - 1 + (day.day - 1) / 32
