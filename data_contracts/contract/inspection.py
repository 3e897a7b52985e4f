"""Holding each table of an extract to its suite, and gathering what is found."""

import polars as pl

from runoff.data_contracts.contract import measures, rules
from runoff.data_contracts.contract.findings import ContractError, Finding, Verdict
from runoff.data_contracts.contract.suites import RuleResult, SuiteRunner
from runoff.data_contracts.layouts import assembly, covariates
from runoff.data_contracts.layouts.extract import Extract
from runoff.data_contracts.layouts.records import Records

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


class Inspection:
    """The findings of one validation, as they gather."""

    def __init__(self, extract: Extract) -> None:
        self.extract = extract
        self.runner = SuiteRunner()
        self.findings: list[Finding] = []
        self.checked: list[tuple[str, RuleResult]] = []
        self.quarantined: dict[str, int] = {}
        self.must_stop = False

    def note(self, notes: list[str] | tuple[str, ...]) -> None:
        """Record what a reader skipped or assumed."""
        self.findings += [Finding("reading", "warning", note) for note in notes]

    def passed(self, table: str, rows: pl.DataFrame, suite: tuple[rules.Rule, ...]) -> pl.DataFrame:
        """The rows of one table that break no rule whose severity is error."""
        contract, records = self.extract.settings.contract, self.extract.records[table]
        outcomes = self.runner.check(table, rows, rules.adjusted(suite, contract))
        names = (
            (table, "transactions") if table == "claims" and self.extract.is_one_table else (table,)
        )
        if user_rules := [each for each in contract.expectations if each.table in names]:
            outcomes += self.runner.check_user_rules(
                table, self._as_the_user_sees(records), user_rules
            )
        bad = self._record(table, records, outcomes)
        self.quarantined[table] = len(bad)
        return rows.filter(~pl.col("row").is_in(bad.implode())) if len(bad) else rows

    def check_history(self, table: str, events: pl.DataFrame) -> None:
        """Rules across rows. No row can be singled out, so an error always stops."""
        suite = rules.adjusted(rules.HISTORY, self.extract.settings.contract)
        outcomes = self.runner.check("history", events, suite)
        if len(self._record("history", self.extract.records[table], outcomes)):
            self.must_stop = True

    def _as_the_user_sees(self, records: Records) -> pl.DataFrame:
        ours = ["is_open" if name == "status" else name for name in records.names[0]]
        rows = records.values.select("row", *ours)
        others = records.others.drop(rows.columns, strict=False)
        if not others.width:
            return rows
        settings = self.extract.settings.ledger
        texts = {*settings.categorical, settings.segment or ""}
        return rows.hstack(covariates.typed(others, rows["row"], texts, records, settings)[0])

    def _record(self, table: str, records: Records, outcomes: list[RuleResult]) -> pl.Series:
        self.checked += [(table, outcome) for outcome in outcomes]
        failed = [outcome for outcome in outcomes if not outcome.passed]
        self.findings += [Finding.of(outcome, records) for outcome in failed]
        errors = [outcome for outcome in failed if outcome.severity == "error"]
        if any(each.rows.is_empty() or each.rule == "extract_repeated" for each in errors):
            self.must_stop = True
        return pl.concat([pl.Series(dtype=pl.UInt32), *(each.rows for each in errors)]).unique()

    def fail(self, rule: str, message: str) -> None:
        """Record an error that no quarantine can mend."""
        self.findings.append(Finding(rule, "error", message))
        self.must_stop = True

    def verdict(self) -> Verdict:
        """The findings so far. Raises `ContractError` if they do not let the run go on."""
        mapping = {each.name: each.names[0] for each in self.extract.records.values()}
        verdict = Verdict(
            tuple(self.findings), tuple(self.checked), tuple(self.runner.suites), mapping
        )
        # Listed with the rest, but it only follows from another error.
        errors = [each for each in verdict.of_severity("error") if each.rule != "claim_rejected"]
        if errors and (self.must_stop or self.extract.settings.ledger.on_bad_rows == "stop"):
            lines = [each.message for each in errors if each.rule == "extract_repeated"]
            lines = lines or [each.message for each in errors]
            if not self.must_stop:
                lines.append(
                    'Correct the rows, or set on_bad_rows = "quarantine" under [ledger] to go on '
                    "without them."
                )
            raise ContractError("\n".join(lines), verdict)
        return verdict


def passed_policies(inspection: Inspection) -> pl.DataFrame | None:
    """The policies that may be used, in order, or None if there is no such table."""
    records = inspection.extract.policies
    if records is None:
        return None
    rows = measures.with_repeated_keys(records.values, records, ["policy_id", "start_date"])
    return inspection.passed("policies", rows, rules.POLICIES)


def passed_rows(
    inspection: Inspection, policies: pl.DataFrame | None
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows of claims and of transactions that may be used, each with its claim's number."""
    extract = inspection.extract
    rows = measures.with_policy_references(extract.claims.values, policies)
    if extract.is_one_table:
        rows = rows.with_columns(is_claim_only=measures.is_claim_only(rows.columns))
        rows = inspection.passed("claims", rows, (*rules.CLAIMS, *rules.TRANSACTIONS))
        rows = _numbered(rows, extract)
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


def _numbered(rows: pl.DataFrame, extract: Extract) -> pl.DataFrame:
    """The rows of one table with their claims' numbers. `variant` sums up the claim's fields."""
    described = covariates.chosen(extract.claims, extract.settings.ledger)[0]
    facts = [name for name in assembly.CLAIM_FACTS if name in rows.columns]
    variant = rows.select(facts).hash_rows()
    if described.width:
        variant ^= described[rows["row"]].hash_rows()
    rows = rows.with_columns(
        date=pl.coalesce("date", "report_date"),
        claim=measures.claim_numbers(rows["claim_id"], rows["claim_id"].unique().sort()),
        variant=variant,
    )
    needed = {*_EVENT_COLUMNS, *facts, "claim_id", "is_claim_only", "variant"}
    return rows.select(name for name in rows.columns if name in needed)
