"""Settings of the learners, which any model's table can hold."""

from typing import Literal

from pydantic import Field

from runoff.data_contracts.strict import Strict

Link = Literal["cloglog", "logit", "log"]
AmountDistribution = Literal["gamma", "lognormal", "inverse-gaussian"]
DelayDistribution = Literal["weibull", "gamma", "lognormal"]


class Boosting(Strict):
    """How trees are grown. `trees` is the most; a model may stop sooner on held-out claims.

    `min_rows` is the least that a leaf holds, counted in rows of average information. `min_gain`
    is the least that a split takes off twice the loss.
    """

    trees: int = Field(200, ge=1, le=5000)
    learning_rate: float = Field(0.15, gt=0, le=1)
    depth: int = Field(3, ge=1, le=8)
    min_rows: float = Field(100, ge=0)
    subsample: float = Field(1.0, gt=0, le=1)
    l2: float = Field(1.0, ge=0)
    min_gain: float = Field(0.0, ge=0)
