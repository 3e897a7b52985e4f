"""`hierarchical-glm`: the model of Crevecoeur, Robben and Antonio (2022), with a count model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import polars as pl

from runoff.data_contracts.errors import ModelError
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.data_contracts.recipe import Recipe
from runoff.models.component import Component, Plan
from runoff.models.counts.catalogue import count_model
from runoff.models.counts.unreported import CountFit, Unreported
from runoff.models.development.defaults import complete_layers
from runoff.models.development.layers import LayerFit, fit_layer
from runoff.models.development.program import compile_program, shared_binnings
from runoff.models.development.training import build_training
from runoff.models.features.grain import choose_grid, grid_notes
from runoff.models.features.panel import HISTORY, build_panel, feature_name, static_features
from runoff.models.forecast import Forecast, Future, Groups, Simulation
from runoff.models.learners.binning import Binning
from runoff.models.simulation import engine, layered

LONGEST_RUN_OFF_YEARS = 60
FEWEST_IN_SEGMENT = 100


def plan(recipe: Recipe, snapshot: Snapshot) -> Plan:
    """Build the panel, and plan a fit of the counts and of each layer."""
    grid = Grid.parse(recipe.grid) if recipe.grid else choose_grid(snapshot)
    past = build_panel(snapshot, grid).past
    if recipe.max_development:
        past = past.filter(pl.col("development") <= recipe.max_development)
    covariates = [feature_name(name) for name in snapshot.covariates.columns]
    layers, added = complete_layers(recipe.layers, past, covariates, grid)
    recipe = recipe.model_copy(update={"grid": str(grid), "layers": layers})
    static = static_features(snapshot.claims, snapshot.covariates, grid, snapshot.as_of)
    training, thin = build_training(recipe, grid, past, static)
    fits = {"counts": partial(count_model(recipe.counts).fit, recipe, snapshot, grid)}
    return Plan(
        recipe,
        fits
        | {each.name: partial(fit_layer, recipe, k, training) for k, each in enumerate(layers)},
        (*grid_notes(snapshot, grid), *added, *thin, *_thin_segments(snapshot)),
    )


def forecast(
    recipe: Recipe, components: Mapping[str, Component], snapshot: Snapshot, simulation: Simulation
) -> Forecast:
    """Draw each path's unreported claims, and develop them and the reported ones."""
    grid = Grid.parse(str(recipe.grid))
    layers = [cast(LayerFit, components[layer.name]) for layer in recipe.layers or ()]
    unreported = cast(CountFit, components["counts"]).draw(recipe, snapshot, simulation)
    periods = math.ceil(LONGEST_RUN_OFF_YEARS / grid.years)
    if recipe.max_development:
        latest = grid.period_of(snapshot.as_of, unreported.claims["report_date"].to_numpy())
        periods = int(latest.max(initial=0)) + recipe.max_development - 1
    future = Future.of(snapshot, grid, periods, simulation.until)
    groups = Groups.of(snapshot)
    developer = prepare(recipe, layers, snapshot, unreported, groups, future, simulation)
    result = engine.simulate(developer, snapshot, unreported, groups, future, simulation)
    return replace(result, notes=_tail_notes(recipe, snapshot, grid, result, simulation))


def prepare(
    recipe: Recipe,
    layers: Sequence[LayerFit],
    snapshot: Snapshot,
    unreported: Unreported,
    groups: Groups,
    future: Future,
    simulation: Simulation,
) -> engine.Developer:
    """The kernel, with its tables and the claims' starting states."""
    grid = Grid.parse(str(recipe.grid))
    static = {
        name: binning
        for name, binning in shared_binnings(layers).items()
        if name not in layered.LANE_FEATURES
    }
    largest = float(np.abs(snapshot.transactions["restated"].to_numpy()).max(initial=0))
    unit = engine.unit_for(largest * future.weight.max())
    program = compile_program(
        recipe, layers, list(static), future.weight, unit, simulation.paths, simulation.seed
    )
    state = build_panel(snapshot, grid).state.filter(
        pl.col("time_closed") <= program.reopening_window
    )
    population = _population(snapshot, grid, state, unreported, static, groups, unit)

    def develop(batch: engine.Batch, totals: engine.Totals) -> None:
        widest = int(np.diff(batch.starts).max())
        features = layered.FIRST_STATIC + len(static)
        lanes = layered.make_lanes(widest, features, program.factors.shape[1])
        layered.develop(program, population, batch, totals, lanes)

    return engine.Developer(develop, state["claim"].to_numpy().astype(np.int64), unit)


def _population(
    snapshot: Snapshot,
    grid: Grid,
    state: pl.DataFrame,
    unreported: Unreported,
    static: Mapping[str, Binning],
    groups: Groups,
    unit: float,
) -> layered.Population:
    """The reported claims in `state`, then the unreported kinds."""
    new = unreported.claims.with_columns(paid_to_date=pl.lit(0.0))
    claims = pl.concat([snapshot.claims[state["claim"]].select(new.columns), new])
    covariates = snapshot.covariates
    if covariates.width:
        covariates = pl.concat([covariates[state["claim"]], unreported.covariates])
    values = static_features(claims, covariates, grid, snapshot.as_of)
    # Every future period takes the level of the latest one seen.
    values["calendar_period"] = pl.Series(np.ones(claims.height))
    if missing := sorted(set(static) - set(values)):
        raise ModelError(
            f'The model was fitted with the covariate "{missing[0]}", which this ledger lacks. '
            "Add the column, or fit the model again."
        )
    levels = np.zeros((claims.height, len(static)), dtype=np.int32)
    for column, (name, binning) in enumerate(static.items()):
        levels[:, column] = binning.levels(values[name])
    history = np.zeros((claims.height, len(HISTORY)))
    history[: state.height] = state.select(layered.LANE_FEATURES[: layered.CARRIED]).to_numpy()
    report_period = values["report_period"].to_numpy()
    # The ceiling where there is no limit keeps whole numbers of units exact in a float.
    headroom = (claims["limit"] - claims["paid_to_date"]).fill_null(np.inf).clip(0, 2**52 * unit)
    segment, year = groups.locate(claims)
    return layered.Population(
        first_period=np.maximum(report_period - 1, 0),
        development=np.maximum(2 - report_period, 1),
        history=history,
        static_level=levels,
        headroom=headroom.to_numpy().copy(),
        segment=segment,
        year=year,
    )


def _thin_segments(snapshot: Snapshot) -> tuple[str, ...]:
    sizes = snapshot.claims["segment"].value_counts(name="claims").sort("segment")
    thin = sizes.filter(pl.col("claims") < FEWEST_IN_SEGMENT)
    if thin.is_empty():
        return ()
    if sizes.height == 1:
        return (
            f"With only {snapshot.claims.height} claims, the model stays close to plain averages "
            "and its range is a rough guide.",
        )
    names = ", ".join(f'"{name}" ({count})' for name, count in thin.head(10).iter_rows())
    return (
        f"Segments with few claims are modelled much like the rest of the portfolio: {names}"
        f"{' and others' if thin.height > 10 else ''}.",
    )


def _tail_notes(
    recipe: Recipe, snapshot: Snapshot, grid: Grid, result: Forecast, simulation: Simulation
) -> tuple[str, ...]:
    reported = grid.period_of(snapshot.as_of, snapshot.claims["report_date"].to_numpy())
    oldest, notes = 1 - int(reported.min()), []
    if recipe.max_development is None or recipe.max_development > oldest:
        notes.append(
            f"The oldest development on file is period {oldest} (grid: {grid}). Beyond it, claims "
            "settle and pay as they did in the oldest periods seen."
        )
    still_open = 0.0 if result.total.open_claims is None else result.total.open_claims.mean()
    if recipe.max_development:
        notes.append(f"Payments after development period {recipe.max_development} are not counted.")
    elif simulation.until is None and still_open >= 0.5:
        notes.append(
            f"On average {still_open:,.1f} claims are still open after {LONGEST_RUN_OFF_YEARS} "
            "years, and their later payments are not counted."
        )
    return tuple(notes)
