"""Unreported claims, modelled on donors: reported claims that had the same reporting delay."""

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Dates, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray
from runoff.models.unreported import Unreported

FEWEST_DONORS, MOST_DONORS, DONORS_A_CLAIM = 100, 1500, 5


def claim_periods(snapshot: Snapshot, grid: Grid) -> tuple[IntArray, IntArray]:
    """Each claim's accident period (0 is the latest), and its reporting delay in periods."""
    accident = grid.period_of(snapshot.as_of, snapshot.claims["accident_date"].to_numpy())
    report = grid.period_of(snapshot.as_of, snapshot.claims["report_date"].to_numpy())
    return accident, report - accident


def redated(snapshot: Snapshot, donor: IntArray, accident: Dates, report: Dates) -> pl.DataFrame:
    """Claims with the segments and limits of these rows of the snapshot, and with new dates."""
    return snapshot.claims[donor].select(
        accident_date=accident, report_date=report, segment="segment", limit="limit"
    )


def like_late_reports(
    snapshot: Snapshot, grid: Grid, expected: FloatArray, counts: IntArray
) -> Unreported:
    """Give unreported claims the traits of claims that were once reported as late.

    `expected` is the future of a count triangle whose last origin is period 0, and `counts` is
    paths by its origins. A cell's donors are the most recent claims with the same delay in
    periods. They lend their covariates and their days within the accident and report periods, and
    are weighted to the mix of segments that the cell's own accident period has shown so far.
    """
    as_of, claims = snapshot.as_of, snapshot.claims
    accident, report = claims["accident_date"].to_numpy(), claims["report_date"].to_numpy()
    origin, delay = claim_periods(snapshot, grid)
    segment = claims["segment"].rank("dense").to_numpy().astype(np.int64) - 1
    shares = _segment_shares(-origin, segment, len(expected))
    # Rows follow the ids, which often follow time, so ties are broken by a fixed shuffle.
    shuffled = np.arange(len(origin)) * 2654435761 % 2**32
    by_recency = np.argsort((-origin << 32) + shuffled)
    late = by_recency[delay[by_recency] > 0]
    donors_of = {int(each): late[delay[late] == each] for each in np.unique(delay[late])}

    counts = counts.copy()
    counts[:, ~(expected > 0).any(axis=1) | (not donors_of)] = 0
    donors, groups, ages = ([np.zeros(0, np.int64)] for _ in range(3))
    weights = [np.zeros(0)]
    for row, age in np.argwhere((expected > 0) & bool(donors_of)):
        wanted = np.clip(DONORS_A_CLAIM * expected[row, age], FEWEST_DONORS, MOST_DONORS)
        cell_donors = donors_of[min(donors_of, key=lambda seen: abs(seen - age))][: int(wanted)]
        mix = (
            shares[len(expected) - 1 - row, segment[cell_donors]]
            / shares[-origin[cell_donors], segment[cell_donors]]
        )
        donors.append(cell_donors)
        groups.append(np.full(len(cell_donors), row))
        ages.append(np.full(len(cell_donors), age))
        weights.append(mix * expected[row, age] / mix.sum())
    donor, group = np.concatenate(donors), np.concatenate(groups)
    period = group + 1 - len(expected)

    def moved(dates: Dates, to: IntArray) -> Dates:
        """The same place in another period."""
        start, end = grid.ends(as_of, to - 1), grid.ends(as_of, to)
        days = np.rint(grid.share_left(as_of, dates) * (end - start).astype(np.int64))
        return end + 1 - np.maximum(days, 1).astype(np.int64)

    reported = moved(report[donor], period + np.concatenate(ages))
    kinds = redated(snapshot, donor, moved(accident[donor], period), reported)
    covariates = snapshot.covariates[donor] if snapshot.covariates.width else pl.DataFrame()
    return Unreported(kinds, covariates, group, np.concatenate(weights), counts)


def _segment_shares(age: IntArray, segment: IntArray, origins: int) -> FloatArray:
    """Each segment's share of each accident period, newest first, drawn to the overall mix."""
    counts = np.zeros((max(origins, age.max() + 1), segment.max() + 1))
    np.add.at(counts, (age, segment), 1)
    counts += 20 * counts.sum(axis=0) / counts.sum()
    return counts / counts.sum(axis=1, keepdims=True)
