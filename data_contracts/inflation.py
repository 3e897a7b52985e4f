"""Restating past payments to the valuation date, and re-inflating future ones."""

from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import NDArray

from runoff.data_contracts.errors import SettingsError
from runoff.data_contracts.grid import DAYS_A_YEAR, Dates


@dataclass(frozen=True)
class Inflation:
    """A price index for the past and yearly rates for the future.

    The index is interpolated geometrically between its dates and is level outside them.
    `future_rates` holds one rate for each year after the valuation date; the last goes on for ever.
    """

    index: tuple[tuple[date, float], ...] = ()
    future_rates: tuple[float, ...] = (0.0,)

    def as_of(self, day: date) -> "Inflation":
        """The index as far as it was known on this day."""
        known = tuple(sorted(point for point in self.index if point[0] <= day))
        if self.index and not known:
            raise SettingsError(
                f"The inflation index starts on {min(self.index)[0]}, after the valuation date "
                f"{day}. Extend the index back to the first payment."
            )
        return Inflation(known, self.future_rates)

    def restatement(self, dates: Dates) -> NDArray[np.float64]:
        """Factors that bring payments on these dates to the prices of the index's last date."""
        if not self.index:
            return np.ones(len(dates))
        days = np.array([day for day, _ in self.index], dtype="M8[D]").astype(np.int64)
        levels = np.log([level for _, level in self.index])
        then = np.interp(np.asarray(dates, dtype="M8[D]").astype(np.int64), days, levels)
        return np.exp(levels[-1] - then)

    def growth(self, as_of: date, dates: Dates) -> NDArray[np.float64]:
        """Factors that bring valuation-date prices to these later dates."""
        years = (dates - np.datetime64(as_of, "D")).astype(np.int64) / DAYS_A_YEAR
        force = np.log1p(self.future_rates)
        curve = np.interp(years, np.arange(len(force) + 1), np.append(0.0, np.cumsum(force)))
        return np.exp(curve + force[-1] * np.maximum(years - len(force), 0))
