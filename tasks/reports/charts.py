"""The look that all charts share, and their embedding in a page."""

import base64
import io
import math
import warnings
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from runoff.data_contracts.errors import printable

BLUE, ORANGE, GREEN, PURPLE, GREY = "#1f5f8b", "#e08a1e", "#3b8a5a", "#8a5aa8", "#5b6875"
LIGHT_BLUE = "#8fbcdb"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, "#c0392b", "#17a2b8", "#8c6d31", "#d36ba6", GREY)


def figure(rows: int = 1, columns: int = 1, height: float = 3.0, **options: Any) -> tuple[Any, Any]:
    """A figure as wide as the page, and its axes."""
    canvas = Figure(figsize=(9, height), layout="constrained")
    axes = canvas.subplots(rows, columns, **options)
    for each in canvas.axes:
        each.spines[["top", "right"]].set_visible(False)
        each.tick_params(labelsize=9)
    return canvas, axes


def panels(count: int, columns: int, row_height: float, margin: float = 0.4) -> Figure:
    """A figure with this many visible axes, in as many rows as they need."""
    rows = math.ceil(count / columns)
    canvas, _ = figure(rows, columns, height=row_height * rows + margin)
    for axes in canvas.axes[count:]:
        axes.set_visible(False)
    return canvas


def short_amounts() -> FuncFormatter:
    """Axis labels such as 250k and 1.5m."""

    def label(value: float, _position: int) -> str:
        for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
            if abs(value) >= size:
                return f"{value / size:g}{suffix}"
        return f"{value:zg}"

    return FuncFormatter(label)


def log_amounts(axes: Any) -> None:
    """Make the horizontal axis logarithmic, with plain labels however little it spans."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    if high < 100 * low:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(short_amounts())
    axes.xaxis.set_minor_formatter(NullFormatter())


def short_dates(axes: Any, most: int = 8) -> None:
    """Label the horizontal axis with dates that do not crowd each other.

    Yearly points get their own ticks: one on 1 January would name a year-end by the next year.
    """
    drawn = [line.get_xydata() for line in axes.lines if line.get_transform() == axes.transData]
    days = np.unique(np.concatenate([[], *(points[:, 0] for points in drawn)]))
    if len(days) and (np.diff(days) > 350).all():
        days = days[::-1][:: math.ceil(len(days) / most)]
        ends = [dates.num2date(day) for day in days]
        is_year_end = all((end.month, end.day) == (12, 31) for end in ends)
        axes.set_xticks(days, [f"{end:%Y}" if is_year_end else f"{end:%b\n%Y}" for end in ends])
        return
    locator = dates.AutoDateLocator(minticks=2, maxticks=most)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def plain(text: str, longest: int = 60) -> str:
    """A user's text as a label: never read as a formula, and never too long for its place."""
    text = printable(text)
    short = text if len(text) <= longest else text[: longest - 1] + "\N{HORIZONTAL ELLIPSIS}"
    return short.replace("$", r"\$")


def svg(canvas: Figure) -> str:
    """The figure as an SVG document. The viewer draws its text, in any script."""
    buffer = io.StringIO()
    style = {"svg.hashsalt": "runoff", "svg.fonttype": "none"}
    with mpl.rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()


def source(document: str) -> str:
    """An SVG document as the `src` of an image, so that the page needs no other file."""
    return "data:image/svg+xml;base64," + base64.b64encode(document.encode()).decode()


def embed(canvas: Figure) -> str:
    """The figure as the `src` of an image."""
    return source(svg(canvas))
