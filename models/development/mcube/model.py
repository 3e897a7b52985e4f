"""The plan and the forecast of `mcube`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import polars as pl

from runoff.data_contracts.grid import QUARTER, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray
from runoff.models.component import Component, Plan
from runoff.models.development.mcube.caveats import caveats
from runoff.models.development.mcube.development import DevelopmentFit, fit_development
from runoff.models.development.mcube.features import multistate
from runoff.models.development.mcube.features.covariates import complete_covariates, with_covariates
from runoff.models.development.mcube.features.multistate import Timeline
from runoff.models.development.mcube.kernel.program import (
    Runner,
    compile_program,
    make_population,
    parameter_draws,
    with_speeds,
)
from runoff.models.development.mcube.kernel.tables import FLIPS, NEVER
from runoff.models.development.mcube.options import MCubeRecipe
from runoff.models.development.mcube.reporting import ReportingFit, fit_reporting
from runoff.models.development.mcube.states import paying
from runoff.models.development.run_off import (
    RunOff,
    draw_unreported,
    in_todays_prices,
    payment_unit,
    plan_counts,
    plan_prices,
    require_closings,
    require_payments,
)
from runoff.models.features.grain import choose_grid, grid_notes, recording_months
from runoff.models.forecast import Forecast, Simulation
from runoff.models.simulation import engine
from runoff.models.simulation.streams import generator

PAPER_GRID = Grid(30, "day")


def plan(recipe: MCubeRecipe, snapshot: Snapshot) -> Plan:
    """Build the rows of table 2, and plan the fits of counts, reporting and development."""
    named = *(recipe.mcube.time_covariates or ()), *(recipe.mcube.payment_covariates or ())
    recipe = complete_recipe(recipe, snapshot)
    snapshot, of_prices = plan_prices(recipe, snapshot)
    timeline = timeline_of(recipe, snapshot)
    past = training_rows(recipe, timeline)
    of_open, when = past.filter("is_open"), f"in a whole period ({recipe.grid}) by"
    require_payments(paying(of_open).height, when, ", a shorter grid or a lower min_payment")
    require_closings((of_open["transition"] >= FLIPS).any(), recipe, when)
    is_long = timeline.clock == "calendar" and timeline.grid.years >= QUARTER.years
    count_grid = timeline.grid if is_long else choose_grid(snapshot)
    fits = plan_counts(recipe.model_copy(update={"grid": str(count_grid)}), snapshot, count_grid)
    fits["reporting"] = partial(fit_reporting, recipe, timeline, count_grid)
    fits["development"] = partial(fit_development, recipe, timeline, past)
    notes = grid_notes(snapshot, timeline.grid)
    if recipe.calendar_effects and "calendar_period" in named:
        notes += (
            "The calendar model takes the place of the covariate calendar_period. To use the "
            "covariate, set calendar_effects = false in [model].",
        )
    return Plan(recipe, fits | of_prices, notes)


def default_grid(snapshot: Snapshot) -> Grid:
    """The paper's, or the months between the ledger's records."""
    recording = recording_months(snapshot)
    return Grid(recording, "month") if recording else PAPER_GRID


def complete_recipe(recipe: MCubeRecipe, snapshot: Snapshot) -> MCubeRecipe:
    """The recipe with its grid, clock and covariates.

    Counting from the report date loses each claim's unfinished period, which is much if periods
    are long, and a loss run can be cut only at its evaluations. Both follow the calendar instead.
    """
    recording = recording_months(snapshot)
    grid = Grid.parse(recipe.grid) if recipe.grid else default_grid(snapshot)
    follows_calendar = recording or grid.years >= QUARTER.years
    clock = recipe.mcube.clock or ("calendar" if follows_calendar else "report")
    settings = recipe.mcube.model_copy(update={"clock": clock})
    settings = complete_covariates(settings, snapshot.covariates.columns, recipe.calendar_effects)
    return recipe.model_copy(update={"grid": str(grid), "mcube": settings})


def timeline_of(recipe: MCubeRecipe, snapshot: Snapshot) -> Timeline:
    """The periods of a complete recipe."""
    return Timeline(snapshot, Grid.parse(str(recipe.grid)), recipe.mcube.clock or "report")


def training_rows(recipe: MCubeRecipe, timeline: Timeline) -> pl.DataFrame:
    """The periods to learn from, with their covariates."""
    stays = multistate.build_stays(timeline, recipe.mcube.min_payment)
    rows = multistate.past_rows(timeline, stays)
    if recipe.max_development:
        rows = rows.filter(pl.col("development") <= recipe.max_development)
    return with_covariates(timeline, rows, timeline.snapshot.claims, timeline.snapshot.covariates)


def forecast(
    recipe: MCubeRecipe,
    components: Mapping[str, Component],
    snapshot: Snapshot,
    simulation: Simulation,
) -> Forecast:
    """Draw each path's unreported claims, and develop them and the reported ones."""
    snapshot = in_todays_prices(components, snapshot)
    timeline, reporting = timeline_of(recipe, snapshot), cast(ReportingFit, components["reporting"])
    count_recipe = recipe.model_copy(update={"grid": reporting.count_grid})
    unreported = draw_unreported(count_recipe, components, snapshot, simulation)
    unreported = reporting.with_report_dates(unreported, timeline, simulation.seed)
    # A claim's own period can straddle two of the calendar's, hence the one period more.
    latest = math.ceil(timeline.begins(unreported.claims, np.ones(1, np.int64)).max(initial=0)) + 1
    last = recipe.max_development
    run_off = RunOff.of(snapshot, unreported, timeline.grid, last, simulation, latest)
    development = cast(DevelopmentFit, components["development"])
    developer = _developer(
        recipe, development, timeline, run_off, run_off.price_risk(recipe, components)
    )
    result = run_off.simulate(developer)
    notes, doubts = caveats(recipe, development, result, developer, run_off)
    return replace(
        result,
        notes=(*notes, *result.notes),
        doubts=(*doubts, *result.doubts),
        tail_share=run_off.tail_share(developer),
    )


def _developer(
    recipe: MCubeRecipe,
    development: DevelopmentFit,
    timeline: Timeline,
    run_off: RunOff,
    price_risk: FloatArray,
) -> engine.Developer:
    """The kernel, with its tables and the claims' starting states."""
    snapshot, future, simulation = run_off.snapshot, run_off.future, run_off.simulation
    models, stays = development.models, multistate.build_stays(timeline, recipe.mcube.min_payment)
    reported = multistate.present_rows(timeline, stays, development.completion).filter(
        pl.col("is_open") | (pl.col("time_in_state") <= models.reopening_window)
    )
    new = run_off.new_claims
    unreported = multistate.first_rows(timeline, new)
    parts = [
        with_covariates(timeline, reported, snapshot.claims, snapshot.covariates),
        with_covariates(timeline, unreported, new, run_off.unreported.covariates),
    ]
    claims, unit = run_off.claims(reported["claim"]), payment_unit(snapshot, future)
    headroom = engine.headroom(claims, unit) / unit
    # Without calendar effects, every future period takes the level of the latest one seen.
    rows = pl.concat(parts, how="vertical_relaxed").with_columns(calendar_period=pl.lit(NEVER))
    weight = future.weight * development.balance.factors(len(future.weight))
    segment, year = run_off.groups.locate(claims)
    program = compile_program(recipe, models, weight, unit, simulation.paths, simulation.seed)
    draws = parameter_draws(recipe, simulation.paths)
    if tail := development.tail:
        ages = int(rows["development"].to_numpy().max(initial=0)) + len(weight) + 2
        program = program._replace(
            tail=tail.factors(ages, draws, generator(simulation.seed, "curve"))
        )
    if models.speeds:
        rng = generator(simulation.seed, "speeds")
        program = with_speeds(
            program, *models.speeds.future(timeline.grid, len(weight), draws, rng)
        )
    runner = Runner(
        program._replace(price_risk=np.ascontiguousarray(price_risk.T)),
        make_population(models, rows, headroom, len(weight))._replace(segment=segment, year=year),
    )
    return engine.Developer(runner, reported["claim"].to_numpy().astype(np.int64), unit)
