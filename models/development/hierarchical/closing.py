"""The speed of closing: measured on spells, taken out of the past and put into the future."""

from datetime import date

import numpy as np
import polars as pl

from runoff.data_contracts.grid import DAYS_A_YEAR, QUARTER, Grid
from runoff.data_contracts.ledger import Snapshot, status_changes
from runoff.models.arrays import FloatArray, IntArray, ratio, sums_by
from runoff.models.calendar.effects import CalendarEffect
from runoff.models.calendar.speed import learn_speed
from runoff.models.component import Component
from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.features.grain import recording_months
from runoff.models.learners.binning import learn_binning, learn_periods
from runoff.models.learners.means import credible_means

# No layer can have a hyphen in its name.
CLOSING_SPEED = "closing-speed"
MOST_PERIODS, POINTS_A_PERIOD = 80, 12


class ClosingSpeed(Component):
    """The calendar effect on the hazard of closing, as a logarithm against today's level."""

    kind = "hierarchical-closing-speed"

    as_of: date
    effect: CalendarEffect

    def over(self, grid: Grid, as_of: date, periods: IntArray) -> FloatArray:
        """The mean effect in these periods from `as_of`: as measured, or else as expected."""
        start, end = (self._years(grid.ends(as_of, periods + shift)) for shift in (-1, 0))
        years = np.linspace(start, end, 2 * POINTS_A_PERIOD + 1)[1::2].ravel()
        past = self.effect.past
        place = np.floor(len(past) + years / self.effect.period_years).astype(np.int64)
        effect = np.where(
            years < 0, past[place.clip(0, len(past) - 1)], self.effect.expected(years.clip(0))
        )
        return np.log(np.exp(effect).reshape(POINTS_A_PERIOD, -1).mean(axis=0))

    def deviations(self, years: FloatArray, draws: int, rng: np.random.Generator) -> FloatArray:
        """Logarithms around the expected speed, these times by draws.

        Unlike prices, a speed cannot wander off for ever, so its clock is damped as its trend is.
        A claim's cost goes with its time open, so it is that whose mean is kept.
        """
        rate = np.log(2) / self.effect.half_life
        return -np.log(self.effect.deviations(-np.expm1(-rate * years) / rate, draws, rng))

    def metrics(self) -> dict[str, float]:
        return {"closing_speed_trend": float(np.expm1(self.effect.slope))}

    def exhibits(self) -> tuple[Exhibit, ...]:
        effect = self.effect
        days = (np.arange(-len(effect.level), 0) + 0.5) * effect.period_years * DAYS_A_YEAR
        table = pl.DataFrame(
            {
                "date": np.datetime64(self.as_of, "D") + days.astype(np.int64),
                "speed": 100 * np.exp(effect.past),
                "lasting": 100 * np.exp(effect.level),
            }
        )
        series = (
            Series("In the period", table["date"], table["speed"]),
            Series("What lasts", table["date"], table["lasting"], "dashed"),
        )
        text = (
            "How fast claims of the same age closed over time. The forecast starts from what "
            "lasts, so a one-off review of files is not repeated."
        )
        plot = Plot("Speed of closing", "", "Today = 100", series)
        return (Exhibit(CLOSING_SPEED, "Closing speed", text, table, (plot,), shows_table=False),)

    def _years(self, days: np.ndarray) -> FloatArray:
        return (days - np.datetime64(self.as_of, "D")).astype(np.int64) / DAYS_A_YEAR


def learn_closing_speed(snapshot: Snapshot) -> ClosingSpeed:
    """Measure it by quarter, on like claims, from their reporting to their first closing."""
    months, claims = recording_months(snapshot) or 1, snapshot.claims
    grid = Grid(months, "month") if 3 % months else QUARTER
    first = status_changes(snapshot.transactions).unique("claim", keep="first")
    closed = pl.repeat(None, claims.height, dtype=pl.Date, eager=True)
    closed = closed.scatter(first["claim"], first["date"])

    def period(dates: pl.Series) -> IntArray:
        return grid.period_of(snapshot.as_of, dates.fill_null(snapshot.as_of).to_numpy())

    reported, leaves = period(claims["report_date"]), period(closed)
    is_brought_in = claims["observed_from"].is_not_null().to_numpy()
    enters = np.where(is_brought_in, period(claims["observed_from"]) + 1, reported)
    ages, has_closed = learn_periods(1 - reported), 1.0 * closed.is_not_null().to_numpy()
    periods = range(max(min(int(enters.min()), 0), 1 - MOST_PERIODS), 1)
    at_risk = [np.flatnonzero((enters <= now) & (now <= leaves)) for now in periods]
    age = [
        ages.levels(now + 1 - reported[rows]) for now, rows in zip(periods, at_risk, strict=True)
    ]

    def table(of_claim: FloatArray, *, on_leaving: bool = False) -> FloatArray:
        columns = (
            sums_by(level, of_claim[rows] * (leaves[rows] == now if on_leaving else 1), ages.size)
            for now, rows, level in zip(periods, at_risk, age, strict=True)
        )
        return np.column_stack(list(columns))

    events, expected = table(has_closed, on_leaving=True), np.zeros(claims.height)
    by_age = ratio(events.sum(axis=1), table(np.ones(claims.height)).sum(axis=1))
    for rows, level in zip(at_risk, age, strict=True):
        expected[rows] += by_age[level]
    exposure = table(_relative_rates(snapshot, has_closed, expected))
    return ClosingSpeed(as_of=snapshot.as_of, effect=learn_speed(events, exposure, grid.years))


def _relative_rates(snapshot: Snapshot, closings: FloatArray, expected: FloatArray) -> FloatArray:
    """How fast each kind of claim closes, so that a change in their mix is no change in speed."""
    seen, count = np.flatnonzero(expected > 0), snapshot.claims.height
    if not closings[seen].any():
        return np.ones(count)
    binnings = {column.name: learn_binning(column) for column in snapshot.covariates}
    levels = {name: binning.levels(snapshot.covariates[name]) for name, binning in binnings.items()}
    of_seen = {name: level[seen] for name, level in levels.items()}
    rate = closings[seen] / expected[seen]
    return credible_means(binnings, of_seen, rate, expected[seen])(levels, count)
