"""The notes that go with a method's result."""

import numpy as np

from runoff.models.triangles.factors import link_volumes, project
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.projection import Projection
from runoff.models.triangles.selection import Pattern
from runoff.models.triangles.triangle import LEAST_CREDIBLE, Triangle

FAR_FROM_CHAIN_LADDER = 3.0


def cautions(
    name: str,
    triangle: Triangle,
    pattern: Pattern,
    options: TriangleOptions,
    result: Projection,
    *,
    has_prior: bool,
    is_regression: bool,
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
    if triangle.part and has_prior and (options.prior or options.exposure):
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
    if empty.size and not has_prior:
        notes.append(
            f"Nothing has emerged for origin {_some([triangle.origins[row] for row in empty])}, so "
            "it has no reserve. If it has exposure, use bornhuetter-ferguson."
        )
    if has_prior and triangle.exposure is not None:
        bare = (triangle.exposure <= 0) & (triangle.latest != 0) & triangle.future[:, -1]
        if origins := [triangle.origins[row] for row in np.flatnonzero(bare)]:
            notes.append(f"Origin {_some(origins)} has claims but no exposure, so its prior is 0.")
    if not has_prior and (options.exposure or options.loss_ratio is not None):
        notes.append(
            f"The prior and the exposure serve bornhuetter-ferguson and the like, not {name}."
        )
    notes += _unused(name, options, has_prior)
    if is_regression:
        is_selected = options.factors or options.exclude or options.exclude_diagonal
        if is_selected or options.averages_only() != TriangleOptions():
            notes.append(f"{name} fits its own factors, so those selected bear only on the tail.")
        usual = project(triangle.with_ages(len(pattern.factors) + 1), pattern.factors).sum()
        reserve = result.means.sum()
        if usual and not 1 / FAR_FROM_CHAIN_LADDER < reserve / usual < FAR_FROM_CHAIN_LADDER:
            notes.append(
                f"The reserve of {name}, {reserve:,.0f}, is far from the chain ladder's, "
                f"{usual:,.0f}. Look at the residuals before relying on it."
            )
    return notes


def _unused(name: str, options: TriangleOptions, has_prior: bool) -> list[str]:
    is_estimated = has_prior and options.loss_ratio is None
    is_used = {
        "trend": (has_prior and not options.prior) or is_estimated or name == "berquist-sherman",
        "decay": is_estimated,
        "prior_error": has_prior,
        "iterations": name == "benktander",
    }
    given = {key for key in is_used if getattr(options, key) != getattr(TriangleOptions(), key)}
    unused = ", ".join(key for key, used in is_used.items() if key in given and not used)
    return [f"{name} has no use here for {unused}."] if unused else []


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
