"""The simulation machine against Crevecoeur, Robben and Antonio (2022)."""

from functools import cache

import numpy as np
import polars as pl
import pytest

from runoff.data_contracts.errors import SettingsError
from runoff.models.portfolios.scenarios import generate

# Table 6: claims open at the start of each development year, by year of reporting.
TABLE_6 = {
    2012: [11278, 9508, 6634, 4584, 3088, 2055, 1370, 908, 591],
    2013: [11507, 9669, 6812, 4681, 3243, 2175, 1476, 949, 627],
    2014: [11248, 9532, 6688, 4551, 3137, 2127, 1421, 939],
    2015: [11292, 9511, 6635, 4654, 3187, 2173, 1425],
    2016: [11483, 9687, 6710, 4620, 3201, 2142],
    2017: [11291, 9513, 6724, 4671, 3150],
    2018: [11226, 9494, 6705, 4675],
    2019: [11410, 9602, 6686],
    2020: [11597, 9784],
}
YEAR = pl.col("accident_date").dt.year()


@cache
def claims_of(scenario):
    return generate(scenario).claims


def test_the_open_claim_triangle_is_table_6_within_sampling_error():
    scores = []
    for year, theirs in TABLE_6.items():
        closed = claims_of("baseline").filter(pl.col("report_date").dt.year() == year)["close_date"]
        ours = [(closed.dt.year() >= year + age).sum() for age in range(len(theirs))]
        # The claims that leave in each year are independent counts, in both samples.
        a, b = -np.diff([*ours, 0]), -np.diff([*theirs, 0])
        scores += list((a - b) / np.sqrt(a + b))
        assert (np.abs(np.subtract(ours, theirs)) < 4 * np.sqrt(2 * np.array(theirs))).all()
    assert np.mean(np.square(scores)) < 1.6  # The 99.5% point of chi-square, over its 53 cells.


def test_the_claim_mix_drifts_two_points_a_year():
    shares = claims_of("claim-mix").group_by(YEAR).agg((pl.col("type") == "T1").mean())
    recent = shares.filter(pl.col("accident_date") >= 2012)
    assert np.polyfit(recent["accident_date"], recent["type"], 1)[0] == pytest.approx(
        -0.02, abs=0.002
    )


def test_the_extreme_event_is_thirty_days_at_five_times_the_rate():
    daily = claims_of("extreme-event").filter(YEAR >= 2013)["accident_date"].value_counts()
    peak = daily.filter(pl.col("count") > 3 * pl.col("count").median())
    assert peak.height == 30 and peak["accident_date"].min().year == 2019
    assert peak["count"].mean() / daily["count"].median() == pytest.approx(5, rel=0.1)


def test_claims_settle_faster_after_the_change():
    lifetime = (pl.col("close_date") - pl.col("report_date")).dt.total_days()
    ratio = (
        lifetime.filter(YEAR >= 2017).mean() / lifetime.filter(YEAR.is_between(2012, 2016)).mean()
    )
    assert claims_of("settlement-change").select(ratio).item() == pytest.approx(0.85, abs=0.02)


def test_a_seed_fixes_the_portfolio():
    first, same, other = (generate("baseline", 500, seed).transactions for seed in (1, 1, 2))
    assert first.equals(same) and not first.equals(other)


def test_an_unknown_scenario_is_answered_with_the_nearest():
    with pytest.raises(SettingsError, match='Did you mean "baseline"'):
        generate("basline")
