"""Policies split into accident periods, and collapsed with their claims to rating cells."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from runoff.data_contracts.errors import ModelError
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.layouts.policies import POLICY_COLUMNS, policy_rows
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.counts.donors import claim_periods
from runoff.models.learners.binning import Binning, Ranges
from runoff.models.learners.cells import collapse

# How a claim finds its cell: by its policy's id, by the covariates that it shares with the
# policies, or, with no policies to use, by its accident period alone.
Link = Literal["policy_id", "covariates", "none"]

PERIOD, TIMING, DELAY = "accident_period", "cover_timing", "delay"
# The share of the period that is left in the middle of a policy's cover within it.
TIMINGS = Ranges(edges=(0.05, 0.15, 0.3, 0.45, 0.55))


@dataclass(frozen=True)
class Pieces:
    """The earned part of each policy in each period. `origin` 0 is the oldest period."""

    policy: IntArray
    origin: IntArray
    exposure: FloatArray
    timing: FloatArray


@dataclass(frozen=True)
class RatingCells:
    """Cells that agree on the accident period and on the level of every covariate.

    `counts` is cells by delays in periods. `outside` counts, by origin, the reported claims that
    lie in no cell: on no known policy, without exposure, or from before the ledger is complete.
    """

    origin: IntArray
    levels: Mapping[str, IntArray]
    exposure: FloatArray
    counts: FloatArray
    outside: FloatArray
    pieces: Pieces
    cell_of_piece: IntArray

    @property
    def observed(self) -> np.ndarray:
        """Whether each delay of each cell lies in the past."""
        ages = len(self.outside) - self.origin
        return np.arange(self.counts.shape[1]) < ages[:, None]

    def by_origin(self, counts: FloatArray) -> FloatArray:
        """Counts by cell and delay, summed to origins by delays."""
        return sums_by_row(self.origin, counts, len(self.outside))


def origins_and_delays(snapshot: Snapshot, grid: Grid) -> tuple[IntArray, IntArray, int]:
    """Each claim's origin (0 is the oldest), its delay in periods, and the number of origins."""
    period, delay = claim_periods(snapshot, grid)
    return period - period.min(), delay, 1 - int(period.min())


def rating_values(snapshot: Snapshot, link: Link) -> tuple[dict[str, pl.Series], IntArray | None]:
    """The policies' covariates as each claim has them, and its row among the policies (or -1)."""
    if link == "none":
        return {}, None
    if snapshot.policies is None:
        raise ModelError(
            'The count model "policy-em" was fitted with policies, which this ledger lacks. '
            "Add them, or fit the model again."
        )
    factors = snapshot.policies.drop(POLICY_COLUMNS)
    if link == "covariates":
        shared = [name for name in factors.columns if name in snapshot.covariates.columns]
        return {name: snapshot.covariates[name] for name in shared}, None
    rows = policy_rows(snapshot.claims, snapshot.policies)
    values = {column.name: column.gather(rows) for column in factors}
    return values, rows.cast(pl.Int64).fill_null(-1).to_numpy()


def split_policies(policies: pl.DataFrame, bounds: np.ndarray, first_day: np.datetime64) -> Pieces:
    """Share each policy's exposure by its days in the periods that end on `bounds[1:]`.

    Cover before `first_day`, or after the last period, is left out.
    """
    start, end = (policies[name].to_numpy() for name in ("start_date", "end_date"))
    daily = policies["exposure"].to_numpy() / ((end - start).astype(np.int64) + 1)
    start, end = np.maximum(start, max(first_day, bounds[0] + 1)), np.minimum(end, bounds[-1])
    first, last = np.searchsorted(bounds, start) - 1, np.searchsorted(bounds, end) - 1
    count = np.where((start <= end) & (daily > 0), last - first + 1, 0)
    policy = np.repeat(np.arange(policies.height), count)
    origin = np.arange(len(policy)) - np.repeat(np.cumsum(count) - count - first, count)
    opens, closes = bounds[origin], bounds[origin + 1]
    stop = np.minimum(end[policy], closes)
    days = (stop - np.maximum(start[policy] - 1, opens)).astype(np.int64)
    timing = ((closes - stop).astype(np.int64) + days / 2) / (closes - opens).astype(np.int64)
    return Pieces(policy, origin, daily[policy] * days, timing)


def rating_cells(
    snapshot: Snapshot, grid: Grid, link: Link, binnings: Mapping[str, Binning], delays: int
) -> RatingCells:
    """The cells of these binnings. A claim with a longer delay counts in the last of `delays`."""
    origin, delay, origins = origins_and_delays(snapshot, grid)
    bounds = grid.ends(snapshot.as_of, np.arange(-origins, 1))
    first_day = np.datetime64(snapshot.complete_from or bounds[0].item(), "D")
    policies = snapshot.policies
    if policies is None or link == "none":
        # Only whole periods can be compared where nothing says how much business each holds.
        whole = np.flatnonzero(bounds[:-1] + 1 >= first_day)
        whole = whole if len(whole) else np.array([origins - 1])
        pieces = Pieces(whole * 0, whole, np.ones(len(whole)), np.full(len(whole), 0.5))
        policies = pl.DataFrame()
    else:
        pieces = split_policies(policies, bounds, first_day)
    values, policy = rating_values(snapshot, link)
    if missing := sorted(set(binnings) - {*values, PERIOD, TIMING, DELAY}):
        raise ModelError(
            f'The model was fitted with the covariate "{missing[0]}", which these policies lack. '
            "Add the column, or fit the model again."
        )
    if not len(pieces.policy):
        raise ModelError(
            "No policy has exposure between the first accident and the valuation date. Check the "
            "policies' dates and exposures, or use --counts odp."
        )

    # Claims are stacked under the pieces, so that one pass gives the cells of both.
    stacked = {"": np.append(pieces.origin, origin)}
    piece = None if policy is None else _piece_of(pieces, policy, origin, origins)
    for name, binning in binnings.items():
        if name == TIMING:
            piece_levels = TIMINGS.levels(pieces.timing)
        elif name in values:
            piece_levels = binning.levels(policies[name])[pieces.policy]
        else:
            continue
        stacked[name] = np.append(
            piece_levels, binning.levels(values[name]) if piece is None else piece_levels[piece]
        )
    ones = np.ones(len(stacked[""]))
    cells = collapse(list(stacked.values()), ones, ones)
    of_piece, of_claim = np.split(cells.of_row, [len(pieces.policy)])
    exposure = sums_by(of_piece, pieces.exposure, len(cells.row))
    inside = (exposure[of_claim] > 0) & (snapshot.claims["accident_date"].to_numpy() >= first_day)
    if piece is not None:
        inside &= piece >= 0
    kept, number = cells.row[exposure > 0], np.cumsum(exposure > 0) - 1
    counts = np.zeros((len(kept), delays))
    np.add.at(counts, (number[of_claim[inside]], np.minimum(delay[inside], delays - 1)), 1)
    levels = {name: level[kept] for name, level in stacked.items()}
    cell_origin = levels.pop("")
    levels[PERIOD] = binnings[PERIOD].levels(pl.Series(cell_origin + 1 - origins))
    outside = sums_by(origin, ~inside, origins)
    return RatingCells(
        cell_origin, levels, exposure[exposure > 0], counts, outside, pieces, number[of_piece]
    )


def sums_by_row(group: IntArray, rows: FloatArray, size: int = 0) -> FloatArray:
    """The sum of the rows in each group."""
    return np.column_stack([sums_by(group, column, size) for column in rows.T])


def _piece_of(pieces: Pieces, policy: IntArray, origin: IntArray, origins: int) -> IntArray:
    """Each claim's piece, or -1."""
    keys, wanted = pieces.policy * origins + pieces.origin, policy * origins + origin
    place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where((keys[place] == wanted) & (policy >= 0), place, -1)
