"""`reverse-xgb`: the reverse-time hazard by boosted trees."""

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.counts.reverse.learners import trees
from runoff.models.counts.reverse.model import ReverseCounts, fit_with
from runoff.models.counts.reverse.options import ReverseRecipe
from runoff.models.counts.reverse.search import tune_settings
from runoff.models.tuning.search import Effort, Tuning


def fit(recipe: ReverseRecipe, snapshot: Snapshot, grid: Grid) -> ReverseCounts:
    """Learn how claims are reported."""
    return fit_with(trees.learn, recipe, snapshot, grid)


def tuning(recipe: ReverseRecipe, snapshot: Snapshot, effort: Effort) -> Tuning:
    """The search that `runoff tune` makes."""
    return tune_settings("xgb", recipe, snapshot, effort)
