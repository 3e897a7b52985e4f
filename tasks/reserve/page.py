"""`report.html` of a valuation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from runoff.data_contracts.grid import YEAR
from runoff.models.forecast import Forecast
from runoff.tasks.reports import charts
from runoff.tasks.reports.exhibits import Section
from runoff.tasks.reports.pages import render
from runoff.tasks.reserve.valuation import Valuation

LARGEST_CLAIMS = 15
MOST_YEARS_SHOWN = 15
COMPARISONS = (
    ("standard", "Standard", charts.PURPLE),
    ("chain_ladder", "Chain ladder", charts.ORANGE),
    ("case_reserves", "Case reserves", charts.GREEN),
)


def page(valuation: Valuation, sections: Sequence[Section]) -> str:
    """The whole page."""
    summary, forecast = valuation.summary(), valuation.forecast
    largest = valuation.claims_in_full.filter(pl.col("reserve_mean") > 0).head(LARGEST_CLAIMS)
    flows = yearly_cashflows(forecast)
    return render(
        "reserve.html",
        run=summary,
        largest=largest.to_dicts(),
        flows=flows.to_dicts(),
        reconciliation=valuation.validation.reconcile(forecast.as_of),
        distribution_chart=_distribution(valuation),
        year_chart=_by_year(valuation.by_accident_year),
        cashflow_chart=_cashflows(flows),
        sections=sections,
    )


def yearly_cashflows(forecast: Forecast) -> pl.DataFrame:
    """Payments by year after the valuation date. A period in two years is shared by its days."""
    bounds = np.array([forecast.as_of, *forecast.period_ends], dtype="M8[D]")
    anniversaries = YEAR.ends(forecast.as_of, np.arange(1, MOST_YEARS_SHOWN + 1))
    cuts = np.append(anniversaries[:-1][anniversaries[:-1] < bounds[-1]], bounds[-1])
    elapsed = ((cuts - bounds[:-1, None]) / np.diff(bounds)[:, None]).clip(0, 1)
    shares = np.diff(elapsed, prepend=0.0)
    means = {
        name: None if part is None else part.by_period.mean(axis=1).sum(axis=0) @ shares
        for name, part in forecast.parts.items()
    }
    low, high = np.quantile(forecast.total.by_period.sum(axis=0) @ shares, [0.05, 0.95], axis=0)
    years = [str(year + 1) for year in range(len(cuts))]
    years[-1] += "+" * bool(bounds[-1] > anniversaries[-1])
    return pl.DataFrame({"year": years, "until": cuts, "q05": low, "q95": high}).with_columns(
        pl.lit(values, pl.Float64).alias(name) for name, values in means.items()
    )


def _distribution(valuation: Valuation) -> str:
    canvas, axes = charts.figure(height=2.6)
    total, standard = valuation.forecast.total.reserve, valuation.standard
    low, high = np.quantile(total, [0.001, 0.999])
    spread = max(high - low, abs(high) * 1e-6, 1.0)
    axes.hist(total, np.linspace(low, low + spread, 50), color=charts.BLUE, alpha=0.45)
    marks = [
        ("Mean", total.mean(), charts.BLUE, "-"),
        ("99.5%", np.quantile(total, 0.995), charts.BLUE, ":"),
        ("Standard", None if standard is None else standard.sum(), charts.PURPLE, "--"),
        ("Chain ladder", valuation.chain_ladder.sum(), charts.ORANGE, "--"),
        ("Case reserves", valuation.snapshot.case_reserves, charts.GREEN, "--"),
    ]
    for label, value, colour, dashes in marks:
        if value is not None:
            axes.axvline(value, color=colour, linestyle=dashes, label=label)
    axes.xaxis.set_major_formatter(charts.short_amounts())
    axes.set(xlabel="Total future payments", ylabel="Paths")
    axes.locator_params("y", integer=True)
    canvas.legend(frameon=False, fontsize=9, loc="outside upper center", ncols=5)
    return charts.embed(canvas)


def _stack(axes: Any, table: pl.DataFrame, total: str, x: np.ndarray, width: float) -> None:
    if table["rbns"].is_null().all():
        axes.bar(x, table[total], width, color=charts.BLUE, label="Reserve")
        return
    axes.bar(x, table["rbns"], width, color=charts.BLUE, label="RBNS")
    axes.bar(x, table["ibnr"], width, bottom=table["rbns"], color=charts.LIGHT_BLUE, label="IBNR")


def _by_year(table: pl.DataFrame) -> str:
    table = table.tail(25)
    canvas, axes = charts.figure(height=2.8)
    x = np.arange(table.height)
    shown = [each for each in COMPARISONS if not table[each[0]].is_null().all()]
    width = 0.82 / (len(shown) + 1)
    first = x - width * len(shown) / 2
    _stack(axes, table, "reserve", first, width)
    axes.vlines(first, table["q05"], table["q95"], color="black", linewidth=1, label="5% to 95%")
    for place, (column, label, colour) in enumerate(shown, start=1):
        axes.bar(first + place * width, table[column], width, color=colour, label=label)
    axes.set_xticks(x, table["accident_year"], rotation=45 if table.height > 12 else 0)
    axes.yaxis.set_major_formatter(charts.short_amounts())
    canvas.legend(frameon=False, fontsize=9, loc="outside upper center", ncols=6)
    return charts.embed(canvas)


def _cashflows(flows: pl.DataFrame) -> str:
    canvas, axes = charts.figure(height=2.5)
    x = np.arange(flows.height)
    _stack(axes, flows, "total", x, 0.7)
    axes.vlines(x, flows["q05"], flows["q95"], color="black", linewidth=1, label="5% to 95%")
    axes.set_xticks(x, flows["year"])
    axes.set(xlabel="Year after the valuation date", xlim=(-0.6, max(flows.height, 5) - 0.4))
    axes.yaxis.set_major_formatter(charts.short_amounts())
    canvas.legend(frameon=False, fontsize=9, loc="outside upper center", ncols=3)
    return charts.embed(canvas)
