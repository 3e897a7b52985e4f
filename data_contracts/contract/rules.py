"""The built-in rules of the contract.

A rule takes a measure of each row, such as the days from accident to report, and gives the bounds
that Great Expectations holds it to. It applies wherever the table has the columns that it needs.
"""

from dataclasses import dataclass, replace

import polars as pl

from runoff.data_contracts.errors import SettingsError, suggest
from runoff.data_contracts.layouts import fields
from runoff.data_contracts.settings import Contract, Severity

_YEAR = 365
_CORRECT = "Correct one of the two."


@dataclass(frozen=True)
class Rule:
    """`problem` completes "3 rows have ...". No ledger can be built past an `is_essential` rule."""

    name: str
    severity: Severity
    field: str | None
    measure: pl.Expr
    problem: str
    remedy: str
    least: int | None = None
    most: int | None = 0
    is_essential: bool = False

    def applies_to(self, rows: pl.DataFrame) -> bool:
        """Whether these rows have what the rule measures."""
        return set(self.measure.meta.root_names()) <= set(rows.columns)


def _error(name: str, field: str | None, fault: pl.Expr, problem: str, remedy: str) -> Rule:
    return Rule(name, "error", field, fault, problem, remedy, is_essential=True)


def _warning(name: str, field: str | None, fault: pl.Expr, problem: str, remedy: str) -> Rule:
    return Rule(name, "warning", field, fault, problem, remedy)


def _days(start: str, end: str) -> pl.Expr:
    return pl.col(end).cast(pl.Int32) - pl.col(start).cast(pl.Int32)


def _date_order(name: str, earlier: str, later: str, problem: str, remedy: str = _CORRECT) -> Rule:
    """The error of a row whose `later` date precedes its `earlier` one."""
    return replace(_error(name, later, _days(earlier, later), problem, remedy), least=0, most=None)


def _readable(field: str) -> Rule:
    if field in fields.DATES:
        kind, remedy = "a date", "Write a full date between 1900 and 2200, such as 2020-12-31."
    elif field == "status":
        kind, remedy = "open or closed", "List the closed ones in closed_statuses under [ledger]."
    else:
        kind = "a number"
        remedy = "Write a plain number, with the same decimal mark as the rest of the file."
    fault = pl.col(f"{field}_unreadable")
    return _error(f"{field}_unreadable", field, fault, f"a value that is not {kind}", remedy)


def _present(field: str, unless: pl.Expr | None = None) -> Rule:
    fault = pl.col(field).is_null()
    if field in fields.DATES:
        fault &= ~pl.col(f"{field}_unreadable")
    if unless is not None:
        fault &= ~unless
    return _error(f"{field}_missing", field, fault, f"no {field}", "Fill it in.")


def _types(*names: str) -> tuple[Rule, ...]:
    return tuple(
        _readable(name) for name in names if name in (*fields.DATES, *fields.NUMBERS, "status")
    )


_MALFORMED = _error(
    "malformed_row",
    None,
    pl.col("malformed"),
    "cells that do not line up with the header",
    "Put quotation marks around any value that holds the separator, and check that the file is "
    "not cut off.",
)

POLICIES = (
    _MALFORMED,
    *_types(*fields.POLICY_FIELDS),
    *map(_present, ("policy_id", "start_date", "end_date")),
    _error(
        "policy_repeated",
        "policy_id",
        pl.col("is_repeated_key"),
        "the same policy_id and start_date as another row",
        "Keep one row for each period of cover.",
    ),
    _date_order("end_before_start", "start_date", "end_date", "an end date before the start date"),
    _warning(
        "exposure_empty",
        "exposure",
        pl.col("exposure").is_null() & ~pl.col("exposure_unreadable"),
        "no exposure",
        "The years of cover are taken instead: fill it in if exposure has another unit.",
    ),
    _error(
        "negative_exposure",
        "exposure",
        pl.col("exposure") < 0,
        "a negative exposure",
        "Net it against the row that it cancels.",
    ),
)

CLAIMS = (
    _MALFORMED,
    *_types(*fields.CLAIM_FIELDS),
    *map(_present, ("claim_id", "accident_date", "report_date")),
    _error(
        "claim_repeated",
        "claim_id",
        pl.col("is_repeated_key"),
        "the same claim_id as another row",
        "Keep one row for each claim.",
    ),
    _date_order(
        "report_before_accident",
        "accident_date",
        "report_date",
        "a report date before the accident date",
    ),
    _date_order(
        "close_before_report",
        "report_date",
        "close_date",
        "a closing date before the report date",
        "Correct one of the two, or leave the closing date empty if the claim is open.",
    ),
    _error(
        "limit_not_positive",
        "limit",
        pl.col("limit") <= 0,
        "a limit of zero or less",
        "Leave the cell empty where there is no limit.",
    ),
    Rule(
        "very_late_report",
        "warning",
        "accident_date",
        _days("accident_date", "report_date") // _YEAR,
        "a report more than 50 years after the accident",
        "Check that the accident date is not a placeholder.",
        most=50,
    ),
    _warning(
        "unknown_policy",
        "policy_id",
        pl.col("is_unknown_policy"),
        "a policy that is not among the policies",
        "Add the policy; the claim is reserved all the same.",
    ),
    _warning(
        "outside_cover",
        "accident_date",
        pl.col("is_outside_cover"),
        "an accident outside the policy's periods of cover",
        "Check the dates; the claim is reserved all the same.",
    ),
)

TRANSACTIONS = (
    _MALFORMED,
    _present("claim_id"),
    *_types(*fields.EVENT_FIELDS),
    _present("date", unless=pl.col("is_claim_only")),
    _error(
        "unknown_claim",
        "claim_id",
        pl.col("is_unknown_claim"),
        "a claim that is not among the claims",
        "Add the claim, or correct the id (ids are text: 007, 7 and 7.0 all differ).",
    ),
    _error(
        "claim_rejected",
        "claim_id",
        pl.col("is_of_rejected_claim"),
        "a claim whose own row was rejected",
        "Correct the claim's row.",
    ),
    _date_order(
        "transaction_before_accident",
        "accident_date",
        "date",
        "a date before the claim's accident date",
    ),
)

EXTRACT_REPEATED = Rule(
    "extract_repeated",
    "error",
    None,
    pl.col("is_appended_again"),
    "an exact copy elsewhere, as if the extract, or a part of it, was appended twice",
    "Export it again. If the rows are real, map a sequence column that tells them apart.",
)

# These look at the rows that passed, in order of events.
HISTORY = (
    EXTRACT_REPEATED,
    Rule(
        "evaluation_repeated",
        "error",
        "claim_id",
        pl.col("is_repeated_evaluation"),
        "another balance for the same claim and evaluation date",
        'Keep one, or set balances_by = "payment_type" if each head of damage has its own row.',
    ),
    _warning(
        "repeated_payment",
        "paid",
        pl.col("is_repeat") & (pl.col("paid") != 0),
        "the same claim, day and amount as another payment",
        "Both count: remove one if it is a duplicate.",
    ),
    _warning(
        "same_day_order",
        "date",
        pl.col("is_guessed"),
        "a balance that differs from another of the same claim and day, in a file that is not in "
        "order of time",
        "Their order was inferred from the amounts: map a sequence column to settle it.",
    ),
    Rule(
        "transaction_before_report",
        "warning",
        "date",
        _days("report_date", "date"),
        "a date before the claim's report date",
        "The claim counts as reported from its first row.",
        least=0,
        most=None,
    ),
    _warning(
        "empty_amount",
        "paid",
        pl.col("is_empty_row"),
        "no amount, reserve or status",
        "They count as no payment: check that no amount was lost.",
    ),
    _warning(
        "negative_case_reserve",
        None,
        pl.col("reserve") < -0.005,
        "a negative case reserve",
        "It is kept: check that it is an expected recovery, and that a column of changes is mapped "
        "as case_reserve_change.",
    ),
    _warning(
        "outsize_payment",
        "paid",
        pl.col("is_outsize"),
        "a payment far above all others",
        "It counts in full: check its decimal mark.",
    ),
    _warning(
        "stray_date",
        "date",
        pl.col("is_far_later"),
        "a date more than ten years after nearly all others",
        "Check the year: no valuation before that date counts the row.",
    ),
    _warning(
        "opening_balance",
        "date",
        pl.col("is_opening_balance"),
        "an opening balance",
        "It counts as paid, but no model learns from it as a payment. opening_balances under "
        "[ledger] changes that.",
    ),
    _warning(
        "possible_opening_balance",
        "date",
        pl.col("may_be_opening_balance"),
        "a large first balance years after the claim was reported",
        "It counts as one payment: if the claim was migrated, list the date in opening_balances "
        "under [ledger].",
    ),
    _warning(
        "listed_late",
        "report_date",
        pl.col("is_listed_late"),
        "a claim that was reported before the previous evaluation but not listed in it",
        "It counts as reported on the day after that evaluation.",
    ),
    _warning(
        "missing_from_evaluation",
        "claim_id",
        pl.col("is_missed_next"),
        "a claim that the next evaluation does not list",
        "Its paid amount, reserve and status carry forward.",
    ),
)

# Judged on the ledger as a whole, in `plausibility.py`. Each is a warning unless it is raised.
REMARKS = (
    *("paid_looks_cumulative", "cumulative_paid_falls", "balances_look_per_type"),
    *("paid_is_negative", "status_never_changes", "covariate_gives_answer", "no_payments"),
    *("no_closed_claims", "similar_ids", "unused_columns"),
)

NAMES = (
    *dict.fromkeys(rule.name for rule in (*CLAIMS, *TRANSACTIONS, *HISTORY, *POLICIES)),
    *REMARKS,
)


def adjusted(rules: tuple[Rule, ...], contract: Contract) -> list[Rule]:
    """The rules, each once, with the severities that the user has set."""
    for name in contract.severity:
        if name not in NAMES:
            raise SettingsError(f'[contract.severity]: "{name}" is no rule. {suggest(name, NAMES)}')
    unique = {rule.name: rule for rule in rules}
    for name, severity in contract.severity.items():
        if name in unique:
            if unique[name].is_essential and severity == "warning":
                raise SettingsError(
                    f'[contract.severity]: "{name}" must stay an error, since such a row cannot be '
                    'used. Set on_bad_rows = "quarantine" under [ledger] to go on without them.'
                )
            unique[name] = replace(unique[name], severity=severity)
    return list(unique.values())
