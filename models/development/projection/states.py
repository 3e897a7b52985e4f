"""Each claim's state as each period began, in the prices of the valuation date."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import polars as pl

from runoff.data_contracts.grid import DAYS_A_YEAR, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import BoolArray, FloatArray, IntArray
from runoff.models.features.panel import build_panel
from runoff.models.features.sql import query


@dataclass(frozen=True)
class States:
    """An entry per claim and period, in that order. Times are in years; today is `time` 0.

    `quiet` is the time since the last payment, and `delay` the reporting delay.
    `paid` and `settles` tell what then happened in the period, and are empty for today's rows.
    """

    claim: IntArray
    development: IntArray
    time: FloatArray
    age: FloatArray
    delay: FloatArray
    time_closed: IntArray
    quiet: FloatArray
    payment_count: IntArray
    cumulative_paid: FloatArray
    previous_paid: FloatArray
    case_reserve: FloatArray
    paid: FloatArray
    settles: BoolArray

    def __getitem__(self, rows: BoolArray | IntArray | slice) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))

    def __len__(self) -> int:
        return len(self.claim)

    @property
    def is_today(self) -> BoolArray:
        """The rows that a forecast starts from."""
        return self.time == 0

    def following(self, values: FloatArray | IntArray) -> FloatArray:
        """For each row, the value of its claim's next period; 0 where there is none."""
        goes_on = (np.diff(self.claim) == 0) & (np.diff(self.development) == 1)
        return np.append(np.where(goes_on, values[1:], 0), 0)

    def total_from(self, values: FloatArray) -> FloatArray:
        """For each row, the sum over its own and its claim's later periods."""
        rows = pl.DataFrame({"claim": self.claim, "value": values})
        return rows.select(pl.col("value").cum_sum(reverse=True).over("claim"))["value"].to_numpy()

    def deflated(self, trend: float, grid: Grid) -> Self:
        """In today's prices, after a steady force of inflation. What was paid keeps its mix."""
        at_start = np.exp(-trend * self.time)
        paid = self.paid * at_start * np.exp(-trend * grid.years / 2)
        later = self.total_from(paid - self.paid)
        first = np.searchsorted(self.claim, self.claim)
        return replace(
            self,
            paid=paid,
            cumulative_paid=self.cumulative_paid + later[first] - later,
            previous_paid=self.previous_paid * at_start,
            case_reserve=self.case_reserve * at_start,
        )


def build_states(snapshot: Snapshot, grid: Grid, longest: int | None, window: int | None) -> States:
    """The rows within `longest` periods of reporting and `window` periods of closing.

    Without a window, closed claims are followed for as long as any was seen to move.
    """
    panel = build_panel(snapshot, grid)
    rows = pl.concat([panel.past, panel.state])
    if window is None:
        window = int(rows.filter("reopening")["time_closed"].to_numpy().max(initial=0))
    rows = rows.filter(pl.col("time_closed") <= window, pl.col("development") <= (longest or 2**30))
    rows = rows.sort("claim", "development")
    claims, claim = snapshot.claims, rows["claim"].to_numpy().astype(np.int64)
    development = rows["development"].to_numpy()
    exposure = grid.share_left(snapshot.as_of, claims["report_date"].to_numpy())[claim]
    delay = (claims["report_date"] - claims["accident_date"]).dt.total_days().to_numpy()
    return States(
        claim=claim,
        development=development,
        time=(rows["calendar_period"].to_numpy() - 1) * grid.years,
        age=np.maximum(development - 2 + exposure, 0) * grid.years,
        delay=delay[claim] / DAYS_A_YEAR,
        time_closed=rows["time_closed"].to_numpy(),
        quiet=rows["time_since_payment"].to_numpy() * grid.years,
        payment_count=rows["payment_count"].to_numpy(),
        cumulative_paid=rows["cumulative_paid"].to_numpy(),
        previous_paid=rows["previous_paid"].to_numpy(),
        case_reserve=_case_reserves(snapshot, grid, rows),
        paid=(rows["size"] - rows["recovery_size"]).to_numpy(),
        settles=rows["settlement"].to_numpy(),
    )


def _case_reserves(snapshot: Snapshot, grid: Grid, rows: pl.DataFrame) -> FloatArray:
    held = np.zeros(rows.height)
    if snapshot.case_reserves is None or rows.is_empty():
        return held
    stated = snapshot.transactions.select("claim", "date", "case_reserve").drop_nulls()
    period = grid.period_of(snapshot.as_of, stated["date"].to_numpy())
    tables = {
        "reserves": stated.with_columns(period=period).with_row_index("position"),
        "panel": rows.select("claim", "calendar_period").with_row_index("position"),
    }
    found = query(__file__, "reserves.sql", tables)
    held[found["position"].to_numpy()] = found["case_reserve"].to_numpy()
    starts = grid.ends(snapshot.as_of, rows["calendar_period"].to_numpy() - 1)
    return held * snapshot.inflation.restatement(starts)
