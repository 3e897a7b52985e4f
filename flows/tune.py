"""From a claim ledger to a tuned recipe."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path

from runoff.models.forecast import Simulation
from runoff.models.tuning.search import Effort
from runoff.tasks import steps
from runoff.tasks import tune as tuning
from runoff.tasks.platform import tracking
from runoff.tasks.platform.orchestration import flow
from runoff.tasks.settings.file import Settings


@flow("{settings.model.name} at {as_of}")
def tune(
    settings: Settings, as_of: date, out: Path, effort: Effort, only: Sequence[str] = ()
) -> tuning.TuningResult:
    """Check the ledger, run each search of the model, replay the recipe, and write it."""
    validation = steps.validate(steps.read_ledger(settings))
    snapshot = steps.take_snapshot(validation, as_of)
    facts = {"model": settings.model.name, "as_of": as_of, "data_hash": snapshot.digest()}
    tracking.log_parameters(facts | vars(effort))
    plan = tuning.plan_searches(settings.model, snapshot, effort, only)
    searched = [tuning.search(each, settings.simulation.threads) for each in plan.searches]
    simulation = Simulation(seed=effort.seed, threads=settings.simulation.threads)
    check = tuning.check(plan.recipe, searched, validation.ledger, snapshot, simulation)
    warnings = validation.warnings(as_of)
    tuned = tuning.TuningResult(plan.recipe, searched, as_of, effort, plan.notes, warnings, check)
    tuning.publish(tuned, out)
    return tuned
