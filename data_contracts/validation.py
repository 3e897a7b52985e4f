"""The gate between an extract and a ledger."""

from dataclasses import dataclass, field
from datetime import date

import polars as pl

from runoff.data_contracts import assembly, covariates, history, measures, plausibility, rules
from runoff.data_contracts.errors import SettingsError
from runoff.data_contracts.extract import Extract
from runoff.data_contracts.findings import ContractError, Finding, Verdict
from runoff.data_contracts.ledger import Ledger
from runoff.data_contracts.reconciliation import (
    Control,
    PaidAccount,
    Reconciliation,
    RowAccount,
    compare_controls,
    paid_account,
    reconcile,
)
from runoff.data_contracts.records import Records
from runoff.data_contracts.suites import Gate, Outcome

__all__ = ["ContractError", "Finding", "Validation", "validate"]

_EVENT_COLUMNS = (
    *("row", "claim", "date", "time", "sequence", "report_date", "paid", "cumulative_paid"),
    *("case_reserve", "case_reserve_change", "incurred", "is_open", "payment_type"),
)
_NO_EVENTS = pl.Schema(
    {
        "row": pl.UInt32,
        "claim": pl.UInt32,
        "date": pl.Date,
        "report_date": pl.Date,
        "paid": pl.Float64,
    }
)


@dataclass(frozen=True)
class Validation:
    """A ledger that has passed its contract, and all that was found on the way."""

    ledger: Ledger
    verdict: Verdict
    _rows: dict[str, RowAccount] = field(repr=False)
    _paid: PaidAccount = field(repr=False)
    _controls: tuple[Control, ...] = field(repr=False)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The warnings, and the errors of any rows in quarantine."""
        return self.verdict.findings

    @property
    def rejected(self) -> pl.DataFrame:
        """The rows in quarantine, with their places in the user's files."""
        return self.verdict.rejected

    def reconcile(self, as_of: date) -> Reconciliation:
        """Rows and money read = used + after this date + quarantined."""
        return reconcile(self.ledger, self._rows, self._paid, self._controls, as_of)

    def warnings(self, as_of: date) -> list[str]:
        """What the reader of a reserve at this date should know about its data."""
        counts = plausibility.features(self.ledger, as_of)
        listed = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        return [
            *plausibility.dated_warnings(self.ledger, as_of),
            *(f"Quarantined: {each.message}" for each in self.verdict.of_severity("error")),
            *(each.message for each in self.verdict.of_severity("warning")),
            *([f"Claims that are kept as they are: {listed}."] if listed else []),
        ]


class _Inspection:
    """The findings of one validation, as they gather."""

    def __init__(self, extract: Extract) -> None:
        self.extract = extract
        self.gate = Gate()
        self.findings: list[Finding] = []
        self.checked: list[tuple[str, Outcome]] = []
        self.quarantined: dict[str, int] = {}
        self.is_past_quarantine = False

    def note(self, notes: list[str] | tuple[str, ...]) -> None:
        self.findings += [Finding("reading", "warning", note) for note in notes]

    def passed(self, table: str, rows: pl.DataFrame, suite: tuple[rules.Rule, ...]) -> pl.DataFrame:
        """The rows of one table that break no rule whose severity is error."""
        contract, records = self.extract.settings.contract, self.extract.records[table]
        outcomes = self.gate.check(table, rows, rules.adjusted(suite, contract))
        names = (
            (table, "transactions") if table == "claims" and self.extract.is_one_table else (table,)
        )
        if own := [each for each in contract.expectations if each.table in names]:
            outcomes += self.gate.check_own(table, self._as_the_user_sees(records), own)
        bad = self._record(table, records, outcomes)
        self.quarantined[table] = len(bad)
        return rows.filter(~pl.col("row").is_in(bad.implode())) if len(bad) else rows

    def check_history(self, table: str, events: pl.DataFrame) -> None:
        """Rules across rows. No row can be singled out, so an error always stops."""
        suite = rules.adjusted(rules.HISTORY, self.extract.settings.contract)
        outcomes = self.gate.check("history", events, suite)
        if len(self._record("history", self.extract.records[table], outcomes)):
            self.is_past_quarantine = True

    def _as_the_user_sees(self, records: Records) -> pl.DataFrame:
        ours = ["is_open" if name == "status" else name for name in records.names[0]]
        rows = records.values.select("row", *ours)
        others = records.others.drop(rows.columns, strict=False)
        if not others.width:
            return rows
        settings = self.extract.settings.ledger
        texts = {*settings.categorical, settings.segment or ""}
        return rows.hstack(covariates.typed(others, rows["row"], texts, records, settings)[0])

    def _record(self, table: str, records: Records, outcomes: list[Outcome]) -> pl.Series:
        self.checked += [(table, outcome) for outcome in outcomes]
        failed = [outcome for outcome in outcomes if not outcome.passed]
        self.findings += [Finding.of(outcome, records) for outcome in failed]
        errors = [outcome for outcome in failed if outcome.severity == "error"]
        if any(each.rows.is_empty() or each.rule == "extract_repeated" for each in errors):
            self.is_past_quarantine = True
        return pl.concat([pl.Series(dtype=pl.UInt32), *(each.rows for each in errors)]).unique()

    def fail(self, rule: str, message: str) -> None:
        self.findings.append(Finding(rule, "error", message))
        self.is_past_quarantine = True

    def verdict(self) -> Verdict:
        """The findings so far. Raises `ContractError` if they do not let the run go on."""
        mapping = {each.name: each.names[0] for each in self.extract.records.values()}
        verdict = Verdict(
            tuple(self.findings), tuple(self.checked), tuple(self.gate.suites), mapping
        )
        # Listed with the rest, but it only follows from another error.
        errors = [each for each in verdict.of_severity("error") if each.rule != "claim_rejected"]
        if errors and (
            self.is_past_quarantine or self.extract.settings.ledger.on_bad_rows == "stop"
        ):
            lines = [each.message for each in errors if each.rule == "extract_repeated"]
            lines = lines or [each.message for each in errors]
            if not self.is_past_quarantine:
                lines.append(
                    'Correct the rows, or set on_bad_rows = "quarantine" under [ledger] to go on '
                    "without them."
                )
            raise ContractError("\n".join(lines), verdict)
        return verdict


def validate(extract: Extract) -> Validation:
    """Hold the extract to its contract and build the ledger. Raises `ContractError`."""
    _check_settings_apply(extract)
    settings = extract.settings.ledger
    by_type = settings.balances_by == "payment_type"
    inspection = _Inspection(extract)
    for records in extract.records.values():
        inspection.note(records.notes)
    policies = _passed_policies(inspection)
    claim_rows, event_rows = _passed_rows(inspection, policies)
    if claim_rows.is_empty() and settings.on_bad_rows == "quarantine":
        inspection.fail("no_claims", f"{extract.claims.name}: no claim is left to reserve.")
    if claim_rows.is_empty():
        inspection.verdict()

    ordered = history.in_order(event_rows, by_type)
    events = ordered.filter(~pl.col("is_claim_only")) if extract.is_one_table else ordered
    evaluations = history.evaluation_dates(events, _layout(extract), extract.is_one_table)
    if evaluations and extract.is_one_table and events.height < ordered.height:
        inspection.fail("date_missing", _undated_in_loss_run(extract, ordered))
        inspection.verdict()
    events = history.with_movements(events, settings)
    events = assembly.with_opening_balances(events, evaluations, settings)
    table = "transactions" if extract.transactions else "claims"
    if events.height:
        inspection.check_history(table, measures.of_history(events, evaluations))
    inspection.verdict()

    if extract.is_one_table:
        claim_rows, versions = ordered, assembly.claims_of_one_table(ordered, evaluations)
    else:
        versions = assembly.claims_of_two_tables(claim_rows, events)
    claims, described, notes = assembly.canonical_claims(versions, extract)
    inspection.note(notes)
    if policies is not None and extract.policies:
        policies, notes = assembly.canonical_policies(policies, extract.policies, settings)
        inspection.note(notes)
    ledger = Ledger(
        claims,
        described,
        assembly.canonical_transactions(events, claim_rows, bool(evaluations), by_type),
        policies,
        settings.complete_from,
        settings.fiscal_year_start,
        evaluations,
        extract.inflation,
    )
    for remark in plausibility.remarks(extract, ledger, events):
        if extract.settings.contract.severity.get(remark.rule) == "error":
            inspection.fail(remark.rule, remark.message)
        else:
            inspection.findings.append(remark)
    days = {
        "claims": ordered["date"] if extract.is_one_table else versions["known_from"],
        "transactions": events["date"],
        "policies": pl.Series() if policies is None else policies["start_date"],
    }
    return _accounted(inspection, ledger, ordered, days)


def _check_settings_apply(extract: Extract) -> None:
    events = extract.transactions or extract.claims
    settings = extract.settings
    if settings.ledger.balances_by == "payment_type" and "payment_type" not in events.names[0]:
        raise SettingsError(
            'balances_by = "payment_type" needs that column. Map it under [ledger.columns].'
        )
    tables = {*extract.records, *(["transactions"] if extract.is_one_table else [])}
    for each in settings.contract.expectations:
        if each.table not in tables:
            raise SettingsError(
                f"[[contract.expectations]] names the {each.table}, but the ledger has none."
            )
    covariates.chosen(extract.claims, settings.ledger)


def _layout(extract: Extract) -> str:
    """Files of balances that each have one date are a loss run, however few claims they share."""
    records, layout = extract.claims, extract.settings.ledger.layout
    if layout == "auto" and "cumulative_paid" in records.names[0]:
        dates = (
            table.cells[names["date"]]
            for table, names in zip(records.tables, records.names, strict=True)
        )
        if all(each.n_unique() <= 1 for each in dates):
            return "loss-run"
    return layout


def _undated_in_loss_run(extract: Extract, ordered: pl.DataFrame) -> str:
    rows = ordered["row"].filter(ordered["is_claim_only"]).sort()
    first = extract.claims.locate(rows.head(1), "date").row(0, named=True)
    return (
        f'{first["file"]}, row {first["row"]}, column "{first["column"]}": every row of a loss run '
        f"needs its evaluation date (rows without: {len(rows):,}). Fill it in."
    )


def _passed_policies(inspection: _Inspection) -> pl.DataFrame | None:
    records = inspection.extract.policies
    if records is None:
        return None
    rows = measures.with_repeated_keys(records.values, records, ["policy_id", "start_date"])
    return inspection.passed("policies", rows, rules.POLICIES)


def _passed_rows(
    inspection: _Inspection, policies: pl.DataFrame | None
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows of claims and of transactions that may be used, each with its claim's number."""
    extract = inspection.extract
    rows = measures.with_policy_references(extract.claims.values, policies)
    if extract.is_one_table:
        rows = rows.with_columns(is_claim_only=measures.is_claim_only(rows.columns))
        rows = inspection.passed("claims", rows, (*rules.CLAIMS, *rules.TRANSACTIONS))
        described = covariates.chosen(extract.claims, extract.settings.ledger)[0]
        facts = [name for name in assembly.CLAIM_FACTS if name in rows.columns]
        variant = rows.select(facts).hash_rows()
        if described.width:
            variant ^= described[rows["row"]].hash_rows()
        rows = rows.select(
            *(
                name
                for name in (*_EVENT_COLUMNS, *facts)
                if name in rows.columns and name not in ("date", "report_date")
            ),
            "report_date",
            "claim_id",
            "is_claim_only",
            date=pl.coalesce("date", "report_date"),
            claim=measures.claim_numbers(rows["claim_id"], rows["claim_id"].unique().sort()),
            variant=variant,
        )
        return rows, rows
    rows = measures.with_repeated_keys(rows, extract.claims, ["claim_id"])
    if "is_repeat" in rows.columns:
        rows = rows.with_columns(is_appended_again=measures.appended_again(rows))
    claims = inspection.passed("claims", rows, (*rules.CLAIMS, rules.EXTRACT_REPEATED))
    claims = claims.with_row_index("claim")
    if extract.transactions is None:
        return claims, pl.DataFrame(schema=_NO_EVENTS)
    events = measures.with_claim_references(extract.transactions.values, claims, rows["claim_id"])
    events = inspection.passed("transactions", events, rules.TRANSACTIONS)
    return claims, events.select(name for name in _EVENT_COLUMNS if name in events.columns)


def _accounted(
    inspection: _Inspection, ledger: Ledger, events: pl.DataFrame, days: dict[str, pl.Series]
) -> Validation:
    """Account for every row and cent, and hold the extract to the control totals."""
    extract, settings = inspection.extract, inspection.extract.settings.ledger
    rows = {
        "ledger" if name == "claims" and extract.is_one_table else name: RowAccount(
            records.values.height, inspection.quarantined[name], days[name]
        )
        for name, records in extract.records.items()
    }
    read = (extract.transactions or extract.claims).values
    read = read if "date" in read.columns else events
    paid = paid_account(read, events, settings.balances_by == "payment_type")
    controls = compare_controls(settings.control_totals, ledger, paid, read["date"])
    for control in controls:
        if not control.matches:
            digits = control.digits
            inspection.fail(
                "control_total",
                f"The control total for {control.name} is {control.expected:,.{digits}f}, but the "
                "extract "
                f"has {control.found:,.{digits}f} (difference "
                f"{control.found - control.expected:+,.{digits}f}). "
                "Export it again, or correct [[ledger.control_totals]].",
            )
    return Validation(ledger, inspection.verdict(), rows, paid, controls)
