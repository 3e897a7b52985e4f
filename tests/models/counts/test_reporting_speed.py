"""Calendar effects on reporting, on claims whose speed of reporting is known for each day."""

from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from support import ledger_of

from runoff.data_contracts.grid import MONTH, QUARTER
from runoff.models.catalogue import Recipe, count_model
from runoff.models.evaluation.count_forecast import forecast_counts
from runoff.models.forecast import Simulation

END = date(2020, 12, 31)
DAYS = np.arange(np.datetime64("2016-01-01"), np.datetime64("2025-01-01"))
PAST = int((np.datetime64(END) >= DAYS).sum())
MONTHS = DAYS.astype("M8[M]").astype(int) % 12 + 1
SPEEDS = {
    "steady": np.ones(len(DAYS)),
    "halved": np.where(np.datetime64("2019-07-01") <= DAYS, 0.5, 1),
    "slow each December": np.where(MONTHS == 12, 0.4, 1),
}
# The three reverse-time models differ only in their learner.
MODELS = ["odp", "bornhuetter-ferguson", "thinned-poisson", "policy-em", "reverse-cox"]


def claims_at(speed, daily, rng):
    """A claim waits 40 days on average, by a clock that runs at each day's speed."""
    day = np.repeat(np.arange(PAST), rng.poisson(daily, PAST))
    clock = np.cumsum(speed)
    report = np.searchsorted(clock, clock[day] + rng.exponential(40, len(day)))
    ids = np.arange(len(day)).astype(str)
    return pl.DataFrame({"claim_id": ids, "accident_date": DAYS[day], "report_date": DAYS[report]})


@cache
def ledger(speed):
    return ledger_of(claims_at(SPEEDS[speed], 15, np.random.default_rng(0)))


def truly_unreported(speed, day=END):
    clock = np.cumsum(SPEEDS[speed])[np.datetime64(day) >= DAYS]
    return 15 * np.exp((clock - clock[-1]) / 40).sum()


def totals(name, snapshot, effects=True, grid=QUARTER, later=None):
    recipe = Recipe(calendar_effects=effects, diagnostics=False, reverse={"covariates": []})
    fit = count_model(name).fit(recipe, snapshot, grid)
    stored = type(fit).model_validate_json(fit.model_dump_json())
    return stored.draw(recipe, later or snapshot, Simulation(paths=400)).counts.sum(axis=1)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("speed", ["halved", "slow each December"])
def test_a_change_of_speed_and_a_season_are_followed(name, speed):
    snapshot, truth = ledger(speed).as_of(END), truly_unreported(speed)
    plain, ours = (totals(name, snapshot, effects) for effects in (False, True))
    assert np.quantile(plain, 0.95) < truth < np.quantile(ours, 0.95)
    assert abs(ours.mean() - truth) < abs(plain.mean() - truth) / 2


@pytest.mark.parametrize("name", MODELS)
def test_a_steady_book_keeps_its_mean_and_much_of_its_range(name):
    snapshot = ledger("steady").as_of(END)
    plain, ours = (totals(name, snapshot, effects, MONTH) for effects in (False, True))
    assert ours.mean() == pytest.approx(plain.mean(), rel=0.03)
    assert 0.9 < ours.std() / plain.std() < 1.4


def test_the_range_holds_where_each_quarter_has_a_speed_of_its_own():
    rng, snapshot, held = np.random.default_rng(0), ledger("steady").as_of(END), []
    for _ in range(20):
        speed = rng.lognormal(0, 0.25, 36)[(DAYS.astype("M8[M]").astype(int) - 552) // 3]
        claims = claims_at(speed, 30, rng).with_columns(segment=pl.lit("all"), limit=None)
        known = claims.filter(pl.col("report_date") <= END)
        each = replace(snapshot, claims=known, covariates=pl.DataFrame())
        ranges = (np.quantile(totals("odp", each, on), [0.05, 0.95]) for on in (False, True))
        held.append([low <= claims.height - known.height <= high for low, high in ranges])
    plain, ours = np.mean(held, axis=0)
    assert plain < 0.75 <= ours


def test_a_stored_fit_meets_the_season_of_a_later_date():
    book = ledger("slow each December")
    june, december = book.as_of(date(2020, 6, 30)), book.as_of(END)
    truth = truly_unreported("slow each December")
    plain, ours = (totals("odp", june, on, later=december).mean() for on in (False, True))
    assert abs(ours - truth) < abs(plain - truth) / 2


def test_a_period_that_a_loss_run_has_not_reached_is_not_taken_for_a_quiet_one():
    evaluated, snapshot = date(2020, 10, 31), ledger("steady").as_of(END)
    claims = snapshot.claims.filter(pl.col("report_date") <= evaluated)
    snapshot = replace(snapshot, claims=claims, evaluation_dates=(evaluated,))
    speed = count_model("odp").fit(Recipe(), snapshot, QUARTER).speed
    assert speed.level == pytest.approx(1, abs=0.03) and speed.effect.noise < 0.05**2


def test_the_table_of_a_reverse_time_model_holds_the_effect_too():
    snapshot = ledger("halved").as_of(END)
    recipe = Recipe(reverse={"covariates": []})
    fit = count_model("reverse-cox").fit(recipe, snapshot, QUARTER)
    forecast = forecast_counts(fit, recipe, snapshot, QUARTER, Simulation())
    assert forecast.cells["unreported"].sum() == pytest.approx(forecast.paths.mean(), rel=0.01)
    table = fit.exhibits()[-1].table
    late = pl.col("accident_date") <= date(2020, 9, 30), pl.col("report_date") > date(2020, 9, 30)
    assert table["actual"][0] == snapshot.claims.filter(*late).height
