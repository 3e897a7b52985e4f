"""What happened after a valuation date, in the terms in which it was forecast."""

from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Ledger, is_last_of_claim, status_changes
from runoff.models.arrays import BoolArray, FloatArray, sums_by

Part = Literal["total", "rbns", "ibnr"]


@dataclass(frozen=True)
class Outcome:
    """Arrays have an entry per claim of the ledger. `rows` are the window's transactions."""

    as_of: date
    was_reported: BoolArray
    is_late: BoolArray
    paid: FloatArray
    is_open: BoolArray
    rows: pl.DataFrame

    @classmethod
    def of(cls, ledger: Ledger, as_of: date, until: date | None) -> "Outcome":
        """The days after `as_of` up to and including `until`, for accidents up to `as_of`."""
        end, count = until or ledger.last_date, int(ledger.claims["claim"][-1]) + 1
        versions = ledger.claims.select("claim", "known_from", "accident_date")
        versions = versions.filter(pl.col("known_from") <= end)
        latest = versions.filter(is_last_of_claim)

        def among(claims: pl.DataFrame) -> BoolArray:
            return np.bincount(claims["claim"].to_numpy(), minlength=count) > 0

        was_reported = among(versions.filter(pl.col("known_from") <= as_of))
        is_late = among(latest.filter(pl.col("accident_date") <= as_of)) & ~was_reported
        to_end = ledger.transactions.select("claim", "date", "paid", "is_open")
        to_end = to_end.filter(pl.col("date") <= end)
        last = status_changes(to_end).filter(is_last_of_claim)
        rows = to_end.filter(pl.col("date") > as_of, pl.col("paid") != 0)
        paid = sums_by(rows["claim"].to_numpy(), rows["paid"].to_numpy(), count)
        is_open = ~among(last.filter(~pl.col("is_open")))
        return cls(as_of, was_reported, is_late, paid, is_open, rows)

    def split(self, by_claim: FloatArray | BoolArray) -> dict[Part, float]:
        """A quantity summed over the claims that were reported, those that were not, and both."""
        rbns, ibnr = float(by_claim[self.was_reported].sum()), float(by_claim[self.is_late].sum())
        return {"total": rbns + ibnr, "rbns": rbns, "ibnr": ibnr}

    def payment_counts(self, grid: Grid) -> FloatArray:
        """For each claim, the number of the grid's periods with a net payment."""
        periods = paying_periods(self.rows, grid, self.as_of)
        return np.bincount(periods["claim"].to_numpy(), minlength=len(self.paid)).astype(float)


def paying_periods(rows: pl.DataFrame, grid: Grid, as_of: date) -> pl.DataFrame:
    """Each `claim` and `period` with a net payment, from rows in order of claim and date."""
    claim, period = rows["claim"].to_numpy(), grid.period_of(as_of, rows["date"].to_numpy())
    starts = np.flatnonzero(np.diff(claim, prepend=-1) | np.diff(period, prepend=0))
    net = np.add.reduceat(rows["paid"].to_numpy(), starts) if len(starts) else np.zeros(0)
    paying = starts[net > 1e-9]
    return pl.DataFrame({"claim": claim[paying], "period": period[paying]})
