"""The origin periods of a ledger's triangle: true accident years, or periods counted back."""

from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np

from runoff.data_contracts.errors import ModelError
from runoff.data_contracts.grid import MONTH, Dates, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import IntArray

Origin = Literal["accident", "report"]

MOST_ORIGINS = 4000


@dataclass(frozen=True)
class Origins:
    """Periods of which the newest holds the valuation date, and runs to `end`.

    `dates` are the claims' accident or report dates, and `row` their periods, from the oldest.
    """

    grid: Grid
    as_of: date
    end: date
    dates: Dates
    row: IntArray
    size: int

    @classmethod
    def of(cls, snapshot: Snapshot, grid: Grid, origin: Origin = "accident") -> "Origins":
        """The years, quarters or months of the fiscal calendar.

        Periods are counted back instead if the grid does not divide a year, or if the ledger is
        too young for the newest period to have a like part of an earlier one.
        """
        counted_back = cls.counted_back(snapshot, grid, origin)
        if not divides_a_year(grid) or counted_back.size == 1:
            return counted_back
        months_left = (snapshot.fiscal_year_start - 1 - snapshot.as_of.month) % grid.length
        end = (np.datetime64(snapshot.as_of, "M") + months_left + 1).astype("M8[D]") - 1
        return cls._ending(end.item(), snapshot, grid, origin)

    @classmethod
    def counted_back(cls, snapshot: Snapshot, grid: Grid, origin: Origin = "accident") -> "Origins":
        """Periods of which the newest ends on the valuation date."""
        return cls._ending(snapshot.as_of, snapshot, grid, origin)

    @classmethod
    def _ending(cls, end: date, snapshot: Snapshot, grid: Grid, origin: Origin) -> "Origins":
        dates = snapshot.claims[f"{origin}_date"].to_numpy()
        period = np.minimum(grid.period_of(end, dates), 0)
        size = 1 - int(period.min())
        if size > MOST_ORIGINS:
            raise ModelError(
                f"From the first {origin} date, {dates.min()}, the grid ({grid}) gives a triangle "
                f"of {size:,} origins, and at most {MOST_ORIGINS:,} can be held. Choose a longer "
                "grid."
            )
        return cls(grid, snapshot.as_of, end, dates, period + size - 1, size)

    @property
    def bounds(self) -> Dates:
        """The day before the first period, and then the last day of each."""
        return self.grid.ends(self.end, np.arange(-self.size, 1))

    @property
    def cuts(self) -> Dates:
        """The day in each period that is like the valuation date in the newest."""
        return self.grid.ends(self.as_of, np.arange(1 - self.size, 1))

    @property
    def names(self) -> tuple[str, ...]:
        """Each origin's last day. The newest one's is the valuation date."""
        return (*map(str, self.bounds[1:-1]), str(self.as_of))

    @property
    def ages(self) -> tuple[str, ...]:
        """Months or days from the start of an origin to each diagonal, such as 6, 18 and 30."""
        first = float(self.grid.length)
        if self.end != self.as_of:
            start = self.bounds[-2].item()
            day = np.array([self.as_of], dtype="M8[D]") + 1
            first = float(MONTH.period_of(start, day)[0] - MONTH.share_left(start, day)[0])
        return tuple(
            f"{first + n * self.grid.length:.2f}".rstrip("0").rstrip(".") for n in range(self.size)
        )

    def elapsed(self, day: date) -> float:
        """The share of its period that has passed by the end of this day."""
        period = self.grid.period_of(self.end, np.array([day], dtype="M8[D]"))[0]
        start, end = self.grid.ends(self.end, np.array([period - 1, period]))
        return float((np.datetime64(day, "D") - start) / (end - start))

    def period_of(self, dates: Dates, diagonal: date) -> IntArray:
        """The first diagonal on or after each date, numbered like the origins that hold them.

        Diagonals lie whole periods before and after the day `diagonal`.
        """
        held_by = self.grid.period_of(self.end, np.array([diagonal], dtype="M8[D]"))[0]
        return self.grid.period_of(diagonal, dates) + held_by + self.size - 1


def divides_a_year(grid: Grid) -> bool:
    """Whether every fiscal year is a whole number of these periods."""
    return grid.unit == "month" and 12 % grid.length == 0
