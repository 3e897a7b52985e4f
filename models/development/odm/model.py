"""`odm`: the development model of Crevecoeur, Antonio, Desmedt and Masquelein (2023)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.catalogue import count_model
from runoff.models.component import Component, Plan
from runoff.models.development.odm import program
from runoff.models.development.odm.evolution import forecast_exhibits
from runoff.models.development.odm.feedback import Feedback, fit_feedback
from runoff.models.development.odm.layers import OdmLayerFit, fit_layer
from runoff.models.development.odm.options import OdmRecipe
from runoff.models.development.odm.recipes import MIN_MOVEMENT, Spec, layers_of
from runoff.models.development.odm.training import Training, build_training
from runoff.models.development.run_off import cut_off_notes
from runoff.models.features.grain import choose_grid, grid_notes
from runoff.models.features.panel import feature_name
from runoff.models.forecast import Forecast, Future, Groups, Simulation
from runoff.models.simulation import engine
from runoff.models.unreported import CountFit


@dataclass(frozen=True)
class _SharedFit:
    """A layer's fit, made once though the check of the feedback needs it too."""

    recipe: OdmRecipe
    layer: Spec
    training: Training

    @cached_property
    def _fit(self) -> OdmLayerFit:
        return fit_layer(self.recipe, self.layer, self.training)

    def __call__(self) -> OdmLayerFit:
        return self._fit


def plan(recipe: OdmRecipe, snapshot: Snapshot) -> Plan:
    """Plan a fit of the counts, of each layer that the ledger shows, and of the feedback."""
    grid = Grid.parse(recipe.grid) if recipe.grid else choose_grid(snapshot)
    own = recipe.odm
    name = own.recipe or ("insurance" if own.priority is None else "reinsurance")
    least = MIN_MOVEMENT[name] if own.min_movement is None else own.min_movement
    own = own.model_copy(update={"recipe": name, "min_movement": least})
    recipe = recipe.model_copy(update={"grid": str(grid), "odm": own})
    listed = layers_of(own, [feature_name(name) for name in snapshot.covariates.columns])
    training = build_training(recipe, snapshot, grid)
    layers = {each: _SharedFit(recipe, each, training) for each in listed if _shows(training, each)}
    fits: dict[str, Callable[[], Component]] = {
        "counts": partial(count_model(recipe.counts).fit, recipe, snapshot, grid),
        **{layer.name: fit for layer, fit in layers.items()},
        "feedback": partial(fit_feedback, recipe, layers, training, snapshot.as_of),
    }
    return Plan(recipe, fits, (*grid_notes(snapshot, grid), *training.notes))


def _shows(training: Training, layer: Spec) -> bool:
    """An event that never happened needs no layer, unless its absence is what lowers a reserve."""
    outcomes = training.past[layer.outcome].to_numpy()[training.rows(layer)]
    return bool(outcomes.size if layer.outcome == "change_reserve_pos" else outcomes.any())


def forecast(
    recipe: OdmRecipe,
    components: Mapping[str, Component],
    snapshot: Snapshot,
    simulation: Simulation,
) -> Forecast:
    """Draw each path's unreported claims, and develop them and the reported ones."""
    grid = Grid.parse(str(recipe.grid))
    unreported = cast(CountFit, components["counts"]).draw(recipe, snapshot, simulation)
    latest = grid.period_of(snapshot.as_of, unreported.claims["report_date"].to_numpy())
    periods = program.periods_to_run(recipe, grid, int(latest.max(initial=0)))
    future = Future.of(snapshot, grid, periods, simulation.until)
    layers = program.fitted_layers(recipe, components, snapshot)
    unit, state = program.unit_of(snapshot, future), program.live_claims(recipe, layers, snapshot)
    new, factors = (unreported.claims, unreported.covariates), feedback_factors(components)
    runner = program.Runner(
        program.compile_program(recipe, layers, future, unit, simulation),
        program.build_population(recipe, layers, factors, snapshot, state, new, unit),
        state.height,
    )
    developer = engine.Developer(runner.develop, state["claim"].to_numpy().astype(np.int64), unit)
    result = engine.simulate(
        developer, snapshot, unreported, Groups.of(snapshot), future, simulation
    )
    exhibits = result.exhibits
    if recipe.diagnostics:
        changes = {
            part: runner.since_today(simulation.paths, reported=part == "rbns")
            for part in ("rbns", "ibnr")
        }
        exhibits = (*forecast_exhibits(snapshot, result, changes, simulation.treaty), *exhibits)
    notes = tuple(cut_off_notes(recipe.max_development, result, simulation))
    return replace(result, notes=notes, exhibits=exhibits)


def feedback_factors(components: Mapping[str, Component]) -> tuple[float, float]:
    """The factors on increases, for reported claims and for new ones."""
    return cast(Feedback, components["feedback"]).factors
