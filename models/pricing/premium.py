"""Pure premiums by policy, under each way of finding the severity."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import polars as pl

from runoff.data_contracts.layouts.policies import POLICY_COLUMNS
from runoff.data_contracts.ledger import WHOLE_PORTFOLIO, Snapshot
from runoff.models.calendar.prices import learn_prices
from runoff.models.catalogue import Recipe
from runoff.models.counts.policy_em.book import rating_values
from runoff.models.counts.policy_em.claims import segment_column
from runoff.models.counts.policy_em.model import PolicyFit
from runoff.models.development.odm.movements import priorities
from runoff.models.forecast import Simulation
from runoff.models.learners.means import credible_means
from runoff.models.model import FittedModel
from runoff.models.pricing import frequency, severity
from runoff.models.pricing.options import Pricing
from runoff.models.treaty import Priority, Treaty

METHODS = ("new_claims", "open_claims", "best_estimates")
KINDS = 2000
FEWEST_IN_LAYER = 10


@dataclass(frozen=True)
class Prices:
    """A year's expected cost of each policy, undiscounted, in the money of the days of payment.

    `policies` has the columns of `premiums.csv`, with the `pure_premium` of the chosen `method`.
    `errors` are the standard errors of the totals over the policies in force, by method.
    """

    method: str
    policies: pl.DataFrame
    severities: Mapping[str, severity.Severity]
    errors: Mapping[str, float | None]
    notes: tuple[str, ...]

    @property
    def by_segment(self) -> pl.DataFrame:
        """The policies in force, added up by segment."""
        added = ("exposure", "expected_claims", "pure_premium", *(f"premium_{m}" for m in METHODS))
        groups = self.policies.filter("in_force").partition_by("segment")
        rows = (
            {"segment": rows["segment"][0], "policies": rows.height}
            | {name: float(rows[name].to_numpy().sum()) for name in added}
            for rows in groups
        )
        return pl.DataFrame(rows).sort("segment")

    def total(self, column: str) -> float:
        """A column's sum over the policies in force."""
        return float(self.by_segment[column].sum())


def pricing_recipe(recipe: Recipe, common_priority: float | None = None) -> Recipe:
    """The settings' recipe as pricing needs it.

    The latest period is the least reported, and its level is the one that is priced, so it is
    drawn to the earlier ones unless the settings say otherwise. Prices are those of `[inflation]`
    alone: a layer multiplies the error of a learned trend until it outweighs every other.
    """
    counts, odm = recipe.policy_em, recipe.odm
    if counts.free_periods is None:
        counts = counts.model_copy(update={"free_periods": False})
    if common_priority:
        odm = odm.model_copy(update={"priority": common_priority, "indexed_priority": True})
    changes = {"name": "odm", "counts": "policy-em", "policy_em": counts, "odm": odm}
    return recipe.model_copy(update=changes | {"calendar_effects": False})


def price(
    model: FittedModel, snapshot: Snapshot, pricing: Pricing, simulation: Simulation
) -> Prices:
    """Price each policy for the year after the valuation date, with a model of `pricing_recipe`."""
    fit = cast(PolicyFit, model.components["counts"])
    rated = frequency.frequencies(fit, snapshot)
    kinds = min(KINDS, pricing.new_claims // 2)
    policy, claims, covariates = frequency.new_claims(fit, snapshot, rated, kinds)
    repeated = replace(simulation, paths=math.ceil(pricing.new_claims / kinds))
    reported = severity.of_reported_claims(model, snapshot, simulation)
    new = severity.of_new_claims(model, snapshot, (claims, covariates), reported[0], repeated)
    severities = dict(zip(METHODS, (new, *reported), strict=True))

    values, segment = rating_values(snapshot, fit.claims_by)[0], segment_column(snapshot)
    of_new = {name: level[policy] for name, level in rated.levels.items()}
    if fit.claims_by == "none" and snapshot.claims["segment"].n_unique() > 1:
        rated, segment = frequency.shared_among_segments(rated, snapshot), "segment"
        values = {segment: snapshot.claims[segment]}
        of_new = {segment: rated.binnings[segment].levels(claims[segment])}
    of_reported = {name: binning.levels(values[name]) for name, binning in rated.binnings.items()}
    means, errors = {}, {}
    for name, costs in severities.items():
        levels, weight = of_new if costs is new else of_reported, np.ones(len(costs.covered))
        means[name] = credible_means(rated.binnings, levels, costs.covered, weight)(
            rated.levels, len(rated.rate)
        )
        relative = math.hypot(
            rated.relative_error, costs.error / (costs.covered.mean() or math.nan)
        )
        error = relative * float(rated.claims_in_force @ means[name])
        errors[name] = error if math.isfinite(error) else None

    method = pricing.severity.replace("-", "_")
    counts = rated.rate * rated.policies["exposure"].to_numpy()
    has_segments = segment in rated.policies.columns
    table = rated.policies.select(
        *POLICY_COLUMNS,
        "in_force",
        segment=pl.col(str(segment)).fill_null("") if has_segments else pl.lit(WHOLE_PORTFOLIO),
        frequency=rated.rate,
        expected_claims=counts,
        severity=means[method],
        pure_premium=counts * means[method],
        **{f"premium_{name}": counts * mean for name, mean in means.items()},
    )
    fit_notes = (note for part in model.components.values() for note in part.notes)
    notes = _notes(snapshot, rated, severities, simulation.treaty, model.recipe.odm.priority)
    return Prices(method, table, severities, errors, (*notes, *model.notes, *fit_notes))


def _notes(
    snapshot: Snapshot,
    rated: frequency.Frequencies,
    severities: Mapping[str, severity.Severity],
    treaty: Treaty | None,
    priority: Priority | None,
) -> list[str]:
    notes = []
    if not snapshot.inflation.index:
        trend = math.expm1(learn_prices(snapshot).effect.slope)
        notes.append(
            "Past amounts are taken as they were booked. If prices have risen since, give an index "
            f"in [inflation], or the premiums are too low. Like payments on file change by about "
            f"{trend:+.1%} a year."
        )
    if snapshot.policies is None and rated.policies.height > 1:
        notes.append(
            "Each segment stands as one policy, with its share of the latest claims reported."
        )
    if rated.loading > 1:
        notes.append(f"Frequencies are raised by {rated.loading - 1:.1%} for claims on no policy.")
    highest = priorities(priority, snapshot.covariates, snapshot.claims.height).max()
    if highest > (treaty.deductible if treaty else 0):
        notes.append(
            f"Claims that stay below the reporting priority (up to {highest:,.0f}) are not on "
            "file, so their cost is not in the premiums."
        )
    reached = int((severities["best_estimates"].covered > 0).sum())
    if treaty and reached < FEWEST_IN_LAYER:
        notes.append(
            f"Only {reached} claims are expected to reach the layer, so its price rests on the "
            "model's tail more than on experience."
        )
    return notes
