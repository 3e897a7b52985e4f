"""Periods counted back from, and forward from, a valuation date."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from runoff.data_contracts.errors import SettingsError

DAYS_A_YEAR = 365.25
_MONTHS = {"month": 1, "quarter": 3, "year": 12, "m": 1, "q": 3, "y": 12}
_DAYS = {"day": 1, "week": 7, "d": 1, "w": 7}

Dates = NDArray[np.datetime64]


@dataclass(frozen=True)
class Grid:
    """A length of period.

    Period 0 ends on the valuation date, period -1 is the one before it and period 1 is the first
    of the future. A period holds its last day. From a month's end, steps of months land on month
    ends; from any other day they keep the day of the month where the month has it.

    >>> Grid.parse("quarter").shift(date(2020, 6, 30), -1)
    datetime.date(2020, 3, 31)
    """

    length: int
    unit: Literal["month", "day"]

    @classmethod
    def parse(cls, text: str) -> "Grid":
        """Read "year", "quarter", "month", "4 months", "30 days", "2y" and the like."""
        match = re.fullmatch(r"\s*(\d{1,5})?\s*([a-z]+?)s?\s*", text.lower())
        if match and (count := int(match[1] or 1)) > 0:
            grid = None
            if match[2] in _MONTHS:
                grid = cls(count * _MONTHS[match[2]], "month")
            elif match[2] in _DAYS:
                grid = cls(count * _DAYS[match[2]], "day")
            if grid and grid.years <= 100:
                return grid
        raise SettingsError(
            f'"{text}" is not a length of time of up to 100 years. '
            'Write "year", "quarter", "month", "4 months", "30 days" or "2y".'
        )

    def __str__(self) -> str:
        named = {(12, "month"): "year", (3, "month"): "quarter"}
        plain = self.unit if self.length == 1 else f"{self.length} {self.unit}s"
        return named.get((self.length, self.unit), plain)

    @property
    def years(self) -> float:
        """The length of one period, in years."""
        return self.length / (12 if self.unit == "month" else DAYS_A_YEAR)

    def ends(self, as_of: date, periods: NDArray[np.integer]) -> Dates:
        """The last day of each of these periods."""
        day = np.datetime64(as_of, "D")
        steps = np.asarray(periods, dtype=np.int64) * self.length
        if self.unit == "day":
            return day + steps
        month = day.astype("M8[M]")
        last_days = (month + steps + 1).astype("M8[D]") - 1
        if (day + 1).astype("M8[M]") != month:
            return last_days
        return np.minimum((month + steps).astype("M8[D]") + (as_of.day - 1), last_days)

    def shift(self, as_of: date, periods: int) -> date:
        """The last day of one period."""
        return self.ends(as_of, np.array([periods]))[0].item()

    def period_of(self, as_of: date, dates: Dates) -> NDArray[np.int64]:
        """The period that holds each date."""
        days = (np.asarray(dates, dtype="M8[D]") - np.datetime64(as_of, "D")).astype(np.int64)
        if days.size == 0:
            return days
        low, high = int(days.min()), int(days.max())
        span = self.years * DAYS_A_YEAR
        periods = np.arange(int(low // span) - 2, int(high // span) + 3)
        ends = (self.ends(as_of, periods) - np.datetime64(as_of, "D")).astype(np.int64)
        # One search per calendar day, then a look-up per row: ledgers have far more rows than days.
        by_day = periods[np.searchsorted(ends, np.arange(low, high + 1))]
        return by_day[days - low]

    def share_left(self, as_of: date, dates: Dates) -> NDArray[np.float64]:
        """The share of its period that is left on each date, that day included."""
        period = self.period_of(as_of, dates)
        if period.size == 0:
            return np.zeros(0)
        first = period.min()
        ends = self.ends(as_of, np.arange(first - 1, period.max() + 1))
        start, end = ends[period - first], ends[period - first + 1]
        return (end - np.asarray(dates, dtype="M8[D]") + 1) / (end - start)


YEAR = Grid(12, "month")
QUARTER = Grid(3, "month")
MONTH = Grid(1, "month")


def fiscal_year(dates: Dates, first_month: int) -> NDArray[np.int64]:
    """The fiscal year of each date, named for the calendar year in which it starts."""
    months = np.asarray(dates, dtype="M8[D]").astype("M8[M]").astype(np.int64)
    return (months - (first_month - 1)) // 12 + 1970
