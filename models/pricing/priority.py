"""A common reporting priority: Crevecoeur, Antonio, Desmedt and Masquelein (2023), 4.2.1."""

import math

import polars as pl

from runoff.data_contracts.errors import ModelError
from runoff.data_contracts.layouts.policies import policy_rows
from runoff.data_contracts.ledger import CLAIM_SCHEMA, TRANSACTION_SCHEMA, Ledger, Snapshot
from runoff.models.arrays import BoolArray, FloatArray
from runoff.models.development.odm.movements import priorities
from runoff.models.treaty import Priority, Treaty


def usual_common_priority(
    snapshot: Snapshot, priority: Priority | None, treaty: Treaty | None
) -> float | None:
    """The lowest common priority that keeps all the business, if it lies below the layer.

    Under priorities that differ, or that inflation has eroded, the claims on file are a mix of
    sizes that the coming year will not repeat.
    """
    columns, days = snapshot.covariates, snapshot.claims["accident_date"]
    highest = _restated(snapshot, priority, columns, days).max()
    policies = snapshot.policies
    if policies is not None and (not isinstance(priority, str) or priority in policies.columns):
        highest = _restated(snapshot, priority, policies, policies["end_date"]).max(initial=0)
    return float(math.ceil(highest)) if treaty and 0 < highest <= treaty.deductible else None


def _restated(
    snapshot: Snapshot, priority: Priority | None, columns: pl.DataFrame, days: pl.Series
) -> FloatArray:
    """Each row's priority, from the money of its day to today's prices."""
    return priorities(priority, columns, len(days)) * snapshot.inflation.restatement(
        days.to_numpy()
    )


def above_common_priority(
    snapshot: Snapshot, common: float, priority: Priority | None
) -> tuple[Snapshot, tuple[str, ...]]:
    """The ledger as it would be had every claim been reported on first reaching `common`.

    `common` is in today's prices. Business whose reporting `priority` was higher cannot show all
    such claims, so it is left out, and a note says so.
    """
    is_seen, policies, notes = _eligible(snapshot, common, priority)
    rows = _from_crossing(snapshot, common).filter(pl.lit(is_seen).gather("claim"))
    if rows.is_empty():
        raise ModelError(
            f"No claim reaches a common priority of {common:,.0f} among the business whose own "
            "priority is no higher. Choose another, between the lowest priority and the deductible."
        )
    first = rows.filter(pl.col("claim").is_first_distinct())
    claims = snapshot.claims[first["claim"]].with_columns(
        claim=pl.int_range(pl.len(), dtype=pl.UInt32),
        known_from=first["date"],
        report_date=first["date"],
    )
    transactions = rows.with_columns(claim=pl.col("claim").rank("dense") - 1)
    # Under one priority, the one that the business was written with tells nothing.
    dropped = [priority] if isinstance(priority, str) else []
    covariates = [each[first["claim"]] for each in snapshot.covariates if each.name not in dropped]
    ledger = Ledger(
        claims.select(*CLAIM_SCHEMA),
        pl.DataFrame(covariates),
        transactions.select(*TRANSACTION_SCHEMA),
        None if policies is None else policies.drop(dropped, strict=False),
        snapshot.complete_from,
        snapshot.fiscal_year_start,
        snapshot.evaluation_dates,
        snapshot.inflation,
    )
    return ledger.as_of(snapshot.as_of), notes


def _eligible(
    snapshot: Snapshot, common: float, priority: Priority | None
) -> tuple[BoolArray, pl.DataFrame | None, tuple[str, ...]]:
    """Which claims, and the policies, whose own priority in today's prices is no higher."""
    claims, policies = snapshot.claims, snapshot.policies

    def is_low_enough(columns: pl.DataFrame, days: pl.Series) -> BoolArray:
        return _restated(snapshot, priority, columns, days) <= common * (1 + 1e-9)

    if policies is None or (isinstance(priority, str) and priority not in policies.columns):
        is_seen = is_low_enough(snapshot.covariates, claims["accident_date"])
        if policies is not None and not is_seen.all():
            raise ModelError(
                f"Some claims have a priority above {common:,.0f}, but the policies have no column "
                f'"{priority}" to tell whose exposure to leave out. Add the column.'
            )
        left_out = f"{(~is_seen).sum():,} claims"
        kept = is_seen
    else:
        kept = is_low_enough(policies, policies["end_date"])
        rows = policy_rows(claims, policies)
        is_seen = pl.Series(kept).gather(rows).fill_null(False).to_numpy()
        if rows.has_nulls():
            by_claim = is_low_enough(snapshot.covariates, claims["accident_date"])
            is_seen = is_seen | rows.is_null().to_numpy() & by_claim
        left_out = f"{(~kept).sum():,} of {len(kept):,} policies"
        policies = policies.filter(kept)
    note = (
        f"At a common priority of {common:,.0f}, {left_out} are left out: their own priority, in "
        "today's prices, is higher."
    )
    return is_seen, policies, () if kept.all() else (note,)


def _from_crossing(snapshot: Snapshot, common: float) -> pl.DataFrame:
    """Transactions from the day on which a claim's incurred first ended at `common` or more.

    The first holds all that was paid until then, in the money of its own day.
    """
    rows = snapshot.transactions
    factor = pl.lit(snapshot.inflation.restatement(rows["date"].to_numpy()))
    rows = rows.with_columns(
        pl.col("case_reserve", "is_open").forward_fill().over("claim"),
        total=pl.col("restated").cum_sum().over("claim"),
        factor=factor,
    )
    held = pl.col("case_reserve").fill_null(0).clip(0) * pl.col("is_open").fill_null(True)
    incurred = pl.col("total") + held * pl.col("factor")
    ends_day = pl.struct("claim", "date").is_last_distinct()
    rows = rows.with_columns(reaches=ends_day & (incurred >= common))
    rows = rows.filter(pl.col("reaches").cum_max().over("claim"))
    is_first = pl.col("claim").is_first_distinct()
    return rows.with_columns(
        paid=pl.when(is_first).then(pl.col("total") / pl.col("factor")).otherwise("paid")
    )
