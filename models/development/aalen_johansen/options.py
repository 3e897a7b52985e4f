"""The `[model.aalen_johansen]` table of a recipe."""

from pydantic import Field

from runoff.data_contracts.strict import Strict
from runoff.models.recipe import BaseRecipe


class AalenJohansen(Strict):
    """The model `aalen-johansen`. `states` counts the closed one. Blanks are chosen by CRPS."""

    states: int | None = Field(None, ge=2, le=200)
    covariates: tuple[str, ...] | None = None
    bandwidth: float | None = Field(None, gt=0, le=10)
    bands: int = Field(20, ge=1, le=200)
    credibility: float = Field(10.0, gt=0, le=1e6)


class AalenJohansenRecipe(BaseRecipe):
    """A recipe with its `[model.aalen_johansen]` table."""

    aalen_johansen: AalenJohansen = AalenJohansen()
