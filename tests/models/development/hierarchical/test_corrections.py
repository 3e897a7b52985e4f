"""The tail, the drift and the calendar effects, on ledgers whose future is known."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from markov import AS_OF, OPEN_CLAIM_MEAN, SETTLES, markov_tables
from support import ledger_of

from benchmarks.accuracy import traits
from runoff.models.catalogue import Recipe
from runoff.models.development.hierarchical.closing import learn_closing_speed
from runoff.models.development.hierarchical.drift import DRIFT, credible_factors
from runoff.models.forecast import Simulation
from runoff.models.model import FittedModel, fit


def fitted(snapshot, **options):
    return fit(Recipe(**{"name": "hierarchical-glm", "diagnostics": False} | options), snapshot)


def error_of(ledger, paths=100, **options):
    snapshot = ledger.as_of(AS_OF)
    reserve = fitted(snapshot, **options).forecast(snapshot, Simulation(paths)).total.reserve
    return reserve.mean() / ledger.transactions.filter(pl.col("date") > AS_OF)["paid"].sum() - 1


def yearly_ledger(amounts, years_on_file):
    """Each claim pays its row of amounts, a year apart, and closes with the last of them."""
    rng = np.random.default_rng(0)
    first = AS_OF.year - rng.integers(0, years_on_file, len(amounts))
    claim, age = np.nonzero(amounts)
    claims = pl.DataFrame({"claim_id": np.arange(len(amounts)), "year": first})
    start = pl.date("year", 1, 1)
    rows = pl.DataFrame(
        {"claim_id": claim, "year": first[claim] + age, "paid": amounts[claim, age]}
    )
    is_last = pl.col("claim_id").is_last_distinct()
    rows = rows.with_columns(
        date=pl.date("year", 12, 31),
        status=pl.when(is_last).then(pl.lit("closed")).otherwise(pl.lit("open")),
    )
    claims = claims.select("claim_id", accident_date=start, report_date=start)
    return ledger_of(claims, rows.drop("year"))


def test_sizes_that_grow_with_age_go_on_growing_in_the_tail():
    rng, ages = np.random.default_rng(1), np.arange(8)
    is_open = ages < rng.geometric(0.15, (6000, 1))
    ledger = yearly_ledger(is_open * 1.2**ages * rng.gamma(8, 100, is_open.shape), 6)
    by_age = [
        {"name": name, "covariates": ["development"]} for name in ("settlement", "payment", "size")
    ]
    options = {"layers": by_age, "max_development": 8, "calendar_effects": False}
    assert abs(error_of(ledger, **options)) < 0.06
    assert error_of(ledger, extrapolate_tail=False, **options) < -0.07


def test_feedback_that_runs_down_is_measured_and_taken_out():
    """Small instalments, then one large payment, then a small one that closes the claim."""
    rng, ages = np.random.default_rng(2), np.arange(7)
    last = rng.integers(3, 7, (4000, 1))
    size = np.where(ages == last - 1, 30.0, 1.0) * (ages <= last)
    ledger = yearly_ledger(size * rng.lognormal(6, 0.2, size.shape), 12)
    assert error_of(ledger, drift_correction=False) < -0.2 and abs(error_of(ledger)) < 0.1
    snapshot = ledger.as_of(AS_OF)
    doubts = fitted(snapshot).forecast(snapshot, Simulation(20)).doubts
    assert "simulation-drifts" in [doubt.code for doubt in doubts]


@pytest.mark.parametrize(("claims", "believed"), [(20_000, 1.0), (1, 0.0)])
def test_drift_is_believed_as_far_as_many_claims_show_it(claims, believed):
    drift = np.array([1, 1.1, 1.25, 1.5])
    rows = {"claim": np.repeat(np.arange(claims), 4), "ahead": np.tile(np.arange(4), claims)}
    paid = pl.DataFrame(rows).with_columns(age=0, paid=np.tile(drift, claims))
    factors = credible_factors(paid, np.full((1, 4), float(claims)), 1)
    assert factors[0] == pytest.approx(drift**believed, rel=0.06)


def test_a_review_of_files_is_measured_in_its_own_quarter():
    ledger = ledger_of(*traits.trait_tables("file-review", 3000).values())
    past = learn_closing_speed(ledger.as_of(AS_OF)).effect.past
    usual = 1 - np.exp(-91.3 / 540)
    with_review = usual + (1 - usual) / 4
    assert past[-1] - past[:-1].mean() == pytest.approx(np.log(with_review / usual), abs=0.15)


@pytest.mark.parametrize("trait", traits.TRAITS)
def test_an_ordinary_trait_is_within_a_tenth_or_in_range(trait):
    ledger = ledger_of(*traits.trait_tables(trait, 3000).values())
    snapshot = ledger.as_of(AS_OF)
    reserve = fitted(snapshot).forecast(snapshot, Simulation(1000)).total.reserve
    paid = ledger.transactions.filter(pl.col("date") > AS_OF)["paid"].sum()
    low, high = np.quantile(reserve, [0.05, 0.95])
    assert abs(reserve.mean() / paid - 1) < 0.1 or low < paid < high


@cache
def markov():
    claims, transactions = markov_tables(4000)
    kinds = np.random.default_rng(0).choice(list("abc"), claims.height)
    return ledger_of(claims.with_columns(kind=kinds), transactions).as_of(AS_OF)


SWITCHES = (
    *("shift_weights", "balance", "shrinkage", "parameter_uncertainty"),
    *("calendar_effects", "extrapolate_tail", "drift_correction"),
)


@pytest.mark.parametrize(
    "options",
    [
        *({switch: False} for switch in SWITCHES),
        {"binning": "effects"},
        {"grid": "2y"},
        {"max_development": 12},
        {"name": "hierarchical-gbm", "refits": 4},
        {"name": "hierarchical-gbm", "balance": False, "parameter_uncertainty": False},
    ],
    ids=str,
)
def test_no_switch_takes_the_reserve_far_from_the_known_answer(options):
    snapshot = markov()
    rbns = fitted(snapshot, **options).forecast(snapshot, Simulation(60)).rbns.reserve
    assert rbns.mean() == pytest.approx(
        OPEN_CLAIM_MEAN * snapshot.claims["is_open"].sum(), rel=0.15
    )


def test_the_tail_has_its_share_and_survives_storing():
    snapshot = markov()
    model = fitted(snapshot, calendar_effects=False)
    forecast = FittedModel.from_json(model.to_json()).forecast(snapshot, Simulation(100))
    # An open claim of age a is still open at the oldest age seen, 8, if it outlasts 8 - a years.
    age = 1 + AS_OF.year - snapshot.claims.filter("is_open")["report_date"].dt.year().to_numpy()
    assert forecast.tail_share == pytest.approx(np.mean((1 - SETTLES) ** (8 - age)), rel=0.3)
    assert model.components[DRIFT].factors == pytest.approx(1, abs=0.15)
