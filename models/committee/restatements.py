"""What a new extract says differently about the time before the last valuation."""

import polars as pl

from runoff.data_contracts.ledger import Snapshot

HALF_A_CENT = 0.005
VANISHED, BACKDATED = "vanished", "added with an earlier report date"
_FIELDS = {
    "accident_date": "accident date",
    "report_date": "report date",
    "segment": "segment",
    "status": "status",
    "case_reserve": "case reserve",
    "limit": "limit",
}


def restatements(then: Snapshot, restated: Snapshot, on_file: pl.Series) -> pl.DataFrame:
    """A row per claim and kind of change between two extracts' snapshots of the same day.

    `on_file` holds every claim id of the new extract. `paid_effect` adds up to the change in what
    had been paid by that day.
    """
    old, new = _described(then), _described(restated)
    gone = old.join(new, on="claim_id", how="anti")
    is_later = pl.col("claim_id").is_in(on_file.implode())
    both = old.join(new, on="claim_id", suffix=" now")
    paid, paid_now = pl.col("paid_to_date"), pl.col("paid_to_date now")
    differs = (paid - paid_now).abs() > HALF_A_CENT
    moved = pl.col("claim_id").is_in(_with_other_payments(then, restated).implode())
    parts = [
        _rows(gone.filter(~is_later), VANISHED, paid, None, -paid),
        _rows(gone.filter(is_later), "now reported later", paid, None, -paid),
        _rows(new.join(old, on="claim_id", how="anti"), BACKDATED, None, paid, paid),
        _rows(both.filter(differs), "paid to date", paid, paid_now, paid_now - paid),
        _rows(both.filter(moved & ~differs), "dates of payments", None, None),
    ]
    shared = [name for name in old.columns if name.startswith("covariate ") and name in new]
    for column, title in (_FIELDS | {name: name for name in shared}).items():
        was, now = pl.col(column), pl.col(f"{column} now")
        changed = _text(both, was).ne_missing(_text(both, now))
        parts.append(_rows(both.filter(changed), title, was, now))
    table = pl.concat(parts)
    return table.sort(-pl.col("paid_effect").abs(), "change", "claim_id")


def _described(snapshot: Snapshot) -> pl.DataFrame:
    status = pl.when("is_open").then(pl.lit("open")).otherwise(pl.lit("closed"))
    covariates = (each.alias(f"covariate {each.name}") for each in snapshot.covariates)
    return snapshot.claims.with_columns(*covariates, status=status)


def _with_other_payments(then: Snapshot, restated: Snapshot) -> pl.Series:
    """The claims on which some day's payments differ."""
    signed = pl.concat(
        each.transactions.select(
            "date",
            claim_id=each.claims["claim_id"].gather(each.transactions["claim"]),
            paid=sign * pl.col("paid"),
        )
        for each, sign in ((then, -1), (restated, 1))
    )
    by_day = signed.group_by("claim_id", "date").agg(pl.col("paid").sum())
    return by_day.filter(pl.col("paid").abs() > HALF_A_CENT)["claim_id"].unique()


def _text(table: pl.DataFrame, value: pl.Expr | None) -> pl.Expr:
    if value is None:
        return pl.lit(None, pl.String)
    is_number = table.clear().select(value).dtypes[0].is_float()
    return (value.round(2) + 0.0 if is_number else value).cast(pl.String)


def _rows(
    table: pl.DataFrame,
    change: str,
    was: pl.Expr | None,
    now: pl.Expr | None,
    paid_effect: pl.Expr | None = None,
) -> pl.DataFrame:
    columns = {
        "change": pl.lit(change),
        "was": _text(table, was),
        "now": _text(table, now),
        "paid_effect": pl.lit(0.0) if paid_effect is None else paid_effect,
    }
    return table.with_columns(**columns).select("claim_id", *columns)
