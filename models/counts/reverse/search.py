"""The search of `runoff tune`: the Cox model's covariates, or the other learners' settings.

The loss is minus the held-out log partial likelihood, for each report.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from runoff.data_contracts.ledger import Snapshot
from runoff.models.counts.reverse.hazard import Hazard
from runoff.models.counts.reverse.learners import network, splines, trees
from runoff.models.counts.reverse.model import Learner, held_out_losses
from runoff.models.counts.reverse.options import ReverseHazards, ReverseRecipe
from runoff.models.counts.reverse.sample import Sample, build_sample
from runoff.models.exhibit import Exhibit
from runoff.models.tuning.search import (
    UNTUNED,
    Choice,
    Effort,
    Rounds,
    Score,
    Search,
    Trial,
    Tuning,
)
from runoff.models.tuning.strategies import best_of, forward_selection, optuna_search, progress_plot

if TYPE_CHECKING:
    import optuna

NAME = "counts"


def tune_cox(recipe: ReverseRecipe, snapshot: Snapshot, effort: Effort) -> Tuning:
    """Forward selection of covariates. The penalties are learned within each fit."""

    def score(trial: Trial) -> Score:
        settings = recipe.reverse.model_copy(update=trial.settings)
        sample = build_sample(settings, snapshot, effort.folds, effort.seed)
        return _score(splines.learn, settings, sample)

    sample = build_sample(recipe.reverse, snapshot, effort.folds, effort.seed)
    rounds = _select(recipe.reverse, [each.name for each in sample.features])
    return _tuning_of(recipe, sample, Search(NAME, score, rounds))


def tune_settings(table: str, recipe: ReverseRecipe, snapshot: Snapshot, effort: Effort) -> Tuning:
    """A search by Optuna of the table `xgb` or `nn`."""
    learn, suggest = _SEARCHES[table]
    sample = build_sample(recipe.reverse, snapshot, effort.folds, effort.seed)

    def score(trial: Trial) -> Score:
        return _score(learn, _with_table(table, trial.settings, recipe).reverse, sample)

    untuned = getattr(recipe.reverse, table).model_dump()
    return _tuning_of(recipe, sample, Search(NAME, score, _search(table, untuned, suggest, effort)))


def _tuning_of(recipe: ReverseRecipe, sample: Sample, search: Search) -> Tuning:
    if sample.features:
        return Tuning(recipe, (search,), sample.notes)
    reason = "The count model has no covariates to learn from, so it is left as it is."
    return Tuning(recipe, (), (*sample.notes, reason))


def _score(learn: Learner, settings: ReverseHazards, sample: Sample) -> Score:
    hazard = Hazard.of(sample, learn(settings, sample) if sample.features else None)
    return Score(tuple(held_out_losses(sample, hazard).tolist()))


def _select(settings: ReverseHazards, names: list[str]) -> Rounds[Choice]:
    (untuned,) = yield [Trial(UNTUNED, {"covariates": tuple(names)})]
    selection = yield from forward_selection(settings.linear, names, lambda *_: False)
    chosen = (*settings.linear, *selection.gains) if selection.loss <= untuned.loss else (*names,)
    table = pl.DataFrame(
        {"covariate": list(selection.gains), "gain_a_1000_reports": list(selection.gains.values())},
        schema={"covariate": pl.String, "gain_a_1000_reports": pl.Float64},
    ).with_columns(pl.col(pl.Float64) * 1000)
    text = "The covariates in the order in which they entered, and the held-out log-likelihood "
    text += "that each added. If all of them together did better still, the recipe keeps them all."
    exhibit = Exhibit("selection-counts", "Forward selection for reporting delays", text, table)
    after, summary = min(untuned.loss, selection.loss), ", ".join(chosen) or "no covariates"
    return Choice(untuned.loss, after, summary, partial(_with, {"covariates": chosen}), (exhibit,))


def _search(
    table: str,
    untuned: Mapping[str, Any],
    suggest: Callable[["optuna.Trial"], dict[str, Any]],
    effort: Effort,
) -> Rounds[Choice]:
    def rounded(trial: "optuna.Trial") -> dict[str, Any]:
        """Two digits are as much as matters, and keep the recipe readable."""
        drawn = suggest(trial).items()
        return {
            **untuned,
            **{k: float(f"{v:.2g}") if isinstance(v, float) else v for k, v in drawn},
        }

    tried = yield from optuna_search(untuned, rounded, effort)
    trial, score = best_of(tried)
    best = (tried[k] for k in np.argsort([each.loss for _, each in tried], stable=True)[:5])
    exhibit = Exhibit(
        "settings-counts",
        "Settings for reporting delays",
        "The five best trials.",
        pl.DataFrame([{"trial": t.name, "loss": f"{s.loss:.5f}", **t.settings} for t, s in best]),
        (progress_plot(tried, "held-out loss"),),
    )
    summary = ", ".join(f"{name} {value}" for name, value in trial.settings.items())
    apply = partial(_with_table, table, trial.settings)
    return Choice(tried[0][1].loss, score.loss, summary, apply, (exhibit,))


def _with(changes: Mapping[str, Any], recipe: ReverseRecipe) -> ReverseRecipe:
    return recipe.model_copy(update={"reverse": recipe.reverse.model_copy(update=changes)})


def _with_table(table: str, values: Mapping[str, Any], recipe: ReverseRecipe) -> ReverseRecipe:
    return _with({table: getattr(recipe.reverse, table).model_copy(update=values)}, recipe)


def _suggest_trees(trial: "optuna.Trial") -> dict[str, Any]:
    return {
        "learning_rate": trial.suggest_float("learning_rate", 0.05, 0.5, log=True),
        "depth": trial.suggest_int("depth", 1, 6),
        "min_rows": trial.suggest_float("min_rows", 5, 500, log=True),
        "subsample": trial.suggest_float("subsample", 0.5, 1.0),
        "l2": trial.suggest_float("l2", 1, 1000, log=True),
        "min_gain": trial.suggest_float("min_gain", 0, 20),
    }


def _suggest_network(trial: "optuna.Trial") -> dict[str, Any]:
    return {
        "layers": trial.suggest_int("layers", 1, 4),
        "nodes": trial.suggest_int("nodes", 2, 32, log=True),
        "activation": trial.suggest_categorical("activation", ["tanh", "relu"]),
        "learning_rate": trial.suggest_float("learning_rate", 0.005, 0.1, log=True),
        "penalty": trial.suggest_float("penalty", 0.1, 30, log=True),
        "ridge_share": trial.suggest_float("ridge_share", 0, 1),
    }


_SEARCHES: dict[str, tuple[Learner, Callable[["optuna.Trial"], dict[str, Any]]]] = {
    "xgb": (trees.learn, _suggest_trees),
    "nn": (network.learn, _suggest_network),
}
