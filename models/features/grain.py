"""Choosing the length of a period from the data."""

import numpy as np
import polars as pl

from runoff.data_contracts.grid import DAYS_A_YEAR, Dates, Grid
from runoff.data_contracts.ledger import Snapshot

FEWEST_PERIODS = 6
FEWEST_IN_SEGMENT = 100
LEAST_CARRIED_OVER = 0.15
# Payments fall on recording days if no more than this share of them lies between.
MOST_STRAY = 0.02
FEWEST_ON_RECORDING_DAY, SHORTEST_MONTH = 5, 28


def recording_dates(snapshot: Snapshot) -> Dates:
    """The evaluations of a loss run, or the days a month or more apart on which payments fall.

    A ledger that is kept day by day has none.
    """
    if snapshot.evaluation_dates:
        return np.array(snapshot.evaluation_dates, dtype="M8[D]")
    paid = snapshot.transactions.filter(pl.col("paid") != 0, ~pl.col("is_opening_balance"))
    days, counts = np.unique(paid["date"].to_numpy(), return_counts=True)
    is_busy = counts >= max(FEWEST_ON_RECORDING_DAY, counts.max(initial=0) * MOST_STRAY)
    is_apart = (np.diff(days[is_busy]).astype(np.int64) >= SHORTEST_MONTH).all()
    return days[is_busy & is_apart & (counts[~is_busy].sum() <= MOST_STRAY * counts.sum())]


def recording_months(snapshot: Snapshot) -> int | None:
    """The usual number of months between the `recording_dates`."""
    gaps = np.diff(recording_dates(snapshot)).astype(np.int64)
    if not len(gaps):
        return None
    return max(1, round(float(np.median(gaps)) * 12 / DAYS_A_YEAR))


def choose_grid(snapshot: Snapshot, given: str | None = None) -> Grid:
    """The `given` grid, or the longest with enough periods on file and claims that outlast one.

    Long periods are preferred because errors in what a model feeds back compound with each step.
    A ledger that is recorded at intervals can only be cut at whole numbers of them.
    """
    if given:
        return Grid.parse(given)
    step = recording_months(snapshot) or 1
    months = [each for each in (12, 6, 4, 3, 2, 1) if each % step == 0] if step > 1 else [12, 3, 1]
    reported = snapshot.claims["report_date"].to_numpy()
    closed = snapshot.claims["close_date"].fill_null(snapshot.as_of).to_numpy()
    for length in months:
        grid = Grid(length, "month")
        first = grid.period_of(snapshot.as_of, reported)
        # A few stray early claims do not make a long history.
        if 1 - np.quantile(first, 0.02, method="higher") >= FEWEST_PERIODS:
            outlasts = grid.period_of(snapshot.as_of, closed) > first
            if outlasts[first < 0].mean() >= LEAST_CARRIED_OVER:
                return grid
    return Grid(months[-1] if months else step, "month")


def periods_a_year(grid: Grid) -> int:
    """The number of periods that come nearest to a year."""
    return max(round(1 / grid.years), 1)


def grid_notes(snapshot: Snapshot, grid: Grid) -> tuple[str, ...]:
    """A warning where the grid does not suit the way the ledger is recorded."""
    step = recording_months(snapshot)
    if step is None or (grid.unit == "month" and grid.length % step == 0):
        return ()
    return (
        f"The ledger is recorded every {Grid(step, 'month')}, which does not divide the grid "
        f"({grid}), so periods hold unequal shares of the payments. Choose a grid that it divides.",
    )


def thin_segments(snapshot: Snapshot) -> tuple[str, ...]:
    """A note where the ledger, or a segment of it, is too small to be credible."""
    sizes = snapshot.claims["segment"].value_counts(name="claims").sort("segment")
    thin = sizes.filter(pl.col("claims") < FEWEST_IN_SEGMENT)
    if thin.is_empty():
        return ()
    if sizes.height == 1:
        return (
            f"With only {snapshot.claims.height} claims, the model stays close to plain averages "
            "and its range is a rough guide.",
        )
    names = ", ".join(f'"{name}" ({count})' for name, count in thin.head(10).iter_rows())
    return (
        f"Segments with few claims are modelled much like the rest of the portfolio: {names}"
        f"{' and others' if thin.height > 10 else ''}.",
    )
