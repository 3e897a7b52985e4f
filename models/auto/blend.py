"""Weighted means of several models, as adjustments to the projection's claims.

The projection is the base model: each claim's paths are scaled to the blend's mean, so the
claims add up to the total on every path.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray, IntArray, ratio, sums_by
from runoff.models.development.projection.valued_claims import ValuedClaims
from runoff.models.development.run_off import RunOff
from runoff.models.forecast import Forecast
from runoff.models.unreported import Unreported

# A triangle moves an accident year by no more than this factor, since an old year's few claims
# say more than its last development factors do.
MOST_YEAR_FACTOR = 2.0


@dataclass(frozen=True)
class Means:
    """Expected payments on each row of `ValuedClaims.today`, then on each unreported kind."""

    amounts: FloatArray
    year: IntArray
    is_adjustable: np.ndarray
    reported: int


def base_means(valued: ValuedClaims, run_off: RunOff, pilot_run: Forecast) -> Means:
    """The projection's values, which are free of simulation noise, at its forecast's prices.

    Closed claims and outliers keep them: no other model is trusted with either.
    """
    fit, snapshot, today = valued.fit, valued.snapshot, valued.today
    unreported = run_off.unreported
    rbns = valued.value * valued.excess
    is_open = today.time_closed == 0
    if pilot_run.claims is not None:
        simulated = pilot_run.claims["reserve_mean"].to_numpy()[today.claim]
        price_level = ratio(simulated[is_open].sum(), rbns[is_open].sum())
        rbns = np.where(is_open, rbns * price_level, simulated)
    share = ratio(unreported.weight, sums_by(unreported.group, unreported.weight)[unreported.group])
    claims = share * unreported.counts.mean(axis=0)[unreported.group]
    ibnr = claims * fit.relativity(unreported.claims, unreported.covariates, snapshot)
    ibnr = ibnr * ratio(_cost_a_claim(pilot_run) * claims.sum(), ibnr.sum())
    year = run_off.groups.locate(run_off.claims(today.claim))[1]
    is_adjustable = np.append(is_open & (valued.excess == 1), np.full(len(ibnr), True))
    return Means(np.append(rbns, ibnr), year, is_adjustable, len(today))


def _cost_a_claim(forecast: Forecast) -> float:
    if forecast.ibnr is None or forecast.ibnr_count is None:
        return 0.0
    return float(ratio(forecast.ibnr.reserve.sum(), forecast.ibnr_count.sum()))


def adjustments(
    valued: ValuedClaims,
    means: Means,
    pilot_run: Forecast,
    others: Mapping[str, Forecast],
    weights: Mapping[str, float],
) -> FloatArray:
    """What each of the projection's means is multiplied by. `pilot_run` is its forecast.

    Claim-level models are averaged claim by claim, and on the cost of an unreported one. Triangles
    then move each accident year as a whole.
    """
    base, adjustable, split = means.amounts, means.is_adjustable, means.reported
    base_weight = max(1 - sum(weights[name] for name in others), 0)
    blended, weight = base_weight * base, base_weight
    for name, forecast in others.items():
        if forecast.claims is not None:
            rbns = forecast.claims["reserve_mean"].to_numpy()[valued.today.claim].clip(0)
            ibnr = base[split:] * ratio(_cost_a_claim(forecast), _cost_a_claim(pilot_run), 1.0)
            blended, weight = (
                blended + weights[name] * np.append(rbns, ibnr),
                weight + weights[name],
            )
    blended = np.where(adjustable, blended / weight, base) if weight > 1e-9 else base

    years = len(pilot_run.groups.accident_years)
    # The other models see an outlier scaled down, so its excess stays out of the comparison.
    seen = blended / np.append(valued.excess, np.ones(len(base) - split))
    by_year, movable = (
        sums_by(means.year, seen, years),
        sums_by(means.year, blended * adjustable, years),
    )
    change = np.zeros(years)
    for name, forecast in others.items():
        if forecast.claims is None:
            change += weights[name] * (forecast.total.by_year.mean(axis=2).sum(axis=0) - by_year)
    factor = np.clip(1 + ratio(change, movable), 1 / MOST_YEAR_FACTOR, MOST_YEAR_FACTOR)
    return np.where(adjustable, ratio(blended * factor[means.year], base, 1.0), 1.0)


def mixed_counts(parts: Sequence[tuple[Unreported, float]]) -> Unreported:
    """Each path's unreported claims from one count model, in proportion to the weights."""
    if len(parts) == 1:
        return parts[0][0]
    drawn = [each for each, _ in parts]
    reach = np.cumsum([weight for _, weight in parts])
    # Multiples of the golden ratio spread evenly, whatever the number of paths.
    place = np.arange(len(drawn[0].counts)) * (5**0.5 - 1) / 2 % 1
    owner = np.searchsorted(reach / reach[-1], place)
    first = np.cumsum([0, *(each.counts.shape[1] for each in drawn)])
    columns = ("accident_date", "report_date", "segment", "limit")
    covariates = [each.covariates for each in drawn]
    return Unreported(
        pl.concat(each.claims.select(columns) for each in drawn),
        pl.concat(covariates) if covariates[0].width else pl.DataFrame(),
        np.concatenate([each.group + first[k] for k, each in enumerate(drawn)]),
        np.concatenate([each.weight for each in drawn]),
        np.hstack([each.counts * (owner == k)[:, None] for k, each in enumerate(drawn)]),
    )
