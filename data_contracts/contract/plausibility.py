"""Remarks on the ledger as a whole: what is valid row by row, but probably not what was meant."""

import re
from collections.abc import Iterator
from datetime import date, timedelta

import polars as pl

from runoff.data_contracts.contract.findings import Finding
from runoff.data_contracts.layouts import fields
from runoff.data_contracts.layouts.extract import Extract
from runoff.data_contracts.layouts.history import claim
from runoff.data_contracts.ledger import Ledger, is_first_of_claim, is_last_of_claim, status_changes
from runoff.data_contracts.readers.headers import name_key

_SAMPLE_ROWS = 200_000
_FEWEST_STEPS, _FEWEST_CLAIMS = 8, 20
_LEAK_CORRELATION, _LEAK_ACCURACY = 0.95, 0.98
_OUTCOME_NAME = re.compile(
    r"ultimate|final(cost|amount|paid|size|loss|claim)|total(paid|incurred|cost)|paidtodate"
    r"|(settle(ment|d)?|clos(e|ed|ing|ure)|finali[sz](ed|ation))(delay|date|lag|year|time|amount)"
    r"|^(total|net|gross|current|latest|open|case|loss|claim|outstanding|amount|cumulative)*"
    r"(paid|incurred|reserves?|outstanding|recover(y|ies|ed)|status|reopened)"
    r"(amount|balance|loss|total|todate|flag)*$|^setdel$"
)


def _warning(rule: str, message: str) -> Finding:
    return Finding(rule, "warning", message)


def remarks(extract: Extract, ledger: Ledger, events: pl.DataFrame) -> Iterator[Finding]:
    """Warnings that hold at any valuation date."""
    records = extract.transactions or extract.claims
    if not events.is_empty():
        yield from _mistaken_amounts(records.name, records.names[0], events.head(_SAMPLE_ROWS))
        if extract.settings.ledger.balances_by == "claim":
            yield from _balances_by_type(records.name, events.head(_SAMPLE_ROWS))
        yield from _current_status(records.name, records.names[0], events.head(_SAMPLE_ROWS))
    if extract.is_one_table:
        yield from _similar_ids(records.name, ledger.claims["claim_id"].unique(maintain_order=True))
    yield from _leaking_covariates(ledger)
    if not (events["movement"] != 0).any():
        yield _warning("no_payments", "The ledger holds no payment at all.")
    if ledger.transactions["is_open"].all():
        yield _warning(
            "no_closed_claims",
            "No claim ever closes. Map close_date or status under [ledger.columns], and check "
            "closed_statuses under [ledger].",
        )
    if extract.transactions and (unused := extract.transactions.others.columns):
        listed = ", ".join(f'"{name}"' for name in unused[:12])
        yield _warning(
            "unused_columns",
            f"{records.name}: not used: {listed}. If one holds payments, recoveries, reserves or "
            "statuses, map it under [ledger.columns].",
        )
    elif extract.is_one_table:
        ours = {name_key(name) for name in (*fields.PAID, *fields.RESERVES)}
        for name in records.others.columns:
            if name_key(name) in ours:
                yield _warning(
                    "unused_columns",
                    f'{records.name}: the amounts in "{name}" are not used, since another column '
                    "gives the same kind.",
                )


def _mistaken_amounts(file: str, names: dict[str, str], events: pl.DataFrame) -> Iterator[Finding]:
    """Payments go up and down, and a running total hardly ever falls."""
    field = "paid" if "paid" in names else "cumulative_paid"
    amount = pl.col(field)
    is_new_day = ~is_first_of_claim & (pl.col("date") != pl.col("date").shift())
    steps = events.filter(amount != 0).select(amount.diff().filter(is_new_day)).to_series()
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    is_rising = rises >= (_FEWEST_STEPS if falls else 3) and falls <= 0.1 * rises
    if field == "paid" and (is_rising or (not falls and len(steps) >= _FEWEST_STEPS)):
        yield _warning(
            "paid_looks_cumulative",
            f'{file}: "{names[field]}" {"hardly ever" if falls else "never"} falls within a claim, '
            "so it looks cumulative, but it is read as payments and added up. If it is a running "
            f'total, write cumulative_paid = "{names[field]}" under [ledger.columns].',
        )
    if field == "cumulative_paid" and falls >= max(_FEWEST_STEPS, 0.3 * (rises + falls)):
        yield _warning(
            "cumulative_paid_falls",
            f'{file}: "{names[field]}" falls in {falls / (rises + falls):.0%} of its changes, '
            f'which read as recoveries. If it holds payments, write paid = "{names[field]}" under '
            "[ledger.columns]; if it is a total for each payment type, set balances_by = "
            '"payment_type".',
        )
    if events["movement"].sum() < 0:
        yield _warning(
            "paid_is_negative",
            f'{file}: "{names[field]}" adds up to less than zero. Payments must be positive and '
            "recoveries negative: reverse the signs.",
        )


def _balances_by_type(file: str, events: pl.DataFrame) -> Iterator[Finding]:
    """Totals for each head of damage, read as one total, jump up and down between the heads."""
    if not {"cumulative_paid", "payment_type"} <= set(events.columns):
        return
    falls = events.filter(pl.col("movement") < 0)
    within = events.select(
        (pl.col("cumulative_paid").diff().over("claim", "payment_type") < 0).sum()
    )
    # Recoveries under a type of their own fall too, but they seldom undo most of what was paid.
    between = falls.filter(-pl.col("movement") > pl.col("cumulative_paid")).height
    if between > max(1, 3 * within.item(), 0.1 * events.filter(pl.col("movement") != 0).height):
        yield _warning(
            "balances_look_per_type",
            f"{file}: the running total falls from one payment type to another, but hardly within "
            'one. If each type has its own total, set balances_by = "payment_type" under [ledger].',
        )


def _current_status(file: str, names: dict[str, str], events: pl.DataFrame) -> Iterator[Finding]:
    """A join with the claims puts today's status on every row, and closes each claim at once."""
    if "status" not in names:
        return
    claims = events.group_by("claim").agg(
        days=pl.col("date").filter(pl.col("movement") != 0).n_unique(),
        ever_open=pl.col("is_open").any(),
        ever_closed=(~pl.col("is_open")).any(),
    )
    closed = claims.filter("ever_closed", pl.col("days") > 1)
    if closed.height >= 3 and not closed["ever_open"].any():
        yield _warning(
            "status_never_changes",
            f'{file}: no claim goes from open to closed in "{names["status"]}", so it looks like '
            "today's status on every row. It is read as the status after each row, which closes "
            "claims too early. Remove the column and map close_date.",
        )


def _similar_ids(file: str, ids: pl.Series) -> Iterator[Finding]:
    """A spreadsheet that drops zeros in one evaluation makes two claims of one."""
    bare = ids.str.strip_suffix(".0").str.strip_chars_start("0").str.to_lowercase()
    if len(twins := bare.filter(bare.is_duplicated())):
        first, second = ids.filter(bare == twins[0])[:2]
        yield _warning(
            "similar_ids",
            f'{file}: {len(twins):,} claim ids differ only in zeros or case, such as "{first}" and '
            f'"{second}". They count as different claims: spell them alike if they are the same.',
        )


def _outcomes(transactions: pl.DataFrame) -> pl.DataFrame:
    """How each claim with a transaction ended."""
    return transactions.group_by("claim").agg(
        cost=pl.col("paid").sum(),
        is_open=pl.col("is_open").drop_nulls().last().fill_null(True),
        closed=pl.col("date").filter(~pl.col("is_open")).last(),
    )


def _leaking_covariates(ledger: Ledger) -> Iterator[Finding]:
    """Covariates whose first values could only be known once the claim was over."""
    if not ledger.covariates.width:
        return
    # Ids often run with time, so the sample is spread over all of them.
    step = ledger.transactions.height // _SAMPLE_ROWS + 1
    claims = ledger.claims.select("claim", "accident_date", "report_date", "known_from")
    sample = (
        claims.with_row_index("position")
        .filter(is_first_of_claim & (claim % step == 0))
        .join(_outcomes(ledger.transactions.filter(claim % step == 0)), on="claim", how="left")
        .with_columns(pl.col("is_open").fill_null(True))
    )
    for column in ledger.covariates[sample["position"]]:
        reason = _sign_of_leakage(sample.with_columns(value=column))
        if not reason and is_named_like_an_outcome(column.name):
            reason = "is named like something that is known only later"
        if reason:
            yield _warning(
                "covariate_gives_answer",
                f'The covariate "{column.name}" {reason}, so it may give the answer away. Unless '
                "it was known when the claim was reported, leave it out of covariates under "
                "[ledger].",
            )


def is_named_like_an_outcome(name: str) -> bool:
    """Whether a column's name suggests something that is known only once the claim is over."""
    return bool(_OUTCOME_NAME.search(name_key(name)))


def _sign_of_leakage(claims: pl.DataFrame) -> str | None:
    value, is_open = pl.col("value"), pl.col("is_open")
    closed = claims.filter(~is_open, value.is_not_null())
    if claims["value"].dtype.is_float() and closed.height >= _FEWEST_CLAIMS:
        end = pl.col("closed")
        answers = {
            "final cost": pl.col("cost"),
            "time to settlement": (end - pl.col("report_date")).dt.total_days(),
            "time from accident to settlement": (end - pl.col("accident_date")).dt.total_days(),
        }
        for name, answer in answers.items():
            correlation = closed.select(pl.corr(value, answer, method="spearman")).item()
            if correlation is not None and abs(correlation) >= _LEAK_CORRELATION:
                return f"follows the {name} (rank correlation {correlation:.2f})"
    if claims["value"].dtype == pl.String:
        as_day = value.str.to_date("%Y-%m-%d", strict=False)
        if (claims.select((as_day > pl.col("known_from")).mean()).item() or 0) > 0.5:
            return "holds dates after the claim was reported"
    if min(claims["is_open"].sum(), (~claims["is_open"]).sum()) >= _FEWEST_CLAIMS / 2:
        # Today's case reserve is zero or empty on just the closed claims.
        is_blank = value.fill_null(0) == 0 if claims["value"].dtype.is_float() else value.is_null()
        level = value if claims["value"].n_unique() <= 6 else is_blank
        shares = claims.group_by(level).agg(open=is_open.sum(), closed=(~is_open).sum())
        best = pl.max_horizontal(pl.col("open", "closed") / pl.col("open", "closed").sum())
        if shares.select(best.sum() / 2).item() >= _LEAK_ACCURACY:
            return "tells which claims have closed by the end of the ledger"
    return None


def feature_counts(ledger: Ledger, as_of: date) -> dict[str, int]:
    """How many claims have each of the features that a reserve must allow for, at this date."""
    past = ledger.transactions.filter(pl.col("date") <= as_of)
    changes = status_changes(past)
    closed = changes.filter(is_last_of_claim & ~pl.col("is_open")).select("claim")
    reserves = past.select("claim", "case_reserve").drop_nulls()
    held = reserves.filter(is_last_of_claim & (pl.col("case_reserve") > 0))
    paying = past.filter(pl.col("paid") != 0)
    after = paying.join_asof(
        changes,
        on="date",
        by="claim",
        allow_exact_matches=False,
        check_sortedness=False,
        suffix="_before",
    ).filter(~pl.col("is_open_before"), pl.col("paid") > 0, pl.col("is_open").ne_missing(True))
    return {
        "with recoveries": paying.filter(pl.col("paid") < 0)["claim"].n_unique(),
        "closed without payment": closed.join(paying, on="claim", how="anti").height,
        "paid after closing": after["claim"].n_unique(),
        "closed with a case reserve": closed.join(held, on="claim", how="semi").height,
        "reopened": changes.filter("is_open")["claim"].n_unique(),
    }


def dated_warnings(ledger: Ledger, as_of: date) -> Iterator[str]:
    """Warnings that depend on the valuation date."""
    earlier = [day for day in ledger.evaluation_dates if day <= as_of]
    if as_of > ledger.last_date:
        yield (
            f"The valuation date {as_of} is after the ledger's last date, {ledger.last_date}. The "
            "gap reads as a time without payments or new claims, which lowers the reserve."
        )
    elif earlier and earlier[-1] != as_of:
        yield (
            f"The valuation date {as_of} is no evaluation date of the loss run. The time since "
            f"{earlier[-1]} reads as one without payments or new claims: value at that date."
        )
    index = [day for day, _ in ledger.inflation.index if day <= as_of]
    first_paid = ledger.transactions.select(pl.col("date").filter(pl.col("paid") != 0).min()).item()
    if index and first_paid and first_paid < index[0] - timedelta(days=92):
        yield (
            f"The inflation index starts on {index[0]}, but payments start on {first_paid}. "
            "Earlier payments are restated as if made on its first date: extend it back."
        )
    if index and index[-1] < as_of - timedelta(days=92):
        yield (
            f"The inflation index has no level between {index[-1]} and the valuation date, so "
            "prices count as level in that time. Add a later level."
        )
