"""Writing the folder of a back-test or a study, and recording it in MLflow."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, time
from pathlib import Path
from typing import Any

import polars as pl

from runoff.models.evaluation.results import NUMBERS, Results
from runoff.tasks.backtest.page import page
from runoff.tasks.platform import tracking
from runoff.tasks.platform.files import csv_text
from runoff.tasks.platform.orchestration import task
from runoff.tasks.platform.version import code_version
from runoff.tasks.validation import QUALITY_FILES

FORMAT = 1
_SHARED_FILES = ("scores.csv", "claim_scores.csv", "ranking.csv", "summary.json", "report.html")
BACKTEST_FILES = ("backtest.csv", *_SHARED_FILES, *QUALITY_FILES)
STUDY_FILES = ("study.csv", *_SHARED_FILES)


@dataclass(frozen=True)
class Evaluation:
    """A finished back-test or study. `facts` say what was run; `reused` counts resumed trials."""

    results: Results
    facts: Mapping[str, Any]
    warnings: tuple[str, ...]
    reused: int
    recipes: Mapping[str, Any] | None = None
    reconciliation: Any = None

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        return {
            "format": FORMAT,
            **self.facts,
            "code_version": code_version(),
            "ranking": self.results.ranking.to_dicts(),
            "recipes": self.recipes,
            "reconciliation": self.reconciliation and self.reconciliation.as_dict(),
            "warnings": list(self.warnings),
        }


@task("Write the report")
def publish(evaluation: Evaluation, out: Path | None, other_files: Mapping[str, str]) -> None:
    """Write the folder. It takes its place only once MLflow holds its copy."""
    if out is None and not tracking.run_id():
        return
    results, summary = evaluation.results, evaluation.summary()
    names = BACKTEST_FILES if results.is_backtest else STUDY_FILES
    texts = {
        names[0]: csv_text(results.main),
        "scores.csv": csv_text(results.comparisons),
        "claim_scores.csv": csv_text(results.claim_scores),
        "ranking.csv": csv_text(results.ranking),
        "summary.json": json.dumps(summary, indent=2, default=str),
        "report.html": page(results, summary, evaluation.reconciliation),
    }
    with tracking.publishing(out, names, {**texts, **other_files}):
        if tracking.run_id():
            tracking.log_parameters({**evaluation.facts, "code_version": code_version()})
            for row in results.ranking.iter_rows(named=True):
                _log_model(evaluation, row.pop("model"), row)


def _log_model(evaluation: Evaluation, model: str, means: Mapping[str, float | None]) -> None:
    """A child run whose metrics are series: a step per case, timed by its valuation date."""
    results = evaluation.results
    cases = results.labels.filter(model=model).drop("model").rows()
    points: dict[tuple[Any, ...], dict[str, float | None]] = {case: {} for case in cases}
    for row in results.main.filter(model=model).iter_rows(named=True):
        points[tuple(map(row.get, results.case))] |= {name: row[name] for name in NUMBERS}
    for row in results.comparisons.filter(model=model).iter_rows(named=True):
        points[tuple(map(row.get, results.case))] |= {
            f"{row['quantity']}.{row['part']}.{name}": row[name]
            for name in ("percentage_error", "percentile", "crps")
        }
    for row in results.claim_scores.filter(pl.col("model") == model).iter_rows(named=True):
        scores = {f"claim.{k}": v for k, v in row.items() if k not in results.labels.columns}
        points[tuple(map(row.get, results.case))] |= scores

    def when(case: tuple[Any, ...]) -> float:
        day = datetime.combine(case[0], time(), UTC) if results.is_backtest else datetime.now(UTC)
        return day.timestamp()

    with tracking.child_run(model):
        tracking.log_parameters({**evaluation.facts, "model": model})
        tracking.log_series((k, when(case), points[case]) for k, case in enumerate(cases))
        tracking.log_metrics({f"overall.{name}": value for name, value in means.items()})
        if evaluation.recipes:
            tracking.log_texts({"recipe.json": json.dumps(evaluation.recipes[model], indent=2)})
