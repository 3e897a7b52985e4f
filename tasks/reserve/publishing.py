"""Writing a valuation's folder, and recording it in MLflow."""

import json
from pathlib import Path
from typing import Any

import polars as pl

from runoff.tasks.platform import tracking
from runoff.tasks.platform.files import csv_text, write_texts
from runoff.tasks.platform.orchestration import task
from runoff.tasks.platform.progress import Stopwatch
from runoff.tasks.reports.exhibits import exhibit_files, section
from runoff.tasks.reports.workbook import write_workbook
from runoff.tasks.reserve.page import page
from runoff.tasks.reserve.valuation import Valuation
from runoff.tasks.reserve.workbook import reserve_sheets
from runoff.tasks.settings.toml import recipe_text
from runoff.tasks.validation import QUALITY_FILES, quality_files

RESERVE_FILES = (
    *("summary.json", "claims.csv", "cashflows.csv", "paths.parquet", "reserve.xlsx"),
    *("report.html", "model.json", "recipe.toml", "policy_ibnr.csv", "exhibits", *QUALITY_FILES),
)


@task("Write the report")
def publish(valuation: Valuation, out: Path | None, stopwatch: Stopwatch) -> None:
    """Write the folder. It takes its place only once MLflow holds its copy."""
    if out is None and not tracking.run_id():
        return
    with tracking.publishing(out, RESERVE_FILES, {}) as folder:
        with stopwatch("report"):
            write_outputs(valuation, folder)
        summary = valuation.summary()
        write_texts(folder, {"summary.json": json.dumps(summary, indent=2, allow_nan=False)})
        tracking.log_parameters({"grid": summary["grid"], "counts": summary["counts"]})
        tracking.log_metrics(_metrics(summary))
        log_doubts(valuation)


def log_doubts(valuation: Valuation) -> None:
    """Record the doubts' number, their codes to filter runs by, and each one's text."""
    doubts = valuation.doubts
    tracking.log_metrics({"doubts": len(doubts)})
    tracking.tag({"doubts": ", ".join(each["code"] for each in doubts) or "none"})
    tracking.tag({f"doubt.{each['code']}": each["text"] for each in doubts})


def write_outputs(valuation: Valuation, folder: Path) -> None:
    """Every file of a valuation but its summary, which records how long these took."""
    forecast = valuation.forecast
    sections = [section(exhibit) for exhibit in valuation.exhibits]
    texts = {
        "claims.csv": csv_text(valuation.claims.with_columns(pl.col(pl.Float64).round(6))),
        "cashflows.csv": csv_text(forecast.cashflows),
        "model.json": valuation.model.to_json(),
        "recipe.toml": recipe_text(valuation.model.recipe, f"As chosen at {forecast.as_of}."),
        "report.html": page(valuation, sections),
        **quality_files(valuation.validation, forecast.as_of),
    }
    if forecast.policies is not None:
        texts["policy_ibnr.csv"] = csv_text(forecast.policies)
    write_texts(folder, texts | exhibit_files(sections))
    forecast.paths.write_parquet(folder / "paths.parquet")
    write_workbook(reserve_sheets(valuation), folder / "reserve.xlsx")


def _metrics(summary: dict[str, Any]) -> dict[str, float | None]:
    metrics = {
        name: summary[name]
        for name in ("paid_to_date", "case_reserves", "chain_ladder", "standard", "tail_share")
    }
    for name in ("claims", "ibnr_count", "seconds"):
        metrics |= {f"{name}.{key}": value for key, value in (summary[name] or {}).items()}
    for name, part in summary["reserve"].items():
        if part:
            metrics |= {f"reserve.{name}.mean": part["mean"], f"reserve.{name}.sd": part["sd"]}
            metrics |= {f"reserve.{name}.q{level}": q for level, q in part["quantiles"].items()}
    if split := summary["reinsurance"]:
        metrics |= {
            f"reserve.{name}.mean": split[name]["total"]["mean"] for name in ("ceded", "net")
        }
    return metrics | {"data_warnings": len(summary["warnings"])}
