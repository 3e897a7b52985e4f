"""The `[reinsurance]` table of the settings."""

import math
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from runoff.data_contracts.strict import Strict

# One amount for all claims, or the name of the column that holds each claim's own.
Priority = Annotated[float, Field(ge=0)] | str


class Treaty(Strict):
    """The reinsurer pays the part of each claim between `deductible` and `limit`.

    Both are amounts of the claim from the ground up, in the money of the days of payment, so
    2.5 million in excess of 2.5 million has a limit of 5 million.
    """

    deductible: float = Field(ge=0, le=1e18)
    limit: float | None = Field(None, le=1e18)
    priority: Priority | None = None

    @model_validator(mode="after")
    def _layer_has_width(self) -> Self:
        if self.limit is not None and self.limit <= self.deductible:
            raise ValueError(
                "limit is the top of the layer, so it must exceed the deductible: for a cover of "
                "C in excess of D, write deductible = D and limit = D + C"
            )
        return self

    @property
    def top(self) -> float:
        """The limit, which is infinite if none is set."""
        return math.inf if self.limit is None else self.limit

    def ceded(self, paid: NDArray[Any]) -> NDArray[np.float64]:
        """The reinsurer's part of claims that have cost this much."""
        return np.clip(paid, self.deductible, self.top) - self.deductible
