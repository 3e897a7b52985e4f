"""Merging small movements, and the bookkeeping that the panel and the kernel share."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from support import generated_snapshot, ledger_of

from runoff.data_contracts.grid import QUARTER, YEAR
from runoff.models.catalogue import Recipe
from runoff.models.development.odm import kernel
from runoff.models.development.odm.movements import build_movements
from runoff.models.development.odm.recipes import FLAGS, layers_of
from runoff.models.development.odm.training import build_training


def one_claim(paid, reserves, **settings):
    days = [date(2010 + year, 6, 1) for year in range(len(paid))]
    claims = {"claim_id": ["a"], "accident_date": days[:1], "report_date": days[:1]}
    rows = {"claim_id": "a", "date": days, "paid": paid, "case_reserve": reserves}
    claims["close_date"] = days[-1:] if reserves[-1] == 0 else [None]
    ledger = ledger_of(pl.DataFrame(claims), pl.DataFrame(rows), **settings)
    return ledger.as_of(date(days[-1].year, 12, 31))


def test_small_payments_and_revisions_wait_for_the_next():
    snapshot = one_claim([0.0, 60, 70, 0, 0, 30], [1000.0, 940, 870, 930, 990, 0])
    past = build_movements(snapshot, YEAR, 100).past
    assert past["paid"].to_list() == pytest.approx([0, 0, 130, 0, 0, 30])
    assert past["revision"].to_list() == pytest.approx([1000, 0, 0, 0, 120, 0])
    assert past["reserve_after"].to_list() == pytest.approx([1000, 1000, 870, 870, 990, 0])


def test_a_simulation_starts_from_the_books_whatever_still_waits():
    state = build_movements(one_claim([0.0, 60], [1000.0, 980]), YEAR, 100).state
    assert state.select("cumulative_paid", "reserve").row(0) == pytest.approx((60, 980))


def test_a_balance_that_is_repeated_under_inflation_has_not_moved():
    index = {"index": {"2010-06-01": 100, "2012-06-01": 121}, "future_rate": 0}
    snapshot = one_claim([0.0, 0, 0], [1000.0, 1000, 1000], inflation=index)
    assert build_movements(snapshot, YEAR, 0).past["revision"].to_list() == pytest.approx(
        [1210, 0, 0]
    )


@pytest.mark.parametrize("least", [0, 300, 5000])
def test_merging_loses_no_money_and_leaves_no_small_movement(least):
    snapshot = generated_snapshot("motor", 1500)
    past = build_movements(snapshot, QUARTER, least).past
    closed = snapshot.claims.filter(~pl.col("is_open"))
    paid = past.join(closed, on="claim", how="semi")["paid"].sum()
    assert paid == pytest.approx(closed["paid_to_date"].sum())
    moves = np.abs(past.filter(~pl.col("settlement")).select("paid", "revision").to_numpy())
    assert not ((moves > 0) & (moves < least * 0.999)).any()


@pytest.mark.parametrize(
    "settings",
    [
        {"recipe": "insurance", "min_movement": 0},
        {"recipe": "insurance", "min_movement": 0, "relative": False},
        {"recipe": "reinsurance", "min_movement": 100, "priority": 1500},
    ],
)
def test_the_kernel_replays_history(settings):
    """Fed each period's real outcomes, the layers' flags and bookkeeping give the next row."""
    recipe = Recipe(odm=settings)
    training = build_training(recipe, generated_snapshot("motor", 1500), QUARTER)
    least, layers = settings["min_movement"], layers_of(recipe.odm, [])
    rows = training.past.head(1500).to_dicts()
    fitted_on = {layer: set(training.rows(layer)) for layer in layers}
    for number, row in enumerate(rows):
        if row["development"] == 1:
            values = np.zeros(kernel.FIRST_STATIC)
            values[kernel.DEVELOPMENT] = 1
        expected = [row[name] for name in kernel.OPENING]
        assert values[: len(expected)] == pytest.approx(expected, rel=1e-3, abs=0.05)
        flags = kernel.begin_period.py_func(values, least)
        for layer in (each for each in layers if training.phases[each.phase][number]):
            is_drawn = flags & (layer.needs | layer.unless) == layer.needs
            assert is_drawn == (number in fitted_on[layer]), (layer.name, row)
            if is_drawn:
                outcome = row[layer.outcome] - row["reserve"] * (layer.action == kernel.PAY_BEYOND)
                if layer.family == "bernoulli":
                    flags |= FLAGS[layer.outcome][0 if outcome else 1]
                if outcome:
                    kernel.act.py_func(layer.action, outcome, values, settings.get("priority"))
                flags = (
                    flags | kernel.CAN_FALL
                    if values[kernel.LEFT] > least
                    else flags & ~kernel.CAN_FALL
                )
        kernel.end_period.py_func(values, flags)
