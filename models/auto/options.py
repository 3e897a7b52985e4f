"""The `[model.auto]` table of a recipe."""

from typing import Annotated

from pydantic import Field, field_validator

from runoff.data_contracts.strict import Strict
from runoff.models.development.projection.options import ProjectionRecipe
from runoff.models.triangles.options import TriangleRecipe

Weights = dict[str, Annotated[float, Field(ge=0)]]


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


class AutoRecipe(ProjectionRecipe, TriangleRecipe):
    """A recipe with its `[model.auto]` table, and those of the members that `auto` sets up."""

    auto: AutoOptions = AutoOptions()
