"""The ledger in its one canonical form, and the snapshot of it that a model sees."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.inflation import Inflation

WHOLE_PORTFOLIO = "all"

CLAIM_SCHEMA = pl.Schema(
    {
        "claim": pl.UInt32,
        "claim_id": pl.String,
        "known_from": pl.Date,
        "accident_date": pl.Date,
        "report_date": pl.Date,
        "segment": pl.String,
        "policy_id": pl.String,
        "limit": pl.Float64,
    }
)
TRANSACTION_SCHEMA = pl.Schema(
    {
        "claim": pl.UInt32,
        "date": pl.Date,
        "paid": pl.Float64,
        "case_reserve": pl.Float64,
        "is_open": pl.Boolean,
        "payment_type": pl.String,
        "is_opening_balance": pl.Boolean,
    }
)
EVENT_SCHEMA = pl.Schema({"claim": pl.UInt32, "date": pl.Date, "value": pl.Float64})


# For rows in order of claim.
is_first_of_claim = pl.col("claim").ne_missing(pl.col("claim").shift())
is_last_of_claim = pl.col("claim").ne_missing(pl.col("claim").shift(-1))


@dataclass(frozen=True)
class Snapshot:
    """All that was known at the end of one day, and nothing later.

    `claims` has a row per reported claim, in order of `claim_id`, and `claim` is the row's number.
    Beside the ledger's columns it holds `is_open`, `close_date` (null while open), `paid_to_date`,
    `case_reserve`, and `observed_from` (the date of an opening balance, else null).
    `covariates` has the same rows. `transactions` adds `restated`: `paid` in today's prices.
    """

    as_of: date
    claims: pl.DataFrame
    covariates: pl.DataFrame
    transactions: pl.DataFrame
    policies: pl.DataFrame | None
    complete_from: date | None
    fiscal_year_start: int
    evaluation_dates: tuple[date, ...]
    inflation: Inflation
    events: Mapping[str, pl.DataFrame] = field(default_factory=dict)
    # Features that were last built from this snapshot. A changed copy starts without them.
    derived: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def paid_to_date(self) -> float:
        """Payments less recoveries, as they were booked."""
        return float(self.claims["paid_to_date"].to_numpy().sum())

    @property
    def case_reserves(self) -> float | None:
        """The case reserves held, or None if the ledger records none."""
        held = self.claims["case_reserve"]
        return None if held.is_null().all() else float(held.fill_null(0).to_numpy().sum())

    def as_ledger(self) -> "Ledger":
        """The snapshot as a ledger, to be cut at earlier dates. Claims keep today's details."""
        return Ledger(
            self.claims.with_columns(known_from="report_date").select(CLAIM_SCHEMA.names()),
            self.covariates,
            self.transactions.drop("restated"),
            self.policies,
            self.complete_from,
            self.fiscal_year_start,
            self.evaluation_dates,
            self.inflation,
            self.events,
        )

    def digest(self) -> str:
        """SHA-256 of the content: the same for any file format, row order or later rows."""
        facts = (self.as_of, self.complete_from, self.fiscal_year_start, self.inflation)
        digest = hashlib.sha256(repr((facts, self.evaluation_dates)).encode())
        tables = (self.claims, self.covariates, self.transactions, self.policies)
        for table in (*tables, *self.events.values()):
            if table is not None and table.width:
                for part in table.iter_slices(500_000):
                    digest.update(part.write_csv(float_precision=6).encode())
        return digest.hexdigest()


@dataclass(frozen=True)
class Ledger:
    """A validated claim history. Every accepted layout is brought to this form.

    `claims` (`CLAIM_SCHEMA`) has a row for each version of a claim, sorted by `claim` and
    `known_from`; only a layout that repeats the claim's fields can give more than one. `claim`
    numbers the ids in sorted order. `covariates` has the same rows, under the user's own names,
    each column text or float.

    `transactions` (`TRANSACTION_SCHEMA`) is sorted by claim and then in order of events, and no row
    precedes its claim's first `known_from`. `paid` is the movement, never null. `case_reserve` and
    `is_open` are the state after the row, null where the row does not say. A closing date is a row
    that pays nothing.

    `evaluation_dates` are the dates of a loss run, and empty for any other layout. `events`
    holds, for each of the columns that the settings list as such, its occurrences (`EVENT_SCHEMA`).
    """

    claims: pl.DataFrame
    covariates: pl.DataFrame
    transactions: pl.DataFrame
    policies: pl.DataFrame | None = None
    complete_from: date | None = None
    fiscal_year_start: int = 1
    evaluation_dates: tuple[date, ...] = ()
    inflation: Inflation = field(default_factory=Inflation)
    events: Mapping[str, pl.DataFrame] = field(default_factory=dict)

    @property
    def last_date(self) -> date:
        """The date of the latest record."""
        dates = [self.claims["known_from"].max(), self.transactions["date"].max()]
        return max(day for day in (*dates, *self.evaluation_dates) if isinstance(day, date))

    def as_of(self, day: date) -> Snapshot:
        """The ledger as it stood at the end of this day."""
        versions = self.claims.with_row_index("row").filter(pl.col("known_from") <= day)
        claims = versions.filter(is_last_of_claim)
        if claims.is_empty():
            raise InputError(
                f"No claim is on file by {day}: the first is known from "
                f"{self.claims['known_from'].min()!s}. Choose a later valuation date."
            )
        renumbered = np.zeros(self.claims["claim"][-1] + 1, dtype=np.uint32)
        renumbered[claims["claim"].to_numpy()] = np.arange(claims.height)
        inflation = self.inflation.as_of(day)
        past = self.transactions.filter(pl.col("date") <= day)
        past = past.with_columns(
            claim=pl.Series(renumbered[past["claim"].to_numpy()]),
            restated=past["paid"] * pl.Series(inflation.restatement(past["date"].to_numpy())),
        )
        policies, events = self.policies, {}
        for name, rows in self.events.items():
            is_known = pl.col("claim").is_in(claims["claim"].implode())
            seen = rows.filter(pl.col("date") <= day, is_known)
            events[name] = seen.with_columns(claim=pl.Series(renumbered[seen["claim"].to_numpy()]))
        return Snapshot(
            as_of=day,
            claims=_with_state(claims.drop("row", "claim", "known_from"), past),
            covariates=self.covariates[claims["row"]] if self.covariates.width else pl.DataFrame(),
            transactions=past,
            policies=None if policies is None else policies.filter(pl.col("start_date") <= day),
            complete_from=self.complete_from,
            fiscal_year_start=self.fiscal_year_start,
            evaluation_dates=tuple(each for each in self.evaluation_dates if each <= day),
            inflation=inflation,
            events=events,
        )


def _with_state(claims: pl.DataFrame, transactions: pl.DataFrame) -> pl.DataFrame:
    """Add each claim's state after its last transaction."""

    def latest(rows: pl.DataFrame, column: str) -> pl.Series:
        last = rows.select("claim", column).filter(is_last_of_claim)
        empty = pl.repeat(None, claims.height, dtype=last[column].dtype, eager=True)
        return empty.scatter(last["claim"], last[column])

    changes = status_changes(transactions)
    is_open = latest(changes, "is_open").fill_null(True)
    reserves = transactions.select("claim", "case_reserve").drop_nulls()
    # Summed in row order, so that the total does not depend on the number of threads.
    paid = np.bincount(
        transactions["claim"].to_numpy(), transactions["paid"].to_numpy(), claims.height
    )
    return claims.with_row_index("claim").with_columns(
        is_open=is_open,
        close_date=pl.when(~is_open).then(latest(changes, "date")),
        paid_to_date=pl.Series(paid, dtype=pl.Float64),
        case_reserve=latest(reserves, "case_reserve"),
        observed_from=latest(transactions.filter("is_opening_balance"), "date"),
    )


def status_changes(transactions: pl.DataFrame) -> pl.DataFrame:
    """Each closing and reopening (`claim`, `date`, `is_open`). A claim starts open."""
    before = pl.when(is_first_of_claim).then(True).otherwise(pl.col("is_open").shift(1))
    stated = transactions.select("claim", "date", "is_open").drop_nulls()
    return stated.filter(pl.col("is_open") != before)
