"""Claims as stays in states, and the features of section 5.1 of the mCube paper."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from runoff.data_contracts.grid import DAYS_A_YEAR, Dates, Grid
from runoff.data_contracts.ledger import Snapshot, status_changes
from runoff.models.arrays import FloatArray, IntArray, ratio, sums_by
from runoff.models.development.mcube.options import Clock
from runoff.models.features.sql import query

# A transition's code is 1 for a payment, plus 2 if the claim closes or, when closed, reopens.
TRANSITIONS = ("N", "P", "TN", "TP")
CLOSED_TRANSITIONS = ("N", "P", "R", "RP")

# The names that Menvouta, Van Oirbeek and Verdonck (2026) give to the same things.
PAPER_NAMES = {
    "deltRep": "reporting_delay",
    "fastRep": "fast_report",
    "inProcTime": "development",
    "delt1Pay": "last_payment",
    "delt1PayTime": "time_since_payment",
    "cumDelt1Pay": "cumulative_paid",
    "inStateTime": "time_in_state",
}


@dataclass(frozen=True)
class Timeline:
    """How a claim's periods are counted: from its report date, or on the calendar's grid."""

    snapshot: Snapshot
    grid: Grid
    clock: Clock

    @property
    def days(self) -> float:
        """The length of a period in days."""
        return self.grid.length if self.grid.unit == "day" else self.grid.years * DAYS_A_YEAR

    @property
    def length(self) -> float:
        """The length of a period in ticks."""
        return self.days if self.clock == "report" else 1.0

    def ticks(self, dates: Dates) -> IntArray:
        """Days, or calendar periods, after the valuation date."""
        if self.clock == "calendar":
            return self.grid.period_of(self.snapshot.as_of, dates)
        return (dates - np.datetime64(self.snapshot.as_of, "D")).astype(np.int64)

    def start(self, claims: pl.DataFrame) -> IntArray:
        """The tick at whose end each claim's first period begins."""
        return self.ticks(claims["report_date"].to_numpy()) - (self.clock == "calendar")

    def period(self, claims: pl.DataFrame, ticks: IntArray | int) -> IntArray:
        """Each claim's own period at these ticks."""
        return np.maximum(np.ceil((ticks - self.start(claims)) / self.length), 1).astype(np.int64)

    def begins(self, claims: pl.DataFrame, development: IntArray) -> FloatArray:
        """When this period of each claim begins, in periods after the valuation date."""
        return self.start(claims) / self.length + development - 1


def build_stays(timeline: Timeline, min_payment: float = 0.0) -> pl.DataFrame:
    """The rows of `stays.sql` in order, with each claim's `days_to_report` and `current` period."""
    claims, transactions = timeline.snapshot.claims, timeline.snapshot.transactions
    largest = float(np.abs(transactions["restated"].to_numpy()).max(initial=1.0))
    unit = 10.0 ** (math.ceil(math.log10(largest)) - 12)
    payments = transactions.filter(pl.col("paid") != 0).select(
        "claim", "date", "is_opening_balance", amount=(pl.col("restated") / unit).round().cast(int)
    )
    changes = status_changes(transactions).with_row_index("position")
    movements = pl.concat([payments, changes], how="diagonal").with_columns(
        pl.col("amount").fill_null(0), pl.col("is_opening_balance").fill_null(False)
    )
    tables = {
        "claims": claims.select("claim", start=pl.Series(timeline.start(claims))),
        "movements": movements.with_columns(tick=timeline.ticks(movements["date"].to_numpy())),
    }
    least = min(round(min_payment / unit), 2**61)
    stays = query(__file__, "stays.sql", tables, length=timeline.length, least=least, unit=unit)
    stays = stays.sort("claim", "entered")
    return stays.with_columns(
        days_to_report=_days_to_report(claims).gather(stays["claim"]),
        current=timeline.period(claims, 1)[stays["claim"].to_numpy()],
    )


def past_rows(timeline: Timeline, stays: pl.DataFrame) -> pl.DataFrame:
    """A row per whole period observed. `current` is the claim's first period that is not whole.

    What happened in that period is left out too: keeping its exits alone would inflate the
    hazards. Closed claims are followed for as long as any has lain closed and then moved.
    """
    claims = timeline.snapshot.claims
    opened = claims["observed_from"]
    unseen = timeline.period(
        claims, timeline.ticks(opened.fill_null(claims["report_date"]).to_numpy())
    )
    unseen = np.where(opened.is_null().to_numpy(), 0, unseen)[stays["claim"].to_numpy()]
    moved_again = stays.filter(~pl.col("is_open"), pl.col("left_in") < pl.col("current"))
    window = (moved_again["left_in"] - moved_again["entered"]).to_numpy().max(initial=0)
    followed = pl.when(~pl.col("is_open")).then(pl.col("entered") + int(window))
    rows = period_rows(
        timeline,
        stays,
        first=pl.max_horizontal("entered", pl.Series(unseen)) + 1,
        last=pl.min_horizontal("left_in", pl.col("current") - 1, followed),
    )
    return rows.with_columns(current=stays["current"].gather(rows["stay"]))


def completion_factors(timeline: Timeline, past: pl.DataFrame) -> FloatArray:
    """What a whole period pays, over what it has paid after 0, 1, 2 ... days, if it has by then.

    They are near 1 where payments are rare, and far above it for a weekly benefit. On the calendar
    clock no period is unfinished, and there are none.
    """
    if timeline.clock == "calendar":
        return np.zeros(0)
    rows = timeline.snapshot.transactions.filter(pl.col("paid") > 0, ~pl.col("is_opening_balance"))
    claims, ticks = timeline.snapshot.claims[rows["claim"]], timeline.ticks(rows["date"].to_numpy())
    period = timeline.period(claims, ticks)
    days = np.ceil(ticks - timeline.begins(claims, period) * timeline.length - 1e-6).clip(0)
    payments = rows.select("claim", "restated").with_columns(
        development=pl.Series(period, dtype=pl.Int32), day=pl.Series(days).cast(pl.Int64)
    )
    whole = past.filter("is_open", pl.col("transition") == 1)
    payments = payments.join(whole, ["claim", "development"], "semi", maintain_order="left")
    first = payments.select(pl.min("day").over("claim", "development")).to_series().to_numpy()
    amount, size = payments["restated"].to_numpy(), math.ceil(timeline.length) + 1
    in_all, so_far = (
        sums_by(day, amount, size).cumsum() for day in (first, payments["day"].to_numpy())
    )
    return ratio(in_all, so_far, 1.0)


def present_rows(
    timeline: Timeline, stays: pl.DataFrame, completion: Sequence[float] = ()
) -> pl.DataFrame:
    """Each reported claim as its next period begins, with that time and what is `carried`.

    A claim that has already moved in its current period starts the next one at once. The models
    know only whole periods, so they are shown what it has paid in that one times its `completion`.
    """
    claims, transactions = timeline.snapshot.claims, timeline.snapshot.transactions
    last_stays = stays.filter(pl.col("left_in").is_null())
    period = pl.max_horizontal("current", pl.col("entered") + 1)
    rows = period_rows(timeline, last_stays, period, period)
    booked = sums_by(
        transactions["claim"].to_numpy(), transactions["restated"].to_numpy(), len(rows)
    )
    if len(completion):
        begun = timeline.begins(claims, last_stays["current"].to_numpy())
        factor = np.interp(-begun * timeline.length, np.arange(len(completion)), completion)
        is_part = last_stays.select(
            pl.col("is_open") & pl.col("paid_in").eq_missing(pl.col("current"))
        )
        rows = _scale_last_payment(rows, np.where(is_part.to_series(), factor, 1.0))
    return rows.with_columns(
        begins=np.minimum(timeline.begins(claims, rows["development"].to_numpy()), 0.0),
        carried=booked - last_stays["cumulative_paid"].to_numpy(),
    )


def _scale_last_payment(rows: pl.DataFrame, factor: FloatArray) -> pl.DataFrame:
    last, scale = pl.col("last_payment"), pl.lit(pl.Series(factor))
    before, is_scaled = pl.col("cumulative_paid") - last, (last > 0) & (scale != 1)
    jump = pl.when(is_scaled & (before > 0)).then(scale * last * (pl.col("state") - 1) / before)
    rest = pl.when(is_scaled).then((scale - 1) * last).otherwise(0)
    return rows.with_columns(
        pl.col("last_payment", "cumulative_paid") + rest,
        largest_jump=pl.max_horizontal("largest_jump", jump),
    )


def first_rows(timeline: Timeline, claims: pl.DataFrame) -> pl.DataFrame:
    """Claims yet to be reported, as `present_rows` would give them on their report dates."""
    stays = claims.select(claim=pl.int_range(pl.len(), dtype=pl.UInt32)).with_columns(
        pl.lit(0, pl.Int32).alias(name) for name in ("entered", "state")
    )
    stays = stays.with_columns(
        *(pl.lit(None, pl.Int32).alias(name) for name in ("paid_in", "last_wait", "left_in")),
        *(
            pl.lit(None, pl.Float64).alias(name)
            for name in ("last_payment", "largest_jump", "exit_paid")
        ),
        is_open=True,
        exit_flips=False,
        cumulative_paid=0.0,
        days_to_report=_days_to_report(claims),
    )
    rows = period_rows(timeline, stays, pl.lit(1), pl.lit(1))
    return rows.with_columns(begins=timeline.begins(claims, np.ones(1, int)), carried=0.0)


def period_rows(
    timeline: Timeline, stays: pl.DataFrame, first: pl.Expr, last: pl.Expr
) -> pl.DataFrame:
    """The rows of `multistate.sql` for these periods of each stay, in order."""
    table = stays.with_row_index("stay").with_columns(first=first, last=last)
    rows = query(__file__, "multistate.sql", {"stays": table}, days=float(timeline.days))
    return rows.sort(pl.col("stay").cast(pl.Int64) * 2**20 + pl.col("development"))


def _days_to_report(claims: pl.DataFrame) -> pl.Series:
    return (claims["report_date"] - claims["accident_date"]).dt.total_days()
