"""What was paid since the last valuation, against what its model expected."""

from typing import Any

import numpy as np
import polars as pl

from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import sums_by
from runoff.models.forecast import Forecast

KNOWN, LATE, NEW = "known", "reported late", "new accident"


def claims_since(then: Snapshot, now: Snapshot) -> pl.DataFrame:
    """Each claim of either date, with its `kind` and the `actual` payments dated in between."""
    rows = now.transactions.filter(pl.col("date") > then.as_of)
    actual = sums_by(rows["claim"].to_numpy(), rows["paid"].to_numpy(), now.claims.height)
    kind = (
        pl.when(pl.col("claim_id").is_in(then.claims["claim_id"].implode()))
        .then(pl.lit(KNOWN))
        .when(pl.col("accident_date") > then.as_of)
        .then(pl.lit(NEW))
        .otherwise(pl.lit(LATE))
    )
    present = now.claims.select("claim_id", "segment", kind=kind, actual=pl.Series(actual))
    gone = then.claims.join(present, on="claim_id", how="anti").select("claim_id", "segment")
    return pl.concat([present, gone.with_columns(kind=pl.lit(KNOWN), actual=pl.lit(0.0))])


def by_claim(
    since: pl.DataFrame,
    expected: Forecast,
    opening: pl.DataFrame,
    closing: pl.DataFrame | None,
) -> pl.DataFrame:
    """The claims behind the difference, largest first.

    `opening` and `closing` hold each claim's reserve at the two dates under the earlier model.
    `cost_change` is what was paid plus the change in that reserve. A model without reserves by
    claim gives the actual payments alone.
    """
    table = since.filter(pl.col("kind") != NEW)
    forecasts = {
        "expected": expected.claims,
        "opening_reserve": opening,
        "closing_reserve": closing,
    }
    for name, claims in forecasts.items():
        if claims is None or claims["reserve_mean"].is_null().all():
            table = table.with_columns(pl.lit(None, pl.Float64).alias(name))
        else:
            reserves = claims.select("claim_id", pl.col("reserve_mean").alias(name))
            table = table.join(reserves, on="claim_id", how="left", maintain_order="left")
            table = table.with_columns(pl.col(name).fill_null(0))
    table = table.with_columns(
        difference=pl.col("actual") - pl.col("expected"),
        cost_change=pl.col("actual") + pl.col("closing_reserve") - pl.col("opening_reserve"),
    )
    moved = pl.any_horizontal(pl.col("actual", "expected", "cost_change").fill_null(0) != 0)
    return table.filter(moved).sort(-pl.coalesce("difference", "actual").abs(), "claim_id")


def by_segment(since: pl.DataFrame, expected: Forecast) -> pl.DataFrame:
    """A row per segment, then one for the whole, on the accidents that had already happened.

    `expected` is the earlier model's forecast at the earlier date, up to the later one.
    """
    names = sorted({*expected.groups.segments, *since["segment"].unique()})
    rows = [_compared(since.filter(segment=name), expected, name) for name in names]
    table = pl.DataFrame([*rows, _compared(since, expected, None)], infer_schema_length=None)
    return table.cast({"expected_known": pl.Float64, "expected_late": pl.Float64})


def _compared(claims: pl.DataFrame, forecast: Forecast, segment: str | None) -> dict[str, Any]:
    chosen = np.array([segment in (None, each) for each in forecast.groups.segments])
    total = float(forecast.total.by_year[chosen].sum(axis=(0, 1)).mean())
    rbns, ibnr = (
        part and float(part.by_year[chosen].sum(axis=(0, 1)).mean())
        for part in (forecast.rbns, forecast.ibnr)
    )
    known, late = (float(np.sum(claims.filter(kind=k)["actual"].to_numpy())) for k in (KNOWN, LATE))
    return {
        "segment": segment,
        "expected": total,
        "actual": known + late,
        "difference": known + late - total,
        "expected_known": rbns,
        "actual_known": known,
        "expected_late": ibnr,
        "actual_late": late,
    }
