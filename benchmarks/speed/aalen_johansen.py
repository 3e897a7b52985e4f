"""The Aalen-Johansen model's time and memory, at two sizes of ledger."""

import argparse

from benchmarks.accuracy.aalen_johansen import portfolio
from benchmarks.common import measured, peak_gigabytes, print_table
from runoff.models.forecast import Simulation
from runoff.models.model import fit


def speed(claims: int) -> None:
    """The first, small run only loads the kernels."""
    rows, totals = [], []
    for size in (3000, claims, 10 * claims):
        recipe, snapshot, _ = portfolio("baseline", size, 0)
        with measured() as fitting:
            model = fit(recipe.model_copy(update={"name": "aalen-johansen"}), snapshot)
        with measured() as forecasting:
            model.forecast(snapshot, Simulation())
        totals.append(fitting.cpu + forecasting.cpu)
        figures = fitting.cpu, forecasting.cpu, peak_gigabytes()
        rows.append([f"{snapshot.claims.height:,}", *(f"{each:.1f}" for each in figures)])
    print_table(["Claims", "Choice and fit, CPU s", "1,000 paths", "Peak GB"], rows[1:])
    print(f"Ten times the claims cost {totals[2] / totals[1]:.1f} times the time.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--claims", type=int, default=30_000)
    speed(parser.parse_args().claims)
