"""The `[model.projection]` and `[model.auto]` tables of a recipe."""

from typing import Annotated

from pydantic import Field, field_validator

from runoff.data_contracts.strict import Strict

Weights = dict[str, Annotated[float, Field(ge=0)]]


class ProjectionOptions(Strict):
    """`trend` is yearly claims inflation; `large_claims` the amount where the tail starts."""

    trend: float | None = Field(None, ge=-0.5, le=1)
    large_claims: float | None = Field(None, gt=0)


class AutoOptions(Strict):
    """What `auto` chooses from, or what it chose. With `weights` given, it back-tests nothing."""

    candidates: tuple[str, ...] | None = Field(None, min_length=1)
    weights: Weights | None = None
    count_weights: Weights | None = None
    calendar_shock: float | None = Field(None, ge=0, le=1)

    @field_validator("weights", "count_weights")
    @classmethod
    def _some_weight(cls, weights: Weights | None) -> Weights | None:
        if weights is not None and not any(weights.values()):
            raise ValueError("give at least one model a weight above 0")
        return weights
