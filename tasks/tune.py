"""The tasks of `runoff tune`: rounds of trials, their record in MLflow, and the files written."""

import json
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date
from functools import partial, reduce
from pathlib import Path

import polars as pl
from threadpoolctl import threadpool_limits

from runoff.data_contracts.ledger import Ledger, Snapshot
from runoff.models.catalogue import Recipe
from runoff.models.evaluation.tuning_check import Quantity, TuningCheck, check_tuning
from runoff.models.forecast import Simulation
from runoff.models.recipe import BaseRecipe
from runoff.models.simulation.engine import available_cores
from runoff.models.tuning.search import (
    Choice,
    Effort,
    Score,
    Search,
    Trial,
    Tuning,
    plan_tuning,
    run_search,
)
from runoff.tasks.platform import cluster, progress, tracking
from runoff.tasks.platform.files import csv_text
from runoff.tasks.platform.orchestration import task
from runoff.tasks.reports import terminal
from runoff.tasks.reports.exhibits import exhibit_files, section
from runoff.tasks.reports.pages import money, percent, render
from runoff.tasks.settings.toml import recipe_text

TUNING_FILES = ("recipe.toml", "trials.csv", "summary.json", "report.html", "exhibits")


@dataclass(frozen=True)
class SearchResult:
    """A finished search."""

    name: str
    tried: Sequence[tuple[Trial, Score]]
    choice: Choice


@dataclass(frozen=True)
class TuningResult:
    """The finished searches of one recipe, what they were run on, and the check of the result."""

    untuned: BaseRecipe
    searches: Sequence[SearchResult]
    as_of: date
    effort: Effort
    notes: Sequence[str]
    warnings: Sequence[str]
    check: TuningCheck

    @property
    def recipe(self) -> BaseRecipe:
        """The recipe with every search's choice in it."""
        return tuned_recipe(self.untuned, self.searches)

    def recipe_text(self) -> str:
        """`recipe.toml`: the `[model]` table, without what is at its default."""
        return recipe_text(self.recipe, f"Tuned on data to {self.as_of}.")

    def trials(self) -> pl.DataFrame:
        """`trials.csv`."""
        return pl.DataFrame(
            {
                "search": each.name,
                "trial": trial.name,
                "loss": score.loss,
                "settings": json.dumps({**trial.settings, **score.found}, ensure_ascii=False),
            }
            for each in self.searches
            for trial, score in each.tried
        )

    def replay_rows(self) -> list[list[str]]:
        """The check as a table with its header, for the terminal and the page."""
        what = "Paid since" if self.check.quantity == "amount" else "Reported since"
        rows = [["Fitted at", what, "Error untuned", "Error tuned"]]
        for replay in self.check.replays:
            actual = replay.tuned.actual
            errors = (
                percent((each.predicted - actual) / abs(actual) if actual else None, signed=True)
                for each in (replay.untuned, replay.tuned)
            )
            rows.append([str(replay.since), money(actual), *errors])
        return rows

    def summary_text(self) -> str:
        """`summary.json`."""
        check = self.check
        summary = {
            "format": 1,
            "model": self.untuned.name,
            "as_of": self.as_of,
            "searches": [
                {"name": each.name, "trials": len(each.tried), "chosen": each.choice.summary}
                | {"untuned_loss": each.choice.before, "loss": each.choice.after}
                for each in self.searches
            ],
            "check": {
                "untuned_did_better": check.untuned_did_better,
                "verdict": check.verdict,
                "untuned_crps": check.loss("untuned"),
                "tuned_crps": check.loss("tuned"),
                "replays": [
                    {"since": r.since, "untuned": dict(r.untuned), "tuned": dict(r.tuned)}
                    for r in check.replays
                ],
            },
            "notes": self.notes,
        }
        return json.dumps(summary, indent=2, default=str)

    def summary(self) -> str:
        """For the terminal."""
        rows = [["", "Trials", "Loss untuned", "Loss tuned"]]
        for each in self.searches:
            losses = f"{each.choice.before:.5f}", f"{each.choice.after:.5f}"
            rows.append([each.name, str(len(each.tried)), *losses])
        lines = [
            f"Tuned {self.recipe.name} at {self.as_of} ({self.effort.folds} folds)",
            "",
            terminal.table(rows),
            "",
            *(f"{each.name}: {each.choice.summary}" for each in self.searches),
            "",
            *([terminal.table(self.replay_rows()), ""] if self.check.replays else []),
            f"{'Warning: ' if self.check.untuned_did_better else ''}{self.check.verdict}",
            *terminal.data_warnings(self.warnings),
            *terminal.remarks("Note", self.notes),
        ]
        return "\n".join(lines)


def tuned_recipe(untuned: BaseRecipe, searches: Sequence[SearchResult]) -> BaseRecipe:
    """The recipe with every search's choice in it."""
    return reduce(lambda recipe, each: each.choice.apply(recipe), searches, untuned)


@task("Build features")
def plan_searches(
    recipe: Recipe, snapshot: Snapshot, effort: Effort, only: Sequence[str]
) -> Tuning:
    """The features, and the searches to be made on them."""
    return plan_tuning(recipe, snapshot, effort, only)


def search(planned: Search, threads: int | None) -> SearchResult:
    """One search, as a child run that has a child of its own for each trial."""
    tried: list[tuple[Trial, Score]] = []

    def score_all(trials: Sequence[Trial]) -> list[Score]:
        scores = score_round(planned, trials, len(tried) + 1, threads)
        tried.extend(zip(trials, scores, strict=True))
        return scores

    with tracking.child_run(planned.name):
        choice = run_search(planned, score_all)
        tracking.log_parameters({"chosen": choice.summary})
        tracking.log_metrics({"untuned_loss": choice.before, "loss": choice.after})
    return SearchResult(planned.name, tried, choice)


@task("Tune {planned.name}, from trial {first}")
def score_round(
    planned: Search, trials: Sequence[Trial], first: int, threads: int | None
) -> list[Score]:
    """Score independent trials side by side. Only `planned.score` and the trials go to a worker."""
    scores: list[Score] = []
    for trial, (score, seconds) in zip(trials, _scored(planned, trials, threads), strict=True):
        with tracking.child_run(trial.name):
            tracking.log_parameters({"trial": first + len(scores), **trial.settings})
            tracking.log_metrics({"loss": score.loss, "seconds": seconds, **score.found})
        scores.append(score)
        progress.report(len(scores) / len(trials))
    return scores


def _scored(
    planned: Search, trials: Sequence[Trial], threads: int | None
) -> Iterator[tuple[Score, float]]:
    """Each trial's score and its seconds, in order."""
    if cluster.is_connected():
        done = dict(cluster.results(_timed_alone, planned.score, list(enumerate(trials))))
        yield from (done[number] for number in range(len(trials)))
        return
    pool = ThreadPoolExecutor(threads or available_cores())
    try:
        # The sums of linear algebra depend on its number of threads.
        with threadpool_limits(1, "blas"):
            yield from pool.map(partial(_timed, planned.score), trials)
    finally:
        pool.shutdown(cancel_futures=True)


def _timed(score: Callable[[Trial], Score], trial: Trial) -> tuple[Score, float]:
    start = time.perf_counter()
    return score(trial), time.perf_counter() - start


def _timed_alone(
    score: Callable[[Trial], Score], job: tuple[int, Trial]
) -> tuple[int, tuple[Score, float]]:
    with threadpool_limits(1, "blas"):
        return job[0], _timed(score, job[1])


@task("Check from earlier dates")
def check(
    untuned: BaseRecipe,
    searches: Sequence[SearchResult],
    ledger: Ledger,
    snapshot: Snapshot,
    simulation: Simulation,
) -> TuningCheck:
    """Replay both recipes: on reports where only the counts were tuned, and else on payments."""
    quantity: Quantity = "claims" if [each.name for each in searches] == ["counts"] else "amount"
    tuned = tuned_recipe(untuned, searches)
    return check_tuning(untuned, tuned, ledger, snapshot, quantity, simulation)


@task("Write the recipe")
def publish(tuned: TuningResult, out: Path) -> None:
    """Write the folder. It takes its place only once MLflow holds its copy."""
    sections = [section(exhibit) for each in tuned.searches for exhibit in each.choice.exhibits]
    texts = {
        "recipe.toml": tuned.recipe_text(),
        "trials.csv": csv_text(tuned.trials()),
        "summary.json": tuned.summary_text(),
        "report.html": render("tuning.html", tuned=tuned, sections=sections),
    }
    with tracking.publishing(out, TUNING_FILES, texts | exhibit_files(sections)):
        tracking.log_metrics({f"{each.name}.loss": each.choice.after for each in tuned.searches})
        check = tuned.check
        tracking.log_metrics({"untuned_crps": check.loss("untuned"), "crps": check.loss("tuned")})
