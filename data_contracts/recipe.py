"""The `[model]` table of the settings: a recipe that names components and covariates."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import (
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from runoff.data_contracts.auto import AutoOptions, ProjectionOptions
from runoff.data_contracts.claim_score import ClaimScoreOptions
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.layers import Layer, check_order
from runoff.data_contracts.mcube import MCube
from runoff.data_contracts.odm import Odm, PolicyEm
from runoff.data_contracts.strict import Strict
from runoff.data_contracts.survival import AalenJohansen, ReverseHazards

Factor = Annotated[float, Field(gt=0, le=1e6)]
Amount = Annotated[float, Field(ge=0, le=1e18)]


class TriangleOptions(Strict):
    """The `[model.triangle]` table: which triangle to build, and the actuary's selections.

    `factors` start at the first age. `exclude` holds pairs of an origin and the age that the link
    starts from. `prior` and `exposure` hold one value for all origins, or one each, oldest first.
    """

    origin: Literal["accident", "report"] = "accident"
    value: Literal["paid", "incurred"] = "paid"
    average: Literal["volume", "simple", "regression"] = "volume"
    recent: int | None = Field(None, ge=1)
    exclude: tuple[tuple[str, str], ...] = ()
    factors: tuple[Factor | Literal["fitted"], ...] = ()
    tail: Factor | Literal["exponential"] = 1.0
    last_sigma: Literal["mack", "log-linear"] = "mack"
    prior: tuple[Amount, ...] = ()
    exposure: tuple[Amount, ...] = ()
    loss_ratio: Amount | None = None

    model_config = ConfigDict(coerce_numbers_to_str=True)

    @field_validator("prior", "exposure", mode="before")
    @classmethod
    def _one_serves_all(cls, values: object) -> object:
        return (values,) if isinstance(values, int | float) else values

    @field_validator("factors", "tail", mode="wrap")
    @classmethod
    def _one_message(cls, value: Any, parse: Callable[[Any], Any], info: ValidationInfo) -> Any:
        try:
            return parse(value)
        except ValidationError:
            if info.field_name == "tail":
                raise ValueError('give a factor above 0, such as 1.05, or "exponential"') from None
            raise ValueError('list factors above 0, with "fitted" for any not selected') from None

    @model_validator(mode="after")
    def _one_source_of_prior(self) -> Self:
        if self.prior and (self.exposure or self.loss_ratio is not None):
            raise ValueError("give either the prior, or the exposure and loss ratio that make it")
        return self


class Recipe(Strict):
    """Which model to fit, and how. What is left out is chosen from the data."""

    name: str = "auto"
    counts: str = "odp"
    grid: str | None = None
    max_development: int | None = Field(None, ge=1, le=36_500)
    layers: tuple[Layer, ...] | None = None
    binning: Literal["quantiles", "effects"] = "quantiles"
    shift_weights: bool = True
    balance: bool = True
    shrinkage: bool = True
    parameter_uncertainty: bool = True
    refits: int = Field(20, ge=4, le=200)
    diagnostics: bool = True
    triangle: TriangleOptions = TriangleOptions()
    aalen_johansen: AalenJohansen = AalenJohansen()
    reverse: ReverseHazards = ReverseHazards()
    mcube: MCube = MCube()
    claim_score: ClaimScoreOptions = ClaimScoreOptions()
    odm: Odm = Odm()
    policy_em: PolicyEm = PolicyEm()
    projection: ProjectionOptions = ProjectionOptions()
    auto: AutoOptions = AutoOptions()

    @field_validator("grid")
    @classmethod
    def _grid_parses(cls, text: str | None) -> str | None:
        return None if text is None else str(Grid.parse(text))

    @field_validator("layers")
    @classmethod
    def _layers_are_in_order(cls, layers: tuple[Layer, ...] | None) -> tuple[Layer, ...] | None:
        if layers is not None:
            check_order(layers)
        return layers
