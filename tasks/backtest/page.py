"""`report.html` of a back-test or a study."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from runoff.models.catalogue import CLAIM_MODELS
from runoff.models.evaluation.results import Results
from runoff.tasks.reports import charts
from runoff.tasks.reports.pages import render

QUANTITIES = {
    "amount": "Amount",
    "claims": "Newly reported claims",
    "open_claims": "Open claims",
    "payments": "Payments",
}
PARTS = {"total": "total", "rbns": "RBNS", "ibnr": "IBNR"}
MOST_FAILURES = 20
MOST_BANDS = 3


def page(results: Results, summary: Mapping[str, Any], reconciliation: Any) -> str:
    """The whole page."""
    by_date, scored = results.case == ["as_of"], not results.comparisons.is_empty()
    by_scenario = pl.DataFrame()
    if not by_date and scored:
        main_part = results.main["part"].drop_nulls()[0]
        by_scenario = results.summary("scenario").filter(quantity="amount", part=main_part)
    return render(
        "evaluation.html",
        run=summary,
        by_date=by_date,
        quantities=QUANTITIES,
        parts=PARTS,
        claim_models=CLAIM_MODELS,
        reported_only=results.main.filter(part="rbns")["model"]
        .unique(maintain_order=True)
        .to_list(),
        error_chart=scored and (errors_over_time(results) if by_date else _box_plots(results)),
        parts_chart=scored and by_date and _parts_over_time(results),
        calibration_chart=scored and charts.embed(calibration_figure(results)),
        by_scenario=by_scenario.to_dicts(),
        details=results.summary().to_dicts(),
        claims=results.claim_summary.to_dicts(),
        failures=results.failures.head(MOST_FAILURES).to_dicts(),
        failure_count=results.failures.height,
        reconciliation=reconciliation,
    )


def _looks(results: Results) -> dict[str, dict[str, Any]]:
    """Each model's colour, dashes and name, the same in every chart."""
    size = len(charts.PALETTE)
    return {
        model: {
            "color": charts.PALETTE[k % size],
            "linestyle": ("-", "--", ":")[k // size % 3],
            "label": charts.plain(model),
        }
        for k, model in enumerate(results.models)
    }


def _with_legend(canvas: Figure) -> Figure:
    entries: dict[str, Any] = {}
    for axes in canvas.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    canvas.legend(
        entries.values(), entries, frameon=False, fontsize=9, loc="outside upper center", ncols=5
    )
    return canvas


def errors_over_time(results: Results) -> str:
    """The forecasts beside the outcome, and their errors."""
    canvas, (amounts, errors) = charts.figure(2, 1, height=5.4, sharex=True)
    dots = {"marker": "o", "markersize": 3} if results.main["as_of"].n_unique() <= 40 else {}
    for model, look in _looks(results).items():
        own = results.main.filter(model=model)
        days = own["as_of"].to_numpy()
        amounts.plot(days, own["predicted"].to_numpy(), **look, **dots)
        errors.plot(days, own["percentage_error"].to_numpy(), **look, **dots)
        if len(results.models) <= MOST_BANDS:
            low, high = own["q05"].to_numpy(), own["q95"].to_numpy()
            amounts.fill_between(days, low, high, color=look["color"], alpha=0.13, linewidth=0)
    for _, own in results.main.filter(status="ok").group_by("part", maintain_order=True):
        actual = own.unique("as_of").sort("as_of")
        amounts.plot(actual["as_of"], actual["actual"], color="black", label="Actual", **dots)
    amounts.yaxis.set_major_formatter(charts.short_amounts())
    amounts.set_ylabel("Paid within the horizon")
    errors.axhline(0, color="black", linewidth=0.7)
    errors.set(ylabel="Error, %", xlabel="Valuation date")
    charts.short_dates(errors)
    return charts.embed(_with_legend(canvas))


def _parts_over_time(results: Results) -> str | None:
    shown = [("amount", "rbns"), ("amount", "ibnr"), ("claims", "ibnr")]
    shown += [("open_claims", "rbns"), ("payments", "rbns"), ("payments", "ibnr")]
    tables = {key: results.comparisons.filter(quantity=key[0], part=key[1]) for key in shown}
    tables = {key: rows for key, rows in tables.items() if rows["percentage_error"].count()}
    if not tables:
        return None
    rows = math.ceil(len(tables) / 3)
    canvas, _ = charts.figure(rows, 3, height=2.2 * rows + 0.4)
    for axes in canvas.axes[len(tables) :]:
        axes.set_visible(False)
    for axes, ((quantity, part), table) in zip(canvas.axes, tables.items(), strict=False):
        for model, look in _looks(results).items():
            if (own := table.filter(model=model)).height:
                marker = "." if own.height <= 40 else None
                axes.plot(own["as_of"], own["percentage_error"].to_numpy(), marker=marker, **look)
        axes.axhline(0, color="black", linewidth=0.7)
        axes.set_title(f"{QUANTITIES[quantity]}, {PARTS[part]}: error, %", fontsize=9)
        charts.short_dates(axes, most=5)
    return charts.embed(_with_legend(canvas))


def calibration_figure(results: Results) -> Figure:
    """P-P plots of the outcomes' percentiles, for totals and for claims."""
    canvas, (totals, claims) = charts.figure(1, 2, height=3.8)
    for model, look in _looks(results).items():
        percentiles = np.sort(
            results.main.filter(model=model)["percentile"].drop_nulls().to_numpy()
        )
        if len(percentiles):
            shares = np.arange(len(percentiles) + 1) / len(percentiles)
            totals.step([0, *percentiles, 1], [*shares, 1], where="post", **look)
        if (below := results.claim_percentiles(model)) is not None:
            claims.plot(np.linspace(0, 1, len(below)), below, **look)
    claims.set_visible(bool(claims.lines))
    for axes, title in ((totals, "Totals"), (claims, "Open claims")):
        axes.plot([0, 1], [0, 1], color="black", linewidth=0.7)
        axes.set_title(title, fontsize=10)
        axes.set(xlabel="Percentile of the forecast", ylabel="Share of outcomes below it")
    return _with_legend(canvas)


def _box_plots(results: Results) -> str:
    """Figure 19 of Crevecoeur, Robben and Antonio (2022), for any models and scenarios."""
    table, looks = results.comparisons.drop_nulls("percentage_error"), _looks(results)
    main_part = results.main["part"].drop_nulls()[0]
    shown = [("open_claims", "rbns"), ("payments", "rbns"), ("amount", main_part)]
    scenarios = results.labels["scenario"].unique(maintain_order=True)
    columns = min(len(scenarios), 2)
    rows = math.ceil(len(scenarios) / columns)
    canvas, _ = charts.figure(rows, columns, height=2.8 * rows + 0.4)
    for axes in canvas.axes[len(scenarios) :]:
        axes.set_visible(False)
    width = 0.8 / len(looks)
    for axes, scenario in zip(canvas.axes, scenarios, strict=False):
        for place, (quantity, part) in enumerate(shown):
            for k, (model, look) in enumerate(looks.items()):
                own = table.filter(scenario=scenario, quantity=quantity, part=part, model=model)
                if own.height:
                    axes.boxplot(
                        own["percentage_error"].to_numpy(),
                        positions=[place - 0.4 + (k + 0.5) * width],
                        widths=0.8 * width,
                        patch_artist=True,
                        label=look["label"],
                        boxprops={"facecolor": look["color"], "linewidth": 0.6},
                        medianprops={"color": "black"},
                        flierprops={"markersize": 3},
                    )
        axes.axhline(0, color="black", linewidth=0.7)
        axes.set_xticks(range(3), [f"{QUANTITIES[q]}\n{PARTS[part]}" for q, part in shown])
        axes.set(xlim=(-0.5, 2.5), ylabel="Error, %")
        axes.set_title(scenario, fontsize=10)
    return charts.embed(_with_legend(canvas))
