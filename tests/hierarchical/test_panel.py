from datetime import date

import numpy as np
import polars as pl
import pytest
from markov import AS_OF, markov_tables
from support import ledger_of

from runoff.data_contracts.grid import QUARTER, YEAR
from runoff.models.features.panel import HISTORY, build_panel
from runoff.models.simulation import layered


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
    panel = build_panel(snapshot, grid)
    rows, names = panel.past, list(layered.LANE_FEATURES[: layered.CARRIED])
    flags = rows.select(
        layered.ACTIVE * ((pl.col("time_closed") == 0) | pl.col("reopening")).cast(int)
        + layered.SETTLED * pl.col("settlement").cast(int)
        + layered.PAID * pl.col("payment").cast(int)
    )
    state = np.ascontiguousarray(rows.select(names).to_numpy().T)
    amount = (rows["size"] - rows["recovery_size"]).to_numpy().copy()
    carried = np.full(len(names), True)
    layered.advance(state, carried, flags.to_numpy()[:, 0].astype(np.uint8), amount, rows.height)

    following = rows.select("claim", pl.col("development") + 1).join(
        pl.concat([rows, panel.state]), on=["claim", "development"], maintain_order="left"
    )
    assert rows["reopening"].any() and rows["recovery"].any()
    np.testing.assert_allclose(state.T, following.select(names).to_numpy(), atol=1e-6)
