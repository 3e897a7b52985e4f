"""Filling the blanks of a hierarchical recipe, and checking the covariates that it names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from runoff.data_contracts.errors import SettingsError
from runoff.data_contracts.grid import Grid
from runoff.models.development.hierarchical.features.offered import histories
from runoff.models.development.hierarchical.features.outcomes import history_names, previous_name
from runoff.models.development.hierarchical.options import (
    AGGREGATE_MODELS,
    BY_AGE,
    EVENT_OF,
    HierarchicalRecipe,
    Layer,
)
from runoff.models.features.panel import CLOCKS, PAPER_NAMES, STATIC
from runoff.models.features.terms import expand_terms
from runoff.models.learners.options import Boosting, Link

BOOSTED_MODEL = "hierarchical-gbm"
USUAL_LAYERS = (Layer(name="settlement"), Layer(name="payment"), Layer(name="size"))
# Further columns of the panel, and the components that are no layers.
_RESERVED = ("claim", "is_observed", "payments", "counts", "prices")


@dataclass(frozen=True)
class CovariateNames:
    """The covariates that any layer may use, the ledger's among them, and their other names."""

    features: tuple[str, ...]
    ledger: tuple[str, ...]
    aliases: Mapping[str, str]

    @classmethod
    def of(cls, recipe: HierarchicalRecipe, grid: Grid, ledger: Sequence[str]) -> "CovariateNames":
        """For this recipe on a ledger with these covariates."""
        offered = histories(recipe, grid)
        history = [name for each in offered for name in each.names]
        built_in = (*CLOCKS, *STATIC, "fast_report", "time_closed", *history)
        custom = [layer for layer in recipe.layers or () if layer.is_custom]
        added = [name for layer in custom for name in (layer.name, *history_names(layer))]
        taken = [*built_in, *ledger, *_RESERVED, *(layer.name for layer in custom)]
        if clashes := [name for name in added if taken.count(name) > 1]:
            raise SettingsError(
                f'[model] layers: "{clashes[0]}" is already the name of a covariate. Rename the '
                f"layer, or if it is that column, list it under [ledger] as events."
            )
        aliases = PAPER_NAMES | {k: v for each in offered for k, v in each.aliases.items()}
        aliases = {alias: name for alias, name in aliases.items() if alias not in ledger}
        # A ledger's column takes the place of any further feature of the same name.
        features = dict.fromkeys(name for name in built_in if not name.startswith("_"))
        return cls(tuple(features | dict.fromkeys(ledger)), tuple(ledger), aliases)

    def known_after(self, earlier: Sequence[Layer]) -> list[str]:
        """What a layer may use when these come before it."""
        outcomes = (layer.name for layer in earlier if layer.name != "reopening")
        return [*self.features, *outcomes]


def with_layers(recipe: HierarchicalRecipe) -> HierarchicalRecipe:
    """The recipe with the layers that its name stands for, where it has none."""
    if recipe.name in AGGREGATE_MODELS:
        update = {"layers": AGGREGATE_MODELS[recipe.name], "shift_weights": False}
        return recipe.model_copy(update=update)
    return recipe.model_copy(update={"layers": recipe.layers or USUAL_LAYERS})


def has_settlement(recipe: HierarchicalRecipe) -> bool:
    """Whether the model tells open claims from closed ones."""
    return any(layer.name == "settlement" for layer in recipe.layers or ())


def complete_layers(
    recipe: HierarchicalRecipe, past: pl.DataFrame, available: CovariateNames, grid: Grid
) -> tuple[tuple[Layer, ...], tuple[str, ...]]:
    """The layers with all their choices made, and the names of those that the data called for.

    Recoveries and reopenings that are on file get their layers even if the recipe lists none:
    leaving them out would change the reserve without a sign.
    """
    layers = list(recipe.layers or ())
    names, added = {layer.name for layer in layers}, []
    if "reopening" not in names and past["reopening"].any():
        layers.insert(0, Layer(name="reopening"))
        added.append("reopening")
    if "recovery" not in names and past["recovery"].any():
        covariates = BY_AGE if recipe.name in AGGREGATE_MODELS else None
        layers += [
            Layer(name=name, covariates=covariates) for name in ("recovery", "recovery_size")
        ]
        added.append("recovery")
    complete = []
    for position, layer in enumerate(layers):
        is_boosted = layer.boosting or recipe.name == BOOSTED_MODEL
        learner = layer.learner or ("xgboost" if is_boosted else "glm")
        wanted = layer.covariates
        if wanted is None:
            given = (*available.ledger, *recipe.claim_score.layer_scores)
            wanted = _default_covariates(layers, position, given, grid)
        terms = _terms(wanted, layers, position, available)
        choices = {
            "family": layer.distribution,
            "link": _link(layer, learner),
            "learner": learner,
            "boosting": layer.boosting or Boosting() if learner == "xgboost" else None,
            # Trees find their own interactions.
            "covariates": tuple(term for term in terms if learner == "glm" or "*" not in term),
        }
        complete.append(layer.model_copy(update=choices))
    return tuple(complete), tuple(added)


def _link(layer: Layer, learner: str) -> Link:
    if layer.distribution != "bernoulli":
        return "log"
    if learner == "glm":
        return layer.link or ("cloglog" if layer.name == "settlement" else "logit")
    if layer.link == "cloglog":
        raise SettingsError(
            f'[model] layer "{layer.name}": a boosted layer has the logit link. Remove the link, '
            'or set learner = "glm".'
        )
    return "logit"


def _default_covariates(
    layers: Sequence[Layer], position: int, covariates: Sequence[str], grid: Grid
) -> tuple[str, ...]:
    layer, earlier = layers[position], [each.name for each in layers[:position]]
    # A user's layer would change nothing unless the others use it, as soon as they can.
    custom = [
        each.name if each.name in earlier else previous_name(each)
        for each in layers
        if each.is_custom and not (each is layer and layer.lasting)
    ]
    if layer.name == "reopening":
        return ("development", "time_closed", "cumulative_paid", *covariates, *custom)
    # In a long period, the day of reporting says much about how old the claim really is.
    age = "development*first_exposure" if grid.years >= 0.5 else "first_exposure"
    history = ("cumulative_paid", "previous_paid")
    settling = ("settlement",) if "settlement" in earlier else ()
    if settling and EVENT_OF.get(layer.name) == "payment":
        settling = ("settlement*cumulative_paid",)
    return ("development", age, "reporting_delay", *covariates, *history, *settling, *custom)


def _terms(
    wanted: Sequence[str], layers: Sequence[Layer], position: int, available: CovariateNames
) -> tuple[str, ...]:
    """The terms of a layer's covariates, which may use only the outcomes of earlier layers."""
    where = f'[model] layer "{layers[position].name}"'
    known, later = available.known_after(layers[:position]), [e.name for e in layers[position:]]
    terms = expand_terms(wanted, [*known, *later], where, available.aliases)
    if early := [name for name in terms if name in later]:
        raise SettingsError(
            f'{where}: "{early[0]}" is not yet known when this layer is drawn. '
            "Put its layer earlier, or leave it out."
        )
    return terms
