"""The tasks of a pricing, and its outputs."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from runoff.data_contracts.contract.validation import Validation
from runoff.data_contracts.ledger import Snapshot
from runoff.models.exhibit import Exhibit
from runoff.models.forecast import Simulation
from runoff.models.model import FittedModel
from runoff.models.pricing import premium
from runoff.models.pricing.exhibits import TITLES, priority_exhibit, severity_exhibit
from runoff.models.pricing.priority import above_common_priority, usual_common_priority
from runoff.tasks.platform import progress, tracking
from runoff.tasks.platform.files import csv_text
from runoff.tasks.platform.orchestration import task
from runoff.tasks.reports.exhibits import exhibit_files, section
from runoff.tasks.reports.pages import money, render
from runoff.tasks.reports.terminal import data_warnings, remarks, table
from runoff.tasks.settings.file import Settings
from runoff.tasks.validation import QUALITY_FILES, quality_files

FORMAT = 1
PRICE_MARK = "premiums.csv"
PRICE_FILES = (PRICE_MARK, "summary.json", "report.html", "model.json", "exhibits", *QUALITY_FILES)


@dataclass(frozen=True)
class Quote:
    """The prices under one reporting priority: a common one, or the ledger's if None."""

    priority: float | None
    model: FittedModel
    prices: premium.Prices
    notes: tuple[str, ...]

    def totals(self) -> dict[str, Any]:
        """The figures of the policies in force."""
        prices = self.prices
        return {
            "common_priority": self.priority,
            "policies": int(prices.total("policies")),
            **{
                name: prices.total(name) for name in ("exposure", "expected_claims", "pure_premium")
            },
            "methods": {
                name: {"pure_premium": prices.total(f"premium_{name}"), "standard_error": error}
                for name, error in prices.errors.items()
            },
            "segments": prices.by_segment.to_dicts(),
        }


@dataclass(frozen=True)
class PricingRun:
    """The quotes of one run, of which the first gives the premiums, and what they came from."""

    settings: Settings
    validation: Validation
    provenance: Mapping[str, Any]
    quotes: Sequence[Quote]
    run_id: str | None

    @property
    def exhibits(self) -> tuple[Exhibit, ...]:
        """The severities, the priorities if there are several, then the diagnostics of each fit."""
        first = self.quotes[0]
        common = {quote.priority: quote.prices for quote in self.quotes if quote.priority}
        compared = [priority_exhibit(common)] if len(common) > 1 else []
        diagnostics = (each for part in first.model.components.values() for each in part.exhibits())
        return (severity_exhibit(first.prices), *compared, *diagnostics)

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        first, treaty = self.quotes[0], self.settings.reinsurance
        notes = (*(note for quote in self.quotes for note in quote.notes), *first.prices.notes)
        return {
            "format": FORMAT,
            **self.provenance,
            "as_of": first.model.as_of.isoformat(),
            "layer": treaty and {"deductible": treaty.deductible, "limit": treaty.limit},
            "severity": first.prices.method,
            **first.totals(),
            "other_priorities": [quote.totals() for quote in self.quotes[1:]],
            "warnings": list(self.validation.warnings(first.model.as_of)),
            "notes": list(dict.fromkeys(notes)),
            "mlflow_run_id": self.run_id,
        }


def priorities_to_price(snapshot: Snapshot, settings: Settings) -> Sequence[float | None]:
    """The common priorities of the settings, or else the usual one, if there is one."""
    if given := settings.pricing.common_priorities:
        return list(dict.fromkeys(given))
    return [usual_common_priority(snapshot, settings.model.odm.priority, settings.reinsurance)]


@task("Apply the common priority {priority:,.0f}")
def apply_priority(
    snapshot: Snapshot, priority: float, settings: Settings
) -> tuple[Snapshot, tuple[str, ...]]:
    """The claims that reach the priority, from the day they did."""
    return above_common_priority(snapshot, priority, settings.model.odm.priority)


@task("Simulate severities")
def price_policies(
    model: FittedModel, snapshot: Snapshot, settings: Settings, simulation: Simulation
) -> premium.Prices:
    """Frequency times severity."""
    return premium.price(
        model, snapshot, settings.pricing, replace(simulation, progress=progress.report)
    )


@task("Write the report")
def publish_prices(run: PricingRun, out: Path | None) -> None:
    """Write the folder. It takes its place only once MLflow holds its copy."""
    if out is None and not tracking.run_id():
        return
    summary, first = run.summary(), run.quotes[0]
    sections = [section(exhibit) for exhibit in run.exhibits]
    texts = {
        PRICE_MARK: csv_text(first.prices.policies),
        "summary.json": json.dumps(summary, indent=2, allow_nan=False),
        "model.json": first.model.to_json(),
        "report.html": render("price.html", run=summary, titles=TITLES, sections=sections),
        **quality_files(run.validation, first.model.as_of),
        **exhibit_files(sections),
    }
    with tracking.publishing(out, PRICE_FILES, texts):
        tracking.log_parameters({"severity": summary["severity"], **(summary["layer"] or {})})
        tracking.log_metrics({name: summary[name] for name in ("expected_claims", "pure_premium")})
        for name, method in summary["methods"].items():
            tracking.log_metrics({f"premium.{name}": method["pure_premium"]})


def price_summary(summary: dict[str, Any]) -> str:
    """A pricing in a dozen lines."""
    layer, cover = summary["layer"], "from the ground up"
    if layer:
        top = f" up to {money(layer['limit'])}" if layer["limit"] else ""
        cover = f"of the layer from {money(layer['deductible'])}{top}"
    common = summary["common_priority"]
    rows = [["Severity from", "Pure premium", "Std error"]]
    for name, method in summary["methods"].items():
        title = TITLES[name] + " (used)" * (name == summary["severity"])
        rows.append([title, money(method["pure_premium"]), money(method["standard_error"])])
    lines = [
        f"Pure premium {cover}, for the year after {summary['as_of']}",
        f"Policies in force: {summary['policies']:,}, with {summary['expected_claims']:,.0f} claims"
        + (f" above a common priority of {money(common)}" if common else ""),
        "",
        table(rows),
        "",
        *data_warnings(summary["warnings"]),
        *remarks("Note", summary["notes"]),
    ]
    return "\n".join(lines)
