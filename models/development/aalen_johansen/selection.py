"""Choosing the states and the covariates by CRPS, on claims that a fit did not see.

A final cost is known only for claims that closed, which are the small ones. So a test case is a
claim at the start of a past period in which it was open, and its outcome is what it paid from then
to the valuation date: known for every claim, open or closed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.component import Learned
from runoff.models.development.aalen_johansen import kernel
from runoff.models.development.aalen_johansen.groups import Axis, group_of
from runoff.models.development.aalen_johansen.history import Steps
from runoff.models.development.aalen_johansen.options import AalenJohansenRecipe
from runoff.models.development.aalen_johansen.rates import Layout, Rates, estimate_rates
from runoff.models.development.aalen_johansen.replay import past_population
from runoff.models.features.traits import Traits
from runoff.models.scores import score
from runoff.models.simulation import engine
from runoff.models.simulation.streams import generator

FOLDS, PATHS, MOST_CASES, MOST_STEPS = 4, 64, 8000, 150_000
STATE_COUNTS = (2, 3, 4, 6, 9, 13, 19, 28)
MOST_STATES, MOST_COVARIATES, MOST_CELLS = 41, 3, 60_000
# A candidate must win by this many standard errors of the difference.
MARGIN = 1.5


class Candidate(Learned):
    """A model that was tried, and its mean CRPS."""

    states: int
    covariates: tuple[str, ...]
    crps: float


@dataclass(frozen=True)
class _Fold:
    training: Steps
    cases: Steps
    outcome: FloatArray


def choose(
    recipe: AalenJohansenRecipe,
    steps: Steps,
    traits: Traits,
    axes: Mapping[str, Axis],
    layout: Layout,
) -> tuple[Layout, tuple[Candidate, ...]]:
    """Choose what the recipe leaves open, starting from `layout`, and list what was tried.

    Fewer states, and then each further covariate, are adopted only if their CRPS is clearly lower.
    """
    settings, max_development = recipe.aalen_johansen, recipe.max_development
    folds = _folds(steps)
    claim = np.concatenate([fold.cases.claim for fold in folds])
    tried: list[Candidate] = []

    def scores_of(candidate: Layout) -> FloatArray:
        group = group_of(candidate.axes, traits)
        crps = np.concatenate([_crps(fold, group, candidate, max_development) for fold in folds])
        names = tuple(axis.name for axis in candidate.axes)
        tried.append(Candidate(states=candidate.states, covariates=names, crps=crps.mean()))
        return crps

    def best_of(
        current: Layout, its_scores: FloatArray, others: Sequence[Layout]
    ) -> tuple[Layout, FloatArray]:
        results = [(other, scores_of(other)) for other in others]
        winners = [
            each for each in results if _is_significant(sums_by(claim, its_scores - each[1]))
        ]
        return min(winners, key=lambda each: each[1].sum(), default=(current, its_scores))

    scores = scores_of(layout)
    if settings.states is None:
        fewer = [replace(layout, states=count) for count in STATE_COUNTS if count < layout.states]
        layout, scores = best_of(layout, scores, fewer)
    for _ in range(MOST_COVARIATES if settings.covariates is None else 0):
        used = [axis.name for axis in layout.axes]
        wider = [replace(layout, axes=(*layout.axes, axes[n])) for n in axes if n not in used]
        wider = [each for each in wider if each.cells <= MOST_CELLS]
        layout, scores = best_of(layout, scores, wider)
        if len(layout.axes) == len(used):
            break
    return layout, tuple(tried)


def _is_significant(gain_by_claim: FloatArray) -> bool:
    return bool(gain_by_claim.sum() > MARGIN * np.linalg.norm(gain_by_claim))


def _folds(steps: Steps) -> list[_Fold]:
    """Deal the claims into folds. Of a large ledger, a sample is enough."""
    rng = generator(0, "aalen-johansen folds")
    place = rng.permutation(int(steps.claim.max()) + 1)
    steps = steps[place[steps.claim] < len(place) * MOST_STEPS / len(steps)]
    net = steps.end - steps.start - steps.recovery
    running, last = np.cumsum(net), np.flatnonzero(steps.is_last)
    outcome = running[last[last.searchsorted(np.arange(len(steps)))]] - running + net
    cases = np.sort(rng.permutation(np.flatnonzero(steps.time_closed == 0))[:MOST_CASES])
    fold = place[steps.claim] % FOLDS
    case_rows = [cases[fold[cases] == number] for number in range(FOLDS)]
    return [_Fold(steps[fold != k], steps[rows], outcome[rows]) for k, rows in enumerate(case_rows)]


def _crps(fold: _Fold, group: IntArray, layout: Layout, max_development: int | None) -> FloatArray:
    rates = estimate_rates(fold.training, group, layout)
    paths = paths_to_date(rates, fold.cases, group, max_development)
    return score(np.sort(paths, axis=1), fold.outcome).crps


def paths_to_date(
    rates: Rates, cases: Steps, group: IntArray, max_development: int | None, paths: int = PATHS
) -> FloatArray:
    """Cases by paths: payments from each step's start to the valuation date, on fixed streams."""
    count, periods = len(cases), 1 - int(cases.period.min(initial=0))
    unit = engine.unit_for(float(rates.table.max()))
    population = past_population(cases, group, periods)
    batch = engine.Batch.of(count, paths, 1, generator(0, "aalen-johansen cases"))
    program = kernel.make_program(rates, None, np.ones(periods), max_development, unit)
    kernel.develop(program, population, batch, engine.Totals.zeros(periods, 1))
    return batch.reserve.reshape(count, paths) * unit
