"""From a claim ledger to a tracked reserve."""

from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

from runoff.data_contracts.contract.validation import Validation
from runoff.models.catalogue import Recipe
from runoff.models.forecast import Simulation
from runoff.tasks import steps
from runoff.tasks.platform import tracking
from runoff.tasks.platform.orchestration import flow
from runoff.tasks.platform.progress import Stopwatch
from runoff.tasks.reserve.publishing import publish
from runoff.tasks.reserve.valuation import Valuation
from runoff.tasks.settings.file import Settings
from runoff.tasks.settings.options import simulation_of


@flow("{settings.model.name} at {as_of}")
def reserve(
    settings: Settings,
    as_of: date,
    out: Path | None = None,
    until: date | None = None,
    frames: Mapping[str, Any] | None = None,
) -> Valuation:
    """Check the ledger, fit each component, simulate, and write the reports."""
    stopwatch = Stopwatch()
    with stopwatch("read"):
        extract = steps.read_ledger(settings, frames)
    with stopwatch("validate"):
        validation = steps.validate(extract)
        steps.require_amounts(validation)
    valuation = value(validation, as_of, settings.model, simulation_of(settings, until), stopwatch)
    publish(valuation, out, stopwatch)
    return valuation


def value(
    validation: Validation,
    as_of: date,
    recipe: Recipe,
    simulation: Simulation,
    stopwatch: Stopwatch,
) -> Valuation:
    """The steps from a checked ledger to its valuation."""
    with stopwatch("features"):
        snapshot = steps.take_snapshot(validation, as_of)
        provenance = steps.log_provenance(snapshot, simulation.seed, model=recipe.name)
        tracking.log_parameters({"paths": simulation.paths, "until": simulation.until})
        plan = steps.build_features(recipe, snapshot)
    with stopwatch("fit"):
        model = steps.fit_model(plan, as_of, provenance)
        del plan  # Its features are the largest thing in memory.
    with stopwatch("simulate"):
        forecast = steps.simulate(model, snapshot, simulation)
    with stopwatch("check"):
        check = steps.check_reserve(model, validation, snapshot, forecast, simulation)
    data_hash, seconds, run_id = provenance["data_hash"], stopwatch.seconds, tracking.run_id()
    return Valuation(
        validation, snapshot, data_hash, model, simulation, forecast, check, seconds, run_id
    )
