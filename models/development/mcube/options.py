"""The `[model.mcube]` table of the settings."""

from typing import Any, Literal

from pydantic import Field, model_validator

from runoff.data_contracts.strict import Strict
from runoff.models.learners.options import Boosting
from runoff.models.recipe import BaseRecipe

Clock = Literal["report", "calendar"]
ThresholdMethod = Literal["mean-excess", "gerstengarbe"]

# The names that Menvouta, Van Oirbeek and Verdonck (2026) give to the same settings.
PAPER_SETTINGS = {
    "minPayVal": "min_payment",
    "nMinMod": "min_rows",
    "nMinLev": "min_level_rows",
    "nGroups": "tree_groups",
    "nGroupsFin": "max_levels",
}


class MCube(Strict):
    """Settings of the multi-state model. The length of its period is the recipe's `grid`."""

    clock: Clock | None = None
    min_payment: float = Field(0.0, ge=0)
    states: int = Field(6, ge=1, le=30)
    min_rows: int = Field(500, ge=1)
    time_covariates: tuple[str, ...] | None = None
    payment_covariates: tuple[str, ...] | None = None
    min_level_rows: int = Field(30, ge=1)
    tree_groups: int = Field(10, ge=2, le=40)
    max_levels: int = Field(15, ge=2, le=40)
    learner: Literal["multinomial", "xgboost"] = "multinomial"
    boosting: Boosting = Boosting()
    bins: int | None = Field(None, ge=3, le=100)
    thresholds: ThresholdMethod = "mean-excess"
    lower_threshold: float | None = Field(None, lt=0)
    upper_threshold: float | None = Field(None, gt=0)
    max_shape: float = Field(0.7, gt=0, lt=1)
    payments: Literal["draw", "mean"] = "draw"
    tail: Literal["curve", "level"] = "curve"
    max_time_in_state: int | None = Field(None, ge=1)
    max_time_open: int | None = Field(None, ge=1)

    @model_validator(mode="before")
    @classmethod
    def _accept_paper_names(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if "perLen" in given:
            raise ValueError('perLen is the grid of [model]: write grid = "30 days" there')
        for paper_name, name in PAPER_SETTINGS.items():
            if paper_name in given and name in given:
                raise ValueError(f"{paper_name} and {name} are the same setting: give one of them")
        return {PAPER_SETTINGS.get(name, name): value for name, value in given.items()}


class MCubeRecipe(BaseRecipe):
    """A recipe with its `[model.mcube]` table."""

    mcube: MCube = MCube()
