"""The covariates that a set of fits shares, and the designs that are built from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from runoff.data_contracts.errors import require_known
from runoff.models.arrays import IntArray
from runoff.models.features.panel import feature_name
from runoff.models.learners.binning import (
    FEWEST_A_LEVEL,
    Binning,
    Ranges,
    learn_amounts,
    learn_binning,
    learn_periods,
)
from runoff.models.learners.regression import RowDesign

Part = Literal["rbns", "ibnr"]

DELAY = "reporting_delay"
# The term for the interval. `feature_name` gives no column of a ledger this name.
AGE = "development"


def claim_features(claims: pl.DataFrame, covariates: pl.DataFrame) -> dict[str, pl.Series]:
    """What is known of a claim when it is reported, by its name in a recipe."""
    delay = (claims["report_date"] - claims["accident_date"]).dt.total_days()
    return {DELAY: delay} | {feature_name(column.name): column for column in covariates}


@dataclass(frozen=True)
class Covariates:
    """The claims' levels of the covariates that reported, or unreported, claims are valued on."""

    part: Part
    binnings: Mapping[str, Binning]
    levels: Mapping[str, IntArray]
    shrinkage: bool

    @classmethod
    def learn(
        cls, part: Part, names: Sequence[str], features: Mapping[str, pl.Series], shrinkage: bool
    ) -> "Covariates":
        """Bin these features. Delays narrow towards the longest, where unreported claims lie."""
        binnings: dict[str, Binning] = {}
        for name in names:
            require_known([name], features, "[model.claim_score]: there is no covariate")
            values = features[name]
            binnings[name] = (
                learn_amounts(values.to_numpy()) if name == DELAY else learn_binning(values)
            )
        levels = {name: binning.levels(features[name]) for name, binning in binnings.items()}
        return cls(part, binnings, levels, shrinkage)

    def design(
        self, claim: IntArray, ages: tuple[Ranges, IntArray] | None = None, free_age: bool = False
    ) -> RowDesign:
        """The design of rows of these claims. The term for the interval, if any, comes last."""
        binnings = dict(self.binnings)
        levels = {name: level[claim] for name, level in self.levels.items()}
        if ages:
            binnings[AGE], levels[AGE] = ages[0], ages[0].levels(ages[1])
        free = [AGE] * free_age if self.shrinkage else list(binnings)
        return RowDesign.over(binnings, levels, len(claim), free)


def learn_ages(steps: IntArray) -> Ranges:
    """Levels of the interval's number, each with enough of the events that fell in `steps`."""
    ordered, edges, used = np.sort(steps), [], 0
    for edge in learn_periods(ordered).edges:
        below = int(np.searchsorted(ordered, edge, side="right"))
        if min(below - used, len(ordered) - below) >= FEWEST_A_LEVEL:
            edges.append(edge)
            used = below
    return Ranges(edges=tuple(edges))
