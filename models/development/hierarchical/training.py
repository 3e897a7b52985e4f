"""From a snapshot to the arrays that the layers are fitted on."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Literal

import numpy as np
import polars as pl

from runoff.data_contracts.errors import ModelError
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import BoolArray, FloatArray, IntArray
from runoff.models.component import Component
from runoff.models.development.hierarchical.closing import ClosingSpeed, learn_closing_speed
from runoff.models.development.hierarchical.defaults import (
    BOOSTED_MODEL,
    CovariateNames,
    complete_layers,
    has_settlement,
    with_layers,
)
from runoff.models.development.hierarchical.features.offered import histories
from runoff.models.development.hierarchical.features.outcomes import outcomes_of, previous_name
from runoff.models.development.hierarchical.options import (
    AGGREGATE_MODELS,
    HierarchicalRecipe,
    Layer,
)
from runoff.models.development.mcube.features.splits import learn_splits, size_classes
from runoff.models.development.run_off import plan_prices, require_closings, require_payments
from runoff.models.features.grain import choose_grid
from runoff.models.features.history import with_history
from runoff.models.features.panel import build_panel, feature_name, static_features
from runoff.models.learners.binning import (
    YES_OR_NO,
    Binning,
    Ranges,
    learn_binning,
    learn_history,
    learn_periods,
)

# A layer is fitted apart for a claim's first period, its later ones, and those after it closed.
Phase = Literal["new", "open", "closed"]

FEWEST_ROWS = 30
LARGEST_COUNT = 500
GROUPS, GROUPS_FOR_TREES, MOST_REPORT_PERIODS = 8, 16, 40
# Open claims say nothing of the first, and the second stands for a triangle's origins.
KEPT_AS_BINNED = ("time_closed", "report_period")


@dataclass(frozen=True)
class ObservedPanel:
    """A recipe with its blanks filled, and the observed panel with its layers' outcomes.

    The snapshot and the panel are in today's prices, and `prices` has the fit that says so.
    """

    recipe: HierarchicalRecipe
    grid: Grid
    snapshot: Snapshot
    past: pl.DataFrame
    prices: dict[str, Callable[[], Component]]
    speed: ClosingSpeed | None
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Training:
    """The panel as arrays with an entry per row. `phases` marks the rows of each phase.

    `outcomes` also has `time_closed`, and whether each lasting layer had happened before.
    `speed` is the logarithm of the speed of closing in each row's period, where that is learned.
    """

    as_of: date
    phases: Mapping[Phase, BoolArray]
    outcomes: Mapping[str, FloatArray]
    claim: IntArray
    development: IntArray
    weight: FloatArray
    binnings: Mapping[str, Binning]
    levels: Mapping[str, IntArray]
    speed: FloatArray | None = None


def snapshot_for(recipe: HierarchicalRecipe, snapshot: Snapshot) -> Snapshot:
    """The snapshot, in which no claim ever closes if the recipe has no settlement layer."""
    if has_settlement(recipe):
        return snapshot
    return replace(
        snapshot,
        claims=snapshot.claims.with_columns(is_open=True, close_date=pl.lit(None, pl.Date)),
        transactions=snapshot.transactions.with_columns(is_open=pl.lit(None, pl.Boolean)),
    )


def observe_panel(recipe: HierarchicalRecipe, snapshot: Snapshot) -> ObservedPanel:
    """Build the panel, and complete the recipe by what it shows."""
    grid = choose_grid(snapshot, recipe.grid)
    declared, recipe = recipe.layers, with_layers(recipe)
    prices: dict[str, Callable[[], Component]] = {}
    if recipe.name not in AGGREGATE_MODELS:
        snapshot, prices = plan_prices(recipe, snapshot)
    covariates = [feature_name(name) for name in snapshot.covariates.columns]
    available = CovariateNames.of(recipe, grid, covariates)
    past = build_panel(snapshot_for(recipe, snapshot), grid).past
    if recipe.max_development:
        past = past.filter(pl.col("development") <= recipe.max_development)
    layers, added = complete_layers(recipe, past, available, grid)
    for layer in layers:
        if layer.is_custom:
            outcome = outcomes_of(layer, snapshot, grid, past)["outcome"]
            past = past.with_columns(outcome.alias(layer.name))
        elif layer.distribution == "poisson":
            past = past.with_columns(payment="payments")
    notes = [f'The ledger calls for a "{name}" layer, so one was added.' for name in added]
    notes = notes if declared == recipe.layers else []
    if recipe.name == BOOSTED_MODEL and not any(layer.boosting for layer in layers):
        notes.append('Every layer has learner = "glm" in the settings, so none is boosted.')
    recipe = recipe.model_copy(update={"grid": str(grid), "layers": layers})
    learns_speed = recipe.calendar_effects and has_settlement(recipe) and past["settlement"].any()
    speed = learn_closing_speed(snapshot) if learns_speed else None
    return ObservedPanel(recipe, grid, snapshot, past, prices, speed, tuple(notes))


def features_of(layers: Sequence[Layer]) -> set[str]:
    """The features that these layers' covariates name."""
    return {name for layer in layers for term in layer.covariates or () for name in term.split("*")}


def build_training(
    observed: ObservedPanel, further: Collection[str] = ()
) -> tuple[Training, tuple[str, ...]]:
    """The arrays for the recipe's covariates and any further ones, and notes on what was thin."""
    recipe, grid, snapshot = observed.recipe, observed.grid, observed.snapshot
    layers = recipe.layers or ()
    names = (features_of(layers) | set(further)) - {"development"}
    static = static_features(snapshot.claims, snapshot.covariates, grid, snapshot.as_of)
    lasting = [previous_name(layer) for layer in layers if layer.lasting]
    offered = histories(recipe, grid)
    past = with_history(observed.past, snapshot, offered, {*names, *lasting} - set(static))
    development, time_closed = past["development"].to_numpy(), past["time_closed"].to_numpy()
    columns = {"settlement", "time_closed", *lasting, *(layer.name for layer in layers)}
    outcomes = {name: past[name].cast(pl.Float64).to_numpy() for name in columns}
    _check_outcomes(layers, outcomes)
    phases, notes = _phases(recipe, development, time_closed, outcomes["settlement"] > 0)
    if "reopening" in outcomes:
        window = time_closed[outcomes["reopening"] > 0].max(initial=0)
        phases["closed"] = (time_closed > 0) & (time_closed <= window)

    claim = past["claim"].to_numpy()
    given = {name: binning for each in offered for name, binning in each.binnings.items()}
    given |= {layer.name: YES_OR_NO for layer in layers if layer.distribution == "bernoulli"}
    for_trees = features_of([layer for layer in layers if layer.boosting])
    for_trees -= features_of([layer for layer in layers if not layer.boosting])
    binnings: dict[str, Binning] = {}
    levels: dict[str, IntArray] = {}
    for name in sorted(names):
        if name in static:
            binnings[name] = learn_binning(static[name], _groups(name, grid, name in for_trees))
            levels[name] = binnings[name].levels(static[name])[claim]
        else:
            binnings[name] = given.get(name) or (
                learn_binning(past[name], groups=12)
                if name == "calendar_period"
                else learn_history(past[name], phases["open"])
            )
            levels[name] = binnings[name].levels(past[name])

    if recipe.binning == "effects":
        ranges = {name for name, binning in binnings.items() if isinstance(binning, Ranges)}
        for name in ranges - {*given, *KEPT_AS_BINNED}:
            values = static[name].gather(claim) if name in static else past[name]
            binnings[name] = _bin_by_effect(recipe, values, past, phases["new"] | phases["open"])
            levels[name] = binnings[name].levels(values)

    weight = np.ones(past.height)
    if recipe.shift_weights:
        weight = shift_weights(1 - static["report_period"].to_numpy())[development]
    speed, back = None, -past["calendar_period"].to_numpy()
    if observed.speed:
        speed = observed.speed.over(grid, snapshot.as_of, -np.arange(back.max() + 1))[back]
    arrays = (phases, outcomes, claim, development, weight, binnings, levels, speed)
    return Training(snapshot.as_of, *arrays), notes


def shift_weights(ages: IntArray, cap: float = 10.0) -> FloatArray:
    """By development j: claims that have yet to reach j, over claims that have: w in equation 2.

    `ages` is the development that each reported claim has reached. On a fine grid the ratio spans
    orders of magnitude and would leave the fit to a handful of rows, so we cap it both ways.
    """
    reached = np.cumsum(np.bincount(ages)[::-1])[::-1]
    return np.clip((len(ages) - reached) / reached, 1 / cap, cap)


def _check_outcomes(layers: Sequence[Layer], outcomes: Mapping[str, FloatArray]) -> None:
    require_payments(outcomes["payment"].any())
    for layer in layers:
        outcome, where = outcomes[layer.name], f'[model] layer "{layer.name}"'
        if layer.distribution == "poisson" and outcome.max() > LARGEST_COUNT:
            raise ModelError(
                f"{where} counts {outcome.max():,.0f} in one period, and the limit is "
                f"{LARGEST_COUNT}. Use a shorter grid, or another family."
            )
        if layer.distribution == "gamma" and layer.given:
            empty = int(((outcomes[layer.given] > 0) & (outcome == 0)).sum())
            if empty:
                raise ModelError(
                    f'{where} has no amount in {empty:,} periods in which "{layer.given}" '
                    "happened. List a layer before it on the same column, and name that in given."
                )


def _phases(
    recipe: HierarchicalRecipe, development: IntArray, time_closed: IntArray, settled: BoolArray
) -> tuple[dict[Phase, BoolArray], tuple[str, ...]]:
    is_open = time_closed == 0
    if not has_settlement(recipe):
        # As in a triangle, the newest claims' first period tells how their later ones will go.
        return {"new": is_open, "open": is_open}, ()
    require_closings(settled[is_open].any(), recipe)
    new, later = is_open & (development == 1), is_open & (development > 1)
    notes = []
    if later.sum() < FEWEST_ROWS or (settled[new].any() and not settled[later].any()):
        later = is_open
        notes.append(
            "Few claims have been followed beyond their first period, so later periods are "
            "modelled like the first. A shorter grid may do better."
        )
    if new.sum() < FEWEST_ROWS:
        new = is_open
        notes.append("Few claims were seen in their first period, so it is modelled like the rest.")
    return {"new": new, "open": later}, tuple(notes)


def _groups(name: str, grid: Grid, is_for_trees: bool) -> int:
    if name == "first_exposure":
        return min(max(round(12 * grid.years), 3), 12)
    if name == "report_period":
        return MOST_REPORT_PERIODS
    return GROUPS_FOR_TREES if is_for_trees else GROUPS


def _bin_by_effect(
    recipe: HierarchicalRecipe, values: pl.Series, past: pl.DataFrame, is_open: BoolArray
) -> Ranges:
    """The layers share their levels, so the outcome joins closing with the size of any payment."""
    rows = past.select("development", "settlement", paid=pl.col("size") - pl.col("recovery_size"))
    development, settled, paid = (column.to_numpy()[is_open] for column in rows)
    outcome = settled.astype(np.int64)
    outcome[paid != 0] += 2 + 2 * size_classes(paid[paid != 0])
    numbers = values.cast(pl.Float64, strict=False).to_numpy()[is_open]
    control = learn_periods(development).levels(development)
    return learn_splits(numbers, outcome, control, recipe.mcube)
