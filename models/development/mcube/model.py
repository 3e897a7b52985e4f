"""The plan and the forecast of `mcube`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import polars as pl

from runoff.data_contracts.errors import ModelError
from runoff.data_contracts.grid import QUARTER, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.catalogue import count_model
from runoff.models.component import Component, Plan
from runoff.models.development.mcube.development import DevelopmentFit, fit_development
from runoff.models.development.mcube.features import multistate
from runoff.models.development.mcube.features.covariates import complete_covariates, with_covariates
from runoff.models.development.mcube.features.multistate import Timeline
from runoff.models.development.mcube.kernel.program import Runner, compile_program, make_population
from runoff.models.development.mcube.kernel.tables import FLIPS, NEVER
from runoff.models.development.mcube.options import MCubeRecipe
from runoff.models.development.mcube.reporting import ReportingFit, fit_reporting
from runoff.models.development.mcube.states import paying
from runoff.models.development.run_off import LONGEST_RUN_OFF_YEARS, cut_off_notes
from runoff.models.features.grain import choose_grid, grid_notes, recording_months
from runoff.models.forecast import Forecast, Future, Groups, Simulation
from runoff.models.simulation import engine
from runoff.models.unreported import CountFit, Unreported

PAPER_GRID = Grid(30, "day")
NOTABLE_SHARE = 0.001


def plan(recipe: MCubeRecipe, snapshot: Snapshot) -> Plan:
    """Build the rows of table 2, and plan the fits of counts, reporting and development."""
    recipe = complete(recipe, snapshot)
    timeline = timeline_of(recipe, snapshot)
    past = training_rows(recipe, timeline)
    _check_enough(recipe, past)
    count_grid = timeline.grid if timeline.clock == "calendar" else choose_grid(snapshot)
    counts = count_model(recipe.counts)
    fits: dict[str, Callable[[], Component]] = {
        "counts": partial(counts.fit, _on_grid(recipe, str(count_grid)), snapshot, count_grid),
        "reporting": partial(fit_reporting, recipe, timeline, count_grid),
        "development": partial(fit_development, recipe, timeline, past),
    }
    return Plan(recipe, fits, grid_notes(snapshot, timeline.grid))


def complete(recipe: MCubeRecipe, snapshot: Snapshot) -> MCubeRecipe:
    """The recipe with its grid, clock and covariates.

    Counting from the report date loses each claim's unfinished period, which is much if periods
    are long, and a loss run can be cut only at its evaluations. Both follow the calendar instead.
    """
    recording = recording_months(snapshot)
    usual = Grid(recording, "month") if recording else PAPER_GRID
    grid = Grid.parse(recipe.grid) if recipe.grid else usual
    clock = recipe.mcube.clock or (
        "calendar" if recording or grid.years >= QUARTER.years else "report"
    )
    settings = recipe.mcube.model_copy(update={"clock": clock})
    settings = complete_covariates(settings, snapshot.covariates.columns)
    return recipe.model_copy(update={"grid": str(grid), "mcube": settings})


def timeline_of(recipe: MCubeRecipe, snapshot: Snapshot) -> Timeline:
    """The periods of a complete recipe."""
    return Timeline(snapshot, Grid.parse(str(recipe.grid)), recipe.mcube.clock or "report")


def training_rows(recipe: MCubeRecipe, timeline: Timeline) -> pl.DataFrame:
    """The periods to learn from, with their covariates."""
    rows = multistate.past_rows(
        timeline, multistate.build_stays(timeline, recipe.mcube.min_payment)
    )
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
    timeline, reporting = timeline_of(recipe, snapshot), cast(ReportingFit, components["reporting"])
    counts = cast(CountFit, components["counts"])
    unreported = counts.draw(_on_grid(recipe, reporting.count_grid), snapshot, simulation)
    unreported = reporting.with_report_dates(unreported, timeline, simulation.seed)
    periods = math.ceil(LONGEST_RUN_OFF_YEARS / timeline.grid.years)
    if recipe.max_development:
        latest = timeline.begins(unreported.claims, np.ones(1, np.int64)).max(initial=0)
        periods = math.ceil(latest) + recipe.max_development
    future, groups = (
        Future.of(snapshot, timeline.grid, periods, simulation.until),
        Groups.of(snapshot),
    )
    development = cast(DevelopmentFit, components["development"])
    developer = prepare(recipe, development, timeline, unreported, groups, future, simulation)
    result = engine.simulate(developer, snapshot, unreported, groups, future, simulation)
    return replace(result, notes=_notes(recipe, result, developer, simulation))


def prepare(
    recipe: MCubeRecipe,
    development: DevelopmentFit,
    timeline: Timeline,
    unreported: Unreported,
    groups: Groups,
    future: Future,
    simulation: Simulation,
) -> engine.Developer:
    """The kernel, with its tables and the claims' starting states."""
    snapshot, new = timeline.snapshot, unreported.claims.with_columns(paid_to_date=pl.lit(0.0))
    models, stays = development.models, multistate.build_stays(timeline, recipe.mcube.min_payment)
    reported = multistate.present_rows(timeline, stays).filter(
        pl.col("is_open") | (pl.col("time_in_state") <= models.reopening_window)
    )
    rows = pl.concat(
        [
            with_covariates(timeline, reported, snapshot.claims, snapshot.covariates),
            with_covariates(
                timeline, multistate.first_rows(timeline, new), new, unreported.covariates
            ),
        ],
        how="vertical_relaxed",
    )
    claims = pl.concat([snapshot.claims[reported["claim"]].select(new.columns), new])
    largest = float(np.abs(snapshot.transactions["restated"].to_numpy()).max(initial=0))
    unit = engine.unit_for(largest * future.weight.max())
    headroom = engine.headroom(claims, unit) / unit
    # Every future period takes the level of the latest one seen.
    rows = rows.with_columns(calendar_period=pl.lit(NEVER))
    weight = future.weight * development.balance.factors(len(future.weight))
    segment, year = groups.locate(claims)
    runner = Runner(
        compile_program(recipe, models, weight, unit, simulation.paths, simulation.seed),
        make_population(models, rows, headroom, len(weight))._replace(segment=segment, year=year),
    )
    return engine.Developer(runner, reported["claim"].to_numpy().astype(np.int64), unit)


def _on_grid(recipe: MCubeRecipe, grid: str) -> MCubeRecipe:
    return recipe.model_copy(update={"grid": grid})


def _check_enough(recipe: MCubeRecipe, past: pl.DataFrame) -> None:
    of_open = past.filter("is_open")
    if paying(of_open).is_empty():
        raise ModelError(
            f"No payment falls in a whole period ({recipe.grid}) by the valuation date, so there "
            "is nothing to learn amounts from. Choose a later date, a shorter grid or a lower "
            "min_payment, or check the mapping of paid amounts in [ledger.columns]."
        )
    if not (of_open["transition"] >= FLIPS).any() and recipe.max_development is None:
        raise ModelError(
            f"No claim has closed in a whole period ({recipe.grid}) by the valuation date, so the "
            "model cannot tell when claims stop paying. Map close_date or status in "
            "[ledger.columns], set max_development in [model], or use a triangle method such as "
            '--model "chain-ladder".'
        )


def _notes(
    recipe: MCubeRecipe, result: Forecast, developer: engine.Developer, simulation: Simulation
) -> tuple[str, ...]:
    settings, runner, notes = recipe.mcube, cast(Runner, developer.develop), []
    new = 0 if result.ibnr_count is None else result.ibnr_count.sum()
    lanes = runner.population.is_open[: len(developer.live)].sum() * simulation.paths + new
    *shares, endless = runner.forced / max(lanes, 1)
    for name, share in zip(("max_time_in_state", "max_time_open"), shares, strict=True):
        if cap := getattr(settings, name):
            notes.append(
                f"{name} = {cap} forced a transition in {share:.2%} of the simulated claims. "
                "Forcing biases the reserve."
            )
    if endless >= NOTABLE_SHARE:
        notes.append(
            f"Of the simulated claims, {endless:.1%} ran to twice as many payments as any on file "
            "has had, and were then closed at the average rate."
        )
    if settings.payments == "mean":
        notes.append("Each payment is its mixture's mean, so the ranges are too narrow.")
    notes += cut_off_notes(recipe.max_development, result, simulation)
    return tuple(notes)
