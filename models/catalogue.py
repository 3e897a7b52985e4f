"""The models by name. Each is a module, imported when first asked for."""

from collections.abc import Mapping
from importlib import import_module
from typing import Protocol, cast

from runoff.data_contracts.errors import SettingsError, suggest
from runoff.data_contracts.ledger import Snapshot
from runoff.data_contracts.recipe import Recipe
from runoff.models.component import Component, Plan
from runoff.models.counts.catalogue import count_module
from runoff.models.forecast import Forecast, Simulation

CLAIM_MODELS = {
    "aalen-johansen": "runoff.models.development.aalen_johansen.model",
    "auto": "runoff.models.auto.model",
    "projection": "runoff.models.development.projection.model",
    "hierarchical-glm": "runoff.models.development.hierarchical",
    "hierarchical-gbm": "runoff.models.development.hierarchical",
    "double-chain-ladder": "runoff.models.development.hierarchical",
    "collective-reserving": "runoff.models.development.hierarchical",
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
        "apc",
        "clmplus-a",
        "clmplus-ac",
        "clmplus-ap",
        "clmplus-apc",
        "best",
    ),
    "runoff.models.triangles.model",
)

MODELS = CLAIM_MODELS | TRIANGLE_MODELS


class Method(Protocol):
    """The two functions of a model's module."""

    def plan(self, recipe: Recipe, snapshot: Snapshot) -> Plan:
        """Build the features and say what is to be fitted."""

    def forecast(
        self,
        recipe: Recipe,
        components: Mapping[str, Component],
        snapshot: Snapshot,
        simulation: Simulation,
    ) -> Forecast:
        """Forecast the snapshot's future with the plan's recipe and its fitted components."""


def method(name: str) -> Method:
    """The model of this name."""
    return cast(Method, import_module(_module(name)))


def check_names(recipe: Recipe) -> None:
    """Refuse a recipe that names an unknown model or count model."""
    _module(recipe.name)
    count_module(recipe.counts)


def _module(name: str) -> str:
    if name not in MODELS:
        raise SettingsError(f'There is no model "{name}". {suggest(name, MODELS)}')
    return MODELS[name]


def reported_claims_only(recipe: Recipe) -> bool:
    """Whether the total of this recipe's forecast leaves out the claims not yet reported."""
    return recipe.name in TRIANGLE_MODELS and recipe.triangle.origin == "report"
