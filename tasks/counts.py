"""The tasks of a count model that runs alone, and its folder."""

import json
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import polars as pl

from runoff.data_contracts.contract.validation import Validation
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.catalogue import Recipe
from runoff.models.counts.exhibits import factor_exhibit
from runoff.models.counts.odp.model import OdpCounts
from runoff.models.evaluation.count_forecast import (
    CountForecast,
    LaterReports,
    forecast_counts,
    score_later_reports,
)
from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.forecast import Simulation, describe
from runoff.models.unreported import CountFit
from runoff.tasks.platform import tracking
from runoff.tasks.platform.files import csv_text
from runoff.tasks.platform.orchestration import task
from runoff.tasks.reports import terminal
from runoff.tasks.reports.exhibits import exhibit_files, section
from runoff.tasks.reports.pages import money, percent, render
from runoff.tasks.validation import QUALITY_FILES, quality_files

COUNT_FILES = (
    "summary.json",
    "counts.csv",
    "paths.parquet",
    "report.html",
    "exhibits",
    *QUALITY_FILES,
)
SUMMARY_FORMAT = 1
# A count model reads neither payments nor closings, so these warnings are beside the point.
ABOUT_DEVELOPMENT = ("no_payments", "no_closed_claims")


@dataclass(frozen=True)
class CountRun:
    """A forecast of counts. `summary` is the content of `summary.json`."""

    forecast: CountForecast
    hindsight: LaterReports | None
    summary: dict[str, Any]


@task("Draw {simulation.paths:,} paths of unreported claims")
def count_unreported(
    fit: CountFit, recipe: Recipe, snapshot: Snapshot, grid: Grid, simulation: Simulation
) -> CountForecast:
    """The distribution of the number of unreported claims, and their mean by period."""
    return forecast_counts(fit, recipe, snapshot, grid, simulation)


@task("Compare with later reports")
def assess(forecast: CountForecast, validation: Validation, provenance: dict[str, Any]) -> CountRun:
    """Add what the ledger knows of the future, which has no bearing on the forecast."""
    hindsight, as_of = (
        score_later_reports(forecast, validation.ledger, provenance["seed"]),
        forecast.snapshot.as_of,
    )
    found = validation.verdict.of_severity("warning")
    irrelevant = {each.message for each in found if each.rule in ABOUT_DEVELOPMENT}
    summary = {
        "format": SUMMARY_FORMAT,
        **provenance,
        "as_of": as_of.isoformat(),
        "claims": {"reported": forecast.snapshot.claims.height},
        "ibnr_count": {"expected": float(forecast.weight.sum()), **describe(forecast.paths)},
        "fit": forecast.fit.parameters() | forecast.fit.metrics(),
        "hindsight": hindsight.figures if hindsight else None,
        "warnings": [each for each in validation.warnings(as_of) if each not in irrelevant],
        "notes": list(forecast.fit.notes),
    }
    return CountRun(forecast, hindsight, summary)


@task("Write the report")
def publish(run: CountRun, validation: Validation, out: Path) -> None:
    """Write the folder. It takes its place only once MLflow holds its copy."""
    forecast, summary = run.forecast, run.summary
    parts = {
        "forecast": _splits(forecast),
        "later": (run.hindsight.exhibit,) if run.hindsight else (),
        "fit": _fit_exhibits(forecast),
    }
    sections = {name: [section(each) for each in exhibits] for name, exhibits in parts.items()}
    texts = {
        "summary.json": json.dumps(summary, indent=2, allow_nan=False),
        "counts.csv": csv_text(forecast.cells.with_columns(pl.col(pl.Float64).round(9))),
        "report.html": render("counts.html", run=summary, sections=sections),
        **quality_files(validation, forecast.snapshot.as_of),
    }
    texts |= exhibit_files(chain(*sections.values()))
    with tracking.publishing(out, COUNT_FILES, texts) as folder:
        paths = pl.DataFrame({"ibnr_count": forecast.paths}).with_row_index("path")
        paths.write_parquet(folder / "paths.parquet")
        tracking.log_metrics(
            {
                f"{part}.{name}": value
                for part in ("ibnr_count", "hindsight")
                for name, value in (summary[part] or {}).items()
                if isinstance(value, int | float)
            }
        )


def _fit_exhibits(forecast: CountForecast) -> tuple[Exhibit, ...]:
    """A model of the count triangle has no exhibit of its own pattern, so it gets its factors'."""
    factors = (factor_exhibit(forecast.pattern),)
    own = forecast.fit.exhibits()
    return factors + own if isinstance(forecast.fit, OdpCounts) or not own else own


def _splits(forecast: CountForecast) -> tuple[Exhibit, ...]:
    origins, grid = forecast.by("accident_period_end"), forecast.expected.grid
    reports = forecast.by("report_period_end").filter(pl.col("unreported") > 0)
    ends, reported = origins["accident_period_end"].to_numpy(), origins["reported"]
    volumes = (
        Series("Reported", ends, reported),
        Series("With the unreported", ends, reported + origins["unreported"], "dashed"),
    )
    plots = [Plot("By accident period", f"Accident period ({grid})", "Claims", volumes)]
    if reports.height:
        coming = Series("", reports["report_period_end"].to_numpy(), reports["unreported"])
        plots.append(Plot("Reports to come", f"Report period ({grid})", "Claims", (coming,)))
    exhibits = [
        Exhibit(
            "by-accident-period",
            "By accident period",
            "A dashed line that jumps at the end, with no cause in the business, is a warning.",
            origins.reverse(),
            tuple(plots),
        )
    ]
    for column in ("segment", "covariates"):
        if (table := forecast.by(column)).height > 1:
            exhibits.append(Exhibit(f"by-{column}", f"By {column}", "Expected numbers.", table))
    return tuple(exhibits)


def summary_text(summary: dict[str, Any]) -> str:
    """A forecast of counts in a few lines."""
    count, later = summary["ibnr_count"], summary["hindsight"]
    rows = [
        ["", "Expected", "Std dev", "5%", "95%", "99.5%"],
        terminal.distribution_row("Unreported", count | {"mean": count["expected"]}),
    ]
    lines = [
        f"Claim counts at {summary['as_of']} ({summary['counts']}, {summary['paths']:,} paths)",
        f"{summary['claims']['reported']:,} claims reported",
        "",
        terminal.table(rows),
        "",
    ]
    if later:
        lines.append(
            f"By {later['until']}, {later['actual']:,} were reported against "
            f"{money(later['expected'])} expected; {percent(later['percentile'], 0)} of paths "
            "had fewer."
        )
    lines += terminal.data_warnings(summary["warnings"])
    return "\n".join(lines + terminal.remarks("Note", summary["notes"]))
