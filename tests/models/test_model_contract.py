"""What every model promises, checked on each one in the catalogue."""

import subprocess
import sys
from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from support import generated_ledger, ledger_of

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.inflation import Inflation
from runoff.models.catalogue import CLAIM_MODELS, MODELS, TRIANGLE_MODELS, Recipe
from runoff.models.forecast import Simulation
from runoff.models.model import FittedModel, fit
from runoff.models.portfolios.scenarios import generate
from runoff.models.treaty import Treaty

AS_OF = date(2019, 10, 31)
SIMULATION = Simulation(paths=100, seed=3)
# A model that needs more than payments names a scenario that can have case reserves.
SCENARIO_OF = {"munich": "base"}

pytestmark = pytest.mark.parametrize("name", MODELS)


def portfolio_and_ledger(name):
    return generated(SCENARIO_OF.get(name, "baseline"))


@cache
def generated(scenario):
    if scenario not in SCENARIO_OF.values():
        return generated_ledger(scenario, 3000)
    portfolio = generate(scenario, 3000, case_reserves=True)
    # Of two case reserves on one day, only the order of the rows would tell the later.
    days = portfolio.transactions.group_by("claim_id", "date", maintain_order=True)
    rows = days.agg(pl.col("paid").sum(), pl.col("case_reserve").last())
    portfolio = replace(portfolio, transactions=rows)
    return portfolio, ledger_of(**portfolio.tables, **portfolio.settings)


@cache
def valued(name):
    snapshot = portfolio_and_ledger(name)[1].as_of(AS_OF)
    model = fit(Recipe(name=name, diagnostics=False), snapshot)
    return snapshot, model, model.forecast(snapshot, SIMULATION)


@cache
def without_the_future(scenario):
    portfolio = generated(scenario)[0]
    tables = dict(portfolio.tables)
    tables["claims"] = portfolio.claims.filter(pl.col("report_date") <= AS_OF).with_columns(
        pl.when(pl.col("close_date") <= AS_OF).then("close_date")
    )
    tables["transactions"] = portfolio.transactions.filter(pl.col("date") <= AS_OF)
    shuffled = {
        name: rows.sample(fraction=1, shuffle=True, seed=1) for name, rows in tables.items()
    }
    return ledger_of(**shuffled, **portfolio.settings).as_of(AS_OF)


def test_the_parts_add_up(name):
    _, _, forecast = valued(name)
    total = forecast.total.reserve
    assert np.isfinite(total).all() and total.std() > 0
    assert forecast.cashflows["total"].sum() == pytest.approx(total.mean())
    assert min(forecast.period_ends) > AS_OF
    if forecast.rbns is not None:
        assert total == pytest.approx(forecast.rbns.reserve + forecast.ibnr.reserve)
        assert forecast.claims["reserve_mean"].sum() == pytest.approx(forecast.rbns.reserve.mean())
        assert (forecast.claims["q05"] <= forecast.claims["q95"]).all()


def test_the_reserve_is_of_the_right_size(name):
    _, ledger = portfolio_and_ledger(name)
    happened = ledger.claims.filter(pl.col("accident_date") <= AS_OF)["claim"].implode()
    later = ledger.transactions.filter(pl.col("date") > AS_OF, pl.col("claim").is_in(happened))
    assert 0.5 < valued(name)[2].total.reserve.mean() / later["paid"].sum() < 2


def test_later_rows_row_order_and_threads_change_nothing(name):
    snapshot = without_the_future(SCENARIO_OF.get(name, "baseline"))
    model = fit(Recipe(name=name, diagnostics=False), snapshot)
    again = model.forecast(snapshot, replace(SIMULATION, threads=3))
    assert again.paths.equals(valued(name)[2].paths)
    assert again.claims is None or again.claims.equals(valued(name)[2].claims)


def test_a_stored_model_gives_the_same_forecast(name):
    snapshot, model, forecast = valued(name)
    again = FittedModel.from_json(model.to_json()).forecast(snapshot, SIMULATION)
    assert again.paths.equals(forecast.paths)


def test_a_stored_model_opens_in_a_process_that_has_seen_no_other(name, tmp_path):
    if name in TRIANGLE_MODELS and name != "chain-ladder":
        pytest.skip("the triangle methods share one module and one component")
    (tmp_path / "model.json").write_text(valued(name)[1].to_json())
    code = (
        "from runoff.models.model import FittedModel\n"
        "model = FittedModel.from_json(open('model.json').read())\n"
        "members = [each.model for each in model.components.values() if hasattr(each, 'stored')]\n"
        "print(model.recipe.name)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.strip() == name, done.stderr


def test_another_seed_gives_other_paths(name):
    snapshot, model, forecast = valued(name)
    assert not model.forecast(snapshot, replace(SIMULATION, seed=4)).paths.equals(forecast.paths)


def test_until_counts_only_part_of_the_future(name):
    snapshot, model, forecast = valued(name)
    cut = model.forecast(snapshot, replace(SIMULATION, until=date(2021, 3, 15)))
    assert max(cut.period_ends) == date(2021, 3, 15)
    assert 0 < cut.total.reserve.mean() < forecast.total.reserve.mean()


def test_a_claim_level_model_splits_each_path_into_ceded_and_net(name):
    snapshot, model, forecast = valued(name)
    reserves = {}

    def keep(claims, paths):
        reserves.update(zip(claims, paths.copy(), strict=True))

    treaty = Treaty(deductible=2000)
    split = model.forecast(snapshot, replace(SIMULATION, treaty=treaty, observer=keep))
    assert split.total.reserve == pytest.approx(forecast.total.reserve)
    assert (split.ceded is not None) == (name in CLAIM_MODELS)
    if split.ceded:
        paid = snapshot.claims["paid_to_date"].to_numpy()
        by_hand = sum(
            np.maximum(paid[claim] + paths, 2000).mean() - max(paid[claim], 2000)
            for claim, paths in reserves.items()
        )
        assert split.ceded.rbns.sum(axis=(0, 1)).mean() == pytest.approx(by_hand)
        # What is kept of a claim is what a treaty on its first 2,000 would pay.
        below = replace(SIMULATION, treaty=Treaty(deductible=0, limit=2000))
        kept = model.forecast(snapshot, below).paths["ceded"].to_numpy()
        assert split.paths["net"].to_numpy() == pytest.approx(kept)
        assert 0 < split.paths["ceded"].mean() < split.paths["total"].mean()


def test_future_inflation_raises_the_reserve(name):
    snapshot, model, forecast = valued(name)
    inflated = replace(snapshot, inflation=Inflation(future_rates=(0.1,)))
    ratio = (
        model.forecast(inflated, SIMULATION).total.reserve.mean() / forecast.total.reserve.mean()
    )
    assert 1.05 < ratio < 2


def test_a_model_values_a_later_date_but_never_an_earlier_one(name):
    _, ledger = portfolio_and_ledger(name)
    _, model, forecast = valued(name)
    later = model.forecast(ledger.as_of(date(2019, 12, 31)), SIMULATION)
    assert 0.6 < later.total.reserve.mean() / forecast.total.reserve.mean() < 1.6
    with pytest.raises(InputError, match="hindsight"):
        model.forecast(ledger.as_of(date(2018, 12, 31)), SIMULATION)
