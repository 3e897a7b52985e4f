"""The model of Crevecoeur, Robben and Antonio (2022), with a count model.

`hierarchical-glm` and `hierarchical-gbm` differ in the learner that a layer has by default.
`double-chain-ladder` and `collective-reserving` are fixed lists of layers.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import polars as pl

from runoff.data_contracts.errors import require_covariates
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.catalogue import count_model
from runoff.models.component import Component, Plan
from runoff.models.development.hierarchical.defaults import settles
from runoff.models.development.hierarchical.features.offered import histories
from runoff.models.development.hierarchical.kernel import lanes
from runoff.models.development.hierarchical.kernel.develop import develop as develop_lanes
from runoff.models.development.hierarchical.kernel.program import (
    Layout,
    compile_program,
    last_development,
)
from runoff.models.development.hierarchical.layers import LayerFit, fit_layer
from runoff.models.development.hierarchical.options import HierarchicalRecipe
from runoff.models.development.hierarchical.search import tune_layers
from runoff.models.development.hierarchical.summary import layer_exhibits
from runoff.models.development.hierarchical.training import (
    as_seen_by,
    build_training,
    gather_evidence,
)
from runoff.models.development.hierarchical.triangle_test import TRIANGLE
from runoff.models.development.run_off import LONGEST_RUN_OFF_YEARS, cut_off_notes
from runoff.models.features.grain import grid_notes, thin_segments
from runoff.models.features.history import with_history
from runoff.models.features.panel import build_panel, feature_name, static_features
from runoff.models.forecast import Forecast, Future, Groups, Simulation
from runoff.models.simulation import engine, leaves
from runoff.models.tuning.search import Effort, Tuning
from runoff.models.unreported import CountFit, Unreported


def plan(recipe: HierarchicalRecipe, snapshot: Snapshot) -> Plan:
    """Build the panel, and plan a fit of the counts and of each layer."""
    evidence = gather_evidence(recipe, snapshot)
    recipe, grid = evidence.recipe, evidence.grid
    training, thin = build_training(evidence, TRIANGLE if recipe.diagnostics else ())
    fits = {"counts": partial(count_model(recipe.counts).fit, recipe, snapshot, grid)}
    layers = enumerate(recipe.layers or ())
    return Plan(
        recipe,
        fits | {each.name: partial(fit_layer, recipe, k, training) for k, each in layers},
        (*grid_notes(snapshot, grid), *evidence.notes, *thin, *thin_segments(snapshot)),
    )


def tuning(recipe: HierarchicalRecipe, snapshot: Snapshot, effort: Effort) -> Tuning:
    """The searches that `runoff tune` makes."""
    return tune_layers(recipe, snapshot, effort)


def forecast(
    recipe: HierarchicalRecipe,
    components: Mapping[str, Component],
    snapshot: Snapshot,
    simulation: Simulation,
) -> Forecast:
    """Draw each path's unreported claims, and develop them and the reported ones."""
    grid = Grid.parse(str(recipe.grid))
    layers = [cast(LayerFit, components[layer.name]) for layer in recipe.layers or ()]
    unreported = cast(CountFit, components["counts"]).draw(recipe, snapshot, simulation)
    periods, last = math.ceil(LONGEST_RUN_OFF_YEARS / grid.years), last_development(recipe, layers)
    if last:
        latest = grid.period_of(snapshot.as_of, unreported.claims["report_date"].to_numpy())
        periods = int(latest.max(initial=0)) + last - 1
    future = Future.of(snapshot, grid, periods, simulation.until)
    groups = Groups.of(snapshot)
    developer = prepare(recipe, layers, snapshot, unreported, groups, future, simulation)
    result = engine.simulate(developer, snapshot, unreported, groups, future, simulation)
    notes = _tail_notes(last, snapshot, grid, result, simulation)
    if not settles(recipe):
        result = _without_open_claims(result)
        notes += (
            "Like a triangle, this model does not know which claims have closed, so each claim "
            "gets the average reserve of its reporting period.",
        )
    return replace(
        result, notes=notes, exhibits=layer_exhibits(layers) if recipe.diagnostics else ()
    )


def prepare(
    recipe: HierarchicalRecipe,
    layers: Sequence[LayerFit],
    snapshot: Snapshot,
    unreported: Unreported,
    groups: Groups,
    future: Future,
    simulation: Simulation,
) -> engine.Developer:
    """The kernel, with its tables and the claims' starting states."""
    grid = Grid.parse(str(recipe.grid))
    layout = Layout.of(recipe, layers, grid, list(map(feature_name, snapshot.covariates.columns)))
    largest = float(np.abs(snapshot.transactions["restated"].to_numpy()).max(initial=0))
    unit = engine.unit_for(largest * future.weight.max())
    program, trees = compile_program(
        recipe, layers, layout, future.weight, unit, simulation.paths, simulation.seed
    )
    state = starting_state(as_seen_by(recipe, snapshot), grid, program.reopening_window)
    state = with_history(state, snapshot, histories(recipe, grid), layout.history)
    population = _population(snapshot, grid, state, unreported, layout, layers[0], groups, unit)
    # Claims that are alike read the same rows of the tables, which then stay in the cache.
    order = np.lexsort((*population.static_level[: state.height].T, state["development"]))
    rows = np.append(order, np.arange(state.height, len(population.development)))
    population = lanes.Population._make(each[rows] for each in population)

    def develop(batch: engine.Batch, totals: engine.Totals) -> None:
        widest = int(np.diff(batch.starts).max())
        room = lanes.make_lanes(widest, program, population), leaves.make_scratch(trees, widest)
        develop_lanes(program, trees, population, batch, totals, *room)

    live = state["claim"].to_numpy()[order].astype(np.int64)
    return engine.Developer(develop, live, unit, is_portable=True)


def starting_state(snapshot: Snapshot, grid: Grid, window: int) -> pl.DataFrame:
    """The panel's next row for each claim that is open, or last moved within `window` periods."""
    rows, may_move = snapshot.transactions, snapshot.claims["is_open"].clone()
    may_move.scatter(rows["claim"].filter(rows["date"] > grid.shift(snapshot.as_of, -window)), True)
    return build_panel(snapshot, grid, may_move).state.filter(pl.col("time_closed") <= window)


def _population(
    snapshot: Snapshot,
    grid: Grid,
    state: pl.DataFrame,
    unreported: Unreported,
    layout: Layout,
    fitted: LayerFit,
    groups: Groups,
    unit: float,
) -> lanes.Population:
    """The reported claims in `state`, then the unreported kinds."""
    new = unreported.claims.with_columns(paid_to_date=pl.lit(0.0))
    claims = pl.concat([snapshot.claims[state["claim"]].select(new.columns), new])
    covariates = snapshot.covariates
    if covariates.width:
        covariates = pl.concat([covariates[state["claim"]], unreported.covariates])
    values = static_features(claims, covariates, grid, snapshot.as_of)
    report_period = values["report_period"].to_numpy()
    # A reporting period keeps the effect that it was fitted with, however much later this is.
    values["report_period"] = pl.Series(
        grid.period_of(fitted.as_of, claims["report_date"].to_numpy())
    )
    # Every future period takes the level of the latest one seen.
    values["calendar_period"] = pl.Series(np.ones(claims.height))
    require_covariates(layout.static, values)
    levels = np.zeros((claims.height, len(layout.static)), dtype=np.int32)
    for column, name in enumerate(layout.static):
        levels[:, column] = layout.binnings[name].levels(values[name])
    history = np.tile(
        [layout.at_reporting.get(name, 0.0) for name in layout.history], (claims.height, 1)
    )
    history[: state.height] = state.select(layout.history).cast(pl.Float64).to_numpy()
    segment, year = groups.locate(claims)
    return lanes.Population(
        first_period=np.maximum(report_period - 1, 0),
        development=np.maximum(2 - report_period, 1),
        history=history,
        static_level=levels,
        headroom=engine.headroom(claims, unit),
        segment=segment,
        year=year,
    )


def _without_open_claims(result: Forecast) -> Forecast:
    rbns, ibnr = (replace(part, open_claims=None) for part in (result.rbns, result.ibnr) if part)
    return replace(result, total=rbns + ibnr, rbns=rbns, ibnr=ibnr)


def _tail_notes(
    last: int | None, snapshot: Snapshot, grid: Grid, result: Forecast, simulation: Simulation
) -> tuple[str, ...]:
    reported = grid.period_of(snapshot.as_of, snapshot.claims["report_date"].to_numpy())
    oldest, notes = 1 - int(reported.min()), []
    if last is None or last > oldest:
        notes.append(
            f"The oldest development on file is period {oldest} (grid: {grid}). Beyond it, claims "
            "settle and pay as they did in the oldest periods seen."
        )
    notes += cut_off_notes(last, result, simulation)
    return tuple(notes)
