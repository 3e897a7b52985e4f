"""The triangle methods by name, and the choice of the best on the last diagonal."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from runoff.data_contracts.errors import SettingsError, require_known
from runoff.models.doubts import Doubt
from runoff.models.triangles.bundle import Bundle
from runoff.models.triangles.factors import link_volumes, project
from runoff.models.triangles.incomplete import grossed_up
from runoff.models.triangles.methods.age_period_cohort import TooSmallError, amounts, clmplus
from runoff.models.triangles.methods.bootstrap import odp_bootstrap
from runoff.models.triangles.methods.bornhuetter_ferguson import (
    bornhuetter_ferguson,
    prior_ultimates,
)
from runoff.models.triangles.methods.mack import mack
from runoff.models.triangles.methods.whole_origins import cores, on_whole_origins
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.part_period import to_date
from runoff.models.triangles.projection import Projection
from runoff.models.triangles.selection import Pattern, select
from runoff.models.triangles.standard.blend import Blend
from runoff.models.triangles.standard.method import on_payments, standard
from runoff.models.triangles.standard.patterns import fitted_tail
from runoff.models.triangles.triangle import LEAST_CREDIBLE, Triangle

BY_FACTORS: dict[str, Callable[[Triangle, Pattern, TriangleOptions], Projection]] = {
    "chain-ladder": lambda triangle, pattern, options: mack(triangle, pattern, options.last_sigma),
    "odp-bootstrap": lambda triangle, pattern, _: odp_bootstrap(triangle, pattern),
    "bornhuetter-ferguson": bornhuetter_ferguson,
}
BY_REGRESSION: dict[str, Callable[[Triangle], Projection]] = {
    "gamma-glm": partial(amounts, terms="ac", power=2),
    "apc": partial(amounts, terms="apc", power=1),
    **{f"clmplus-{terms}": partial(clmplus, terms=terms) for terms in ("a", "ac", "ap", "apc")},
}
METHODS = (*BY_FACTORS, *BY_REGRESSION, "best", "standard")
# The age-cohort model of amounts and the age model of the hazard are both the chain ladder.
CANDIDATES = ("chain-ladder", "apc", "clmplus-ac", "clmplus-ap", "clmplus-apc")
# The methods for which a ledger's whole bundle is built.
USE_THE_BUNDLE: tuple[str, ...] = ("standard",)
FAR_FROM_CHAIN_LADDER = 3.0


@dataclass(frozen=True)
class Estimate:
    """A method's result. With a tail, the projection has one more age than the triangle.

    `method` is the one that was used in the end, `pattern` holds the chain ladder's factors,
    and `ranking` the error incidence of each candidate for "best". `blend` holds the members of
    "standard", and `doubts` its own reasons not to rely on it.
    """

    method: str
    triangle: Triangle
    pattern: Pattern
    projection: Projection
    ranking: dict[str, float] = field(default_factory=dict)
    blend: Blend | None = None
    doubts: tuple[Doubt, ...] = ()


def check_method(name: str) -> None:
    """Refuse a name that is not a triangle method."""
    require_known([name], METHODS, "There is no triangle method")


def estimate(
    name: str, data: Bundle | Triangle, options: TriangleOptions | None = None
) -> Estimate:
    """Project a triangle, or a bundle's, by the method of this name."""
    check_method(name)
    options = options or TriangleOptions()
    bundle = data if isinstance(data, Bundle) else Bundle(data)
    bundle = on_payments(bundle) if name == "standard" else bundle
    if np.nansum(bundle.triangle.cumulative) < 0:
        return _negated(estimate(name, bundle.negated(), options))
    triangle, options = _with_exposure(bundle.triangle, options)
    if name == "standard":
        pattern, projection, blend, doubts = standard(replace(bundle, triangle=triangle), options)
        return Estimate(name, triangle, pattern, projection, blend=blend, doubts=doubts)
    as_given, triangle = triangle, grossed_up(triangle)
    if options.tail == "standard":
        options = options.model_copy(update={"tail": fitted_tail(triangle)})
    pattern = select(triangle, options)
    widened = triangle.with_ages(len(pattern.factors) + 1)
    notes, ranking = [], {}
    if name == "best":
        ranking = rank(cores(triangle)[0].of(triangle))
        name = next(iter(ranking), "chain-ladder")
        notes.append(
            f"Of {len(ranking)} methods, {name} came nearest to the last diagonal."
            if ranking
            else "The triangle is too small to compare methods on, so the chain ladder is used."
        )
    if name in BY_REGRESSION:
        try:
            projection = on_whole_origins(BY_REGRESSION[name], triangle, pattern)
        except TooSmallError as error:
            notes.append(f"The chain ladder is used instead of {name}: {error}.")
            name = "chain-ladder"
    if name in BY_FACTORS:
        projection = BY_FACTORS[name](widened, pattern, options)
    cautions, prior = _cautions(name, triangle, pattern, options, projection), None
    if triangle.part and name == "bornhuetter-ferguson":
        prior = float(prior_ultimates(widened, pattern, options)[-1])
    projection = to_date(triangle, pattern, projection, prior)
    notes += [*projection.notes, *cautions]
    return Estimate(name, as_given, pattern, replace(projection, notes=tuple(notes)), ranking)


def rank(triangle: Triangle) -> dict[str, float]:
    """Each candidate's error incidence on the last diagonal, when fitted without it; best first.

    Pittarello (2024), section 2.9: the error of the diagonal's sum, over the total to date.
    """
    held_out = triangle.ages_an_origin
    kept = (np.isfinite(triangle.cumulative) & (triangle.calendar <= -held_out)).any(axis=1)
    if kept.sum() < 3 or not triangle.latest.any():
        return {}
    earlier = triangle.earlier(held_out)
    window = np.s_[kept, : len(earlier.ages)]
    cells = earlier.future & triangle.usable[window]
    actual = triangle.incremental[window][cells].sum()
    errors = {}
    for name in CANDIDATES:
        try:
            means = (
                BY_REGRESSION[name](earlier).means if name in BY_REGRESSION else project(earlier)
            )
        except TooSmallError:
            continue
        errors[name] = float(abs(means[cells].sum() - actual) / np.abs(triangle.latest).sum())
    # Rounded, so that a tie goes to the simpler method.
    return dict(sorted(errors.items(), key=lambda item: round(item[1], 9)))


def _negated(result: Estimate) -> Estimate:
    """Recoveries, and claims in accounting signs, develop as their mirror image does."""
    mirror = result.projection
    note = "The amounts are negative on the whole, so they are projected as their mirror image."
    projection = replace(
        mirror,
        means=0.0 - mirror.means,
        draw=lambda paths, rng: 0.0 - mirror.draw(paths, rng),
        notes=(note, *mirror.notes),
    )
    triangle = Bundle(result.triangle).negated().triangle
    blend = result.blend and result.blend.negated()
    return replace(result, triangle=triangle, projection=projection, blend=blend)


def _with_exposure(
    triangle: Triangle, options: TriangleOptions
) -> tuple[Triangle, TriangleOptions]:
    """Move the options' exposure to the triangle. A prior is an exposure at a loss ratio of 1."""
    given, size = options.prior or options.exposure, len(triangle.origins)
    if not given:
        return triangle, options
    if len(given) not in (1, size):
        raise SettingsError(
            f"The {'prior' if options.prior else 'exposure'} has {len(given)} values. Give one, or "
            f"one for each of the {size} origins from {triangle.origins[0]} to "
            f"{triangle.origins[-1]}."
        )
    if options.prior:
        options = options.model_copy(update={"loss_ratio": 1.0})
    return replace(triangle, exposure=np.broadcast_to(given, size).astype(np.float64)), options


def _cautions(
    name: str, triangle: Triangle, pattern: Pattern, options: TriangleOptions, result: Projection
) -> list[str]:
    """What would otherwise go unnoticed about this result."""
    notes = []
    if len(triangle.ages) == 1:
        notes.append(
            "The triangle has one age, so it shows no development. Choose shorter periods."
        )
    if triangle.ignored is not None and triangle.ignored.any():
        notes.append("Development up to an origin's opening balances is not learned from.")
    if not triangle.complete.all():
        last = triangle.ages[triangle.latest_age[triangle.complete].max()]
        notes.append(
            f"Origins up to {triangle.origins[(~triangle.complete).sum() - 1]} are only partly on "
            f"file. After age {last}, development is their latest movements over the size of a "
            "whole origin, which is too little if they lack late payments too. Consider a tail."
        )
    if triangle.part and triangle.part.at_period_ends is not None and options.factors:
        notes.append(
            f"The selected factors are for whole periods, from age {triangle.part.length} on. They "
            f"are interpolated to the ages {_some(list(triangle.ages))}."
        )
    if triangle.part and name == "bornhuetter-ferguson" and (options.prior or options.exposure):
        notes.append("The newest origin's prior or exposure is taken to be that of a whole period.")
    steps = len(triangle.ages) - 1
    if triangle.starts_late and steps and pattern.links[:, steps - 1].any():
        last = pattern.factors[steps - 1]
        if last != 1 and triangle.latest[0] < LEAST_CREDIBLE * triangle.latest[1]:
            notes.append(
                f"The last factor, {last:.4f}, rests on the first origin alone, which holds only a "
                "small part of a period. Check it, or select that factor."
            )
    needed = triangle.future[:, 1:].any(axis=0) & (pattern.factors[:steps] == 1)
    needed &= triangle.complete.all() | triangle.links.any(axis=0)
    needed[:1] &= triangle.part is None
    if (no_volume := np.flatnonzero(needed & (link_volumes(triangle)[0] <= 0))).size:
        ages = _some([triangle.ages[step] for step in no_volume])
        notes.append(f"There is no amount to develop from at age {ages}, so that factor is 1.")
    is_empty = (triangle.latest == 0) & triangle.future[:, -1] & triangle.complete
    empty = np.flatnonzero(is_empty[: -1 if triangle.part else None])
    if empty.size and name != "bornhuetter-ferguson":
        notes.append(
            f"Nothing has emerged for origin {_some([triangle.origins[row] for row in empty])}, so "
            "it has no reserve. If it has exposure, use bornhuetter-ferguson."
        )
    if name != "bornhuetter-ferguson" and (options.exposure or options.loss_ratio is not None):
        notes.append(f"The prior and the exposure serve bornhuetter-ferguson only, and not {name}.")
    if name in BY_REGRESSION:
        if options.factors or options.exclude or options.recent or options.average != "volume":
            notes.append(f"{name} fits its own factors, so those selected bear only on the tail.")
        usual = project(triangle.with_ages(len(pattern.factors) + 1), pattern.factors).sum()
        reserve = result.means.sum()
        if usual and not 1 / FAR_FROM_CHAIN_LADDER < reserve / usual < FAR_FROM_CHAIN_LADDER:
            notes.append(
                f"The reserve of {name}, {reserve:,.0f}, is far from the chain ladder's, "
                f"{usual:,.0f}. Look at the residuals before relying on it."
            )
    return notes


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
