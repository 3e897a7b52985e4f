"""The `[model.claim_score]` table of the settings."""

from typing import Annotated, Literal

from pydantic import Field

from runoff.data_contracts.strict import Strict
from runoff.models.learners.options import AmountDistribution, DelayDistribution
from runoff.models.recipe import BaseRecipe, GridText

Score = Literal["M1", "M2", "M3", "none"]
CountDistribution = Literal["poisson", "negative-binomial"]
Jump = Annotated[float, Field(gt=0, le=1000)]
Cap = Annotated[float, Field(gt=0, le=1e6)]


class PaymentOptions(Strict):
    """How payments are modelled. What is left out is estimated, or chosen by AIC."""

    score: Score | None = None
    jump: Jump | None = None
    cap: Cap | None = None
    frequency: CountDistribution | None = None
    severity: AmountDistribution | None = None


class LayerScore(Strict):
    """A claim score on the outcomes of a hierarchical layer, for the layers to use."""

    score: Literal["M1", "M2", "M3"]
    jump: Jump
    cap: Cap


class ClaimScoreOptions(PaymentOptions):
    """Its own payment options hold for each payment type, unless `types` says otherwise."""

    interval: GridText | None = None
    partial_interval: Literal["update", "hold"] = "hold"
    covariates: tuple[str, ...] | None = None
    ibnr_covariates: tuple[str, ...] | None = None
    closure: DelayDistribution | None = None
    closure_factors: bool = True
    age_profile: bool = True
    types: dict[str, PaymentOptions] = Field(default_factory=dict)
    layers: dict[str, LayerScore] = Field(default_factory=dict)

    @property
    def layer_scores(self) -> dict[str, tuple[str, LayerScore]]:
        """By its name as a covariate, each score of `layers` with the layer that it counts."""
        return {f"{layer}_score": (layer, score) for layer, score in self.layers.items()}

    def of_type(self, name: str) -> PaymentOptions:
        """The options that hold for one payment type."""
        shared = self.model_dump(include=set(PaymentOptions.model_fields))
        specific = self.types.get(name, PaymentOptions()).model_dump(exclude_none=True)
        return PaymentOptions(**shared | specific)


class ClaimScoreRecipe(BaseRecipe):
    """A recipe with its `[model.claim_score]` table."""

    claim_score: ClaimScoreOptions = ClaimScoreOptions()
