"""Snapshots of tables that are known to be clean. Skipping the contract saves most of the time."""

from datetime import date

import polars as pl

from runoff.data_contracts.ledger import CLAIM_SCHEMA, TRANSACTION_SCHEMA, Ledger
from runoff.models.portfolios import benefits

TODAY = date(2020, 12, 31)


def _in_schema(rows, schema):
    blanks = {name: None for name in schema if name not in rows.columns}
    return rows.with_columns(**blanks).select(schema.names()).cast(schema)


def snapshot_of(claims, payments, today=TODAY, **fields):
    """`fields` are those of a `Ledger`."""
    claims = claims.sort("claim_id").with_row_index("claim")
    events = [payments.join(claims.select("claim_id", "claim"), on="claim_id")]
    if "close_date" in claims.columns:
        events.append(claims.select("claim", date="close_date", paid=0.0, is_open=False))
    events = pl.concat(events, how="diagonal").with_columns(is_opening_balance=False)
    return Ledger(
        _in_schema(
            claims.with_columns(known_from="report_date", segment=pl.lit("all")), CLAIM_SCHEMA
        ),
        claims.drop(*CLAIM_SCHEMA, "close_date", strict=False),
        _in_schema(events, TRANSACTION_SCHEMA).sort("claim", "date", "is_open", "paid"),
        **fields,
    ).as_of(today)


def benefit_tables(claims, *types):
    """Accident benefits with these types of payment."""
    own = {name: benefits.BENEFITS[name] for name in types}
    return benefits.simulate(claims, 0, own)
