"""The `[committee]` table of the settings."""

from datetime import date
from typing import Annotated, Self

from pydantic import AfterValidator, Field, StringConstraints, model_validator

from runoff.data_contracts.settings import File
from runoff.data_contracts.strict import Strict

LOWEST_RATE, HIGHEST_RATE, LONGEST_TERM = -0.1, 0.5, 200
A_RATE = f"a yearly rate between {LOWEST_RATE} and {HIGHEST_RATE}, such as 0.03 for 3%"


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
    yield_curve_file: File | None = None
    confidence: Level = 0.75
    levels: tuple[Level, ...] = Field((0.75, 0.95, 0.995), min_length=1)
    overrides: tuple[Override, ...] = ()

    @model_validator(mode="after")
    def _one_curve(self) -> Self:
        if self.yield_curve and self.yield_curve_file:
            raise ValueError("give either yield_curve or yield_curve_file")
        return self
