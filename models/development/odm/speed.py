"""How fast claims close in each calendar period, as a factor on the hazard of settlement."""

from dataclasses import dataclass
from datetime import date
from typing import ClassVar

import numpy as np
import polars as pl
from scipy import special

from runoff.data_contracts.grid import DAYS_A_YEAR, QUARTER, Dates, Grid
from runoff.data_contracts.ledger import Snapshot, status_changes
from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.calendar.effects import CalendarEffect
from runoff.models.calendar.speed import learn_speed
from runoff.models.component import Component
from runoff.models.features.grain import recording_months
from runoff.models.learners.amounts import Bernoulli

MOST_PERIODS = 80
# A period's factor is the mean of those at this many moments in it.
MOMENTS = 12


class ClosingSpeed(Component):
    """The calendar effect on closing, against the speed that lasts on `as_of`."""

    kind: ClassVar[str] = "odm-closing-speed"

    as_of: date
    effect: CalendarEffect

    def factors(self, bounds: Dates) -> FloatArray:
        """The factor in each period between these days: as it was, or as it is expected."""
        years = (bounds - np.datetime64(self.as_of)).astype(np.int64) / DAYS_A_YEAR
        moments = years[:-1, None] + np.diff(years)[:, None] * (np.arange(MOMENTS) + 0.5) / MOMENTS
        effect, moments = self.effect, moments.ravel()
        measured = np.floor(moments / effect.period_years).astype(int).clip(-len(effect.level), -1)
        logs = np.where(moments < 0, effect.past[measured], effect.expected(moments.clip(0)))
        return np.exp(logs).reshape(-1, MOMENTS).mean(axis=1)

    def metrics(self) -> dict[str, float]:
        """The growth of the speed in a year."""
        return {"closing_speed_trend": float(np.expm1(self.effect.slope))}


def learn_closing_speed(snapshot: Snapshot) -> ClosingSpeed:
    """Count the closings among claims of like age, by quarter, so that a short blip stands out."""
    months, as_of = recording_months(snapshot) or 1, snapshot.as_of
    grid, claims = Grid(months, "month") if 3 % months else QUARTER, snapshot.claims
    reported = grid.period_of(as_of, claims["report_date"].to_numpy())
    seen_from = claims["observed_from"].fill_null(claims["report_date"]).to_numpy()
    # The period of an opening balance shows only the claims that outlasted it.
    seen = grid.period_of(as_of, seen_from) + claims["observed_from"].is_not_null().to_numpy()
    periods = min(1 - int(reported.min()), MOST_PERIODS)
    # Only a claim's first closing counts: a reopened claim has a pace of its own.
    first = status_changes(snapshot.transactions).filter(pl.col("claim").is_first_distinct())
    closed = np.ones(claims.height, np.int64)
    closed[first["claim"].to_numpy()] = grid.period_of(as_of, first["date"].to_numpy())

    events, exposure = np.zeros((2, periods, periods))
    for column, period in enumerate(range(1 - periods, 1)):
        is_open = (seen <= period) & (closed >= period)
        age = np.minimum(period - reported[is_open], periods - 1)
        events[:, column] = sums_by(age, closed[is_open] == period, periods)
        exposure[:, column] = np.bincount(age, minlength=periods) - events[:, column] / 2
    return ClosingSpeed(as_of=as_of, effect=learn_speed(events, exposure, grid.years))


def speed_factors(
    speed: ClosingSpeed | None, grid: Grid, as_of: date, periods: IntArray
) -> FloatArray:
    """The factor in each of these calendar periods."""
    if speed is None:
        return np.ones(len(periods))
    first = int(periods.min())
    return speed.factors(grid.ends(as_of, np.arange(first - 1, periods.max() + 1)))[periods - first]


@dataclass(frozen=True)
class Closings(Bernoulli):
    """Settlements whose hazard is `speed` times the usual: 1 - P = (1 - expit(predictor))^speed."""

    speed: FloatArray

    def loss(self, predictor: FloatArray) -> FloatArray:
        """Minus each row's log-likelihood."""
        hazard = self._hazard(predictor)
        return (1 - self.outcome) * hazard - self.outcome * np.log(-np.expm1(-hazard))

    def information_and_score(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Fisher's information, and the derivative of the log-likelihood."""
        chance, slope = -np.expm1(-self._hazard(predictor)), self.speed * special.expit(predictor)
        return slope**2 * (1 - chance) / chance, (self.outcome - chance) * slope / chance

    def _hazard(self, predictor: FloatArray) -> FloatArray:
        return np.maximum(self.speed * np.logaddexp(0, predictor), 1e-300)
