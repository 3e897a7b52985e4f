"""`runoff backtest` on a file of triangles, and the reviewer's tables in the report."""

import json
import re

import numpy as np
import polars as pl
import pytest
from scipy import stats
from typer.testing import CliRunner

from runoff.cli import app
from runoff.data_contracts.errors import InputError


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def squares(count, size=6):
    """Long rows of full squares with premiums, in which every movement is noisy."""
    rng, ages = np.random.default_rng(0), np.arange(size)
    paid = (rng.gamma(40, 20, (count, size, size)) * 0.5**ages).cumsum(axis=2)
    company, origin, age = np.indices(paid.shape).reshape(3, -1)
    rows = {"company": company, "origin": 2010 + origin, "development": age + 1}
    held = paid[..., -1:] - paid
    incurred = paid + held * rng.uniform(0.7, 0.9, paid.shape)
    return pl.DataFrame(rows | {"paid": paid.ravel(), "incurred": incurred.ravel()}).with_columns(
        premium=2000.0 + pl.col("origin"),
        reported_count=100,
        closed_count=50 + 8 * pl.col("development"),
    )


def upper(rows, last=2015):
    return rows.filter(pl.col("origin") + pl.col("development") - 1 <= last)


def backtest(folder, rows, *options):
    rows.write_csv(folder / "book.csv")
    run("backtest", folder / "book.csv", "--paths", 200, "--out", folder / "out", *options)
    ranking = json.loads((folder / "out" / "summary.json").read_text())["ranking"]
    return pl.read_csv(folder / "out" / "scores.csv"), {row["method"]: row for row in ranking}


def test_squares_are_cut_to_triangles_and_no_method_sees_what_was_cut(tmp_path):
    rows = squares(2)
    scores, ranking = backtest(tmp_path, rows, "--by", "company")
    assert {"standard", "munich", "berquist-sherman"} <= set(ranking)
    upper(rows).write_csv(tmp_path / "upper.csv")
    for method in set(ranking) - {"odp-bootstrap"}:
        options = "--by", "company", "--method", method, "--tail", 1, "--paths", 20, "--json"
        alone = json.loads(run("triangle", tmp_path / "upper.csv", *options))
        own = scores.filter(method=method)
        assert own["forecast"].to_list() == pytest.approx(
            [t["reserve"] for t in alone["triangles"]]
        )
    paid_later = rows.filter(development=6)["paid"].sum() - alone["latest"]
    assert own["actual"].sum() == pytest.approx(paid_later)


def test_a_triangle_is_scored_only_on_ages_that_the_earlier_one_had(tmp_path):
    rows = pl.DataFrame(
        {
            "origin": [2019, 2020, 2021, 2022],
            "12": [100, 100, 200, 999],
            "24": [150, 150, 320, None],
            "36": [165, 170, None, None],
            "48": [999, None, None, None],
        }
    )
    scores, _ = backtest(tmp_path, rows, "--model", "chain-ladder")
    assert scores.select("held_out", "actual", "forecast").rows() == [(1, 140, pytest.approx(115))]


def test_the_ranking_finds_a_wrong_prior(tmp_path):
    models = "--model", "bornhuetter-ferguson", "--model", "odp-bootstrap", "--loss-ratio", "80%"
    scores, ranking = backtest(tmp_path, squares(30), "--by", "company", *models)
    good, bad = ranking.values()
    assert good["method"] == "odp-bootstrap" and good["coverage"] > 0.75 and bad["coverage"] < 0.2
    assert abs(good["bias"]) < 0.1 < bad["bias"] and good["crps"] < bad["crps"]
    percentiles = scores.filter(method="odp-bootstrap")["percentile"]
    assert good["ks"] == pytest.approx(stats.kstest(percentiles, "uniform").statistic)


def test_a_method_that_fails_comes_last_with_its_reason(tmp_path):
    models = "--model", "munich", "--model", "chain-ladder"
    scores, ranking = backtest(tmp_path, squares(1).drop("incurred", "company"), *models)
    assert list(ranking) == ["chain-ladder", "munich"] and ranking["munich"]["cases"] == 0
    assert "needs the incurred" in scores["failure"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--holdout", 20], "Hold out fewer"), (["--horizon", "1y"], "--horizon is for a ledger")],
)
def test_what_cannot_be_tested_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        backtest(tmp_path, squares(1).drop("company"), *options)
    with pytest.raises(InputError, match="needs --from, --to and --out"):
        run("backtest", tmp_path)


def test_the_report_has_the_reviewers_tables(tmp_path):
    rows, file = upper(squares(1)).drop("company"), tmp_path / "book.csv"
    rows.write_csv(file)
    run("triangle", file, "--weights", "2014=cape-cod:3,munich:1", "--out", tmp_path / "out")
    text = re.sub(r"(<[^>]*>|\s)+", " ", (tmp_path / "out" / "report.html").read_text())
    munich = json.loads(run("triangle", file, "--method", "munich", "--json"))
    assert f"munich {munich['reserve']:,.0f} {munich['ultimate']:,.0f}" in text
    paid, incurred = rows.select("paid", "incurred").row(0)
    for shown in (f"{paid / incurred:.1%}", f"{(incurred - paid) / 42:.2f}", "58.0% 66.0%"):
        assert f"2010 {shown}" in text
    for title in ("Quantiles of", "No calendar effect", "75% cape-cod", "chain-ladder/incurred"):
        assert title in text


def test_incurred_amounts_in_another_unit_raise_a_doubt(tmp_path):
    rows = upper(squares(1)).drop("company").with_columns(pl.col("incurred") * 1000)
    rows.write_csv(tmp_path / "book.csv")
    found = run("triangle", tmp_path / "book.csv", "--weights", "-1=munich/incurred", "--json")
    assert [doubt["code"] for doubt in json.loads(found)["doubts"]] == ["far-from-chain-ladder"]
