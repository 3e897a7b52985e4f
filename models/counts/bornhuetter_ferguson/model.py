"""`bornhuetter-ferguson`: unreported claims as the unreported share of a prior count.

The prior is the Cape Cod's, from the policies' exposure or else from neighbouring periods. Unlike
the chain ladder, it does not scale up the few claims that a young period has shown so far.
"""

import numpy as np

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray
from runoff.models.counts.odp.model import OdpCounts, count_triangle
from runoff.models.recipe import BaseRecipe
from runoff.models.triangles.ledger.build import earned_exposure
from runoff.models.triangles.methods.bootstrap import Replicates
from runoff.models.triangles.methods.bornhuetter_ferguson import (
    cape_cod,
    developed_shares,
    expected_future,
)
from runoff.models.triangles.triangle import Triangle


class BornhuetterFergusonCounts(OdpCounts):
    """The same reporting pattern and bootstrap as `odp`, applied to a prior count."""

    kind = "bornhuetter-ferguson-counts"

    def exposure(self, snapshot: Snapshot) -> FloatArray | None:
        return earned_exposure(snapshot, Grid.parse(self.grid))

    def expected(self, now: Triangle, factors: FloatArray) -> FloatArray:
        return np.maximum(expected_future(now, now.latest, factors, cape_cod(now, factors)), 0)

    def means(self, now: Triangle, factors: FloatArray, drawn: Replicates) -> FloatArray:
        reported = developed_shares(drawn.factors)[:, now.latest_age]
        return cape_cod(now, factors)(drawn.latest, reported) * (1 - reported)


def fit(recipe: BaseRecipe, snapshot: Snapshot, grid: Grid) -> BornhuetterFergusonCounts:
    """Build the count triangle, and say where the prior comes from."""
    notes = []
    if earned_exposure(snapshot, grid) is None:
        notes.append(
            "Without exposure for every accident period, the Bornhuetter-Ferguson count takes "
            "each period's prior from its neighbours and their trend."
        )
    triangle = count_triangle(snapshot, grid)
    return BornhuetterFergusonCounts.of(recipe, snapshot, triangle, grid, notes)
