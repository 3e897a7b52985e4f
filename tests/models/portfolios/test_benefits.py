"""The generated accident benefits."""

from dataclasses import replace

import polars as pl
import pytest
from support import generated_snapshot

from runoff.models.portfolios import benefits


def test_the_scenario_is_a_ledger_with_three_types_of_payment():
    snapshot = generated_snapshot("accident-benefits", 300)
    types = snapshot.transactions.filter(pl.col("paid") != 0)["payment_type"]
    assert set(types) == {"medical", "disability", "expense"}
    assert set(snapshot.covariates.columns) == set(benefits.COVARIATES)


def test_payments_fall_while_a_claim_is_open_and_at_the_stated_rate():
    steady = replace(benefits.BENEFITS["medical"], effect=0.0)
    claims, payments = benefits.simulate(20_000, 0, {"medical": steady})
    joined = payments.join(claims, on="claim_id")
    assert joined["date"].is_between(joined["report_date"], joined["close_date"]).all()
    plain = pl.all_horizontal(
        pl.col(name) == level
        for name, level in zip(
            benefits.COVARIATES, ("multi vehicle", "central", "25 to 60"), strict=True
        )
    )
    days = (pl.col("close_date") - pl.col("report_date")).dt.total_days() + 1
    later_days = claims.filter(plain).select((days - 91).clip(0).sum()).item()
    later = joined.filter(plain, (pl.col("date") - pl.col("report_date")).dt.total_days() >= 91)
    assert later.height / (later_days / 91) == pytest.approx(0.8 * steady.rate, rel=0.05)
