"""The trend in prices that the recipe gives, for the members that would learn their own."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl

from runoff.data_contracts.grid import DAYS_A_YEAR
from runoff.data_contracts.inflation import Inflation
from runoff.data_contracts.ledger import Snapshot
from runoff.models.auto.options import AutoRecipe
from runoff.models.component import Learned
from runoff.models.development.projection.released import damped_years
from runoff.models.model import FittedModel, fit

# Triangles carry past inflation in their factors, and `odm` in the case reserves.
LEVEL_PRICES = ("hierarchical-glm", "hierarchical-gbm", "claim-score")
YEARS_BACK, YEARS_AHEAD = 100, 30


class Trend(Learned):
    """A yearly force of inflation. One that release 0.1.0 learned `fades` in the future."""

    force: float = 0.0
    fades: bool = True

    @classmethod
    def for_member(cls, recipe: AutoRecipe, snapshot: Snapshot) -> "Trend":
        """No trend for a member that needs none, or where the settings give the inflation."""
        given = recipe.projection.trend
        if given is None or recipe.name not in LEVEL_PRICES or snapshot.inflation != Inflation():
            return cls()
        return cls(force=np.log1p(given), fades=False)

    def fit(self, recipe: AutoRecipe, snapshot: Snapshot) -> FittedModel:
        """The member's model. With a given trend, it learns no prices."""
        if not self.fades:
            recipe = recipe.model_copy(update={"calendar_effects": False})
        return fit(recipe, self.restate(snapshot))

    def restate(self, snapshot: Snapshot) -> Snapshot:
        """The snapshot with this trend as its price index and its future rates."""
        if not self.force or snapshot.inflation != Inflation():
            return snapshot
        start = snapshot.as_of - timedelta(YEARS_BACK * DAYS_A_YEAR)
        years = np.arange(YEARS_AHEAD + 1.0)
        inflation = Inflation(
            ((start, float(np.exp(-YEARS_BACK * self.force))), (snapshot.as_of, 1.0)),
            tuple(np.expm1(self.force * np.diff(damped_years(years) if self.fades else years))),
        )
        rows = snapshot.transactions
        restated = pl.col("paid") * inflation.restatement(rows["date"].to_numpy())
        return replace(
            snapshot, inflation=inflation, transactions=rows.with_columns(restated=restated)
        )
