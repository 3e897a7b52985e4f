"""Settings with the choices of one run laid over them."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any

from runoff.data_contracts.errors import SettingsError
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.strict import checked
from runoff.models.catalogue import Recipe, check_names
from runoff.models.forecast import Simulation
from runoff.models.pricing.options import Pricing
from runoff.models.treaty import Treaty
from runoff.tasks.settings.file import Settings, load_recipe


def with_options(
    settings: Settings,
    *,
    model: str | None = None,
    counts: str | None = None,
    grid: str | None = None,
    paths: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> Settings:
    """The settings with these options in their place. Mistakes show before any work starts.

    `model` is a model's name, or a TOML file whose `[model]` table replaces that of the settings.
    """
    if model and model.lower().endswith(".toml"):
        settings, model = settings.model_copy(update={"model": load_recipe(Path(model))}), None
    if grid:
        settings = settings.model_copy(update={"model": settings.model.on_grid(Grid.parse(grid))})
    tables: dict[str, dict[str, Any]] = {
        "model": {"name": model, "counts": counts},
        "simulation": {"paths": paths, "seed": seed, "threads": threads},
    }
    changed = {}
    for name, options in tables.items():
        table = getattr(settings, name)
        kept = {key: getattr(table, key) for key in table.model_fields_set}
        changed[name] = checked(type(table), kept | _given(options), origin="options")
    settings = settings.model_copy(update=changed)
    check_names(settings.model)
    simulation_of(settings)
    return settings


def with_cover(
    settings: Settings,
    deductible: float | None,
    limit: float | None,
    priorities: Sequence[float] | None,
    severity: str | None,
) -> Settings:
    """The settings with these options of a pricing in their place."""
    treaty = settings.reinsurance
    if layer := _given({"deductible": deductible, "limit": limit}):
        earlier = treaty.model_dump() if treaty else {"deductible": 0.0}
        treaty = checked(Treaty, earlier | layer, origin="options")
    given = _given({"common_priorities": priorities or None, "severity": severity})
    pricing = checked(Pricing, settings.pricing.model_dump() | given, origin="options")
    highest = max(pricing.common_priorities, default=0.0)
    if treaty and highest > treaty.deductible:
        raise SettingsError(
            f"The common priority {highest:,.0f} is above the deductible {treaty.deductible:,.0f}, "
            "so claims that reach the layer would be missed. Choose one up to the deductible."
        )
    return settings.model_copy(update={"reinsurance": treaty, "pricing": pricing})


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


def simulation_of(settings: Settings, until: date | None = None) -> Simulation:
    """How the settings ask to simulate."""
    table = settings.simulation
    return Simulation(table.paths, table.seed, until, table.threads, treaty=settings.reinsurance)


def recipes_of(settings: Settings, models: Sequence[str] | None) -> dict[str, Recipe]:
    """A recipe for each named model; by default, for the settings' model and its two rivals."""
    names = models or (settings.model.name, "standard", "chain-ladder")
    return {name: with_options(settings, model=name).model for name in names}
