"""From a snapshot's panel to the arrays that the layers are fitted on."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from runoff.data_contracts.errors import ModelError
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.recipe import Recipe
from runoff.models.arrays import BoolArray, IntArray
from runoff.models.development.defaults import LINKS
from runoff.models.development.layers import FEWEST_ROWS, Phase, Training, shift_weights
from runoff.models.learners.binning import (
    YES_OR_NO,
    Binning,
    learn_amounts,
    learn_binning,
    learn_periods,
)


def build_training(
    recipe: Recipe, grid: Grid, past: pl.DataFrame, static: Mapping[str, pl.Series]
) -> tuple[Training, tuple[str, ...]]:
    """The arrays for a recipe whose layers are complete, and notes on what was too thin."""
    development, time_closed = past["development"].to_numpy(), past["time_closed"].to_numpy()
    outcomes = {name: past[name].cast(pl.Float64).to_numpy() for name in (*LINKS, "time_closed")}
    if not outcomes["payment"].any():
        raise ModelError(
            "No payment is on file by the valuation date, so there is nothing to learn amounts "
            "from. Choose a later date, or check the mapping of paid amounts in [ledger.columns]."
        )
    phases, notes = _phases(recipe, development, time_closed, outcomes["settlement"] > 0)
    if any(layer.name == "reopening" for layer in recipe.layers or ()):
        window = time_closed[outcomes["reopening"] > 0].max(initial=0)
        phases["closed"] = (time_closed > 0) & (time_closed <= window)

    terms = (term for layer in recipe.layers or () for term in layer.covariates or ())
    names = {name for term in terms for name in term.split("*")} - {"development"}
    claim = past["claim"].to_numpy()
    binnings: dict[str, Binning] = {}
    levels: dict[str, IntArray] = {}
    for name in sorted(names):
        if name in static:
            groups = {"first_exposure": min(max(round(12 * grid.years), 3), 12)}.get(name, 8)
            binnings[name] = learn_binning(static[name], groups)
            levels[name] = binnings[name].levels(static[name])[claim]
        else:
            binnings[name] = _bin_dynamic(name, past[name], phases["open"])
            levels[name] = binnings[name].levels(past[name])

    weight = np.ones(past.height)
    if recipe.shift_weights:
        weight = shift_weights(1 - static["report_period"].to_numpy())[development]
    return Training(phases, outcomes, development, weight, binnings, levels), notes


def _phases(
    recipe: Recipe, development: IntArray, time_closed: IntArray, settles: BoolArray
) -> tuple[dict[Phase, BoolArray], tuple[str, ...]]:
    is_open = time_closed == 0
    if not settles[is_open].any() and recipe.max_development is None:
        raise ModelError(
            "No claim has closed by the valuation date, so the model cannot tell when claims "
            "stop paying. Map close_date or status in [ledger.columns], set max_development in "
            '[model], or use a triangle method such as --model "chain-ladder".'
        )
    new, later = is_open & (development == 1), is_open & (development > 1)
    notes = []
    if later.sum() < FEWEST_ROWS or (settles[new].any() and not settles[later].any()):
        later = is_open
        notes.append(
            "Few claims have been followed beyond their first period, so later periods are "
            "modelled like the first. A shorter grid may do better."
        )
    if new.sum() < FEWEST_ROWS:
        new = is_open
        notes.append("Few claims were seen in their first period, so it is modelled like the rest.")
    return {"new": new, "open": later}, tuple(notes)


def _bin_dynamic(name: str, values: pl.Series, is_open: BoolArray) -> Binning:
    if values.dtype == pl.Boolean:
        return YES_OR_NO
    if name == "calendar_period":
        return learn_binning(values, groups=12)
    if values.dtype.is_float():
        return learn_amounts(values.to_numpy()[is_open])
    return learn_periods(values.to_numpy())
