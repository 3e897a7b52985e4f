"""Triangles, and ledgers whose triangles are known."""

from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest

from runoff.data_contracts.ledger import CLAIM_SCHEMA, TRANSACTION_SCHEMA, Ledger
from runoff.models.triangles.triangle import Triangle


def _table(columns, schema):
    frame = pl.DataFrame(columns)
    absent = [pl.lit(None).alias(name) for name in schema if name not in frame]
    return frame.with_columns(absent).select(list(schema)).cast(schema)


def _ledger(accident, report, payments=None, segment=None, **facts):
    """`payments` has the columns of the transactions; by default a claim pays 100 when reported."""
    accident, report = np.array(accident, dtype="M8[D]"), np.array(report, dtype="M8[D]")
    number = np.arange(len(accident))
    claims = {
        "claim": number,
        "claim_id": [f"{n:07}" for n in number],
        "known_from": report,
        "accident_date": accident,
        "report_date": report,
        "segment": ["all"] * len(number) if segment is None else segment,
    }
    payments = payments or {"claim": number, "date": report, "paid": np.full(len(number), 100.0)}
    payments = payments | {"date": np.array(payments["date"], dtype="M8[D]")}
    transactions = _table(payments, TRANSACTION_SCHEMA).sort("claim", "date", maintain_order=True)
    transactions = transactions.with_columns(pl.col("is_opening_balance").fill_null(False))
    return Ledger(_table(claims, CLAIM_SCHEMA), pl.DataFrame(), transactions, **facts)


@pytest.fixture(scope="session")
def ledger_of():
    return _ledger


@pytest.fixture(scope="session")
def steady():
    """Ten years of accidents to 2020, reported after 200 days and paid thrice, run off in full."""
    rng = np.random.default_rng(1)
    accident = np.datetime64(date(2011, 1, 1)) + rng.integers(0, 3653, 20_000)
    report = accident + rng.exponential(200, len(accident)).astype(int)
    claim = np.repeat(np.arange(len(accident)), 3)
    payments = {
        "claim": claim,
        "date": report[claim] + rng.exponential(350, len(claim)).astype(int),
        "paid": rng.gamma(2, 500, len(claim)),
    }
    return _ledger(accident, report, payments, rng.choice(["home", "motor"], len(accident)))


@pytest.fixture(scope="session")
def auto_bi():
    """Paid motor injury claims of 1969 to 1976: Pittarello (2024), table 2.2."""
    rows = [
        [1904, 5398, 7496, 8882, 9712, 10071, 10199, 10256],
        [2235, 6261, 8691, 10443, 11346, 11754, 12031],
        [2441, 7348, 10662, 12655, 13748, 14235],
        [2503, 8173, 11810, 14176, 15383],
        [2838, 8712, 12728, 15278],
        [2405, 7858, 11771],
        [2759, 9182],
        [2801],
    ]
    return Triangle.of([row + [np.nan] * (8 - len(row)) for row in rows])


@pytest.fixture(scope="session")
def sample():
    """A sample of the chainladder package, as its triangle and as ours."""
    import chainladder

    @cache
    def load(name):
        theirs = chainladder.load_sample(name)
        theirs = theirs["paid"] if name == "quarterly" else theirs
        return theirs, Triangle.of(theirs.values[0, 0])

    return load
