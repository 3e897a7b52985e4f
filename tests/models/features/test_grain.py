"""The grid follows the way a ledger is recorded."""

import numpy as np
import polars as pl
import pytest
from support import ledger_of

from benchmarks.accuracy.traits import AS_OF, trait_tables
from runoff.data_contracts.grid import QUARTER, YEAR, Grid
from runoff.models.features.grain import choose_grid, grid_notes, recording_months


def recorded_every(months, claims=600, stray=0.0):
    tables = trait_tables("price-step", claims)
    rows, grid = tables["transactions"], Grid(months, "month")
    days = rows["date"].to_numpy()
    stays = np.random.default_rng(0).random(claims)[rows["claim_id"]] < stray
    booked = np.where(stays, days, grid.ends(AS_OF, grid.period_of(AS_OF, days)))
    return ledger_of(tables["claims"], rows.with_columns(date=pl.Series(booked))).as_of(AS_OF)


@pytest.mark.parametrize("months", [1, 3, 4, 12])
def test_records_at_intervals_are_seen_despite_a_few_stray_ones(months):
    snapshot = recorded_every(months, stray=0.005)
    assert recording_months(snapshot) == months
    assert choose_grid(snapshot).length % months == 0


@pytest.mark.parametrize("claims", [3, 600])
def test_daily_records_have_no_interval(claims):
    assert recording_months(recorded_every(12, claims, stray=1)) is None


def test_yearly_records_get_a_yearly_grid_and_a_note_on_any_shorter():
    snapshot = recorded_every(12)
    assert choose_grid(snapshot) == YEAR and not grid_notes(snapshot, YEAR)
    assert "recorded every year" in grid_notes(snapshot, QUARTER)[0]
