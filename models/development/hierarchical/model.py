"""The model of Crevecoeur, Robben and Antonio (2022), with a count model.

`hierarchical-glm` and `hierarchical-gbm` differ in the learner that a layer has by default.
`double-chain-ladder` and `collective-reserving` are fixed lists of layers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import cast

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.component import Component, Plan
from runoff.models.development.hierarchical.closing import CLOSING_SPEED, ClosingSpeed
from runoff.models.development.hierarchical.defaults import has_settlement
from runoff.models.development.hierarchical.drift import DRIFT, Drift, learn_drift
from runoff.models.development.hierarchical.features.offered import histories
from runoff.models.development.hierarchical.kernel import lanes
from runoff.models.development.hierarchical.kernel.population import make_developer, make_population
from runoff.models.development.hierarchical.kernel.program import (
    Layout,
    Periods,
    compile_program,
    draw_count,
    last_development,
)
from runoff.models.development.hierarchical.layers import LayerFit, fit_layer
from runoff.models.development.hierarchical.options import AGGREGATE_MODELS, HierarchicalRecipe
from runoff.models.development.hierarchical.search import tune_layers
from runoff.models.development.hierarchical.summary import layer_exhibits
from runoff.models.development.hierarchical.training import (
    build_training,
    observe_panel,
    snapshot_for,
)
from runoff.models.development.hierarchical.triangle_test import TRIANGLE
from runoff.models.development.run_off import (
    RunOff,
    draw_unreported,
    in_todays_prices,
    payment_unit,
    plan_counts,
)
from runoff.models.features.grain import grid_notes, thin_segments
from runoff.models.features.history import with_history
from runoff.models.features.panel import build_panel, feature_name, static_features
from runoff.models.forecast import Forecast, Simulation
from runoff.models.simulation import engine
from runoff.models.simulation.streams import generator


def plan(recipe: HierarchicalRecipe, snapshot: Snapshot) -> Plan:
    """Build the panel, and plan a fit of the counts, of each layer and of their drift."""
    observed = observe_panel(recipe, snapshot)
    recipe, grid = observed.recipe, observed.grid
    training, thin = build_training(observed, TRIANGLE if recipe.diagnostics else ())
    fits = plan_counts(recipe, snapshot, grid) | observed.prices
    if speed := observed.speed:
        fits[CLOSING_SPEED] = lambda: speed
    # The drift is measured on the fitted layers, so each keeps its result.
    layers = {
        layer.name: cache(partial(fit_layer, recipe, position, training))
        for position, layer in enumerate(recipe.layers or ())
    }
    fits |= layers
    if recipe.drift_correction and recipe.name not in AGGREGATE_MODELS:
        fits[DRIFT] = partial(learn_drift, observed, list(layers.values()))
    notes = (*grid_notes(snapshot, grid), *observed.notes, *thin, *thin_segments(snapshot))
    return Plan(recipe, fits, notes)


tuning = tune_layers  # The name by which `runoff tune` finds a model's searches.


def forecast(
    recipe: HierarchicalRecipe,
    components: Mapping[str, Component],
    snapshot: Snapshot,
    simulation: Simulation,
) -> Forecast:
    """Draw each path's unreported claims, and develop them and the reported ones."""
    grid = Grid.parse(str(recipe.grid))
    layers = [cast(LayerFit, components[layer.name]) for layer in recipe.layers or ()]
    unreported = draw_unreported(recipe, components, snapshot, simulation)
    snapshot = in_todays_prices(components, snapshot)
    run_off = RunOff.of(snapshot, unreported, grid, last_development(recipe, layers), simulation)
    periods = _future_periods(recipe, components, grid, run_off)
    developer = _developer(recipe, layers, grid, periods, run_off)
    result = run_off.simulate(developer)
    notes = (*_tail_notes(run_off, grid, layers), *result.notes)
    if not has_settlement(recipe):
        result = _without_open_claims(result)
        notes += (
            "Like a triangle, this model does not know which claims have closed, so each claim "
            "gets the average reserve of its reporting period.",
        )
    if isinstance(drift := components.get(DRIFT), Drift):
        result = replace(result, doubts=(*result.doubts, *drift.doubts))
    tail_share = None if recipe.name in AGGREGATE_MODELS else run_off.tail_share(developer)
    exhibits = layer_exhibits(layers) if recipe.diagnostics else ()
    return replace(result, notes=notes, exhibits=exhibits, tail_share=tail_share)


def _developer(
    recipe: HierarchicalRecipe,
    layers: Sequence[LayerFit],
    grid: Grid,
    periods: Periods,
    run_off: RunOff,
) -> engine.Developer:
    """The kernel, with its tables and the claims' starting states."""
    snapshot = run_off.snapshot
    layout = Layout.of(recipe, layers, grid, list(map(feature_name, snapshot.covariates.columns)))
    unit = payment_unit(snapshot, run_off.future)
    program, trees = compile_program(recipe, layers, layout, periods, unit, run_off.simulation)
    state = starting_state(snapshot_for(recipe, snapshot), grid, program.reopening_window)
    state = with_history(state, snapshot, histories(recipe, grid), layout.history)
    population = _population(run_off, grid, state, layout, layers[0], unit)
    # Claims that are alike read the same rows of the tables, which then stay in the cache.
    order = np.lexsort((*population.static_level[: state.height].T, state["development"]))
    rows = np.append(order, np.arange(state.height, len(population.development)))
    population = lanes.Population._make(each[rows] for each in population)
    live = state["claim"].to_numpy()[order].astype(np.int64)
    develop = make_developer(program, trees, population)
    return engine.Developer(develop, live, unit, is_portable=True)


def _future_periods(
    recipe: HierarchicalRecipe, components: Mapping[str, Component], grid: Grid, run_off: RunOff
) -> Periods:
    """Prices and the speed of closing under each draw, and the correction of the drift."""
    simulation, weight = run_off.simulation, run_off.future.weight
    draws, numbers = draw_count(recipe, simulation), np.arange(len(weight)) + 1
    periods = Periods(numbers, weight[:, None] * run_off.price_risk(recipe, components)[:, :draws])
    if isinstance(closing := components.get(CLOSING_SPEED), ClosingSpeed):
        speed = closing.over(grid, run_off.snapshot.as_of, numbers)[:, None]
        if recipe.parameter_uncertainty:
            rng = generator(simulation.seed, CLOSING_SPEED)
            speed = speed + closing.deviations(run_off.years_ahead, draws, rng)
        periods = replace(periods, speed=speed)
    drift = components.get(DRIFT)
    return replace(periods, drift=drift.by_development) if isinstance(drift, Drift) else periods


def starting_state(snapshot: Snapshot, grid: Grid, window: int) -> pl.DataFrame:
    """The panel's next row for each claim that is open, or last moved within `window` periods."""
    rows, may_move = snapshot.transactions, snapshot.claims["is_open"].clone()
    may_move.scatter(rows["claim"].filter(rows["date"] > grid.shift(snapshot.as_of, -window)), True)
    return build_panel(snapshot, grid, may_move).state.filter(pl.col("time_closed") <= window)


def _population(
    run_off: RunOff, grid: Grid, state: pl.DataFrame, layout: Layout, fitted: LayerFit, unit: float
) -> lanes.Population:
    """The reported claims in `state`, then the unreported kinds."""
    snapshot, claims = run_off.snapshot, run_off.claims(state["claim"])
    covariates = snapshot.covariates
    if covariates.width:
        covariates = pl.concat([covariates[state["claim"]], run_off.unreported.covariates])
    values = static_features(claims, covariates, grid, snapshot.as_of)
    report_period = values["report_period"].to_numpy()
    # A reporting period keeps the effect that it was fitted with, however much later this is.
    values["report_period"] = pl.Series(
        grid.period_of(fitted.as_of, claims["report_date"].to_numpy())
    )
    segment, year = run_off.groups.locate(claims)
    population = make_population(layout, state, values, np.maximum(report_period - 1, 0))
    return population._replace(headroom=engine.headroom(claims, unit), segment=segment, year=year)


def _without_open_claims(result: Forecast) -> Forecast:
    rbns, ibnr = (replace(part, open_claims=None) for part in (result.rbns, result.ibnr) if part)
    return replace(result, total=rbns + ibnr, rbns=rbns, ibnr=ibnr)


def _tail_notes(run_off: RunOff, grid: Grid, layers: Sequence[LayerFit]) -> tuple[str, ...]:
    snapshot, last = run_off.snapshot, run_off.last_development
    reported = grid.period_of(snapshot.as_of, snapshot.claims["report_date"].to_numpy())
    oldest = 1 - int(reported.min())
    if last is not None and last <= oldest:
        return ()
    rule = "claims settle and pay as they did in the oldest periods seen"
    if any(fit.tail for layer in layers for fit in layer.phases):
        rule = "the trends of the oldest periods in settling and paying go on, and fade"
    return (
        f"The oldest development on file is period {oldest} (grid: {grid}). Beyond it, {rule}.",
    )
