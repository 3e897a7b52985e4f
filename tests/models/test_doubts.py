"""The doubts that a forecast raises of itself, and the share of its tail."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from support import ledger_of

from runoff.data_contracts.grid import YEAR
from runoff.models.development.run_off import RunOff
from runoff.models.doubts import runaway_doubts
from runoff.models.forecast import Simulation
from runoff.models.simulation import engine
from runoff.models.unreported import Unreported


def doubts_on(reserves):
    return [each.text for each in runaway_doubts(np.array(reserves))]


def test_a_mean_made_by_a_few_paths_is_doubted():
    assert "mean is 1,099 and the median 100" in doubts_on([100.0] * 99 + [100_000])[0]
    assert "mean is -1,099 and the median -100" in doubts_on([-100.0] * 99 + [-100_000])[0]
    assert doubts_on([50.0, 100, 400]) == doubts_on([0.0, 0, 5]) == []


def test_a_mean_that_one_path_lifts_is_doubted():
    assert "from 100 to 140" in doubts_on([8100.0] + [100] * 199)[0]
    assert doubts_on([8100.0] + [100] * 9999) == []
    assert doubts_on(np.random.default_rng(0).lognormal(0, 0.5, 100)) == []


def annuities(years, never_closing):
    """400 claims, half of them ten years old and half new, that each pay 1 in these next years."""
    days = [date(2011, 1, 1)] * 200 + [date(2020, 12, 31)] * 200
    claims = pl.DataFrame({"claim_id": range(400), "accident_date": days, "report_date": days})
    paid = claims.select("claim_id", date="report_date", paid=1.0)
    snapshot = ledger_of(claims, paid).as_of(date(2020, 12, 31))
    none = np.zeros(0, np.int64)
    kinds = snapshot.claims.select("accident_date", "report_date", "segment", "limit").clear()
    unreported = Unreported(kinds, pl.DataFrame(), none, np.zeros(0), np.zeros((4, 0), np.int64))

    def develop(batch, totals):
        batch.reserve[:] = years
        lanes = np.bincount(batch.path, minlength=4)
        totals.paid[0, :years] += lanes
        totals.paid_by_year[0, 0] += years * lanes
        totals.open_claims[:] += (batch.rows < never_closing).sum()

    developer = engine.Developer(develop, np.arange(400), 1.0)
    return RunOff.of(snapshot, unreported, YEAR, None, Simulation(4)), developer


def test_many_claims_that_never_stop_paying_are_doubted():
    def forecast(years, never_closing):
        run_off, developer = annuities(years, never_closing)
        return run_off.simulate(developer)

    assert [each.code for each in forecast(60, 30).doubts] == ["claims-never-close"]
    for calm, words in (
        (forecast(60, 10), "On average 10.0"),
        (forecast(5, 30), "On average 30.0"),
    ):
        assert not calm.doubts and calm.notes[0].startswith(words)


@pytest.mark.parametrize(("years", "share"), [(5, 0.5), (20, 0.75)])
def test_the_tail_is_what_is_paid_beyond_the_oldest_age(years, share):
    """All of an old claim's payments lie beyond ten years, and a new one's from its eleventh."""
    run_off, developer = annuities(years, 0)
    assert run_off.tail_share(developer) == pytest.approx(share, abs=0.015)
