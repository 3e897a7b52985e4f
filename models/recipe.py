"""What every recipe holds. A recipe is the `[model]` table of the settings."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from runoff.data_contracts.errors import SettingsError
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.strict import Strict
from runoff.models.treaty import Treaty

# A length of period, such as "quarter", in the one spelling that `Grid` gives it.
GridText = Annotated[str, AfterValidator(lambda text: str(Grid.parse(text)))]
MOST_YEARS = 100


class BaseRecipe(Strict):
    """Which model to fit, and how. What is left out is chosen from the data.

    A model adds its own settings by a subclass in its `options.py`. The catalogue joins all those
    subclasses in `Recipe`, and every recipe is an instance of that one class.

    `max_development` is a whole number of periods. Where it is given as a length of time, that is
    kept in `max_development_time`, and `on_grid` counts its periods once the grid is known.
    """

    name: str = "auto"
    counts: str = "odp"
    grid: GridText | None = None
    max_development: int | None = Field(None, ge=1, le=36_525)
    max_development_time: GridText | None = None
    balance: bool = True
    shrinkage: bool = True
    parameter_uncertainty: bool = True
    calendar_effects: bool = True
    diagnostics: bool = True

    @model_validator(mode="before")
    @classmethod
    def _length_of_time(cls, table: Any) -> Any:
        given = table.get("max_development") if isinstance(table, Mapping) else None
        if not isinstance(given, str) or given.strip().isdigit():
            return table
        try:
            length = Grid.parse(given)
        except SettingsError:
            raise ValueError(
                f'max_development is "{given}". Give a length of time of up to {MOST_YEARS} years, '
                'such as "9 years" or "30 months", or a whole number of periods'
            ) from None
        return {**table, "max_development": None, "max_development_time": str(length)}

    def on_grid(self, grid: Grid) -> Self:
        """The recipe on this grid, with `max_development` as long a time as it was.

        A part of a period counts as a whole one. A bare number in a recipe that has no grid yet
        counts periods of this one.
        """
        periods, time = self.max_development, self.max_development_time
        years = Grid.parse(time).years if time else None
        if periods and self.grid and not time:
            years = min(periods * Grid.parse(self.grid).years, MOST_YEARS)
        if years and (time or str(grid) != self.grid):
            # Rounded first, so that leap days add no period.
            periods = max(1, math.ceil(round(years / grid.years, 1)))
        return self.model_copy(update={"grid": str(grid), "max_development": periods})

    def as_table(self) -> dict[str, Any]:
        """What `recipe.toml` holds: the models' names, and all that is not at its default."""
        names = {"name": self.name, "counts": self.counts}
        table = names | self.model_dump(mode="json", exclude_defaults=True)
        if time := table.pop("max_development_time", None):
            table["max_development"] = time
        return table

    def under(self, treaty: Treaty) -> Self:
        """The recipe, with what a model needs to know of the settings' treaty."""
        return self
