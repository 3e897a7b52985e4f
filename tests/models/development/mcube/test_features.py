from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from replay import assert_rules_replay_history
from support import ledger_of

from runoff.data_contracts.grid import QUARTER, Grid
from runoff.models.catalogue import Recipe
from runoff.models.development.hierarchical.training import build_training, observe_panel
from runoff.models.development.mcube.features.covariates import with_covariates
from runoff.models.development.mcube.features.multistate import (
    TRANSITIONS,
    Timeline,
    build_stays,
    past_rows,
    present_rows,
)
from runoff.models.development.mcube.kernel.develop import advance
from runoff.models.development.mcube.kernel.tables import DYNAMIC
from runoff.models.portfolios.scenarios import generate

THIRTY_DAYS = Grid(30, "day")
START = date(2020, 1, 1)


def rows_of(ledger, as_of, min_payment=0):
    timeline = Timeline(ledger.as_of(as_of), THIRTY_DAYS, "report")
    stays = build_stays(timeline, min_payment)
    return past_rows(timeline, stays), present_rows(timeline, stays)


def day(number):
    return START + timedelta(number)


def one_claim(payments, closed=None):
    claims = {"claim_id": ["a"], "accident_date": [START], "report_date": [START]}
    claims |= {"close_date": [day(closed)]} if closed else {}
    rows = {"claim_id": "a", "date": list(map(day, payments)), "paid": list(payments.values())}
    return ledger_of(pl.DataFrame(claims), pl.DataFrame(rows))


@pytest.fixture(scope="module")
def snapshot():
    portfolio = generate("base", 400, recoveries=True)
    return ledger_of(**portfolio.tables).as_of(portfolio.as_of)


def test_table_1_becomes_table_2():
    booked = [(1, 9), (1, 10), (2, 2), (2, 7), (8, 28)]
    table_1 = pl.DataFrame(
        {
            "claim_id": "2640440",
            "cumulative_paid": [4087.61, 4127.11, 7.12, 297.12, 297.12],
            "date": [date(2012, *each) for each in booked],
            "accident_date": date(2012, 1, 1),
            "report_date": date(2012, 1, 2),
            "status": ["open"] * 4 + ["closed"],
        }
    )
    rows, _ = rows_of(ledger_of(table_1), date(2012, 12, 31), min_payment=100)
    assert [TRANSITIONS[code] for code in rows["transition"]] == ["P", "P", *"NNNNN", "TN"]
    assert rows["paid"].cum_sum().to_list() == pytest.approx([4127.11] + [297.12] * 7)
    assert rows["reporting_delay"].to_list() == [1] * 8
    assert rows["fast_report"].to_list() == [False] * 8
    assert rows["development"].to_list() == [1, 2, 3, 4, 5, 6, 7, 8]
    assert rows["last_payment"].round(2).to_list() == [None, 4127.11] + [-3829.99] * 6
    assert rows["cumulative_paid"].round(2).to_list() == [None, 4127.11] + [297.12] * 6
    assert rows["time_in_state"].to_list() == [1, 1, 1, 2, 3, 4, 5, 6]
    assert rows["time_since_payment"].to_list() == [None, 1, 1, 2, 3, 4, 5, 6]
    assert rows["state"].to_list() == [0, 1, 2, 2, 2, 2, 2, 2]


def test_small_movements_carry_forward_and_closing_records_the_rest():
    ledger = one_claim({10: 40.0, 40: 40.0, 70: 40.0, 100: 90.0, 130: -150.0, 160: 5.0}, closed=200)
    rows, _ = rows_of(ledger, day(400), min_payment=100)
    assert rows["paid"].to_list() == pytest.approx([0, 0, 120, 0, 0, 0, -55])
    assert rows_of(ledger, day(120), min_payment=100)[1]["carried"].item() == pytest.approx(90)


@pytest.mark.parametrize(
    ("as_of", "whole", "state", "development", "begins"),
    [(60, 2, 1, 3, 0), (69, 2, 1, 3, -0.3), (75, 2, 2, 4, 0)],
)
def test_an_unfinished_period_sets_the_start_but_is_not_learned_from(
    as_of, whole, state, development, begins
):
    past, present = rows_of(one_claim({10: 50.0, 70: 60.0}), day(as_of))
    assert past.height == whole
    start = present.select("state", "development", "begins").row(0)
    assert start == pytest.approx((state, development, begins))


def test_a_payment_after_closing_ends_a_stay_in_the_closed_state():
    rows, _ = rows_of(one_claim({10: 50.0, 100: 7.0}, closed=20), day(900))
    assert rows["is_open"].to_list() == [True] + [False] * 6
    assert rows["paid"].to_list() == pytest.approx([50, 0, 0, 7, 0, 0, 0])


def test_the_kernel_updates_each_feature_as_the_sql_does(snapshot):
    timeline = Timeline(snapshot, THIRTY_DAYS, "report")
    rows = past_rows(timeline, build_stays(timeline, 2000))
    rows = with_covariates(timeline, rows, snapshot.claims, snapshot.covariates)
    values = np.array(rows.select(DYNAMIC).cast(pl.Float64).to_numpy(), order="C")
    claim, paid = rows["claim"].to_numpy(), rows["paid"].to_numpy()
    moves = np.flatnonzero((paid[:-1] != 0) & (claim[:-1] == claim[1:]))
    compared = [name != "terminal" for name in DYNAMIC]
    assert (paid[moves] < 0).any()
    for row in moves:
        moved = values[row].copy()
        advance(moved, True, paid[row])
        np.testing.assert_allclose(moved[compared], values[row + 1, compared], atol=1e-5)


def test_hierarchical_layers_can_use_the_features(snapshot):
    theirs = ["deltRep", "fastRep", "inProcTime", "delt1Pay", "inStateTime", "state"]
    layers = [{"name": "settlement"}, {"name": "payment", "covariates": theirs}, {"name": "size"}]
    recipe = Recipe(grid=str(QUARTER), layers=layers, mcube={"minPayVal": 3000})
    assert_rules_replay_history(recipe, snapshot, ["state", "last_payment", "time_in_state"])
    training, _ = build_training(observe_panel(recipe, snapshot))
    assert {"fast_report", "last_payment", "time_in_state", "state"} <= set(training.levels)


def test_hierarchical_layers_can_bin_by_effect():
    rng = np.random.default_rng(0)
    age, dates = rng.integers(18, 80, 3000), [day(int(n)) for n in rng.integers(0, 900, 3000)]
    claims = pl.DataFrame(
        {"claim_id": np.arange(3000).astype(str), "age": age}
        | dict.fromkeys(("accident_date", "report_date", "close_date"), dates)
    )
    paid = rng.gamma(5, np.where(age > 44, 300, 100))
    payments = claims.select("claim_id", date="close_date", paid=pl.Series(paid))
    recipe = Recipe(grid="year", binning="effects", mcube={"nGroupsFin": 2})
    observed = observe_panel(recipe, ledger_of(claims, payments).as_of(day(900)))
    assert build_training(observed)[0].binnings["age"].edges == pytest.approx((44.5,), abs=1.1)
