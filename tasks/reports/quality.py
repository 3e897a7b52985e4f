"""The data-quality page."""

from datetime import date
from typing import Any

import polars as pl

from runoff.data_contracts import plausibility
from runoff.data_contracts.findings import Verdict
from runoff.data_contracts.validation import Validation
from runoff.tasks.reports.pages import render

EXAMPLE_ROWS = 3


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
        "features": plausibility.features(validation.ledger, as_of),
        "covariates": [_covariate(column) for column in snapshot.covariates],
    }


def _covariate(column: pl.Series) -> dict[str, Any]:
    values = column.drop_nulls().alias("value")
    if values.dtype.is_float() and len(values):
        seen = f"{float(values.to_numpy().min()):,.6g} to {float(values.to_numpy().max()):,.6g}"
    else:
        common = values.value_counts().sort("count", "value", descending=[True, False])["value"]
        seen = ", ".join(str(each)[:30] for each in common[:4]) + (
            ", ..." if len(common) > 4 else ""
        )
    return {
        "name": column.name,
        "kind": "number" if column.dtype.is_float() else "text",
        "distinct": values.n_unique(),
        "gaps": column.null_count(),
        "seen": seen,
    }
