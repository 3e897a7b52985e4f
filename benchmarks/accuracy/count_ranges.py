"""The count models' means and 90% ranges, without calendar effects and with them.

python -m benchmarks.accuracy.count_ranges [--counts odp ...] [--data delays-roads alpha ...]

The outcome is the number of claims reported within a year for accidents up to the valuation date.
Real delays are valued at every quarter-end with two years on file before it and one after. A
generated scenario is valued once for each seed.
"""

import argparse
from collections.abc import Iterator
from datetime import date

import numpy as np
import polars as pl

from benchmarks.common import generated_ledger, outside_ledger, print_table
from runoff.data_contracts.grid import MONTH, QUARTER, YEAR
from runoff.data_contracts.ledger import Ledger
from runoff.models.catalogue import COUNT_MODELS, Recipe, count_model
from runoff.models.evaluation.count_forecast import reported_by
from runoff.models.features.grain import choose_grid
from runoff.models.forecast import Simulation
from runoff.models.portfolios.scenarios import generate

MEASURES = {
    "90% range held": ".0%",
    "mean error": "+.1%",
    "mean absolute error": ".1%",
    "sd over mean": ".1%",
}


def valuations(data: str, options: argparse.Namespace) -> Iterator[tuple[Ledger, date]]:
    if not data.startswith("delays-"):
        for seed in range(options.seeds):
            made = generate(data, options.claims, 500 + seed)
            yield generated_ledger(made)[1], made.as_of
        return
    ledger = outside_ledger(data)[1]
    day = MONTH.shift(
        date(ledger.claims["accident_date"].min().year + 1, 12, 31), options.months_later
    )
    while YEAR.shift(day, 1) <= ledger.last_date:
        yield ledger, day
        day = QUARTER.shift(day, 1)


def scores(name: str, ledger: Ledger, day: date, grid: str | None) -> list[list[float]]:
    """The measures of one forecast: without calendar effects, and with them."""
    snapshot, end, recipe = ledger.as_of(day), YEAR.shift(day, 1), Recipe(diagnostics=False)
    is_late = pl.col("report_date").is_between(day, end, closed="right")
    actual = ledger.claims.filter(is_late, pl.col("accident_date") <= day).height
    fit, rows = count_model(name).fit(recipe, snapshot, choose_grid(snapshot, grid)), []
    for each in (fit.model_copy(update={"speed": None}), fit):
        paths = reported_by(each.draw(recipe, snapshot, Simulation()), end, 0)
        (low, high), error = np.quantile(paths, [0.05, 0.95]), paths.mean() / actual - 1
        rows.append([low <= actual <= high, error, abs(error), paths.std() / paths.mean()])
    return rows


def main(options: argparse.Namespace) -> None:
    for data in options.data:
        cases, rows = list(valuations(data, options)), []
        for name in options.counts:
            means = np.mean([scores(name, *case, options.grid) for case in cases], axis=0)
            pairs = zip(*means, MEASURES.values(), strict=True)
            rows.append([f"`{name}`", *(f"{a:{form}} → {b:{form}}" for a, b, form in pairs)])
        print_table([f"`{data}`, {len(cases)} forecasts", *MEASURES], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", nargs="+", default=list(COUNT_MODELS))
    parser.add_argument("--data", nargs="+", default=["delays-baggage", "delays-roads", "alpha"])
    parser.add_argument("--grid", help="without it, the grid is chosen as `runoff counts` does")
    parser.add_argument("--months-later", type=int, default=0, help="than each quarter-end")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--claims", type=int, default=10_000)
    main(parser.parse_args())
