"""The `[monthly]` and `[committee]` tables of the settings."""

from datetime import date, datetime
from typing import Annotated, Self
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError
from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints, model_validator

from runoff.data_contracts.sources import SettingsPath, Source, as_source
from runoff.data_contracts.strict import Strict

LOWEST_RATE, HIGHEST_RATE, LONGEST_TERM = -0.1, 0.5, 200
A_RATE = f"a yearly rate between {LOWEST_RATE} and {HIGHEST_RATE}, such as 0.03 for 3%"


def _is_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError('name a time zone such as "Europe/Brussels" or "UTC"') from None
    return name


def _is_cron(text: str) -> str:
    try:
        if len(text.split()) != 5:
            raise CronSimError
        CronSim(text, datetime.now())
    except CronSimError:
        raise ValueError(
            'write minute, hour, day, month and weekday, such as "0 6 3 * *"'
        ) from None
    return text


def web_address(text: str) -> str:
    """The text, if it is an address that a webhook can have."""
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError("write an address that starts with https:// or http://")
    return text


def _is_name(text: str) -> str:
    if not (text[:1].isalnum() and all(each.isalnum() or each in "-_" for each in text)):
        raise ValueError('use letters, digits, - and _, such as "motor-injury"')
    return text


def _is_spot_rate(rate: float) -> float:
    if not LOWEST_RATE <= rate <= HIGHEST_RATE:
        raise ValueError(f"write {A_RATE}")
    return rate


def _is_level(level: float) -> float:
    if not 0.5 <= level < 1:
        raise ValueError("write a level from 0.5 to below 1, such as 0.75 for 75%")
    return level


Words = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=2000)]
Money = Annotated[float, Field(ge=-1e15, le=1e15)]
Level = Annotated[float, AfterValidator(_is_level)]
Term = Annotated[float, Field(gt=0, le=LONGEST_TERM)]
Curve = dict[Term, Annotated[float, AfterValidator(_is_spot_rate)]]


class Monthly(Strict):
    """The `[monthly]` table: where closes are kept, when they run, and what a failure does."""

    name: Annotated[str, Field(max_length=100), AfterValidator(_is_name)] | None = None
    folder: SettingsPath | None = None
    cron: Annotated[str, AfterValidator(_is_cron)] = "0 6 3 * *"
    timezone: Annotated[str, AfterValidator(_is_zone)] = "UTC"
    retries: int = Field(2, ge=0, le=10)
    retry_seconds: float = Field(10, ge=0, le=86_400)
    webhook: Annotated[str, AfterValidator(web_address)] | None = None
    stale_days: int = Field(20, ge=0, le=36_500)


class Override(Strict):
    """An actuary's figure for one claim or one segment, in force from `since` to `until`."""

    claim: str | None = None
    segment: str | None = None
    reserve: Money | None = None
    ultimate: Money | None = None
    adjustment: Money | None = None
    author: Words
    reason: Words
    since: date | None = None
    until: date | None = None

    @model_validator(mode="after")
    def _is_one_thing(self) -> Self:
        if (self.claim is None) == (self.segment is None):
            raise ValueError("give either claim or segment")
        if sum(each is not None for each in (self.reserve, self.ultimate, self.adjustment)) != 1:
            raise ValueError("give one of reserve, ultimate and adjustment")
        if self.since and self.until and self.since > self.until:
            raise ValueError("since must not be later than until")
        return self

    @property
    def subject(self) -> str:
        """What is overridden, in words."""
        return f'segment "{self.segment}"' if self.claim is None else f'claim "{self.claim}"'

    def applies_on(self, day: date) -> bool:
        """Whether a valuation at this date takes the override."""
        return (self.since or day) <= day <= (self.until or day)


class Committee(Strict):
    """The `[committee]` table. The curve gives annual spot rates by term in years."""

    yield_curve: Curve = Field(default_factory=dict)
    yield_curve_file: Annotated[Source, BeforeValidator(as_source)] | None = None
    confidence: Level = 0.75
    levels: tuple[Level, ...] = Field((0.75, 0.95, 0.995), min_length=1)
    overrides: tuple[Override, ...] = ()

    @model_validator(mode="after")
    def _one_curve(self) -> Self:
        if self.yield_curve and self.yield_curve_file:
            raise ValueError("give either yield_curve or yield_curve_file")
        return self
