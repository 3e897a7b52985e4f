"""Each triangle method as a reserving model of a snapshot."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from functools import partial
from typing import cast

import numpy as np
import polars as pl

from runoff.data_contracts.errors import SettingsError
from runoff.data_contracts.grid import QUARTER, YEAR, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, ratio
from runoff.models.catalogue import TRIANGLE_MODELS
from runoff.models.component import Component, Plan
from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.features.grain import grid_notes
from runoff.models.forecast import Forecast, Future, Groups, Paths, Simulation
from runoff.models.recipe import BaseRecipe
from runoff.models.triangles.bundle import Bundle
from runoff.models.triangles.incomplete import grossed_up
from runoff.models.triangles.interpolation import interpolated
from runoff.models.triangles.ledger import build
from runoff.models.triangles.ledger.origins import Origins, divides_a_year
from runoff.models.triangles.ledger.segments import Split, chain_ladder_means, own_futures
from runoff.models.triangles.methods.bornhuetter_ferguson import developed_shares
from runoff.models.triangles.methods.catalogue import (
    BY_FACTORS,
    USE_THE_BUNDLE,
    WITH_A_PRIOR,
    estimate,
)
from runoff.models.triangles.options import TriangleOptions, TriangleRecipe
from runoff.models.triangles.part_period import kept_shares, pattern_shares
from runoff.models.triangles.projection import simulate
from runoff.models.triangles.selection import Pattern, by_period, select, tail_timing, trend_weights
from runoff.models.triangles.standard.exhibit import members_exhibit
from runoff.models.triangles.triangle import Triangle

# The segments' own development is noted where its sum is this far from the whole triangle's.
NOTED_DIFFERENCE = 0.1
COUNTED_BACK = (
    "This model was stored by an earlier release, which shares the reserve by amounts to date. "
    "That overstates quick segments, and between year ends the older accident years. Fit it again."
)


class TriangleFit(Component):
    """The method that was settled on, and its factors. The rest is redone from the snapshot.

    Without `fiscal_origins`, its origins were periods counted back from the valuation date, and
    segments had no development of their own.
    """

    kind = "triangle"

    as_of: date
    method: str
    factors: tuple[float, ...]
    tail: float
    measures: dict[str, float]
    fiscal_origins: bool = False
    tail_error: float = 0.0

    def parameters(self) -> dict[str, str]:
        return {"method": self.method}

    def metrics(self) -> dict[str, float]:
        return self.measures

    def exhibits(self) -> tuple[Exhibit, ...]:
        factors = np.append(self.factors, self.tail)
        developed = developed_shares(factors)[:-1]
        ages = np.arange(1, len(factors) + 1)
        table = pl.DataFrame({"period": ages, "factor": factors, "share_developed": developed})
        line = Series("", ages, developed)
        plot = Plot("Development pattern", "Development period", "Share of the ultimate", (line,))
        text = (
            "The chain ladder's factor from each period to the next; the last is the tail. "
            'The command "runoff triangle" shows the triangle, its link ratios and the residuals.'
        )
        return (Exhibit("development-factors", "Development factors", text, table, (plot,)),)


def default_grid(snapshot: Snapshot) -> Grid:
    """The grid of a recipe that names none."""
    return YEAR


def plan(recipe: TriangleRecipe, snapshot: Snapshot) -> Plan:
    """Build the triangle, and plan its one fit."""
    recipe = recipe.model_copy(update={"grid": recipe.grid or str(YEAR)}).with_standard_settled()
    bundle = ledger_bundle(recipe, snapshot, recipe.triangle.value, _uses_bundle(recipe))
    fit = partial(_fit, recipe, bundle, snapshot.as_of)
    return Plan(recipe, {"triangle": fit}, scope_notes(recipe, snapshot))


def forecast(
    recipe: TriangleRecipe,
    components: Mapping[str, Component],
    snapshot: Snapshot,
    simulation: Simulation,
) -> Forecast:
    """Draw the triangle's future, and split it among periods, segments and accident years."""
    fit, options, grid = cast(TriangleFit, components["triangle"]), recipe.triangle, _grid(recipe)
    origins, notes = Origins.of(snapshot, grid, options.origin), []
    if not fit.fiscal_origins:
        origins, notes = Origins.counted_back(snapshot, grid, options.origin), [COUNTED_BACK]
    movements = _movements(recipe, snapshot, origins, options.value)
    triangle = _triangle(recipe, movements)
    if snapshot.as_of > fit.as_of:
        if fit.method in BY_FACTORS and not options.weights:
            triangle, options = _keep_factors(fit, options, triangle, movements)
        else:
            notes.append(f"{fit.method} has no fixed set of factors, so it is fitted again now.")
    if fit.method != "standard" and not options.weights:
        options = options.model_copy(update={"tail_error": fit.tail_error})
    bundle = _bundle(recipe, triangle, options.value, movements, _uses_bundle(recipe))
    result, groups = estimate(fit.method, bundle, options), Groups.of(snapshot)
    timing = None
    if options.value == "incurred":
        timing = _payment_timing(_movements(recipe, snapshot, origins, "paid").triangle())

    def flows(cells: FloatArray) -> FloatArray:
        if timing is None:
            return by_period(triangle, result.pattern, cells)
        return cells.sum(axis=-1, keepdims=True) * timing

    own = own_futures(movements, groups, result.pattern) if fit.fiscal_origins else None
    split = Split.of(None if own is None else flows(own), movements, groups)
    future = Future.of(snapshot, grid, flows(result.projection.means).shape[1], simulation.until)
    by_segment, by_year = simulate(
        result.projection,
        simulation.paths,
        simulation.seed,
        lambda cells: split.totals(flows(cells), future.weight),
        notes.append,
    )
    if timing is not None:
        by_claim = snapshot.claims["case_reserve"].fill_null(0).to_numpy()
        case_reserves = build.group_totals(snapshot, origins, groups, by_claim)
        paid_out = timing[:, : len(future.weight)] * future.weight
        by_segment += case_reserves.sum(axis=2).T @ paid_out
        by_year += np.tensordot(paid_out.sum(axis=1), case_reserves, 1)
    if len(groups.segments) > 1 and fit.fiscal_origins:
        notes.append(_segment_note(own, triangle, result.pattern))
    if simulation.progress:
        simulation.progress(1.0)
    return Forecast(
        snapshot.as_of,
        tuple(future.ends.tolist()),
        groups,
        Paths(by_segment.transpose(1, 0, 2), by_year.transpose(1, 2, 0)),
        notes=(*result.projection.notes, *notes),
        exhibits=(members_exhibit(result.blend, triangle),) if result.blend else (),
        doubts=result.doubts,
    )


def triangle_of(recipe: TriangleRecipe, snapshot: Snapshot, value: build.Value) -> Triangle:
    """The snapshot's triangle on the recipe's grid, with the policies' exposure if it is needed."""
    return ledger_bundle(recipe, snapshot, value, is_whole=False).triangle


def ledger_bundle(
    recipe: TriangleRecipe, snapshot: Snapshot, value: build.Value, is_whole: bool = True
) -> Bundle:
    """That triangle and, if `is_whole`, the snapshot's other triangles and its premiums."""
    origins = Origins.of(snapshot, _grid(recipe), recipe.triangle.origin)
    movements = _movements(recipe, snapshot, origins, value)
    return _bundle(recipe, _triangle(recipe, movements), value, movements, is_whole)


def _uses_bundle(recipe: TriangleRecipe) -> bool:
    return recipe.name in USE_THE_BUNDLE or bool(recipe.triangle.weights)


def _bundle(
    recipe: TriangleRecipe,
    triangle: Triangle,
    value: build.Value,
    movements: build.Movements,
    is_whole: bool,
) -> Bundle:
    if not is_whole:
        return Bundle(triangle)
    longest = recipe.on_grid(movements.origins.grid).max_development if value == "paid" else None
    bundle = build.bundle_around(triangle, value, movements, longest)
    # Incurred amounts hold the payments that `max_development` leaves out.
    return replace(bundle, incurred=None) if longest else bundle


def _movements(
    recipe: TriangleRecipe, snapshot: Snapshot, origins: Origins, value: build.Value
) -> build.Movements:
    longest = recipe.on_grid(origins.grid).max_development
    if longest and recipe.triangle.tail != 1:
        raise SettingsError(
            "max_development ends the payments, and the tail carries them on. Remove one of them."
        )
    # Cutting off an incurred triangle would leave case reserves in it that were later released.
    return build.Movements.of(snapshot, origins, value, longest if value == "paid" else None)


def _triangle(recipe: TriangleRecipe, movements: build.Movements) -> Triangle:
    triangle = movements.triangle()
    if recipe.name in WITH_A_PRIOR and recipe.triangle.origin == "accident":
        return replace(triangle, exposure=build.exposure_of(movements.snapshot, movements.origins))
    return triangle


def scope_notes(recipe: TriangleRecipe, snapshot: Snapshot) -> tuple[str, ...]:
    """What the recipe's triangle leaves out."""
    grid = _grid(recipe)
    notes = list(grid_notes(snapshot, grid))
    if not divides_a_year(grid) and grid.years > QUARTER.years:
        notes.append(
            f"The grid ({grid}) does not divide a year, so origins straddle accident years. Their "
            "reserves are shared by amounts to date, which gives the newer year too little."
        )
    if recipe.triangle.origin == "report":
        notes.append("Origins are report periods, so claims not yet reported are not counted.")
    if recipe.max_development and recipe.triangle.value == "paid":
        notes.append(f"Payments after development period {recipe.max_development} are not counted.")
    elif recipe.triangle.tail == 1:
        notes.append("No tail is set, so development after the triangle's last age is not counted.")
    return tuple(notes)


def _segment_note(own: FloatArray | None, triangle: Triangle, pattern: Pattern) -> str:
    if own is None:
        return (
            "There are too many segments and periods for each segment to have factors of its own, "
            "so the reserve is shared by amounts to date. That overstates the quick segments."
        )
    note = "The whole triangle's reserve is split by each segment's own development."
    sign = -1 if np.nansum(triangle.cumulative) < 0 else 1
    whole = chain_ladder_means(grossed_up(triangle if sign > 0 else triangle.negated()), pattern)
    if abs(own.sum() - sign * whole.sum()) > NOTED_DIFFERENCE * abs(whole.sum()):
        note += (
            f" The segments' own chain ladders develop by {own.sum():,.0f} in all, and the whole "
            f"triangle's by {sign * whole.sum():,.0f}. If their mix has changed, value them apart."
        )
    return note


def _grid(recipe: TriangleRecipe) -> Grid:
    return Grid.parse(recipe.grid) if recipe.grid else YEAR


def _fit(recipe: TriangleRecipe, bundle: Bundle, as_of: date) -> TriangleFit:
    result = estimate(recipe.name, bundle, recipe.triangle)
    projection, pattern = result.projection, result.pattern
    measures = {"expected_development": float(projection.means.sum()), "tail": pattern.tail}
    if projection.errors and projection.one_year:
        measures["standard_error"] = projection.errors.total
        measures["one_year_standard_error"] = projection.one_year.total
    measures |= {f"error_incidence_{name}": error for name, error in result.ranking.items()}
    return TriangleFit(
        as_of=as_of,
        method=result.method,
        factors=tuple(pattern.factors[: len(pattern.factors) - pattern.has_tail]),
        tail=pattern.tail,
        measures=measures,
        fiscal_origins=True,
        tail_error=pattern.tail_error,
        notes=projection.notes,
    )


def _keep_factors(
    fit: TriangleFit, options: TriangleOptions, triangle: Triangle, movements: build.Movements
) -> tuple[Triangle, TriangleOptions]:
    """What applies an earlier fit's factors. Ages that it never saw come out of its tail."""
    origins, steps = movements.origins, len(triangle.ages) - 1
    is_fiscal = fit.fiscal_origins and divides_a_year(origins.grid)
    elapsed = origins.elapsed(fit.as_of) if is_fiscal else 1.0
    is_shifted = is_fiscal and np.datetime64(fit.as_of) not in origins.cuts
    steps += is_shifted
    on_trend = trend_weights(len(fit.factors), elapsed)
    timing = np.pad(tail_timing(np.array(fit.factors), on_trend, triangle.ages_a_year), (1, steps))
    reached = 1 + (fit.tail - 1) * timing.cumsum()[: max(steps - len(fit.factors), 0) + 1]
    factors = np.append(fit.factors, reached[1:] / reached[:-1])[:steps]
    tail = fit.tail / reached[-1]
    if is_shifted:
        carried = interpolated(factors, movements.cumulative(fit.as_of), elapsed, triangle)
        factors, tail = carried[:-1], tail * carried[-1]
    if triangle.part:
        triangle = replace(triangle, part=replace(triangle.part, at_period_ends=None))
    kept = {
        "factors": tuple(factors),
        "tail": round(tail, 12),
        "exclude": (),
        "exclude_diagonal": (),
    }
    return triangle, options.model_copy(update=kept)


def _payment_timing(paid: Triangle) -> FloatArray:
    """The share of each origin's reserve that falls in each future period, by the paid pattern."""
    paid = grossed_up(paid)
    pattern = select(paid, TriangleOptions())
    shares = np.tile(developed_shares(pattern.factors), (len(paid.origins), 1))
    if paid.part:
        shares[-1] = pattern_shares(paid, pattern) * kept_shares(paid, paid.part, pattern)
    moves, ages = np.maximum(np.diff(shares, prepend=0.0), 0), len(paid.ages)
    ahead = paid.latest_age[:, None] + np.arange(1, max(ages, 2))
    flows = np.take_along_axis(np.pad(moves, ((0, 0), (0, ages + 1))), ahead, axis=1)
    flows[flows.sum(axis=1) == 0, 0] = 1
    return ratio(flows, flows.sum(axis=1, keepdims=True))


def reported_claims_only(recipe: BaseRecipe) -> bool:
    """Whether the total of this recipe's forecast leaves out the claims not yet reported."""
    origin = cast(TriangleRecipe, recipe).triangle.origin
    return recipe.name in TRIANGLE_MODELS and origin == "report"
