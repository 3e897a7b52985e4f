"""The `[model.reverse]` table of a recipe."""

from typing import Literal

from pydantic import Field

from runoff.data_contracts.strict import Strict
from runoff.models.learners.options import Boosting
from runoff.models.recipe import BaseRecipe, GridText


class Splines(Strict):
    """The Cox model. Without `smoothing`, each term's penalty is learned from the data."""

    knots: int = Field(8, ge=1, le=100)
    smoothing: float | None = Field(None, ge=0)


class Trees(Boosting):
    """XGBoost. Few claims show a recent accident date's speed, so a split must earn its place.

    With `linear_start`, they start from a linear model, which carries a trend on to the last day.
    """

    learning_rate: float = Field(0.2, gt=0, le=1)
    min_rows: float = Field(30, ge=0)
    l2: float = Field(20.0, ge=0)
    min_gain: float = Field(8.0, ge=0)
    linear_start: bool = True


class Network(Strict):
    """The feed-forward network. `penalty` and `ridge_share` are the thesis's rho and epsilon."""

    layers: int = Field(2, ge=1, le=10)
    nodes: int = Field(16, ge=1, le=256)
    activation: Literal["tanh", "relu"] = "tanh"
    learning_rate: float = Field(0.02, gt=0, le=1)
    penalty: float = Field(2.0, ge=0)
    ridge_share: float = Field(0.5, ge=0, le=1)
    epochs: int = Field(400, ge=1, le=100_000)


class ReverseHazards(Strict):
    """The count models `reverse-cox`, `reverse-xgb` and `reverse-nn`."""

    covariates: tuple[str, ...] | None = None
    linear: tuple[str, ...] = ()
    resolution: GridText | None = None
    pooling: int = Field(100, ge=0)
    cox: Splines = Splines()
    xgb: Trees = Trees()
    nn: Network = Network()


class ReverseRecipe(BaseRecipe):
    """A recipe with its `[model.reverse]` table."""

    reverse: ReverseHazards = ReverseHazards()
