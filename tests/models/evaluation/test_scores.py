from datetime import date
from itertools import combinations

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markov import AS_OF, PAYS, SETTLES, markov_tables
from scipy import stats
from support import ledger_of, outside_ledger

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.grid import QUARTER, YEAR
from runoff.models import scores
from runoff.models.evaluation import count_chain_ladder
from runoff.models.evaluation.claims import ClaimScorer
from runoff.models.evaluation.outcome import Outcome
from runoff.models.evaluation.windows import scorable_windows, windows


def test_crps_of_a_normal_forecast_is_the_closed_form():
    sample, y = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000), 0.7
    exact = y * (2 * stats.norm.cdf(y) - 1) + 2 * stats.norm.pdf(y) - 1 / np.sqrt(np.pi)
    assert scores.crps(sample[::-1], y) == pytest.approx(exact, rel=1e-4)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.tuples(st.integers(-3, 5), st.integers(-3, 5)), min_size=2, max_size=25))
def test_crps_and_concordance_equal_their_sums_over_pairs(pairs):
    x, y = np.array(pairs, dtype=float).T
    by_pairs = np.abs(x - y[0]).mean() - np.abs(np.subtract.outer(x, x)).mean() / 2
    assert scores.crps(x, y[0]) == pytest.approx(by_pairs, abs=1e-12)
    ranked = [
        (1 + np.sign((a - c) * (b - d))) / 2 for (a, b), (c, d) in combinations(pairs, 2) if b != d
    ]
    expected = np.mean(ranked) if ranked else np.nan
    assert scores.concordance(x, y) == pytest.approx(expected, nan_ok=True)


def test_point_scores_by_hand():
    found = scores.point_scores(np.array([0.0, 10, 30, 20]), np.array([0.0, 30, 10, 40]))
    expected = {"bias": -5, "mae": 15, "rmse": 300**0.5, "smape": (100 + 100 + 200 / 3) / 4}
    assert found == pytest.approx(expected | {"concordance": 4 / 6, "spearman": 0.4})


def test_a_true_forecast_of_claims_that_may_pay_nothing_is_calibrated():
    rng = np.random.default_rng(0)
    draws = rng.gamma(1, 1, (5000, 401)) * (rng.random((5000, 401)) < 0.5)
    scorer = ClaimScorer(draws[:, 0].copy(), np.full(5000, True))
    scorer(np.arange(5000), np.sort(draws[:, 1:]))
    assert stats.kstest(scorer.percentiles(), "uniform").pvalue > 0.01
    assert scorer.summary()["randomised_coverage_90"] == pytest.approx(0.9, abs=0.015)
    assert scorer.summary()["coverage_90"] == pytest.approx(0.95, abs=0.015)


def test_the_outcome_by_hand():
    claims = pl.DataFrame(
        [
            ("known", "2019-01-01", "2019-02-01", "2021-06-01"),
            ("late", "2019-12-31", "2020-01-01", None),
            ("new accident", "2020-01-01", "2020-01-02", None),
            ("too late", "2019-05-01", "2021-01-01", None),
        ],
        schema=["claim_id", "accident_date", "report_date", "close_date"],
        orient="row",
    )
    days = ["2019-12-31", "2020-01-01", "2020-03-31", "2020-12-31", "2021-01-01"]
    rows = [("known", day, 10.0**k) for k, day in enumerate(days)]
    rows += [("late", "2020-05-05", 0.5), ("new accident", "2020-05-05", 7.0)]
    ledger = ledger_of(claims, pl.DataFrame(rows, ["claim_id", "date", "paid"], orient="row"))
    outcome = Outcome.of(ledger, date(2019, 12, 31), date(2020, 12, 31))
    assert outcome.split(outcome.paid) == {"total": 1110.5, "rbns": 1110, "ibnr": 0.5}
    assert outcome.split(outcome.is_open) == {"total": 2, "rbns": 1, "ibnr": 1}
    assert outcome.split(outcome.payment_counts(QUARTER))["rbns"] == 2


@pytest.mark.parametrize(
    ("name", "as_of", "part", "known"),
    [
        ("splice-1", AS_OF, "rbns", 227_251_766),
        ("splice-1", AS_OF, "ibnr", 16_353_829),
        ("loss-runs", date(2015, 12, 31), "total", 13_244_825),
        ("loss-runs", date(2018, 12, 31), "total", 7_806_753),
    ],
)
def test_outcomes_are_the_known_answers(name, as_of, part, known):
    outcome = Outcome.of(outside_ledger(name)[1], as_of, None)
    assert outcome.split(outcome.paid)[part] == pytest.approx(known, abs=1)


def test_chain_ladders_of_counts_find_the_closed_form():
    snapshot, until = ledger_of(*markov_tables(8000, late=0.3)).as_of(AS_OF), date(2022, 12, 31)
    now = snapshot.claims["is_open"].sum()
    found = [
        f(snapshot, YEAR, until)
        for f in (count_chain_ladder.open_claims, count_chain_ladder.payments)
    ]
    assert found == pytest.approx([now * (1 - SETTLES) ** 2, now * PAYS * (2 - SETTLES)], rel=0.08)
    assert count_chain_ladder.newly_reported(snapshot, YEAR, until) == pytest.approx(300, rel=0.12)


def test_dates_keep_to_month_ends_and_a_year_has_365():
    monthly = windows(date(2020, 1, 31), date(2020, 4, 29), "month", "1y")
    assert [(each.as_of.day, each.until.day) for each in monthly] == [(31, 31), (29, 28), (31, 31)]
    assert len(windows(date(2018, 1, 1), date(2018, 12, 31), "day", "2y")) == 365


def test_a_future_that_is_not_on_file_is_never_scored():
    claims, transactions = markov_tables(300)
    ledger = ledger_of(claims, transactions.filter(pl.col("date") <= date(2022, 7, 1)))
    kept, warnings = scorable_windows(
        windows(date(2019, 7, 1), date(2022, 7, 1), "year", "2y"), ledger
    )
    assert [each.as_of.year for each in kept] == [2019, 2020] and "2 of the dates" in warnings[0]
    with pytest.raises(InputError, match="no date can be scored"):
        scorable_windows(windows(date(2020, 7, 2), date(2021, 1, 1), "year", "2y"), ledger)
    with pytest.raises(InputError, match="needs a ledger that has run off"):
        scorable_windows(windows(AS_OF, AS_OF, "year", "all"), ledger)
