"""Models measured out of time: on a ledger's past dates, or on generated portfolios."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from runoff.models.catalogue import Recipe
from runoff.models.evaluation.windows import Window, scorable_windows
from runoff.tasks import steps
from runoff.tasks.backtest import dates as backtests
from runoff.tasks.backtest import studies
from runoff.tasks.backtest.publishing import Evaluation, publish
from runoff.tasks.platform.checkpoints import ledger_hash
from runoff.tasks.platform.orchestration import flow
from runoff.tasks.settings.file import Settings
from runoff.tasks.settings.options import simulation_of
from runoff.tasks.validation import quality_files


@flow("{horizon} ahead, from {wanted[0].as_of}")
def backtest(
    settings: Settings,
    recipes: Mapping[str, Recipe],
    wanted: tuple[Window, ...],
    horizon: str,
    out: Path | None = None,
    workers: int | None = None,
    frames: Mapping[str, Any] | None = None,
) -> Evaluation:
    """At each date take the snapshot, refit, forecast, and compare with what was then paid."""
    validation = steps.validate(steps.read_ledger(settings, frames))
    ledger, simulation = validation.ledger, simulation_of(settings)
    windows, unscored = scorable_windows(wanted, ledger)
    data_hash = ledger_hash(ledger)
    prepared = {
        label: backtests.prepare_recipe(label, recipe, ledger, data_hash, windows)
        for label, recipe in recipes.items()
    }
    results, reused = backtests.score_dates(
        ledger, data_hash, windows, prepared, simulation, workers
    )
    last_day = windows[-1].until or ledger.last_date
    evaluation = Evaluation(
        results,
        facts={
            "from": windows[0].as_of,
            "to": windows[-1].as_of,
            "dates": len(windows),
            "horizon": horizon,
            "paths": simulation.paths,
            "seed": simulation.seed,
            "data_hash": data_hash,
        },
        warnings=(*unscored, *validation.warnings(last_day)),
        reused=reused,
        recipes={label: each.recipe.model_dump(mode="json") for label, each in prepared.items()},
        reconciliation=validation.reconcile(last_day),
    )
    publish(evaluation, out, quality_files(validation, last_day))
    return evaluation


@flow("{design.portfolios} portfolios a scenario, from seed {design.seed}")
def study(
    design: studies.StudyDesign, out: Path | None = None, workers: int | None = None
) -> Evaluation:
    """Generate portfolios, reserve each with each model, and compare with its known future."""
    results, reused = studies.score_portfolios(design, workers)
    evaluation = Evaluation(results, asdict(design), warnings=(), reused=reused)
    publish(evaluation, out, {})
    return evaluation
