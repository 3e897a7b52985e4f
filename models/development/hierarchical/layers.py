"""Fitting one layer of a hierarchical model (Crevecoeur, Robben and Antonio 2022, section 2).

The weighted likelihood of equation 2 is a product over layers, so each is fitted alone. Fitting
each phase apart, shrinking the effects, the tail and the speed of closing are our own.
"""

from collections.abc import Mapping, Sequence
from datetime import date
from functools import partial
from typing import Any, ClassVar

import numpy as np

from runoff.models.arrays import FloatArray, IntArray, StoredArray, ratio, sums_by
from runoff.models.component import Component, Learned
from runoff.models.development.hierarchical.boosted import (
    Boosted,
    BoostingData,
    choose_tree_count,
    resampled_shares,
)
from runoff.models.development.hierarchical.effects import Effect, effects_exhibit, measure_effects
from runoff.models.development.hierarchical.options import (
    AGGREGATE_MODELS,
    HierarchicalRecipe,
    Layer,
)
from runoff.models.development.hierarchical.samples import Case, LayerRows, Sample, select_rows
from runoff.models.development.hierarchical.tail import Tail, learn_tail
from runoff.models.development.hierarchical.training import Phase, Training
from runoff.models.development.hierarchical.triangle_test import TriangleTest, against_triangle
from runoff.models.exhibit import Exhibit
from runoff.models.learners.binning import Binning, Ranges
from runoff.models.learners.glm import PRIOR_OBSERVATIONS, Glm, GlmFit, fit_glm, inverse_link
from runoff.models.simulation.streams import generator

DISPERSION_CREDIBILITY = 100
# Standard deviations: of the elasticity of payments to the speed of closing, before any data, and
# of what else moves all payments of a period.
ELASTICITY, PERIOD_NOISE = 0.7, 0.03


class Pace(Learned):
    """By level of development, the logarithm of the speed of closing on the rows of a fit.

    The linear predictor moves by `elasticity` times a period's difference from that.
    """

    usual: StoredArray
    elasticity: float


class PhaseFit(Learned):
    """A layer in one phase. Balance factors are by the levels of `development`.

    `balance_over_draws` also takes out the drift in the mean that drawing parameters would add.
    """

    phase: Phase
    cases: tuple[Case, ...]
    glm: Glm | None = None
    boosted: Boosted | None = None
    development: Ranges = Ranges(edges=())
    balance: StoredArray = np.ones(1)
    balance_over_draws: StoredArray = np.ones(1)
    tail: Tail | None = None
    pace: Pace | None = None
    rows: int
    mean_deviance: float = 0.0

    @property
    def binnings(self) -> Mapping[str, Binning]:
        """The features that the fit uses."""
        return learner.binnings if (learner := self.glm or self.boosted) else {}

    def mean(self, layer: Layer, levels: Mapping[str, IntArray]) -> FloatArray:
        """The balanced mean of each row, at the estimate."""
        age = levels["development"]
        if self.boosted:
            predictor = self.boosted.predictor(levels)
        elif self.glm:
            predictor = self.glm.predictor(levels, len(age))
        mean = inverse_link(layer.link or "log", predictor) * self.balance[age]
        return np.minimum(mean, 1) if layer.distribution == "bernoulli" else mean


class LayerFit(Component):
    """A fitted layer. `longest_closed` is the most periods after which a claim was seen to move.

    `effects` and `test` describe the phase that matters most, and are among the diagnostics.
    """

    kind: ClassVar[str] = "layer"

    layer: Layer
    as_of: date
    oldest_development: int
    phases: tuple[PhaseFit, ...]
    longest_closed: int = 0
    effects: tuple[Effect, ...] = ()
    test: TriangleTest | None = None

    def parameters(self) -> dict[str, str]:
        """The learner and its settings, the family, the link and the covariates."""
        layer = self.layer
        chosen = {"learner": layer.learner, "family": layer.distribution, "link": layer.link}
        chosen |= layer.boosting.model_dump() if layer.boosting else {}
        covariates = ", ".join(layer.covariates or ())
        return {name: str(value) for name, value in chosen.items()} | {"covariates": covariates}

    def metrics(self) -> dict[str, float]:
        """Size and quality of the fit in each phase."""
        metrics = {}
        if self.test and self.test.is_reliable:
            metrics["triangle_test.p_value"] = self.test.p_value
        for fit in self.phases:
            figures = {"rows": float(fit.rows), "mean_deviance": fit.mean_deviance}
            if fit.glm:
                figures["effective_parameters"] = fit.glm.effective_parameters
                figures["dispersion"] = fit.glm.dispersion
            if fit.boosted:
                figures["trees"] = fit.boosted.fit.booster.trees
            if fit.tail:
                figures["tail_slope"] = fit.tail.slope
            figures["largest_balance_change"] = float(np.abs(fit.balance - 1).max())
            metrics |= {f"{fit.phase}.{name}": value for name, value in figures.items()}
        return metrics

    def exhibits(self) -> tuple[Exhibit, ...]:
        """Importance and partial dependence."""
        return (effects_exhibit(self.layer, self.effects),) if self.effects else ()


def main_phase(layer: Layer) -> Phase:
    """The phase that most of the reserve passes through, on which a layer is tuned and shown."""
    return "closed" if layer.name == "reopening" else "open"


def fit_layer(recipe: HierarchicalRecipe, position: int, training: Training) -> LayerFit:
    """Fit the recipe's layer at this position, in each phase where it ever happened."""
    layers = recipe.layers or ()
    layer, fits, notes = layers[position], [], []
    diagnostics: dict[str, Any] = {}
    for phase in training.phases:
        selected = select_rows(layers, position, phase, training)
        if selected.certain or selected.sample:
            fits.append(fit := _fit_phase(recipe, layer, phase, selected, training))
        if selected.sample and recipe.diagnostics and phase == main_phase(layer):
            diagnostics = _diagnose(layer, fit, selected.sample)
    if any(fit.glm and not fit.glm.converged for fit in fits):
        notes.append(
            f'The fit of the layer "{layer.name}" did not converge. '
            "Check it, or use fewer covariates."
        )
    if layer.is_custom and not fits:
        notes.append(
            f'The layer "{layer.name}" has never happened, so it never will in the forecast.'
        )
    longest = 0
    if layer.name == "reopening":
        moved = training.outcomes["reopening"] > 0
        longest = int(training.outcomes["time_closed"][moved].max(initial=0))
    return LayerFit(
        layer=layer,
        as_of=training.as_of,
        oldest_development=int(training.development.max()),
        phases=tuple(fits),
        longest_closed=longest,
        notes=tuple(notes),
        **diagnostics,
    )


def _diagnose(layer: Layer, fit: PhaseFit, sample: Sample) -> dict[str, Any]:
    effects = measure_effects(sample, list(fit.binnings), lambda levels: fit.mean(layer, levels))
    return {"effects": effects, "test": against_triangle(sample, layer.covariates or ())}


def _fit_phase(
    recipe: HierarchicalRecipe, layer: Layer, phase: Phase, selected: LayerRows, training: Training
) -> PhaseFit:
    if (sample := selected.sample) is None:
        return PhaseFit(
            phase=phase, cases=_merged_cases(list(selected.certain)), rows=selected.rows
        )
    learn = _fit_boosted if layer.boosting else _fit_glm
    fitted, parameters, learned = learn(recipe, layer, phase, sample)
    cases = [Case(settled=settled) for settled in selected.modelled]
    balanced = fitted * learned["balance"][sample.age]
    if layer.distribution == "gamma":
        cases = [_amount_case(each, sample, balanced, parameters) for each in selected.modelled]
    if layer.name in ("settlement", "payment", "size") and training.speed is not None:
        learned["pace"] = _pace(layer, sample, training.speed[selected.sampled], balanced)
    fit = PhaseFit(
        phase=phase,
        cases=_merged_cases([*selected.certain, *cases]),
        development=sample.development,
        rows=selected.rows,
        mean_deviance=sample.mean_deviance(fitted),
        **learned,
    )
    if phase == "new" or not recipe.extrapolate_tail or recipe.name in AGGREGATE_MODELS:
        return fit
    ages = training.development[selected.sampled]
    tail = learn_tail(sample, ages, balanced, partial(fit.mean, layer))
    return fit.model_copy(update={"tail": tail})


def _pace(layer: Layer, sample: Sample, speed: FloatArray, fitted: FloatArray) -> Pace:
    """A speed multiplies the hazard of closing. What it does to payments has to be learned.

    Faster closing may cut a claim's payments short, or it may only bring them forward.
    """
    score, information, variance = sample.scores(fitted)
    usual = sums_by(sample.age, information * speed) / sums_by(sample.age, information)
    if layer.name == "settlement":
        # The odds of a logit link must move further than the hazard.
        mean = min(float(np.average(fitted, weights=sample.weight)), 0.9)
        elasticity = -np.log1p(-mean) / mean if sample.loss == "logit" else 1
        return Pace(usual=usual, elasticity=elasticity)
    x = speed - usual[sample.age]
    by_period = sums_by(np.unique(speed, return_inverse=True)[1], information * x)
    slope = information @ x**2
    noise = (variance @ x**2 + PERIOD_NOISE**2 * by_period @ by_period) / ELASTICITY**2
    return Pace(usual=usual, elasticity=float(ratio(slope * (score @ x), slope**2 + noise)))


# Each row's mean, the effective number of parameters, and the learner's fields of `PhaseFit`.
_LearnerResult = tuple[FloatArray, float, dict[str, Any]]


def fit_sample_glm(sample: Sample, covariates: Sequence[str], shrinkage: bool) -> GlmFit:
    """The GLM of a sample. The effects of development are never shrunk."""
    return fit_glm(
        sample.loss,
        sample.terms(covariates),
        sample.binnings,
        sample.levels,
        sample.outcome,
        sample.weight,
        free=[("development",)],
        shrinkage=shrinkage,
    )


def _fit_glm(
    recipe: HierarchicalRecipe, layer: Layer, _phase: Phase, sample: Sample
) -> _LearnerResult:
    fit = fit_sample_glm(sample, layer.covariates or (), recipe.shrinkage)
    target = sample.outcome if recipe.balance else fit.fitted
    balance = partial(balance_factors, sample.age, target, weight=sample.weight)
    learned = {
        "glm": fit.glm,
        "balance": balance(fit.fitted),
        "balance_over_draws": balance(fit.fitted_over_draws),
    }
    return fit.fitted, fit.glm.effective_parameters, learned


def _fit_boosted(
    recipe: HierarchicalRecipe, layer: Layer, phase: Phase, sample: Sample
) -> _LearnerResult:
    assert layer.boosting
    data, settings = BoostingData.of(sample, layer.covariates or ()), layer.boosting
    if layer.early_stopping or phase != main_phase(layer):
        settings = choose_tree_count(data, settings)
    trees = data.grow(settings, np.ones(len(sample.outcome)))
    fitted = inverse_link(sample.loss, data.margins(trees))[data.cell]
    target = sample.outcome if recipe.balance else fitted
    balance, refits = balance_factors(sample.age, target, fitted, sample.weight), []
    if recipe.parameter_uncertainty:
        rng = generator(0, f"resample/{layer.name}/{phase}")
        for seed, of_claim in enumerate(resampled_shares(sample.claim, recipe.refits, rng), 1):
            share = of_claim[sample.claim]
            refit = data.grow(settings, share, seed=seed)
            refits.append(data.rebalanced(refit, share, balance) if recipe.balance else refit)
    boosted = Boosted(binnings=data.binnings, fit=trees, refits=tuple(refits))
    learned = {"boosted": boosted, "balance": balance, "balance_over_draws": balance}
    return fitted, sample.development.size, learned


def _merged_cases(cases: list[Case]) -> tuple[Case, ...]:
    """One case for all claims where settling makes no difference."""
    alike = {case.model_copy(update={"settled": None}) for case in cases}
    return tuple(alike) if len(cases) == 2 and len(alike) == 1 else tuple(cases)


def _amount_case(settled: bool | None, sample: Sample, mean: FloatArray, parameters: float) -> Case:
    """Pearson's dispersion of one amount: the case's own, as far as it is credible."""
    squares, weight = sample.repeats * (sample.outcome / mean - 1) ** 2, sample.shift_weight
    rows = weight.sum() ** 2 / (weight**2).sum()
    total = rows * np.average(squares, weights=weight) + PRIOR_OBSERVATIONS
    pooled = float(total / (max(rows - parameters, 0) + PRIOR_OBSERVATIONS))
    if settled is None or not (in_case := sample.settled == settled).any():
        return Case(settled=settled, dispersion=pooled)
    credibility = in_case.sum() / (in_case.sum() + DISPERSION_CREDIBILITY)
    estimate = np.average(squares[in_case], weights=weight[in_case])
    return Case(
        settled=settled, dispersion=float(credibility * estimate + (1 - credibility) * pooled)
    )


def balance_factors(
    level: IntArray, outcome: FloatArray, fitted: FloatArray, weight: FloatArray
) -> FloatArray:
    """Actual over fitted, by level of development (section 2.3)."""
    return np.bincount(level, weight * outcome) / np.bincount(level, weight * fitted)
