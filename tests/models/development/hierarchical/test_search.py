"""`runoff tune`, and the searches behind it."""

import json
import pickle
from functools import cache

import numpy as np
import polars as pl
import pytest
from markov import AS_OF, markov_tables
from support import ledger_of, run_command

from runoff.data_contracts.errors import ModelError, SettingsError
from runoff.models.catalogue import Recipe
from runoff.models.counts.odp import model as odp
from runoff.models.development.hierarchical.samples import claim_folds
from runoff.models.forecast import Simulation
from runoff.models.model import plan
from runoff.models.tuning.search import (
    Choice,
    Effort,
    Score,
    Search,
    Trial,
    Tuning,
    plan_tuning,
    run_search,
)
from runoff.models.tuning.strategies import best_of, optuna_search
from runoff.tasks import tune as tuning
from runoff.tasks.platform import tracking
from runoff.tasks.settings.file import load_settings
from runoff.tasks.settings.options import with_options

LAYERS = [
    {"name": "settlement", "covariates": ["a"]},
    {"name": "payment", "covariates": ["a"]},
    {"name": "size", "covariates": ["a", "b", "noise"]},
]


@cache
def tables(count=1500):
    """Sizes are doubled by `a`, and quadrupled again where `b` holds too."""
    claims, transactions = markov_tables(count)
    draws = np.random.default_rng(1).choice(["no", "yes"], (3, count))
    claims = claims.with_columns(a=draws[0], b=draws[1], noise=draws[2])
    factor = pl.when(a="yes", b="yes").then(8).when(a="yes").then(2).otherwise(1)
    rows = transactions.join(claims, on="claim_id").with_columns(paid=pl.col("paid") * factor)
    return claims, rows.select(transactions.columns)


@cache
def snapshot():
    return ledger_of(*tables()).as_of(AS_OF)


def size_search(name="hierarchical-glm", trials=4, folds=5):
    recipe = Recipe(name=name, grid="year", layers=LAYERS)
    planned = plan_tuning(recipe, snapshot(), Effort(folds, trials), only=["size"])
    return planned.recipe, planned.searches[0]


def test_forward_selection_finds_the_true_terms_in_order():
    recipe, search = size_search()
    choice = run_search(search)
    assert choice.apply(recipe).layers[2].covariates == ("development", "a", "b", "a*b")
    assert choice.after < choice.before
    assert choice.exhibits[0].table["importance"].sum() == pytest.approx(100)


def test_the_loss_is_the_weighted_deviance_of_held_out_claims():
    """Without covariates each fold is predicted by the weighted mean of the others."""
    search = size_search()[1]
    (samples, folds, _), total, weight = search.score.args, 0, 0
    for sample, fold in zip(samples, folds, strict=True):
        for held in (fold == number for number in range(5)):
            ratio = sample.outcome[held] / np.average(
                sample.outcome[~held], weights=sample.weight[~held]
            )
            total += sample.weight[held] @ (2 * (ratio - 1 - np.log(ratio)))
        weight += sample.weight.sum()
    assert np.ptp(samples[1].weight) > 1
    assert search.score(Trial("", {"covariates": ()})).loss == pytest.approx(total / weight, 1e-4)


def test_a_claim_stays_in_one_fold():
    claim = np.random.default_rng(0).integers(1000, size=5000)
    folds = pl.DataFrame({"claim": claim, "fold": claim_folds(claim, 5, seed=3)}).unique()
    assert folds["claim"].is_unique().all()
    assert np.ptp(folds["fold"].value_counts()["count"].to_numpy()) <= 1


def test_optuna_tunes_boosting_alike_on_any_number_of_threads():
    results = [tuning.search(size_search("hierarchical-gbm")[1], threads) for threads in (1, 3)]
    assert results[0].tried == results[1].tried and len(results[0].tried) == 5
    choice, recipe = results[0].choice, size_search("hierarchical-gbm")[0]
    layer = choice.apply(recipe).layers[2]
    assert choice.after == min(score.loss for _, score in results[0].tried) <= choice.before
    assert 1 < layer.boosting.trees < 1000 and not layer.early_stopping
    # The deviance of a gamma with shape 2 about its true mean.
    assert choice.after == pytest.approx(0.54, abs=0.05)


@pytest.mark.parametrize("name", ["hierarchical-glm", "hierarchical-gbm"])
def test_a_trial_can_be_sent_to_another_machine(name):
    search = size_search(name, folds=2)[1]
    (trial,) = next(search.rounds)
    score, sent = pickle.loads(pickle.dumps((search.score, trial)))
    assert score(sent) == search.score(trial)


def test_a_count_model_plugs_in_its_own_search(monkeypatch):
    def rounds(effort):
        tried = yield from optuna_search(
            {"x": 0}, lambda t: {"x": t.suggest_int("x", 1, 99)}, effort
        )
        trial, score = best_of(tried)
        change = {"max_development": trial.settings["x"]}
        return Choice(tried[0][1].loss, score.loss, "", lambda r: r.model_copy(update=change))

    def offer(recipe, _snapshot, effort):
        search = Search("counts", lambda t: Score(((t.settings["x"] - 40) ** 2,)), rounds(effort))
        return Tuning(recipe, (search,))

    monkeypatch.setattr(odp, "tuning", offer, raising=False)
    planned = plan_tuning(Recipe(name="double-chain-ladder"), snapshot(), Effort())
    assert run_search(planned.searches[0]).apply(planned.recipe).max_development == pytest.approx(
        40, abs=3
    )


def test_what_cannot_be_tuned_says_why():
    with pytest.raises(SettingsError, match="has nothing to tune"):
        plan_tuning(Recipe(name="chain-ladder"), snapshot(), Effort())
    with pytest.raises(SettingsError, match="not among the searches: settlement, payment, size"):
        plan_tuning(Recipe(name="hierarchical-glm"), snapshot(), Effort(), only=["sizes"])
    with pytest.raises(ModelError, match="too few events"):
        plan_tuning(Recipe(name="hierarchical-glm"), ledger_of(*tables(30)).as_of(AS_OF), Effort())


@pytest.fixture
def ledger(tmp_path):
    for name, table in zip(("claims", "transactions"), tables(), strict=True):
        table.write_csv(tmp_path / f"{name}.csv")
    layers = "".join(
        f"[[model.layers]]\nname = '{each['name']}'\ncovariates = {each['covariates']}\n"
        for each in LAYERS
    )
    (tmp_path / "runoff.toml").write_text(f"[model]\nname = 'hierarchical-glm'\n{layers}")
    return tmp_path


def test_the_command_writes_a_recipe_that_other_commands_take(ledger):
    out = ledger / "tuned"
    done = run_command("tune", ledger, "--as-of", AS_OF, "--out", out, "--folds", 3, "--untracked")
    assert done.status == 0 and "size: development, a, b, a*b" in done.out
    trials = pl.read_csv(out / "trials.csv")
    assert trials["search"].unique(maintain_order=True).to_list() == [
        each["name"] for each in LAYERS
    ]
    assert json.loads(trials["settings"][1]) == {"covariates": ["development"]}
    assert "Forward selection" in (out / "report.html").read_text()
    recipe = with_options(load_settings(ledger), model=str(out / "recipe.toml")).model
    assert recipe.layers[2].covariates == ("development", "a", "b", "a*b")
    assert plan(recipe, snapshot()).recipe == recipe
    check = json.loads((out / "summary.json").read_text())["check"]
    assert len(check["replays"]) == 3 and check["verdict"] in done.out
    assert check["verdict"] in (out / "report.html").read_text()


def test_a_recipe_that_does_worse_from_earlier_dates_is_said_to(tmp_path):
    """The "tuned" recipe stops paying after two years, so it falls far short."""
    ledger, plain = ledger_of(*tables()), Recipe(name="hierarchical-glm", layers=LAYERS)
    short = Choice(1.0, 0.9, "", lambda recipe: recipe.model_copy(update={"max_development": 2}))
    searches = [tuning.SearchResult("size", [(Trial("short", {}), Score((0.9,)))], short)]
    check = tuning.check(plain, searches, ledger, snapshot(), Simulation())
    result = tuning.TuningResult(plain, searches, AS_OF, Effort(), (), (), check)
    tuning.publish(result, tmp_path / "out")
    rows = ledger.transactions.with_columns(
        accident=ledger.claims["accident_date"].gather(ledger.transactions["claim"])
    )
    for replay in check.replays:
        since = rows.filter(pl.col("accident") <= replay.since, pl.col("date") > replay.since)
        paid = since.filter(pl.col("date") <= AS_OF)["paid"].sum()
        assert replay.tuned.actual == pytest.approx(paid)
    assert "Warning: The untuned recipe did better" in result.summary()
    assert "The untuned recipe did better" in (tmp_path / "out" / "report.html").read_text()
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["check"][
        "untuned_did_better"
    ]


@pytest.mark.parametrize(
    ("option", "message"),
    [
        (["--folds", 1], "Choose from 2 to 20"),
        (["--trials", 0], "Choose from 1"),
        (["--model", "absent.toml"], "no file with a [model] table"),
    ],
)
def test_a_bad_option_is_refused_before_any_work(ledger, option, message):
    done = run_command("tune", ledger, "--as-of", AS_OF, "--out", ledger / "tuned", *option)
    assert done.status == 2 and message in done.error and not (ledger / "tuned").exists()


@pytest.mark.slow
def test_mlflow_has_a_run_for_each_trial(ledger, monkeypatch):
    monkeypatch.setenv("RUNOFF_HOME", str(ledger / "home"))
    out = ledger / "tuned"
    assert run_command("tune", ledger, "--as-of", AS_OF, "--out", out, "--only", "size").status == 0
    client, experiment = tracking.open_experiment("tune")
    runs = client.search_runs([experiment])
    (search,) = (run for run in runs if run.info.run_name == "size")
    losses = {
        run.info.run_name: run.data.metrics["loss"]
        for run in runs
        if run.data.tags.get("mlflow.parentRunId") == search.info.run_id
    }
    assert losses == pytest.approx(
        dict(pl.read_csv(out / "trials.csv").select("trial", "loss").rows())
    )
    assert client.get_run(search.data.tags["mlflow.parentRunId"]).data.tags["prefect.flow_run_id"]
