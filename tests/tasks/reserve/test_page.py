"""What the reserve's page and summary make of a forecast and of the data's remarks."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

import runoff
from runoff.models.forecast import Forecast, Groups, Paths
from runoff.models.portfolios.scenarios import generate
from runoff.tasks.reports.terminal import reserve_summary
from runoff.tasks.reserve.page import yearly_cashflows

SMALL = generate("baseline", 1500)
OPTIONS = {"as_of": SMALL.as_of, "model": "chain-ladder", "paths": 10}


def test_each_segment_has_the_chain_ladder_that_it_would_have_alone():
    settings = {"ledger": {"segment": "type"}}
    whole = runoff.reserve(SMALL.claims, SMALL.transactions, settings=settings, **OPTIONS).summary
    segment = whole["segments"][0]
    claims = SMALL.claims.filter(pl.col("type").cast(pl.String) == segment["segment"])
    rows = SMALL.transactions.join(claims, on="claim_id", how="semi")
    alone = runoff.reserve(claims, rows, **OPTIONS).summary
    assert segment["own_chain_ladder"] == pytest.approx(alone["chain_ladder"])
    assert segment["own_chain_ladder"] != pytest.approx(segment["chain_ladder"], rel=0.01)
    assert "each segment's own development" in str(whole["notes"])
    assert "each segment's own development" not in str(alone["notes"])


def test_periods_of_thirty_days_are_shared_among_whole_years():
    as_of = date(2021, 12, 31)
    ends = tuple(as_of + timedelta(30 * k) for k in range(1, 31))
    one_a_day = Paths(np.full((1, 2, 30), 30.0), np.full((1, 1, 2), 900.0))
    flows = yearly_cashflows(Forecast(as_of, ends, Groups(("",), (2021,), 1), one_a_day))
    assert flows["until"].to_list() == [date(2022, 12, 31), date(2023, 12, 31), ends[-1]]
    assert flows["total"].to_list() == flows["q95"].to_list() == pytest.approx([365, 365, 170])


def test_the_page_counts_errors_apart_and_the_terminal_gives_them_one_line(tmp_path):
    row = pl.int_range(pl.len())
    claims = SMALL.claims.with_columns(
        accident_date=pl.when(row == 0).then(date(2100, 1, 1)).otherwise("accident_date")
    )
    settings = {"ledger": {"on_bad_rows": "quarantine"}}
    out = tmp_path / "out"
    result = runoff.reserve(claims, SMALL.transactions, settings=settings, out=out, **OPTIONS)
    page, shown = (out / "report.html").read_text(), reserve_summary(result.summary)
    assert "The data has 2 errors, whose rows are quarantined: see" in page
    assert "<b>2</b>errors" in (out / "quality.html").read_text()
    assert shown.count("Warning") == 1 and "2 errors" in shown
    assert "closed without payment" in page and "closed without payment" not in shown


def test_standard_stands_beside_the_reserve_and_never_makes_it_fail(monkeypatch, tmp_path):
    tables = SMALL.claims, SMALL.transactions
    summary = runoff.reserve(*tables, **OPTIONS | {"model": "standard"}).summary
    assert summary["standard"] == pytest.approx(summary["reserve"]["total"]["mean"])
    assert "Standard" in reserve_summary(summary)
    for year in summary["accident_years"]:
        assert year["standard"] == pytest.approx(year["reserve"], abs=1e-6)
        assert year["ultimate"] == pytest.approx(year["paid_to_date"] + year["reserve"])

    monkeypatch.setattr("runoff.tasks.reserve.valuation.yearly_standard", lambda *_: 1 / 0)
    summary = runoff.reserve(*tables, **OPTIONS, out=tmp_path / "out").summary
    assert summary["standard"] is None and summary["accident_years"][0]["standard"] is None
    assert "comparison with standard is left out" in (tmp_path / "out/report.html").read_text()
