"""The panel of claims and periods that development models learn from."""

import math
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot, status_changes
from runoff.models.features.sql import query

# Known as a period begins. A kernel updates those that it uses as it simulates.
HISTORY = ("cumulative_paid", "previous_paid", "payment_count", "time_since_payment", "time_closed")
CLOCKS = ("development", "calendar_period")
STATIC = ("reporting_delay", "first_exposure", "report_period")

# The names that Crevecoeur, Robben and Antonio (2022) give to the same things.
PAPER_NAMES = {
    "dev.year": "development",
    "calendar.year": "calendar_period",
    "rep.delay": "reporting_delay",
    "rep.month": "first_exposure",
    "rep.year": "report_period",
}


@dataclass(frozen=True)
class Panel:
    """Both frames have at least the columns of `panel.sql`, and are sorted by claim and period.

    `past` has the observed periods. `state` has period 1 of each claim that may still move.
    """

    past: pl.DataFrame
    state: pl.DataFrame


def build_panel(snapshot: Snapshot, grid: Grid, only: pl.Series | None = None) -> Panel:
    """The panel on a grid that is counted back from the snapshot's date.

    `only` marks the claims to include, which are then followed to the end even if closed.
    """
    # A fit and its forecast, and the models of a blend, ask for the same panel one after another.
    if only is None:
        if snapshot.derived.get("grid") != grid:
            snapshot.derived.clear()
            snapshot.derived.update(panel=_query_panel(snapshot, grid, None), grid=grid)
        return snapshot.derived["panel"]
    if snapshot.derived.get("grid") == grid:
        whole = snapshot.derived["panel"]
        past, state = (rows.filter(only[rows["claim"]]) for rows in (whole.past, whole.state))
        if state.height == only.sum():
            return Panel(past, state)
    return _query_panel(snapshot, grid, only)


def _query_panel(snapshot: Snapshot, grid: Grid, only: pl.Series | None) -> Panel:
    claims, transactions = snapshot.claims, snapshot.transactions
    days = np.arange(
        np.datetime64(snapshot.claims["report_date"].to_numpy().min(), "D"),
        np.datetime64(snapshot.as_of, "D") + 1,
    )
    largest = float(np.abs(transactions["restated"].to_numpy()).max(initial=1.0))
    unit = 10.0 ** (math.ceil(math.log10(largest)) - 12)
    if only is not None:
        claims, transactions = claims.filter(only), transactions.filter(only[transactions["claim"]])
    changes = status_changes(transactions)
    tables = {
        "calendar": pl.DataFrame(
            {"date": days, "period": grid.period_of(snapshot.as_of, days).astype(np.int32)}
        ),
        "claims": claims.select("claim", "report_date", "close_date", "observed_from"),
        "transactions": transactions.filter(pl.col("paid") != 0).select(
            "claim",
            "date",
            "is_opening_balance",
            amount=(pl.col("restated") / unit).round().cast(pl.Int64),
        ),
        "status_changes": changes.with_row_index("position"),
    }
    follow_closed = only is not None or changes["is_open"].any() or _paid_after_closing(snapshot)
    rows = query(__file__, "panel.sql", tables, unit=unit, follow_closed=follow_closed)
    rows = rows.sort(pl.col("claim").cast(pl.Int64) * 2**20 + pl.col("development"))
    is_past = pl.col("calendar_period") <= 0
    return Panel(past=rows.filter(is_past, "is_observed"), state=rows.filter(~is_past))


def _paid_after_closing(snapshot: Snapshot) -> bool:
    rows = snapshot.transactions
    closed = snapshot.claims["close_date"].gather(rows["claim"])
    return bool(((rows["date"] > closed) & (rows["paid"] != 0)).any())


def static_features(
    claims: pl.DataFrame, covariates: pl.DataFrame, grid: Grid, as_of: date
) -> dict[str, pl.Series]:
    """What does not change as a claim develops, by name: built-in features, then covariates."""
    reported = claims["report_date"].to_numpy()
    built_in = {
        "reporting_delay": (claims["report_date"] - claims["accident_date"]).dt.total_days(),
        "fast_report": claims["report_date"] == claims["accident_date"],
        "first_exposure": pl.Series(grid.share_left(as_of, reported)),
        "report_period": pl.Series(grid.period_of(as_of, reported)),
    }
    return built_in | {feature_name(column.name): column for column in covariates}


def feature_name(covariate: str) -> str:
    """A ledger column's name in a recipe: its own, unless that could be read as something else."""
    taken = (*HISTORY, *CLOCKS, *STATIC, *PAPER_NAMES, "settlement", "payment", "size")
    taken += ("reopening", "recovery", "recovery_size")
    if covariate in taken or "*" in covariate or covariate.startswith("ledger."):
        return "ledger." + covariate.replace("*", "\N{ASTERISK OPERATOR}")
    return covariate


def claim_key(rows: pl.DataFrame, period: str) -> pl.Series:
    """One number for each row that sorts by claim, and then by the column `period`."""
    return rows["claim"].cast(pl.Int64) * 2**32 + rows[period]
