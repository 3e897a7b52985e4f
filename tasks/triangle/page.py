"""The page of a triangle study."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from runoff.models.arrays import FloatArray, ratio
from runoff.models.triangles.methods.bootstrap import residuals
from runoff.models.triangles.methods.catalogue import BY_SEVERAL_TRIANGLES, WITH_A_PRIOR
from runoff.models.triangles.study import Study
from runoff.models.triangles.total import Total
from runoff.models.triangles.triangle import Triangle
from runoff.tasks.reports import charts
from runoff.tasks.reports.pages import render
from runoff.tasks.triangle import views
from runoff.tasks.triangle.review import review_tables

# The link ratios of a triangle with more ages do not fit across the page.
MOST_AGES = 12
# A triangle's charts take half a second to draw.
MOST_CHARTED = 6
MOST_TICKS = 12
LARGEST_RESIDUAL = 3


def triangle_page(result: Study | Total, title: str) -> str:
    """The reserve, each triangle as it was read, its factors and its residuals, as one file."""
    summary = result.summary()
    if isinstance(result, Study):
        part = _part(result, summary, with_charts=True)
        return render("triangle.html", title=title, summary=summary, part=part)
    is_few = len(result.studies) <= MOST_CHARTED
    parts = [
        _part(study, own, with_charts=is_few)
        for study, own in zip(result.studies, summary["triangles"], strict=True)
    ]
    canvas, bars = charts.figure(height=2.2)
    _histogram(bars, result.reserves)
    return render(
        "triangles.html",
        title=title,
        summary=summary,
        table=views.by_triangle(summary),
        digits=views.digits(summary),
        parts=list(zip(result.names, parts, strict=True)),
        histogram=charts.embed(canvas),
        is_few=is_few,
    )


def _part(study: Study, summary: dict[str, Any], with_charts: bool) -> dict[str, Any]:
    """What the macros of `parts/triangle.html` show of one triangle."""
    triangle, pattern = study.estimate.triangle, study.estimate.pattern
    cells = triangle.cumulative * (-1 if np.nansum(triangle.cumulative) < 0 else 1)
    return {
        "summary": summary,
        "digits": views.digits(summary),
        "triangle": triangle,
        "as_read": views.as_read(study),
        "by_origin": views.by_origin(summary),
        "members": views.members(summary),
        "review": review_tables(study, views.digits(summary), with_charts),
        "fits": len(triangle.ages) <= MOST_AGES,
        "link_ratios": ratio(cells[:, 1:], cells[:, :-1], np.nan),
        "left_out": ~pattern.links,
        "development": _development(study) if with_charts else None,
        "heat_maps": _heat_maps(study) if with_charts else None,
    }


def _development(study: Study) -> str:
    triangle, means = study.estimate.triangle, study.estimate.projection.means
    canvas, (lines, bars) = charts.figure(1, 2, height=3.2, width_ratios=(3, 2))
    projected = triangle.latest[:, None] + means.cumsum(axis=1)
    for row, age in enumerate(triangle.latest_age):
        style = {"color": charts.BLUE, "alpha": 0.35 + 0.65 * (row + 1) / len(projected), "lw": 1.1}
        lines.plot(triangle.cumulative[row], **style)
        style["color"] = charts.ORANGE
        lines.plot(np.arange(age, means.shape[1]), projected[row, age:], "--", **style)
    _label(lines.xaxis, triangle.with_ages(means.shape[1]).ages)
    lines.set_title("Each origin, observed (blue) and projected (orange)", fontsize=10)
    lines.set_xlabel("Age", fontsize=9)
    lines.yaxis.set_major_formatter(charts.short_amounts())
    _histogram(bars, study.reserves)
    return charts.embed(canvas)


def _histogram(bars: Any, reserves: FloatArray) -> None:
    low, high = np.quantile(reserves, (0.001, 0.995))
    margin = max(1e-6 * abs(high), 1e-6)
    bars.hist(reserves, 40, range=(low - margin, high + margin), color=charts.BLUE)
    bars.set_title("Simulated reserve, up to its 99.5% point", fontsize=10)
    bars.xaxis.set_major_formatter(charts.short_amounts())
    bars.locator_params(axis="x", nbins=5)
    bars.set_yticks([])


def _heat_maps(study: Study) -> str:
    """The method's residuals, beside the chain ladder's where those are others."""
    estimate = study.estimate
    triangle, standardised = estimate.triangle, estimate.projection.residuals
    is_by_links = estimate.method in ("chain-ladder", "standard", *BY_SEVERAL_TRIANGLES)
    name = "chain ladder, on link ratios" if is_by_links else estimate.method
    maps = {name: standardised[:, : len(triangle.ages)]}
    if estimate.method not in ("odp-bootstrap", *WITH_A_PRIOR):
        maps["chain ladder, on movements"] = residuals(triangle).scaled
    canvas, axes = charts.figure(1, len(maps), height=3.8, squeeze=False, sharey=True)
    for each, (name, values) in zip(axes[0], maps.items(), strict=True):
        image = _heat_map(each, triangle, values)
        each.set_title(name, fontsize=10)
    canvas.colorbar(image, ax=axes[0], shrink=0.8, extend="both", label="Standard deviations")
    return charts.embed(canvas)


def _heat_map(axes: Any, triangle: Triangle, values: FloatArray) -> Any:
    limits = {"vmin": -LARGEST_RESIDUAL, "vmax": LARGEST_RESIDUAL}
    image = axes.imshow(values, cmap="RdBu_r", aspect="auto", interpolation="none", **limits)
    if max(values.shape) <= MOST_AGES:
        for row, age in np.argwhere(np.isfinite(values)):
            ink = "white" if abs(values[row, age]) > 1.8 else "black"
            text = f"{values[row, age]:z.1f}"
            axes.text(age, row, text, ha="center", va="center", fontsize=7, color=ink)
    _label(axes.xaxis, triangle.ages)
    _label(axes.yaxis, triangle.origins)
    axes.set_xlabel("Age", fontsize=9)
    return image


def _label(axis: Any, names: Sequence[str]) -> None:
    step = math.ceil(len(names) / MOST_TICKS)
    labels = ["ult." if name == "ultimate" else charts.plain(name, 12) for name in names[::step]]
    axis.set_ticks(range(0, len(names), step), labels, fontsize=8)
