"""The time models and the payment models, each as one fitted component."""

from collections.abc import Sequence

import polars as pl

from runoff.data_contracts.recipe import Recipe
from runoff.models.component import Component
from runoff.models.development.mcube.states import (
    CLOSED,
    PaymentModel,
    StateModel,
    TimeModel,
    fit_payment_model,
    fit_time_model,
    paying,
    split_by_state,
)


class TimeFit(Component):
    """A time model for each state. A closed claim may move for `reopening_window` periods."""

    kind = "mcube-time"

    states: tuple[TimeModel, ...]
    reopening_window: int


class PaymentFit(Component):
    """A payment model for each state."""

    kind = "mcube-payments"

    states: tuple[PaymentModel, ...]


def fit_time(recipe: Recipe, past: pl.DataFrame) -> TimeFit:
    """Fit each state's hazards."""
    parts = split_by_state(past, recipe, must_close=True)
    states = tuple(fit_time_model(name, rows, recipe) for name, rows in parts.items())
    window = parts[CLOSED]["time_in_state"].to_numpy().max() if CLOSED in parts else 0
    return TimeFit(states=states, reopening_window=int(window), notes=_notes("time", states))


def fit_payments(recipe: Recipe, past: pl.DataFrame) -> PaymentFit:
    """Fit each state's distribution of payments."""
    parts = split_by_state(paying(past), recipe, must_close=False)
    states = tuple(fit_payment_model(name, rows, recipe) for name, rows in parts.items())
    return PaymentFit(states=states, notes=_notes("payment", states))


def _notes(kind: str, states: Sequence[StateModel]) -> tuple[str, ...]:
    remarks = dict.fromkeys(remark for each in states for remark in each.remarks)
    return tuple(
        f"In the {kind} model of state "
        f"{' and '.join(each.name for each in states if remark in each.remarks)}, {remark}."
        for remark in remarks
    )
