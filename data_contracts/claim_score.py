"""The `[model.claim_score]` table of the settings."""

from typing import Literal

from pydantic import Field, field_validator

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.strict import Strict

Score = Literal["M1", "M2", "M3", "none"]
CountDistribution = Literal["poisson", "negative-binomial"]
AmountDistribution = Literal["gamma", "lognormal", "inverse-gaussian"]
DelayDistribution = Literal["weibull", "gamma", "lognormal"]


class PaymentOptions(Strict):
    """How payments are modelled. What is left out is estimated, or chosen by AIC."""

    score: Score | None = None
    jump: float | None = Field(None, gt=0, le=1000)
    cap: float | None = Field(None, gt=0, le=1e6)
    frequency: CountDistribution | None = None
    severity: AmountDistribution | None = None


class ClaimScoreOptions(PaymentOptions):
    """Its own payment options hold for each payment type, unless `types` says otherwise."""

    interval: str | None = None
    partial_interval: Literal["update", "hold"] = "hold"
    covariates: tuple[str, ...] | None = None
    ibnr_covariates: tuple[str, ...] | None = None
    closure: DelayDistribution | None = None
    closure_factors: bool = True
    types: dict[str, PaymentOptions] = Field(default_factory=dict)

    @field_validator("interval")
    @classmethod
    def _interval_parses(cls, text: str | None) -> str | None:
        return None if text is None else str(Grid.parse(text))

    def of_type(self, name: str) -> PaymentOptions:
        """The options that hold for one payment type."""
        shared = self.model_dump(include=set(PaymentOptions.model_fields))
        own = self.types.get(name, PaymentOptions()).model_dump(exclude_none=True)
        return PaymentOptions(**shared | own)
