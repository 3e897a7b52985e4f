"""The models by name, and the recipe that holds the options of them all.

A model is a module, imported when first asked for. Its options are in the `options.py` beside it.
"""

from collections.abc import Mapping
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Protocol, cast

from pydantic import create_model

from runoff.data_contracts.errors import require_known
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.component import Component, Plan
from runoff.models.forecast import Forecast, Simulation
from runoff.models.recipe import BaseRecipe
from runoff.models.unreported import CountFit

CLAIM_MODELS = {
    "aalen-johansen": "runoff.models.development.aalen_johansen.model",
    "auto": "runoff.models.auto.model",
    "projection": "runoff.models.development.projection.model",
    "hierarchical-glm": "runoff.models.development.hierarchical.model",
    "hierarchical-gbm": "runoff.models.development.hierarchical.model",
    "double-chain-ladder": "runoff.models.development.hierarchical.model",
    "collective-reserving": "runoff.models.development.hierarchical.model",
    "mcube": "runoff.models.development.mcube.model",
    "claim-score": "runoff.models.development.claim_score.model",
    "odm": "runoff.models.development.odm.model",
}

TRIANGLE_MODELS = dict.fromkeys(
    (
        "chain-ladder",
        "odp-bootstrap",
        "gamma-glm",
        "bornhuetter-ferguson",
        "expected-loss-ratio",
        "benktander",
        "cape-cod",
        "munich",
        "berquist-sherman",
        "apc",
        "clmplus-a",
        "clmplus-ac",
        "clmplus-ap",
        "clmplus-apc",
        "best",
        "standard",
    ),
    "runoff.models.triangles.model",
)

MODELS = CLAIM_MODELS | TRIANGLE_MODELS
# Where the models' grids are chosen. Like the models, it is imported when first asked for.
GRAIN = "runoff.models.features.grain"

COUNT_MODELS = {
    "odp": "runoff.models.counts.odp.model",
    "bornhuetter-ferguson": "runoff.models.counts.bornhuetter_ferguson.model",
    "reverse-cox": "runoff.models.counts.reverse.cox",
    "reverse-xgb": "runoff.models.counts.reverse.xgb",
    "reverse-nn": "runoff.models.counts.reverse.nn",
    "policy-em": "runoff.models.counts.policy_em.model",
    "thinned-poisson": "runoff.models.counts.thinned_poisson.model",
}


def _recipe_parts() -> tuple[type[BaseRecipe], ...]:
    """The subclasses of `BaseRecipe` in the models' options, but for those that others extend."""
    modules = (*MODELS.values(), *COUNT_MODELS.values())
    beside = dict.fromkeys(f"{module.rpartition('.')[0]}.options" for module in modules)
    parts = dict.fromkeys(
        each
        for name in filter(find_spec, beside)
        for each in vars(import_module(name)).values()
        if isinstance(each, type) and issubclass(each, BaseRecipe)
    )
    return tuple(part for part in parts if not any(part in each.__mro__[1:] for each in parts))


if TYPE_CHECKING:

    class Recipe(BaseRecipe, Any):
        """The type checker cannot see the parts, so it is told that any may be there."""

else:
    Recipe = create_model("Recipe", __base__=_recipe_parts(), __module__=__name__)


class Method(Protocol):
    """The two functions of a model's module."""

    def plan(self, recipe: BaseRecipe, snapshot: Snapshot) -> Plan:
        """Build the features and say what is to be fitted."""

    def forecast(
        self,
        recipe: BaseRecipe,
        components: Mapping[str, Component],
        snapshot: Snapshot,
        simulation: Simulation,
    ) -> Forecast:
        """Forecast the snapshot's future with the plan's recipe and its fitted components."""


class CountModel(Protocol):
    """The one function of a count model's module."""

    def fit(self, recipe: BaseRecipe, snapshot: Snapshot, grid: Grid) -> CountFit:
        """Learn how claims are reported."""


def method(name: str) -> Method:
    """The model of this name."""
    return cast(Method, import_module(_module(name, MODELS, "model")))


def default_grid(name: str, snapshot: Snapshot) -> Grid:
    """What the model's own `default_grid` gives if it has one, or else the usual choice."""
    usual = import_module(GRAIN).choose_grid
    return cast(Grid, getattr(method(name), "default_grid", usual)(snapshot))


def count_model(name: str) -> CountModel:
    """The count model of this name."""
    return cast(CountModel, import_module(_module(name, COUNT_MODELS, "count model")))


def check_names(recipe: BaseRecipe) -> None:
    """Refuse a recipe that names an unknown model or count model."""
    _module(recipe.name, MODELS, "model")
    _module(recipe.counts, COUNT_MODELS, "count model")


def component_class(kind: str, recipe: BaseRecipe) -> type[Component]:
    """The class of a stored component. Importing a model makes its kinds known."""
    for module in (MODELS[recipe.name], COUNT_MODELS[recipe.counts], *COUNT_MODELS.values()):
        if kind not in Component.kinds:
            import_module(module)
    return Component.kinds[kind]


def _module(name: str, modules: Mapping[str, str], what: str) -> str:
    require_known([name], modules, f"There is no {what}")
    return modules[name]
