"""How fast claims closed in each past period, and how fast they are expected to."""

from datetime import date

import numpy as np

from runoff.data_contracts.grid import DAYS_A_YEAR, QUARTER, Dates, Grid
from runoff.data_contracts.ledger import Snapshot, status_changes
from runoff.models.arrays import FloatArray, sums_by
from runoff.models.calendar.effects import CalendarEffect
from runoff.models.calendar.speed import learn_speed
from runoff.models.component import Learned
from runoff.models.features.grain import recording_months
from runoff.models.learners.binning import learn_periods

MOST_PERIODS = 80


class ClosingSpeed(Learned):
    """The calendar effect on the hazard of closing, against its lasting level on `as_of`."""

    as_of: date
    grid: str
    effect: CalendarEffect

    def between(self, bounds: Dates) -> FloatArray:
        """The mean factor on the hazard from the end of each of these days to that of the next."""
        days, past = np.arange(bounds[0], bounds[-1]) + 1, self.effect.past
        period = Grid.parse(self.grid).period_of(self.as_of, days)
        years = (days - np.datetime64(self.as_of)).astype(np.int64).clip(0) / DAYS_A_YEAR
        seen = past[np.clip(period + len(past) - 1, 0, len(past) - 1)]
        factors = np.exp(np.where(period > 0, self.effect.expected(years), seen))
        place = (bounds - bounds[0]).astype(np.int64)
        return np.diff(np.append(0, factors.cumsum())[place]) / np.diff(place)


def speeds_between(speed: ClosingSpeed | None, bounds: Dates) -> FloatArray:
    """As `ClosingSpeed.between`, and 1 throughout for a model without calendar effects."""
    return speed.between(bounds) if speed else np.ones(len(bounds) - 1)


def learn_closing_speed(snapshot: Snapshot) -> ClosingSpeed:
    """Set each period's first closings against the days that claims of each age were open.

    Last closings would not do: old ones have had time to be undone, so recent periods look fast.
    """
    months, claims = recording_months(snapshot) or 1, snapshot.claims
    grid = Grid(months, "month") if 3 % months else QUARTER
    reported = claims["report_date"].to_numpy()
    after = np.maximum(
        claims["observed_from"].fill_null(date(1, 1, 1)).to_numpy(), reported - 1
    ).astype("M8[D]")
    closings = status_changes(snapshot.transactions).unique("claim", keep="first")
    closes = np.isin(np.arange(claims.height), closings["claim"].to_numpy())
    until = np.full(claims.height, max(snapshot.evaluation_dates, default=snapshot.as_of), "M8[D]")
    until[closings["claim"].to_numpy()] = closings["date"].to_numpy()

    first = grid.period_of(snapshot.as_of, reported)
    periods = np.arange(max(first.min(), 1 - MOST_PERIODS), 1)
    level = learn_periods(np.arange(1 - first.min())).levels(np.arange(1 - first.min()))
    events, exposure = np.zeros((2, level[-1] + 1, len(periods)))
    for column, period in enumerate(periods):
        start, end = grid.ends(snapshot.as_of, np.array([period - 1, period]))
        days = (np.minimum(until, end) - np.maximum(after, start)).astype(np.int64)
        rows = np.flatnonzero(days > 0)
        age = level[period - first[rows]]
        events[:, column] = sums_by(age, closes[rows] & (until[rows] <= end), len(events))
        exposure[:, column] = sums_by(age, days[rows], len(events))
    effect = learn_speed(events, exposure, grid.years)
    return ClosingSpeed(as_of=snapshot.as_of, grid=str(grid), effect=effect)
