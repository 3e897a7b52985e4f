"""The data-quality page, and its summary for the terminal."""

from dataclasses import astuple
from datetime import date
from typing import Any

import polars as pl

from runoff.data_contracts.contract import plausibility
from runoff.data_contracts.contract.findings import Verdict
from runoff.data_contracts.contract.validation import Validation
from runoff.tasks.reports import terminal
from runoff.tasks.reports.pages import money, render

EXAMPLE_ROWS = 3


def verdict_text(validation: Validation, as_of: date) -> str:
    """A few lines on a ledger that passed: the verdict, the reconciliation and the warnings."""
    claims = validation.ledger.as_of(as_of).claims
    reconciliation = validation.reconcile(as_of)
    quarantined = sum(line.quarantined for line in reconciliation.rows.values())
    verdict = f"Valid without its quarantined rows ({quarantined:,})" if quarantined else "Valid"
    lines = [(f"{name} rows", line, 0) for name, line in reconciliation.rows.items()]
    rows: list[tuple[str, ...]] = [("", "read", "used", "later", "quarantined")]
    rows += [
        (name, *(money(figure, digits) for figure in astuple(line)))
        for name, line, digits in (*lines, ("paid", reconciliation.paid, 2))
    ]
    return "\n".join(
        [
            f"{verdict}: {claims.height:,} claims at {as_of}, {claims['is_open'].sum():,} open.",
            "",
            terminal.table(rows),
            "",
            *(f"The control total for {each.name} matches." for each in reconciliation.controls),
            *(f"- {warning}" for warning in validation.warnings(as_of)),
        ]
    )


def quality_page(verdict: Verdict, validation: Validation | None, as_of: date | None) -> str:
    """The page for a ledger that passed or, without `validation`, for one that did not."""
    findings = [
        (finding, finding.failing_rows(EXAMPLE_ROWS).to_dicts())
        for finding in (*verdict.of_severity("error"), *verdict.of_severity("warning"))
    ]
    return render(
        "quality.html",
        verdict=verdict,
        findings=findings,
        ledger=_ledger(validation, as_of) if validation and as_of else None,
    )


def _ledger(validation: Validation, as_of: date) -> dict[str, Any]:
    snapshot = validation.ledger.as_of(as_of)
    return {
        "snapshot": snapshot,
        "reconciliation": validation.reconcile(as_of),
        "dated_warnings": list(plausibility.dated_warnings(validation.ledger, as_of)),
        "features": plausibility.feature_counts(validation.ledger, as_of),
        "covariates": [_covariate(column) for column in snapshot.covariates],
    }


def _covariate(column: pl.Series) -> dict[str, Any]:
    values = column.drop_nulls().alias("value")
    if values.dtype.is_float() and len(values):
        seen = f"{float(values.to_numpy().min()):,.6g} to {float(values.to_numpy().max()):,.6g}"
    else:
        common = values.value_counts().sort("count", "value", descending=[True, False])["value"]
        seen = ", ".join(str(each)[:30] for each in common[:4]) + ", ..." * (len(common) > 4)
    return {
        "name": column.name,
        "kind": "number" if column.dtype.is_float() else "text",
        "distinct": values.n_unique(),
        "gaps": column.null_count(),
        "seen": seen,
    }
