"""What every recipe holds. A recipe is the `[model]` table of the settings."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.strict import Strict
from runoff.models.treaty import Treaty

# A length of period, such as "quarter", in the one spelling that `Grid` gives it.
GridText = Annotated[str, AfterValidator(lambda text: str(Grid.parse(text)))]


class BaseRecipe(Strict):
    """Which model to fit, and how. What is left out is chosen from the data.

    A model adds its own settings by a subclass in its `options.py`. The catalogue joins all those
    subclasses in `Recipe`, and every recipe is an instance of that one class.
    """

    name: str = "auto"
    counts: str = "odp"
    grid: GridText | None = None
    max_development: int | None = Field(None, ge=1, le=36_500)
    balance: bool = True
    shrinkage: bool = True
    parameter_uncertainty: bool = True
    calendar_effects: bool = True
    diagnostics: bool = True

    def as_table(self) -> dict[str, Any]:
        """What `recipe.toml` holds: the models' names, and all that is not at its default."""
        names = {"name": self.name, "counts": self.counts}
        return names | self.model_dump(mode="json", exclude_defaults=True)

    def under(self, treaty: Treaty) -> Self:
        """The recipe, with what a model needs to know of the settings' treaty."""
        return self
