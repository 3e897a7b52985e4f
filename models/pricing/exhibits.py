"""The exhibits of a pricing: figures 12 and 13 of Crevecoeur et al. (2023)."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.pricing.premium import METHODS, Prices
from runoff.models.pricing.severity import AMOUNTS

TITLES = dict(zip(METHODS, ("New claims", "Open claims' paths", "Best estimates"), strict=True))
PLOT_FROM, PLOT_TO, TAIL = 0.02, 0.9995, 0.9


def severity_exhibit(prices: Prices) -> Exhibit:
    """The distribution of a claim's cost under each method."""
    masses = np.stack([prices.severities[name].mass for name in METHODS])
    first = min(int(np.argmax((masses - masses[:, :1]).max(axis=0) >= PLOT_FROM)), len(AMOUNTS) - 2)
    last = max(int(np.argmax(masses.min(axis=0) >= PLOT_TO)), first + 1)
    table = pl.DataFrame({"cost": AMOUNTS, **dict(zip(METHODS, masses, strict=True))})
    table = table[first : last + 1]
    tail = table.filter(pl.max_horizontal(METHODS) >= TAIL)
    below = tuple(Series(TITLES[name], table["cost"], table[name]) for name in METHODS)
    above = tuple(Series(TITLES[name], tail["cost"], 1 - tail[name]) for name in METHODS)
    return Exhibit(
        "severity",
        "The cost of a claim",
        "The share of claims that cost at most each amount, from the ground up. Best estimates "
        "have the mean of the open claims' paths but a thinner tail, so they understate a layer.",
        table.gather_every(max(table.height // 15, 1)),
        (
            Plot("All claims", "Cost", "Share at or below", below, log_x=True),
            Plot("The largest", "Cost", "Share above", above, log_x=True, log_y=True),
        ),
    )


def priority_exhibit(by_priority: Mapping[float, Prices]) -> Exhibit:
    """Each segment's premium per unit of exposure, under each common priority."""
    rates = (pl.col(f"premium_{name}").truediv("exposure").alias(name) for name in METHODS)
    table = pl.concat(
        prices.by_segment.with_columns(priority=pl.lit(priority))
        for priority, prices in by_priority.items()
    ).select("priority", "segment", *rates)
    parts = table.partition_by("priority")
    return Exhibit(
        "priorities",
        "The premium under each common priority",
        "The pure premium per unit of exposure. In theory the priority makes no difference; in "
        "practice it decides which claims and portfolios the model learns from.",
        table,
        tuple(
            Plot(
                TITLES[name],
                "",
                "Premium per unit",
                tuple(
                    Series(f"{p['priority'][0]:,.0f}", p["segment"], p[name], "bars") for p in parts
                ),
            )
            for name in METHODS[:2]
        ),
    )
