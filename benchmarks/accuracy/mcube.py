"""`mcube` beside the chain ladder, on outside data and on generated portfolios."""

import argparse
import sys
from collections import defaultdict
from datetime import date

import numpy as np

from benchmarks.common import generated_ledger, outside_ledger, print_table
from runoff.data_contracts.ledger import Ledger
from runoff.models.catalogue import Recipe
from runoff.models.evaluation.claims import ClaimScorer
from runoff.models.evaluation.outcome import Outcome
from runoff.models.forecast import Simulation
from runoff.models.model import fit
from runoff.models.portfolios.scenarios import generate
from runoff.models.portfolios.synthetic import DESIGNS
from runoff.models.triangles.chain_ladder import yearly_chain_ladder

HEADER = ("mcube", "Chain ladder", "Concordance", "95% claim intervals hold")
# The first seeds served to develop the model.
FIRST_SEED = 100


def judge(ledger: Ledger, as_of: date, paths: int, until: date | None = None) -> list[float]:
    """Both models' errors on the total, then the open claims' concordance and coverage."""
    snapshot, outcome = ledger.as_of(as_of), Outcome.of(ledger, as_of, until)
    scorer = ClaimScorer(outcome.paid[outcome.was_reported], snapshot.claims["is_open"].to_numpy())
    model = fit(Recipe(name="mcube", diagnostics=False), snapshot)
    forecast = model.forecast(snapshot, Simulation(paths, until=until, observer=scorer))
    means = forecast.total.reserve.mean(), yearly_chain_ladder(snapshot, until).sum()
    actual, scores = outcome.split(outcome.paid)["total"], scorer.summary()
    return [*(mean / actual - 1 for mean in means), scores["concordance"], scores["coverage_95"]]


def cells(figures: list[float]) -> list[str]:
    return [f"{figures[0]:+.1%}", f"{figures[1]:+.1%}", f"{figures[2]:.3f}", f"{figures[3]:.1%}"]


def outside(paths: int) -> None:
    rows = []
    for name in (f"splice-{number}" for number in range(1, 6)):
        rows.append([name, *cells(judge(outside_ledger(name)[1], date(2020, 12, 31), paths))])
    ledger = outside_ledger("loss-runs")[1]
    for year in range(2015, 2019):
        figures = judge(ledger, date(year, 12, 31), paths, date(2019, 12, 31))
        rows.append([f"loss-runs at the end of {year}", *cells(figures)])
    print_table(("Ledger", *HEADER), rows)


def generated(portfolios: int, paths: int) -> None:
    results = defaultdict(list)
    for number in range(portfolios):
        for place, name in enumerate(DESIGNS):
            portfolio = generate(name, seed=FIRST_SEED + number * len(DESIGNS) + place)
            results[name].append(judge(generated_ledger(portfolio)[1], portfolio.as_of, paths))
            print(name, *np.round(results[name][-1], 4), file=sys.stderr, flush=True)
    rows = []
    for name, figures in results.items():
        row, spread = cells(np.mean(figures, axis=0)), np.std(figures, axis=0, ddof=1)
        rows.append([name, *(f"{row[k]} ({spread[k]:.1%})" for k in range(2)), *row[2:]])
    print_table(("Scenario", *HEADER), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", choices=["outside", "generated"])
    parser.add_argument("--portfolios", type=int, default=20)
    parser.add_argument("--paths", type=int, default=100)
    options = parser.parse_args()
    if options.data == "outside":
        outside(options.paths)
    else:
        generated(options.portfolios, options.paths)


if __name__ == "__main__":
    main()
