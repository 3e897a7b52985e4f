"""Giving unreported claims their policies, and sharing their cost among the policies."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.layouts.policies import POLICY_COLUMNS
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.counts.donors import MOST_DONORS, claim_periods, redated
from runoff.models.counts.policy_em.book import RatingCells
from runoff.models.learners.binning import Binning
from runoff.models.learners.means import credible_means
from runoff.models.unreported import Unreported

FEWEST_KINDS, MOST_KINDS, KINDS_A_CLAIM = 200, 3000, 5
NEGLIGIBLE = 1e-4


def spread_evenly(weight: FloatArray, count: int) -> IntArray:
    """This many picks in proportion to the weights, without chance: a systematic sample."""
    total = np.cumsum(weight)
    return np.searchsorted(total, (np.arange(count) + 0.5) * total[-1] / count)


def scattered(count: int) -> FloatArray:
    """Numbers that cover 0 to 1 evenly, in a scattered order: the golden-ratio sequence."""
    return (np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2) % 1


def segment_column(snapshot: Snapshot) -> str | None:
    """The column of the policies that gives the claims their segment, if one does."""
    segment = snapshot.claims["segment"]
    for column in snapshot.covariates:
        is_rated = snapshot.policies is not None and column.name in snapshot.policies.columns
        if is_rated and column.dtype == pl.String and (column == segment).all():
            return column.name
    return None


def claims_on(
    snapshot: Snapshot, grid: Grid, policies: pl.DataFrame, period: IntArray, delay: IntArray
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A claim and its covariates for each row of `policies`, in this period and with this delay.

    What the policy does not settle is lent by a recent claim of its segment with a like delay.
    A row of nulls stands for no policy.
    """
    claims, name = snapshot.claims, segment_column(snapshot)
    accident, report = claims["accident_date"].to_numpy(), claims["report_date"].to_numpy()
    donor_period, donor_delay = claim_periods(snapshot, grid)
    # Rows follow the ids, which often follow time, so ties are broken out of their order.
    by_recency = np.lexsort((scattered(claims.height), -donor_period))
    wanted = pl.DataFrame({"segment": policies[name] if name else None, "delay": delay})
    donor = np.zeros(len(delay), np.int64)
    for (segment, age), rows in wanted.with_row_index().group_by("segment", "delay"):
        is_alike = (claims["segment"] == (segment or "")).to_numpy()[by_recency]
        pool = by_recency[is_alike] if is_alike.any() else by_recency
        distance = np.abs(donor_delay[pool] - age)
        pool = pool[distance == distance.min()][:MOST_DONORS]
        donor[rows["index"].to_numpy()] = pool[(scattered(rows.height) * len(pool)).astype(int)]

    def moved(days: np.ndarray, source: IntArray, target: IntArray) -> np.ndarray:
        before_end = grid.ends(snapshot.as_of, source[donor]) - days[donor]
        start, end = (grid.ends(snapshot.as_of, target - back) for back in (1, 0))
        return np.maximum(end - before_end, start + 1)

    happened = moved(accident, donor_period, period)
    reported = moved(report, donor_period + donor_delay, period + delay)
    kinds = redated(snapshot, donor, happened, np.maximum(reported, happened))
    has_policy = policies["policy_id"].is_not_null()
    covariates = [
        policies[column.name].cast(column.dtype, strict=False).zip_with(has_policy, column[donor])
        if column.name in policies.columns
        else column[donor]
        for column in snapshot.covariates
    ]
    return kinds, pl.DataFrame(covariates)


def unreported_on_policies(
    snapshot: Snapshot,
    grid: Grid,
    book: RatingCells,
    binnings: Mapping[str, Binning],
    expected: tuple[FloatArray, FloatArray],
    counts: IntArray,
) -> Unreported:
    """Kinds of claim on policies that are picked in proportion to their unreported claims.

    `expected` has those by cell and delay, and those outside the cells by origin and delay.
    `counts` is paths by origins.
    """
    assert snapshot.policies is not None
    inside, outside = expected
    picks, counts = [np.zeros((3, 0), np.int64)], counts.copy()
    for origin in range(len(outside)):
        cells = np.flatnonzero(book.origin == origin)
        weight = np.vstack([inside[cells], outside[origin]]).T
        if weight.sum() < NEGLIGIBLE:
            counts[:, origin] = 0
            continue
        count = int(np.clip(KINDS_A_CLAIM * weight.sum(), FEWEST_KINDS, MOST_KINDS))
        ages, places = np.unravel_index(spread_evenly(weight.ravel(), count), weight.shape)
        picks.append(np.stack([np.full(count, origin), ages, np.append(cells, -1)[places]]))
    group, delay, cell = np.hstack(picks)
    rows = pl.Series(_policy_in(book, cell)).set(pl.Series(cell < 0), None)
    policies = snapshot.policies.select(pl.all().gather(rows))
    kinds = claims_on(snapshot, grid, policies, group + 1 - len(outside), delay)
    table = partial(_by_policy, snapshot.policies, book, binnings, expected, cell)
    return Unreported(*kinds, group, np.ones(len(cell)), counts, table)


def _policy_in(book: RatingCells, cell: IntArray) -> IntArray:
    """A policy in each of these cells, in proportion to its exposure."""
    order = np.argsort(book.cell_of_piece, kind="stable")
    total = np.cumsum(book.pieces.exposure[order] / book.exposure[book.cell_of_piece[order]])
    place = np.searchsorted(total, np.maximum(cell, 0) + scattered(len(cell)).clip(1e-6, 1 - 1e-6))
    return book.pieces.policy[order[place]]


def _by_policy(
    policies: pl.DataFrame,
    book: RatingCells,
    binnings: Mapping[str, Binning],
    expected: tuple[FloatArray, FloatArray],
    cell: IntArray,
    claims: FloatArray,
    cost: FloatArray,
) -> pl.DataFrame:
    """Unreported claims and their reserve by policy, from each kind's mean count and cost a path.

    The kinds are far fewer than the policies, so their costs are smoothed over the rating cells.
    """
    inside, outside = expected[0].sum(axis=1), expected[1].sum()
    is_inside = (cell >= 0) & (claims > 0)
    severity: FloatArray = np.ones(len(inside))
    if is_inside.any():
        levels = {name: book.levels[name][cell[is_inside]] for name in binnings}
        means = cost[is_inside] / claims[is_inside]
        severity = credible_means(binnings, levels, means, claims[is_inside])(
            book.levels, len(inside)
        )
    reserve = inside * severity
    reserve *= cost[cell >= 0].sum() / max(reserve.sum(), 1e-300)
    share = book.pieces.exposure / book.exposure[book.cell_of_piece]
    counts, reserves = (
        sums_by(book.pieces.policy, share * each[book.cell_of_piece], policies.height)
        for each in (inside, reserve)
    )
    table = policies.select(POLICY_COLUMNS).with_columns(unreported_claims=counts, ibnr=reserves)
    if outside > 0:
        rest = pl.DataFrame({"unreported_claims": [outside], "ibnr": [cost[cell < 0].sum()]})
        table = pl.concat([table, rest], how="diagonal")
    return table.filter(pl.col("unreported_claims") > 0)
