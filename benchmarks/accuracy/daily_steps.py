"""How far a triangle method's reserve moves from one day to the next, on `hirem-baseline`.

    python -m benchmarks.accuracy.daily_steps --year 2018 --methods chain-ladder apc

Only the means are computed. The ledger's own `max_development` applies where there is no tail.
"""

import argparse
from datetime import date, timedelta

import numpy as np

from benchmarks.common import outside_ledger, print_table
from runoff.models.catalogue import Recipe
from runoff.models.evaluation.outcome import Outcome
from runoff.models.triangles.methods.catalogue import estimate
from runoff.models.triangles.model import triangle_of
from runoff.models.triangles.options import TriangleOptions


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--year", type=int, default=2018)
    parser.add_argument("--methods", nargs="+", default=["chain-ladder"])
    options = parser.parse_args()
    settings, ledger = outside_ledger("hirem-baseline")
    first, last = date(options.year - 1, 12, 31), date(options.year, 12, 31)
    days = [first + timedelta(n) for n in range((last - first).days + 1)]
    recipes = {
        "none": settings.model,
        "exponential": Recipe(triangle=TriangleOptions(tail="exponential")),
    }
    reserves = {(method, tail): [] for method in options.methods for tail in recipes}
    for day in days:
        snapshot = ledger.as_of(day)
        triangles = {tail: triangle_of(each, snapshot, "paid") for tail, each in recipes.items()}
        for (method, tail), series in reserves.items():
            result = estimate(method, triangles[tail], recipes[tail].triangle)
            series.append(result.projection.means.sum())
    rows = []
    for (method, tail), series in reserves.items():
        moves = np.diff(series) / series[:-1]
        worst = np.abs(moves).argmax()
        amounts = (f"{each / 1e6:.1f}m" for each in (series[0], series[-1]))
        rows.append([f"`{method}`", tail, *amounts, f"{moves[worst]:+.2%}", days[worst + 1]])
    print_table(["Method", "Tail", first, last, "Largest move", "On"], rows)
    outcome = Outcome.of(ledger, last, None)
    print(f"Paid after {last}: {outcome.split(outcome.paid)['total'] / 1e6:.1f}m")


if __name__ == "__main__":
    main()
