"""The contract as a step of a flow: the gate, and the files that record its result."""

import json
import uuid
from datetime import date, datetime
from pathlib import Path

from runoff.data_contracts.contract.findings import ContractError, Finding, Verdict, failing_rows
from runoff.data_contracts.contract.validation import Validation, validate
from runoff.data_contracts.errors import InputError
from runoff.data_contracts.layouts.extract import Extract, read_extract
from runoff.tasks.platform import files
from runoff.tasks.reports.quality import quality_page, verdict_text
from runoff.tasks.settings.file import load_settings

PAGE, REJECTED, FLAGGED, CONTRACT = "quality.html", "rejected.csv", "flagged.csv", "contract.json"
QUALITY_FILES = (PAGE, REJECTED, FLAGGED, CONTRACT)
CONTRACT_FORMAT = 1


def check(extract: Extract) -> Validation:
    """Validate. On failure, keep every rejected row in a file that the message names."""
    try:
        return validate(extract)
    except ContractError as error:
        rejected = error.rejected
        if rejected.is_empty():
            raise
        name = f"{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:6]}.csv"
        path = files.home() / "rejected" / name
        try:
            files.write_whole(path, files.csv_text(rejected))
            where = f"Every rejected row is in {path}"
        except OSError as failure:
            where = f"The rejected rows could not be written to {path}: {failure.strerror}."
        raise ContractError(f"{error}\n{where}", error.verdict) from None


def quality_files(validation: Validation, as_of: date) -> dict[str, str]:
    """The text of each of `QUALITY_FILES` for a ledger that passed."""
    return _files(validation.verdict, validation, as_of)


def inspect_ledger(ledger: Path, as_of: date | None, out: Path | None) -> str:
    """Validate, write the quality files whether it passes or not, and give the verdict."""
    folder = out or files.home() / "quality"
    files.check_replaceable(folder, QUALITY_FILES)
    try:
        validation = validate(read_extract(load_settings(ledger)))
    except ContractError as error:
        files.write_folder(folder, _files(error.verdict, None, None))
        where = f"Every rejected row is in {folder / REJECTED}\n" if len(error.rejected) else ""
        message = f"{error}\n{where}Data-quality page: {folder / PAGE}"
        raise ContractError(message, error.verdict) from None
    except InputError as error:
        # Or the page of an earlier ledger would stand there as if it were this one's.
        if (folder / PAGE).exists():
            verdict = Verdict((Finding("reading", "error", str(error)),), (), (), {})
            files.write_folder(folder, _files(verdict, None, None))
        raise
    as_of = as_of or validation.ledger.last_date
    files.write_folder(folder, quality_files(validation, as_of))
    return f"{verdict_text(validation, as_of)}\nData-quality page: {folder / PAGE}"


def _files(verdict: Verdict, validation: Validation | None, as_of: date | None) -> dict[str, str]:
    contract = {
        "format": CONTRACT_FORMAT,
        "passed": validation is not None,
        "findings": [
            {
                "rule": each.rule,
                "severity": each.severity,
                "rows": each.rows,
                "message": each.message,
            }
            for each in verdict.findings
        ],
        "reconciliation": validation.reconcile(as_of).as_dict() if validation and as_of else None,
        "suites": verdict.suites,
    }
    return {
        PAGE: quality_page(verdict, validation, as_of),
        REJECTED: files.csv_text(verdict.rejected),
        FLAGGED: files.csv_text(failing_rows(verdict.of_severity("warning"))),
        CONTRACT: json.dumps(contract, indent=1, default=str) + "\n",
    }
