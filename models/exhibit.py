"""Tables and plots as plain data, so that a model can explain itself without drawing anything."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl

Values = Sequence[Any] | np.ndarray | pl.Series


@dataclass(frozen=True)
class Series:
    """One line, cloud or set of bars. `x` holds numbers, dates or text; `low` to `high` a band."""

    label: str
    x: Values
    y: Values
    style: Literal["line", "dashed", "points", "bars"] = "line"
    low: Values | None = None
    high: Values | None = None


@dataclass(frozen=True)
class Plot:
    """One pair of axes."""

    title: str
    x_label: str
    y_label: str
    series: tuple[Series, ...]
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True)
class Exhibit:
    """A section of a report. Its table is also written as `exhibits/<name>.csv`.

    `text` tells an actuary in plain words what to read from it. A table that only holds the
    plots' points is left off the page by `shows_table`.
    """

    name: str
    title: str
    text: str
    table: pl.DataFrame | None = None
    plots: tuple[Plot, ...] = ()
    shows_table: bool = True
