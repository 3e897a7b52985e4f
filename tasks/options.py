"""Settings with the choices of one run laid over them."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any

from runoff.data_contracts.recipe import Recipe
from runoff.data_contracts.settings import Settings, checked, load_recipe
from runoff.models.catalogue import check_names
from runoff.models.forecast import Simulation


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
    tables: dict[str, dict[str, Any]] = {
        "model": {"name": model, "counts": counts, "grid": grid},
        "simulation": {"paths": paths, "seed": seed, "threads": threads},
    }
    changed = {}
    for name, options in tables.items():
        table = getattr(settings, name)
        given = {key: value for key, value in options.items() if value is not None}
        kept = {key: getattr(table, key) for key in table.model_fields_set}
        changed[name] = checked(type(table), kept | given, origin="options")
    settings = settings.model_copy(update=changed)
    check_names(settings.model)
    simulation_of(settings)
    return settings


def simulation_of(settings: Settings, until: date | None = None) -> Simulation:
    """How the settings ask to simulate."""
    own = settings.simulation
    return Simulation(own.paths, own.seed, until, own.threads, treaty=settings.reinsurance)


def recipes_of(settings: Settings, models: Sequence[str] | None) -> dict[str, Recipe]:
    """The settings' recipe under each of these names; by default, its own and the chain ladder."""
    names = models or (settings.model.name, "chain-ladder")
    return {name: with_options(settings, model=name).model for name in names}
