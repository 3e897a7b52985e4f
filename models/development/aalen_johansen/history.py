"""Claims' histories on the clock of cumulative paid.

The clock must never run backwards, so it counts only the periods whose payments are positive.
A period that nets to a recovery leaves it standing.
"""

from dataclasses import dataclass, fields

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import BoolArray, FloatArray, IntArray, sums_by
from runoff.models.features.panel import build_panel


@dataclass(frozen=True)
class Steps:
    """A row per claim and observed period, in order. The clock runs from `start` to `end`.

    `time_closed` is 0 for a claim that was open as the period began. `moves` is true for those, and
    for a closed one that reopened or paid.
    """

    claim: IntArray
    development: IntArray
    period: IntArray
    start: FloatArray
    end: FloatArray
    recovery: FloatArray
    time_closed: IntArray
    moves: BoolArray
    closes: BoolArray

    def __getitem__(self, rows: BoolArray | IntArray) -> "Steps":
        return Steps(*(getattr(self, each.name)[rows] for each in fields(self)))

    def __len__(self) -> int:
        return len(self.claim)

    @property
    def paid_before(self) -> FloatArray:
        """What the claim paid in the period before."""
        return np.append(0.0, np.where(self.is_last, 0, self.end - self.start))[:-1]

    @property
    def is_last(self) -> BoolArray:
        """Whether the row is its claim's last."""
        return np.append(np.diff(self.claim) != 0, True)[: len(self)]


def build_history(
    snapshot: Snapshot, grid: Grid, max_development: int | None
) -> tuple[Steps, pl.DataFrame]:
    """The past, and the state of each claim that may still move, with its `clock`."""
    panel = build_panel(snapshot, grid)
    # Each step starts on the very number that the one before ended on: jumps are matched by it.
    opening = pl.col("cumulative_paid").first().clip(0)
    end = opening + pl.col("size").cum_sum()
    past = panel.past.with_columns(
        start=end.shift(1).fill_null(opening).over("claim"), end=end.over("claim")
    )
    totals = sums_by(
        past["claim"].to_numpy(), past["recovery_size"].to_numpy(), snapshot.claims.height
    )
    gross = pl.col("cumulative_paid") + pl.Series(totals[panel.state["claim"].to_numpy()])
    if max_development:
        past = past.filter(pl.col("development") <= max_development)
    columns = past.select(
        claim=pl.col("claim").cast(pl.Int64),
        development=pl.col("development").cast(pl.Int64),
        period=pl.col("calendar_period").cast(pl.Int64),
        start="start",
        end="end",
        recovery="recovery_size",
        time_closed=pl.col("time_closed").cast(pl.Int64),
        moves=(pl.col("time_closed") == 0) | pl.col("reopening"),
        closes="settlement",
    )
    steps = Steps(**{each.name: each.to_numpy() for each in columns})
    return steps, panel.state.with_columns(clock=gross.clip(0))
