"""Pricing, common priorities, and reinsurance in the outputs."""

import json
from datetime import date

import openpyxl
import polars as pl
import pytest
from support import generated_ledger, generated_snapshot, ledger_of, outside_ledger, run_command

import runoff
from runoff.data_contracts.errors import ModelError
from runoff.data_contracts.grid import YEAR
from runoff.models.catalogue import Recipe, count_model
from runoff.models.development.odm.training import build_training
from runoff.models.forecast import Simulation
from runoff.models.model import FittedModel, fit
from runoff.models.portfolios import large_claims, motor
from runoff.models.portfolios.scenarios import generate
from runoff.models.pricing.frequency import frequencies
from runoff.models.pricing.options import Pricing
from runoff.models.pricing.premium import price, pricing_recipe
from runoff.models.pricing.priority import above_common_priority, usual_common_priority
from runoff.models.pricing.severity import of_reported_claims
from runoff.models.treaty import Treaty
from runoff.tasks.generate import write_portfolio

LAYER = Treaty(deductible=1_500_000, limit=4_000_000)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Large claims, with a layer that enough of them reach."""
    portfolio = generate("reinsurance", 3000)
    portfolio.settings["reinsurance"] |= {"deductible": LAYER.deductible, "limit": LAYER.limit}
    # The generator's prices follow its index exactly, so the ranges need hold no other risk.
    portfolio.settings["model"] |= {"diagnostics": False, "calendar_effects": False}
    portfolio.settings["pricing"] = {"new_claims": 60_000}
    path = tmp_path_factory.mktemp("pricing") / "ledger"
    write_portfolio(portfolio, path)
    return path


def test_a_layers_price_agrees_with_the_generating_process(folder, tmp_path):
    out = tmp_path / "prices"
    options = ("--as-of", "2014-12-31", "--out", out, "--paths", 60, "--untracked")
    done = run_command("price", folder, *options, "--priority", 800_000)
    assert done.status == 0 and "Best estimates" in done.out and "are left out" in done.out
    premiums = pl.read_csv(out / "premiums.csv").filter("in_force")
    truth = 0.0
    for name, exposure in premiums.select("segment", "exposure").iter_rows():
        frequency, ultimates = large_claims.true_ultimates(name, 20_000, seed=1)
        truth += exposure * frequency * LAYER.ceded(ultimates).mean()
    summary = json.loads((out / "summary.json").read_text())
    methods = summary["methods"]
    for name in ("new_claims", "open_claims"):
        assert (
            abs(methods[name]["pure_premium"] - truth)
            < 3 * methods[name]["standard_error"]
            < truth / 2
        )
    assert methods["best_estimates"]["pure_premium"] < 0.95 * methods["open_claims"]["pure_premium"]
    product = premiums["exposure"] * premiums["frequency"] * premiums["severity"]
    assert product.sum() == pytest.approx(summary["pure_premium"])
    assert "Three ways to the severity" in (out / "report.html").read_text()


def test_motor_premiums_follow_the_true_frequencies_and_grow_with_inflation():
    portfolio = generated_ledger("motor", 1500)[0]
    settings = {"pricing": {"new_claims": 20_000}, "model": {"diagnostics": False}}
    settings["inflation"] = {"future_rate": 0.1}
    result = runoff.price(**portfolio.tables, as_of=portfolio.as_of, settings=settings, paths=20)
    premiums = result.premiums
    ratio = premiums["frequency"] / motor.frequency(portfolio.policies)
    assert ratio.mean() == pytest.approx(1, abs=0.1) and ratio.std() < 0.2
    rows = portfolio.transactions.join(portfolio.claims, on="claim_id")
    years = 0.5 + (rows["date"] - rows["accident_date"]).dt.total_days() / 365.25
    inflated = (rows["paid"] * 1.1**years).sum() / portfolio.claims.height
    for method in result.summary["methods"].values():
        severity = method["pure_premium"] / result.summary["expected_claims"]
        assert severity == pytest.approx(inflated, rel=0.08)


def test_the_severities_of_claims_on_file_are_those_of_their_reserves():
    """The reserve reaches each claim's paths by the engine, which pricing does not use."""
    snapshot, layer = generated_snapshot("motor", 1500), Treaty(deductible=5000, limit=20_000)
    model = fit(pricing_recipe(Recipe(diagnostics=False)), snapshot)
    simulation = Simulation(paths=400, treaty=layer)
    forecast, paid = (
        model.forecast(snapshot, simulation),
        snapshot.claims["paid_to_date"].to_numpy(),
    )
    by_paths, best = of_reported_claims(model, snapshot, simulation)
    settled, expected = layer.ceded(paid).sum(), paid + forecast.claims["reserve_mean"].to_numpy()
    future = by_paths.covered.sum() - settled, best.covered.sum() - settled
    known = forecast.ceded.claims.sum(), layer.ceded(expected).sum() - settled
    assert future == pytest.approx(known, rel=0.04)


def test_six_month_policies_are_priced_for_a_whole_year():
    portfolio = generated_ledger("motor", 1500)[0]
    yearly, middle = portfolio.policies, pl.col("start_date").dt.offset_by("6mo")
    first = yearly.with_columns(end_date=pl.min_horizontal("end_date", middle.dt.offset_by("-1d")))
    second = yearly.filter(middle <= pl.col("end_date")).with_columns(start_date=middle)
    halves = pl.concat([first, second]).drop("exposure", strict=False)
    snapshot = ledger_of(portfolio.claims, portfolio.transactions, halves).as_of(portfolio.as_of)
    counts = count_model("policy-em").fit(pricing_recipe(Recipe(diagnostics=False)), snapshot, YEAR)
    in_force = yearly.filter(pl.lit(portfolio.as_of).is_between("start_date", "end_date"))
    expected = frequencies(counts, snapshot).claims_in_force.sum()
    assert expected == pytest.approx(motor.frequency(in_force).sum(), rel=0.1)


@pytest.mark.slow
def test_on_splice_both_severities_give_what_the_claims_cost_in_a_high_layer():
    ledger, layer = outside_ledger("splice-1")[1], Treaty(deductible=500_000, limit=1_000_000)
    snapshot = ledger.as_of(date(2020, 12, 31))
    model = fit(pricing_recipe(Recipe(diagnostics=False)), snapshot)
    prices = price(model, snapshot, Pricing(new_claims=40_000), Simulation(50, treaty=layer))
    cost = layer.ceded(ledger.as_of(ledger.last_date).claims["paid_to_date"].to_numpy()).mean()
    assert prices.method == "open_claims"
    for name in ("new_claims", "open_claims"):
        assert prices.severities[name].covered.mean() == pytest.approx(cost, rel=0.15)


def test_a_common_priority_reports_each_claim_when_it_first_reaches_it():
    start, later = date(2010, 2, 1), date(2012, 2, 1)
    claims = pl.DataFrame({"claim_id": ["grows", "stays", "unseen"], "own": [100.0, 100, 900]})
    claims = claims.with_columns(accident_date=start, report_date=start)
    rows = pl.DataFrame(
        [
            ("grows", start, 50.0, 200.0),
            ("grows", later, 100.0, 400.0),
            ("grows", date(2013, 2, 1), 10.0, 20.0),
            ("stays", start, 0.0, 300.0),
            ("unseen", start, 0.0, 1000.0),
        ],
        schema=("claim_id", "date", "paid", "case_reserve"),
        orient="row",
    )
    snapshot = ledger_of(claims, rows).as_of(date(2013, 12, 31))
    common, notes = above_common_priority(snapshot, 500, "own")
    assert common.claims.select("claim_id", "report_date").rows() == [("grows", later)]
    assert common.transactions["paid"].to_list() == [150, 10] and "1 claims" in notes[0]
    assert usual_common_priority(snapshot, "own", Treaty(deductible=1000)) == 900
    assert usual_common_priority(snapshot, "own", Treaty(deductible=800)) is None
    with pytest.raises(ModelError, match="No claim reaches"):
        above_common_priority(snapshot, 800, "own")


def test_a_common_priority_is_not_restated_a_second_time():
    portfolio, ledger = generated_ledger("reinsurance", 3000)
    snapshot = above_common_priority(ledger.as_of(portfolio.as_of), 1e6, "priority")[0]
    training = build_training(pricing_recipe(Recipe(), 1e6), snapshot, YEAR)
    first = training.past.filter(pl.col("development") == 1, ~pl.col("settlement"))
    assert first["above_priority"].mean() > 0.99


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--limit", 1_000_000), "limit is the top of the layer"),
        (("--priority", 2_000_000), "is above the deductible"),
        (("--severity", "best-estimates"), "new-claims"),
        (("--deductible", -1), "deductible = -1"),
    ],
)
def test_a_layer_that_makes_no_sense_is_refused(folder, tmp_path, options, message):
    done = run_command("price", folder, "--as-of", "2014-12-31", "--out", tmp_path / "p", *options)
    assert done.status == 2 and message in done.error


def test_a_reserve_shows_gross_ceded_and_net_in_each_output(folder, tmp_path):
    result = runoff.reserve(
        folder, as_of="2014-12-31", counts="odp", paths=50, out=tmp_path / "out"
    )
    split = result.summary["reinsurance"]
    ledger = generated_ledger("reinsurance", 3000)[1]
    model = FittedModel.from_json((tmp_path / "out/model.json").read_text())
    snapshot = ledger.as_of(model.as_of)
    # The net is what would be ceded, on the same paths, below the layer and above it.
    below, above = (
        model.forecast(snapshot, Simulation(paths=50, treaty=treaty)).paths["ceded"].mean()
        for treaty in (Treaty(deductible=0, limit=LAYER.deductible), Treaty(deductible=LAYER.limit))
    )
    assert split["net"]["total"]["mean"] == pytest.approx(below + above, rel=1e-4)
    gross = model.forecast(snapshot, Simulation(paths=50))
    for name, part in gross.parts.items():
        assert split["gross"][name]["mean"] == pytest.approx(part.reserve.mean(), rel=1e-4)
    assert result.claims["ceded_mean"].sum() == pytest.approx(split["ceded"]["rbns"]["mean"])
    final = ledger.as_of(ledger.last_date).claims["paid_to_date"].to_numpy()
    actual, ceded = LAYER.ceded(final).sum() - split["ceded_to_date"], split["ceded"]["total"]
    assert abs(ceded["mean"] - actual) < 3 * ceded["sd"] < actual / 2
    assert openpyxl.load_workbook(tmp_path / "out/reserve.xlsx")["Reinsurance"].max_row == 10
    assert f"{ceded['mean']:,.0f}" in (tmp_path / "out/report.html").read_text()


def test_a_triangle_method_says_that_it_is_gross_only(folder):
    summary = runoff.reserve(folder, as_of="2014-12-31", model="chain-ladder", paths=10).summary
    assert summary["reinsurance"] is None and "gross only" in summary["notes"][0]


def test_without_policies_each_segment_is_priced_on_its_own_claims():
    portfolio = generated_ledger("motor", 1500)[0]
    is_large = pl.col("claim_id").rank() % 4 == 0
    claims = portfolio.claims.select(
        "claim_id",
        "accident_date",
        "report_date",
        "close_date",
        line=pl.when(is_large).then(pl.lit("large")).otherwise(pl.lit("small")),
    )
    rows = portfolio.transactions.join(claims.select("claim_id", "line"), on="claim_id")
    scale = pl.when(line="large").then(10).otherwise(1)
    rows = rows.with_columns(pl.col("paid", "case_reserve") * scale).drop("line")
    settings = {"pricing": {"new_claims": 20_000}, "model": {"diagnostics": False}}
    settings["ledger"] = {"segment": "line"}
    result = runoff.price(claims, rows, as_of=portfolio.as_of, settings=settings, paths=20)
    large, small = result.summary["segments"]
    assert large["expected_claims"] / small["expected_claims"] == pytest.approx(1 / 3, rel=0.15)
    for name in ("premium_new_claims", "premium_open_claims"):
        assert large[name] / small[name] == pytest.approx(10 / 3, rel=0.35)
