"""`reverse-cox`: the reverse-time hazard by a Cox model with penalised splines."""

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.counts.reverse.learners import splines
from runoff.models.counts.reverse.model import ReverseCounts, fit_with
from runoff.models.counts.reverse.options import ReverseRecipe
from runoff.models.counts.reverse.search import tune_cox
from runoff.models.tuning.search import Effort, Tuning


def fit(recipe: ReverseRecipe, snapshot: Snapshot, grid: Grid) -> ReverseCounts:
    """Learn how claims are reported."""
    return fit_with(splines.learn, recipe, snapshot, grid)


def tuning(recipe: ReverseRecipe, snapshot: Snapshot, effort: Effort) -> Tuning:
    """The search that `runoff tune` makes."""
    return tune_cox(recipe, snapshot, effort)
