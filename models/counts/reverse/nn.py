"""`reverse-nn`: the reverse-time hazard by a feed-forward network."""

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.data_contracts.recipe import Recipe
from runoff.models.counts.reverse import network
from runoff.models.counts.reverse.model import ReverseCounts, fit_with
from runoff.models.counts.reverse.tuning import tune_settings
from runoff.models.tuning.search import Effort, Tuning


def fit(recipe: Recipe, snapshot: Snapshot, grid: Grid) -> ReverseCounts:
    """Learn how claims are reported."""
    network.require_jax()
    return fit_with(network.learn, recipe, snapshot, grid)


def tuning(recipe: Recipe, snapshot: Snapshot, effort: Effort) -> Tuning:
    """The search that `runoff tune` makes."""
    network.require_jax()
    return tune_settings("nn", recipe, snapshot, effort)
