"""Triangles from a snapshot, and the way back from origins to segments and accident years."""

from typing import Literal

import numpy as np
import polars as pl

from runoff.data_contracts.errors import ModelError
from runoff.data_contracts.grid import DAYS_A_YEAR, Dates, Grid, fiscal_year
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import BoolArray, FloatArray, IntArray, ratio, sums_by
from runoff.models.forecast import Groups
from runoff.models.triangles.triangle import Triangle

Value = Literal["paid", "incurred", "count"]
Origin = Literal["accident", "report"]

MOST_ORIGINS = 4000
PARTIAL_BELOW = 0.9
# Opening balances above this share of a running total make the origin's past unreliable.
MATERIAL_OPENING = 0.1


def from_snapshot(
    snapshot: Snapshot,
    grid: Grid,
    value: Value = "paid",
    origin: Origin = "accident",
    max_development: int | None = None,
) -> Triangle:
    """The square triangle whose last origin is the period that ends on the valuation date.

    Origins are named by their last day, and ages in months or days. Payments are in the prices of
    the valuation date. Those after `max_development` periods since reporting are left out.
    """
    row, size = origin_rows(snapshot, grid, origin)
    claim, dates, amounts = _movements(snapshot, value)
    column = np.minimum(grid.period_of(snapshot.as_of, dates), 0) + size - 1
    # A movement dated before its origin counts in the first age.
    cell = row[claim] * size + np.maximum(column - row[claim], 0)

    def periods_since_report() -> IntArray:
        reported = grid.period_of(snapshot.as_of, snapshot.claims["report_date"].to_numpy())
        return column + 1 - size - reported[claim]

    if max_development:
        amounts = amounts * (periods_since_report() < max_development)
    cumulative = sums_by(cell, amounts, size * size).reshape(size, size).cumsum(axis=1)
    cumulative[np.add.outer(np.arange(size), np.arange(size)) >= size] = np.nan
    ignored = None
    if value != "count" and snapshot.transactions["is_opening_balance"].any():
        late = snapshot.transactions["is_opening_balance"].to_numpy() & (periods_since_report() > 0)
        opening = sums_by(cell[late], amounts[late], size * size).reshape(size, size)
        material = opening > MATERIAL_OPENING * np.abs(cumulative)
        ignored = np.logical_or.accumulate(material[:, ::-1], axis=1)[:, ::-1]
    bounds = grid.ends(snapshot.as_of, np.arange(-size, 1))
    first = np.array([snapshot.claims[f"{origin}_date"].min()], dtype="M8[D]")
    return Triangle(
        cumulative,
        origins=tuple(str(end) for end in bounds[1:]),
        ages=tuple(str(grid.length * (n + 1)) for n in range(size)),
        complete=_complete(snapshot, bounds[:-1] + 1),
        ignored=ignored,
        borrows=value != "count",
        ages_a_year=max(1, round(1 / grid.years)),
        starts_late=bool(grid.share_left(snapshot.as_of, first)[0] < PARTIAL_BELOW),
    )


def origin_rows(snapshot: Snapshot, grid: Grid, origin: Origin) -> tuple[IntArray, int]:
    """Each claim's row in the triangle, and the number of rows."""
    dates = snapshot.claims[f"{origin}_date"].to_numpy()
    period = np.minimum(grid.period_of(snapshot.as_of, dates), 0)
    size = 1 - int(period.min())
    if size > MOST_ORIGINS:
        raise ModelError(
            f"From the first {origin} date, {dates.min()}, the grid ({grid}) gives a triangle of "
            f"{size:,} origins, and at most {MOST_ORIGINS:,} can be held. Choose a longer grid."
        )
    return period + size - 1, size


def case_reserves(snapshot: Snapshot, grid: Grid, origin: Origin) -> FloatArray:
    """The case reserves held on each origin."""
    row, size = origin_rows(snapshot, grid, origin)
    return sums_by(row, snapshot.claims["case_reserve"].fill_null(0).to_numpy(), size)


def earned_exposure(snapshot: Snapshot, grid: Grid) -> FloatArray | None:
    """The exposure that the policies earned in each accident period.

    None where there are no policies, or where they leave a period with claims uncovered.
    """
    policies = snapshot.policies
    if policies is None or policies.is_empty():
        return None
    row, size = origin_rows(snapshot, grid, "accident")
    start = policies["start_date"].to_numpy().astype(np.int64)
    end = policies["end_date"].fill_null(snapshot.as_of).to_numpy().astype(np.int64) + 1
    days = np.maximum(end - start, 1)
    written = days / DAYS_A_YEAR
    if "exposure" in policies:
        given = policies["exposure"].to_numpy()
        written = np.where(np.isnan(given), written, given)
    bounds = grid.ends(snapshot.as_of, np.arange(-size, 1)).astype(np.int64) + 1
    earned = np.diff([written @ np.clip((bound - start) / days, 0, 1) for bound in bounds])
    needed = (np.bincount(row, minlength=size) > 0) & _complete(
        snapshot, bounds[:-1].astype("M8[D]")
    )
    return earned if (earned[needed] > 0).all() else None


def group_totals(
    snapshot: Snapshot, grid: Grid, origin: Origin, groups: Groups, by_claim: FloatArray
) -> FloatArray:
    """A value of each claim, summed by origin, segment and accident year."""
    row, size = origin_rows(snapshot, grid, origin)
    shape = size, len(groups.segments), len(groups.accident_years)
    cell = np.ravel_multi_index((row, *groups.locate(snapshot.claims)), shape)
    return sums_by(cell, by_claim, int(np.prod(shape))).reshape(shape)


def group_shares(
    snapshot: Snapshot, grid: Grid, origin: Origin, groups: Groups, value: Value = "paid"
) -> FloatArray:
    """How each origin's development is shared out: origins by segments by accident years.

    Shares follow the amounts to date, which is what one set of factors gives when it is applied to
    each group on its own. An origin with no amount follows the portfolio's mix of segments.
    """
    claim, _, amounts = _movements(snapshot, value)
    totals = group_totals(
        snapshot, grid, origin, groups, sums_by(claim, amounts, snapshot.claims.height)
    )
    empty = np.flatnonzero(np.abs(totals.sum(axis=(1, 2))) < 1e-6)
    ends = grid.ends(snapshot.as_of, empty + 1 - len(totals))
    year = fiscal_year(ends, groups.fiscal_year_start) - groups.accident_years[0]
    mix = np.abs(totals).sum(axis=(0, 2))
    totals[empty] = 0
    totals[empty, :, np.maximum(year, 0)] = ratio(mix, mix.sum(), 1.0)
    return totals / totals.sum(axis=(1, 2), keepdims=True)


def _movements(snapshot: Snapshot, value: Value) -> tuple[IntArray, Dates, FloatArray]:
    """The claim, the date and the size of each movement."""
    if value == "count":
        reported = snapshot.claims["report_date"].to_numpy()
        return np.arange(len(reported)), reported, np.ones(len(reported))
    rows = snapshot.transactions
    amount = pl.col("restated")
    if value == "incurred":
        if snapshot.case_reserves is None:
            raise ModelError(
                "The ledger records no case reserves, so it has no incurred triangle. "
                "Use the paid triangle."
            )
        is_first = pl.col("claim").ne_missing(pl.col("claim").shift(1))
        held = pl.coalesce("case_reserve", pl.when(is_first).then(0.0)).forward_fill()
        amount += held - pl.when(is_first).then(0.0).otherwise(held.shift(1))
    amounts = rows.select(amount).to_series().to_numpy()
    return rows["claim"].to_numpy(), rows["date"].to_numpy(), amounts


def _complete(snapshot: Snapshot, starts: Dates) -> BoolArray:
    """The origins that start on or after `complete_from`; all, if that leaves no development."""
    complete = starts >= np.datetime64(snapshot.complete_from or starts[0], "D")
    return complete if complete.sum() >= 2 else np.ones(len(starts), dtype=bool)
