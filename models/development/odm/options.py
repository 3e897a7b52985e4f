"""The `[model.odm]` table of a recipe."""

from typing import Literal, Self

from pydantic import Field, model_validator

from runoff.data_contracts.strict import Strict
from runoff.models.learners.options import Boosting
from runoff.models.recipe import BaseRecipe
from runoff.models.treaty import Priority, Treaty

Family = Literal["bernoulli", "gamma", "power-gaussian", "logit-gaussian"]
LayerName = Literal[
    "reopening",
    "above_priority",
    "excess_incurred",
    "pct_paid",
    "settlement",
    "payment",
    "within_reserve",
    "pays_reserve",
    "increase_paid",
    "recovery",
    "recovery_size",
    "holds_reserve",
    "initial_reserve",
    "change_reserve",
    "reserve_is_zero",
    "change_reserve_pos",
    "major_increase",
    "increase_reserve",
    "pct_decrease_reserve",
]


class OdmLayer(Strict):
    """What differs from the ready recipe in one layer. `a*b` is an interaction."""

    covariates: tuple[str, ...] | None = None
    family: Literal["gamma", "power-gaussian"] | None = None
    power: float | None = Field(None, ge=0.02, le=1)

    @model_validator(mode="after")
    def _power_suits_family(self) -> Self:
        if self.power and self.family == "gamma":
            raise ValueError('a power belongs to the family "power-gaussian"')
        return self


class Odm(Strict):
    """The `[model.odm]` table. `priority` is that of `[reinsurance]` unless it is given here."""

    recipe: Literal["insurance", "reinsurance"] | None = None
    learner: Literal["glm", "xgboost"] = "glm"
    boosting: Boosting = Boosting(trees=60, learning_rate=0.2, min_rows=50)
    relative: bool = True
    min_movement: float | None = Field(None, ge=0)
    priority: Priority | None = None
    indexed_priority: bool = False
    initial: dict[LayerName, OdmLayer] = Field(default_factory=dict)
    update: dict[LayerName, OdmLayer] = Field(default_factory=dict)
    closed: dict[LayerName, OdmLayer] = Field(default_factory=dict)


class OdmRecipe(BaseRecipe):
    """A recipe with its `[model.odm]` table."""

    odm: Odm = Odm()

    def under(self, treaty: Treaty) -> Self:
        recipe = super().under(treaty)
        if treaty.priority is None or recipe.odm.priority is not None:
            return recipe
        odm = recipe.odm.model_copy(update={"priority": treaty.priority})
        return recipe.model_copy(update={"odm": odm})
