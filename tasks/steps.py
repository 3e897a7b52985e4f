"""The tasks that lead from a ledger to a forecast."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import date
from typing import Any

from runoff.data_contracts.contract.validation import Validation
from runoff.data_contracts.errors import ModelError
from runoff.data_contracts.layouts.extract import Extract, extract_from_frames, read_extract
from runoff.data_contracts.ledger import Snapshot
from runoff.models import model
from runoff.models.catalogue import Recipe
from runoff.models.component import Component, Plan
from runoff.models.evaluation.self_check import SelfCheck, check_itself
from runoff.models.forecast import Forecast, Simulation
from runoff.tasks.platform import cluster, progress, tracking
from runoff.tasks.platform.orchestration import task
from runoff.tasks.platform.version import code_version
from runoff.tasks.settings.file import Settings
from runoff.tasks.validation import check


@task("Read the ledger")
def read_ledger(settings: Settings, frames: Mapping[str, Any] | None = None) -> Extract:
    """The files that the settings name, or else these frames."""
    return extract_from_frames(settings, **frames) if frames else read_extract(settings)


@task("Check the contract")
def validate(extract: Extract) -> Validation:
    """The gate of every flow: a ledger that breaks its contract goes no further."""
    return check(extract)


def require_amounts(validation: Validation) -> None:
    """Send a table of claims alone to the command that can use it."""
    rows = validation.ledger.transactions
    if not ((rows["paid"] != 0).any() or (rows["case_reserve"] != 0).any()):
        raise ModelError(
            "The ledger holds no payments and no case reserves, so there is no amount to reserve. "
            "Add its transactions, or map their amounts in [ledger.columns]. For the number of "
            "unreported claims alone, use `runoff counts`."
        )


@task("Take the snapshot at {as_of}")
def take_snapshot(validation: Validation, as_of: date) -> Snapshot:
    """All that a model may see."""
    return validation.ledger.as_of(as_of)


def log_provenance(snapshot: Snapshot, seed: int, **choices: Any) -> dict[str, Any]:
    """Record what a run came from, and give it for each of its fits to record too."""
    provenance = {"as_of": snapshot.as_of, "seed": seed, **choices}
    provenance |= {"data_hash": snapshot.digest(), "code_version": code_version()}
    tracking.log_parameters(provenance)
    return provenance


@task("Build features")
def build_features(recipe: Recipe, snapshot: Snapshot) -> Plan:
    """The features, and the fits to be made on them."""
    return model.plan(recipe, snapshot)


@task("Fit {name}")
def fit_component(
    name: str, fit: Callable[[], Component], provenance: Mapping[str, Any]
) -> Component:
    """One fit, with a child run that says what it came from."""
    with tracking.child_run(name):
        stopwatch = progress.Stopwatch()
        with stopwatch("seconds"):
            component = model.fit_component(fit)
        if tracking.run_id():
            from runoff.tasks.reports.exhibits import exhibit_files, section

            tracking.log_parameters({**provenance, **component.parameters()})
            tracking.log_metrics({**component.metrics(), **stopwatch.seconds})
            tracking.log_texts({"component.json": component.model_dump_json()})
            tracking.log_texts(exhibit_files(map(section, component.exhibits())))
    return component


def fit_model(plan: Plan, as_of: date, provenance: Mapping[str, Any]) -> model.FittedModel:
    """Make each of the plan's fits, as a task of its own."""
    components = {name: fit_component(name, fit, provenance) for name, fit in plan.fits.items()}
    return model.FittedModel.of(plan, as_of, components)


@task("Simulate {simulation.paths:,} paths")
def simulate(fitted: model.FittedModel, snapshot: Snapshot, simulation: Simulation) -> Forecast:
    """The distribution of future payments."""
    spread = cluster.results if cluster.is_connected() else None
    return fitted.forecast(snapshot, replace(simulation, progress=progress.report, spread=spread))


@task("Check the reserve against the past")
def check_reserve(
    fitted: model.FittedModel,
    validation: Validation,
    snapshot: Snapshot,
    forecast: Forecast,
    simulation: Simulation,
) -> SelfCheck:
    """Replay the recipe from an earlier date, and fit the chain ladders."""
    return check_itself(fitted, validation.ledger, snapshot, forecast, simulation)
