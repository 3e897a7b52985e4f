"""The tasks of a back-test (Crevecoeur, Robben and Antonio 2022, section 4.2)."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from runoff.data_contracts.errors import SettingsError
from runoff.data_contracts.ledger import Ledger
from runoff.models import model
from runoff.models.catalogue import Recipe
from runoff.models.evaluation.outcome import Outcome
from runoff.models.evaluation.results import Results
from runoff.models.evaluation.trial import Trial, run_trial
from runoff.models.evaluation.windows import Window
from runoff.models.forecast import Simulation
from runoff.tasks.platform import progress
from runoff.tasks.platform.checkpoints import Checkpoint
from runoff.tasks.platform.orchestration import task
from runoff.tasks.platform.parallel import WorkerLost, run_all


@dataclass(frozen=True)
class _Job:
    window: Window
    recipes: Mapping[str, Recipe]
    simulation: Simulation


@dataclass(frozen=True)
class PreparedRecipe:
    """A recipe with its covariates and tuning chosen, and the earlier dates where that failed."""

    recipe: Recipe
    failures: Mapping[Window, Trial]


@task("Choose the covariates and tuning of {label}")
def prepare_recipe(
    label: str, recipe: Recipe, ledger: Ledger, data_hash: str, windows: Sequence[Window]
) -> PreparedRecipe:
    """Make the recipe's choices once, at the first date that allows it."""
    recipe = recipe.model_copy(update={"diagnostics": False})
    failures: dict[Window, Trial] = {}
    for window in windows:
        checkpoint = Checkpoint.of("recipe", data_hash, recipe, window.as_of)
        if kept := checkpoint.load(Recipe):
            return PreparedRecipe(kept, failures)
        try:
            filled = model.plan(recipe, ledger.as_of(window.as_of)).recipe
        except SettingsError:
            raise
        except Exception as error:
            failures[window] = Trial.failed(error)
        else:
            checkpoint.save(filled)
            # In its stored form, so that a resumed run finds this run's trials under the same hash.
            return PreparedRecipe(Recipe.model_validate_json(filled.model_dump_json()), failures)
    return PreparedRecipe(recipe, failures)


def score_dates(
    ledger: Ledger,
    data_hash: str,
    windows: Sequence[Window],
    prepared: Mapping[str, PreparedRecipe],
    simulation: Simulation,
    workers: int | None,
) -> tuple[Results, int]:
    """Every model's trial at every date, and how many of them an earlier run had finished.

    Failures are not kept, so a later run tries them again.
    """

    def checkpoint(window: Window, recipe: Recipe) -> Checkpoint:
        return Checkpoint.of("trial", data_hash, recipe, window, simulation.paths, simulation.seed)

    trials: dict[tuple[Window, str], Trial] = {}
    jobs, reused = [], 0
    for window in windows:
        missing = {}
        for label, each in prepared.items():
            if window in each.failures:
                trials[window, label] = each.failures[window]
            elif kept := checkpoint(window, each.recipe).load(Trial):
                trials[window, label], reused = kept, reused + 1
            else:
                missing[label] = each.recipe
        if missing:
            jobs.append(_Job(window, missing, replace(simulation, until=window.until)))
    if len(jobs) > 1 and workers != 1:
        jobs = [replace(job, simulation=replace(job.simulation, threads=1)) for job in jobs]

    with progress.showing(f"Score {len(jobs):,} dates"):
        for done, (job, result) in enumerate(run_all(_score_date, ledger, jobs, workers), start=1):
            for label, recipe in job.recipes.items():
                trial = Trial.failed(result) if isinstance(result, WorkerLost) else result[label]
                trials[job.window, label] = trial
                with suppress(TrialFailed):
                    record(f"{label} at {job.window.as_of}", trial, checkpoint(job.window, recipe))
            progress.report(done / len(jobs))
    labelled = [
        ({"as_of": window.as_of, "model": label}, trials[window, label])
        for window in windows
        for label in prepared
    ]
    return Results(labelled), reused


class TrialFailed(RuntimeError):
    """Raised so that Prefect shows the trial's task as failed. The flow goes on."""


@task("{name}")
def record(name: str, trial: Trial, checkpoint: Checkpoint) -> None:
    """Keep a finished trial."""
    if trial.failure:
        raise TrialFailed(trial.failure)
    checkpoint.save(trial)


def _score_date(ledger: Ledger, job: _Job) -> dict[str, Trial]:
    """The models share the date's snapshot and outcome."""
    snapshot = ledger.as_of(job.window.as_of)
    outcome = Outcome.of(ledger, job.window.as_of, job.window.until)
    trials = {}
    for label, recipe in job.recipes.items():
        try:
            trials[label] = run_trial(recipe, snapshot, outcome, job.simulation)
        except Exception as error:
            trials[label] = Trial.failed(error)
    return trials
