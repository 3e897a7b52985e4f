"""Triangles from a snapshot, and the way back from origins to segments and accident years."""

from typing import Literal

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Dates, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import BoolArray, FloatArray, IntArray, sums_by
from runoff.models.forecast import Groups
from runoff.models.triangles.triangle import Triangle

Value = Literal["paid", "incurred", "count"]
Origin = Literal["accident", "report"]


def from_snapshot(
    snapshot: Snapshot, grid: Grid, value: Value = "paid", origin: Origin = "accident"
) -> Triangle:
    """The square triangle whose last origin is the period that ends on the valuation date.

    Origins are named by their last day. Payments are in the prices of the valuation date.
    """
    row = origin_rows(snapshot, grid, origin)
    size = origin_count(snapshot, grid, origin)
    claim, dates, amounts = _movements(snapshot, value)
    # A movement dated before its origin counts in the first age.
    age = np.maximum(
        np.minimum(grid.period_of(snapshot.as_of, dates), 0) + size - 1 - row[claim], 0
    )
    cells = sums_by(row[claim] * size + age, amounts, size * size).reshape(size, size)
    cumulative = cells.cumsum(axis=1)
    cumulative[np.add.outer(np.arange(size), np.arange(size)) >= size] = np.nan
    bounds = grid.ends(snapshot.as_of, np.arange(-size, 1))
    return Triangle(
        cumulative,
        origins=tuple(str(end) for end in bounds[1:]),
        ages=tuple(str(grid.length * (n + 1)) for n in range(size)),
        complete=_complete(snapshot, bounds[:-1] + 1),
    )


def origin_count(snapshot: Snapshot, grid: Grid, origin: Origin) -> int:
    """The number of periods from the first claim's to the valuation date's."""
    first = np.array([snapshot.claims[f"{origin}_date"].min()], dtype="M8[D]")
    return 1 - min(int(grid.period_of(snapshot.as_of, first)[0]), 0)


def origin_rows(snapshot: Snapshot, grid: Grid, origin: Origin) -> IntArray:
    """Each claim's row in the triangle."""
    period = grid.period_of(snapshot.as_of, snapshot.claims[f"{origin}_date"].to_numpy())
    return np.minimum(period, 0) + origin_count(snapshot, grid, origin) - 1


def group_shares(snapshot: Snapshot, grid: Grid, origin: Origin, groups: Groups) -> FloatArray:
    """How each origin's reserve is shared out: origins by segments by accident years.

    Shares follow what has been paid, which is what one set of factors gives when it is applied to
    each group on its own.
    """
    segment, year = groups.locate(snapshot.claims)
    row = origin_rows(snapshot, grid, origin)
    shape = origin_count(snapshot, grid, origin), len(groups.segments), len(groups.accident_years)
    cell = np.ravel_multi_index((row, segment, year), shape)
    claim, _, amounts = _movements(snapshot, "paid")
    paid = sums_by(cell[claim], amounts, int(np.prod(shape))).reshape(shape)
    total = paid.sum(axis=(1, 2), keepdims=True)
    return paid / np.where(total == 0, 1, total)


def _movements(snapshot: Snapshot, value: Value) -> tuple[IntArray, Dates, FloatArray]:
    """The claim, the date and the size of each movement."""
    if value == "count":
        reported = snapshot.claims["report_date"].to_numpy()
        return np.arange(len(reported)), reported, np.ones(len(reported))
    rows = snapshot.transactions
    amount = pl.col("restated")
    if value == "incurred":
        held = pl.col("case_reserve").forward_fill().fill_null(0)
        amount += (held - held.shift(1, fill_value=0)).over("claim")
    amounts = rows.select(amount).to_series().to_numpy()
    return rows["claim"].to_numpy(), rows["date"].to_numpy(), amounts


def _complete(snapshot: Snapshot, starts: Dates) -> BoolArray:
    """The origins that start on or after `complete_from`; all, if that leaves no development."""
    complete = starts >= np.datetime64(snapshot.complete_from or starts[0], "D")
    return complete if complete.sum() >= 2 else np.ones(len(starts), dtype=bool)
