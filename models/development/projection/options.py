"""The `[model.projection]` table of a recipe."""

from pydantic import Field

from runoff.data_contracts.strict import Strict
from runoff.models.recipe import BaseRecipe


class ProjectionOptions(Strict):
    """`trend` is yearly claims inflation; `large_claims` the amount where the tail starts."""

    trend: float | None = Field(None, ge=-0.5, le=1)
    large_claims: float | None = Field(None, gt=0)


class ProjectionRecipe(BaseRecipe):
    """A recipe with its `[model.projection]` table."""

    projection: ProjectionOptions = ProjectionOptions()
