"""The chain ladder on counts, to set beside the counts of claim-level models.

Crevecoeur, Robben and Antonio (2022), section 5.3: triangles of payments and of open claims by
report period, which speak of reported claims only. These are means, without a range.
"""

from datetime import date

import numpy as np

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray, ratio
from runoff.models.evaluation.outcome import paying_periods
from runoff.models.forecast import Future
from runoff.models.triangles.factors import project
from runoff.models.triangles.ledger.build import from_snapshot, origin_rows
from runoff.models.triangles.triangle import Triangle


def newly_reported(snapshot: Snapshot, grid: Grid, until: date | None) -> float:
    """Claims to be reported within the window."""
    return _within(from_snapshot(snapshot, grid, "count"), snapshot, grid, until)


def payments(snapshot: Snapshot, grid: Grid, until: date | None) -> float:
    """Pairs of a reported claim and a period with a payment."""
    row, size = origin_rows(snapshot, grid, "report")
    seen = paying_periods(snapshot.transactions, grid, snapshot.as_of)
    origin = row[seen["claim"].to_numpy()]
    counts = _running_counts(origin, seen["period"].to_numpy() + size - 1 - origin, size)
    return _within(Triangle.of(counts), snapshot, grid, until)


def open_claims(snapshot: Snapshot, grid: Grid, until: date) -> float:
    """Reported claims open at the window's end. Past the oldest age, the last rate goes on."""
    row, size = origin_rows(snapshot, grid, "report")
    closed = ~snapshot.claims["is_open"].to_numpy()
    period = grid.period_of(snapshot.as_of, snapshot.claims["close_date"].drop_nulls().to_numpy())
    age = period + size - 1 - row[closed]
    held = np.bincount(row, minlength=size)[:, None] - _running_counts(row[closed], age, size)
    after = np.nansum(held[:, 1:], axis=0)
    before = np.where(np.isnan(held[:, 1:]), 0, held[:, :-1]).sum(axis=0)
    staying = ratio(after, before, 0.0) if size > 1 else np.ones(1)
    latest_age = np.arange(size)[::-1]
    still_open = held[np.arange(size), latest_age]
    for step, share in enumerate(Future.of(snapshot, grid, 100_000, until).share):
        still_open *= 1 - share * (1 - staying[np.minimum(latest_age + step, len(staying) - 1)])
    return float(still_open.sum())


def _running_counts(origin: IntArray, age: IntArray, size: int) -> FloatArray:
    cells = np.bincount(origin * size + np.maximum(age, 0), minlength=size * size)
    counts = cells.reshape(size, size).cumsum(axis=1).astype(float)
    counts[np.add.outer(np.arange(size), np.arange(size)) >= size] = np.nan
    return counts


def _within(triangle: Triangle, snapshot: Snapshot, grid: Grid, until: date | None) -> float:
    size = len(triangle.ages)
    share = np.pad(Future.of(snapshot, grid, size, until).share, (1, size))
    ahead = np.maximum(np.arange(size) - triangle.latest_age[:, None], 0)
    return float((project(triangle) * share[ahead]).sum())
