"""The triangle methods by name, and the choice of the best on the last diagonal."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from runoff.data_contracts.errors import ModelError, SettingsError, require_known
from runoff.models.arrays import ratio
from runoff.models.doubts import Doubt
from runoff.models.triangles.bundle import Bundle
from runoff.models.triangles.factors import project
from runoff.models.triangles.incomplete import grossed_up
from runoff.models.triangles.methods import weighting
from runoff.models.triangles.methods.age_period_cohort import TooSmallError, amounts, clmplus
from runoff.models.triangles.methods.bootstrap import odp_bootstrap
from runoff.models.triangles.methods.bornhuetter_ferguson import (
    bornhuetter_ferguson,
    expected_loss_ratio,
    future_shares,
    prior_ultimates,
)
from runoff.models.triangles.methods.cautions import cautions
from runoff.models.triangles.methods.mack import mack
from runoff.models.triangles.methods.paired import by_berquist_sherman, by_munich, needed
from runoff.models.triangles.methods.tails import with_tail_error
from runoff.models.triangles.methods.whole_origins import cores, on_whole_origins
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.part_period import kept_shares, pattern_shares, to_date
from runoff.models.triangles.projection import Projection
from runoff.models.triangles.selection import Pattern, select
from runoff.models.triangles.standard.blend import Blend
from runoff.models.triangles.standard.method import on_payments, standard
from runoff.models.triangles.standard.patterns import fitted_tail
from runoff.models.triangles.triangle import Triangle

BY_FACTORS: dict[str, Callable[[Triangle, Pattern, TriangleOptions], Projection]] = {
    "chain-ladder": lambda triangle, pattern, options: mack(triangle, pattern, options.last_sigma),
    "odp-bootstrap": lambda triangle, pattern, _: odp_bootstrap(triangle, pattern),
    "bornhuetter-ferguson": bornhuetter_ferguson,
    "expected-loss-ratio": expected_loss_ratio,
    "benktander": lambda triangle, pattern, options: bornhuetter_ferguson(
        triangle, pattern, options, options.iterations
    ),
    "cape-cod": bornhuetter_ferguson,
}
WITH_A_PRIOR = ("bornhuetter-ferguson", "expected-loss-ratio", "benktander", "cape-cod")
# These cannot work on one triangle alone.
BY_SEVERAL_TRIANGLES = {"munich": by_munich, "berquist-sherman": by_berquist_sherman}
BY_REGRESSION: dict[str, Callable[[Triangle], Projection]] = {
    "gamma-glm": partial(amounts, terms="ac", power=2),
    "apc": partial(amounts, terms="apc", power=1),
    **{f"clmplus-{terms}": partial(clmplus, terms=terms) for terms in ("a", "ac", "ap", "apc")},
}
ON_ONE_TRIANGLE = (*BY_FACTORS, *BY_REGRESSION, "best", "standard")
METHODS = (*ON_ONE_TRIANGLE, *BY_SEVERAL_TRIANGLES)
# The age-cohort model of amounts and the age model of the hazard are both the chain ladder.
CANDIDATES = ("chain-ladder", "apc", "clmplus-ac", "clmplus-ap", "clmplus-apc")
# The methods for which a ledger's whole bundle is built.
USE_THE_BUNDLE: tuple[str, ...] = ("standard", *BY_SEVERAL_TRIANGLES)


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
    if options.weights:
        return _weighted(name, replace(bundle, triangle=triangle), options)
    if name == "standard":
        pattern, projection, blend, doubts = standard(replace(bundle, triangle=triangle), options)
        return Estimate(name, triangle, pattern, projection, blend=blend, doubts=doubts)
    if name in WITH_A_PRIOR and triangle.exposure is None:
        triangle = replace(triangle, exposure=bundle.premium)
    as_given, triangle = triangle, grossed_up(triangle)
    if options.tail == "standard":
        options = options.model_copy(update={"tail": fitted_tail(triangle)})
    pattern = select(triangle, options)
    notes, ranking = [], {}
    if name == "cape-cod" and options.loss_ratio is not None:
        notes.append("cape-cod estimates its own loss ratio, so the given level is not used.")
        options = options.model_copy(update={"loss_ratio": None})
    if name == "expected-loss-ratio":
        pattern = replace(pattern.with_tail(), tail_error=0.0)
    if name in BY_SEVERAL_TRIANGLES:
        pattern, projection = BY_SEVERAL_TRIANGLES[name](bundle, pattern, options)
    widened = triangle.with_ages(len(pattern.factors) + 1)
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
    said = cautions(
        name,
        triangle,
        pattern,
        options,
        projection,
        has_prior=name in WITH_A_PRIOR,
        is_regression=name in BY_REGRESSION,
    )
    projection = to_date(
        triangle, pattern, projection, _newest_prior(name, triangle, pattern, options)
    )
    projection = with_tail_error(projection, pattern.tail_error)
    notes += [*projection.notes, *said]
    return Estimate(name, as_given, pattern, replace(projection, notes=tuple(notes)), ranking)


def member_estimate(name: str, bundle: Bundle, options: TriangleOptions) -> Estimate:
    """One of several methods. A name such as "chain-ladder/incurred" says on which amounts."""
    method, slash, kind = name.partition("/")
    check_method(method)
    unwanted: dict[str, object] = {"weights": {}}
    if method not in WITH_A_PRIOR:
        triangle, _ = _with_exposure(bundle.triangle, options)
        bundle = replace(bundle, triangle=triangle)
        unwanted |= {"prior": (), "exposure": (), "loss_ratio": None}
    options = options.model_copy(update=unwanted)
    if slash and kind != bundle.kind:
        require_known([kind], ("paid", "incurred"), f"In {name}, there is no triangle")
        other = replace(needed(bundle, kind, name), exposure=bundle.triangle.exposure)
        unseen = other.future[:, 1:].any(axis=0) & ~other.links.any(axis=0) & other.complete.all()
        if np.isnan(other.latest).any() or unseen.any():
            raise ModelError(f"{name} needs {kind} amounts for every origin and every step in age.")
        bundle, options = replace(bundle, triangle=other), options.for_another_triangle()
    return estimate(method, bundle, options)


def _weighted(name: str, bundle: Bundle, options: TriangleOptions) -> Estimate:
    """The methods of `options.weights`, and this one for the origins before those."""
    # One tail serves all, so that a stored recipe, which spells it out, means the same.
    is_open = name == "standard" and options.leaves_tail_open
    options = options.model_copy(update={"tail": "standard" if is_open else options.tail})
    origins = bundle.triangle.origins
    shares = weighting.shares_by_origin(options.weights, origins, name)
    found = {
        each: member_estimate(each, bundle, options) for each in dict.fromkeys((name, *shares))
    }
    triangle, pattern = bundle.triangle, found[name].pattern
    is_other = {
        each: replace(bundle, triangle=found[each].triangle).kind != bundle.kind for each in shares
    }
    if any(is_other[each] or found[each].pattern.has_tail for each in shares):
        pattern = pattern.with_tail()
    ages = len(pattern.factors) + 1
    timing = future_shares(triangle.with_ages(ages), pattern.factors)
    members = [
        weighting.laid_out(
            found[each].projection, timing, found[each].triangle.latest - triangle.latest
        )
        if is_other[each]
        else weighting.widened(found[each].projection, ages)
        for each in shares
    ]
    notes = dict.fromkeys(note for each in shares for note in found[each].projection.notes)
    projection = replace(
        weighting.weighted(members, list(shares.values())),
        residuals=found[name].projection.residuals,
        notes=(weighting.described(shares, origins), *notes),
    )
    doubts = tuple(doubt for each in shares for doubt in found[each].doubts)
    return Estimate(name, triangle, pattern, projection, doubts=doubts)


def _newest_prior(
    name: str, triangle: Triangle, pattern: Pattern, options: TriangleOptions
) -> float | None:
    """The whole period's ultimate whose undeveloped share is a part period's reserve."""
    if triangle.part is None or name not in WITH_A_PRIOR:
        return None
    widened = triangle.with_ages(len(pattern.factors) + 1)
    iterations = options.iterations if name == "benktander" else 1
    prior = float(prior_ultimates(widened, pattern, options, iterations)[-1])
    if name != "expected-loss-ratio":
        return prior
    kept = kept_shares(triangle, triangle.part, pattern)[-1]
    undeveloped = kept - pattern_shares(triangle, pattern)[0]
    return float(ratio(prior * kept - triangle.latest[-1], undeveloped, prior))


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
