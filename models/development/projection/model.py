"""The plan and the forecast of `projection`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from runoff.data_contracts.grid import QUARTER, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.component import Component, Plan
from runoff.models.development.projection.options import ProjectionRecipe
from runoff.models.development.projection.valued_claims import ValuedClaims
from runoff.models.development.projection.values import fit_values
from runoff.models.development.run_off import draw_unreported, plan_counts, plan_prices
from runoff.models.features.grain import choose_grid, grid_notes, recording_months, thin_segments
from runoff.models.forecast import Forecast, Simulation

MOST_CLAIMS_ON_A_FINE_GRID = 50_000


def projection_grid(recipe: ProjectionRecipe, snapshot: Snapshot) -> Grid:
    """Errors do not compound here, so periods are short unless the ledger is large."""
    if recipe.grid:
        return Grid.parse(recipe.grid)
    usual, recorded = choose_grid(snapshot), recording_months(snapshot)
    fine = Grid(recorded, "month") if recorded and 3 % recorded else QUARTER
    # max_development counts periods, so it must mean the same as for the other models.
    if snapshot.claims.height > MOST_CLAIMS_ON_A_FINE_GRID or recipe.max_development:
        return usual
    return min(usual, fine, key=lambda grid: grid.years)


def plan(recipe: ProjectionRecipe, snapshot: Snapshot) -> Plan:
    """Plan a fit of the counts, the prices and the values."""
    grid = projection_grid(recipe, snapshot)
    recipe = recipe.model_copy(update={"grid": str(grid)})
    fits = plan_counts(recipe, snapshot, grid)
    if recipe.projection.trend is None:
        snapshot, prices = plan_prices(recipe, snapshot)
        fits |= prices
    fits["values"] = partial(fit_values, recipe, snapshot, grid)
    return Plan(recipe, fits, (*grid_notes(snapshot, grid), *thin_segments(snapshot)))


def forecast(
    recipe: ProjectionRecipe,
    components: Mapping[str, Component],
    snapshot: Snapshot,
    simulation: Simulation,
) -> Forecast:
    """Value each claim, and let it run off as comparable claims did."""
    valued = ValuedClaims.of(recipe, components, snapshot)
    run_off = valued.run_off(draw_unreported(recipe, components, snapshot, simulation), simulation)
    result = valued.simulate(run_off, valued.factors(run_off))
    return replace(result, notes=(*assumption_notes(valued, snapshot), *result.notes))


def assumption_notes(valued: ValuedClaims, snapshot: Snapshot) -> tuple[str, ...]:
    """What was assumed of inflation and of large claims."""
    fit, given, notes = valued.fit, snapshot.inflation, []
    if prices := valued.prices:
        beyond = " beyond the inflation index" if given.index else ""
        ahead = (
            "The settings' future rate takes its place from here on."
            if any(given.future_rates) and not given.index
            else f"The projection carries it on, halving every {prices.effect.half_life:g} years."
        )
        notes.append(
            f"Claims inflation, measured on comparable payments, now runs at "
            f"{np.expm1(prices.effect.slope):+z.1%} a year{beyond}. {ahead}"
        )
    factors = fit.tail.factors(snapshot)
    if outliers := int((factors < 0.8).sum()):
        largest = snapshot.claims["claim_id"][int(factors.argmin())]
        notes.append(
            f"{outliers} of the claims above {fit.tail.threshold:,.0f} "
            f"{'is' if outliers == 1 else 'are'} far outside the tail of the others, above all "
            f'"{largest}". Such claims are scaled '
            "down for learning; the rest of their case reserves counts in full, and no allowance "
            "is made for another like them."
        )
    return tuple(notes)
