"""The multi-state features as covariates of hierarchical layers, on those layers' own grid."""

from dataclasses import replace
from functools import partial

import polars as pl

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.development.hierarchical.options import HierarchicalRecipe
from runoff.models.development.mcube.features.multistate import PAPER_NAMES, Timeline, build_stays
from runoff.models.features.history import History, Move, Rule
from runoff.models.features.panel import claim_key


def state_history(recipe: HierarchicalRecipe, grid: Grid) -> History:
    """`state`, `last_payment` and `time_in_state`. Amounts carry forward up to `min_payment`."""
    least = recipe.mcube.min_payment
    on_payment = partial(Rule, source="_carried", test="_carried", above=least)
    rules = (
        Rule("_carried", Move(times=1)),
        on_payment("state", Move(add=1), Move()),
        on_payment("last_payment", Move(keep=0, times=1), Move()),
        on_payment("time_in_state", Move(keep=0, add=1), Move(add=1)),
        on_payment("_carried", Move(keep=0), Move()),
    )
    columns = partial(_columns, grid, least)
    return History(rules, columns, at_reporting={"time_in_state": 1}, aliases=PAPER_NAMES)


def _columns(grid: Grid, least: float, snapshot: Snapshot, rows: pl.DataFrame) -> pl.DataFrame:
    # Closing has layers of its own there, so only a payment ends a stay.
    payments = snapshot.transactions.with_columns(is_open=pl.lit(None, pl.Boolean))
    stays = build_stays(Timeline(replace(snapshot, transactions=payments), grid, "calendar"), least)
    after = claim_key(stays, "entered").search_sorted(claim_key(rows, "development"), "left")
    stay = stays[after - 1]
    return stay.select(
        "state",
        pl.col("last_payment").fill_null(0),
        time_in_state=rows["development"] - stay["entered"],
        _carried=rows["cumulative_paid"] - stay["cumulative_paid"],
    )
