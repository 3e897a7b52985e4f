"""The tasks of a study: models on many generated portfolios whose future is known."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from runoff.data_contracts.contract.validation import validate
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.layouts.extract import extract_from_frames
from runoff.models.catalogue import TRIANGLE_MODELS
from runoff.models.evaluation.outcome import Outcome
from runoff.models.evaluation.results import Results
from runoff.models.evaluation.trial import Trial, score_model
from runoff.models.forecast import Simulation
from runoff.models.model import fit
from runoff.models.portfolios.scenarios import generate
from runoff.tasks.backtest.dates import TrialFailed, record
from runoff.tasks.platform import progress
from runoff.tasks.platform.checkpoints import Checkpoint
from runoff.tasks.platform.parallel import WorkerLost, run_all
from runoff.tasks.settings.file import settings_from

OPEN_CLAIMS_AFTER = Grid.parse("2 years")


@dataclass(frozen=True)
class StudyDesign:
    """What a study runs. With `reported_only`, triangles are built by report period."""

    scenarios: tuple[str, ...]
    models: tuple[str, ...]
    portfolios: int = 20
    claims: int | None = None
    paths: int = 200
    seed: int = 0
    reported_only: bool = False
    open_claims: bool = True


@dataclass(frozen=True)
class _Job:
    scenario: str
    seed: int
    models: Sequence[str]


def score_portfolios(design: StudyDesign, workers: int | None) -> tuple[Results, int]:
    """Every model's trial on every portfolio, and how many an earlier run had finished."""

    def checkpoint(scenario: str, seed: int, name: str) -> Checkpoint:
        sizes = design.claims, design.paths, design.reported_only, design.open_claims
        return Checkpoint.of("study", scenario, seed, name, sizes)

    seeds = range(design.seed, design.seed + design.portfolios)
    cases = [(scenario, seed) for scenario in design.scenarios for seed in seeds]
    keys = [(*case, name) for case in cases for name in design.models]
    trials = {key: kept for key in keys if (kept := checkpoint(*key).load(Trial))}
    reused = len(trials)
    jobs = [_Job(*case, [n for n in design.models if (*case, n) not in trials]) for case in cases]
    jobs = [job for job in jobs if job.models]
    with progress.showing(f"Score {len(jobs):,} portfolios"):
        for done, (job, result) in enumerate(run_all(_score, design, jobs, workers), start=1):
            for name in job.models:
                key = job.scenario, job.seed, name
                trials[key] = (
                    Trial.failed(result) if isinstance(result, WorkerLost) else result[name]
                )
                with suppress(TrialFailed):
                    record(f"{name} on {job.scenario} {job.seed}", trials[key], checkpoint(*key))
            progress.report(done / len(jobs))
    names = ("scenario", "seed", "model")
    return Results([(dict(zip(names, key, strict=True)), trials[key]) for key in keys]), reused


def _score(design: StudyDesign, job: _Job) -> dict[str, Trial]:
    portfolio = generate(job.scenario, design.claims, job.seed)
    settings = settings_from(portfolio.settings)
    ledger = validate(extract_from_frames(settings, **portfolio.tables)).ledger
    snapshot, soon = ledger.as_of(portfolio.as_of), OPEN_CLAIMS_AFTER.shift(portfolio.as_of, 1)
    whole, early = (Outcome.of(ledger, portfolio.as_of, until) for until in (None, soon))
    simulation = Simulation(design.paths, job.seed, threads=1)
    trials = {}
    for name in job.models:
        recipe = settings.model.model_copy(update={"name": name, "diagnostics": False})
        if design.reported_only and name in TRIANGLE_MODELS:
            by_report = recipe.triangle.model_copy(update={"origin": "report"})
            recipe = recipe.model_copy(update={"triangle": by_report})
        try:
            model = fit(recipe, snapshot)
            trial = score_model(model, snapshot, whole, simulation)
            kept = list(trial.comparisons)
            if design.open_claims:
                # After the whole run-off no claim is open, so they are counted on the way.
                sooner = score_model(model, snapshot, early, replace(simulation, until=soon))
                kept += [each for each in sooner.comparisons if each.quantity == "open_claims"]
        except Exception as error:
            trials[name] = Trial.failed(error)
            continue
        if design.reported_only:
            kept = [each for each in kept if each.part == "rbns"]
        if trial.failure is None and not kept:
            trial = Trial(failure=f"{name} does not forecast reported claims apart.")
        trials[name] = trial.model_copy(update={"comparisons": tuple(kept)})
    return trials
