"""The page of a triangle study."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from runoff.models.arrays import FloatArray, ratio
from runoff.models.triangles.methods.bootstrap import residuals
from runoff.models.triangles.study import Study
from runoff.models.triangles.triangle import Triangle
from runoff.tasks.reports import charts
from runoff.tasks.reports.pages import render

# A triangle with more ages does not fit across the page, and is left to its CSV file.
MOST_AGES = 12
MOST_TICKS = 12
LARGEST_RESIDUAL = 3


def triangle_page(study: Study, title: str) -> str:
    """The reserve, the triangle, its factors and the residuals, as one file."""
    triangle, pattern = study.estimate.triangle, study.estimate.pattern
    cells, summary = triangle.cumulative, study.summary()
    return render(
        "triangle.html",
        title=title,
        summary=summary,
        digits=0 if abs(summary["ultimate"]) >= 1000 else 2,
        triangle=triangle,
        fits=len(triangle.ages) <= MOST_AGES,
        link_ratios=ratio(cells[:, 1:], cells[:, :-1], np.nan),
        left_out=~pattern.links,
        development=_development(study),
        heat_maps=_heat_maps(study),
    )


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
    low, high = np.quantile(study.reserves, (0.001, 0.995))
    margin = max(1e-6 * abs(high), 1e-6)
    bars.hist(study.reserves, 40, range=(low - margin, high + margin), color=charts.BLUE)
    bars.set_title("Simulated reserve, up to its 99.5% point", fontsize=10)
    bars.xaxis.set_major_formatter(charts.short_amounts())
    bars.locator_params(axis="x", nbins=5)
    bars.set_yticks([])
    return charts.embed(canvas)


def _heat_maps(study: Study) -> str:
    """The method's residuals, beside the chain ladder's where those are others."""
    estimate = study.estimate
    triangle, standardised = estimate.triangle, estimate.projection.residuals
    name = "chain ladder, on link ratios" if estimate.method == "chain-ladder" else estimate.method
    maps = {name: standardised[:, : len(triangle.ages)]}
    if estimate.method not in ("odp-bootstrap", "bornhuetter-ferguson"):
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
