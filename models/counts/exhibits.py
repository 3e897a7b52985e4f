"""Exhibits of a square of claim counts: its development factors, and its errors by cell."""

from string import ascii_uppercase

import numpy as np
import polars as pl

from runoff.models.arrays import BoolArray, FloatArray
from runoff.models.counts.square import Square, factors
from runoff.models.exhibit import Exhibit, Plot, Series

MOST_LINES, LONGEST_LABEL = 6, 24


def factor_exhibit(square: Square) -> Exhibit:
    """The first factors by accident period, and the latest accident period's pattern."""
    plotted = [k for k in range(len(square.groups)) if square.cells[k].any()][:MOST_LINES]
    names = {k: square.groups[k] for k in plotted}
    key = None
    if any(len(name) > LONGEST_LABEL for name in names.values()):
        key = pl.DataFrame(
            {"line": list(ascii_uppercase[: len(plotted)]), "claims": [*names.values()]}
        )
        names = dict(zip(plotted, key["line"], strict=True))
    ratios, ages = factors(square.cells), square.cells.shape[2]
    plots = [
        Plot(
            f"Factor into development period {age + 1}",
            f"Accident period ({square.grid})",
            "Factor",
            tuple(Series(names[k], square.origin_ends, ratios[k, :, age]) for k in plotted),
        )
        for age in range(1, min(ages, 3))
    ]
    latest = {names[k]: square.cells[k, -1] for k in plotted if square.cells[k, -1].any()}
    patterns = (
        Series(name, np.arange(1, ages + 1), 100 * row.cumsum() / row.sum())
        for name, row in latest.items()
    )
    plots.append(Plot("Latest accident period", "Development period", "% reported", (*patterns,)))
    return Exhibit(
        "reporting-factors",
        "Development factors of claim counts",
        "A higher factor means slower reporting. Lines that part or drift show what one set of "
        "factors for the whole portfolio would miss.",
        key,
        tuple(plots),
    )


def error_exhibit(
    name: str, title: str, text: str, expected: Square, actual: FloatArray, counted: BoolArray
) -> Exhibit:
    """Actual against expected reports in the cells that count, as a table and three plots."""
    origin, age = np.nonzero(counted & (expected.total + actual > 0))
    mean, seen = expected.total[origin, age], actual[origin, age]
    table = pl.DataFrame(
        {
            "accident_period_end": expected.origin_ends[origin],
            "development": age + 1,
            "report_period_end": expected.grid.ends(expected.as_of, expected.period[origin, age]),
            "actual": np.rint(seen).astype(np.int64),
            "expected": mean,
            "relative_error": (seen - mean) / np.where(seen > 0, seen, np.nan),
            "standardised_error": (seen - mean) / np.sqrt(np.maximum(mean, 1)),
        }
    ).fill_nan(None)
    axes = {
        "accident_period_end": "Accident period",
        "development": "Development period",
        "report_period_end": "Report period",
    }
    plots = []
    for column, label in axes.items():
        means = table.group_by(column).agg(pl.col("standardised_error").mean()).sort(column)
        series = (
            Series("Cell", table[column].to_numpy(), table["standardised_error"], "points"),
            Series("Mean", means[column].to_numpy(), means["standardised_error"]),
        )
        plots.append(Plot(f"By {label.lower()}", label, "Standardised error", series))
    latest_first = table.sort("accident_period_end", "development", descending=[True, False])
    return Exhibit(name, title, text, latest_first, tuple(plots))
