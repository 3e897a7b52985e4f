from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

from runoff.data_contracts.errors import ModelError, SettingsError
from runoff.data_contracts.inflation import Inflation
from runoff.models.catalogue import TRIANGLE_MODELS, Recipe
from runoff.models.forecast import Simulation
from runoff.models.model import FittedModel, fit
from runoff.models.triangles.chain_ladder import yearly_chain_ladder
from runoff.models.triangles.methods.catalogue import METHODS, ON_ONE_TRIANGLE
from runoff.models.triangles.model import ledger_bundle, reported_claims_only

END = date(2020, 12, 31)


def run(snapshot, name="chain-ladder", until=None, paths=100, **recipe):
    model = FittedModel.from_json(fit(Recipe(name=name, **recipe), snapshot).to_json())
    return model.forecast(snapshot, Simulation(paths=paths, until=until))


def reserve(*arguments, **options):
    return run(*arguments, **options).total.reserve.mean()


def paid_later(ledger, day, known_by="accident_date"):
    rows = ledger.transactions.join(ledger.claims, on="claim")
    return rows.filter(pl.col("date") > day, pl.col(known_by) <= day)["paid"].sum()


@pytest.fixture(scope="module")
def snapshot(steady):
    return steady.as_of(END)


@pytest.fixture(scope="module")
def halving(ledger_of):
    """A claim a year from 2018 that pays 800, 400 and 200, with a case reserve for the rest."""
    starts = [f"{year}-03-01" for year in (2018, 2019, 2020)]
    payments = {
        "claim": np.repeat([0, 1, 2], 3),
        "date": [f"{first + age}-06-30" for first in (2018, 2019, 2020) for age in range(3)],
        "paid": [800.0, 400.0, 200.0] * 3,
        "case_reserve": [500.0, None, 50.0] * 3,
    }
    return lambda **facts: ledger_of(starts, starts, payments, ["a", "b", "a"], **facts)


def test_a_ledger_fills_its_bundle(ledger_of):
    starts = ["2019-03-01", "2019-04-01", "2020-03-01"]
    rows = {
        "claim": [0, 0, 1, 1, 2],
        "date": ["2019-06-30", "2020-06-30", "2019-06-30", "2020-06-30", "2020-06-30"],
        "paid": [10.0, 5.0, 20.0, 0.0, 7.0],
        "case_reserve": [0.0, 3.0, 0.0, 0.0, 4.0],
        "is_open": [False, True, False, False, True],
    }
    year = {"start_date": [date(2019, 1, 1)], "end_date": [END], "exposure": [731.0]}
    snapshot = ledger_of(starts, starts, rows, policies=pl.DataFrame(year)).as_of(END)
    bundle = ledger_bundle(Recipe(), snapshot, "paid")
    assert bundle.paid is bundle.triangle and list(bundle.incurred.latest) == [38, 11]
    assert list(bundle.reported_counts.latest) == [2, 1]
    assert list(bundle.closed_counts.cumulative[0]) == [2, 1]
    assert bundle.premium == pytest.approx([365, 366])


def test_every_method_is_a_model():
    assert set(TRIANGLE_MODELS) == set(METHODS)


@pytest.mark.parametrize("name", ON_ONE_TRIANGLE)
def test_each_method_finds_what_was_paid_later(steady, snapshot, name):
    forecast = run(snapshot, name)
    paths = forecast.total.reserve
    assert abs(paths.mean() - paid_later(steady, END)) < 3 * paths.std() < paths.mean() / 2
    assert forecast.total.by_period.sum(axis=(0, 2)) == pytest.approx(paths)
    assert forecast.cashflows["total"].sum() == pytest.approx(paths.mean())
    assert forecast.rbns is None and forecast.ibnr is None


def test_chain_ladder_paths_have_its_point_estimate_and_macks_error(snapshot):
    model = fit(Recipe(name="chain-ladder"), snapshot)
    total = model.forecast(snapshot, Simulation(paths=50, seed=3)).total
    assert total.by_year.mean(axis=2) == pytest.approx(yearly_chain_ladder(snapshot), rel=1e-12)
    error = model.components["triangle"].metrics()["standard_error"]
    assert total.reserve.std(ddof=1) == pytest.approx(error, rel=1e-12)


def test_cash_flows_by_hand(halving):
    forecast = run(halving().as_of(END))
    assert forecast.period_ends == (date(2021, 12, 31), date(2022, 12, 31))
    assert forecast.total.by_period.mean(axis=1) == pytest.approx(np.array([[400, 200], [200, 0]]))
    by_year = np.array([[0, 0, 600], [0, 200, 0]])
    assert forecast.total.by_year.mean(axis=2) == pytest.approx(by_year)


def test_until_counts_a_share_of_its_period(halving):
    snapshot, until = halving().as_of(END), date(2022, 3, 14)
    assert reserve(snapshot, until=until) == pytest.approx(600 + 200 * 73 / 365)
    assert yearly_chain_ladder(snapshot, until).sum() == pytest.approx(640)


def test_future_inflation_runs_to_the_middle_of_each_period(halving):
    snapshot = halving(inflation=Inflation(future_rates=(0.1,))).as_of(END)
    assert reserve(snapshot) == pytest.approx(600 * 1.1**0.5 + 200 * 1.1**1.5, rel=1e-3)


def test_max_development_ends_the_payments(halving):
    snapshot = halving().as_of(END)
    assert reserve(snapshot, max_development=2) == pytest.approx(400)
    with pytest.raises(SettingsError, match="Remove one"):
        run(snapshot, max_development=2, triangle={"tail": 1.1})


def test_a_tail_is_paid_after_the_last_age(halving):
    snapshot, tail = halving().as_of(END), {"tail": 1.1}
    assert reserve(snapshot, triangle=tail) == pytest.approx(800 + 3 * 140)
    # The factors 3/2 and 7/6 leave a third of the growth each year, so two thirds come first.
    first_year = reserve(snapshot, until=date(2021, 12, 31), triangle=tail)
    assert first_year == pytest.approx(600 + 140 * 2 / 3)


def test_an_incurred_reserve_includes_the_case_reserves(halving, snapshot):
    forecast = run(halving().as_of(END), triangle={"value": "incurred"})
    assert forecast.total.by_year.mean(axis=2).sum(axis=0) == pytest.approx([50, 250, 650])
    with pytest.raises(ModelError, match="no case reserves"):
        run(snapshot, triangle={"value": "incurred"})


def test_report_origins_forecast_reported_claims_only(steady, snapshot):
    by_report = {"origin": "report"}
    paths = run(snapshot, triangle=by_report).total.reserve
    assert abs(paths.mean() - paid_later(steady, END, "report_date")) < 3 * paths.std()
    assert reported_claims_only(Recipe(name="chain-ladder", triangle=by_report))
    assert not reported_claims_only(Recipe(name="chain-ladder"))
    assert not reported_claims_only(Recipe(name="hierarchical-glm", triangle=by_report))


@pytest.mark.parametrize(
    ("old_payments", "expected"),
    [
        ([100, 100, 20], [0, 0, 20, 60]),
        ([1, 1, 1], [0, 0, 1, 50.5]),
        ([10, 100, 20], [0, 0, 20, 60]),
    ],
    ids=["alike", "small", "lacking its start"],
)
def test_incomplete_origins_teach_only_the_late_ages(ledger_of, old_payments, expected):
    starts = [f"{year}-03-01" for year in (2017, 2018, 2019, 2020)]
    payments = {
        "claim": [1, 1, 1, 2, 2, 3],
        "date": [f"{year}-06-30" for year in (2018, 2019, 2020, 2019, 2020, 2020)],
        "paid": [*old_payments, 100, 100, 50],
    }
    snapshot = ledger_of(starts, starts, payments, complete_from=date(2019, 1, 1)).as_of(END)
    forecast = run(snapshot)
    assert forecast.total.by_year.mean(axis=2)[0] == pytest.approx(expected)
    assert yearly_chain_ladder(snapshot)[0] == pytest.approx(expected)
    assert any("partly on file" in note for note in forecast.notes)
    for name in ON_ONE_TRIANGLE:
        assert np.isfinite(reserve(snapshot, name, paths=10)), name


def test_an_earlier_fit_keeps_its_factors_and_its_tail(halving):
    ledger = halving()
    model = fit(
        Recipe(name="chain-ladder", triangle={"tail": 1.2}), ledger.as_of(date(2019, 12, 31))
    )
    by_year = model.forecast(ledger.as_of(END), Simulation(paths=10)).total.by_year
    assert by_year.mean(axis=2).sum(axis=0)[1:] == pytest.approx([240, 640])


def test_bornhuetter_ferguson_reserves_a_year_without_claims(halving):
    snapshot = halving().as_of(date(2021, 12, 31))
    forecast = run(snapshot, "bornhuetter-ferguson", triangle={"prior": 1400})
    assert forecast.total.by_year.mean(axis=2).sum(axis=0) == pytest.approx([0, 0, 200, 600])


def test_bornhuetter_ferguson_earns_the_exposure_of_the_policies(halving):
    policies = pl.DataFrame(
        {
            "start_date": [date(2018, 1, 1), date(2019, 1, 1), date(2020, 10, 20)],
            "end_date": [date(2018, 12, 31), date(2019, 12, 31), date(2021, 10, 19)],
            "exposure": [1.0, 2.0, 5.0],
        }
    )
    snapshot = halving(policies=policies).as_of(END)
    expected = 700 * (2 * 1 / 7 + 5 * 73 / 365 * 3 / 7)
    options = {"loss_ratio": 700}
    assert reserve(snapshot, "bornhuetter-ferguson", triangle=options) == pytest.approx(expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("claims", [1, 3, 30])
@pytest.mark.parametrize("grid", ["year", "quarter"])
def test_tiny_gappy_ledgers_with_recoveries_give_finite_reserves(ledger_of, claims, grid):
    rng = np.random.default_rng(claims)
    accident = np.datetime64("2016-01-01") + rng.integers(0, 1700, claims)
    claim = np.repeat(np.arange(claims), 3)
    payments = {
        "claim": claim,
        "date": accident[claim] + rng.integers(0, 900, len(claim)),
        "paid": rng.normal(100, 100, len(claim)),
    }
    snapshot = ledger_of(accident, accident, payments).as_of(END)
    for name in ON_ONE_TRIANGLE:
        assert np.isfinite(run(snapshot, name, paths=20, grid=grid).total.by_year).all(), name


def test_a_partial_first_origin_is_not_taken_for_growth(steady):
    claims = steady.claims.filter(pl.col("accident_date") >= date(2011, 10, 1))
    rows = steady.transactions.join(claims, on="claim", how="semi")
    ledger = replace(steady, claims=claims, transactions=rows)
    for day in (date(2016, 12, 31), date(2017, 3, 31)):
        estimated = reserve(ledger.as_of(day), "bornhuetter-ferguson")
        assert estimated == pytest.approx(paid_later(ledger, day), rel=0.08)
