"""What the rules need to know of a row that the row alone does not show."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl

from runoff.data_contracts.layouts import fields
from runoff.data_contracts.layouts.assembly import previous_evaluation
from runoff.data_contracts.layouts.history import claim, same_as_previous
from runoff.data_contracts.layouts.policies import policy_rows
from runoff.data_contracts.layouts.records import Records
from runoff.data_contracts.ledger import is_first_of_claim

# An extract was appended twice if this share of its rows are copies, or this many in a row.
_COPIED_SHARE, _COPIED_RUN, _FEWEST_COPIES = 0.3, 50, 3
# A payment is outsize at this multiple of the payment that only one in a thousand exceeds.
_OUTSIZE, _FEWEST_PAYMENTS = 100, 100
_YEARS_OF_PAYMENTS = timedelta(days=730)
_DECADE = timedelta(days=3653)
_SAMPLE = 200_000

day = pl.col("date")


def with_repeated_keys(rows: pl.DataFrame, records: Records, keys: list[str]) -> pl.DataFrame:
    """Sort by key and mark rows that share one. Of exact copies one is kept; of others, none."""
    if len(keys) > 1 or not rows[keys[0]].is_sorted():
        rows = rows.sort(*keys, "row")
    if not rows.select(same_as_previous(keys).any()).item():
        return rows.with_columns(is_repeated_key=False)
    content = records.values.drop("row").hash_rows()
    if records.others.width:
        content ^= records.others.hash_rows()
    rows = rows.with_columns(content=content.gather(rows["row"]))
    is_copy = ~pl.col("content").is_first_distinct()
    differ = pl.col("content").n_unique().over(keys) > 1
    has_key = pl.all_horizontal(pl.col(keys).is_not_null())
    return rows.with_columns(
        is_repeated_key=has_key & (is_copy | differ), is_repeat=has_key & is_copy
    ).drop("content")


def appended_again(rows: pl.DataFrame) -> pl.Expr:
    """The copies among these rows, if there are too many to be chance."""
    copies = rows["row"].filter(rows["is_repeat"]).sort().to_numpy().astype(np.int64)
    in_a_row = copies[_COPIED_RUN - 1 :] - copies[: max(len(copies) - _COPIED_RUN + 1, 0)]
    is_many = len(copies) >= max(_FEWEST_COPIES, _COPIED_SHARE * rows.height)
    return pl.col("is_repeat") & bool(is_many or (in_a_row == _COPIED_RUN - 1).any())


def with_policy_references(claims: pl.DataFrame, policies: pl.DataFrame | None) -> pl.DataFrame:
    """Mark claims whose policy is not on file, or did not cover the accident's day."""
    if policies is None or "policy_id" not in claims.columns:
        return claims
    is_known = pl.col("policy_id").is_in(policies["policy_id"].implode()).fill_null(False)
    return claims.with_columns(
        is_unknown_policy=pl.col("policy_id").is_not_null() & ~is_known,
        is_outside_cover=is_known & policy_rows(claims, policies).is_null(),
    )


def claim_numbers(ids: pl.Series, known: pl.Series) -> pl.Series:
    """The position of each id among the known ones, which are sorted, or null."""
    runs = ids.rle().struct.unnest()
    wanted, known = runs["value"], known.rechunk()
    if known.is_empty() or ids.is_empty():
        return pl.repeat(None, len(ids), dtype=pl.UInt32, eager=True)
    # Files are mostly in order of claim, and then one quick search serves a whole run of rows.
    if 2 * len(wanted) < len(ids) or known.hash().n_unique() < len(known):
        numbers = known.search_sorted(wanted).clip(upper_bound=len(known) - 1)
    else:
        by_hash = pd.Index(known.hash().to_numpy()).get_indexer(wanted.hash().to_numpy())
        numbers = pl.Series(by_hash.clip(0), dtype=pl.UInt32)
    found = np.where(known.gather(numbers).eq_missing(wanted), numbers.fill_null(0), len(known))
    repeated = pl.Series(np.repeat(found.astype(np.uint32), runs["len"].to_numpy()))
    return repeated.set(repeated == len(known), None) if found.max() == len(known) else repeated


def with_claim_references(
    rows: pl.DataFrame, claims: pl.DataFrame, all_ids: pl.Series
) -> pl.DataFrame:
    """Give each transaction its claim's number and dates, and mark those that have no claim."""
    numbers = claim_numbers(rows["claim_id"], claims["claim_id"])
    is_lost = numbers.is_null() & rows["claim_id"].is_not_null()
    was_read = rows["claim_id"].is_in(all_ids.implode()) if is_lost.any() else is_lost
    return rows.with_columns(
        *(claims[name].gather(numbers) for name in ("accident_date", "report_date")),
        claim=numbers,
        is_claim_only=False,
        is_unknown_claim=is_lost & ~was_read,
        is_of_rejected_claim=is_lost & was_read,
    )


def is_claim_only(columns: list[str]) -> pl.Expr:
    """In one table, a row without date or money lists a claim that has no transaction yet."""
    amounts = [name for name in (*fields.PAID, *fields.RESERVES) if name in columns]
    has_money = pl.any_horizontal(pl.col(amounts).fill_null(0.0) != 0)
    is_closed = pl.col("is_open").eq_missing(False) if "is_open" in columns else pl.lit(False)
    if "close_date" in columns:
        is_closed &= pl.col("close_date").is_null()
    return day.is_null() & ~has_money & ~is_closed


def of_history(events: pl.DataFrame, evaluations: tuple[date, ...]) -> pl.DataFrame:
    """The ordered events, with the measures of the rules that look across rows."""
    measures = {"is_appended_again": appended_again(events)}
    days = events["date"].gather_every(events.height // _SAMPLE + 1).sort()
    measures["is_far_later"] = day > days[int(0.999 * (len(days) - 1))] + _DECADE
    movement = pl.col("movement")
    sizes = events["movement"].gather_every(events.height // _SAMPLE + 1).abs()
    sizes = sizes.filter(sizes > 0)
    if len(sizes) >= _FEWEST_PAYMENTS:
        measures["is_outsize"] = movement.abs() > _OUTSIZE * (sizes.quantile(0.999, "lower") or 0)
    if "paid" in events.columns:
        stated = [name for name in ("paid", *fields.RESERVES, "is_open") if name in events.columns]
        measures["is_empty_row"] = pl.all_horizontal(pl.col(stated).is_null())
    elif len(sizes):
        measures["may_be_opening_balance"] = (
            is_first_of_claim
            & ~pl.col("is_opening_balance")
            & (pl.col("report_date") < day - _YEARS_OF_PAYMENTS)
            & (movement >= sizes.quantile(0.99, "higher"))
        )
    if evaluations:
        previous = previous_evaluation(evaluations)
        is_listed_next = (claim == claim.shift(-1)) & (previous.shift(-1).fill_null(day) <= day)
        measures |= {
            "is_repeated_evaluation": pl.col("is_conflicting"),
            "is_guessed": pl.lit(False),
            "is_listed_late": is_first_of_claim & (pl.col("report_date") <= previous),
            "is_missed_next": (day < evaluations[-1]) & ~is_listed_next.fill_null(False),
        }
    return events.with_columns(**measures)
