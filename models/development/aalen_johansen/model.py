"""`aalen-johansen`: the model of Pittarello (2024), chapter 4, with a count model."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import polars as pl

from runoff.data_contracts.errors import SettingsError, require_known
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray
from runoff.models.component import Component, Plan
from runoff.models.development.aalen_johansen import kernel, selection
from runoff.models.development.aalen_johansen.curves import curve_exhibits
from runoff.models.development.aalen_johansen.estimator import Stays
from runoff.models.development.aalen_johansen.groups import Axis, claim_traits, group_of, learn_axis
from runoff.models.development.aalen_johansen.history import Steps, build_history
from runoff.models.development.aalen_johansen.options import AalenJohansenRecipe
from runoff.models.development.aalen_johansen.rates import Layout, Rates, band_edges, estimate_rates
from runoff.models.development.aalen_johansen.replay import calibrate, state_of
from runoff.models.development.calibration.balance import OPEN
from runoff.models.development.calibration.closing_speed import (
    ClosingSpeed,
    learn_closing_speed,
    speeds_between,
)
from runoff.models.development.calibration.factors import Calibration, future_factors
from runoff.models.development.calibration.tail import learn_tail
from runoff.models.development.run_off import (
    RunOff,
    draw_unreported,
    in_todays_prices,
    plan_counts,
    plan_prices,
    require_closings,
    require_payments,
)
from runoff.models.exhibit import Exhibit
from runoff.models.features.grain import choose_grid, grid_notes
from runoff.models.features.traits import Traits, distinct_traits
from runoff.models.forecast import Forecast, Simulation
from runoff.models.simulation import engine
from runoff.models.simulation.streams import generator

FEWEST_IN_LAST_STATE, FEWEST_CLOSING_IN_LAST_STATE = 50, 10
FEWEST_TO_CHOOSE = 200
MOST_CELLS = 1_000_000
PARAMETER_DRAWS = 250


class Transitions(Component):
    """The rates, the covariates that they depend on, and the models that were tried.

    The chances of closing are those at today's `speed`.
    """

    kind = "aalen-johansen-transitions"

    axes: tuple[Axis, ...]
    rates: Rates
    largest_closed: float
    tried: tuple[selection.Candidate, ...] = ()
    speed: ClosingSpeed | None = None

    def parameters(self) -> dict[str, str]:
        return {"states": str(self.rates.states), "covariates": ", ".join(self._names)}

    def metrics(self) -> dict[str, float]:
        metrics = {"bands": float(len(self.rates.edges)), "largest_closed": self.largest_closed}
        chosen = next(filter(self._is_chosen, self.tried), None)
        return metrics | ({"crps": chosen.crps} if chosen else {})

    def exhibits(self) -> tuple[Exhibit, ...]:
        rows = [
            (", ".join(each.covariates) or "none", each.states, each.crps, self._is_chosen(each))
            for each in self.tried
        ]
        table = pl.DataFrame(rows, schema=("covariates", "states", "crps", "chosen"), orient="row")
        text = (
            "The mean CRPS of later payments on claims that the fit did not see: lower is better. "
            "Fewer states, or a further covariate, are chosen only if they win by more than chance."
        )
        return (Exhibit("state-choice", "States and covariates", text, table),) if rows else ()

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    def _is_chosen(self, candidate: selection.Candidate) -> bool:
        return (candidate.states, candidate.covariates) == (self.rates.states, self._names)


def plan(recipe: AalenJohansenRecipe, snapshot: Snapshot) -> Plan:
    """Put the claims on the clock of cumulative paid, and choose the states and the covariates."""
    grid = choose_grid(snapshot, recipe.grid)
    snapshot, prices = plan_prices(recipe, snapshot)
    settings = recipe.aalen_johansen
    steps = build_history(snapshot, grid, recipe.max_development)[0]
    require_payments((steps.end > steps.start).any())
    require_closings(steps.closes.any(), recipe)
    traits = claim_traits(snapshot.claims, snapshot.covariates, grid, snapshot.as_of)
    axes = _axes(recipe, traits)
    deepest = _most_states(steps, recipe)
    layout = Layout(
        min(settings.states or selection.MOST_STATES, deepest),
        band_edges(steps, settings.bands),
        tuple(axes.values()) if settings.covariates else (),
        settings.credibility,
    )
    if layout.cells > MOST_CELLS:
        raise SettingsError(
            "[model.aalen_johansen]: these covariates make too many groups to estimate each on its "
            "own. List fewer, or leave the setting out to have them chosen."
        )
    notes = list(grid_notes(snapshot, grid))
    tried: tuple[selection.Candidate, ...] = ()
    if settings.states and settings.states > deepest:
        notes.append(f"The history supports only {deepest} of the {settings.states} states.")
    if len(np.unique(steps.claim[steps.end > steps.start])) < FEWEST_TO_CHOOSE:
        notes.append(
            f"Fewer than {FEWEST_TO_CHOOSE} claims have paid, so no covariates were tried and the "
            "range is a rough guide."
        )
    elif settings.states is None or settings.covariates is None:
        layout, tried = selection.choose(recipe, steps, traits, axes, layout)
    chosen = {
        "states": settings.states or layout.states,
        "covariates": tuple(axis.name for axis in layout.axes),
    }
    filled = {"grid": str(grid), "aalen_johansen": settings.model_copy(update=chosen)}
    recipe = recipe.model_copy(update=filled)
    speed = learn_closing_speed(snapshot) if recipe.calendar_effects else None
    periods = int((steps.development - steps.period).max())
    past = speeds_between(speed, grid.ends(snapshot.as_of, np.arange(-periods, 1)))
    group = group_of(layout.axes, traits)
    transitions = Transitions(
        axes=tuple(layout.axes),
        rates=estimate_rates(steps, group, layout, past[steps.period - 1]),
        largest_closed=steps.end[steps.closes].max(initial=0),
        tried=tried,
        speed=speed,
    )
    fits = plan_counts(recipe, snapshot, grid) | prices
    fits["transitions"] = lambda: transitions
    fits["calibration"] = partial(
        calibrate,
        recipe,
        steps,
        group,
        transitions.rates,
        past,
        grid.years,
        learn_tail(snapshot, grid, speed),
    )
    return Plan(recipe, fits, tuple(notes))


def _axes(recipe: AalenJohansenRecipe, traits: Traits) -> dict[str, Axis]:
    """The covariates that the recipe names, or else all that vary."""
    names = recipe.aalen_johansen.covariates
    require_known(names or (), traits, "[model.aalen_johansen]: there is no covariate")
    if names is None:
        names = tuple(name for name in distinct_traits(traits) if traits[name].n_unique() > 1)
    return {name: learn_axis(name, traits[name], recipe.aalen_johansen.bandwidth) for name in names}


def _most_states(steps: Steps, recipe: AalenJohansenRecipe) -> int:
    """The most for which the last open state, which every old claim stays in, is well observed."""
    steps = steps[steps.time_closed == 0]
    seen, closing = (
        np.bincount(steps.development, weights)[::-1].cumsum()[::-1]
        for weights in (None, steps.closes)
    )
    is_enough = (closing >= FEWEST_CLOSING_IN_LAST_STATE) | bool(recipe.max_development)
    return int(np.flatnonzero(is_enough & (seen >= FEWEST_IN_LAST_STATE)).max(initial=1)) + 1


def forecast(
    recipe: AalenJohansenRecipe,
    components: Mapping[str, Component],
    snapshot: Snapshot,
    simulation: Simulation,
) -> Forecast:
    """Run each open claim on from its state and its amount paid, and new claims from nothing."""
    grid, fit = Grid.parse(str(recipe.grid)), cast(Transitions, components["transitions"])
    snapshot = in_todays_prices(components, snapshot)
    unreported = draw_unreported(recipe, components, snapshot, simulation)
    steps, state = build_history(snapshot, grid, recipe.max_development)
    state = state.filter(pl.col("time_closed") < len(fit.rates.reopening))
    run_off = RunOff.of(snapshot, unreported, grid, recipe.max_development, simulation)
    weight = run_off.future.weight

    group, new_group = (
        group_of(fit.axes, claim_traits(each.claims, each.covariates, grid, snapshot.as_of))
        for each in (snapshot, unreported)
    )
    unit = engine.unit_for(float(np.max(steps.end, initial=0) * weight.max()))
    errors = None
    if recipe.parameter_uncertainty:
        errors = fit.rates.errors(PARAMETER_DRAWS, generator(simulation.seed, "aalen-johansen"))
    speed = speeds_between(fit.speed, grid.ends(snapshot.as_of, np.arange(len(weight) + 1)))
    factors = future_factors(recipe, components, run_off, fit.speed)
    program = kernel.make_program(
        fit.rates, errors, weight, recipe.max_development, unit, speed, factors
    )
    live = state["claim"].to_numpy().astype(np.int64)
    own = Calibration.among(components).balances[OPEN].of_sizes(state["previous_paid"].to_numpy())
    population = _population(run_off, grid, state, np.append(group[live], new_group), own, unit)
    developer = engine.Developer(partial(kernel.develop, program, population), live, unit)
    result = replace(run_off.simulate(developer), tail_share=run_off.tail_share(developer))

    exhibits: tuple[Exhibit, ...] = ()
    if recipe.diagnostics:
        stays = Stays.of(steps, fit.rates.states, recipe.max_development)
        state = state.filter(pl.col("development") <= (recipe.max_development or math.inf))
        if stays.closes.any():
            whole = result if simulation.until is None else None
            exhibits = curve_exhibits(stays, fit.axes, group, state, whole)
    notes = (*_notes(recipe, fit, state), *result.notes)
    return replace(result, notes=notes, exhibits=(*result.exhibits, *exhibits))


def _population(
    run_off: RunOff, grid: Grid, state: pl.DataFrame, group: IntArray, size: FloatArray, unit: float
) -> kernel.Population:
    """The reported claims in `state`, each with its factor in `size`, then the unreported kinds."""
    claims, zeros = run_off.claims(state["claim"]), np.zeros(len(group) - state.height, np.int64)
    report_period = grid.period_of(run_off.snapshot.as_of, claims["report_date"].to_numpy())
    segment, year = run_off.groups.locate(claims)
    development = np.append(state["development"].to_numpy(), zeros + 1)
    time_closed = np.append(state["time_closed"].to_numpy(), zeros)
    states = state_of(development, time_closed)
    return kernel.Population(
        first_period=np.maximum(report_period - 1, 0).astype(np.int64),
        development=development,
        time_closed=time_closed,
        clock=np.append(state["clock"].to_numpy(), zeros),
        group=group,
        state=states,
        size=np.where(states == OPEN, np.append(size, zeros), 1.0),
        headroom=engine.headroom(claims, unit),
        segment=segment.astype(np.int64),
        year=year.astype(np.int64),
    )


def _notes(recipe: AalenJohansenRecipe, fit: Transitions, state: pl.DataFrame) -> list[str]:
    notes = []
    if not recipe.max_development:
        notes.append(
            f"From development period {fit.rates.states - 1} on (grid: {recipe.grid}), claims of "
            "all ages have the same rates, and only the balance and the tail tell them apart."
        )
    beyond = state.filter(pl.col("time_closed") == 0, pl.col("clock") > fit.largest_closed)
    if beyond.height:
        notes.append(
            f"Open claims that have paid more than the largest closed one: {beyond.height:,}. "
            "They go on at the rates of the largest claims seen."
        )
    return notes
