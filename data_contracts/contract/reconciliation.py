"""Accounting for every row and every cent: read = used + after the valuation date + quarantined."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import date
from typing import Any

import polars as pl

from runoff.data_contracts import money
from runoff.data_contracts.ledger import Ledger
from runoff.data_contracts.settings import ControlTotal


@dataclass(frozen=True)
class Line:
    """One count of rows, or one amount, and where it went."""

    read: float
    used: float
    after: float
    quarantined: float


@dataclass(frozen=True)
class Control:
    """A figure from the finance system beside the ledger's own."""

    name: str
    expected: float
    found: float
    matches: bool

    @property
    def digits(self) -> int:
        """The decimals to show: two for money, none for a count."""
        return 0 if isinstance(self.expected, int) else 2


@dataclass(frozen=True)
class Reconciliation:
    """The rows of each table, and the money paid, at one valuation date."""

    as_of: date
    rows: dict[str, Line]
    paid: Line
    controls: tuple[Control, ...]

    def as_dict(self) -> dict[str, Any]:
        """The same figures, ready for JSON."""
        controls = [asdict(control) for control in self.controls]
        return {**asdict(self), "as_of": self.as_of.isoformat(), "controls": controls}


@dataclass(frozen=True)
class RowAccount:
    """How many rows were read and quarantined, and the day from which each other one counts."""

    read: int
    quarantined: int
    days: pl.Series


@dataclass(frozen=True)
class PaidAccount:
    """The money in the file, in millionths, and what was left out (`date`, `paid`)."""

    read: int
    quarantined: pl.DataFrame


def paid_account(read: pl.DataFrame, kept: pl.DataFrame, by_type: bool) -> PaidAccount:
    """The money of all rows, from the file's own column and not from the ledger made of it.

    In a file of balances it is each claim's last balance. A rejected balance is made good by any
    later one, so only a claim's last rows can leave money out.
    """
    rejected = read.clear()
    if kept.height < read.height:
        rejected = read.join(kept.select("row"), on="row", how="anti")
    if "paid" in read.columns:
        return PaidAccount(
            money.total(money.to_units(read["paid"])), rejected.select("date", "paid")
        )
    keys = ["claim_id", "payment_type"] if by_type else ["claim_id"]

    def last(rows: pl.DataFrame) -> pl.DataFrame:
        stated = rows.select(*keys, "date", paid="cumulative_paid").drop_nulls("paid")
        return stated.unique(keys, keep="last")

    used = last(kept.with_columns(claim_id=read["claim_id"].gather(kept["row"])))
    left_out = (
        last(rejected.sort("date", "cumulative_paid"))
        .join(used, on=keys, how="left", suffix="_used", nulls_equal=True)
        .filter(pl.col("date_used").is_null() | (pl.col("date") > pl.col("date_used")))
        .select("date", paid=pl.col("paid") - pl.col("paid_used").fill_null(0.0))
    )
    return PaidAccount(_sum(used) + _sum(left_out), left_out)


def _sum(rows: pl.DataFrame, *conditions: pl.Expr) -> int:
    paid = pl.col("paid").filter(*conditions) if conditions else pl.col("paid")
    return money.total(money.to_units(rows.select(paid).to_series()))


def reconcile(
    ledger: Ledger,
    rows: dict[str, RowAccount],
    paid: PaidAccount,
    controls: tuple[Control, ...],
    as_of: date,
) -> Reconciliation:
    """Split what was read at this date."""
    lines = {}
    for name, account in rows.items():
        used, after = int((account.days <= as_of).sum()), int((account.days > as_of).sum())
        lines[name] = Line(account.read, used, after, account.quarantined)
    day = pl.col("date")
    parts = [
        _sum(ledger.transactions, day <= as_of),
        _sum(ledger.transactions, day > as_of),
        _sum(paid.quarantined),
    ]
    if abs(paid.read - sum(parts)) >= money.rounding(ledger.transactions["paid"]) or any(
        line.read != line.used + line.after + line.quarantined for line in lines.values()
    ):
        raise RuntimeError(
            f"The ledger does not add up to what was read: {lines}, {paid.read}, {parts}"
        )
    read, cents = money.cents(paid.read), [money.cents(part) for part in parts]
    # Amounts finer than a cent can round apart. The figure used is kept as it is.
    cents[1 if parts[1] else 2 if parts[2] else 0] += read - sum(cents)
    return Reconciliation(as_of, lines, Line(read / 100, *(each / 100 for each in cents)), controls)


def compare_controls(
    totals: Sequence[ControlTotal], ledger: Ledger, paid: PaidAccount, days_read: pl.Series
) -> tuple[Control, ...]:
    """Each control figure beside the extract's. `days_read` dates every row of transactions."""
    controls = []
    for total in totals:
        end = total.as_of or ledger.last_date
        window = pl.lit(True) | pl.col("date").is_null()
        if total.as_of or total.since:
            window = pl.col("date").is_between(total.since or date.min, total.as_of or date.max)
        span = (f" from {total.since}" if total.since else "") + (
            f" to {end}" if total.as_of else ""
        )
        figures: list[tuple[str, float, float]] = []
        if total.paid is not None:
            found = _sum(ledger.transactions, window) + _sum(paid.quarantined, window)
            figures.append((f"paid{span}", total.paid, money.cents(found) / 100))
        if total.rows is not None:
            figures.append(
                (f"rows{span}", total.rows, days_read.to_frame("date").filter(window).height)
            )
        if total.claims is not None:
            reported = ledger.as_of(end).claims["report_date"] >= (total.since or date.min)
            figures.append((f"claims reported{span}", total.claims, int(reported.sum())))
        if total.case_reserves is not None:
            held = round(ledger.as_of(end).case_reserves or 0.0, 2)
            figures.append((f"case reserves at {end}", total.case_reserves, held))
        for name, expected, ours in figures:
            allowed = total.tolerance if isinstance(expected, float) else 0
            controls.append(Control(name, expected, ours, abs(expected - ours) < allowed + 0.005))
    return tuple(controls)
