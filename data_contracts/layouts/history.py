"""Checked rows put in order of events, with balances turned into movements."""

from datetime import date

import numpy as np
import polars as pl

from runoff.data_contracts import money
from runoff.data_contracts.layouts import fields
from runoff.data_contracts.ledger import is_first_of_claim
from runoff.data_contracts.settings import LedgerSettings

_BALANCES = ("cumulative_paid", "case_reserve", "incurred")
_MARKS = ("is_repeat", "is_conflicting", "is_guessed")
_DAY_BITS = 17  # Holds every day from 1900 to 2200.
_FIRST_DAY = (date(1900, 1, 1) - date(1970, 1, 1)).days

# A file still counts as chronological if this share of its steps go the other way.
_STRAY_STEPS = 0.02

claim = pl.col("claim")


def claim_day(day: str = "date") -> pl.Expr:
    """One number that sorts by claim and then by day."""
    return claim.cast(pl.Int64) * 2**_DAY_BITS + (pl.col(day).cast(pl.Int64) - _FIRST_DAY)


def same_as_previous(columns: list[str]) -> pl.Expr:
    """Whether a row agrees with the one before it in all these columns."""
    return pl.all_horizontal(pl.col(name).eq_missing(pl.col(name).shift()) for name in columns)


def by_key(rows: pl.DataFrame) -> pl.DataFrame:
    """Sorted by `key`, and otherwise as they were."""
    if rows["key"].is_sorted():
        return rows
    keys, bits = rows["key"].to_numpy(), rows.height.bit_length()
    if int(keys.max()).bit_length() + bits > 63:
        return rows.sort("key", maintain_order=True)
    # Sorting plain numbers with the position in their last bits is several times faster.
    packed = keys << bits | np.arange(rows.height)
    packed.sort()
    return rows[pl.Series((packed & (1 << bits) - 1).astype(np.uint32))]


def in_order(rows: pl.DataFrame, by_type: bool) -> pl.DataFrame:
    """Sort by claim, day and order of events, and mark what only one day's rows can show.

    `is_repeat` marks a row that equals an earlier one. `is_conflicting` marks rows of one day that
    differ in a balance, and `is_guessed` those of them whose order nothing in the file gives.
    """
    rows = by_key(rows.rechunk().with_columns(key=claim_day()))
    keys = rows["key"].to_numpy()
    is_same = np.append(keys[1:] == keys[:-1], False)
    shares_day = pl.Series(np.flatnonzero(is_same | np.roll(is_same, 1)), dtype=pl.UInt32)
    rows = rows.with_columns(is_repeat=False, is_conflicting=False, is_guessed=False)
    if shares_day.is_empty():
        return rows
    tied = rows[shares_day]
    if "case_reserve" in rows.columns:
        before = rows[shares_day.clip(1) - 1]
        tied = tied.with_columns(
            reserve_before=pl.when(claim == before["claim"]).then(before["case_reserve"])
        )
    tied = _order_days(tied.with_columns(position=shares_day), _direction(rows), by_type)
    moved = tied.with_columns(target=shares_day).filter(pl.col("position") != pl.col("target"))
    marks = [rows[name].rechunk().scatter(shares_day, tied[name]) for name in _MARKS]
    if moved.height:
        rows = pl.DataFrame(
            [each.rechunk().scatter(moved["target"], moved[each.name]) for each in rows]
        )
    return rows.with_columns(*marks)


def _direction(rows: pl.DataFrame) -> int:
    """1 if each claim's rows run forwards in the file, -1 if backwards, 0 if neither."""
    if not {*_BALANCES, "is_open"} & set(rows.columns):
        return 0
    is_step = ~is_first_of_claim & (pl.col("key") != pl.col("key").shift())
    is_later = pl.col("row") > pl.col("row").shift()
    forwards, steps = rows.select(a=(is_step & is_later).sum(), b=is_step.sum()).row(0)
    if steps - forwards <= _STRAY_STEPS * steps:
        return 1
    return -1 if forwards <= _STRAY_STEPS * steps else 0


def _order_days(tied: pl.DataFrame, direction: int, by_type: bool) -> pl.DataFrame:
    """Order the rows of each day. Their place in the file counts only where the order matters."""

    def present(*names: str) -> list[str]:
        return [name for name in names if name in tied.columns]

    stamps = present("time", "sequence")
    moment = ["key", *stamps]
    content = present(*fields.PAID, *fields.RESERVES, "payment_type", "is_open", "variant")
    account = [*moment, *(present("payment_type") if by_type else ())]
    differs = [(pl.col(name).min() != pl.col(name).max()) for name in present(*_BALANCES)]
    conflicts = pl.any_horizontal(False, *(each.over(account) for each in differs)).fill_null(False)
    place = pl.col("row").cast(pl.Int64) * direction
    tied = tied.with_columns(is_conflicting=conflicts, place=place)
    order: list[pl.Expr] = [pl.when("is_conflicting").then("place")]
    if direction:
        if "is_open" in content:
            last = pl.col("is_open").sort_by("place").drop_nulls().last().over(moment)
            order.append(pl.col("is_open").eq_missing(last))
    else:
        tied = tied.with_columns(is_guessed="is_conflicting")
        order += _likely_order(tied.columns, moment)
    tied = tied.sort(*moment, *order, *content, "row")
    return tied.with_columns(is_repeat=~pl.struct(*moment, *content).is_first_distinct())


def _likely_order(columns: list[str], moment: list[str]) -> list[pl.Expr]:
    """Totals paid rise, closing comes last, and a payment draws down the reserve before it."""
    order = [pl.col("cumulative_paid")] if "cumulative_paid" in columns else []
    if "is_open" in columns:
        order.append(pl.col("is_open").eq_missing(False))
    if "case_reserve" in columns:
        reserve = pl.col("case_reserve")
        order.append(reserve.eq_missing(0))
        if "paid" in columns:
            drawn_from = (reserve + pl.col("paid")).alias("drawn_from")
            opens_day = (drawn_from - pl.col("reserve_before").first().over("key")).abs() < 0.015
            gap = pl.min_horizontal(
                (drawn_from - reserve.shift(step)).abs() for step in (-2, -1, 1, 2)
            )
            follows = (pl.col("paid") != 0) & (gap.over(moment) < 0.015)
            order.append(pl.when(opens_day).then(0).when(follows).then(2).otherwise(1))
    return order


def with_movements(rows: pl.DataFrame, settings: LedgerSettings) -> pl.DataFrame:
    """Add `movement`, the amount paid on the row, and `reserve`, the case reserve after it."""
    claims = rows["claim"].to_numpy()
    by_type = settings.balances_by == "payment_type"

    def changes(name: str) -> money.Units:
        if name not in _BALANCES:
            return money.to_units(rows[name])
        if not by_type:
            return money.movements(rows[name], claims)
        account = (
            rows.select(pl.struct("claim", "payment_type").rank("dense")).to_series().to_numpy()
        )
        order = np.argsort(account, kind="stable")
        steps = np.empty(rows.height, np.int64)
        steps[order] = money.movements(rows[name].gather(order), account[order])
        return steps

    paid = "paid" if "paid" in rows.columns else "cumulative_paid"
    movement = rows[paid].fill_null(0.0) if paid == "paid" else money.to_amounts(changes(paid))
    held = next((name for name in fields.RESERVES if name in rows.columns), None)
    if held is None:
        reserve = pl.repeat(None, rows.height, dtype=pl.Float64, eager=True)
    elif held == "case_reserve" and not by_type:
        reserve = rows[held]
    else:
        steps = changes(held) - changes(paid) if held == "incurred" else changes(held)
        reserve = money.to_amounts(money.running_totals(steps, claims))
        reserve = reserve.set(rows[held].is_null(), None)
    return rows.with_columns(movement=_unsigned_zero(movement), reserve=_unsigned_zero(reserve))


def _unsigned_zero(amounts: pl.Series) -> pl.Series:
    """`(0.00)` reads as minus zero, which would print, and so hash, differently."""
    return amounts.zip_with(amounts != 0, amounts.abs()) if (amounts == 0).any() else amounts
