"""`odm` against what was later paid on the claims reported by each valuation date.

Usage: python -m benchmarks.accuracy.odm [--learner xgboost] [--recipe reinsurance] [--as-published]
       python -m benchmarks.accuracy.odm --loss-runs
"""

import argparse
from datetime import date

import numpy as np
import polars as pl

from benchmarks.common import measured, outside_ledger, print_table
from runoff.models.catalogue import Recipe
from runoff.models.development.odm.options import Odm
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
    parser.add_argument("--as-published", action="store_true", help="No guard against feedback.")
    parser.add_argument("--loss-runs", action="store_true")
    options = parser.parse_args()
    guarded = not options.as_published
    own = Odm(learner=options.learner, recipe=options.recipe, relative=guarded)
    guards = {"balance": guarded, "calendar_effects": guarded}
    recipe = Recipe(name="odm", grid=options.grid, odm=own, diagnostics=False, **guards)
    if options.loss_runs:
        loss_runs(recipe, options.paths)
    else:
        splice(recipe, options.sets, options.paths)


def loss_runs(recipe: Recipe, paths: int) -> None:
    """Payments up to the ledger's end, on all accidents up to each date."""
    ledger, rows = outside_ledger("loss-runs")[1], []
    final = ledger.as_of(ledger.last_date).claims
    for day in (date(year, 12, 31) for year in range(2015, 2019)):
        snapshot = ledger.as_of(day)
        forecast = fit(recipe, snapshot).forecast(
            snapshot, Simulation(paths, until=ledger.last_date)
        )
        paid = final.filter(pl.col("accident_date") <= day)["paid_to_date"].sum()
        actual, reserve = paid - snapshot.paid_to_date, forecast.total.reserve
        error, below = reserve.mean() / actual - 1, (reserve < actual).mean()
        rows.append((day, f"{actual:,.0f}", f"{error:+.1%}", f"{below:.0%}"))
    print_table(("date", "paid later", "error", "paths below"), rows)


def splice(recipe: Recipe, sets: list[str], paths: int) -> None:
    """All later payments on the reported claims."""
    rows, errors = [], []
    for name in (f"splice-{number}" for number in sets):
        ledger = outside_ledger(name)[1]
        final = ledger.as_of(ledger.last_date).claims.select("claim_id", ultimate="paid_to_date")
        for day in DATES:
            snapshot = ledger.as_of(day)
            with measured() as cost:
                model = fit(recipe, snapshot)
                forecast = model.forecast(snapshot, Simulation(paths))
            assert forecast.claims is not None and forecast.rbns is not None
            claims = forecast.claims.join(final, on="claim_id").filter(snapshot.claims["is_open"])
            later = claims.select(pl.col("ultimate") - pl.col("paid_to_date")).to_series()
            errors.append(forecast.rbns.reserve.mean() / later.sum() - 1)
            rmse = [
                f"{np.sqrt(((claims[column] - later) ** 2).mean()):,.0f}"
                for column in ("reserve_mean", "case_reserve")
            ]
            factor = model.components["feedback"].metrics()["reported.factor"]
            below = (forecast.rbns.reserve < later.sum()).mean()
            rows.append(
                (
                    name,
                    day,
                    f"{errors[-1]:+.1%}",
                    f"{below:.0%}",
                    *rmse,
                    f"{factor:.2f}",
                    f"{cost.cpu:.1f}",
                )
            )
    header = (
        "ledger",
        "date",
        "error",
        "paths below",
        "RMSE",
        "of case reserves",
        "factor",
        "CPU s",
    )
    print_table(header, rows)
    print(f"Mean absolute error: {np.abs(errors).mean():.1%}")


if __name__ == "__main__":
    main()
