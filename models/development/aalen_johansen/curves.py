"""Exhibits of the estimator itself: cost curves, and the thesis's moments beside the simulation."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.development.aalen_johansen.estimator import CostCurve, Stays, aalen_johansen
from runoff.models.development.aalen_johansen.groups import Axis, group_name, weights_at
from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.forecast import Forecast

FEWEST_CLOSED = 20
MOST_LINES, POINTS = 5, 120


def curve_exhibits(
    stays: Stays,
    axes: Sequence[Axis],
    group: IntArray,
    state: pl.DataFrame,
    forecast: Forecast | None,
) -> tuple[Exhibit, ...]:
    """The curves, and their moments if there is a `forecast` of the whole run-off to check."""
    whole = aalen_johansen(stays, np.ones(len(stays.claim)))
    is_open = state.filter(pl.col("time_closed") == 0)
    claim, clock = is_open["claim"].to_numpy(), is_open["clock"].to_numpy()
    commonest = np.argsort(-np.bincount(group), kind="stable")[: MOST_LINES if axes else 0]
    plotted, moments = {"all": whole}, np.zeros((2, len(claim)))
    for each in np.union1d(commonest, group[claim]):
        weight = weights_at(axes, each)[group[stays.claim]]
        is_credible = bool(axes) and weight @ stays.closes >= FEWEST_CLOSED
        curve = aalen_johansen(stays, weight) if is_credible else whole
        moments[:, group[claim] == each] = curve.moments(clock[group[claim] == each])
        if is_credible and each in commonest:
            plotted[group_name(axes, each)] = curve
    if forecast is None:
        return (_curves(plotted),)
    return (_curves(plotted), *_moments(whole, claim, moments, forecast))


def _curves(curves: dict[str, CostCurve]) -> Exhibit:
    whole = curves["all"]
    paid = whole.amounts[1:]
    amounts = np.geomspace(np.quantile(paid, 0.005), paid[-1], POINTS)
    occupation = whole.occupation[whole.amounts.searchsorted(amounts, "right") - 1]
    single = min(occupation.shape[1] - 2, MOST_LINES - 1)
    states = [Series(f"Period {k + 1}", amounts, occupation[:, k]) for k in range(single)]
    states.append(Series(f"Period {single + 1}+", amounts, occupation[:, single:-1].sum(axis=1)))
    states.append(Series("Closed", amounts, occupation[:, -1]))
    costs = tuple(Series(name, amounts, curve.below(amounts)) for name, curve in curves.items())
    rows = []
    for name, curve in curves.items():
        mean, variance = curve.new_claim_moments()
        beyond = max(1 - curve.occupation[-1, -1], 0)
        rows.append((name, mean, variance**0.5, curve.largest_closed, beyond, curve.tail_mean))
    names = ("claims", "mean_cost", "sd", "largest_closed", "chance_beyond", "mean_excess_beyond")
    return Exhibit(
        "cost-curves",
        "The cost of a claim",
        "The Aalen-Johansen estimate, which allows for the claims still open. Amounts are before "
        "recoveries, in today's prices. On the right, the state that a claim is in by the time "
        "it has paid each amount.",
        pl.DataFrame(rows, schema=names, orient="row"),
        (
            Plot("Distribution of cost", "Cost", "Share at or below", costs, log_x=True),
            Plot("States", "Cumulative paid", "Share of claims", tuple(states), log_x=True),
        ),
    )


def collective_moments(curve: CostCurve, counts: FloatArray) -> tuple[float, float]:
    """The mean and the variance of the cost of a random number of new claims (section 4.2.4)."""
    mean, variance = curve.new_claim_moments()
    return float(counts.mean() * mean), float(counts.mean() * variance + counts.var() * mean**2)


def _moments(
    whole: CostCurve, claim: IntArray, moments: FloatArray, forecast: Forecast
) -> tuple[Exhibit, ...]:
    assert forecast.claims is not None and forecast.ibnr_count is not None
    assert forecast.rbns and forecast.ibnr
    reported, new = moments.sum(axis=1), np.array(collective_moments(whole, forecast.ibnr_count))
    parts = {
        "RBNS": (forecast.rbns.reserve, reported),
        "IBNR": (forecast.ibnr.reserve, new),
        "Total": (forecast.total.reserve, reported + new),
    }
    totals = pl.DataFrame(
        [(name, s.mean(), s.std(ddof=1), f[0], f[1] ** 0.5) for name, (s, f) in parts.items()],
        schema=("part", "reserve_mean", "reserve_sd", "curve_mean", "curve_sd"),
        orient="row",
    )
    by_claim = (
        forecast.claims[claim]
        .select("claim_id", "paid_to_date", "reserve_mean", "reserve_sd")
        .with_columns(curve_mean=moments[0], curve_sd=np.sqrt(moments[1]))
        .sort("reserve_mean", "claim_id", descending=[True, False])
    )
    return (
        Exhibit(
            "cost-moments",
            "The reserve beside the cost curve's own moments",
            "The curve's figures know only that an open claim costs more than it has paid, and "
            "treat unreported claims as a random number of average ones. They leave out a claim's "
            "age, recoveries, limits, future inflation and parameter risk, which the reserve "
            "includes. They are a check on the reserve, and no part of it.",
            totals,
        ),
        Exhibit(
            "open-claim-costs",
            "Open claims, largest reserve first",
            "What each is still to pay: as simulated, and from its cost curve alone.",
            by_claim,
        ),
    )
