"""Fitting any model by its recipe, forecasting with it, and storing it."""

import json
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import date
from functools import cache
from typing import cast

from pydantic import ValidationError
from threadpoolctl import ThreadpoolController

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.catalogue import Recipe, check_names, component_class, default_grid, method
from runoff.models.component import Component, Plan
from runoff.models.doubts import runaway_doubts
from runoff.models.forecast import Forecast, Simulation
from runoff.models.recipe import BaseRecipe

FORMAT = 1


@dataclass(frozen=True)
class FittedModel:
    """A recipe with its blanks filled, and what was learned with it."""

    recipe: Recipe
    as_of: date
    components: Mapping[str, Component]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, plan: Plan, as_of: date, components: Mapping[str, Component]) -> "FittedModel":
        """The model that a plan's fits make."""
        return cls(cast(Recipe, plan.recipe), as_of, components, plan.notes)

    def forecast(self, snapshot: Snapshot, simulation: Simulation | None = None) -> Forecast:
        """The future of a snapshot that is no older than the one the model was fitted on."""
        if snapshot.as_of < self.as_of:
            raise InputError(
                f"This model was fitted on data to {self.as_of}, so it cannot value "
                f"{snapshot.as_of} without hindsight. Fit it again at that date."
            )
        model, simulation = method(self.recipe.name), simulation or Simulation()
        with _reproducible():
            forecast = model.forecast(self.recipe, self.components, snapshot, simulation)
        fit_notes = (note for part in self.components.values() for note in part.notes)
        notes = tuple(dict.fromkeys((*self.notes, *fit_notes, *forecast.notes)))
        doubts = (*runaway_doubts(forecast.total.reserve), *forecast.doubts)
        return replace(forecast, notes=notes, doubts=doubts)

    def to_json(self) -> str:
        """The whole model as text."""
        return json.dumps(
            {
                "format": FORMAT,
                "as_of": self.as_of.isoformat(),
                "recipe": self.recipe.model_dump(mode="json"),
                "notes": self.notes,
                "components": {
                    name: {"kind": part.kind, "fit": json.loads(part.model_dump_json())}
                    for name, part in self.components.items()
                },
            }
        )

    @classmethod
    def from_json(cls, text: str) -> "FittedModel":
        """The model that `to_json` wrote."""
        try:
            stored = json.loads(text)
            if stored["format"] != FORMAT:
                raise InputError(
                    f"This model is stored in format {stored['format']}, and this release reads "
                    f"format {FORMAT}. Upgrade runoff."
                )
            recipe = Recipe.model_validate(stored["recipe"])
            check_names(recipe)
            components = {
                name: component_class(part["kind"], recipe).model_validate(part["fit"])
                for name, part in stored["components"].items()
            }
            as_of = date.fromisoformat(stored["as_of"])
            return cls(recipe, as_of, components, tuple(stored["notes"]))
        except (KeyError, TypeError, json.JSONDecodeError, ValidationError) as error:
            raise InputError(
                f"This is not a whole stored model ({error!r}). Use the model.json of a run."
            ) from error


def plan(recipe: BaseRecipe, snapshot: Snapshot) -> Plan:
    """Build the features of the recipe's model."""
    model = method(recipe.name)
    with _reproducible():
        return model.plan(in_periods(recipe, snapshot), snapshot)


def in_periods(recipe: BaseRecipe, snapshot: Snapshot) -> BaseRecipe:
    """The recipe with a `max_development` that was given as a time counted in its periods.

    That settles the grid: the recipe's, or else the model's `default_grid`.
    """
    if recipe.max_development_time is None:
        return recipe
    if recipe.grid:
        return recipe.on_grid(Grid.parse(recipe.grid))
    return recipe.on_grid(default_grid(recipe.name, snapshot))


def fit_component(planned: Callable[[], Component]) -> Component:
    """Make one of a plan's fits."""
    with _reproducible():
        return planned()


def fit(recipe: BaseRecipe, snapshot: Snapshot) -> FittedModel:
    """Fit the recipe's model to what was known at the snapshot's date."""
    planned = plan(recipe, snapshot)
    components = {name: fit_component(each) for name, each in planned.fits.items()}
    return FittedModel.of(planned, snapshot.as_of, components)


def _reproducible() -> AbstractContextManager[object]:
    """One thread for linear algebra: its sums, and so a seed's draws, depend on their number."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - SciPy brings a pool of its own.

    return ThreadpoolController()
