"""How fast open claims are paid and closed in each calendar period, by the shared calendar model.

Both are effects on the log-odds of equation 4, against today's lasting level. The time models are
fitted net of them, so a blip is not taken for the future, and a step is not averaged away.
"""

import numpy as np
import polars as pl

from runoff.data_contracts.grid import QUARTER, Grid
from runoff.models.arrays import FloatArray, IntArray, ratio, sums_by
from runoff.models.calendar.effects import CalendarEffect
from runoff.models.calendar.speed import learn_speed
from runoff.models.component import Learned
from runoff.models.development.mcube.kernel.tables import FLIPS, PAYS
from runoff.models.features.grain import periods_a_year
from runoff.models.learners.binning import learn_periods

MOST_STEPS = 80


class Speeds(Learned):
    """Effects on the odds of P against N, and of closing against both.

    A step of theirs holds `periods` of the model's periods. `paying_share` is P's share of P and N.
    """

    periods: int
    paying_share: float
    paying: CalendarEffect
    closing: CalendarEffect

    def past(self, calendar_period: IntArray) -> tuple[FloatArray, FloatArray]:
        """The effects on P and on closing, against N, in these periods. The latest is 0."""
        step = _step_of(calendar_period, self.periods, len(self.closing.past))
        paying = self.paying.past[step]
        return paying, self.closing.past[step] + self.paying_share * paying

    def mark(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows, with the effects of their periods. Closed claims have none."""
        paying, closing = self.past(rows["calendar_period"].to_numpy()) * rows["is_open"].to_numpy()
        return rows.with_columns(paying_speed=paying, closing_speed=closing)

    def future(self, grid: Grid, periods: int, draws: int, rng: np.random.Generator) -> FloatArray:
        """Factors on the odds of P and of closing, against N, each by draws and future periods.

        They change once a year, since the kernel is quick where the hazard is constant.
        """
        length = periods_a_year(grid)
        year = np.arange(periods) // length
        years = (np.arange(year[-1] + 1) + 0.5) * length * grid.years
        effects = self.paying, self.closing
        factors = np.exp([each.expected(years, seasonal=False) for each in effects])[:, :, None]
        if draws > 1:
            today = (each.model_copy(update={"wander": 0.0, "noise": 0.0}) for each in effects)
            factors = factors * [each.deviations(years, draws, rng) for each in today]
        factors[1] *= factors[0] ** self.paying_share
        return factors[:, year].transpose(0, 2, 1)


def learn_speeds(past: pl.DataFrame, grid: Grid) -> Speeds:
    """Compare each calendar period with the others, on open claims of like age.

    Their payments so far are left out of the comparison, since the speeds themselves move those.
    """
    rows = past.select("is_open", "transition", "development", "calendar_period").filter("is_open")
    _, transition, age, period = (column.to_numpy().astype(np.int64) for column in rows)
    length = max(round(QUARTER.years / grid.years), 1)
    steps = min(-period.min() // length + 1, MOST_STEPS)
    band = learn_periods(age).levels(age)
    cell, shape = band * steps + _step_of(period, length, steps), (band.max() + 1, steps)
    stays, pays, closes = (
        sums_by(cell, 1.0 * each, shape[0] * steps).reshape(shape)
        for each in (transition == 0, transition == PAYS, transition >= FLIPS)
    )
    paying = _learn_odds(pays, stays, length * grid.years)
    closing = _learn_odds(closes, stays + pays, length * grid.years)
    share = float(ratio(pays.sum(), (pays + stays).sum()))
    return Speeds(periods=length, paying_share=share, paying=paying, closing=closing)


def _learn_odds(events: FloatArray, others: FloatArray, period_years: float) -> CalendarEffect:
    """With the binomial variance as exposure, a ratio of rates is one of odds, to first order."""
    rows = events + others
    chance = ratio(events.sum(axis=1), rows.sum(axis=1))[:, None]
    exposure = rows * chance * (1 - chance)
    return learn_speed((exposure + events - rows * chance).clip(0), exposure, period_years)


def _step_of(calendar_period: IntArray, periods: int, steps: int) -> IntArray:
    return np.clip(steps - 1 - (-calendar_period).astype(np.int64) // periods, 0, steps - 1)
