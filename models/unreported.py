"""What every count model gives: kinds of unreported claim, and how many each path has."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray, ratio, sums_by
from runoff.models.component import Component
from runoff.models.forecast import Simulation
from runoff.models.recipe import BaseRecipe


@dataclass(frozen=True)
class Unreported:
    """Claims that have happened and are not yet known.

    A row of `claims` (`accident_date`, `report_date`, `segment`, `limit`) and of `covariates` is a
    kind of claim. `counts`, paths by groups, says how many claims each group has on each path, and
    each of them is of one of the group's kinds, picked in proportion to `weight`.
    A model of policies gives `by_policy`, which turns each kind's mean number of claims and mean
    cost on a path into a table of policies.
    """

    claims: pl.DataFrame
    covariates: pl.DataFrame
    group: IntArray
    weight: FloatArray
    counts: IntArray
    by_policy: Callable[[FloatArray, FloatArray], pl.DataFrame] | None = None

    @property
    def expected(self) -> FloatArray:
        """The mean number of claims of each kind."""
        of_group = ratio(
            self.counts.mean(axis=0), sums_by(self.group, self.weight, self.counts.shape[1])
        )
        return self.weight * of_group[self.group]


class CountFit(Component):
    """A fitted count model."""

    @abstractmethod
    def draw(self, recipe: BaseRecipe, snapshot: Snapshot, simulation: Simulation) -> Unreported:
        """The snapshot's unreported claims on each path."""


def overdispersed_counts(mean: FloatArray, dispersion: float, rng: np.random.Generator) -> IntArray:
    """Whole numbers with this mean, and a variance of `dispersion` times it or, at least, once."""
    mean = np.maximum(mean, 0)
    if dispersion > 1:
        mean = rng.gamma(mean / (dispersion - 1), dispersion - 1)
    return rng.poisson(mean)
