"""`runoff tune` on the reverse-time models."""

import tomllib

import numpy as np
import polars as pl
import pytest
from support import generated_snapshot, run_command

from runoff.data_contracts.grid import YEAR
from runoff.models.catalogue import Recipe, count_model
from runoff.models.portfolios.scenarios import generate
from runoff.models.tuning.search import Effort, run_search


def test_a_claims_table_alone_is_tuned_and_the_noise_left_out(tmp_path):
    claims = generate("alpha", 3000).claims
    (tmp_path / "ledger").mkdir()
    noise = np.random.default_rng(0).choice(list("abcdef"), claims.height)
    claims.with_columns(noise=pl.Series(noise)).write_csv(tmp_path / "ledger" / "claims.csv")
    common = tmp_path / "ledger", "--as-of", "2020-12-31", "--untracked", "--out"
    tuned = run_command("tune", *common, tmp_path / "tuned", "--counts", "reverse-cox")
    assert tuned.status == 0 and "Next: runoff counts" in tuned.out, tuned.error
    assert "Reported since" in tuned.out
    recipe = tmp_path / "tuned" / "recipe.toml"
    chosen = tomllib.loads(recipe.read_text())["model"]["reverse"]["covariates"]
    assert chosen[0] == "claim_type" and "noise" not in chosen
    assert run_command("counts", *common, tmp_path / "out", "--model", recipe).status == 0
    labels = pl.read_csv(tmp_path / "out" / "counts.csv")["covariates"]
    assert set(labels) == {"claim_type: 0", "claim_type: 1"}


@pytest.mark.parametrize("table", ["xgb", "nn"])
def test_a_search_improves_on_poor_settings_and_reports_the_refit_s_own_loss(table):
    poor = {
        "xgb": {"min_gain": 1e6, "trees": 15, "linear_start": False},
        "nn": {"learning_rate": 1e-6, "epochs": 20},
    }
    snapshot, recipe = generated_snapshot("alpha", 3000), Recipe(reverse=poor, diagnostics=False)
    module = count_model(f"reverse-{table}")
    (search,) = module.tuning(recipe, snapshot, Effort(trials=1 if table == "nn" else 3)).searches
    choice = run_search(search)
    assert choice.after < choice.before - 0.01
    if table == "xgb":
        refit = module.fit(choice.apply(recipe), snapshot, YEAR)
        assert refit.measures["held_out_loss"] == pytest.approx(choice.after)
