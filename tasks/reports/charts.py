"""The look that all charts share, and their embedding in a page."""

import base64
import io
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

BLUE, ORANGE, GREEN, PURPLE, GREY = "#1f5f8b", "#e08a1e", "#3b8a5a", "#8a5aa8", "#5b6875"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, "#c0392b", "#17a2b8", "#8c6d31", "#d36ba6", GREY)


def figure(rows: int = 1, columns: int = 1, height: float = 3.0, **options: Any) -> tuple[Any, Any]:
    """A figure as wide as the page, and its axes."""
    canvas = Figure(figsize=(9, height), layout="constrained")
    axes = canvas.subplots(rows, columns, **options)
    for each in canvas.axes:
        each.spines[["top", "right"]].set_visible(False)
        each.tick_params(labelsize=9)
    return canvas, axes


def short_amounts() -> FuncFormatter:
    """Axis labels such as 250k and 1.5m."""

    def label(value: float, _position: int) -> str:
        for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
            if abs(value) >= size:
                return f"{value / size:g}{suffix}"
        return f"{value:zg}"

    return FuncFormatter(label)


def embed(canvas: Figure) -> str:
    """The figure as the `src` of an image, so that the page needs no other file."""
    buffer = io.BytesIO()
    with mpl.rc_context({"svg.hashsalt": "runoff"}):
        canvas.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
