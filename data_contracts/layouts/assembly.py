"""Checked rows of any layout, brought to the canonical claims and transactions."""

from datetime import date, timedelta

import numpy as np
import polars as pl

from runoff.data_contracts.grid import DAYS_A_YEAR
from runoff.data_contracts.layouts import covariates
from runoff.data_contracts.layouts.extract import Extract
from runoff.data_contracts.layouts.history import by_key, claim, claim_day, same_as_previous
from runoff.data_contracts.layouts.records import Records
from runoff.data_contracts.ledger import (
    CLAIM_SCHEMA,
    TRANSACTION_SCHEMA,
    WHOLE_PORTFOLIO,
    is_first_of_claim,
    is_last_of_claim,
)
from runoff.data_contracts.readers.headers import name_key
from runoff.data_contracts.settings import LedgerSettings

CLAIM_FACTS = ("accident_date", "report_date", "close_date", "policy_id", "limit")
# A claim reported this long before the ledger begins has a past that is not on file.
UNSEEN_PAST = timedelta(days=366)
_OPENING_TYPES = r"(?i)^(opening[ _-]?balance|(balance[ _-])?brought[ _-]forward|migrat(ed|ion))"

day, report, accident, close = map(pl.col, ("date", "report_date", "accident_date", "close_date"))


def completed(rows: pl.DataFrame, schema: pl.Schema) -> pl.DataFrame:
    """The rows with an empty column for each name of the schema that they lack."""
    absent = {name: pl.lit(None, kind) for name, kind in schema.items() if name not in rows.columns}
    return rows.with_columns(**absent)


def _of_first_row(value: pl.Expr) -> pl.Expr:
    """On each row, the value on its claim's first row."""
    return value.gather(pl.when(is_first_of_claim).then(pl.int_range(pl.len())).forward_fill())


def previous_evaluation(evaluations: tuple[date, ...]) -> pl.Expr:
    """The evaluation before a row's own; null for the first."""
    before = pl.Series([None, *evaluations[:-1]], dtype=pl.Date)
    return day.replace_strict(pl.Series(evaluations), before)


def claims_of_two_tables(claims: pl.DataFrame, events: pl.DataFrame) -> pl.DataFrame:
    """One version of each claim, known from its report date or from an earlier transaction."""
    firsts = events.select("claim", "date").filter(is_first_of_claim)
    first_day = pl.repeat(None, claims.height, dtype=pl.Date, eager=True)
    first_day = first_day.scatter(firsts["claim"], firsts["date"])
    known = pl.min_horizontal(report, first_day)
    return claims.with_columns(report_date=known, known_from=known)


def claims_of_one_table(rows: pl.DataFrame, evaluations: tuple[date, ...]) -> pl.DataFrame:
    """A version of its claim for each row, from ordered rows that all have a date."""
    earliest = pl.min_horizontal(report, _of_first_row(day))
    if evaluations:
        # Nobody knew of the claim at the evaluation that did not list it.
        unlisted = _of_first_row(previous_evaluation(evaluations)) + timedelta(days=1)
        reported, known = pl.max_horizontal(earliest, accident, unlisted), day
    else:
        reported = pl.max_horizontal(earliest, accident)
        known = pl.when(is_first_of_claim).then(reported).otherwise(day)
    return rows.with_columns(report_date=reported, known_from=known)


def canonical_claims(
    versions: pl.DataFrame, extract: Extract
) -> tuple[pl.DataFrame, pl.DataFrame, list[str]]:
    """The claims, their covariates, and notes. Versions that change nothing are dropped."""
    settings = extract.settings.ledger
    cells, texts = covariates.chosen(extract.claims, settings)
    values = pl.DataFrame()
    notes: list[str] = []
    segment = pl.lit(WHOLE_PORTFOLIO)
    if cells.width:
        ages = versions.select(pl.col("known_from").cast(pl.Int64) * 2**32 + claim).to_series()
        values, notes = covariates.typed(
            cells[versions["row"]], ages, texts, extract.claims, settings
        )
    if settings.segment:
        name = next(each for each in values.columns if name_key(each) == name_key(settings.segment))
        segment = pl.lit(values[name].fill_null(covariates.NO_SEGMENT))
    claims = completed(versions.with_columns(segment=segment), CLAIM_SCHEMA).select(*CLAIM_SCHEMA)
    if extract.is_one_table:
        numbered = (column.alias(str(number)) for number, column in enumerate(values))
        both = claims.with_columns(*numbered).with_row_index("position")
        is_overtaken = same_as_previous(["claim", "known_from"]).shift(-1, fill_value=False)
        compared = [name for name in both.columns if name not in ("position", "known_from")]
        kept = both.filter(~is_overtaken).filter(~same_as_previous(compared))["position"]
        claims, values = claims[kept], values[kept] if values.width else values
    return claims.rechunk(), values, notes


def with_opening_balances(
    events: pl.DataFrame, evaluations: tuple[date, ...], settings: LedgerSettings
) -> pl.DataFrame:
    """Mark the rows that stand for a claim's past, not for a payment of their day."""
    is_opening = pl.lit(False)
    on_first_day = day == _of_first_row(day)
    if settings.opening_balances:
        is_opening = on_first_day & day.is_in(settings.opening_balances) & (report < day)
    elif settings.opening_balances is None and events.height:
        start = events.select(day.min()).item()
        is_old = report < start - UNSEEN_PAST
        if evaluations:
            since = previous_evaluation(evaluations).fill_null(start)
            has_past = (day == start) | (pl.col("movement") != 0)
            is_opening = on_first_day & (report < since - UNSEEN_PAST) & has_past
        elif events.select(claim.filter((day == start) & is_old).n_unique()).item() > 1:
            is_opening = (day == start) & is_old
        if "payment_type" in events.columns:
            kinds = events["payment_type"].unique()
            if len(labels := kinds.filter(kinds.str.contains(_OPENING_TYPES))):
                is_opening |= on_first_day & pl.col("payment_type").is_in(labels.to_list())
    return events.with_columns(is_opening_balance=is_opening).with_columns(
        pl.col("is_opening_balance").fill_null(False)
    )


def _closings(rows: pl.DataFrame) -> pl.DataFrame:
    """A row that pays nothing for each closing date, and for each one that is taken back."""
    if "date" not in rows.columns:
        return rows.select("claim", date=close, is_open=False).drop_nulls()
    changes = rows.with_columns(
        is_first=is_first_of_claim, was=pl.when(~is_first_of_claim).then(close.shift())
    )
    changes = changes.filter(close.ne_missing(pl.col("was")))
    # A date that a later row is the first to give was not known before that row.
    closed = pl.when("is_first").then(close).otherwise(pl.max_horizontal(close, day))
    return changes.filter(close.is_not_null() | (day > pl.col("was"))).select(
        "claim", date=closed, is_open=close.is_null()
    )


def canonical_transactions(
    events: pl.DataFrame, claim_rows: pl.DataFrame, is_loss_run: bool, by_type: bool
) -> pl.DataFrame:
    """The ordered events with closing dates among them. `claim_rows` hold those dates."""
    events = completed(events, TRANSACTION_SCHEMA).with_columns(
        paid="movement", case_reserve="reserve"
    )
    if is_loss_run and "close_date" in claim_rows.columns and "date" in claim_rows.columns:
        # Each evaluation says itself whether the claim has closed; only a later date needs a row.
        events = events.with_columns(pl.col("is_open").fill_null(close.is_null() | (close > day)))
        claim_rows = claim_rows.filter((close > day) & (is_last_of_claim | (close < day.shift(-1))))
        claim_rows = claim_rows.drop("date")
    if is_loss_run and by_type:
        events = events.with_columns(pl.col("is_open").max().over("key"))
    if "close_date" not in claim_rows.columns:
        return events.select(*TRANSACTION_SCHEMA).rechunk()
    closings = by_key(
        _closings(claim_rows).with_columns(
            paid=pl.lit(0.0), is_opening_balance=False, key=claim_day()
        )
    )
    # Each closing goes after the events of its day.
    places = np.searchsorted(events["key"].to_numpy(), closings["key"].to_numpy(), "right")
    positions = np.arange(events.height + closings.height, dtype=np.uint32)
    order = pl.Series(np.insert(positions[: events.height], places, positions[events.height :]))
    columns = []
    for name, kind in TRANSACTION_SCHEMA.items():
        parts = [
            each.get_column(name, default=pl.Series(dtype=kind).clear(each.height))
            for each in (events, closings)
        ]
        is_empty = not any(part.count() for part in parts)
        column = (
            pl.Series(dtype=kind).clear(len(order))
            if is_empty
            else pl.concat(parts, rechunk=True).gather(order)
        )
        columns.append(column.alias(name))
    return pl.DataFrame(columns)


def canonical_policies(
    rows: pl.DataFrame, records: Records, settings: LedgerSettings
) -> tuple[pl.DataFrame, list[str]]:
    """The policies in order, with exposure in years where none is given, and notes."""
    rows = completed(rows, pl.Schema({"exposure": pl.Float64}))
    years = ((pl.col("end_date") - pl.col("start_date")).dt.total_days() + 1) / DAYS_A_YEAR
    policies = rows.select(
        "policy_id", "start_date", "end_date", pl.col("exposure").fill_null(years)
    )
    cells = covariates.unlisted(records).drop(policies.columns, strict=False)
    if not cells.width:
        return policies, []
    ages = rows.select(pl.col("start_date").cast(pl.Int64) * 2**32 + pl.int_range(pl.len()))
    coded = {name_key(name) for name in (*settings.categorical, settings.segment or "")}
    texts = {name for name in cells.columns if name_key(name) in coded}
    values, notes = covariates.typed(cells[rows["row"]], ages.to_series(), texts, records, settings)
    return policies.hstack(values), notes
