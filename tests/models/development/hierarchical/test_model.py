from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from markov import AS_OF, OPEN_CLAIM_MEAN, PAYS, SETTLES, markov_tables
from scipy import stats
from support import generated_snapshot, ledger_of, outside_ledger

from benchmarks.speed.plain_hierarchical import PlainSimulator
from runoff.data_contracts.errors import ModelError, SettingsError
from runoff.models.catalogue import Recipe
from runoff.models.development.hierarchical.training import shift_weights
from runoff.models.forecast import Simulation
from runoff.models.model import fit


def glm(**options):
    return Recipe(**{"name": "hierarchical-glm", "grid": "year"} | options)


def forecast_of(snapshot, paths=400, until=None, **options):
    return fit(glm(**options), snapshot).forecast(snapshot, Simulation(paths, until=until))


@cache
def markov(count=8000, **options):
    return ledger_of(*markov_tables(count, **options)).as_of(AS_OF)


def test_an_open_claim_has_the_mean_and_variance_of_the_closed_form():
    snapshot = markov(20_000)
    layers = [{"name": name, "covariates": []} for name in ("settlement", "payment", "size")]
    plain = {"shift_weights": False, "balance": False, "parameter_uncertainty": False}
    plain |= {"calendar_effects": False, "extrapolate_tail": False, "drift_correction": False}
    forecast = forecast_of(snapshot, layers=layers, **plain)
    rows = snapshot.transactions.filter(pl.col("claim") == pl.col("claim").shift(1))
    settles, yearly = 1 - rows["is_open"].mean(), rows["paid"]
    mean = yearly.mean() / settles
    claims = forecast.claims.filter(snapshot.claims["is_open"])
    assert claims["reserve_mean"].mean() == pytest.approx(mean, rel=0.005)
    variance = yearly.var() / settles + (1 - settles) * mean**2
    assert (claims["reserve_sd"] ** 2).mean() == pytest.approx(variance, rel=0.02)
    assert forecast.rbns.reserve.var() == pytest.approx(claims.height * variance, rel=0.25)
    assert forecast.claims.filter(~snapshot.claims["is_open"])["reserve_mean"].sum() == 0


def test_the_true_mean_lies_within_the_range():
    snapshot = markov(20_000)
    low, high = np.quantile(
        forecast_of(snapshot, calendar_effects=False).rbns.reserve, [0.005, 0.995]
    )
    assert low < OPEN_CLAIM_MEAN * snapshot.claims["is_open"].sum() < high < 1.3 * low
    # Prices and the speed of closing may change, and that can only widen the range.
    lower, higher = np.quantile(forecast_of(snapshot).rbns.reserve, [0.005, 0.995])
    assert lower < low and high < higher < 1.7 * lower


def test_claims_that_pay_only_on_closing_are_paid_once():
    claims, transactions = markov_tables(20_000)
    closing = transactions.filter(status="closed").with_columns(paid=pl.col("paid") + 400)
    snapshot = ledger_of(claims, closing).as_of(AS_OF)
    rbns, open_now = forecast_of(snapshot).rbns, snapshot.claims["is_open"].sum()
    assert (rbns.payments == open_now).all()
    assert rbns.reserve.mean() == pytest.approx(1000 * open_now, rel=0.1)


def test_counts_within_a_horizon_follow_the_closed_form():
    snapshot = markov(20_000)
    rbns = forecast_of(snapshot, until=date(2022, 12, 31)).rbns
    open_now = snapshot.claims["is_open"].sum()
    assert rbns.open_claims.mean() == pytest.approx(open_now * (1 - SETTLES) ** 2, rel=0.03)
    assert rbns.payments.mean() == pytest.approx(open_now * PAYS * (2 - SETTLES), rel=0.03)


def test_parameter_uncertainty_widens_the_range_and_keeps_the_mean():
    wide = forecast_of(markov()).rbns.reserve
    narrow = forecast_of(markov(), parameter_uncertainty=False).rbns.reserve
    assert wide.std() > 1.2 * narrow.std()
    assert wide.mean() == pytest.approx(narrow.mean(), rel=0.015)


def test_each_path_has_its_own_count_of_unreported_claims():
    forecast = forecast_of(markov(late=0.3))
    assert forecast.ibnr_count.mean() == pytest.approx(8000 / 8 * 0.3, rel=0.15)
    assert forecast.ibnr_count.var() > forecast.ibnr_count.mean()
    per_claim = forecast.ibnr.reserve.mean() / forecast.ibnr_count.mean()
    assert per_claim == pytest.approx(OPEN_CLAIM_MEAN, rel=0.08)


def test_recoveries_and_reopenings_get_layers_and_reach_the_reserve():
    snapshot = markov(20_000, recovers=0.5, reopens=0.25)
    model = fit(glm(), snapshot)
    assert {"reopening", "recovery", "recovery_size"} < set(model.components)
    means = model.forecast(snapshot, Simulation(200)).claims["reserve_mean"]
    value = (PAYS * 1000 - (1 - PAYS) * 0.5 * 200) / (SETTLES * 0.75)
    just_closed = snapshot.claims["close_date"].dt.year() == 2020
    assert means.filter(snapshot.claims["is_open"]).mean() == pytest.approx(value, rel=0.06)
    assert means.filter(just_closed).mean() == pytest.approx(0.25 * value, rel=0.12)


@pytest.mark.parametrize("name", ["double-chain-ladder", "collective-reserving"])
def test_the_recovery_layers_of_an_aggregate_model_depend_on_development_alone(name):
    model = fit(glm(name=name, diagnostics=False), markov(2000, recovers=0.5))
    for layer in ("recovery", "recovery_size"):
        assert model.components[layer].layer.covariates == ("development",)


@pytest.mark.parametrize(
    "snapshot", [generated_snapshot, lambda: markov(2000, recovers=0.5, reopens=0.25)]
)
def test_the_kernel_agrees_in_distribution_with_plain_numpy(snapshot):
    snapshot = snapshot()
    model = fit(glm(max_development=12), snapshot)
    forecast = model.forecast(snapshot, Simulation(600))
    simulator = PlainSimulator(model, snapshot, 600, seed=1)
    totals, statistics = simulator.run()
    assert stats.ks_2samp(forecast.rbns.reserve, totals).pvalue > 0.01
    ours = forecast.claims[simulator.state["claim"]]
    assert ours["q95"].sum() == pytest.approx(statistics[:, 4].sum(), rel=0.03)
    assert np.corrcoef(ours["reserve_mean"], statistics[:, 0])[0, 1] > 0.9


def test_shift_weights_are_the_ratio_of_section_2_2():
    ages = np.repeat([1, 2, 3], [30, 20, 10])
    assert shift_weights(ages)[2:] == pytest.approx([30 / 30, 50 / 10])


def test_no_claim_is_paid_beyond_its_limit():
    claims, transactions = markov_tables(2000)
    snapshot = ledger_of(claims.with_columns(limit=3000.0), transactions).as_of(AS_OF)
    result = forecast_of(snapshot).claims
    room = (3000 - result["paid_to_date"]).clip(0)
    assert (result["q95"] <= room + 1e-6).all() and result["q95"].max() > 2999


def test_max_development_ends_the_cash_flows():
    forecast = forecast_of(markov(), max_development=3)
    assert max(forecast.period_ends) == date(2022, 12, 31)


def test_the_rule_beyond_the_oldest_development_is_stated_and_used():
    forecast = forecast_of(markov())
    assert any("oldest development on file is period 8" in note for note in forecast.notes)
    assert forecast.total.by_year[0, 0].mean() > 0


def test_declared_layers_take_the_names_of_the_paper():
    layers = [
        {"name": "settlement", "covariates": ["dev.year"]},
        {"name": "payment", "covariates": ["dev.year*settlement"]},
        {"name": "size", "covariates": ["type", "payment_count"]},
    ]
    snapshot = generated_snapshot()
    model = fit(glm(layers=layers), snapshot)
    assert "development*settlement" in model.recipe.layers[1].covariates
    assert model.forecast(snapshot, Simulation(20)).total.reserve.min() > 0


@pytest.mark.parametrize(
    ("covariate", "message"), [("tpye", 'Did you mean "type"'), ("size", "not yet known")]
)
def test_a_covariate_that_cannot_be_used_is_refused(covariate, message):
    layers = [
        {"name": "settlement", "covariates": [covariate]},
        {"name": "payment"},
        {"name": "size"},
    ]
    with pytest.raises(SettingsError, match=message):
        fit(glm(layers=layers), generated_snapshot())


def test_thirty_claims_get_a_simple_model_and_a_note():
    forecast = forecast_of(markov(30))
    assert 0.3 < forecast.rbns.reserve.mean() / (markov(30).claims["is_open"].sum() * 2000) < 3
    assert any("only 30 claims" in note for note in forecast.notes)


def test_with_no_open_claim_nothing_is_reserved_on_reported_ones():
    snapshot = ledger_of(*markov_tables(300)).as_of(date(2060, 12, 31))
    assert not forecast_of(snapshot).rbns.reserve.any()


def test_with_no_closed_claim_the_message_says_what_to_do():
    claims, transactions = markov_tables(300)
    with pytest.raises(ModelError, match="Map close_date or status"):
        forecast_of(ledger_of(claims, transactions.drop("status")).as_of(AS_OF))


def test_awkward_covariates_do_no_harm():
    claims, transactions = markov_tables(8000)
    number = pl.int_range(pl.len())
    awkward = claims.with_columns(
        pl.format("level {}", number).alias('a"; --'),
        constant=pl.lit("x"),
        gappy=pl.when(number % 3 > 0).then(number % 17),
        size=pl.format("s{}", number % 2),
    )
    forecast = forecast_of(ledger_of(awkward, transactions).as_of(AS_OF))
    plain = forecast_of(markov())
    assert forecast.total.reserve.mean() == pytest.approx(plain.total.reserve.mean(), rel=0.02)


def test_hirem_baseline_is_within_two_percent_of_the_truth():
    settings, ledger = outside_ledger("hirem-baseline")
    forecast = forecast_of(ledger.as_of(AS_OF), 50, max_development=settings.model.max_development)
    assert forecast.rbns.reserve.mean() == pytest.approx(68_009_166, rel=0.02)
