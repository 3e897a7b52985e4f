"""`runoff counts`, and the errors by which a forecast of counts is judged."""

import json
from datetime import date

import numpy as np
import polars as pl
import pytest
from support import generated_snapshot, run_command

from runoff.data_contracts.grid import YEAR
from runoff.models.catalogue import Recipe, count_model
from runoff.models.counts.square import Square
from runoff.models.evaluation.count_errors import count_errors
from runoff.models.evaluation.count_forecast import forecast_counts
from runoff.models.forecast import Simulation
from runoff.models.model import FittedModel, fit

AS_OF = ("--as-of", "2020-12-31")


@pytest.fixture(scope="module")
def ledger(tmp_path_factory):
    folder = tmp_path_factory.mktemp("beta")
    assert (
        "Next: runoff counts"
        in run_command("generate", "beta", "--out", folder, "--claims", 3000).out
    )
    claims = pl.read_csv(folder / "claims.csv")
    named = pl.when(pl.col("claim_type") == 1).then(pl.lit("<b>slow</b>")).otherwise(pl.lit("fast"))
    claims.with_columns(claim_type=named).write_csv(folder / "claims.csv")
    return folder


def counted(ledger, out, *options):
    finished = run_command("counts", ledger, *AS_OF, "--out", out, "--untracked", *options)
    assert finished.status == 0, finished.error
    return json.loads((out / "summary.json").read_text()), pl.read_csv(out / "counts.csv")


def test_a_claims_table_alone_gives_counts_that_add_up_on_any_grid(ledger, tmp_path):
    summary, cells = counted(ledger, tmp_path / "a", "--grid", "year")
    claims = pl.read_csv(ledger / "claims.csv")
    reported = claims.filter(pl.col("report_date") <= "2020-12-31")
    assert cells["reported"].sum() == summary["claims"]["reported"] == reported.height
    assert cells["unreported"].sum() == pytest.approx(summary["ibnr_count"]["expected"])
    assert summary["counts"] == "reverse-cox" and not summary["warnings"]
    later = summary["hindsight"]
    new = claims.filter(pl.col("report_date").is_between(pl.lit("2021"), pl.lit(later["until"])))
    assert later["actual"] == new.height and 0 < later["percentile"] < 1
    assert later["are_tot"] == pytest.approx(abs(later["expected"] / new.height - 1))
    first = cells.filter(development=2, accident_period_end="2020-12-31")
    assert first["covariates"].to_list() == ["claim_type: <b>slow</b>", "claim_type: fast"]
    assert first["factor"][0] > first["factor"][1] > 1
    page = (tmp_path / "a" / "report.html").read_text()
    assert "&lt;b&gt;slow" in page and "<b>slow" not in page and "ARE_CAL" in page

    (tmp_path / "past").mkdir()
    reported.write_csv(tmp_path / "past" / "claims.csv")
    again, months = counted(
        tmp_path / "past", tmp_path / "b", "--grid", "month", "--counts", "reverse-cox"
    )
    assert again["hindsight"] is None
    assert months["unreported"].sum() == pytest.approx(cells["unreported"].sum())


@pytest.mark.parametrize("name", ["odp", "bornhuetter-ferguson", "thinned-poisson"])
def test_other_count_models_run_alone_too(name):
    snapshot, recipe = generated_snapshot("alpha", 3000), Recipe(diagnostics=False)
    own = count_model(name).fit(recipe, snapshot, YEAR)
    forecast = forecast_counts(own, recipe, snapshot, YEAR, Simulation(paths=100))
    assert forecast.cells["reported"].sum() == snapshot.claims.height
    for column in ("segment", "accident_period_end"):
        assert forecast.by(column)["unreported"].sum() == pytest.approx(forecast.paths.mean())


def test_odp_shows_its_factors_beside_the_calendar_effect(ledger, tmp_path):
    counted(ledger, tmp_path / "out", "--counts", "odp")
    shown = {each.stem for each in (tmp_path / "out" / "exhibits").iterdir()}
    assert {"reporting-factors", "reporting-speed"} <= shown


def test_reserve_points_to_counts_and_a_huge_table_is_refused(ledger, tmp_path):
    common = (ledger, *AS_OF, "--out", tmp_path / "out", "--untracked")
    reserve, daily = (
        run_command("reserve", *common),
        run_command("counts", *common, "--grid", "day"),
    )
    assert reserve.status == daily.status == 2 and not (tmp_path / "out").exists()
    assert "runoff counts" in reserve.error and "too many to tabulate" in daily.error


def test_the_hazard_drives_a_development_model():
    snapshot = generated_snapshot("baseline", 3000)
    settings = {"covariates": ["type"], "states": 5}
    forecasts = {}
    for counts in ("odp", "reverse-cox"):
        recipe = Recipe(name="aalen-johansen", counts=counts, aalen_johansen=settings)
        model = FittedModel.from_json(fit(recipe, snapshot).to_json())
        forecasts[counts] = model.forecast(snapshot, Simulation(paths=200)).ibnr.reserve.mean()
    assert forecasts["reverse-cox"] == pytest.approx(forecasts["odp"], rel=0.3)


def test_the_errors_of_a_small_square_by_hand():
    def square(rows):
        return Square(date(2020, 12, 31), YEAR, ("all",), np.array([rows], dtype=float))

    expected = square([[10, 10, 2], [10, 10, 2], [20, 20, 4]])
    actual = square([[10, 10, 2], [10, 10, 5], [20, 10, 5]])
    # Errors of +3, -10 and +1; rolled forward, the last cell expects 30 * 0.1 and errs by +2.
    assert count_errors(expected, actual, expected.is_future) == pytest.approx(
        {"are_tot": 6 / 20, "are_tot_cells": 14 / 20, "are_cal": 9 / 20, "are_cal_cells": 15 / 20}
    )
