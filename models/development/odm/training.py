"""From a snapshot's movements to the arrays that the layers are fitted on."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import BoolArray, FloatArray, IntArray
from runoff.models.development.odm import kernel
from runoff.models.development.odm.movements import build_movements, priorities, with_outcomes
from runoff.models.development.odm.options import OdmRecipe
from runoff.models.development.odm.recipes import Layer, Phase
from runoff.models.development.odm.speed import ClosingSpeed, speed_factors
from runoff.models.development.run_off import require_closings, require_payments
from runoff.models.features.panel import static_features
from runoff.models.learners.binning import (
    Binning,
    Ranges,
    learn_amounts,
    learn_binning,
    learn_history,
)

FEWEST_ROWS = 30

# Ratios have the same meaning in every ledger, so their levels are fixed.
_CHANGES = Ranges(edges=(-0.3, -0.1, -0.02, -1e-3, 1e-3, 0.02, 0.1, 0.3, 0.5, 0.7, 0.85, 0.999))
RATIOS = {
    "paid_share": Ranges(edges=(1e-6, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.999999)),
    "previous_change": _CHANGES,
    "total_change": _CHANGES,
    "reserve_used": Ranges(edges=(0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 0.999, 1.5, 3.0)),
}


@dataclass(frozen=True)
class Training:
    """The past, with an entry per row in each array. `flags` say what happened, as in the kernel.

    `state` is today's, and `static` (levels) and `priority` are by claim. `speed` is the factor
    that each row's calendar period put on the hazard of settlement.
    The features are those of the kernel, in its order. If `is_thin`, first periods stand in for
    later ones, so nothing can be learned of what follows from a claim's state.
    """

    past: pl.DataFrame
    state: pl.DataFrame
    static: Mapping[str, IntArray]
    priority: FloatArray
    phases: Mapping[Phase, BoolArray]
    flags: IntArray
    speed: FloatArray
    binnings: Mapping[str, Binning]
    levels: Mapping[str, IntArray]
    is_thin: bool
    notes: tuple[str, ...]

    def rows(self, layer: Layer) -> IntArray:
        """The rows in which this layer was drawn."""
        applies = self.flags & (layer.needs | layer.unless) == layer.needs
        return np.flatnonzero(self.phases[layer.phase] & applies)


def build_training(
    recipe: OdmRecipe, snapshot: Snapshot, grid: Grid, closing: ClosingSpeed | None = None
) -> Training:
    """The arrays for a recipe that `plan` has completed."""
    least, claims = recipe.odm.min_movement or 0.0, snapshot.claims
    movements = build_movements(snapshot, grid, least)
    past, state = movements.past, movements.state
    if recipe.max_development:
        past = past.filter(pl.col("development") <= recipe.max_development)
    priority = priorities(recipe.odm.priority, snapshot.covariates, claims.height)
    if not recipe.odm.indexed_priority:
        priority = priority * snapshot.inflation.restatement(claims["report_date"].to_numpy())
    past = with_outcomes(past, priority, least)
    require_payments(past["payment"].any())
    require_closings(past["settlement"].any(), recipe)

    time_closed, first = past["time_closed"].to_numpy(), past["development"].to_numpy() == 1
    is_open, settles = time_closed == 0, past["settlement"].to_numpy()
    later, notes = is_open & ~first, []
    only_first_settle = settles[first].any() and not settles[later].any()
    is_thin = bool(later.sum() < FEWEST_ROWS or only_first_settle)
    if is_thin:
        notes.append(
            "Few claims have been followed beyond their first period, so later periods are "
            "modelled like the first, without case reserves. A shorter grid may do better."
        )
    elif not past["holds_reserve"].any():
        notes.append('The ledger holds no case reserves, so "odm" develops payments alone.')
    if not first.any():
        notes.append("No claim was seen in its first period, so it is modelled like the rest.")
    window = time_closed[past["reopening"].to_numpy()].max(initial=0)
    phases: dict[Phase, BoolArray] = {
        "initial": first if first.any() else is_open,
        "update": is_open if is_thin else later,
        "closed": ~is_open & (time_closed <= window),
    }

    binnings: dict[str, Binning] = {
        name: RATIOS.get(name) or learn_history(past[name], is_open)
        for name in (*kernel.OPENING, *kernel.WITHIN)
    }
    levels = {name: binning.levels(past[name]) for name, binning in binnings.items()}
    claim, static = past["claim"].to_numpy(), {}
    for name, values in static_features(claims, snapshot.covariates, grid, snapshot.as_of).items():
        # Late claims reached the priority as older ones, whose revisions fade with every year.
        is_graded = name == "reporting_delay" and recipe.odm.recipe == "reinsurance"
        binnings[name] = learn_amounts(values.to_numpy()) if is_graded else learn_binning(values)
        static[name] = binnings[name].levels(values)
        levels[name] = static[name][claim]
    flags = _flags(past, least, recipe.odm.recipe == "reinsurance", phases["initial"])
    speed = speed_factors(closing, grid, snapshot.as_of, past["calendar_period"].to_numpy())
    return Training(
        past, state, static, priority, phases, flags, speed, binnings, levels, is_thin, tuple(notes)
    )


def _flags(past: pl.DataFrame, least: float, has_priority: bool, is_new: BoolArray) -> IntArray:
    from_nothing = pl.lit(is_new) | (pl.col("time_closed") > 0)
    changes = pl.when(from_nothing).then("holds_reserve").otherwise("change_reserve")
    falls = (pl.col("revision") < 0) & ~pl.col("reserve_is_zero")
    from_reserve = pl.col("payment") & (pl.col("reserve") > least)
    events = {
        kernel.ACTIVE: (pl.col("time_closed") == 0) | pl.col("reopening"),
        kernel.ABOVE: pl.col("above_priority") & has_priority,
        kernel.SETTLES: pl.col("settlement"),
        kernel.PAYS: pl.col("payment"),
        kernel.PAYS_PART: from_reserve & pl.col("within_reserve"),
        kernel.PAYS_ALL: from_reserve & pl.col("pays_reserve"),
        kernel.HOLDS: pl.col("reserve") > least,
        kernel.RECOVERS: pl.col("recovery"),
        kernel.CHANGES: changes,
        kernel.EMPTIES: pl.col("change_reserve") & pl.col("reserve_is_zero"),
        kernel.FALLS: falls,
        kernel.CAN_FALL: pl.col("reserve_left") > least,
    }
    total = pl.sum_horizontal(event.cast(pl.Int32) * flag for flag, event in events.items())
    return past.select(total).to_series().to_numpy()
