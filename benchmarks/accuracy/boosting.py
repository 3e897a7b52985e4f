"""The RBNS error of the hierarchical GLM, the GBM and the chain ladder in the four scenarios."""

import argparse
import sys
from typing import get_args

import numpy as np
import polars as pl
from scipy import stats

from benchmarks.common import AS_IN_PAPER, generated_ledger, print_table
from runoff.data_contracts.grid import YEAR
from runoff.models.forecast import Simulation
from runoff.models.model import fit
from runoff.models.portfolios.machine import Scenario
from runoff.models.portfolios.scenarios import generate
from runoff.models.triangles.chain_ladder import project
from runoff.models.triangles.ledger.build import from_snapshot

MODELS = ("hierarchical-glm", "hierarchical-gbm")


def errors(scenario: str, claims: int, seed: int, paths: int) -> list[float]:
    """Each model's error on one portfolio, and then that of the chain ladder by reporting year."""
    portfolio = generate(scenario, claims, seed)
    settings, ledger = generated_ledger(portfolio)
    snapshot = ledger.as_of(portfolio.as_of)
    reported = portfolio.claims.filter(pl.col("report_date") <= portfolio.as_of)
    later = portfolio.transactions.filter(pl.col("date") > portfolio.as_of)
    truth = later.join(reported, on="claim_id", how="semi")["paid"].sum()
    reserves = []
    for name in MODELS:
        # As in the paper, the mean is that of one fit.
        options = {"name": name, "diagnostics": False, "parameter_uncertainty": False}
        model = fit(settings.model.model_copy(update=options | AS_IN_PAPER), snapshot)
        reserves.append(
            model.forecast(snapshot, Simulation(paths, seed, threads=1)).rbns.reserve.mean()
        )
    reserves.append(project(from_snapshot(snapshot, YEAR, origin="report")).sum())
    return [reserve / truth - 1 for reserve in reserves]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--portfolios", type=int, default=20)
    parser.add_argument("--claims", type=int, default=125_000)
    parser.add_argument("--paths", type=int, default=20)
    options = parser.parse_args()
    rows = []
    for number, scenario in enumerate(get_args(Scenario)):
        found = []
        # Scenarios with the same seed would share much of their luck.
        for seed in range(number * options.portfolios, (number + 1) * options.portfolios):
            found.append(errors(scenario, options.claims, seed, options.paths))
            print(scenario, seed, *(f"{each:+.2%}" for each in found[-1]), file=sys.stderr)
        cells = (
            f"{own.mean():+.1%} ± {stats.sem(own):.1%} ({np.abs(own).mean():.1%})"
            for own in np.transpose(found)
        )
        rows.append([scenario, *cells])
    print("Mean error ± its standard error (mean absolute error)")
    print_table(["Scenario", *MODELS, "chain ladder"], rows)


if __name__ == "__main__":
    main()
