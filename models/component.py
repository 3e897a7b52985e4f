"""What a reserving method gives to the pipeline: a plan of fits, and fitted components."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict

from runoff.models.exhibit import Exhibit
from runoff.models.recipe import BaseRecipe


class Learned(BaseModel):
    """Something learned from data. It is plain data, and is stored as JSON."""

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="constants")


class Component(Learned):
    """One separately fitted part of a model: a task in the flow and a child run in MLflow.

    `kind` names the subclass in a stored model, so it never changes once released.
    """

    kind: ClassVar[str]
    kinds: ClassVar[dict[str, type["Component"]]] = {}

    notes: tuple[str, ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "kind" in vars(cls):
            Component.kinds[cls.kind] = cls

    def parameters(self) -> dict[str, str]:
        """The choices made for this fit, for tracking."""
        return {}

    def metrics(self) -> dict[str, float]:
        """Measures of this fit, for tracking."""
        return {}

    def exhibits(self) -> tuple[Exhibit, ...]:
        """Diagnostics of this fit, for the report and for tracking."""
        return ()


@dataclass(frozen=True)
class Plan:
    """Features, built and ready: the recipe with its blanks filled, and a fit per component."""

    recipe: BaseRecipe
    fits: Mapping[str, Callable[[], Component]]
    notes: tuple[str, ...] = ()
