"""Discounting, measures of risk, and the one-year view of a reserve."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np

from runoff.data_contracts.grid import DAYS_A_YEAR
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray
from runoff.models.catalogue import TRIANGLE_MODELS, Recipe
from runoff.models.forecast import Forecast
from runoff.models.triangles.methods.catalogue import estimate
from runoff.models.triangles.model import triangle_of

SOLVENCY_LEVEL = 0.995
FEWEST_ORIGINS = 4


def discount_factors(curve: Mapping[float, float], years: FloatArray) -> FloatArray:
    """Today's value of 1 paid after these times, under annual spot rates by term.

    The forward rate is constant between terms, and the spot rate is level outside them.
    """
    if not curve:
        return np.ones(len(years))
    terms, rates = np.array(sorted(curve.items())).T
    force = np.log1p(rates)
    within = np.interp(years, np.append(0, terms), np.append(0, terms * force))
    return np.exp(-np.where(years > terms[-1], years * force[-1], within))


def payment_times(as_of: date, period_ends: tuple[date, ...]) -> FloatArray:
    """The middle of each future period, in years."""
    days = np.array([0, *((end - as_of).days for end in period_ends)])
    return (days[:-1] + days[1:]) / 2 / DAYS_A_YEAR


def discounts(forecast: Forecast, curve: Mapping[float, float]) -> FloatArray:
    """What discounting takes off the reserve, segments by paths."""
    factors = discount_factors(curve, payment_times(forecast.as_of, forecast.period_ends))
    return np.einsum("spt,t->sp", forecast.total.by_period, 1 - factors)


def value_at_risk(sample: FloatArray, level: float) -> float:
    """The amount that this share of the paths does not exceed."""
    return float(np.quantile(sample, level))


def tail_value_at_risk(sample: FloatArray, level: float) -> float:
    """The mean of the worst `1 - level` of the paths, counting part of the one on the edge."""
    weight = np.clip(np.arange(1, len(sample) + 1) - level * len(sample), 0, 1)
    return max(float(np.average(np.sort(sample), weights=weight)), value_at_risk(sample, level))


@dataclass(frozen=True)
class Emergence:
    """How much of a reserve's uncertainty shows within a year, judged by the chain ladder."""

    merz_wuthrich: float
    mack: float

    @property
    def is_known(self) -> bool:
        """Whether the triangle was large enough to give the two errors."""
        return bool(np.isfinite(self.merz_wuthrich) and 0 < self.mack < np.inf)

    @property
    def share(self) -> float:
        """The one-year error as a share of the whole. If unknown, all of it, which is prudent."""
        return min(self.merz_wuthrich / self.mack, 1.0) if self.is_known else 1.0

    def losses(self, reserves: FloatArray) -> FloatArray:
        """Minus the claims development result of the coming year, on each path."""
        return self.share * (reserves - reserves.mean())


def emergence(recipe: Recipe, snapshot: Snapshot) -> Emergence:
    """The errors of a triangle model's own triangle, or else of the yearly paid one."""
    if not (is_triangle := recipe.name in TRIANGLE_MODELS):
        recipe = Recipe(name="chain-ladder", grid="year")
    triangle = triangle_of(recipe, snapshot, recipe.triangle.value)
    # A first origin of a month or two would set the last factor's error, anew at each close.
    if triangle.starts_late and len(triangle.origins) > FEWEST_ORIGINS and not is_triangle:
        triangle = triangle.only(np.arange(len(triangle.origins)) > 0)
    projection = estimate("chain-ladder", triangle, recipe.triangle).projection
    if projection.one_year is None or projection.errors is None:
        return Emergence(0.0, 0.0)
    return Emergence(projection.one_year.total, projection.errors.total)
