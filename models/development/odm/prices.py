"""Claims inflation, counted once: case reserves develop with a steady trend already in them.

The layers learn how case reserves turn into later payments. Steady inflation is a part of that,
whether the reserves allow for it or are revised as it comes. So it stays in the amounts, and only
steps, blips and changes of the trend are taken out of the past and put into the future.
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import polars as pl

from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import ratio
from runoff.models.calendar.effects import SLOPE
from runoff.models.calendar.prices import Prices
from runoff.models.component import Component


class CarriedInflation(Component):
    """The growth of the logarithm of prices in a year that is left to the layers."""

    kind: ClassVar[str] = "odm-carried-inflation"

    slope: float

    def metrics(self) -> dict[str, float]:
        """The yearly rate."""
        return {"inflation_in_case_reserves": float(np.expm1(self.slope))}


def learn_carried_inflation(prices: Prices, snapshot: Snapshot) -> CarriedInflation:
    """The history's mean trend, times the share of payments that had a case reserve before them."""
    held = pl.col("case_reserve").forward_fill().shift(1).over("claim").fill_null(0) > 0
    paid = pl.col("paid").clip(lower_bound=0) * ~pl.col("is_opening_balance")
    reserved, whole = snapshot.transactions.select(reserved=paid * held, whole=paid).to_numpy().T
    level = prices.effect.level
    trend = ratio(level[-1] - level[0], (len(level) - 1) * prices.effect.period_years)
    return CarriedInflation(slope=float(trend * ratio(reserved.sum(), whole.sum())))


def restated(components: Mapping[str, Component], snapshot: Snapshot) -> Snapshot:
    """The snapshot with the learned prices in it, less the trend that the layers carry."""
    prices, carried = components.get("prices"), components.get("carried_inflation")
    if not (isinstance(prices, Prices) and isinstance(carried, CarriedInflation)):
        return snapshot
    effect, periods = prices.effect, len(prices.effect.level)
    years = (np.arange(periods) - periods + 0.5) * effect.period_years
    state = effect.state.copy()
    state[SLOPE] -= carried.slope
    rest = effect.model_copy(update={"level": effect.level - carried.slope * years, "state": state})
    return prices.model_copy(update={"effect": rest}).restate(snapshot)
