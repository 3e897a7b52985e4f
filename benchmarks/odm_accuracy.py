"""`odm` against what was later paid on the claims reported by each valuation date.

Usage: python benchmarks/odm_accuracy.py [--learner xgboost] [--recipe reinsurance] [--sets 1 2 3]
"""

import argparse
from datetime import date

import numpy as np
import polars as pl
from common import measured, outside_ledger, print_table

from runoff.data_contracts.odm import Odm
from runoff.data_contracts.recipe import Recipe
from runoff.models.forecast import Simulation
from runoff.models.model import fit

DATES = (date(2018, 12, 31), date(2020, 12, 31))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learner", default="glm")
    parser.add_argument("--recipe", default="insurance")
    parser.add_argument("--grid")
    parser.add_argument("--sets", nargs="+", default=["1", "2", "3"])
    parser.add_argument("--paths", type=int, default=1000)
    options = parser.parse_args()
    own = Odm(learner=options.learner, recipe=options.recipe)
    recipe = Recipe(name="odm", grid=options.grid, odm=own, diagnostics=False)
    rows, errors = [], []
    for name in (f"splice-{number}" for number in options.sets):
        ledger = outside_ledger(name)[1]
        final = ledger.as_of(ledger.last_date).claims.select("claim_id", ultimate="paid_to_date")
        for day in DATES:
            snapshot = ledger.as_of(day)
            with measured() as cost:
                forecast = fit(recipe, snapshot).forecast(snapshot, Simulation(options.paths))
            assert forecast.claims is not None and forecast.rbns is not None
            claims = forecast.claims.join(final, on="claim_id").filter(snapshot.claims["is_open"])
            later = claims.select(pl.col("ultimate") - pl.col("paid_to_date")).to_series()
            errors.append(forecast.rbns.reserve.mean() / later.sum() - 1)
            rmse = [
                f"{np.sqrt(((claims[column] - later) ** 2).mean()):,.0f}"
                for column in ("reserve_mean", "case_reserve")
            ]
            below = (forecast.rbns.reserve < later.sum()).mean()
            rows.append((name, day, f"{errors[-1]:+.1%}", f"{below:.0%}", *rmse, f"{cost.cpu:.1f}"))
    header = ("ledger", "date", "error", "paths below", "RMSE", "RMSE of case reserves", "CPU s")
    print_table(header, rows)
    print(f"Mean absolute error: {np.abs(errors).mean():.1%}")


if __name__ == "__main__":
    main()
