from datetime import date

import polars as pl
import pytest
from markov import AS_OF, markov_tables
from replay import assert_rules_replay_history
from support import ledger_of

from runoff.data_contracts.grid import QUARTER, YEAR
from runoff.models.catalogue import Recipe
from runoff.models.features.panel import HISTORY, build_panel


def test_one_claim_by_hand_on_years_that_end_in_june():
    claims = pl.DataFrame(
        {"claim_id": "A", "accident_date": "2016-05-01", "report_date": "2016-06-30"}
    )
    rows = [
        ("2016-06-30", 100.0, "open"),
        ("2016-07-01", 50.0, "open"),
        ("2017-03-01", 25.0, "closed"),
        ("2019-01-01", -30.0, "open"),
        ("2020-07-01", 999.0, "closed"),
    ]
    transactions = pl.DataFrame(rows, schema=["date", "paid", "status"], orient="row")
    ledger = ledger_of(claims, transactions.with_columns(claim_id=pl.lit("A")))
    panel = build_panel(ledger.as_of(date(2020, 6, 30)), YEAR)
    assert panel.past["size"].to_list() == pytest.approx([100, 75, 0, 0, 0])
    assert panel.past["recovery_size"].to_list() == pytest.approx([0, 0, 0, 30, 0])
    assert panel.past["reopening"].to_list() == [False, False, False, True, False]
    assert panel.past["time_closed"].to_list() == [0, 0, 1, 2, 0]
    assert panel.state.select("development", *HISTORY).row(0) == pytest.approx((6, 145, 0, 2, 4, 0))


@pytest.mark.parametrize("grid", [YEAR, QUARTER])
def test_the_kernel_replays_history_as_the_sql_built_it(grid):
    snapshot = ledger_of(*markov_tables(500, recovers=0.3, reopens=0.2)).as_of(AS_OF)
    past = build_panel(snapshot, grid).past
    assert past["reopening"].any() and past["recovery"].any()
    assert_rules_replay_history(Recipe(name="hierarchical-glm", grid=str(grid)), snapshot, HISTORY)


def test_a_panel_that_is_kept_equals_one_built_anew():
    for options in ({}, {"reopens": 0.2}):
        ledger = ledger_of(*markov_tables(300, **options))
        snapshot = ledger.as_of(AS_OF)
        for only in (None, snapshot.claims["is_open"], snapshot.claims["claim"] < 100):
            for grid in (YEAR, YEAR, QUARTER, YEAR):
                build_panel(snapshot, grid)
                kept, anew = (build_panel(s, grid, only) for s in (snapshot, ledger.as_of(AS_OF)))
                assert kept.state.equals(anew.state) and kept.past.equals(anew.past)
