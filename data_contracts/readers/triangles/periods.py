"""Labels that name a period of the calendar, and the order of a triangle's origins."""

import re
from calendar import month_abbr
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from runoff.data_contracts.readers.dates import parse_date

_YEAR = r"((?:19|20)\d\d)"
_ANY_YEAR = r"((?:19|20)?\d\d)"
_PREFIX = r"(?:[^\W\d]+[ _.]?){0,3}"
_MONTHS = [name.lower() for name in month_abbr]
# The months in a quarter (trimestre, kwartaal) and in a half-year (semester).
_PARTS = {"q": 3, "t": 3, "k": 3, "h": 6, "s": 6}
_POOLED = re.compile(
    r"(?i)\b(prior|earlier|before|older|previous|pre|up to|vorjahre|antérieure?s)(?![a-z])|^[<≤]"
)
# A day is this part of a month, so that the 28th and later can be told from the rest.
_DAY, _MONTH_END = 1 / 32, 27 / 32


@dataclass(frozen=True)
class Origins:
    """Origins, oldest first, with their `places` in time if the labels show them.

    The places of calendar origins are months, and `months` is the length of one origin.
    """

    names: tuple[str, ...]
    places: tuple[float, ...] | None = None
    is_calendar: bool = False
    months: float | None = None
    are_month_ends: bool = False


class LabelError(ValueError):
    """A label, and what it should have been."""

    def __init__(self, label: str, wanted: str) -> None:
        self.label, self.wanted = label, wanted


def without_footnote(label: str) -> str:
    """The label without the mark of a footnote.

    >>> without_footnote("2022*")
    '2022'
    """
    return re.sub(r"(?<=\w)\s*(?:[*†‡¹²³]+|\[\w\])$", "", label)


def is_pooled(label: str) -> bool:
    """Whether a row such as "Prior" or "2019 & earlier" holds several origins."""
    return bool(_POOLED.search(label))


def is_period(label: str) -> bool:
    """Whether the label could name an origin by its place in time."""
    return calendar_months([label]) != [None] or _number(label) is not None


@lru_cache(maxsize=256)
def order_origins(labels: tuple[str, ...]) -> Origins:
    """These distinct labels in order of time, or as they are if most of them show none."""
    months = calendar_months(labels)
    is_calendar = months.count(None) < len(labels) / 2
    found = months if is_calendar else _numbers(labels)
    if found.count(None) >= len(labels) / 2:
        return Origins(labels)
    if None in found:
        raise LabelError(labels[found.index(None)], "an origin like the others")
    exact = np.array(found)
    places = np.floor(exact) if len(set(np.floor(exact))) == len(set(exact)) else exact
    order = np.argsort(places, kind="stable")
    names, steps = tuple(labels[each] for each in order), np.diff(places[order])
    if not steps.all():
        raise LabelError(names[steps.argmin() + 1], "spelled as in the other rows of its origin")
    length = float(steps.min()) if is_calendar and len(steps) else None
    ends = is_calendar and bool((exact - places >= _MONTH_END).all())
    return Origins(names, tuple(places[order].tolist()), is_calendar, length, ends)


def valuation_months(labels: Sequence[str]) -> tuple[list[float], bool] | None:
    """The month of each valuation, and whether those are known to be month-ends.

    Where spellings are mixed, as in "2021" and "Q3 2022", each label stands for its period's end.
    """
    months = calendar_months(labels)
    is_mixed = None in months
    if is_mixed:
        months = [_last_month(label) for label in labels]
    known = [month for month in months if month is not None]
    if len(known) < len(labels):
        return None
    return [month // 1 for month in known], is_mixed or all(m % 1 >= _MONTH_END for m in known)


def calendar_months(labels: Sequence[str]) -> list[float | None]:
    """The month in which each label's period starts, by the spelling that fits most labels.

    >>> [month - 2019 * 12 for month in calendar_months(["2019Q1", "3Q19"])]
    [0, 6]
    """
    spellings: tuple[Callable[[str], float | None], ...] = (
        _year,
        _part_of_year,
        partial(_day, day_first=True),
        partial(_day, day_first=False),
        partial(_numbered_part, months=3),
        partial(_numbered_part, months=6),
    )

    def merit(months: list[float | None]) -> tuple[int, int, bool]:
        """01/04, 01/07 and 01/10 are quarters and not days; so are 2019-4 and then 2020-1."""
        whole = sorted({int(month) for month in months if month is not None})
        is_even = len({later - earlier for earlier, later in pairwise(whole)}) <= 1
        return -months.count(None), len(whole), is_even

    plain = [_without_remark(label) for label in labels]
    return max(([spelling(label) for label in plain] for spelling in spellings), key=merit)


def full_year(year: str) -> int:
    """A year of two or four digits."""
    return int(year) + (0 if len(year) > 2 else 2000 if int(year) < 70 else 1900)


def _without_remark(label: str) -> str:
    """Such as "2022 (9 months)" and "2022 YTD". "2022 (Q3)" names a quarter."""
    label = re.sub(r"(?i)\((\s*[qh][1-4]\s*)\)", r"\1", without_footnote(label))
    return re.sub(r"(?i)(?<=\d)\s*(?:\(.*\)|ytd)$", "", label)


def _numbers(labels: Sequence[str]) -> list[float | None]:
    """Each label's number. Years of two digits run on through the turn of the century."""
    numbers = [_number(label) for label in labels]
    known = sorted(number for number in numbers if number is not None)
    if len(known) > 1 and known[0] >= 0 and 50 <= known[-1] < 100:
        gap, first = max((later - earlier, later) for earlier, later in pairwise(known))
        if gap > known[0] + 100 - known[-1]:
            return [None if each is None else (each - first) % 100 + first for each in numbers]
    return numbers


def _number(label: str) -> float | None:
    """Such as "7", "AY98" or "98/99", or counted back from now, as in "N-3" and "3 years ago"."""
    text = _without_remark(label).lower().replace("\u2212", "-").replace("\u2013", "-")
    now = r"(?:(?:year )?(?:[nty]|cy|ay)|(?:current|this)(?: year)?)"
    if match := re.fullmatch(rf"{now}(?: ?([-+]) ?(\d))?|(-)(\d+)|[nt] ?(-) ?(\d+)", text):
        return float("".join(filter(None, match.groups())) or 0)
    if match := re.fullmatch(r"(\d+) \w+ (?:ago|earlier|before|prior)", text):
        return -float(match[1])
    match = re.fullmatch(r"\D*?(\d\d)[-/](\d\d)", text)
    if match and int(match[2]) == (int(match[1]) + 1) % 100:
        return float(match[1])
    match = re.fullmatch(r"(?:[^\W\d]\D*|['\u2019])?(\d{1,9}(?:[.,]\d+)?)\D*", text)
    return float(match[1].replace(",", ".")) if match else None


def _year(label: str) -> float | None:
    """Such as "2019", "AY 2019" or "2019/20"."""
    match = re.fullmatch(rf"{_PREFIX}{_YEAR}(?:[.,]0+|[-/\u2013](\d\d|\d{{4}}))?", label)
    if not match or (not match[2] and _part_of_year(label)):
        return None
    follows = not match[2] or int(match[2]) % 100 == (int(match[1]) + 1) % 100
    return int(match[1]) * 12 if follows else None


def _part_of_year(label: str) -> float | None:
    """Such as "2019Q1", "2H19", "2019-03", "201903", "03/2019" or "Mar 2019"."""
    if period := _quarter_or_half(label):
        return period[0]
    part = r"(m?\d\d?|[a-z]{3,9})"
    if match := re.fullmatch(rf"{_YEAR}[-/. ]?{part}", label.lower()):
        year, name = match.groups()
    elif match := re.fullmatch(rf"{part}[-/. ]{_YEAR}", label.lower()) or re.fullmatch(
        r"([a-z]{3})[- ]'?(\d\d)", label.lower()
    ):
        name, year = match.groups()
    else:
        return None
    if name[:3] in _MONTHS:
        month = _MONTHS.index(name[:3]) - 1
    elif digits := re.fullmatch(r"m?(\d+)", name):
        month = int(digits[1]) - 1
    else:
        return None
    return full_year(year) * 12 + month if 0 <= month < 12 else None


def _quarter_or_half(label: str) -> tuple[int, int] | None:
    """The first month and the length of "2019Q3", "Q3-19", "3Q19", "19Q3" or "H2 2019"."""
    text = re.sub(r"quart(er|al)|qtr", "q", label.lower()).replace("half", "h")
    text, gap = re.sub(r"^[afpu]y ?", "", text), r"[\W_]{0,2}"
    for pattern, order in (
        (rf"{_ANY_YEAR}{gap}([qtkhs]){gap}([1-4])", (1, 2, 3)),
        (rf"([qtkhs]){gap}([1-4]){gap}{_ANY_YEAR}", (3, 1, 2)),
        (rf"([1-4])(?:st|nd|rd|th)?{gap}([qtkhs]){gap}{_ANY_YEAR}", (3, 2, 1)),
        (rf"{_YEAR}{gap}([1-4])([qtkhs])", (1, 3, 2)),
    ):
        if match := re.fullmatch(pattern, text):
            year, letter, number = match.group(*order)
            month = (int(number) - 1) * _PARTS[letter]
            return (full_year(year) * 12 + month, _PARTS[letter]) if month < 12 else None
    return None


def _numbered_part(label: str, months: int) -> float | None:
    """Such as "2019-4" or "201904", read as the fourth part of the year."""
    match = re.fullmatch(rf"{_YEAR}[-/. ]?0?([1-{12 // months}])", label)
    return int(match[1]) * 12 + (int(match[2]) - 1) * months if match else None


def _day(label: str, day_first: bool) -> float | None:
    text = re.sub(r"(?i)^(as )?(at|of) |[ T]\d\d?:\d\d.*", "", label)
    day = parse_date(text, day_first)
    return None if day is None else day.year * 12 + day.month - 1 + (day.day - 1) * _DAY


def _last_month(label: str) -> float | None:
    label = _without_remark(label)
    if (year := _year(label)) is not None:
        return year + 11
    period = _quarter_or_half(label)
    return sum(period) - 1 if period else calendar_months([label])[0]
