"""The features that change as a claim develops, and that a layer may use as covariates."""

from runoff.data_contracts.grid import Grid
from runoff.models.development.hierarchical.features.claim_scores import score_history
from runoff.models.development.hierarchical.features.outcomes import custom_history
from runoff.models.development.hierarchical.features.states import state_history
from runoff.models.development.hierarchical.options import HierarchicalRecipe
from runoff.models.features.history import History, Move, Rule

# Each takes the recipe and the grid. `tests/replay.py` shows whether its SQL and its rules agree.
SOURCES = (custom_history, score_history, state_history)

# `panel.sql` has these already. The kernel keeps `time_closed` itself.
PAYMENTS = History(
    (
        Rule("cumulative_paid", Move(times=1)),
        Rule("previous_paid", Move(keep=0, times=1)),
        Rule("payment_count", Move(add=1), Move(), test="payment"),
        Rule("time_since_payment", Move(keep=0, add=1), Move(add=1), test="payment"),
    )
)


def histories(recipe: HierarchicalRecipe, grid: Grid) -> tuple[History, ...]:
    """Every feature on offer to this recipe. Nothing is computed until one is used."""
    return PAYMENTS, *(source(recipe, grid) for source in SOURCES)
