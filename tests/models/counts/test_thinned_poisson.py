"""The count model `thinned-poisson`, on accidents whose laws are known."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from benefit_ledgers import TODAY, snapshot_of

from runoff.data_contracts.grid import MONTH, YEAR
from runoff.models.catalogue import Recipe
from runoff.models.counts.thinned_poisson import model as thinned_poisson
from runoff.models.forecast import Simulation

DAYS = np.arange(np.datetime64("2017-01-01"), np.datetime64("2021-01-01"))
WINTER = np.isin(DAYS.astype("M8[M]").astype(int) % 12, (0, 1, 11))
SHAPE, SCALE = 0.8, 200.0


def accidents(daily, seed=0, days=DAYS):
    """30% are reported at once, 10% on the next day, and the rest by a Weibull from day 9 on."""
    rng = np.random.default_rng(seed)
    accident = np.repeat(days, rng.poisson(daily, len(days)))
    late = SCALE * ((9 / SCALE) ** SHAPE + rng.exponential(size=len(accident))) ** (1 / SHAPE)
    kind = rng.choice(3, len(accident), p=[0.3, 0.1, 0.6])
    report = accident + np.where(kind == 2, late.astype(int), kind)
    ids = np.arange(len(accident)).astype(str)
    return pl.DataFrame({"claim_id": ids, "accident_date": accident, "report_date": report})


def expected_unreported(daily):
    waited = np.maximum(np.arange(len(DAYS), 0, -1), 9)
    later = 0.6 * np.exp((9 / SCALE) ** SHAPE - (waited / SCALE) ** SHAPE)
    later[-1] += 0.1
    return (daily * later).sum()


def counted(claims, policies=None, grid=YEAR, **ledger):
    paid = claims.head(1).select("claim_id", date="report_date", paid=1.0)
    snapshot = snapshot_of(claims, paid, policies=policies, **ledger)
    fit = thinned_poisson.fit(Recipe(), snapshot, grid)
    return fit, fit.draw(Recipe(), snapshot, Simulation(paths=300))


@pytest.mark.parametrize("grid", [YEAR, MONTH], ids=str)
def test_delay_season_and_count_are_recovered_despite_truncation(grid):
    daily = np.where(WINTER, 18, 12)
    fit, unreported = counted(accidents(daily), grid=grid)
    assert fit.delay.shape == pytest.approx(SHAPE, abs=0.04)
    assert fit.delay.scale == pytest.approx(SCALE, rel=0.07)
    assert fit.delay.chances()[:3] == pytest.approx([0.3, 0.1, 0], abs=0.012)
    assert fit.season[[0, 1, 11]].mean() / fit.season[2:11].mean() == pytest.approx(1.5, rel=0.05)
    totals = unreported.counts.sum(axis=1)
    assert totals.mean() == pytest.approx(expected_unreported(daily), rel=0.07)
    assert totals.var() > 1.5 * totals.mean()
    assert (
        unreported.claims["report_date"].min() > TODAY >= unreported.claims["accident_date"].max()
    )
    table = fit.exhibits()[0].table
    assert table["fitted"].sum() == pytest.approx(table["claims"].sum())


def test_exposure_shows_a_book_that_tripled_in_the_last_month():
    daily = np.where(np.datetime64("2020-12-01") <= DAYS, 30, 10)
    policies = pl.DataFrame(
        {
            "policy_id": ["old", "new"],
            "start_date": [date(2017, 1, 1), date(2020, 12, 1)],
            "end_date": date(2020, 12, 31),
            "exposure": [len(DAYS) * 1.0, 2 * 31.0],
        }
    )
    fit, _ = counted(accidents(daily), policies)
    assert fit.expected_unreported == pytest.approx(expected_unreported(daily), rel=0.07)
    assert not np.ptp(fit.season)
    assert "no policy covers" in counted(accidents(1), policies.tail(1))[0].notes[0]


def test_accidents_that_are_only_partly_on_file_do_not_shape_the_delay():
    claims = accidents(8, days=np.arange(np.datetime64("2015-01-01"), DAYS[-1] + 1))
    on_file = claims.filter(pl.col("report_date") >= date(2017, 1, 1))
    fit, _ = counted(on_file, complete_from=date(2017, 1, 1))
    assert fit.expected_unreported == pytest.approx(expected_unreported(8), rel=0.08)


def test_claims_reported_since_a_loss_runs_last_evaluation_are_counted():
    claims, evaluated = accidents(8), date(2020, 8, 31)
    on_file = claims.filter(pl.col("report_date") <= evaluated)
    _, unreported = counted(on_file, grid=MONTH, evaluation_dates=(evaluated,))
    missing = claims.height - on_file.height
    assert unreported.counts.sum(axis=1).mean() == pytest.approx(missing, rel=0.15)


@pytest.mark.parametrize("days", [DAYS, DAYS[-3:]], ids=["four years", "three days"])
def test_claims_that_are_all_reported_at_once_leave_none_to_come(days):
    fit, unreported = counted(accidents(2, days=days).with_columns(report_date="accident_date"))
    assert not unreported.counts.any()
    assert "none is counted" in fit.notes[-1]
