"""The `[model.triangle]` table of a recipe."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from runoff.data_contracts.strict import Strict
from runoff.models.recipe import BaseRecipe

Factor = Annotated[float, Field(gt=0, le=1e6)]
Amount = Annotated[float, Field(ge=0, le=1e18)]
Tail = Literal["exponential", "inverse-power", "weibull", "bondy", "standard"]


class TriangleOptions(Strict):
    """The `[model.triangle]` table: which triangle to build, and the actuary's selections.

    `factors` start at the first age. `exclude` holds pairs of an origin and the age that the link
    starts from. `prior` and `exposure` hold one value for all origins, or one each, oldest first.
    `weights` gives, from each origin that it names on, a method or the weights of several.
    """

    origin: Literal["accident", "report"] = "accident"
    value: Literal["paid", "incurred"] = "paid"
    average: Literal["volume", "simple", "regression"] = "volume"
    recent: int | None = Field(None, ge=1)
    drop_high: int = Field(0, ge=0)
    drop_low: int = Field(0, ge=0)
    exclude: tuple[tuple[str, str], ...] = ()
    exclude_diagonal: tuple[str, ...] = ()
    factors: tuple[Factor | Literal["fitted"], ...] = ()
    tail: Factor | Tail = 1.0
    tail_error: float | None = Field(None, ge=0, le=2)
    last_sigma: Literal["mack", "log-linear"] = "mack"
    prior: tuple[Amount, ...] = ()
    exposure: tuple[Amount, ...] = ()
    loss_ratio: Amount | None = None
    prior_error: float = Field(0.0, ge=0, le=2)
    trend: float | None = Field(None, gt=-0.5, lt=1)
    decay: float | None = Field(None, ge=0, le=1)
    iterations: int = Field(2, ge=1, le=100)
    weights: dict[str, Annotated[dict[str, Factor], Field(min_length=1)]] = Field({})

    model_config = ConfigDict(coerce_numbers_to_str=True)

    @property
    def leaves_tail_open(self) -> bool:
        """Whether `standard` fits its own tail. Other methods have none unless one is given."""
        return self.tail == "standard" or "tail" not in self.model_fields_set

    def averages_only(self) -> "TriangleOptions":
        """The way of averaging link ratios, without what names a cell or a factor."""
        kept = ("average", "recent", "drop_high", "drop_low")
        return TriangleOptions(**{name: getattr(self, name) for name in kept})

    def for_another_triangle(self) -> "TriangleOptions":
        """Without the factors and the tail, which were selected for one triangle."""
        return self.model_copy(update={"factors": (), "tail": 1.0})

    @field_validator("weights", mode="before")
    @classmethod
    def _one_method_has_all(cls, weights: object) -> object:
        if not isinstance(weights, dict):
            return weights
        return {at: {each: 1} if isinstance(each, str) else each for at, each in weights.items()}

    @field_validator("prior", "exposure", "exclude_diagonal", mode="before")
    @classmethod
    def _one_serves_all(cls, values: object) -> object:
        return (values,) if isinstance(values, int | float | str) else values

    @field_validator("loss_ratio", "trend", "decay", "prior_error", "tail_error", mode="before")
    @classmethod
    def _percentage(cls, value: object) -> object:
        match = re.fullmatch(r"\s*(-?\d+\.?\d*)\s*%\s*", value) if isinstance(value, str) else None
        return float(match[1]) / 100 if match else value

    @field_validator("factors", "tail", mode="wrap")
    @classmethod
    def _one_message(cls, value: Any, parse: Callable[[Any], Any], info: ValidationInfo) -> Any:
        try:
            return parse(value)
        except ValidationError:
            if info.field_name == "tail":
                curves = ", ".join(f'"{name}"' for name in get_args(Tail))
                raise ValueError(f"give a factor above 0, such as 1.05, or {curves}") from None
            raise ValueError('list factors above 0, with "fitted" for any not selected') from None

    @model_validator(mode="after")
    def _one_source_of_prior(self) -> Self:
        if self.prior and (self.exposure or self.loss_ratio is not None):
            raise ValueError("give either the prior, or the exposure and loss ratio that make it")
        return self


class TriangleRecipe(BaseRecipe):
    """A recipe with its `[model.triangle]` table."""

    triangle: TriangleOptions = TriangleOptions()

    def with_standard_settled(self) -> Self:
        """`standard` projects payments, and has no tail where `max_development` ends them."""
        if self.name != "standard":
            return self
        settled: dict[str, Any] = {"value": "paid"}
        if self.triangle.leaves_tail_open:
            settled["tail"] = 1.0 if self.max_development else "standard"
        return self.model_copy(update={"triangle": self.triangle.model_copy(update=settled)})

    @field_serializer("triangle", mode="wrap")
    def _tail_spelled_out(self, options: TriangleOptions, dump: Callable[[Any], Any]) -> Any:
        """To `standard`, a tail of 1 differs from none, and a stored recipe must say which."""
        tail = "standard" if options.leaves_tail_open else options.tail
        return dump(options) | ({"tail": tail} if self.name == "standard" else {})

    def as_table(self) -> dict[str, Any]:
        """With the tail of `standard` if one is given, even if that is 1."""
        table = super().as_table()
        if self.name == "standard" and not self.triangle.leaves_tail_open:
            table["triangle"] = table.get("triangle", {}) | {"tail": self.triangle.tail}
        return table
