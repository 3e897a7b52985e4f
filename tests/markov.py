"""A portfolio so simple that its reserve has a closed form."""

from datetime import date

import numpy as np
import polars as pl

AS_OF = date(2020, 12, 31)
SETTLES, PAYS, MEAN_SIZE, SHAPE = 0.3, 0.6, 1000.0, 2.0
# An open claim lives a geometric number of years, and may pay in each.
OPEN_CLAIM_MEAN = PAYS * MEAN_SIZE / SETTLES


def markov_tables(count=8000, seed=0, *, late=0.0, recovers=0.0, reopens=0.0, settles=SETTLES):
    """Claims and transactions of accident years 2013 to 2020, run off in full.

    A share `late` is reported a year late. A year without a payment has a recovery of a fifth the
    size with chance `recovers`. In the year after closing, a claim reopens with chance `reopens`.
    """
    rng = np.random.default_rng(seed)
    accident = rng.integers(2013, 2021, count)
    year = accident + (rng.random(count) < late)
    claims = pl.DataFrame(
        {"claim_id": np.arange(count), "accident": accident, "report": year}
    ).select(
        pl.col("claim_id").cast(pl.String),
        accident_date=pl.date("accident", 1, 15),
        report_date=pl.date("report", 2, 1),
    )
    claim, rows = np.arange(count), []
    while len(claim):
        size = rng.gamma(SHAPE, MEAN_SIZE / SHAPE, len(claim))
        recovery = np.where(rng.random(len(claim)) < recovers, -size / 5, 0)
        paid = np.where(rng.random(len(claim)) < PAYS, size, recovery)
        closes = rng.random(len(claim)) < settles
        rows.append(
            pl.DataFrame({"claim_id": claim, "year": year, "paid": paid, "settles": closes})
        )
        goes_on = ~closes | (rng.random(len(claim)) < reopens)
        claim, year = claim[goes_on], year[goes_on] + 1
    transactions = pl.concat(rows).select(
        pl.col("claim_id").cast(pl.String),
        date=pl.date("year", 7, 1),
        paid=pl.col("paid").round(2),
        status=pl.when("settles").then(pl.lit("closed")).otherwise(pl.lit("open")),
    )
    return claims, transactions
