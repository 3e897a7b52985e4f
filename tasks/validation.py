"""The contract as a step of a flow: the gate, and the files that record its result."""

import json
import uuid
from datetime import date, datetime

from runoff.data_contracts.extract import Extract
from runoff.data_contracts.findings import ContractError, Verdict, failing_rows
from runoff.data_contracts.validation import Validation, validate
from runoff.tasks import files
from runoff.tasks.reports.quality import quality_page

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


def failure_files(error: ContractError) -> dict[str, str]:
    """The same files for a ledger that did not."""
    return _files(error.verdict, None, None)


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
