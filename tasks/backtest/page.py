"""`report.html` of a back-test or a study."""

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
    """The HTML of the report."""
    by_date, scored = results.is_backtest, not results.comparisons.is_empty()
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


def _styles(results: Results) -> dict[str, dict[str, Any]]:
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
    for model, style in _styles(results).items():
        scored = results.main.filter(model=model)
        days = scored["as_of"].to_numpy()
        amounts.plot(days, scored["predicted"].to_numpy(), **style, **dots)
        errors.plot(days, scored["percentage_error"].to_numpy(), **style, **dots)
        if len(results.models) <= MOST_BANDS:
            low, high = scored["q05"].to_numpy(), scored["q95"].to_numpy()
            amounts.fill_between(days, low, high, color=style["color"], alpha=0.13, linewidth=0)
    for _, scored in results.main.filter(status="ok").group_by("part", maintain_order=True):
        actual = scored.unique("as_of").sort("as_of")
        amounts.plot(actual["as_of"], actual["actual"], color="black", label="Actual", **dots)
    amounts.yaxis.set_major_formatter(charts.short_amounts())
    amounts.set_ylabel("Paid within the horizon")
    errors.axhline(0, color="black", linewidth=0.7)
    errors.set(ylabel="Error, %", xlabel="Valuation date")
    charts.short_dates(errors)
    return charts.embed(_with_legend(canvas))


def _parts_over_time(results: Results) -> str | None:
    quantities = [("amount", "rbns"), ("amount", "ibnr"), ("claims", "ibnr")]
    quantities += [("open_claims", "rbns"), ("payments", "rbns"), ("payments", "ibnr")]
    tables = {key: results.comparisons.filter(quantity=key[0], part=key[1]) for key in quantities}
    tables = {key: rows for key, rows in tables.items() if rows["percentage_error"].count()}
    if not tables:
        return None
    canvas = charts.panels(len(tables), 3, row_height=2.2)
    for axes, ((quantity, part), table) in zip(canvas.axes, tables.items(), strict=False):
        for model, style in _styles(results).items():
            if (scored := table.filter(model=model)).height:
                marker = "." if scored.height <= 40 else None
                axes.plot(
                    scored["as_of"], scored["percentage_error"].to_numpy(), marker=marker, **style
                )
        axes.axhline(0, color="black", linewidth=0.7)
        axes.set_title(f"{QUANTITIES[quantity]}, {PARTS[part]}: error, %", fontsize=9)
        charts.short_dates(axes, most=5)
    return charts.embed(_with_legend(canvas))


def calibration_figure(results: Results) -> Figure:
    """P-P plots of the outcomes' percentiles, for totals and for claims."""
    canvas, (totals, claims) = charts.figure(1, 2, height=3.8)
    for model, style in _styles(results).items():
        percentiles = np.sort(
            results.main.filter(model=model)["percentile"].drop_nulls().to_numpy()
        )
        if len(percentiles):
            shares = np.arange(len(percentiles) + 1) / len(percentiles)
            totals.step([0, *percentiles, 1], [*shares, 1], where="post", **style)
        if (below := results.claim_percentiles(model)) is not None:
            claims.plot(np.linspace(0, 1, len(below)), below, **style)
    claims.set_visible(bool(claims.lines))
    for axes, title in ((totals, "Totals"), (claims, "Open claims")):
        axes.plot([0, 1], [0, 1], color="black", linewidth=0.7)
        axes.set_title(title, fontsize=10)
        axes.set(xlabel="Percentile of the forecast", ylabel="Share of outcomes below it")
    return _with_legend(canvas)


def _box_plots(results: Results) -> str:
    """Figure 19 of Crevecoeur, Robben and Antonio (2022), for any models and scenarios."""
    table, styles = results.comparisons.drop_nulls("percentage_error"), _styles(results)
    main_part = results.main["part"].drop_nulls()[0]
    quantities = [("open_claims", "rbns"), ("payments", "rbns"), ("amount", main_part)]
    scenarios = results.labels["scenario"].unique(maintain_order=True)
    canvas = charts.panels(len(scenarios), min(len(scenarios), 2), row_height=2.8)
    width = 0.8 / len(styles)
    for axes, scenario in zip(canvas.axes, scenarios, strict=False):
        for place, (quantity, part) in enumerate(quantities):
            for k, (model, style) in enumerate(styles.items()):
                scored = table.filter(scenario=scenario, quantity=quantity, part=part, model=model)
                if scored.height:
                    axes.boxplot(
                        scored["percentage_error"].to_numpy(),
                        positions=[place - 0.4 + (k + 0.5) * width],
                        widths=0.8 * width,
                        patch_artist=True,
                        label=style["label"],
                        boxprops={"facecolor": style["color"], "linewidth": 0.6},
                        medianprops={"color": "black"},
                        flierprops={"markersize": 3},
                    )
        axes.axhline(0, color="black", linewidth=0.7)
        axes.set_xticks(range(3), [f"{QUANTITIES[q]}\n{PARTS[part]}" for q, part in quantities])
        axes.set(xlim=(-0.5, 2.5), ylabel="Error, %")
        axes.set_title(scenario, fontsize=10)
    return charts.embed(_with_legend(canvas))
