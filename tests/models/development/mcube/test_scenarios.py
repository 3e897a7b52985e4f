from functools import cache

import numpy as np
import polars as pl
import pytest
from support import outside_data

from runoff.data_contracts.errors import SettingsError
from runoff.models.portfolios.scenarios import generate


def by_claim(claims, transactions):
    payments = transactions.filter(pl.col("paid") > 0).group_by("claim_id")
    return claims.join(payments.agg(size=pl.col("paid").sum(), parts=pl.len()), "claim_id").select(
        "size",
        "parts",
        delay=(pl.col("report_date") - pl.col("accident_date")).dt.total_days(),
        lifetime=(pl.col("close_date") - pl.col("report_date")).dt.total_days(),
    )


@cache
def summary(scenario):
    portfolio = generate(scenario, 10_000)
    return by_claim(portfolio.claims, portfolio.transactions)


# The third data set has this inflation, and the fifth has this rising pace of settlement.
@pytest.mark.parametrize(
    ("name", "columns"), [("splice-3", ["size", "parts", "delay"]), ("splice-5", ["lifetime"])]
)
def test_base_resembles_portfolios_of_the_original_simulator(name, columns):
    folder = outside_data(name)
    names = ("claims", "transactions")
    theirs = by_claim(*(pl.read_csv(folder / f"{n}.csv.gz", try_parse_dates=True) for n in names))
    ours = summary("base")
    assert ours[columns].mean().row(0) == pytest.approx(theirs[columns].mean().row(0), rel=0.05)


def test_each_variant_changes_what_it_is_named_for():
    base, heavy = summary("base"), summary("heavy-tails")
    assert heavy["size"].median() == pytest.approx(2 * base["size"].median(), rel=0.01)
    assert heavy["size"].quantile(0.999) > 3 * base["size"].quantile(0.999)
    slow = summary("long-development")
    assert slow["lifetime"].mean() == pytest.approx(1.5 * base["lifetime"].mean(), rel=0.01)
    assert generate("high-frequency").claims.height == 2 * generate("base").claims.height
    years = generate("non-stationary", 50_000).claims["accident_date"].dt.year().to_numpy()
    assert np.sum(years == 2020) / np.sum(years == 2011) == pytest.approx(1.95 / 1.05, rel=0.06)


def test_options_add_rows_and_leave_the_payments_alone():
    plain = generate("base", 500, 3).transactions
    full = generate("base", 500, 3, recoveries=True, case_reserves=True).transactions
    assert full.filter(pl.col("paid") > 0).drop("case_reserve").equals(plain)
    assert (full["paid"] < 0).sum() > 30
    claims = full.group_by("claim_id").agg(
        first=pl.col("case_reserve").first(),
        last=pl.col("case_reserve").last(),
        least=pl.col("paid").cum_sum().min(),
    )
    assert (claims["first"] > 0).all()
    assert (claims["last"] == 0).all()
    assert (claims["least"] >= 0).all()


def test_a_scenario_without_these_options_says_so():
    with pytest.raises(SettingsError, match="takes neither --recoveries"):
        generate("baseline", 500, recoveries=True)
