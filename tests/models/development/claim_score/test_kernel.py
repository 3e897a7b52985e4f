"""The kernel against closed forms, with parameters that are set by hand."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from benefit_ledgers import TODAY, snapshot_of
from scipy import stats

from runoff.models.catalogue import Recipe
from runoff.models.development.claim_score.age_profile import AgeProfile
from runoff.models.development.claim_score.features.history import Stream
from runoff.models.development.claim_score.features.scores import Rule
from runoff.models.development.claim_score.options import ClaimScoreOptions
from runoff.models.development.claim_score.reopening import ReopeningFit
from runoff.models.development.claim_score.run import run
from runoff.models.development.claim_score.tables import PartFits
from runoff.models.forecast import Simulation
from runoff.models.learners.binning import Ranges
from runoff.models.portfolios import benefits
from runoff.models.unreported import Unreported

PATHS = 30_000
RATE, SIZE, EFFECT = 2.0, 100.0, 0.2
RULE = Rule(kind="M1", jump=1.0, cap=50.0)


def regression(template, *coefficients, **changes):
    """An intercept, the first interval, the later ones, and the score."""
    fixed = {
        "terms": (("development",),),
        "binnings": {"development": Ranges(edges=(0.0,))},
        "coefficients": np.array(coefficients, dtype=float),
        "highest": 50.0,
    }
    return template.model_copy(update=fixed | changes)


@pytest.fixture
def model(two_types):
    components = two_types[1].components
    closure, fit = components["rbns-closure"], components["rbns-payments-1"]

    def build(*, days=1e9, closing=("weibull", 1.0), rule=RULE, later=1.0, **changes):
        own = {"rate": RATE, "effect": EFFECT, "dispersion": 0.5, "sizes": ("gamma", 1.0)} | changes
        delay = regression(
            closure.delay, np.log(days), distribution=closing[0], dispersion=closing[1]
        )
        counts = np.log(own["rate"]), 0, np.log(later), own["effect"]
        name, shape = own["sizes"]
        payments = {
            "stream": own.get("stream", Stream(name="all")),
            "window": 182,
            "rule": rule,
            "lowest": -1e9,
            "frequency": regression(fit.frequency, *counts, dispersion=own["dispersion"]),
            "frequency_balance": (1.0, 1.0),
            "severity": regression(
                fit.severity, np.log(SIZE), 0, 0, 0, distribution=name, dispersion=shape
            ),
            "severity_balance": 1.0,
            "typical": SIZE,
            "rate_profile": own.get("rate_profile", AgeProfile()),
            "size_profile": own.get("size_profile", AgeProfile()),
        }
        return PartFits(
            closure.model_copy(
                update={"delay": delay, "factors": None, "speed": None, "usual_speed": 1.0}
            ),
            [fit.model_copy(update=payments)],
        )

    return build


def develop(fits, age, paid_at=(0,), *, days=None, partial="hold", new=0, **claim):
    """One claim that is `age` days old, and `new` that are reported tomorrow."""
    reported = TODAY - timedelta(age - 1)
    claims = pl.DataFrame(
        {"claim_id": ["a"], "accident_date": reported, "report_date": reported} | claim
    )
    dates = [reported + timedelta(each) for each in paid_at]
    rows = pl.DataFrame({"claim_id": "a", "date": dates, "paid": SIZE + np.arange(len(dates))})
    snapshot = snapshot_of(claims, rows)
    kinds = snapshot.claims.select(
        "accident_date", "segment", "limit", report_date=TODAY + timedelta(1)
    )
    unreported = Unreported(
        kinds, pl.DataFrame(), np.zeros(1, int), np.ones(1), np.full((PATHS, 1), new)
    )
    options = ClaimScoreOptions(partial_interval=partial)
    recipe = Recipe(
        name="claim-score", grid="year", parameter_uncertainty=False, claim_score=options
    )
    simulation = Simulation(PATHS, until=days and TODAY + timedelta(days), threads=1)
    return run(recipe, {"rbns": fits}, snapshot, unreported, simulation)


def close_to(sample, mean):
    return abs(sample.mean() - mean) < 4 * sample.std() / np.sqrt(sample.size)


@pytest.mark.parametrize(("partial", "score"), [("hold", 2.0), ("update", 5 / (121 / 91))])
def test_the_rest_of_a_partly_observed_interval(model, partial, score):
    outcome = develop(model(), 121, (0, 5, 100, 101, 102), days=61, partial=partial)
    counts, mean = outcome.payments["rbns"][0], RATE * np.exp(EFFECT * score) * 61 / 91
    assert close_to(counts, mean)
    assert counts.var() == pytest.approx(1.5 * mean, rel=0.04)
    assert outcome.scores["all_score"].to_list() == [2.0]


def test_the_next_score_counts_the_observed_and_the_simulated_payments(model):
    outcome = develop(model(dispersion=0.0), 30, (0, 1, 2), days=61 + 91)
    rest = RATE * 61 / 91
    # E exp(effect * N) of a Poisson count, for a score of 3 + N.
    following = RATE * np.exp(3 * EFFECT + rest * np.expm1(EFFECT))
    assert close_to(outcome.payments["rbns"][0], rest + following)


@pytest.mark.parametrize(
    ("name", "delay"),
    [
        ("weibull", stats.weibull_min(0.7, scale=200)),
        ("gamma", stats.gamma(0.7, scale=200 / 0.7)),
        ("lognormal", stats.lognorm(1 / 0.7, scale=200)),
    ],
)
def test_closure_is_drawn_given_the_time_already_open(model, name, delay):
    outcome = develop(model(days=200, closing=(name, 0.7), effect=0.0), 400, days=500)
    open_on = delay.sf(np.arange(400, 901)) / delay.sf(400)
    assert close_to(outcome.years_open["rbns"] * 365.25, open_on[:-1].sum())
    assert close_to(outcome.forecast.rbns.open_claims, open_on[-1])
    assert close_to(outcome.forecast.rbns.reserve, SIZE * RATE * open_on[:-1].sum() / 91)


@pytest.mark.parametrize("benefit", benefits.BENEFITS.values(), ids=list(benefits.BENEFITS))
def test_a_new_claim_pays_as_often_as_in_the_generator(model, benefit):
    rule = Rule(kind=benefit.score, jump=benefit.jump, cap=benefit.cap)
    own = {name: getattr(benefit, name) for name in ("rate", "effect", "dispersion")}
    outcome = develop(model(days=300, rule=rule, later=0.8, **own), 1, new=1)
    rng = np.random.default_rng(0)
    days_open = np.minimum(rng.exponential(300, PATHS), 3000).astype(int) + 1
    claim, _ = benefits._payment_days(benefit, days_open, np.ones(PATHS), rng)
    assert close_to(outcome.payments["ibnr"][0] - np.bincount(claim, minlength=PATHS), 0)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("gamma", stats.gamma(2, scale=SIZE / 2)),
        ("lognormal", stats.lognorm(0.5**0.5, scale=SIZE * np.exp(-0.25))),
        ("inverse-gaussian", stats.invgauss(0.5, scale=SIZE / 0.5)),
    ],
)
def test_amounts_have_their_distribution(model, name, sizes):
    outcome = develop(model(sizes=(name, 0.5)), 1, days=45)
    single = outcome.paid["rbns"][0, outcome.payments["rbns"][0] == 1]
    assert stats.kstest(single, sizes.cdf).pvalue > 0.001


def test_a_claim_pays_no_more_than_its_limit(model):
    reserve = develop(model(), 1, days=400, limit=SIZE + 250).forecast.rbns.reserve
    assert reserve.max() == pytest.approx(250) and 0 < np.mean(reserve < 249) < 0.5


def test_a_closed_claim_recovers_for_as_long_as_any_has(model):
    stream = Stream(name="recoveries after closing", is_recovery=True, when_closed=True)
    fits = model(stream=stream, rule=None, effect=0.0)
    outcome = develop(fits, 100, close_date=TODAY - timedelta(30))
    assert close_to(outcome.forecast.rbns.reserve, -SIZE * RATE * (182 - 30) / 91)
    assert not develop(fits, 400, close_date=TODAY - timedelta(182)).forecast.rbns.reserve.any()


def test_a_score_can_hasten_closure(model, two_types):
    fits = model(days=1000)
    factors = regression(
        two_types[1].components["rbns-closure"].factors,
        *(0, 0, 0, np.log(5)),
        terms=(("development",), ("all score",)),
        binnings={"development": Ranges(edges=()), "all score": Ranges(edges=(1.5,))},
    )
    closure = fits.closure.model_copy(update={"factors": factors, "shares": (1, 1, 1, 0)})
    for paid_at, factor in (((0,), 1), ((0, 1), 5)):
        outcome = develop(replace(fits, closure=closure), 91, paid_at, days=91)
        assert close_to(outcome.forecast.rbns.open_claims, np.exp(-factor * 91 / 1000))


def test_the_rest_of_an_interval_pays_by_the_profiles(model):
    rates = AgeProfile(ages=Ranges(edges=(9.0,)), values=[8.0, 0.5])
    sizes = AgeProfile(ages=Ranges(edges=(6.0,)), values=[3.0, 1.0])
    outcome = develop(model(rate_profile=rates, size_profile=sizes), 5, days=60)
    # The ages 5 and 6, 7 to 9, and 10 to 64.
    weighted_days = 2 * 8 * 3 + 3 * 8 + 55 * 0.5
    assert close_to(outcome.forecast.rbns.reserve, SIZE * RATE * weighted_days / 91)


def test_a_closed_claim_reopens_and_pays_until_it_closes_again(model):
    stream = Stream(name="payments after reopening", when_reopened=True)
    reopening = ReopeningFit(
        window=130,
        reopening=AgeProfile(values=[0.004]),
        relativities=(1.0, 1e-12),
        reopenings=100,
        closing=AgeProfile(values=[0.005]),
        closings=100,
    )
    fits = replace(model(stream=stream, rule=None, effect=0.0), reopening=reopening)
    outcome = develop(fits, 100, close_date=TODAY - timedelta(30))
    assert close_to(outcome.forecast.rbns.reserve, (1 - 0.996**100) / 0.005 * SIZE * RATE / 91)
