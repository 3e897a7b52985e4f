"""`policy-em`, against known parameters, the chain ladder and a general optimiser."""

from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special
from support import generated_ledger, generated_snapshot, ledger_of, outside_data

from runoff.data_contracts.contract.validation import validate
from runoff.data_contracts.errors import InputError
from runoff.data_contracts.grid import QUARTER, YEAR
from runoff.data_contracts.layouts.extract import read_extract
from runoff.data_contracts.settings import Exposure
from runoff.models.catalogue import Recipe
from runoff.models.counts.policy_em import em
from runoff.models.counts.policy_em.book import split_policies
from runoff.models.counts.policy_em.model import PolicyFit, expected_unreported, fit
from runoff.models.forecast import Simulation
from runoff.models.triangles.chain_ladder import project
from runoff.models.triangles.ledger.build import from_snapshot
from runoff.tasks.settings.file import load_settings

AS_OF = date(2019, 12, 31)
FREQUENCY, URBAN_FREQUENCY = 2.0, 1.5
DELAY_EFFECTS, URBAN_DELAY = np.array([0.0, -1.0, -1.5]), 0.7


@cache
def tables(seed=0):
    """Yearly policies whose claims follow the model's own assumptions, with a logit link."""
    rng = np.random.default_rng(seed)
    count = 4000
    year, urban = rng.integers(2014, 2020, count), rng.integers(2, size=count)
    exposure = rng.uniform(0.5, 1.5, count)
    policies = pl.DataFrame({"year": year, "exposure": exposure}).select(
        policy_id=pl.int_range(count).cast(pl.String),
        start_date=pl.date("year", 1, 1),
        end_date=pl.date("year", 12, 31),
        exposure="exposure",
        area=pl.Series(["rural", "urban"]).gather(urban),
    )
    hit = np.repeat(np.arange(count), rng.poisson(exposure * FREQUENCY * URBAN_FREQUENCY**urban))
    # Going down from the longest delay, a claim stops at each with its hazard.
    stops = rng.random((len(hit), 3)) < special.expit(
        DELAY_EFFECTS + URBAN_DELAY * urban[hit, None]
    )
    delay = (stops * np.arange(1, 4)).max(axis=1)
    claims = pl.DataFrame({"year": year[hit], "delay": delay}).select(
        claim_id=pl.int_range(len(hit)).cast(pl.String),
        policy_id=policies["policy_id"].gather(hit),
        accident_date=pl.date("year", 3, 1),
        report_date=pl.date(pl.col("year") + pl.col("delay"), 9, 1),
    )
    return claims, policies


@cache
def known():
    claims, policies = tables()
    return ledger_of(claims, None, policies)


def unreported(fitted, snapshot):
    return sum(part.sum() for part in expected_unreported(*fitted.applied_to(snapshot)))


def flat_start(problem):
    return np.append(problem.occurrence.start(0.0), problem.reporting.start(-2.0))


def test_a_policy_that_spans_years_is_split_by_its_days():
    policies = pl.DataFrame(
        {
            "start_date": [date(2018, 10, 20), date(2019, 12, 1), date(2016, 1, 1)],
            "end_date": [date(2019, 10, 19), date(2020, 11, 30), date(2016, 12, 31)],
            "exposure": [365.0, 732.0, 1.0],
        }
    )
    pieces = split_policies(policies, YEAR.ends(AS_OF, np.arange(-2, 1)), np.datetime64("2000"))
    assert (pieces.policy.tolist(), pieces.origin.tolist()) == ([0, 0, 1], [0, 1, 1])
    assert pieces.exposure == pytest.approx([73, 292, 62])


def test_known_parameters_are_recovered():
    snapshot = known().as_of(AS_OF)
    fitted = fit(Recipe(calendar_effects=False), snapshot, YEAR)
    frequency, lateness = (each.table.filter(covariate="area") for each in fitted.exhibits()[:2])
    for table, truth in ((frequency, URBAN_FREQUENCY), (lateness, np.exp(URBAN_DELAY))):
        by_level = dict(table.select("level", "relativity").iter_rows())
        assert by_level["urban"] / by_level["rural"] == pytest.approx(truth, rel=0.1)
    problem, parameters = fitted.applied_to(snapshot)
    hazards = np.sort(problem.hazards(problem.split(parameters)[1]), axis=0)
    assert hazards == pytest.approx(
        special.expit(DELAY_EFFECTS + np.c_[[0, URBAN_DELAY]]), abs=0.03
    )
    counts = fitted.draw(Recipe(), snapshot, Simulation()).counts.sum(axis=1)
    actual = tables()[0].height - snapshot.claims.height
    assert abs(counts.mean() - actual) < 3 * counts.std() < 0.2 * actual


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("shrinkage", [True, False])
def test_em_never_lowers_the_likelihood_and_reaches_its_maximum(link, shrinkage):
    snapshot = known().as_of(AS_OF)
    fitted = fit(Recipe(shrinkage=shrinkage, policy_em={"link": link}), snapshot, YEAR)
    problem = fitted.applied_to(snapshot)[0]
    start = parameters = flat_start(problem)
    plain = []
    for _ in range(25):
        plain.append(problem.log_likelihood(parameters))
        parameters = problem.step(parameters)
    best, quick = em.expectation_maximisation(problem, start, 200)
    for trace in (plain, quick, fitted.trace):
        assert np.diff(trace).min() > -1e-9
    assert quick[-1] == pytest.approx(fitted.trace[-1], abs=1e-4) and quick[-1] > plain[-1]
    assert -optimize.minimize(lambda x: -problem.log_likelihood(x), best).fun < quick[-1] + 1e-4


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_the_covariance_inverts_the_information_found_by_differences(link):
    snapshot = known().as_of(AS_OF)
    problem, at = fit(Recipe(policy_em={"link": link}), snapshot, YEAR).applied_to(snapshot)
    seen, steps = problem.book.observed, np.eye(len(at)) * 1e-6
    slopes = (
        np.array([(problem.expected(at + h) - problem.expected(at - h))[seen] for h in steps])
        / 2e-6
    )
    information = slopes / problem.expected(at)[seen] @ slopes.T
    size = problem.occurrence.size
    information[:size, :size] += problem.occurrence.penalty(problem.occurrence.precisions)
    information[size:, size:] += problem.reporting.penalty(problem.reporting.precisions)
    assert problem.covariance(at) @ information == pytest.approx(np.eye(len(at)), abs=1e-3)


@pytest.mark.parametrize("grid", [YEAR, QUARTER])
@pytest.mark.parametrize("has_policies", [True, False])
def test_with_the_accident_period_alone_it_is_the_chain_ladder(grid, has_policies):
    snapshot = generated_snapshot("motor", 1500)
    policies = snapshot.policies.select("policy_id", "start_date", "end_date", "exposure")
    snapshot = replace(snapshot, policies=policies if has_policies else None)
    fitted = fit(Recipe(), snapshot, grid)
    chain_ladder = project(from_snapshot(snapshot, grid, "count")).sum()
    assert unreported(fitted, snapshot) == pytest.approx(chain_ladder, rel=1e-4)
    problem = fitted.applied_to(snapshot)[0]
    from_afar = em.expectation_maximisation(problem, flat_start(problem), 200)[0]
    assert expected_unreported(problem, from_afar)[0].sum() == pytest.approx(chain_ladder, rel=1e-3)


def test_unreported_claims_have_the_covariates_of_the_policies_that_report_late():
    snapshot = known().as_of(AS_OF)
    drawn = fit(Recipe(), snapshot, YEAR).draw(Recipe(), snapshot, Simulation())
    weight = drawn.counts.mean(axis=0)[drawn.group] / np.bincount(drawn.group)[drawn.group]
    share = np.average(drawn.covariates["area"] == "urban", weights=weight)
    late = tables()[0].filter(pl.col("report_date") > AS_OF).join(tables()[1], on="policy_id")
    assert share == pytest.approx((late["area"] == "urban").mean(), abs=0.03)
    assert (drawn.claims["report_date"] > AS_OF).all() and (
        drawn.claims["accident_date"] <= AS_OF
    ).all()


def test_claims_on_unknown_policies_still_bring_their_late_reports():
    snapshot = known().as_of(AS_OF)
    fewer = replace(
        snapshot,
        policies=snapshot.policies.gather_every(4).vstack(snapshot.policies[1:].gather_every(2)),
    )
    fitted = fit(Recipe(), fewer, YEAR)
    assert "belong to no policy" in fitted.notes[0]
    whole = unreported(fit(Recipe(), snapshot, YEAR), snapshot)
    assert unreported(fitted, fewer) == pytest.approx(whole, rel=0.06)


def test_policies_in_force_alone_are_too_short_a_history():
    snapshot = known().as_of(AS_OF)
    recent = replace(snapshot, policies=snapshot.policies.filter(pl.col("end_date") >= AS_OF))
    fitted = fit(Recipe(), recent, YEAR)
    assert fitted.claims_by == "none" and "too little of the history" in fitted.notes[0]


def test_a_ledger_without_late_reports_has_no_unreported_claims():
    claims, policies = tables()
    prompt = claims.head(200).with_columns(report_date="accident_date")
    snapshot = ledger_of(prompt, None, policies).as_of(AS_OF)
    fitted = fit(Recipe(), snapshot, YEAR)
    drawn = fitted.draw(Recipe(), snapshot, Simulation())
    assert not drawn.counts.any() and drawn.by_policy(np.zeros(0), np.zeros(0)).is_empty()
    assert fitted.exhibits()


def test_a_stored_fit_counts_at_a_later_date():
    ledger = generated_ledger("motor", 1500)[1]
    fitted = fit(Recipe(), ledger.as_of(date(2015, 12, 31)), YEAR)
    later = ledger.as_of(date(2016, 6, 30))
    stored = PolicyFit.model_validate_json(fitted.model_dump_json())
    afresh = unreported(fit(Recipe(), later, YEAR), later)
    assert unreported(stored, later) == unreported(fitted, later) == pytest.approx(afresh, rel=0.5)


def test_exposure_by_segment_and_year_stands_in_for_policies():
    folder = outside_data("loss-runs")
    measure = {"WC": "payroll", "AL": "miles"}
    exposure = Exposure(file=folder / "exposures.csv", year="program_year", measure=measure)
    settings = load_settings(folder).model_copy(update={"exposure": exposure})
    snapshot = validate(read_extract(settings)).ledger.as_of(date(2017, 12, 31))
    payroll = snapshot.policies.filter(coverage="WC", start_date=date(2011, 1, 1))["exposure"]
    assert payroll.sum() == 156_669_764
    fitted = fit(Recipe(), snapshot, YEAR)
    assert fitted.parameters()["occurrence"] == "accident_period, department, coverage"
    chain_ladder = project(from_snapshot(snapshot, YEAR, "count")).sum()
    assert unreported(fitted, snapshot) == pytest.approx(chain_ladder, rel=0.25)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,exposure\n2018,5\n19,4\n", 'row 3, column "year": "19" is not a year'),
        ("year,exposure\n2018,-5\n", 'row 2, column "exposure": "-5" is not an exposure'),
        ("year,exposur\n2018,5\n", 'no column "exposure". Did you mean'),
    ],
)
def test_a_fault_in_the_exposures_is_named(tmp_path, text, message):
    (tmp_path / "exposures.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        ledger_of(tables()[0].head(5), exposure={"file": tmp_path / "exposures.csv"})
