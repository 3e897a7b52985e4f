"""From a ledger to spells, intervals and streams."""

from datetime import date, timedelta

import numpy as np
import polars as pl
from benefit_ledgers import snapshot_of
from support import ledger_of

from runoff.data_contracts.grid import YEAR, Grid
from runoff.models.development.claim_score.features.history import (
    Clock,
    Stream,
    build_history,
    find_streams,
    last_ticks,
)

FIRST = date(2020, 1, 1)
TEN_DAYS = Clock(tick="day", length=10)


def day(number):
    return FIRST + timedelta(number)


def one_claim(rows, today, column="is_open"):
    claims = pl.DataFrame({"claim_id": ["a"], "accident_date": FIRST, "report_date": FIRST})
    rows = [("a", day(number), *rest) for number, *rest in rows]
    rows = pl.DataFrame(rows, schema=["claim_id", "date", "paid", column], orient="row")
    return snapshot_of(claims, rows, day(today))


def test_intervals_count_from_the_report_date_and_the_last_is_partial():
    snapshot = one_claim([(0, 5.0, True), (9, 6.0, True), (10, 7.0, True)], today=23)
    history = build_history(snapshot, TEN_DAYS)
    rows = history.intervals(history.spells, history.payments)
    assert rows.select("step", "ticks", "payments").rows() == [(0, 10, 2), (1, 10, 1), (2, 4, 0)]


def test_an_interval_that_ends_today_is_followed_by_an_empty_one():
    history = build_history(one_claim([(3, 5.0, True)], today=9), TEN_DAYS)
    rows = history.intervals(history.spells, history.payments, upcoming=True)
    assert rows.select("step", "ticks", "payments").rows() == [(0, 10, 1), (1, 0, 0)]


def test_a_payment_belongs_to_the_spell_that_it_was_made_in():
    rows = [
        (2, 100.0, True),
        (3, -30.0, True),
        (4, 50.0, False),
        (8, 7.0, False),
        (20, 0.0, True),
        (25, 9.0, False),
        (40, -2.0, False),
    ]
    history = build_history(one_claim(rows, today=49), TEN_DAYS)
    spells = history.spells.select("is_open", "stop", "ends").rows()
    assert spells == [(True, 5, True), (False, 16, True), (True, 5, True), (False, 24, False)]
    found = {
        stream.name: history.of_stream(stream, ["all"]).select("spell", "age", "amount").rows()
        for stream in find_streams(history)[0]
    }
    assert found == {
        "all": [(0, 2, 100), (0, 4, 50)],
        "recoveries": [(0, 3, 30)],
        "payments after closing": [(1, 3, 7)],
        "payments after reopening": [(2, 4, 9)],
        "recoveries after closing": [(3, 14, 2)],
    }


def test_max_development_ends_what_is_learned_from():
    snapshot = one_claim([(5, 1.0, True), (400, 2.0, False)], today=730)
    last = last_ticks(snapshot, TEN_DAYS, np.array([FIRST], "M8[D]"), YEAR, 1)
    history = build_history(snapshot, TEN_DAYS, last)
    assert history.spells.select("stop", "ends").rows() == [(366, False)]
    assert history.payments["amount"].to_list() == [1]


def test_rare_and_missing_payment_types_are_pooled():
    kinds = ["medical"] * 40 + ["towing"] * 3 + [None] * 2
    rows = [(number, 1.0 + number, kind) for number, kind in enumerate(kinds)]
    history = build_history(one_claim(rows, 60, "payment_type"), TEN_DAYS)
    streams, notes = find_streams(history)
    assert [stream.name for stream in streams] == ["medical", "other"]
    assert history.of_stream(Stream(name="other"), ["medical", "other"]).height == 5
    assert "Rare payment types (1)" in notes[0]


def test_a_loss_run_is_counted_in_evaluations():
    ends = Grid(4, "month").ends(date(2019, 12, 31), np.arange(1, 7)).tolist()
    run = pl.DataFrame(
        {
            "claim_id": np.repeat([f"c{number}" for number in range(30)], 6),
            "accident_date": date(2020, 2, 3),
            "report_date": date(2020, 2, 10),
            "date": ends * 30,
            "cumulative_paid": [10.0, 10, 30, 60, 60, 60] * 30,
            "status": (["open"] * 4 + ["closed"] * 2) * 30,
        }
    )
    snapshot = ledger_of(run).as_of(date(2022, 1, 20))
    history = build_history(snapshot, Clock.of(snapshot, YEAR))
    rows = history.intervals(history.spells.head(1), history.payments)
    assert history.clock == Clock(tick="4 months", length=3)
    assert rows.select("ticks", "payments").rows() == [(3, 2), (2, 1)]
