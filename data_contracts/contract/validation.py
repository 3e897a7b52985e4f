"""The gate between an extract and a ledger."""

from dataclasses import dataclass, field
from datetime import date

import polars as pl

from runoff.data_contracts.contract import measures, plausibility
from runoff.data_contracts.contract.findings import Verdict
from runoff.data_contracts.contract.inspection import Inspection, passed_policies, passed_rows
from runoff.data_contracts.contract.reconciliation import (
    Control,
    PaidAccount,
    Reconciliation,
    RowAccount,
    compare_controls,
    paid_account,
    reconcile,
)
from runoff.data_contracts.errors import SettingsError
from runoff.data_contracts.layouts import assembly, covariates, history
from runoff.data_contracts.layouts.events import read_events
from runoff.data_contracts.layouts.extract import Extract
from runoff.data_contracts.layouts.loss_runs import evaluation_dates
from runoff.data_contracts.layouts.policies import read_exposures, with_policy_covariates
from runoff.data_contracts.ledger import Ledger

QUARANTINED, KEPT = "Quarantined:", "Claims that are kept as they are:"


@dataclass(frozen=True)
class Validation:
    """A ledger that has passed its contract, and all that was found on the way."""

    ledger: Ledger
    verdict: Verdict
    _rows: dict[str, RowAccount] = field(repr=False)
    _paid: PaidAccount = field(repr=False)
    _controls: tuple[Control, ...] = field(repr=False)
    _reconciled: dict[date, Reconciliation] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @property
    def rejected(self) -> pl.DataFrame:
        """The rows in quarantine, with their places in the user's files."""
        return self.verdict.rejected

    def reconcile(self, as_of: date) -> Reconciliation:
        """Rows and money read = used + after this date + quarantined."""
        if as_of not in self._reconciled:
            accounts = self._rows, self._paid, self._controls
            self._reconciled[as_of] = reconcile(self.ledger, *accounts, as_of)
        return self._reconciled[as_of]

    def warnings(self, as_of: date) -> list[str]:
        """What the reader of a reserve at this date should know about its data."""
        counts = plausibility.feature_counts(self.ledger, as_of)
        listed = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        return [
            *plausibility.dated_warnings(self.ledger, as_of),
            *(f"{QUARANTINED} {each.message}" for each in self.verdict.of_severity("error")),
            *(each.message for each in self.verdict.of_severity("warning")),
            *([f"{KEPT} {listed}."] if listed else []),
        ]


def validate(extract: Extract) -> Validation:
    """Hold the extract to its contract and build the ledger. Raises `ContractError`."""
    _check_settings_apply(extract)
    settings = extract.settings.ledger
    by_type = settings.balances_by == "payment_type"
    inspection = Inspection(extract)
    for records in extract.records.values():
        inspection.note(records.notes)
    policies = passed_policies(inspection)
    claim_rows, event_rows = passed_rows(inspection, policies)
    if claim_rows.is_empty() and settings.on_bad_rows == "quarantine":
        inspection.fail("no_claims", f"{extract.claims.name}: no claim is left to reserve.")
    if claim_rows.is_empty():
        inspection.verdict()

    ordered = history.in_order(event_rows, by_type)
    events = ordered.filter(~pl.col("is_claim_only")) if extract.is_one_table else ordered
    evaluations = evaluation_dates(events, extract)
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
        if settings.covariates is None and "policy_id" in extract.claims.names[0]:
            described = with_policy_covariates(claims, described, policies)
    if exposure := extract.settings.exposure:
        if extract.policies:
            raise SettingsError("The ledger has policies, and [exposure] too. Remove one of them.")
        policies = read_exposures(exposure, settings, described)
    ledger = Ledger(
        claims,
        described,
        assembly.canonical_transactions(events, claim_rows, bool(evaluations), by_type),
        policies,
        settings.complete_from,
        settings.fiscal_year_start,
        evaluations,
        extract.inflation,
        read_events(extract, claim_rows, events),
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


def _undated_in_loss_run(extract: Extract, ordered: pl.DataFrame) -> str:
    rows = ordered["row"].filter(ordered["is_claim_only"]).sort()
    first = extract.claims.locate(rows.head(1), "date").row(0, named=True)
    return (
        f'{first["file"]}, row {first["row"]}, column "{first["column"]}": every row of a loss run '
        f"needs its evaluation date (rows without: {len(rows):,}). Fill it in."
    )


def _accounted(
    inspection: Inspection, ledger: Ledger, events: pl.DataFrame, days: dict[str, pl.Series]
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
            gap, digits = control.found - control.expected, control.digits
            inspection.fail(
                "control_total",
                f"The control total for {control.name} is {control.expected:,.{digits}f}, but the "
                f"extract has {control.found:,.{digits}f} (difference {gap:+,.{digits}f}). "
                "Export it again, or correct [[ledger.control_totals]].",
            )
    return Validation(ledger, inspection.verdict(), rows, paid, controls)
