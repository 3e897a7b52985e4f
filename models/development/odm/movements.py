"""Each claim's payments and case reserves by period, as the layers see them."""

import numpy as np
import polars as pl

from runoff.data_contracts.errors import SettingsError, suggest
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray
from runoff.models.features.panel import Panel, build_panel
from runoff.models.features.sql import query
from runoff.models.treaty import Priority

# A change of the reserve below this share of it is the rounding of the books.
ROUNDING = 1e-4
# An increase is major if it adds more than this share of the incurred.
MAJOR_SHARE = 0.5


def build_movements(snapshot: Snapshot, grid: Grid, min_movement: float) -> Panel:
    """The panel with case reserves, small movements merged, and the features of `kernel.py`."""
    panel = build_panel(snapshot, grid)
    rows = pl.concat([panel.past, panel.state]).sort("claim", "calendar_period")
    rows = _small_movements_merged(_with_case_reserves(rows, snapshot, grid), min_movement)
    rows = _with_features(rows)
    is_past = pl.col("calendar_period") <= 0
    return Panel(rows.filter(is_past), rows.filter(~is_past))


def _with_case_reserves(rows: pl.DataFrame, snapshot: Snapshot, grid: Grid) -> pl.DataFrame:
    balances = snapshot.transactions.select("claim", "date", "case_reserve").drop_nulls()
    dates = balances["date"].to_numpy()
    balances = balances.with_row_index("position").with_columns(
        period=pl.Series(grid.period_of(snapshot.as_of, dates), dtype=pl.Int32),
        restatement=pl.Series(snapshot.inflation.restatement(dates)),
    )
    periods = rows.select("claim", "calendar_period").with_row_index("position")
    held = query(__file__, "case_reserves.sql", {"balances": balances, "periods": periods})
    # Whatever the books say, a closed claim holds nothing.
    return rows.with_columns(
        reserve=held["held_before"] * (rows["time_closed"] == 0),
        reserve_after=held["held_after"] * ~rows["settlement"],
        paid=pl.col("size") - pl.col("recovery_size"),
    )


def _small_movements_merged(rows: pl.DataFrame, least: float) -> pl.DataFrame:
    """Let a payment or a revision below `least` wait for the next, or for settlement.

    Nothing vanishes: what waits to be paid stays in the reserve, and the state that a simulation
    starts from is that of the books.
    """
    names = ("paid", "cumulative_paid", "previous_paid", "reserve", "reserve_after")
    paid, total, previous, before, after = (rows[name].to_numpy().copy() for name in names)
    settles, is_past = rows["settlement"].to_numpy(), rows["calendar_period"].to_numpy() <= 0
    goes_on = np.append(np.diff(rows["claim"].to_numpy()) == 0, False) & np.roll(is_past, -1)
    revision = np.zeros(rows.height)
    now = np.flatnonzero(rows["claim"].is_first_distinct().to_numpy() & is_past)
    waiting = np.zeros(len(now))
    while len(now):
        due = paid[now] + waiting
        paid[now] = np.where((np.abs(due) >= least) | settles[now], due, 0)
        waiting = due - paid[now]
        left = np.maximum(before[now] - np.maximum(paid[now], 0), 0)
        left[left <= ROUNDING * before[now]] = 0
        wanted = np.where(after[now] > 0, np.maximum(after[now] + waiting, 0), 0)
        is_revised = np.abs(wanted - left) > np.maximum(least * (1 - 1e-9), ROUNDING * before[now])
        revision[now] = np.where(is_revised & ~settles[now], wanted - left, 0)
        after[now] = np.where(is_revised | settles[now], wanted, left)
        now, waiting = now[goes_on[now]] + 1, waiting[goes_on[now]]
        total[now] -= waiting
        before[now], previous[now] = after[now - 1], paid[now - 1]
    merged = dict(zip(names, (paid, total, previous, before, after), strict=True))
    return rows.with_columns(revision=revision, **merged)


def _with_features(rows: pl.DataFrame) -> pl.DataFrame:
    reserve, paid, incurred = pl.col("reserve"), pl.col("paid"), pl.col("incurred")
    follows = pl.col("claim").eq_missing(pl.col("claim").shift(1))
    earlier = pl.when(follows).then(incurred.shift(1)).otherwise(0.0)
    first = incurred.filter(pl.col("development") > 1).first().over("claim")
    first = pl.when(pl.col("development") > 1).then(first).otherwise(0.0)
    payment = paid.clip(lower_bound=0)
    return rows.with_columns(incurred=pl.col("cumulative_paid") + reserve).with_columns(
        paid_share=pl.when(incurred > 0).then(1 - reserve / incurred).otherwise(0.0),
        first_incurred=first,
        previous_change=_change(earlier, incurred),
        total_change=_change(first, incurred),
        payment=paid > 0,
        increase_paid=payment,
        reserve_left=pl.when(payment < reserve * (1 - ROUNDING))
        .then(reserve - payment)
        .otherwise(0),
        reserve_used=pl.when(reserve > 0).then(payment / reserve).otherwise(0.0),
    )


def _change(earlier: pl.Expr, later: pl.Expr) -> pl.Expr:
    """A change as a share of the larger amount, so that it is bounded both ways."""
    larger = pl.max_horizontal(earlier, later)
    return pl.when(larger > 0).then((later - earlier) / larger).otherwise(0.0)


def with_outcomes(past: pl.DataFrame, priority: FloatArray, least: float) -> pl.DataFrame:
    """Add the outcome of every layer. `priority` is by claim."""
    paid, revision, after = pl.col("paid"), pl.col("revision"), pl.col("reserve_after")
    reserve = pl.col("reserve")
    excess = paid + after - pl.lit(priority[past["claim"].to_numpy()])
    return past.with_columns(
        above_priority=(excess > least) & (after > 0) & (paid >= 0),
        excess_incurred=excess,
        pct_paid=paid / pl.when(reserve > 0).then(reserve).otherwise(paid + after),
        within_reserve=paid < reserve * (1 - ROUNDING),
        pays_reserve=(paid - reserve).abs() <= reserve * ROUNDING,
        recovery=paid < 0,
        recovery_size=-paid,
        holds_reserve=after > 0,
        initial_reserve=after,
        change_reserve=revision != 0,
        reserve_is_zero=after == 0,
        change_reserve_pos=revision > 0,
        major_increase=revision > MAJOR_SHARE * pl.col("incurred"),
        increase_reserve=revision,
        pct_decrease_reserve=-revision / pl.col("reserve_left"),
    )


def priorities(priority: Priority | None, columns: pl.DataFrame, rows: int) -> FloatArray:
    """The reporting priority of each row of claims or policies. A gap means none."""
    if not isinstance(priority, str):
        return np.full(rows, priority or 0.0)
    if priority not in columns.columns:
        raise SettingsError(
            f'[reinsurance] priority names "{priority}", which is no covariate of the ledger. '
            + (suggest(priority, columns.columns) if columns.width else "Give an amount.")
        )
    amounts = columns[priority].cast(pl.Float64, strict=False)
    if amounts.null_count() > columns[priority].null_count() or (amounts < 0).any():
        raise SettingsError(
            f'[reinsurance] priority names "{priority}", which holds more than amounts from 0 up. '
            "Correct the column, or name another."
        )
    return amounts.fill_null(0).to_numpy()
