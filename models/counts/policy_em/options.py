"""The `[model.policy_em]` table of a recipe."""

from typing import Literal

from pydantic import Field

from runoff.data_contracts.strict import Strict
from runoff.models.recipe import BaseRecipe


class PolicyEm(Strict):
    """The `[model.policy_em]` table: the covariates of occurrence and of reporting."""

    occurrence: tuple[str, ...] | None = None
    reporting: tuple[str, ...] | None = None
    link: Literal["logit", "cloglog"] = "logit"
    free_periods: bool | None = None
    max_delay: int | None = Field(None, ge=1)
    max_iterations: int = Field(200, ge=1, le=100_000)


class PolicyEmRecipe(BaseRecipe):
    """A recipe with its `[model.policy_em]` table."""

    policy_em: PolicyEm = PolicyEm()
