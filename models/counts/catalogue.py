"""The count models by name. Each is a module, imported when first asked for."""

from importlib import import_module
from typing import Protocol, cast

from runoff.data_contracts.errors import SettingsError, suggest
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.data_contracts.recipe import Recipe
from runoff.models.counts.unreported import CountFit

COUNT_MODELS = {
    "odp": "runoff.models.counts.odp",
    "bornhuetter-ferguson": "runoff.models.counts.bornhuetter_ferguson",
    "reverse-cox": "runoff.models.counts.reverse.cox",
    "reverse-xgb": "runoff.models.counts.reverse.xgb",
    "reverse-nn": "runoff.models.counts.reverse.nn",
    "policy-em": "runoff.models.counts.policy_em.model",
    "thinned-poisson": "runoff.models.counts.thinned_poisson",
}


class CountModel(Protocol):
    """The one function of a count model's module."""

    def fit(self, recipe: Recipe, snapshot: Snapshot, grid: Grid) -> CountFit:
        """Learn how claims are reported."""


def count_model(name: str) -> CountModel:
    """The count model of this name."""
    return cast(CountModel, import_module(count_module(name)))


def count_module(name: str) -> str:
    """The name of this count model's module."""
    if name not in COUNT_MODELS:
        raise SettingsError(f'There is no count model "{name}". {suggest(name, COUNT_MODELS)}')
    return COUNT_MODELS[name]
