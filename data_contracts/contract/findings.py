"""What validation found, in words and row by row."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from runoff.data_contracts.contract.suites import RuleResult
from runoff.data_contracts.errors import InputError, printable
from runoff.data_contracts.layouts.records import Records
from runoff.data_contracts.settings import Severity

_ROW_COLUMNS = ("file", "row", "id", "column", "value", "rule", "problem", "source")


@dataclass(frozen=True)
class Finding:
    """A rule that failed, or a remark on the ledger as a whole, which has no `rows`."""

    rule: str
    severity: Severity
    message: str
    rows: int = 0
    _found: tuple[Records, RuleResult] | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, outcome: RuleResult, records: Records) -> "Finding":
        """Say where, what, and what to do."""
        count = len(outcome.rows)
        if not count:
            message = f"{records.name} has {outcome.problem}. {outcome.remedy}"
            return cls(outcome.rule, outcome.severity, message)
        first = records.locate(outcome.rows.head(1), _field(outcome, records)).row(0, named=True)
        where = f"{first['file']}, " if len(records.tables) > 1 else ""
        where += f"row {first['row']}"
        if first["id"] and first["id"] != first["value"]:
            kind = "claim" if "claim_id" in records.names[0] else "policy"
            where += f", {kind} {_quoted(first['id'])}"
        if first["column"]:
            where += f', column "{first["column"]}"'
            where += f": {_quoted(first['value'])}" if first["value"] else ""
        rows = "1 row has" if count == 1 else f"{count:,} rows have"
        where = where if count == 1 else f"first: {where}"
        message = f"{records.name}: {rows} {outcome.problem} ({where}). {outcome.remedy}"
        return cls(outcome.rule, outcome.severity, message, count, (records, outcome))

    def failing_rows(self, most: int | None = None) -> pl.DataFrame:
        """Each failing row, or the first few, with its place and content in the user's file."""
        if self._found is None:
            return failing_rows(())
        records, outcome = self._found
        found = records.locate(outcome.rows[:most], _field(outcome, records))
        return found.with_columns(rule=pl.lit(self.rule), problem=pl.lit(outcome.problem)).select(
            _ROW_COLUMNS
        )


def _field(outcome: RuleResult, records: Records) -> str | None:
    is_balance = outcome.field == "paid" and "cumulative_paid" in records.names[0]
    return "cumulative_paid" if is_balance else outcome.field


def _quoted(value: str) -> str:
    """A cell in a message: short, on one line, and free of a terminal's control codes."""
    return f'"{printable(value[:60])}{"..." if len(value) > 60 else ""}"'


def failing_rows(findings: Iterable[Finding]) -> pl.DataFrame:
    """A line for each row and rule that it failed, in the order of the files."""
    schema = {name: pl.UInt32 if name == "row" else pl.String for name in _ROW_COLUMNS}
    parts = [finding.failing_rows() for finding in findings if finding.rows]
    return pl.concat([pl.DataFrame(schema=schema), *parts]).sort("file", "row", maintain_order=True)


@dataclass(frozen=True)
class Verdict:
    """The findings, each rule checked with its suite, the suites as JSON, and the columns read."""

    findings: tuple[Finding, ...]
    checked: tuple[tuple[str, RuleResult], ...]
    suites: tuple[dict[str, Any], ...]
    mapping: dict[str, dict[str, str]]

    def of_severity(self, severity: Severity) -> list[Finding]:
        """The errors, or the warnings."""
        return [finding for finding in self.findings if finding.severity == severity]

    @property
    def rejected(self) -> pl.DataFrame:
        """The rows that failed a rule whose severity is error."""
        return failing_rows(self.of_severity("error"))


class ContractError(InputError):
    """The ledger broke its contract. `rejected` lists every row at fault."""

    def __init__(self, message: str, verdict: Verdict | None = None) -> None:
        super().__init__(message)
        self.verdict = verdict or Verdict((), (), (), {})

    @property
    def rejected(self) -> pl.DataFrame:
        """The rows at fault, with their places in the user's files."""
        return self.verdict.rejected
