"""The Aalen-Johansen model: table G.3 of Pittarello (2024) again.

python -m benchmarks.accuracy.aalen_johansen [--portfolios 10] [--claims 30000]
"""

import argparse
from collections import defaultdict
from typing import get_args

import numpy as np

from benchmarks.common import generated_ledger, print_table
from runoff.data_contracts.ledger import Ledger, Snapshot
from runoff.models.arrays import FloatArray, IntArray
from runoff.models.catalogue import Recipe
from runoff.models.forecast import Simulation
from runoff.models.model import fit
from runoff.models.portfolios import machine
from runoff.models.portfolios.scenarios import generate
from runoff.models.scores import score

PATHS = 100
CURVE = "cost curve alone (4.7)"
# The error incidence in table G.3, with the claim's type as a covariate.
THESIS = {
    "aalen-johansen": (0.070, 0.071, 0.076, 0.069),
    CURVE: (0.070, 0.071, 0.076, 0.069),
    "hierarchical-glm": (0.012, 0.014, 0.039, 0.011),
}


def portfolio(scenario: str, claims: int, seed: int) -> tuple[Recipe, Snapshot, Ledger]:
    made = generate(scenario, claims, seed)
    settings, ledger = generated_ledger(made)
    return settings.model, ledger.as_of(made.as_of), ledger


def reserves(recipe: Recipe, snapshot: Snapshot, later: FloatArray) -> dict[str, list[float]]:
    """By model: the reserve on reported claims, and their mean CRPS."""
    results = {}
    for name in ("aalen-johansen", "hierarchical-glm"):
        crps = np.abs(later)

        def observe(rows: IntArray, paths: FloatArray, crps: FloatArray = crps) -> None:
            crps[rows] = score(paths, later[rows]).crps

        own = recipe.model_copy(update={"name": name, "diagnostics": name == "aalen-johansen"})
        forecast = fit(own, snapshot).forecast(snapshot, Simulation(PATHS, observer=observe))
        results[name] = [forecast.rbns.reserve.mean(), crps.mean()]
        for exhibit in forecast.exhibits:
            if exhibit.name == "cost-moments":
                results[CURVE] = [exhibit.table["curve_mean"][0], np.nan]
    return results


def accuracy(portfolios: int, claims: int) -> None:
    """Like the thesis, on the claims reported by the valuation date."""
    rows = []
    for number, scenario in enumerate(get_args(machine.Scenario)):
        results = defaultdict(list)
        for seed in range(portfolios):
            recipe, snapshot, ledger = portfolio(scenario, claims, 1000 * (number + 1) + seed)
            final = ledger.as_of(ledger.last_date).claims
            cost = final.join(snapshot.claims, on="claim_id", how="semi", maintain_order="left")
            later = (cost["paid_to_date"] - snapshot.claims["paid_to_date"]).to_numpy()
            for name, (reserve, crps) in reserves(recipe, snapshot, later).items():
                error = reserve - later.sum()
                results[name].append(
                    [error / cost["paid_to_date"].sum(), error / later.sum(), crps]
                )
        ours = np.mean(results["aalen-johansen"], axis=0)[2]
        for name, runs in results.items():
            (incidence, error, crps), spread = np.mean(runs, axis=0), np.std(runs, axis=0)[1]
            cells = (
                f"{incidence:+.3f}",
                f"{THESIS[name][number]:+.3f}",
                f"{error:+.1%} ± {spread:.1%}",
            )
            rows.append(
                [f"{scenario}, {name}", *cells, "" if name == CURVE else f"{crps / ours:.3f}"]
            )
    print_table(["Scenario, model", "EI", "Thesis", "Error of the reserve", "CRPS, relative"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--portfolios", type=int, default=10)
    parser.add_argument("--claims", type=int, default=30_000)
    options = parser.parse_args()
    accuracy(options.portfolios, options.claims)
