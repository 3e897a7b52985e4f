"""What every claim-level model needs on file before it can be fitted."""

from runoff.data_contracts.errors import ModelError
from runoff.data_contracts.recipe import Recipe


def require_payments(any_paid: object) -> None:
    """Refuse a snapshot in which nothing was paid."""
    if not any_paid:
        raise ModelError(
            "No payment is on file by the valuation date, so there is nothing to learn amounts "
            "from. Choose a later date, or check the mapping of paid amounts in [ledger.columns]."
        )


def require_closings(any_closed: object, recipe: Recipe) -> None:
    """Refuse a snapshot in which no claim closed, unless the recipe ends the payments."""
    if not any_closed and recipe.max_development is None:
        raise ModelError(
            "No claim has closed by the valuation date, so the model cannot tell when claims "
            "stop paying. Map close_date or status in [ledger.columns], set max_development in "
            '[model], or use a triangle method such as --model "chain-ladder".'
        )
