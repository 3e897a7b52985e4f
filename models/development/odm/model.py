"""`odm`: the development model of Crevecoeur, Antonio, Desmedt and Masquelein (2023)."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import cast

import numpy as np
import polars as pl

from runoff.data_contracts.grid import DAYS_A_YEAR, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import IntArray
from runoff.models.calendar.prices import Prices, learn_prices
from runoff.models.component import Component, Plan
from runoff.models.development.odm import kernel, program
from runoff.models.development.odm.evolution import forecast_exhibits
from runoff.models.development.odm.feedback import Feedback, fit_feedback
from runoff.models.development.odm.layers import fit_layer
from runoff.models.development.odm.options import OdmRecipe
from runoff.models.development.odm.prices import learn_carried_inflation, restated
from runoff.models.development.odm.recipes import MIN_MOVEMENT, Layer, layers_of
from runoff.models.development.odm.speed import ClosingSpeed, learn_closing_speed
from runoff.models.development.odm.training import Training, build_training
from runoff.models.development.run_off import RunOff, draw_unreported, plan_counts
from runoff.models.features.grain import choose_grid, grid_notes
from runoff.models.features.panel import feature_name
from runoff.models.forecast import Forecast, Future, Simulation
from runoff.models.simulation import engine
from runoff.models.simulation.streams import generator


def plan(recipe: OdmRecipe, snapshot: Snapshot) -> Plan:
    """Plan a fit of the counts, of each layer that the ledger shows, and of the feedback."""
    grid = choose_grid(snapshot, recipe.grid)
    options = recipe.odm
    name = options.recipe or ("insurance" if options.priority is None else "reinsurance")
    least = MIN_MOVEMENT[name] if options.min_movement is None else options.min_movement
    options = options.model_copy(update={"recipe": name, "min_movement": least})
    recipe = recipe.model_copy(update={"grid": str(grid), "odm": options})
    listed = layers_of(options, [feature_name(name) for name in snapshot.covariates.columns])
    calendar: dict[str, Component] = {}
    closing = learn_closing_speed(snapshot) if recipe.calendar_effects else None
    if closing:
        prices = learn_prices(snapshot)
        carried = learn_carried_inflation(prices, snapshot)
        calendar = {"prices": prices, "carried_inflation": carried, "closing_speed": closing}
    snapshot = restated(calendar, snapshot)
    training = build_training(recipe, snapshot, grid, closing)
    observed = [each for each in listed if _is_observed(training, each)]
    # Each layer is fitted once, though the check of the feedback needs it too.
    layers = {each: cache(partial(fit_layer, recipe, each, training)) for each in observed}
    fits = plan_counts(recipe, snapshot, grid)
    fits |= {name: partial(calendar.__getitem__, name) for name in calendar}
    fits |= {layer.name: fit for layer, fit in layers.items()}
    fits["feedback"] = partial(fit_feedback, recipe, layers, training, closing, snapshot.as_of)
    return Plan(recipe, fits, (*grid_notes(snapshot, grid), *training.notes))


def _is_observed(training: Training, layer: Layer) -> bool:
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
    grid, snapshot = Grid.parse(str(recipe.grid)), restated(components, snapshot)
    unreported = draw_unreported(recipe, components, snapshot, simulation)
    reports = grid.period_of(snapshot.as_of, unreported.claims["report_date"].to_numpy())
    latest = int(reports.max(initial=1))
    run_off = RunOff.of(snapshot, unreported, grid, recipe.max_development, simulation, latest)
    new = unreported.claims, unreported.covariates
    runner, live = build_runner(recipe, components, snapshot, new, run_off.future, simulation)
    developer = engine.Developer(runner.develop, live, runner.program.unit)
    result = run_off.simulate(developer)
    exhibits = forecast_exhibits(snapshot, result, runner, simulation) if recipe.diagnostics else ()
    tail_share = run_off.tail_share(developer)
    return replace(result, exhibits=(*exhibits, *result.exhibits), tail_share=tail_share)


def build_runner(
    recipe: OdmRecipe,
    components: Mapping[str, Component],
    snapshot: Snapshot,
    new: tuple[pl.DataFrame, pl.DataFrame],
    future: Future,
    simulation: Simulation,
) -> tuple[program.Runner, IntArray]:
    """A runner of the reported claims that may move and then the `new`, and the former's rows."""
    layers = program.fitted_layers(recipe, components, snapshot)
    unit, state = program.unit_of(snapshot, future), program.live_claims(recipe, layers, snapshot)
    factors = cast(Feedback, components["feedback"]).factors
    tables = program.compile_program(recipe, layers, future, unit, simulation)
    tables = _on_the_calendar(tables, recipe, components, snapshot, future, simulation)
    population = program.build_population(recipe, layers, factors, snapshot, state, new, unit)
    live = state["claim"].to_numpy().astype(np.int64)
    return program.Runner(tables, population, state.height), live


def _on_the_calendar(
    tables: kernel.Program,
    recipe: OdmRecipe,
    components: Mapping[str, Component],
    snapshot: Snapshot,
    future: Future,
    simulation: Simulation,
) -> kernel.Program:
    """The tables with the speed of closing to expect, and each path's own prices and speed."""
    prices, closing = components.get("prices"), components.get("closing_speed")
    if not (isinstance(prices, Prices) and isinstance(closing, ClosingSpeed)):
        return tables
    bounds = np.append(np.datetime64(snapshot.as_of), future.ends)
    growth, speed = tables.growth, tables.speed * closing.factors(bounds)
    if recipe.parameter_uncertainty:
        years = (bounds - bounds[0]).astype(np.int64) / DAYS_A_YEAR
        middles, paths = (years[:-1] + years[1:]) / 2, simulation.paths
        growth *= prices.effect.deviations(middles, paths, generator(simulation.seed, "prices")).T
        # It is the time to closing, not its hazard, whose mean must stay.
        speed /= closing.effect.deviations(middles, paths, generator(simulation.seed, "speed")).T
    return tables._replace(growth=growth, speed=speed)
