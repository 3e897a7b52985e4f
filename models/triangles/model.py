"""Each triangle method as a reserving model of a snapshot."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from functools import partial
from typing import cast

import numpy as np
import polars as pl

from runoff.data_contracts.errors import SettingsError
from runoff.data_contracts.grid import YEAR, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, ratio
from runoff.models.catalogue import TRIANGLE_MODELS
from runoff.models.component import Component, Plan
from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.features.grain import grid_notes
from runoff.models.forecast import Forecast, Future, Groups, Paths, Simulation
from runoff.models.recipe import BaseRecipe
from runoff.models.triangles import build
from runoff.models.triangles.chain_ladder import development_factors
from runoff.models.triangles.methods.bornhuetter_ferguson import developed_shares
from runoff.models.triangles.methods.catalogue import BY_FACTORS, Estimate, estimate
from runoff.models.triangles.options import TriangleOptions, TriangleRecipe
from runoff.models.triangles.projection import simulate
from runoff.models.triangles.selection import tail_timing
from runoff.models.triangles.triangle import Triangle


class TriangleFit(Component):
    """The method that was settled on, and its factors. The rest is redone from the snapshot."""

    kind = "triangle"

    as_of: date
    method: str
    factors: tuple[float, ...]
    tail: float
    measures: dict[str, float]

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


def plan(recipe: TriangleRecipe, snapshot: Snapshot) -> Plan:
    """Build the triangle, and plan its one fit."""
    recipe = recipe.model_copy(update={"grid": recipe.grid or str(YEAR)})
    triangle = triangle_of(recipe, snapshot, recipe.triangle.value)
    fit = partial(_fit, recipe, triangle, snapshot.as_of)
    return Plan(recipe, {"triangle": fit}, scope_notes(recipe, snapshot) + _segment_notes(snapshot))


def forecast(
    recipe: TriangleRecipe,
    components: Mapping[str, Component],
    snapshot: Snapshot,
    simulation: Simulation,
) -> Forecast:
    """Draw the triangle's future, and share it among periods, segments and accident years."""
    fit, options, grid = cast(TriangleFit, components["triangle"]), recipe.triangle, _grid(recipe)
    triangle = triangle_of(recipe, snapshot, options.value)
    notes: tuple[str, ...] = ()
    if snapshot.as_of > fit.as_of:
        if fit.method in BY_FACTORS:
            options = _keep_factors(fit, options, triangle)
        else:
            notes = (f"{fit.method} has effects for each date, so it is fitted again at this one.",)
    result = estimate(fit.method, triangle, options)
    groups = Groups.of(snapshot)
    shares = build.group_shares(snapshot, grid, options.origin, groups, options.value)
    case_reserves, timing = np.zeros_like(shares), None
    if options.value == "incurred":
        by_claim = snapshot.claims["case_reserve"].fill_null(0).to_numpy()
        case_reserves = build.group_totals(snapshot, grid, options.origin, groups, by_claim)
        timing = _payment_timing(triangle_of(recipe, snapshot, "paid"))
    periods = (_by_period(result, result.projection.means) if timing is None else timing).shape[-1]
    future = Future.of(snapshot, grid, periods, simulation.until)
    counted = len(future.weight)

    def summarise(cells: FloatArray) -> tuple[FloatArray, FloatArray]:
        if timing is None:
            flows = _by_period(result, cells)[..., :counted] * future.weight
        else:
            flows = cells.sum(axis=2, keepdims=True) * timing[:, :counted] * future.weight
        return shares.sum(axis=2).T @ flows, np.tensordot(flows.sum(axis=2), shares, 1)

    by_period, by_year = simulate(result.projection, simulation.paths, simulation.seed, summarise)
    if timing is not None:
        paid_out = timing[:, :counted] * future.weight
        by_period += case_reserves.sum(axis=2).T @ paid_out
        by_year += np.tensordot(paid_out.sum(axis=1), case_reserves, 1)
    if simulation.progress:
        simulation.progress(1.0)
    return Forecast(
        snapshot.as_of,
        tuple(future.ends.tolist()),
        groups,
        Paths(by_period.transpose(1, 0, 2), by_year.transpose(1, 2, 0)),
        notes=(*notes, *result.projection.notes),
    )


def triangle_of(recipe: TriangleRecipe, snapshot: Snapshot, value: build.Value) -> Triangle:
    """The snapshot's triangle on the recipe's grid, with the policies' exposure if it is needed."""
    grid, options = _grid(recipe), recipe.triangle
    if recipe.max_development and options.tail != 1:
        raise SettingsError(
            "max_development ends the payments, and the tail carries them on. Remove one of them."
        )
    # Cutting off an incurred triangle would leave case reserves in it that were later released.
    longest = recipe.max_development if value == "paid" else None
    triangle = build.from_snapshot(snapshot, grid, value, options.origin, longest)
    if recipe.name == "bornhuetter-ferguson" and options.origin == "accident":
        return replace(triangle, exposure=build.earned_exposure(snapshot, grid))
    return triangle


def scope_notes(recipe: TriangleRecipe, snapshot: Snapshot) -> tuple[str, ...]:
    """What the recipe's triangle leaves out."""
    notes = list(grid_notes(snapshot, _grid(recipe)))
    if recipe.triangle.origin == "report":
        notes.append("Origins are report periods, so claims not yet reported are not counted.")
    if recipe.max_development and recipe.triangle.value == "paid":
        notes.append(f"Payments after development period {recipe.max_development} are not counted.")
    elif recipe.triangle.tail == 1:
        notes.append("No tail is set, so development after the triangle's last age is not counted.")
    return tuple(notes)


def _segment_notes(snapshot: Snapshot) -> tuple[str, ...]:
    note = (
        "One triangle serves all segments, and its reserve is shared out by their amounts to date. "
        "That overstates the segments that develop quickly, and understates the slow ones."
    )
    return (note,) * (snapshot.claims["segment"].n_unique() > 1)


def _grid(recipe: TriangleRecipe) -> Grid:
    return Grid.parse(recipe.grid) if recipe.grid else YEAR


def _fit(recipe: TriangleRecipe, triangle: Triangle, as_of: date) -> TriangleFit:
    result = estimate(recipe.name, triangle, recipe.triangle)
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
        notes=projection.notes,
    )


def _keep_factors(
    fit: TriangleFit, options: TriangleOptions, triangle: Triangle
) -> TriangleOptions:
    """Options that apply an earlier fit's factors. Ages that it never saw come out of its tail."""
    steps = len(triangle.ages) - 1
    timing = np.pad(tail_timing(np.array(fit.factors), triangle.ages_a_year), (1, steps))
    reached = 1 + (fit.tail - 1) * timing.cumsum()[: max(steps - len(fit.factors), 0) + 1]
    factors = (*fit.factors, *(reached[1:] / reached[:-1]))[:steps]
    tail = round(fit.tail / reached[-1], 12)
    return options.model_copy(update={"factors": factors, "tail": tail, "exclude": ()})


def _by_period(result: Estimate, cells: FloatArray) -> FloatArray:
    """Cells laid out by future period instead of by age, with the tail spread over its periods."""
    triangle, pattern = result.triangle, result.pattern
    timing = tail_timing(pattern.factors[:-1], triangle.ages_a_year) if pattern.has_tail else None
    last = len(pattern.factors)
    spread = 0 if timing is None else len(timing) - 1
    flows = np.zeros((*cells.shape[:-1], max(last + spread, 1)))
    for row, age in enumerate(triangle.latest_age):
        ahead = cells[..., row, age + 1 :]
        flows[..., row, : ahead.shape[-1]] = ahead
        if timing is not None:
            start = last - age - 1
            flows[..., row, start : start + len(timing)] = cells[..., row, [last]] * timing
    return flows


def _payment_timing(paid: Triangle) -> FloatArray:
    """The share of each origin's reserve that falls in each future period, by the paid pattern."""
    pattern = np.diff(developed_shares(development_factors(paid)), prepend=0.0)
    ahead = paid.latest_age[:, None] + np.arange(1, max(len(pattern), 2))
    flows = np.pad(np.maximum(pattern, 0), (0, len(pattern) + 1))[ahead]
    flows[flows.sum(axis=1) == 0, 0] = 1
    return ratio(flows, flows.sum(axis=1, keepdims=True))


def reported_claims_only(recipe: BaseRecipe) -> bool:
    """Whether the total of this recipe's forecast leaves out the claims not yet reported."""
    origin = cast(TriangleRecipe, recipe).triangle.origin
    return recipe.name in TRIANGLE_MODELS and origin == "report"
