"""`mcube` on 30-day periods and one core: a large fit and forecast, and the kernel beside NumPy."""

import argparse

import numpy as np
import polars as pl

from benchmarks.common import generated_ledger, measured, peak_gigabytes, print_table
from benchmarks.speed import plain_mcube
from runoff.models.catalogue import Recipe
from runoff.models.development.mcube.features.covariates import with_covariates
from runoff.models.development.mcube.features.multistate import build_stays, present_rows
from runoff.models.development.mcube.model import timeline_of
from runoff.models.forecast import Simulation
from runoff.models.model import fit
from runoff.models.portfolios.scenarios import generate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--claims", type=int, default=25_000)
    parser.add_argument("--paths", type=int, default=1000)
    parser.add_argument("--numpy-paths", type=int, default=30)
    options = parser.parse_args()
    portfolio = generate("base", options.claims)
    ledger = generated_ledger(portfolio)[1]
    snapshot = ledger.as_of(portfolio.as_of)
    # With nothing that the plain version lacks, so that the two can be compared. The replay is run
    # all the same.
    recipe = Recipe(
        name="mcube",
        balance=False,
        calendar_effects=False,
        diagnostics=False,
        mcube={"tail": "level"},
    )
    small = generated_ledger(generate("base", 100))[1].as_of(portfolio.as_of)
    fit(recipe, small).forecast(small, Simulation(paths=2))

    with measured() as fitting:
        model = fit(recipe, snapshot)
    # Two paths cost what any forecast costs before it simulates, which the baseline is spared too.
    with measured() as preparing:
        model.forecast(snapshot, Simulation(paths=2, threads=1))
    with measured() as forecasting:
        forecast = model.forecast(snapshot, Simulation(paths=options.paths, threads=1))
    memory = peak_gigabytes()
    lanes = snapshot.claims["is_open"].sum() * options.paths + forecast.ibnr_count.sum()
    speed = lanes / (forecasting.cpu - preparing.cpu)

    timeline = timeline_of(model.recipe, snapshot)
    rows = present_rows(timeline, build_stays(timeline)).filter("is_open")
    rows = with_covariates(timeline, rows, snapshot.claims, snapshot.covariates)
    rows = rows.with_columns(calendar_period=pl.lit(np.inf))
    models = model.components["development"].models
    with measured() as plainly:
        plain = plain_mcube.simulate(models, rows, options.numpy_paths, seed=0)
    plain_speed = plain.size / plainly.cpu
    print_table(
        ("Measure", "Result"),
        [
            ("Fit, binning and replay included", f"{fitting.cpu:.0f} CPU s"),
            (f"Forecast of {options.paths:,} paths", f"{forecasting.cpu:.0f} CPU s"),
            ("Peak memory", f"{memory:.2f} GB"),
            ("Kernel", f"{speed:,.0f} claim-paths a CPU second"),
            ("Plain NumPy", f"{plain_speed:,.0f} claim-paths a CPU second"),
            ("Ratio", f"{speed / plain_speed:.1f}"),
            (
                "Their mean reserves",
                f"{forecast.rbns.reserve.mean() / plain.mean(1).sum():.3f} to 1",
            ),
        ],
    )


if __name__ == "__main__":
    main()
