"""Settings of the occurrence and development model: `[model.odm]` and `[model.policy_em]`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from runoff.data_contracts.boosting import Boosting
from runoff.data_contracts.strict import Strict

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
# One amount for all claims, or the name of the column that holds each claim's own.
Priority = Annotated[float, Field(ge=0)] | str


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


class PolicyEm(Strict):
    """The `[model.policy_em]` table: the covariates of occurrence and of reporting."""

    occurrence: tuple[str, ...] | None = None
    reporting: tuple[str, ...] | None = None
    link: Literal["logit", "cloglog"] = "logit"
    free_periods: bool | None = None
    max_delay: int | None = Field(None, ge=1)
    max_iterations: int = Field(200, ge=1, le=100_000)
