"""Triangles from a snapshot, and the way back from origins to segments and accident years."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Literal

import numpy as np
import polars as pl

from runoff.data_contracts.errors import ModelError
from runoff.data_contracts.grid import DAYS_A_YEAR, Dates, Grid, fiscal_year
from runoff.data_contracts.ledger import Snapshot, status_changes
from runoff.models.arrays import BoolArray, FloatArray, IntArray, ratio, sums_by
from runoff.models.forecast import Groups
from runoff.models.triangles.bundle import Bundle
from runoff.models.triangles.ledger.origins import Origin, Origins
from runoff.models.triangles.triangle import PartPeriod, Triangle

Value = Literal["paid", "incurred", "count"]

PARTIAL_BELOW = 0.9
# Opening balances above this share of a running total make the origin's past unreliable.
MATERIAL_OPENING = 0.1


@dataclass(frozen=True)
class Movements:
    """Each movement's claim, date and size, and the origins of a triangle of them.

    `is_opening` marks opening balances that stand for earlier periods. `members` marks the claims
    that the movements are drawn from.
    """

    snapshot: Snapshot
    origins: Origins
    claim: IntArray
    dates: Dates
    amounts: FloatArray
    is_opening: BoolArray
    members: BoolArray

    @classmethod
    def of(
        cls,
        snapshot: Snapshot,
        origins: Origins,
        value: Value | Literal["closed"] = "paid",
        max_development: int | None = None,
    ) -> "Movements":
        """Payments are in today's prices, and end `max_development` periods after reporting."""
        claim, dates, amounts = _movements(snapshot, value)
        is_opening = np.zeros(len(claim), dtype=bool)
        if value in ("paid", "incurred"):
            is_opening = snapshot.transactions["is_opening_balance"].to_numpy()
        if max_development or is_opening.any():
            reported = snapshot.claims["report_date"].to_numpy()
            since_report = origins.period_of(dates, snapshot.as_of)
            since_report -= origins.period_of(reported, snapshot.as_of)[claim]
            amounts = amounts * (since_report < (max_development or np.inf))
            is_opening = is_opening & (since_report > 0)
        members = np.ones(snapshot.claims.height, dtype=bool)
        return cls(snapshot, origins, claim, dates, amounts, is_opening, members)

    def only(self, members: BoolArray) -> "Movements":
        """Those of some claims, on the same origins."""
        kept = members[self.claim]
        rows = self.claim[kept], self.dates[kept], self.amounts[kept], self.is_opening[kept]
        return Movements(self.snapshot, self.origins, *rows, members)

    @property
    def by_claim(self) -> FloatArray:
        """Each claim's amount to date."""
        return sums_by(self.claim, self.amounts, len(self.members))

    def triangle(self) -> Triangle:
        """The square triangle whose latest diagonal is the valuation date."""
        origins, as_of = self.origins, self.snapshot.as_of
        cumulative, ignored = self.cumulative(as_of), None
        if self.is_opening.any():
            material = self._sums(as_of, self.is_opening) > MATERIAL_OPENING * np.abs(cumulative)
            ignored = np.logical_or.accumulate(material[:, ::-1], axis=1)[:, ::-1]
        first_share = origins.grid.share_left(origins.end, origins.dates.min(keepdims=True))[0]
        return Triangle(
            cumulative,
            origins.names,
            origins.ages,
            complete=_complete(self.snapshot, origins),
            ignored=ignored,
            ages_a_year=max(1, round(1 / origins.grid.years)),
            starts_late=bool(first_share < PARTIAL_BELOW),
            part=None if origins.end == as_of else self._part_period(),
        )

    def cumulative(self, diagonal: date, counted: BoolArray | None = None) -> FloatArray:
        """Running totals, origins by ages, on the diagonals that pass through this day."""
        origins = self.origins
        cells = self._sums(diagonal, counted).cumsum(axis=1)
        seen = origins.size - (origins.elapsed(diagonal) > origins.elapsed(origins.as_of))
        cells[np.add.outer(np.arange(origins.size), np.arange(origins.size)) >= seen] = np.nan
        return cells

    def _sums(self, diagonal: date, counted: BoolArray | None) -> FloatArray:
        size, row = self.origins.size, self.origins.row[self.claim]
        # A movement dated before its origin counts in the first age.
        age = np.maximum(self.origins.period_of(self.dates, diagonal) - row, 0)
        amounts = self.amounts if counted is None else self.amounts * counted
        by_cell = sums_by(row * (size + 1) + age, amounts, size * (size + 1))
        return by_cell.reshape(size, size + 1)[:, :size]

    def _part_period(self) -> PartPeriod:
        origins, as_of = self.origins, self.snapshot.as_of
        cut = origins.cuts[origins.row]
        is_reported = self.members & (self.snapshot.claims["report_date"].to_numpy() <= cut)
        return PartPeriod(
            elapsed=origins.elapsed(as_of),
            length=origins.grid.length,
            alike=self.cumulative(as_of, (origins.dates <= cut)[self.claim]),
            claims=sums_by(origins.row, is_reported, origins.size),
            at_period_ends=self.cumulative(origins.end),
        )


def bundle_around(
    triangle: Triangle, value: Value, movements: Movements, max_development: int | None = None
) -> Bundle:
    """The triangle of `value`, with all else that its snapshot shows on the same origins."""
    snapshot, origins = movements.snapshot, movements.origins

    def of(kind: Value | Literal["closed"]) -> Triangle:
        longest = max_development if kind == "paid" else None
        return (
            triangle if kind == value else Movements.of(snapshot, origins, kind, longest).triangle()
        )

    is_by_accident = np.array_equal(origins.dates, snapshot.claims["accident_date"].to_numpy())
    return Bundle(
        triangle,
        paid=of("paid"),
        incurred=None if snapshot.case_reserves is None else of("incurred"),
        reported_counts=of("count"),
        closed_counts=None if snapshot.transactions["is_open"].all() else of("closed"),
        premium=exposure_of(snapshot, origins) if is_by_accident else None,
    )


def from_snapshot(
    snapshot: Snapshot,
    grid: Grid,
    value: Value = "paid",
    origin: Origin = "accident",
    max_development: int | None = None,
) -> Triangle:
    """The triangle of periods counted back from the valuation date, so that all are whole."""
    origins = Origins.counted_back(snapshot, grid, origin)
    triangle = Movements.of(snapshot, origins, value, max_development).triangle()
    # One complete origin shows no development, and no other is learned from as it stands.
    everything = np.ones(origins.size, dtype=bool)
    return triangle if triangle.complete.sum() > 1 else replace(triangle, complete=everything)


def origin_rows(snapshot: Snapshot, grid: Grid, origin: Origin) -> tuple[IntArray, int]:
    """Each claim's row in the triangle of `from_snapshot`, and the number of rows."""
    origins = Origins.counted_back(snapshot, grid, origin)
    return origins.row, origins.size


def case_reserves(snapshot: Snapshot, grid: Grid, origin: Origin) -> FloatArray:
    """The case reserves held on each origin of the fiscal calendar."""
    origins, held = Origins.of(snapshot, grid, origin), snapshot.claims["case_reserve"]
    return sums_by(origins.row, held.fill_null(0).to_numpy(), origins.size)


def earned_exposure(snapshot: Snapshot, grid: Grid) -> FloatArray | None:
    """The exposure of each accident period, counted back from the valuation date."""
    return exposure_of(snapshot, Origins.counted_back(snapshot, grid))


def exposure_of(snapshot: Snapshot, origins: Origins) -> FloatArray | None:
    """The exposure that the policies earn in each accident period.

    That of a part period is raised to a whole one's, as the earlier periods went on from that day.
    None where there are no policies, or where they leave a period with claims uncovered.
    """
    policies = snapshot.policies
    if policies is None or policies.is_empty():
        return None
    start = policies["start_date"].to_numpy().astype(np.int64)
    end = policies["end_date"].fill_null(snapshot.as_of).to_numpy().astype(np.int64) + 1
    days = np.maximum(end - start, 1)
    written = days / DAYS_A_YEAR
    if "exposure" in policies:
        given = policies["exposure"].to_numpy()
        written = np.where(np.isnan(given), written, given)

    def earned_by(last_days: Dates) -> FloatArray:
        after = last_days.astype(np.int64) + 1
        return np.array([written @ np.clip((day - start) / days, 0, 1) for day in after])

    at_bounds, complete = earned_by(origins.bounds), _complete(snapshot, origins)
    earned = np.diff(at_bounds)
    if origins.end != origins.as_of:
        to_cut, past = earned_by(origins.cuts) - at_bounds[:-1], np.append(complete[:-1], False)
        usual = ratio(earned @ past, to_cut @ past, 1 / origins.elapsed(origins.as_of))
        earned[-1] = to_cut[-1] * usual
    needed = (np.bincount(origins.row, minlength=origins.size) > 0) & complete
    return earned if (earned[needed] > 0).all() else None


def group_totals(
    snapshot: Snapshot, origins: Origins, groups: Groups, by_claim: FloatArray
) -> FloatArray:
    """A value of each claim, summed by origin, segment and accident year."""
    shape = origins.size, len(groups.segments), len(groups.accident_years)
    cell = np.ravel_multi_index((origins.row, *groups.locate(snapshot.claims)), shape)
    return sums_by(cell, by_claim, int(np.prod(shape))).reshape(shape)


def year_shares(movements: Movements, groups: Groups) -> FloatArray:
    """The accident years of each origin and segment, as shares of its amounts to date.

    An origin of the fiscal calendar lies in one year. So does one with no amount: that of its end.
    """
    origins = movements.origins
    totals = np.abs(group_totals(movements.snapshot, origins, groups, movements.by_claim))
    row, segment = np.nonzero(totals.sum(axis=2) == 0)
    year = fiscal_year(origins.cuts, groups.fiscal_year_start) - groups.accident_years[0]
    totals[row, segment, np.maximum(year, 0)[row]] = 1
    return totals / totals.sum(axis=2, keepdims=True)


def _movements(snapshot: Snapshot, value: str) -> tuple[IntArray, Dates, FloatArray]:
    """The claim, the date and the size of each movement."""
    if value == "count":
        reported = snapshot.claims["report_date"].to_numpy()
        return np.arange(len(reported)), reported, np.ones(len(reported))
    if value == "closed":
        rows = status_changes(snapshot.transactions)
        moves = np.where(rows["is_open"].to_numpy(), -1.0, 1.0)
        return rows["claim"].to_numpy(), rows["date"].to_numpy(), moves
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


def _complete(snapshot: Snapshot, origins: Origins) -> BoolArray:
    """The origins that start on or after `complete_from`; all, if no whole one does."""
    starts = origins.bounds[:-1] + 1
    complete = starts >= np.datetime64(snapshot.complete_from or starts[0], "D")
    has_ended = origins.bounds[1:] <= np.datetime64(origins.as_of, "D")
    return complete if (complete & has_ended).any() else np.ones(origins.size, dtype=bool)
