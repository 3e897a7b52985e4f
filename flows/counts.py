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
from runoff.tasks.platform import tracking
from runoff.tasks.platform.orchestration import flow
from runoff.tasks.platform.version import code_version
from runoff.tasks.settings.file import Settings
from runoff.tasks.settings.options import simulation_of


@flow("{settings.model.counts} at {as_of}")
def counts(settings: Settings, as_of: date, out: Path) -> counting.Counting:
    """Check the ledger, fit the count model, draw the unreported claims, and write the report."""
    recipe, simulation = settings.model, simulation_of(settings)
    validation = steps.validate(steps.read_ledger(settings))
    snapshot = steps.take_snapshot(validation, as_of)
    grid = Grid.parse(recipe.grid) if recipe.grid else choose_grid(snapshot)
    check_grid(snapshot, grid)
    origin = {
        "counts": recipe.counts,
        "as_of": as_of,
        "grid": str(grid),
        "seed": simulation.seed,
        "paths": simulation.paths,
        "data_hash": snapshot.digest(),
        "code_version": code_version(),
    }
    tracking.log_parameters(origin)
    planned = partial(count_model(recipe.counts).fit, recipe, snapshot, grid)
    fit = cast(CountFit, steps.fit_component("counts", planned, origin))
    outlook = counting.count_unreported(fit, recipe, snapshot, grid, simulation)
    result = counting.assess(outlook, validation, origin)
    counting.publish(result, validation, out)
    return result
