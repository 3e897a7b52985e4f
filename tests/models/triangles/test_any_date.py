"""Triangles between year ends, by segment, and with origins that are only partly on file."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from runoff.data_contracts.grid import MONTH, QUARTER, YEAR
from runoff.models.catalogue import Recipe
from runoff.models.forecast import Simulation
from runoff.models.model import FittedModel, fit
from runoff.models.triangles.chain_ladder import yearly_chain_ladder
from runoff.models.triangles.ledger.origins import Origins
from runoff.models.triangles.methods.catalogue import ON_ONE_TRIANGLE, estimate
from runoff.models.triangles.model import triangle_of

JUNE, END = date(2022, 6, 30), date(2020, 12, 31)


def run(snapshot, name="chain-ladder", fitted_on=None, paths=20, **recipe):
    model = fit(Recipe(name=name, **recipe), fitted_on or snapshot)
    return FittedModel.from_json(model.to_json()).forecast(snapshot, Simulation(paths))


def by_year(*arguments, **options):
    return run(*arguments, **options).total.by_year.mean(axis=2).sum(axis=0)


def paid_later(ledger, day, since=date.min):
    rows = ledger.transactions.join(ledger.claims, on="claim")
    later = rows.filter(pl.col("date") > day, pl.col("accident_date").is_between(since, day))
    return later["paid"].sum()


@pytest.fixture(scope="module")
def clockwork(ledger_of):
    """Claims in these months, that pay a month later and then every six, with exact reserves."""

    def build(months, amounts=(100.0, 400.0, 300.0, 200.0), segment=None, **facts):
        months = np.array(months, dtype="M8[M]")
        paid = np.broadcast_to(amounts, (len(months), 4))
        payments = {
            "claim": np.repeat(np.arange(len(months)), 4),
            "date": (months[:, None] + [1, 7, 13, 19]).ravel().astype("M8[D]") + 14,
            "paid": paid.ravel(),
            "case_reserve": (paid.sum(axis=1, keepdims=True) - paid.cumsum(axis=1)).ravel(),
        }
        days = months.astype("M8[D]") + 14
        return ledger_of(days, days, payments, segment, **facts)

    return build


TWICE_A_YEAR = np.arange("2018-09", "2024-01", 6, dtype="M8[M]")
MONTHLY = np.arange("2016-01", "2024-01", dtype="M8[M]")


@pytest.mark.parametrize("name", ON_ONE_TRIANGLE)
def test_accident_years_are_true_at_mid_year(clockwork, name):
    snapshot = clockwork(TWICE_A_YEAR).as_of(JUNE)
    assert by_year(snapshot, name) == pytest.approx([0, 0, 0, 700, 900], abs=0.01)


def test_the_comparison_and_the_cash_flows_are_true_at_mid_year(clockwork):
    snapshot = clockwork(TWICE_A_YEAR).as_of(JUNE)
    assert yearly_chain_ladder(snapshot)[0] == pytest.approx([0, 0, 0, 700, 900])
    for value in ("paid", "incurred"):
        flows = run(snapshot, triangle={"value": value}).cashflows["total"]
        assert flows.to_list() == pytest.approx([1400, 200, 0, 0], abs=1e-6)
    triangle = triangle_of(Recipe(), snapshot, "paid")
    assert triangle.ages == ("6", "18", "30", "42", "54")
    assert triangle.origins[-2:] == ("2021-12-31", "2022-06-30")


@pytest.mark.parametrize("grid", ["year", "quarter"])
@pytest.mark.parametrize(
    ("day", "first_month"), [(date(2022, 1, 20), 1), (date(2022, 8, 31), 4), (JUNE, 11)], ids=str
)
def test_fiscal_years_are_true_on_any_day(clockwork, grid, day, first_month):
    months = MONTHLY[first_month - 1 :]
    ledger = clockwork(months, fiscal_year_start=first_month)
    reserves = by_year(ledger.as_of(day), grid=grid)
    start = date(day.year - (day.month < first_month), first_month, 1)
    assert reserves[-1] == pytest.approx(paid_later(ledger, day, start))
    assert reserves.sum() == pytest.approx(paid_later(ledger, day))


def test_ages_count_from_the_start_of_the_origin(clockwork):
    snapshot = clockwork(MONTHLY).as_of(date(2022, 4, 15))
    ages = [Origins.of(snapshot, grid).ages[:2] for grid in (YEAR, QUARTER, MONTH)]
    assert ages == [("3.5", "15.5"), ("0.5", "3.5"), ("0.5", "1.5")]


def test_the_newest_year_is_near_what_was_paid_and_in_its_range(steady):
    for day in (date(2020, 1, 31), date(2020, 3, 31), date(2020, 6, 30), date(2020, 11, 15)):
        paths = run(steady.as_of(day), paths=300).total.by_year[:, -1].sum(axis=0)
        actual = paid_later(steady, day, date(2020, 1, 1))
        assert abs(paths.mean() - actual) < 2.5 * paths.std() < 0.8 * actual


def test_the_newest_year_follows_a_change_of_volume(clockwork):
    before, now = MONTHLY[:72], MONTHLY[72:]
    ledger = clockwork(np.concatenate([np.repeat(before, 100), np.repeat(now, 200)]))
    day = date(2022, 1, 31)  # Nothing has been paid on this year's claims.
    assert by_year(ledger.as_of(day))[-1] == pytest.approx(200_000, rel=0.05)
    assert by_year(clockwork(before).as_of(date(2024, 1, 31)))[-1] == 0


@pytest.mark.parametrize("name", ["chain-ladder", "bornhuetter-ferguson", "apc"])
def test_no_step_at_the_turn_of_the_year(steady, name):
    ledger, reserves = replace(steady, complete_from=date(2015, 1, 1)), []
    for day in (date(2018, 12, 29) + timedelta(n) for n in range(8)):
        triangle = triangle_of(Recipe(), ledger.as_of(day), "paid")
        reserves.append(estimate(name, triangle).projection.means.sum())
    assert np.abs(np.diff(reserves) / reserves[1:]).max() < 0.02


def test_an_origin_that_lacks_its_early_payments_inflates_no_factor(steady):
    start, day = date(2017, 1, 1), date(2019, 12, 31)
    rows = steady.transactions.filter(pl.col("date") >= start)
    snapshot = replace(steady, transactions=rows, complete_from=start).as_of(day)
    with_all_history = by_year(steady.as_of(day)).sum()
    assert by_year(snapshot).sum() == pytest.approx(with_all_history, rel=0.04)


def test_selected_factors_mean_the_same_at_mid_year(clockwork):
    ledger = clockwork(MONTHLY)
    fitted = fit(Recipe(name="chain-ladder"), ledger.as_of(END)).components["triangle"].factors
    snapshot = ledger.as_of(JUNE)
    assert by_year(snapshot, triangle={"factors": fitted[:2]}) == pytest.approx(by_year(snapshot))
    # A tenth more from 48 to 60 months, all of it ahead of 2019 and later years.
    more = by_year(snapshot, triangle={"factors": ["fitted"] * 3 + [1.1]}) - by_year(snapshot)
    assert more[-4:-1] == pytest.approx([1200, 1200, 1200])
    assert more[-1] == pytest.approx(600, rel=0.05)


@pytest.mark.parametrize("day", [date(2020, 12, 31), date(2021, 3, 31), date(2021, 9, 30)], ids=str)
def test_a_stored_model_carries_its_factors_to_the_ages_of_a_later_date(clockwork, day):
    ledger = clockwork(MONTHLY)
    reserve = by_year(ledger.as_of(JUNE), fitted_on=ledger.as_of(day)).sum()
    assert reserve == pytest.approx(paid_later(ledger, JUNE))


def test_an_exclusion_at_a_whole_age_holds_at_mid_year(clockwork):
    amounts = np.tile([100.0, 400.0, 300.0, 200.0], (len(MONTHLY), 1))
    amounts[np.datetime64("2018-10") == MONTHLY, 2] = 9000  # Paid in November 2019.
    snapshot = clockwork(MONTHLY, amounts).as_of(JUNE)
    clean = by_year(clockwork(MONTHLY).as_of(JUNE))
    assert by_year(snapshot)[-2] > 1.1 * clean[-2]
    for age in ("12", "18"):
        mended = by_year(snapshot, triangle={"exclude": [("2018", age)]})
        assert mended[-2] == pytest.approx(clean[-2], rel=0.01)


@pytest.mark.parametrize("day", [END, JUNE], ids=str)
def test_segments_develop_at_their_own_speeds(clockwork, day):
    months = np.repeat(MONTHLY, 10)
    is_slow = np.arange(len(months)) % 2 == 1
    amounts = np.where(is_slow[:, None], [100.0, 100, 300, 500], [1000.0, 0, 0, 0])
    ledger = clockwork(months, amounts, np.where(is_slow, "slow", "quick"))
    snapshot = ledger.as_of(day)
    reserves = run(snapshot).total.by_year.mean(axis=2)
    total = paid_later(ledger, day)
    assert reserves.sum() == pytest.approx(total)
    assert reserves[0].sum() == pytest.approx(5000, abs=0.02 * total)
    assert yearly_chain_ladder(snapshot) == pytest.approx(reserves)


def test_a_tiny_segment_follows_the_portfolio(clockwork):
    months = np.append(np.repeat(MONTHLY, 10), np.array(["2020-11"], dtype="M8[M]"))
    ledger = clockwork(months, segment=["large"] * (len(months) - 1) + ["tiny"])
    reserves, triangle = yearly_chain_ladder(ledger.as_of(END)), 100 * (12_000 / 3100 - 1)
    assert reserves[1].sum() == pytest.approx(triangle, rel=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("claims", [2, 30])
@pytest.mark.parametrize("day", [date(2020, 1, 1), date(2020, 8, 17)], ids=str)
def test_tiny_gappy_ledgers_give_finite_reserves_between_year_ends(ledger_of, claims, day):
    rng = np.random.default_rng(claims)
    accident = np.datetime64("2016-01-01") + rng.integers(0, 1400, claims)
    claim = np.repeat(np.arange(claims), 3)
    payments = {
        "claim": claim,
        "date": accident[claim] + rng.integers(0, 900, len(claim)),
        "paid": rng.normal(100, 100, len(claim)),
    }
    segment = rng.choice(["a", "b"], claims)
    for since in (None, date(2019, 1, 1)):
        snapshot = ledger_of(accident, accident, payments, segment, complete_from=since).as_of(day)
        for name in ON_ONE_TRIANGLE:
            assert np.isfinite(run(snapshot, name, triangle={"tail": 1.1}).total.by_year).all()
