"""Claim counts by accident period and development period, past and future."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Dates, Grid
from runoff.models.arrays import BoolArray, FloatArray, IntArray, sums_by

EVERYONE, OTHERS = "all", "(others)"
FEWEST_EXPECTED = 1.0


@dataclass(frozen=True)
class Square:
    """`cells` is groups of claims by accident periods by development periods, which count from 0.

    The last accident period ends on the valuation date.
    """

    as_of: date
    grid: Grid
    groups: tuple[str, ...]
    cells: FloatArray

    @classmethod
    def of_claims(
        cls,
        as_of: date,
        grid: Grid,
        claims: pl.DataFrame,
        weight: FloatArray | None = None,
        group: IntArray | None = None,
        groups: tuple[str, ...] = (EVERYONE,),
    ) -> "Square":
        """Count claims by their `accident_date` and `report_date`."""
        origin = np.minimum(grid.period_of(as_of, claims["accident_date"].to_numpy()), 0)
        age = np.maximum(grid.period_of(as_of, claims["report_date"].to_numpy()) - origin, 0)
        shape = len(groups), 1 - int(origin.min(initial=0)), 1 + int(age.max(initial=0))
        place = (0 * age if group is None else group, origin + shape[1] - 1, age)
        weight = np.ones(len(age)) if weight is None else weight
        cells = sums_by(np.ravel_multi_index(place, shape), weight, int(np.prod(shape)))
        return cls(as_of, grid, groups, cells.reshape(shape))

    @property
    def origin_ends(self) -> Dates:
        """The last day of each accident period."""
        return self.grid.ends(self.as_of, np.arange(1 - self.cells.shape[1], 1))

    @property
    def period(self) -> IntArray:
        """The calendar period of each cell. 1 is the first of the future."""
        origins, ages = self.cells.shape[1:]
        return np.add.outer(np.arange(1 - origins, 1), np.arange(ages))

    @property
    def is_future(self) -> BoolArray:
        """The lower triangle."""
        return self.period > 0

    @property
    def total(self) -> FloatArray:
        """All groups together."""
        return self.cells.sum(axis=0)

    def resized(self, origins: int, ages: int) -> "Square":
        """The latest accident periods and the first development periods, filled out with zeros."""
        cells = np.pad(self.cells, ((0, 0), (origins, 0), (0, ages)))[:, -origins:, :ages]
        return Square(self.as_of, self.grid, self.groups, cells)


def factors(cells: FloatArray) -> FloatArray:
    """The factor that leads into each development period; NaN where nothing came before."""
    cumulative = cells.cumsum(axis=-1)
    before = np.where(cumulative - cells > 1e-9 * cumulative, cumulative - cells, np.nan)
    return cumulative / before


def future_cells(
    grid: Grid, as_of: date, accident: Dates, report: Dates
) -> tuple[IntArray, IntArray]:
    """Accident periods back from the latest, and report periods on from the next, both from 0."""
    return (-grid.period_of(as_of, accident)).clip(0), (grid.period_of(as_of, report) - 1).clip(0)


def dispersion_of(fitted: FloatArray, actual: FloatArray) -> float:
    """Pearson's estimate, and at least 1, for a table that is fitted by row and by column."""
    cells = fitted >= FEWEST_EXPECTED
    freedom = cells.sum() - cells.any(axis=0).sum() - cells.any(axis=1).sum() + 1
    if freedom < 3:
        return 1.0
    return max(float(((actual - fitted)[cells] ** 2 / fitted[cells]).sum() / freedom), 1.0)


def group_numbers(labels: pl.Series, groups: tuple[str, ...]) -> IntArray:
    """Each label's place among the groups. Labels that are not among them take the last."""
    places = {name: place for place, name in enumerate(groups)}
    return labels.replace_strict(places, default=len(groups) - 1, return_dtype=pl.Int64).to_numpy()


def commonest(labels: pl.Series, most: int) -> tuple[str, ...]:
    """The commonest labels in alphabetical order, then a group for any others."""
    ranked = (
        labels.rename("name").value_counts(name="n").sort("n", "name", descending=[True, False])
    )
    return (*sorted(ranked["name"].head(most)), *[OTHERS] * (ranked.height > most))
