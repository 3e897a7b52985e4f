"""Claims inflation, measured on like payments, taken out of the past and put into the future."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
from scipy import sparse

from runoff.data_contracts.grid import DAYS_A_YEAR, QUARTER, Grid
from runoff.data_contracts.inflation import Inflation
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray, hats
from runoff.models.calendar.effects import PRICES, CalendarEffect, learn_calendar
from runoff.models.component import Component
from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.features.grain import recording_dates, recording_months
from runoff.models.learners.binning import learn_binning

FEWEST_IN_PERIOD, MOST_PAYMENTS, MOST_PERIODS, MOST_COLUMNS = 10, 200_000, 80, 200
YEARS_AHEAD = 60


class Prices(Component):
    """The level of claims' prices, beyond any inflation index that the settings give."""

    kind = "prices"

    as_of: date
    grid: str
    effect: CalendarEffect

    def restate(self, snapshot: Snapshot) -> Snapshot:
        """The snapshot with these prices in its index, and their trend in its future rates.

        A future rate in settings without an index is the user's own view, and replaces the trend.
        """
        given, since = snapshot.inflation, self._years(snapshot.as_of)
        stated = np.array([day for day, _ in given.index] + [snapshot.as_of], dtype="M8[D]")
        days = np.union1d(self._middles, stated)
        times = np.append(self._years(self._middles), np.linspace(0, since, 9))
        levels = np.append(self.effect.past, self._expected(times[-9:]))
        index = np.exp(np.interp(self._years(days), times, levels)) / given.restatement(days)
        rates = given.future_rates
        if given.index or not any(rates):
            years = np.arange(max(YEARS_AHEAD, len(rates)) + 1)
            stated_growth = np.log1p(np.append(rates, [rates[-1]] * len(years)))[: len(years) - 1]
            rates = tuple(np.expm1(stated_growth + np.diff(self._expected(since + years))).tolist())
        inflation = Inflation(tuple(zip(days.tolist(), index.tolist(), strict=True)), rates)
        rows = snapshot.transactions
        made = rows["date"].to_numpy() - _days_past_middle(snapshot)
        restated = pl.col("restated") * (inflation.restatement(made) / given.restatement(made))
        return replace(
            snapshot, inflation=inflation, transactions=rows.with_columns(restated=restated)
        )

    def metrics(self) -> dict[str, float]:
        return {"claims_inflation": float(np.expm1(self.effect.slope))}

    def exhibits(self) -> tuple[Exhibit, ...]:
        years = np.arange(21) / 4
        ahead = np.datetime64(self.as_of, "D") + np.rint(years * DAYS_A_YEAR).astype(np.int64)
        expected = 100 * np.exp(self._expected(years))
        draws = self.effect.deviations(years, 2000, np.random.default_rng(0))
        low, high = expected * np.quantile(draws, [0.05, 0.95], axis=1)
        past = pl.DataFrame({"date": self._middles, "index": 100 * np.exp(self.effect.past)})
        series = (
            Series("Past", past["date"], past["index"]),
            Series("Expected, with 90% range", pl.Series(ahead), expected, "dashed", low, high),
        )
        text = (
            "The size of like payments over time, beyond any inflation index in the settings. Past "
            "payments are restated by it. A trend is carried forward, a step stays, and a blip "
            "does not return."
        )
        plot = Plot("Prices of claims", "", "Today = 100", series)
        return (Exhibit("prices", "Claims inflation", text, past, (plot,), shows_table=False),)

    @property
    def _middles(self) -> np.ndarray:
        ends = Grid.parse(self.grid).ends(self.as_of, np.arange(-len(self.effect.level), 1))
        return ends[:-1] + np.diff(ends) // 2

    def _years(self, days: np.ndarray | date) -> FloatArray:
        since = np.asarray(days, dtype="M8[D]") - np.datetime64(self.as_of, "D")
        return since.astype(np.int64) / DAYS_A_YEAR

    def _expected(self, years: FloatArray) -> FloatArray:
        return self.effect.expected(years, seasonal=False)


def learn_prices(snapshot: Snapshot) -> Prices:
    """Measure each period's prices on like payments, and tell trend, step and blip apart."""
    months = recording_months(snapshot) or 1
    grid = Grid(months, "month") if 3 % months else QUARTER
    payments = _payments(snapshot)
    period = grid.period_of(snapshot.as_of, payments["date"].to_numpy()).clip(1 - MOST_PERIODS)
    periods = 1 - int(period.min(initial=0))
    period += periods - 1
    is_seen = np.bincount(period, minlength=periods) >= FEWEST_IN_PERIOD
    measured, errors = np.full(periods, np.nan), np.zeros((periods, periods))
    if is_seen.sum() > 1:
        used = is_seen[period]
        payments, place = payments.filter(used), (np.cumsum(is_seen) - 1)[period[used]]
        size = np.log(payments["amount"].to_numpy())
        measured[is_seen], errors[np.ix_(is_seen, is_seen)] = _period_effects(
            np.clip(size, *np.quantile(size, [0.02, 0.999])),
            place,
            _likeness(snapshot, payments),
            payments["claim"].to_numpy(),
        )
    effect = learn_calendar(measured, errors, grid.years, PRICES)
    return Prices(as_of=snapshot.as_of, grid=str(grid), effect=effect)


def _days_past_middle(snapshot: Snapshot) -> int:
    """How long after a period's middle, where future payments count, past ones are recorded."""
    if not (months := recording_months(snapshot)):
        return 0
    length = months * DAYS_A_YEAR / 12
    since = (np.datetime64(snapshot.as_of) - recording_dates(snapshot)[-1]).astype(np.int64)
    return round(max(length / 2 - since, -length / 2))


def _payments(snapshot: Snapshot) -> pl.DataFrame:
    """What each claim was paid on each day, with the number of its earlier payments."""
    rows = snapshot.transactions.filter(pl.col("paid") != 0, ~pl.col("is_opening_balance"))
    rows = rows.filter(pl.col("claim") % (1 + rows.height // MOST_PAYMENTS) == 0)
    days = rows.group_by("claim", "date", maintain_order=True).agg(amount=pl.sum("restated"))
    days = days.filter(pl.col("amount") > 0)
    return days.with_columns(number=pl.int_range(pl.len()).over("claim"))


def _likeness(snapshot: Snapshot, payments: pl.DataFrame) -> FloatArray:
    """Like payments share their number, the claim's age, delay and kind, and whether it closes."""
    claims = snapshot.claims[payments["claim"]]

    def years(since: pl.Series, until: pl.Series) -> FloatArray:
        return (until - since).dt.total_days().to_numpy() / DAYS_A_YEAR

    age = years(claims["report_date"], payments["date"])
    delay = years(claims["accident_date"], claims["report_date"])
    closes = (claims["close_date"] <= payments["date"]).fill_null(False).to_numpy()
    number = payments["number"].to_numpy()
    stage = np.hstack([hats(number, (0, 1, 2, 3, 5, 8)), hats(age, (0, 0.1, 0.5, 1, 2, 3, 5, 8))])
    columns = [stage, stage * closes[:, None], hats(delay, (0, 0.25, 0.5, 1, 2))]
    for covariate in (snapshot.claims["segment"], *snapshot.covariates):
        values = covariate.gather(payments["claim"])
        binning = learn_binning(values)
        if sum(each.shape[1] for each in columns) + binning.size <= MOST_COLUMNS:
            columns.append(np.eye(binning.size)[binning.levels(values)])
    return np.hstack(columns)


def _period_effects(
    size: FloatArray, period: IntArray, likeness: FloatArray, claim: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Least-squares effects of the periods, and their covariance with each claim as a cluster."""
    both = np.column_stack([np.eye(period.max() + 1)[period], size])
    gram = likeness.T @ likeness + 1e-3 * np.eye(likeness.shape[1])
    both -= likeness @ np.linalg.solve(gram, likeness.T @ both)
    periods, size = both[:, :-1], both[:, -1]
    # A little ridge fixes the constant that the effects share, and leaves a contrast that the
    # data cannot measure with a very large variance.
    inverse = np.linalg.inv(periods.T @ periods + 1e-2 * np.eye(periods.shape[1]))
    effects = inverse @ (periods.T @ size)
    residuals = size - periods @ effects
    by_claim = sparse.csr_array((residuals, (claim, np.arange(len(claim))))) @ periods
    clustered = inverse @ (by_claim.T @ by_claim) @ inverse
    # Few claims in a period understate its variance, so a part of the plain one is mixed in.
    return effects, 0.8 * clustered + 0.2 * (residuals.var() + 1e-8) * inverse
