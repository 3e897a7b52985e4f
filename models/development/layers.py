"""Fitting one layer of a hierarchical model (Crevecoeur, Robben and Antonio 2022, section 2)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from runoff.data_contracts.recipe import EVENT_OF, Layer, Link, Outcome, Recipe
from runoff.models.arrays import BoolArray, FloatArray, IntArray, StoredArray
from runoff.models.component import Component, Learned
from runoff.models.learners.binning import Binning, Ranges, learn_periods
from runoff.models.learners.glm import Glm, deviance, fit_glm
from runoff.models.learners.scoring import Term

# A layer is fitted apart for a claim's first period, its later ones, and those after it closed.
Phase = Literal["new", "open", "closed"]

FEWEST_ROWS = 30
FEWEST_EVENTS = 15
DISPERSION_CREDIBILITY = 100


@dataclass(frozen=True)
class Training:
    """The panel as arrays with an entry per row. `phases` marks the rows of each phase."""

    phases: Mapping[Phase, BoolArray]
    outcomes: Mapping[str, FloatArray]
    development: IntArray
    weight: FloatArray
    binnings: Mapping[str, Binning]
    levels: Mapping[str, IntArray]


class Case(Learned):
    """The claims that settled in the period, those that did not, or (`None`) all of them.

    An event that always happened in a case is `certain`; one that never did has no case. A GLM
    could only say so with an infinite coefficient. Amounts have a dispersion for each case.
    """

    settled: bool | None
    certain: bool = False
    dispersion: float = 1.0


class PhaseFit(Learned):
    """A layer in one phase. Balance factors are by the levels of `development`.

    `balance_over_draws` also takes out the drift in the mean that drawing parameters would add.
    """

    phase: Phase
    cases: tuple[Case, ...]
    glm: Glm | None = None
    development: Ranges = Ranges(edges=())
    balance: StoredArray = np.ones(1)
    balance_over_draws: StoredArray = np.ones(1)
    rows: int
    mean_deviance: float = 0.0


class LayerFit(Component):
    """A fitted layer. `longest_closed` is the most periods after which a claim was seen to move."""

    kind: ClassVar[str] = "glm-layer"

    layer: Layer
    phases: tuple[PhaseFit, ...]
    longest_closed: int = 0

    def parameters(self) -> dict[str, str]:
        """The family, the link and the covariates."""
        return {
            "family": "gamma" if self.layer.name in EVENT_OF else "bernoulli",
            "link": str(self.layer.link),
            "covariates": ", ".join(self.layer.covariates or ()),
        }

    def metrics(self) -> dict[str, float]:
        """Size and quality of the fit in each phase."""
        metrics: dict[str, float] = {}
        for fit in self.phases:
            own = {"rows": float(fit.rows), "mean_deviance": fit.mean_deviance}
            if fit.glm:
                own["effective_parameters"] = fit.glm.effective_parameters
                own["dispersion"] = fit.glm.dispersion
                own["largest_balance_change"] = float(np.abs(fit.balance - 1).max())
            metrics |= {f"{fit.phase}.{name}": value for name, value in own.items()}
        return metrics


def conditions(name: Outcome, earlier: Sequence[Outcome], phase: Phase) -> dict[Outcome, bool]:
    """What must have happened, or not, earlier in the period for this layer to be drawn."""
    needs: dict[Outcome, bool] = {}
    if phase == "closed" and name != "reopening":
        needs["reopening"] = True
    if name in EVENT_OF:
        needs[EVENT_OF[name]] = True
    # Amounts are net for the period, so it has a payment or a recovery but never both.
    if name == "recovery" and "payment" in earlier:
        needs["payment"] = False
    if name == "payment" and "recovery" in earlier:
        needs["recovery"] = False
    return needs


def fit_layer(recipe: Recipe, position: int, training: Training) -> LayerFit:
    """Fit the recipe's layer at this position, in each phase where it ever happened."""
    layers = recipe.layers or ()
    layer, earlier = layers[position], [each.name for each in layers[:position]]
    fits = []
    for phase, in_phase in training.phases.items():
        if layer.name == "reopening" and phase != "closed":
            continue
        applies = in_phase.copy()
        for name, value in conditions(layer.name, earlier, phase).items():
            applies &= (training.outcomes[name] > 0) == value
        rows = np.flatnonzero(applies)
        if training.outcomes[layer.name][rows].any():
            fits.append(_fit_phase(recipe, layer, phase, rows, "settlement" in earlier, training))
    notes = [
        f'The fit of the layer "{layer.name}" did not converge. Check it, or use fewer covariates.'
        for fit in fits
        if fit.glm and not fit.glm.converged
    ]
    longest = 0
    if layer.name == "reopening":
        moved = training.outcomes["reopening"] > 0
        longest = int(training.outcomes["time_closed"][moved].max(initial=0))
    return LayerFit(layer=layer, phases=tuple(fits), longest_closed=longest, notes=tuple(notes))


def _fit_phase(
    recipe: Recipe, layer: Layer, phase: Phase, rows: IntArray, split: bool, training: Training
) -> PhaseFit:
    link: Link = layer.link or "logit"
    count, all_outcomes = len(rows), training.outcomes[layer.name]
    all_settled = training.outcomes["settlement"] > 0
    certain: list[Case] = []
    modelled: list[bool | None] = [False, True] if split else [None]
    for settled in list(modelled) if link != "log" else ():
        own = np.full(len(rows), True) if settled is None else all_settled[rows] == settled
        seen = all_outcomes[rows[own]]
        # A few rows that agree are no law: they are left to the GLM, beside the others.
        if (own.all() or len(seen) >= FEWEST_ROWS) and seen.size and seen.min() == seen.max():
            if seen[0]:
                certain.append(Case(settled=None if len(seen) == count else settled, certain=True))
            modelled.remove(settled)
            rows = rows[~own]
    if len(rows) == 0 or (link != "log" and np.ptp(all_outcomes[rows]) == 0):
        if len(rows) and all_outcomes[rows[0]]:
            certain += [Case(settled=settled, certain=True) for settled in modelled]
        return PhaseFit(phase=phase, cases=_merged(certain), rows=count)

    outcome, weight = all_outcomes[rows], training.weight[rows]
    development = pool_development(training.development[rows], outcome, is_amount=link == "log")
    age = development.levels(training.development[rows])
    wanted = [tuple(text.split("*")) for text in layer.covariates or ()]
    names = {name for term in wanted for name in term} - {"development"}
    levels = {name: training.levels[name][rows] for name in names} | {"development": age}
    varies = {name for name, level in levels.items() if level.min() < level.max()}
    terms: list[Term] = [term for term in wanted if varies.issuperset(term)]
    fit = fit_glm(
        link,
        terms,
        {**training.binnings, "development": development},
        levels,
        outcome,
        weight,
        free=[("development",)],
        shrinkage=recipe.shrinkage,
    )
    balance = balance_factors(age, outcome, fit.fitted, weight)
    over_draws = balance_factors(age, outcome, fit.fitted_over_draws, weight)
    if not recipe.balance:
        over_draws = balance_factors(age, fit.fitted, fit.fitted_over_draws, weight)
        balance = np.ones_like(balance)
    cases = [Case(settled=settled) for settled in modelled]
    if link == "log":
        squares = (outcome / (fit.fitted * balance[age]) - 1) ** 2
        cases = [
            _amount_case(settled, all_settled[rows], squares, weight, fit.glm.dispersion)
            for settled in modelled
        ]
    return PhaseFit(
        phase=phase,
        cases=_merged(certain + cases),
        glm=fit.glm,
        development=development,
        balance=balance,
        balance_over_draws=over_draws,
        rows=count,
        mean_deviance=float(np.average(deviance(link, outcome, fit.fitted), weights=weight)),
    )


def _merged(cases: list[Case]) -> tuple[Case, ...]:
    """One case for all claims where settling makes no difference."""
    alike = {case.model_copy(update={"settled": None}) for case in cases}
    return tuple(alike) if len(cases) == 2 and len(alike) == 1 else tuple(cases)


def _amount_case(
    settled: bool | None,
    is_settled: BoolArray,
    squares: FloatArray,
    weight: FloatArray,
    pooled: float,
) -> Case:
    if settled is None or not (own := is_settled == settled).any():
        return Case(settled=settled, dispersion=pooled)
    trust = own.sum() / (own.sum() + DISPERSION_CREDIBILITY)
    estimate = np.average(squares[own], weights=weight[own])
    return Case(settled=settled, dispersion=float(trust * estimate + (1 - trust) * pooled))


def pool_development(development: IntArray, outcome: FloatArray, *, is_amount: bool) -> Ranges:
    """Levels of development that each hold enough to estimate from.

    The last is open-ended. That is the rule beyond the oldest development seen: claims go on as
    they did in the oldest level, which always holds some of the layer's events.
    """
    fine = learn_periods(development)
    level = fine.levels(development)
    rows = np.bincount(level, minlength=fine.size)
    events = np.bincount(level, outcome > 0, fine.size)
    rarer_share = min(events.sum(), rows.sum() - events.sum()) / rows.sum()
    edges, first = [], 0
    for index, edge in enumerate(fine.edges):
        held, happened = rows[first : index + 1].sum(), events[first : index + 1].sum()
        telling = max(min(happened, held - happened), held * rarer_share)
        enough = held >= FEWEST_ROWS and (is_amount or telling >= FEWEST_EVENTS)
        left = rows[index + 1 :].sum() >= FEWEST_ROWS and events[index + 1 :].sum() >= FEWEST_EVENTS
        if enough and left:
            edges.append(edge)
            first = index + 1
    return Ranges(edges=tuple(edges))


def balance_factors(
    level: IntArray, outcome: FloatArray, fitted: FloatArray, weight: FloatArray
) -> FloatArray:
    """Actual over fitted, by level of development (section 2.3)."""
    return np.bincount(level, weight * outcome) / np.bincount(level, weight * fitted)


def shift_weights(ages: IntArray, cap: float = 10.0) -> FloatArray:
    """By development j: claims that have yet to reach j, over claims that have (section 2.2).

    `ages` is the development that each reported claim has reached. On a fine grid the ratio spans
    orders of magnitude and would leave the fit to a handful of rows, so it is capped both ways.
    """
    reached = np.cumsum(np.bincount(ages)[::-1])[::-1]
    return np.clip((len(ages) - reached) / reached, 1 / cap, cap)
