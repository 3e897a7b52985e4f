"""The `[pricing]` table of the settings."""

from typing import Annotated, Literal

from pydantic import Field

from runoff.data_contracts.strict import Strict


class Pricing(Strict):
    """The `[pricing]` table. The first of `common_priorities` gives the premiums."""

    severity: Literal["new-claims", "open-claims"] = "open-claims"
    new_claims: int = Field(400_000, ge=1000, le=100_000_000)
    common_priorities: tuple[Annotated[float, Field(gt=0, le=1e18)], ...] = ()
