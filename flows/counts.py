"""From a table of claims, with or without payments, to the number not yet reported."""

from datetime import date
from functools import partial
from pathlib import Path
from typing import cast

from runoff.data_contracts.grid import Grid
from runoff.models.catalogue import count_model
from runoff.models.evaluation.count_forecast import check_grid
from runoff.models.features.grain import choose_grid
from runoff.models.unreported import CountFit
from runoff.tasks import counts as counting
from runoff.tasks import steps
from runoff.tasks.platform.orchestration import flow
from runoff.tasks.settings.file import Settings
from runoff.tasks.settings.options import simulation_of


@flow("{settings.model.counts} at {as_of}")
def counts(settings: Settings, as_of: date, out: Path) -> counting.CountRun:
    """Check the ledger, fit the count model, draw the unreported claims, and write the report."""
    recipe, simulation = settings.model, simulation_of(settings)
    validation = steps.validate(steps.read_ledger(settings))
    snapshot = steps.take_snapshot(validation, as_of)
    grid = Grid.parse(recipe.grid) if recipe.grid else choose_grid(snapshot)
    check_grid(snapshot, grid)
    choices = {"counts": recipe.counts, "grid": str(grid), "paths": simulation.paths}
    provenance = steps.log_provenance(snapshot, simulation.seed, **choices)
    planned = partial(count_model(recipe.counts).fit, recipe, snapshot, grid)
    fit = cast(CountFit, steps.fit_component("counts", planned, provenance))
    forecast = counting.count_unreported(fit, recipe, snapshot, grid, simulation)
    result = counting.assess(forecast, validation, provenance)
    counting.publish(result, validation, out)
    return result
