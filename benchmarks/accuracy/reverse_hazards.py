"""The reverse-time count models: table 3.3 of Pittarello (2024) again.

python -m benchmarks.accuracy.reverse_hazards [--portfolios 20] [--learners cox xgb nn]

The learners run without calendar effects, as in the thesis. `count_ranges` measures those.
"""

import argparse
from collections import defaultdict
from typing import get_args

import numpy as np

from benchmarks.common import generated_ledger, print_table
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Ledger, Snapshot
from runoff.models.catalogue import Recipe, count_model
from runoff.models.counts.square import Square
from runoff.models.evaluation.count_errors import count_errors
from runoff.models.evaluation.count_forecast import forecast_counts
from runoff.models.forecast import Simulation
from runoff.models.portfolios import delays
from runoff.models.portfolios.scenarios import generate

# The thesis counts 360 days to a year.
GRIDS = {"quarter": Grid(90, "day"), "year": Grid(360, "day")}
THESIS_ARE_TOT = {
    "chain ladder": (0.131, 0.215, 0.260, 0.300, 0.119),
    "cox": (0.138, 0.162, 0.147, 0.195, 0.135),
    "xgb": (0.136, 0.162, 0.154, 0.167, 0.149),
    "nn": (0.140, 0.169, 0.167, 0.213, 0.132),
}
COLUMNS = {
    "are_tot": ".3f",
    "are_cal_cells": ".3f",
    "are_cal_years": ".3f",
    "delay_crps": ".1f",
    "held_out_loss": ".3f",
    "bias": "+.1%",
    "covered": ".0%",
}


def portfolio(scenario: str, claims: int | None, seed: int) -> tuple[Snapshot, Ledger]:
    made = generate(scenario, claims, seed)
    ledger = generated_ledger(made)[1]
    return ledger.as_of(made.as_of), ledger


def errors(expected: Square, actual: Square) -> dict[str, float]:
    """Over the lower triangle of the square that has as many ages as origins."""
    size = expected.cells.shape[1]
    expected, actual = expected.resized(size, size), actual.resized(size, size)
    return count_errors(expected, actual, expected.is_future)


def scores(name: str, snapshot: Snapshot, later: Snapshot) -> dict[str, float]:
    """The chain ladder is the model without covariates, on the grid of the table."""
    by_grid, new = {}, np.flatnonzero(later.claims["report_date"] > snapshot.as_of)
    fit, recipe = None, Recipe(diagnostics=False, calendar_effects=False)
    for label, grid in GRIDS.items():
        if name == "chain ladder":
            plain = {"covariates": [], "resolution": str(grid), "pooling": 0}
            recipe = Recipe(reverse=plain, diagnostics=False, calendar_effects=False)
            fit = count_model("reverse-cox").fit(recipe, snapshot, grid)
        fit = fit or count_model(f"reverse-{name}").fit(recipe, snapshot, grid)
        forecast = forecast_counts(fit, recipe, snapshot, grid, Simulation())
        by_grid[label] = errors(forecast.expected, forecast.observed(later))
        if label == "quarter":
            low, high = np.quantile(forecast.paths, [0.05, 0.95])
            own = {"bias": forecast.weight.sum() / len(new) - 1, "covered": low <= len(new) <= high}
    if name != "chain ladder":
        own |= {"delay_crps": fit.delay_crps(later, new), **fit.metrics()}
    return by_grid["quarter"] | own | {"are_cal_years": by_grid["year"]["are_cal_cells"]}


def accuracy(portfolios: int, learners: list[str]) -> None:
    rows = []
    for number, scenario in enumerate(get_args(delays.Scenario)):
        results = defaultdict(list)
        for seed in range(portfolios):
            snapshot, ledger = portfolio(scenario, None, 1000 * (number + 1) + seed)
            later = ledger.as_of(ledger.last_date)
            for name in ("chain ladder", *learners):
                results[name].append(scores(name, snapshot, later))
        for name, runs in results.items():
            cells = [run["are_tot_cells"] for run in runs]
            rest = [
                format(np.mean([run[key] for run in runs]), form) if key in runs[0] else ""
                for key, form in COLUMNS.items()
            ]
            ours = f"{np.mean(cells):.3f} ± {np.std(cells):.3f}"
            rows.append([f"{scenario}, {name}", ours, f"{THESIS_ARE_TOT[name][number]:.3f}", *rest])
    print_table(["Scenario, model", "ARE_TOT by cell", "Thesis", *COLUMNS], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--portfolios", type=int, default=20)
    parser.add_argument("--learners", nargs="+", default=["cox", "xgb", "nn"])
    options = parser.parse_args()
    accuracy(options.portfolios, options.learners)
