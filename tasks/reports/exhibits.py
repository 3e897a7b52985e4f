"""Drawing any model's exhibits, for a page and for files."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from runoff.models.exhibit import Exhibit, Plot
from runoff.tasks.platform.files import csv_text
from runoff.tasks.reports import charts
from runoff.tasks.reports.pages import NO_VALUE, money

MOST_ROWS = 40
PLOTS_A_ROW = 3
MOST_VECTOR_POINTS = 1000


@dataclass(frozen=True)
class Section:
    """An exhibit as the macro in `parts/exhibit.html` shows it."""

    exhibit: Exhibit
    header: tuple[str, ...]
    is_text: tuple[bool, ...]
    rows: tuple[tuple[str, ...], ...]
    rows_left_out: int
    svg: str | None

    @property
    def file_name(self) -> str:
        """The name of its files, without a suffix."""
        return re.sub(r"[^A-Za-z0-9_-]+", "-", self.exhibit.name)[:100]

    @property
    def image(self) -> str | None:
        """The plots as the `src` of an image."""
        return charts.source(self.svg) if self.svg else None

    def files(self) -> dict[str, str]:
        """The whole table and the plots, by path."""
        stem, table = f"exhibits/{self.file_name}", self.exhibit.table
        files = {} if table is None else {f"{stem}.csv": csv_text(table)}
        return files | ({f"{stem}.svg": self.svg} if self.svg else {})


def section(exhibit: Exhibit) -> Section:
    """Format the exhibit's table and draw its plots."""
    table = pl.DataFrame() if exhibit.table is None or not exhibit.shows_table else exhibit.table
    head = table.head(MOST_ROWS)
    return Section(
        exhibit,
        header=tuple(name.replace("_", " ") for name in table.columns),
        is_text=tuple(not dtype.is_numeric() for dtype in table.dtypes),
        rows=tuple(zip(*map(_cells, head), strict=True)),
        rows_left_out=table.height - head.height,
        svg=charts.svg(draw(exhibit.plots)) if exhibit.plots else None,
    )


def _cells(column: pl.Series) -> list[str]:
    if column.dtype == pl.Date:  # These hyphens do not break a line.
        column = column.cast(pl.String).str.replace_all("-", "\N{NON-BREAKING HYPHEN}")
    if not column.dtype.is_float():
        return [NO_VALUE if value is None else str(value) for value in column]
    sizes = np.abs(column.to_numpy())
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    typical = float(np.median(sizes)) if sizes.size else 1000
    digits = min(max(2 - math.floor(math.log10(typical)), 0), 4)
    return [money(value, digits) for value in column]


def draw(plots: Sequence[Plot]) -> Figure:
    """The plots side by side, in as many rows as they need."""
    columns = 2 if len(plots) == 4 else min(len(plots), PLOTS_A_ROW)
    canvas = charts.panels(len(plots), columns, row_height=2.6, margin=0.2)
    for axes, plot in zip(canvas.axes, plots, strict=False):
        _draw_plot(axes, plot)
    return canvas


def _draw_plot(axes: Any, plot: Plot) -> None:
    first = list(plot.series[0].x) if plot.series else []
    is_text = bool(first) and isinstance(first[0], str)
    names = list(dict.fromkeys(x for each in plot.series for x in each.x)) if is_text else []
    bars = sum(each.style == "bars" for each in plot.series)
    drawn = 0
    for number, each in enumerate(plot.series):
        x = np.array([names.index(name) for name in each.x]) if is_text else np.asarray(each.x)
        y = np.asarray(each.y, dtype=float)
        style = {"color": charts.PALETTE[number % len(charts.PALETTE)]}
        label = charts.plain(each.label)
        if each.low is not None and each.high is not None:
            axes.fill_between(x, each.low, each.high, alpha=0.18, linewidth=0, **style)
        if each.style == "bars":
            alone = np.timedelta64(30, "D") if x.dtype.kind == "M" else 1
            width = 0.8 / bars * (np.diff(np.unique(x)).min() if len(np.unique(x)) > 1 else alone)
            axes.bar(x + (drawn - (bars - 1) / 2) * width, y, width, label=label, **style)
            drawn += 1
        elif each.style == "points":
            axes.scatter(x, y, s=9, label=label, rasterized=len(x) > MOST_VECTOR_POINTS, **style)
        else:
            dashes = "--" if each.style == "dashed" else "-"
            axes.plot(x, y, dashes, label=label, marker="o" if len(x) == 1 else None, **style)
    if is_text:
        step = math.ceil(len(names) / 14)
        labels = [charts.plain(name, 22) for name in names[::step]]
        tilt = {"rotation": 45, "ha": "right"} if sum(map(len, labels)) > 28 else {}
        axes.set_xticks(range(0, len(names), step), labels, fontsize=8, **tilt)
    elif plot.log_x:
        charts.log_amounts(axes)
    elif first and np.issubdtype(np.asarray(first).dtype, np.number):
        # Years stay as they are.
        if not 1900 < np.min(first) <= np.max(first) < 2200:
            axes.xaxis.set_major_formatter(charts.short_amounts())
        axes.locator_params("x", integer=np.issubdtype(np.asarray(first).dtype, np.integer))
    else:
        charts.short_dates(axes, most=6)
    if plot.log_y:
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(charts.short_amounts())
    axes.set_title(charts.plain(plot.title), fontsize=10)
    axes.set_xlabel(charts.plain(plot.x_label), fontsize=9)
    axes.set_ylabel(charts.plain(plot.y_label), fontsize=9)
    if sum(bool(each.label) for each in plot.series) > 1:
        if bars > 1:
            axes.margins(y=0.3)  # Bars leave a legend no room between them.
        axes.legend(edgecolor="none", fontsize=8, ncols=min(max(bars, 1), 3), columnspacing=1)


def exhibit_files(sections: Iterable[Section]) -> dict[str, str]:
    """The files of all these sections, by path."""
    return {path: text for each in sections for path, text in each.files().items()}
