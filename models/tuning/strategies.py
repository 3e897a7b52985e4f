"""Two ways to search, for any model: forward selection, and Optuna."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from runoff.models.exhibit import Plot, Series
from runoff.models.tuning.search import UNTUNED, Effort, Rounds, Score, Trial

if TYPE_CHECKING:
    import optuna

# Fixed, so that the trials tried do not depend on the number of threads.
TRIALS_A_ROUND = 4
RANDOM_TRIALS = 8

Tried = list[tuple[Trial, Score]]


@dataclass(frozen=True)
class Selection:
    """The terms in the order chosen, the fall in loss that each brought, and the last loss."""

    gains: Mapping[str, float]
    loss: float


def forward_selection(
    fixed: Sequence[str], candidates: Sequence[str], may_interact: Callable[[str, str], bool]
) -> Rounds[Selection]:
    """Add the term that most lowers the loss, until none does by more than its standard error.

    A trial's settings are its `covariates`. Two that are both in may then enter as `a*b`.
    """
    (best,) = yield [Trial("start", {"covariates": tuple(fixed)})]
    gains: dict[str, float] = {}
    while True:
        chosen = (*fixed, *gains)
        pairs = combinations(sorted(term for term in chosen if "*" not in term), 2)
        terms = (*candidates, *(f"{a}*{b}" for a, b in pairs if may_interact(a, b)))
        terms = tuple(term for term in terms if term not in chosen)
        trials = [Trial(f"step {len(gains) + 1}: {t}", {"covariates": (*chosen, t)}) for t in terms]
        scores = (yield trials) if trials else ()
        better = {t: s for t, s in zip(terms, scores, strict=True) if _is_clearly_less(s, best)}
        if not better:
            return Selection(gains, best.loss)
        term = min(better, key=lambda each: better[each].loss)
        gains[term], best = best.loss - better[term].loss, better[term]


def _is_clearly_less(score: Score, than: Score) -> bool:
    gains = np.subtract(than.folds, score.folds)
    return bool(gains.mean() > max(gains.std(ddof=1) / len(gains) ** 0.5, 1e-9 * abs(than.loss)))


def optuna_search(
    untuned: Mapping[str, Any],
    suggest: Callable[["optuna.Trial"], Mapping[str, Any]],
    effort: Effort,
) -> Rounds[Tried]:
    """The settings as they are, and then `effort.trials` that Optuna's TPE sampler proposes."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=effort.seed % 2**32, n_startup_trials=RANDOM_TRIALS)
    study = optuna.create_study(sampler=sampler)
    trials = [Trial(UNTUNED, untuned)]
    tried = list(zip(trials, (yield trials), strict=True))
    for done in range(0, effort.trials, TRIALS_A_ROUND):
        asked = [study.ask() for _ in range(min(TRIALS_A_ROUND, effort.trials - done))]
        trials = [Trial(f"trial {each.number + 1}", suggest(each)) for each in asked]
        scores = yield trials
        for each, score in zip(asked, scores, strict=True):
            study.tell(each, _finite(score))
        tried += zip(trials, scores, strict=True)
    return tried


def best_of(tried: Tried) -> tuple[Trial, Score]:
    """The first trial with the least loss."""
    return min(tried, key=lambda pair: _finite(pair[1]))


def progress_plot(tried: Tried, y_label: str) -> Plot:
    """Each trial's loss, and the least so far."""
    numbers, losses = np.arange(len(tried)), np.array([score.loss for _, score in tried])
    series = (
        Series("least so far", numbers, np.fmin.accumulate(losses)),
        Series("trial", numbers, losses, "points"),
    )
    return Plot("Trials", "trial (0 is untuned)", y_label, series)


def _finite(score: Score) -> float:
    return score.loss if math.isfinite(score.loss) else math.inf
