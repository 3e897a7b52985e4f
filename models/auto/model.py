"""The plan and the forecast of `auto`."""

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import polars as pl

from runoff.data_contracts.errors import ModelError, SettingsError
from runoff.data_contracts.ledger import Snapshot
from runoff.models.auto import blend, candidates, selection
from runoff.models.auto.candidates import BASE_MODEL, member_recipe, normalised
from runoff.models.auto.options import AutoRecipe
from runoff.models.auto.prices import Trend
from runoff.models.auto.risk import Risks, model_spread, parameter_factors, variance_exhibit
from runoff.models.auto.shifts import shift_warnings
from runoff.models.component import Component, Plan
from runoff.models.development.projection.model import assumption_notes, projection_grid
from runoff.models.development.projection.valued_claims import ValuedClaims
from runoff.models.development.run_off import draw_unreported, plan_counts
from runoff.models.doubts import Doubt
from runoff.models.exhibit import Exhibit
from runoff.models.features.large_claims import learn_tail
from runoff.models.forecast import Forecast, Simulation
from runoff.models.model import FittedModel
from runoff.models.unreported import Unreported

FALLBACK = "hierarchical-glm"
RUNAWAY = 2.5
LEAST_DOUBTING_WEIGHT = 0.25


class Member(Component):
    """One model of the blend as it is stored on its own, or why it could not be fitted."""

    kind = "auto-member"

    stored: dict[str, Any] | None = None
    trend: Trend = Trend()
    failure: str | None = None

    @property
    def model(self) -> FittedModel:
        """The fitted model. One that failed raises its error again."""
        if self.stored is None:
            raise ModelError(self.failure)
        return FittedModel.from_json(json.dumps(self.stored))

    def forecast(self, snapshot: Snapshot, simulation: Simulation) -> Forecast:
        """Its forecast, at the prices that it was fitted in."""
        return self.model.forecast(self.trend.restate(snapshot), simulation)

    def parameters(self) -> dict[str, str]:
        return {"failure": self.failure} if self.failure else {"grid": str(self.model.recipe.grid)}

    def metrics(self) -> dict[str, float]:
        parts = {} if self.failure else self.model.components
        return {
            f"{n}.{key}": value
            for n, part in parts.items()
            for key, value in part.metrics().items()
        }


def plan(recipe: AutoRecipe, snapshot: Snapshot) -> Plan:
    """Choose the weights, unless the recipe holds them, and plan a fit of each member."""
    options = recipe.auto
    candidates.check_members(options)
    capped = learn_tail(snapshot, recipe.projection.large_claims).with_large_claims_capped(snapshot)
    counts = options.count_weights
    if recipe.counts != "odp" or (counts is None and "counts" in recipe.model_fields_set):
        counts = {recipe.counts: 1.0}
    fits: dict[str, Any] = {}
    count_priors = candidates.count_priors(snapshot)
    weights, shock = options.weights, options.calendar_shock
    if weights is None:
        priors = candidates.development_priors(recipe, snapshot)
        tested = selection.back_test(recipe, capped, priors, {} if counts else count_priors)
        weights = selection.weights_from(priors, tested.records)
        counts = counts or selection.weights_from(count_priors, tested.count_records)
        shock = selection.calendar_shock(weights, tested.records) if shock is None else shock
        fits["selection"] = lambda: tested
    chosen = {
        "weights": weights,
        "count_weights": counts or count_priors,
        "calendar_shock": selection.PRIOR_SHOCK if shock is None else shock,
    }
    recipe = recipe.model_copy(update={"auto": options.model_copy(update=chosen)})
    for name in dict.fromkeys((BASE_MODEL, *normalised(weights))):
        seen = snapshot if name == BASE_MODEL else capped
        fits[name] = partial(_fit_member, member_recipe(recipe, name), seen)
    grid = projection_grid(recipe, snapshot)
    for name in normalised(recipe.auto.count_weights or {}):
        count_recipe = recipe.model_copy(update={"counts": name})
        fits[f"counts {name}"] = plan_counts(count_recipe, snapshot, grid)["counts"]
    return Plan(recipe, fits)


def _fit_member(recipe: AutoRecipe, snapshot: Snapshot) -> Member:
    try:
        trend = Trend.for_member(recipe, snapshot)
        model = trend.fit(recipe, snapshot)
        return Member(stored=json.loads(model.to_json()), trend=trend)
    except SettingsError:
        raise
    except selection.FAILURES as error:
        return Member(failure=str(error))


def forecast(
    recipe: AutoRecipe,
    components: Mapping[str, Component],
    snapshot: Snapshot,
    simulation: Simulation,
) -> Forecast:
    """Blend the members' means, and simulate them with all four risks."""
    members = {name: part for name, part in components.items() if isinstance(part, Member)}
    if members[BASE_MODEL].failure:
        return _without_projection(members, snapshot, simulation)
    base_model = members.pop(BASE_MODEL).model
    valued = ValuedClaims.of(base_model.recipe, base_model.components, snapshot)
    # A pilot run of each member, on few paths and to the end of the run-off, gives its means.
    pilot = selection.member_simulation(snapshot, simulation.seed)
    pilot = replace(pilot, threads=simulation.threads)
    run_off = valued.run_off(_unreported(recipe, components, snapshot, pilot), pilot)
    pilot_run = run_off.simulate(valued.developer(run_off, valued.factors(run_off)))
    capped = valued.fit.tail.with_large_claims_capped(snapshot)
    others, failures = _member_forecasts(members, capped, pilot)
    outlying = float(((valued.excess - 1) * valued.value).sum() * valued.fit.design.unit)
    totals = {name: float(each.total.reserve.mean()) + outlying for name, each in others.items()}
    totals[BASE_MODEL] = float(pilot_run.total.reserve.mean())
    weights, runaways = _without_runaways(normalised(recipe.auto.weights or {}), totals)
    others = {name: each for name, each in others.items() if name in weights}

    run_off = valued.run_off(_unreported(recipe, components, snapshot, simulation), simulation)
    means = blend.base_means(valued, run_off, pilot_run)
    adjustment = blend.adjustments(valued, means, pilot_run, others, weights)
    years, shock = run_off.years_ahead, recipe.auto.calendar_shock or 0.0
    spread = model_spread(totals, weights)
    risks = Risks.drawn(parameter_factors(valued, run_off), years, shock, spread, simulation)
    result = valued.simulate(run_off, risks.factors, adjustment)

    tested = cast(selection.Selection | None, components.get("selection"))
    notes = [
        _weights_note(weights, tested),
        *failures,
        *runaways,
        *base_model.notes,
        *assumption_notes(valued, snapshot),
    ]
    notes += [*result.notes, *shift_warnings(valued)]
    exhibits = (
        _weights_exhibit(recipe, tested, weights, totals),
        variance_exhibit(risks.variances(result), shock),
    )
    doubts = (*result.doubts, *member_doubts(others, weights))
    return replace(
        result, notes=tuple(notes), exhibits=(*result.exhibits, *exhibits), doubts=doubts
    )


def member_doubts(forecasts: Mapping[str, Forecast], weights: Mapping[str, float]) -> list[Doubt]:
    """Each kind of doubt that members with enough weight between them have, in their own words."""
    raised: dict[str, dict[str, str]] = {}
    for name in sorted(forecasts, key=lambda name: -weights[name]):
        for doubt in forecasts[name].doubts:
            raised.setdefault(doubt.code, {}).setdefault(name, doubt.text)
    doubts = []
    for code, texts in raised.items():
        if (weight := sum(weights[name] for name in texts)) >= LEAST_DOUBTING_WEIGHT:
            whose = f"From {' and '.join(texts)}, with {weight:.0%} of the weight"
            doubts.append(Doubt(code, f"{whose}: {next(iter(texts.values()))}"))
    return doubts


def _unreported(
    recipe: AutoRecipe,
    components: Mapping[str, Component],
    snapshot: Snapshot,
    simulation: Simulation,
) -> Unreported:
    parts = []
    for name, weight in normalised(recipe.auto.count_weights or {}).items():
        count_recipe = recipe.model_copy(update={"counts": name})
        fitted = {"counts": components[f"counts {name}"]}
        parts.append((draw_unreported(count_recipe, fitted, snapshot, simulation), weight))
    return blend.mixed_counts(parts)


def _member_forecasts(
    members: Mapping[str, Member], snapshot: Snapshot, simulation: Simulation
) -> tuple[dict[str, Forecast], list[str]]:
    forecasts, notes = {}, []
    for name, member in members.items():
        try:
            forecasts[name] = member.forecast(snapshot, simulation)
        except selection.FAILURES as error:
            notes.append(f"{name} failed at this date, and was left out: {str(error).rstrip('.')}.")
    return forecasts, notes


def _without_runaways(
    weights: Mapping[str, float], totals: Mapping[str, float]
) -> tuple[dict[str, float], list[str]]:
    """The weights of the members near the weighted median, and notes on the rest."""
    finite = {n: w for n, w in weights.items() if np.isfinite(totals.get(n, np.nan))}
    finite = finite or {BASE_MODEL: 1.0}
    values = [totals[name] for name in finite]
    middle = float(np.quantile(values, 0.5, weights=list(finite.values()), method="inverted_cdf"))
    if middle <= 0:
        middle = totals[BASE_MODEL]
    kept = {n: w for n, w in finite.items() if middle / RUNAWAY <= totals[n] <= middle * RUNAWAY}
    notes = [
        f"{name} gives far {'less' if totals[name] < middle else 'more'} than the other models, "
        "and was left out."
        for name in weights
        if name in totals and name not in kept and middle > 0
    ]
    return normalised(kept or {BASE_MODEL: 1.0}), notes


def _without_projection(
    members: Mapping[str, Member], snapshot: Snapshot, simulation: Simulation
) -> Forecast:
    if FALLBACK not in members or members[FALLBACK].failure:
        raise ModelError(members[BASE_MODEL].failure)
    result = members[FALLBACK].forecast(snapshot, simulation)
    note = (
        f"The ledger is too thin to blend models, so this is {FALLBACK} alone, "
        "without systemic or model risk."
    )
    return replace(result, notes=(note, *result.notes))


def _weights_note(weights: Mapping[str, float], tested: selection.Selection | None) -> str:
    ranked = sorted(weights, key=lambda name: -weights[name])
    blended = ", ".join(f"{name} {weights[name]:.0%}" for name in ranked)
    if tested is None:
        return f"The reserve blends {blended}, with the weights that the recipe holds."
    if not tested.records:
        return f"The reserve blends {blended}."
    losses, dates = tested.losses, len({each.as_of for each in tested.records})
    return (
        f"The reserve blends {blended}. The weights start from what suits a ledger like this, and "
        f"move to the models that did best at {dates} earlier date{'s' * (dates > 1)}. The best "
        f"there was {min(losses, key=losses.__getitem__)}."
    )


def _weights_exhibit(
    recipe: AutoRecipe,
    tested: selection.Selection | None,
    weights: Mapping[str, float],
    totals: Mapping[str, float],
) -> Exhibit:
    priors, losses = (tested.priors, tested.losses) if tested else ({}, {})
    names = list(dict.fromkeys((*weights, *totals, *priors)))
    columns = {
        "model": names,
        "weight_%": [100 * weights.get(name, 0.0) for name in names],
        "reserve": [totals.get(name) for name in names],
        "starting_weight_%": [100 * priors[name] if name in priors else None for name in names],
        "back-test_CRPS_%": [100 * losses[name] if name in losses else None for name in names],
    }
    table = pl.DataFrame(columns, dict.fromkeys(columns, pl.Float64) | {"model": pl.String})
    counts = ", ".join(
        f"{n} {w:.0%}" for n, w in normalised(recipe.auto.count_weights or {}).items()
    )
    text = (
        "Each model's own reserve for the whole run-off. Claim-level models are averaged claim by "
        f"claim, and triangles by accident year. Unreported claims are counted by {counts}. "
        "recipe.toml holds these weights, for a later run that should reuse them."
    )
    table = table.sort("weight_%", descending=True, maintain_order=True)
    return Exhibit("auto-weights", "What was chosen, and why", text, table)
