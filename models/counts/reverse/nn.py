"""`reverse-nn`: the reverse-time hazard by a feed-forward network."""

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.counts.reverse.learners import network
from runoff.models.counts.reverse.model import ReverseCounts, fit_with
from runoff.models.counts.reverse.options import ReverseRecipe
from runoff.models.counts.reverse.search import tune_settings
from runoff.models.tuning.search import Effort, Tuning


def fit(recipe: ReverseRecipe, snapshot: Snapshot, grid: Grid) -> ReverseCounts:
    """Learn how claims are reported."""
    network.require_jax()
    return fit_with(network.learn, recipe, snapshot, grid)


def tuning(recipe: ReverseRecipe, snapshot: Snapshot, effort: Effort) -> Tuning:
    """The search that `runoff tune` makes."""
    network.require_jax()
    return tune_settings("nn", recipe, snapshot, effort)
