"""Tuning the layers of a hierarchical model (Crevecoeur, Robben and Antonio 2022, section 2.2).

The loss is the held-out deviance under the covariate-shift weights: minus twice the logarithm of
equation 2, up to a constant, for each unit of weight. A claim's rows stay in one fold.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import IntArray
from runoff.models.development.hierarchical.boosted import BoostingData
from runoff.models.development.hierarchical.features.offered import PAYMENTS
from runoff.models.development.hierarchical.features.outcomes import history_names
from runoff.models.development.hierarchical.layers import fit_sample_glm, main_phase
from runoff.models.development.hierarchical.options import (
    AGGREGATE_MODELS,
    HierarchicalRecipe,
    Layer,
)
from runoff.models.development.hierarchical.samples import Sample, claim_folds, select_rows
from runoff.models.development.hierarchical.training import (
    ObservedPanel,
    build_training,
    features_of,
    observe_panel,
)
from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.features.panel import STATIC
from runoff.models.learners.glm import inverse_link
from runoff.models.learners.options import Boosting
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

FEWEST_EVENTS_A_FOLD = 10
MOST_CELLS_OF_A_PAIR = 400
MOST_TREES = 1000
LOSS = "held-out deviance"


def tune_layers(recipe: HierarchicalRecipe, snapshot: Snapshot, effort: Effort) -> Tuning:
    """A search for each layer: of its covariates if it is a GLM, and else of its boosting."""
    if recipe.name in AGGREGATE_MODELS:
        return Tuning(recipe, ())
    listed = {layer.name for layer in recipe.layers or () if layer.covariates is not None}
    observed = observe_panel(recipe, snapshot)
    recipe, layers = observed.recipe, observed.recipe.layers or ()
    candidates = {
        layer.name: _candidates(observed, position, layer.name in listed)
        for position, layer in enumerate(layers)
        if not layer.boosting
    }
    training, _ = build_training(
        observed, {name for names in candidates.values() for name in names}
    )
    searches, notes = [], list(observed.notes)
    for position, layer in enumerate(layers):
        phases = [main_phase(layer)] if layer.boosting else training.phases
        selections = (select_rows(layers, position, phase, training) for phase in phases)
        samples = [
            each.sample
            for each in selections
            if each.sample and _has_enough_events(each.sample, effort)
        ]
        folds = [claim_folds(sample.claim, effort.folds, effort.seed) for sample in samples]
        if not samples:
            notes.append(
                f'The layer "{layer.name}" has too few events, or too few exceptions, for '
                f"{effort.folds} folds, so it is left as it is."
            )
        elif layer.boosting:
            score = partial(
                score_boosting, BoostingData.of(samples[0], layer.covariates or ()), folds[0]
            )
            searches.append(Search(layer.name, score, _tune_boosting(layer, effort)))
        else:
            score = partial(score_covariates, samples, folds, recipe.shrinkage)
            rounds = _select_covariates(layer, candidates[layer.name], samples)
            searches.append(Search(layer.name, score, rounds))
    return Tuning(recipe, tuple(searches), tuple(notes))


def _candidates(observed: ObservedPanel, position: int, is_listed: bool) -> list[str]:
    """The covariates that the settings list for the layer, or else all the usual ones."""
    layers = observed.recipe.layers or ()
    names = features_of([layers[position]])
    if not is_listed:
        names |= {*STATIC, *PAYMENTS.names}
        names |= {name for layer in layers if layer.is_custom for name in history_names(layer)}
        names |= {layer.name for layer in layers[:position]} - {"reopening"}
    return sorted(names - {"development"})


def _has_enough_events(sample: Sample, effort: Effort) -> bool:
    events = np.unique(sample.claim[sample.outcome > 0]).size
    if sample.loss in ("logit", "cloglog"):
        events = min(events, np.unique(sample.claim[sample.outcome == 0]).size)
    return events >= FEWEST_EVENTS_A_FOLD * effort.folds


def score_covariates(
    samples: Sequence[Sample], folds: Sequence[IntArray], shrinkage: bool, trial: Trial
) -> Score:
    """Cross-validate a GLM in each phase, since all phases will share its covariates."""
    losses = np.zeros(int(folds[0].max()) + 1)
    for sample, fold in zip(samples, folds, strict=True):
        for number in range(len(losses)):
            held = sample.take(fold == number)
            glm = fit_sample_glm(
                sample.take(fold != number), trial.settings["covariates"], shrinkage
            ).glm
            mean = inverse_link(held.loss, glm.predictor(held.levels, len(held.outcome)))
            losses[number] += held.mean_deviance(mean) * held.weight.sum()
    total_weight = sum(each.weight.sum() for each in samples)
    return Score(tuple((losses * len(losses) / total_weight).tolist()))


def score_boosting(data: BoostingData, fold: IntArray, trial: Trial) -> Score:
    """Cross-validate boosting, at the number of trees that is best over all folds together."""
    settings, weight, curves = Boosting(**trial.settings), data.sample.weight, []
    for number in range(int(fold.max()) + 1):
        losses: list[float] = []
        is_held = fold == number
        data.grow(settings, 1.0 - is_held, data.validation_set(is_held, losses))
        curves.append(np.array(losses) * weight[is_held].sum() / weight.sum())
    # A fold that stopped early is taken to stay where it stopped.
    longest = max(map(len, curves))
    table = np.array([np.pad(each, (0, longest - len(each)), "edge") for each in curves])
    best = int(table.sum(axis=0).argmin())
    return Score(tuple((table[:, best] * len(curves)).tolist()), {"trees": best + 1})


def _select_covariates(
    layer: Layer, candidates: Sequence[str], samples: Sequence[Sample]
) -> Rounds[Choice]:
    def may_interact(*pair: str) -> bool:
        cells = (np.prod([each.binnings[name].size for name in pair]) for each in samples)
        return bool(max(cells) <= MOST_CELLS_OF_A_PAIR)

    (untuned,) = yield [Trial(UNTUNED, {"covariates": layer.covariates})]
    varying = [name for name in candidates if any(each.terms([name]) for each in samples)]
    selection = yield from forward_selection(["development"], varying, may_interact)
    covariates = ("development", *selection.gains)
    text = "The terms in the order in which they entered, after development. "
    text += "Importance is each one's share of the fall in the held-out deviance."
    if untuned.loss < selection.loss:
        covariates = layer.covariates or ()
        text += " The untuned covariates did better still, so the recipe keeps them."
    terms, falls = list(selection.gains), np.array(list(selection.gains.values()))
    shares = 100 * falls / falls.sum()
    exhibit = Exhibit(
        f"selection-{layer.name}",
        f'Forward selection for the layer "{layer.name}"',
        text if terms else "No covariate lowered the held-out deviance by more than its error.",
        pl.DataFrame({"term": terms, "importance": shares}) if terms else None,
        (Plot("Importance", "", "share of 100", (Series("", terms, shares, "bars"),)),)
        * bool(terms),
    )
    apply = partial(_with_layer, layer.name, {"covariates": covariates})
    after = min(untuned.loss, selection.loss)
    return Choice(untuned.loss, after, ", ".join(covariates), apply, (exhibit,))


def _suggest_boosting(untuned: Mapping[str, Any], trial: "optuna.Trial") -> dict[str, Any]:
    """Two digits are as much as matters, and keep the recipe readable."""
    settings = {
        "learning_rate": trial.suggest_float("learning_rate", 0.05, 0.3, log=True),
        "min_rows": trial.suggest_float("min_rows", 20, 1000, log=True),
        "subsample": trial.suggest_float("subsample", 0.5, 1.0),
        "l2": trial.suggest_float("l2", 0.1, 1000, log=True),
    }
    rounded = {name: float(f"{value:.2g}") for name, value in settings.items()}
    return {**untuned, "trees": MOST_TREES, "depth": trial.suggest_int("depth", 1, 5), **rounded}


def _tune_boosting(layer: Layer, effort: Effort) -> Rounds[Choice]:
    untuned = (layer.boosting or Boosting()).model_dump()
    tried = yield from optuna_search(untuned, partial(_suggest_boosting, untuned), effort)
    trial, score = best_of(tried)
    settings = Boosting(**{**trial.settings, **score.found})
    rows = [
        {"trial": t.name, "deviance": f"{s.loss:.5f}", **t.settings, **s.found} for t, s in tried
    ]
    exhibit = Exhibit(
        f"boosting-{layer.name}",
        f'Boosting for the layer "{layer.name}"',
        "The five best trials. Each is scored at the number of trees that suits it best.",
        pl.DataFrame([rows[k] for k in np.argsort([s.loss for _, s in tried], stable=True)[:5]]),
        (progress_plot(tried, LOSS),),
    )
    summary = ", ".join(f"{name} {value:g}" for name, value in settings.model_dump().items())
    apply = partial(_with_layer, layer.name, {"boosting": settings, "early_stopping": False})
    return Choice(tried[0][1].loss, score.loss, summary, apply, (exhibit,))


def _with_layer(
    name: str, changes: Mapping[str, Any], recipe: HierarchicalRecipe
) -> HierarchicalRecipe:
    layers = (
        each.model_copy(update=changes) if each.name == name else each
        for each in recipe.layers or ()
    )
    return recipe.model_copy(update={"layers": tuple(layers)})
