"""What the name of a column or a row says that it holds."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from runoff.data_contracts.readers.triangles.periods import calendar_months, without_footnote

Role = Literal[
    "value", "paid", "incurred", "case", "reported_counts", "closed_counts", "premium", "prior"
]

ORIGIN = ("origin", "origin year", "origin period", "accident year", "accident period", "ay")
DEVELOPMENT = (
    "development",
    "dev",
    "age",
    "development lag",
    "lag",
    "development year",
    "development period",
    "valuation",
    "valuation date",
    "calendar year",
)
PREMIUM = ("exposure", "premium", "earned premium")
HEADERS = (*ORIGIN, *DEVELOPMENT, "value", "values", "amount")


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_PERIOD = _set("year years yr half quarter qtr month months period date end of in at as")
_OF_ORIGIN = _set("origin accident acc occurrence underwriting uw ay uy uwy yoa cohort")
_OF_ORIGIN_IF_DATED = _set("loss policy report incident injury")
_OF_AGE = _set("development dev age lag valuation evaluation eval calendar maturity delay")
_OF_AGE_IF_DATED = _set("payment transaction")
_MOVEMENTS = _set("incremental increment increments incr movement movements change")
_TOTALS = _set("cumulative cum cumul cumulated itd")
_PLAIN = _set("claim claims loss losses amount amounts total to date net gross of in triangle")
_COUNT = _set("count counts number numbers no n")
_ROLES: dict[Role, tuple[str, ...]] = {
    "paid": ("paid", "payment", "payments"),
    "incurred": ("incurred", "incur", "case incurred", "incurred reported", "reported"),
    "case": ("case", "case reserve", "case reserves", "outstanding", "case outstanding"),
    "closed_counts": ("closed", "settled"),
    "prior": ("prior", "prior ultimate"),
    "value": ("value", "values"),
}
_TOTAL = _set("total totals subtotal sum totaal totale summe gesamt")
_FACTORS = _set(
    "ldf ldfs cdf cdfs ata atu factor factors ratio ratios link links average averages avg mean "
    "median weighted wtd selected selection tail developed pattern"
)
_RESULTS = _set(
    "ultimate ultimates ult reserve reserves ibnr latest diagonal current estimate liability "
    "provision outstanding budget plan note notes comment comments policies count counts number "
    "cumulative"
)
_UNITS = {
    **dict.fromkeys(_set("m mo mos mth mths month months mois monat monate"), 1),
    **dict.fromkeys(_set("q qtr qtrs quarter quarters"), 3),
    **dict.fromkeys(_set("y yr yrs year years an ans jahr jahre"), 12),
}
_AROUND_AN_AGE = _OF_AGE | _PERIOD | _set("later after the n t x d dy st nd rd th accident plus")
_SPELLED = (
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen "
    "fifteen sixteen seventeen eighteen nineteen twenty",
    "zeroth first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth",
)
_NUMBERS = {word: str(at) for words in _SPELLED for at, word in enumerate(words.split())}
_FIRST_AGE = re.compile(
    r"[nty]|initial( estimate)?|(in |at )?(the )?(same year|current year|year[- ]end|year of \w+)"
    r"|(.* )?end of (the )?([a-z]+ )?(year|period|quarter)"
)


@dataclass(frozen=True)
class Age:
    """A label such as "12m". `unit` is in months, and `other_words` are those beside the age."""

    number: float
    unit: int | None = None
    other_words: tuple[str, ...] = ()
    starts_at: float | None = None


@lru_cache(maxsize=10_000)
def words(name: str) -> tuple[str, ...]:
    """The words of a name, without its numbers.

    >>> words("CumPaidLoss_2007")
    ('cum', 'paid', 'loss')
    """
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return tuple(re.findall(r"[^\W\d_]+", parted.casefold()))


def is_unnamed(name: str) -> bool:
    """Whether the name was made up for a column without one."""
    return bool(re.fullmatch(r"column \d+|Unnamed: \d+", name))


def names_origins(name: str) -> bool:
    """Such as "Accident half-year" or "UW year"."""
    return _names_periods(name, _OF_ORIGIN, _OF_ORIGIN_IF_DATED)


def names_ages(name: str) -> bool:
    """Such as "Age in months" or "Evaluation date"."""
    return _names_periods(name, _OF_AGE, _OF_AGE_IF_DATED) or name.lower() == "months"


def _names_periods(name: str, sure: frozenset[str], if_dated: frozenset[str]) -> bool:
    found = set(words(name))
    rest = found - _PERIOD
    if not rest or re.search(r"\d", name) or age_of(name):
        return False
    return rest <= sure or (rest <= if_dated and rest != found)


def role_of(name: str) -> Role | None:
    """The quantity that a name stands for, if its every word is understood."""
    found = set(words(name))
    if found & {"premium", "premiums", "prem", "exposure", "exposures"}:
        return None if "ceded" in found else "premium"
    rest = found - _PLAIN - _MOVEMENTS - _TOTALS
    if rest & _COUNT:
        counted = rest - _COUNT
        if counted <= {"reported"}:
            return "reported_counts"
        return "closed_counts" if counted <= set(_ROLES["closed_counts"]) else None
    if found in ({"amount"}, {"amounts"}):
        return "value"
    key = " ".join(sorted(rest))
    return next((role for role, keys in _ROLES.items() if key in keys), None)


def says_movements(name: str) -> bool | None:
    """True if the name says movements, False if it says running totals, and else None."""
    found, text = set(words(name)), " ".join(words(name))
    if found & _MOVEMENTS or re.search(r"\b(non cumulative|in (the )?(period|year))\b", text):
        return True
    return False if found & _TOTALS or "to date" in text else None


def is_total(name: str) -> bool:
    """Such as "Total" or "Motor subtotal"."""
    return bool(set(words(name)) & _TOTAL)


def is_worked_out(name: str) -> bool:
    """Whether the name is that of something worked out from a triangle, or kept beside it."""
    is_factor = "%" in name or "age to" in " ".join(words(name))
    return is_factor or bool(set(words(name)) & (_TOTAL | _FACTORS | _RESULTS))


@lru_cache(maxsize=10_000)
def age_of(label: str) -> Age | None:
    """The age in a label such as "12", "2y", "N+1", "13-24" or "Two years later"."""
    text = without_footnote(label).lower().replace("\u2013", "-").replace("_", " ")
    text = text.removeprefix("- ")
    if is_unnamed(label) or re.search(r"(?<![\d.,])000", text):  # The latter is a unit of money.
        return None
    if _FIRST_AGE.fullmatch(text):
        return Age(0)
    text = re.sub(r"[a-z]+", lambda word: _NUMBERS.get(word[0], word[0]), text)
    number = r"(\d{1,9}(?:[.,]\d+)?)"
    match = re.fullmatch(rf"(?![-.,])\D*?(?:{number} ?(?:-|to) ?)?{number}\D*", text)
    if not match:
        return None
    start, end = (each and float(each.replace(",", ".")) for each in match.groups())
    unit = next((_UNITS[word] for word in words(text) if word in _UNITS), None)
    others = tuple(word for word in words(text) if word not in _AROUND_AN_AGE | _UNITS.keys())
    return Age(float(end), unit, others, None if match[1] is None else float(start))


def age_numbers(ages: Sequence[Age]) -> tuple[list[float], int | None]:
    """The ages on one scale, which is months if their units differ; and the months in its unit."""
    units = {age.unit for age in ages if age.unit}
    if len(units) > 1:
        return [age.number * (age.unit or 1) for age in ages], 1
    return [age.number for age in ages], next(iter(units), None)


@lru_cache(maxsize=10_000)
def is_date(label: str) -> bool:
    """Whether the label names a period of the calendar."""
    return calendar_months([label]) != [None]
