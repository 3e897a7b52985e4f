"""Fitting one layer, by a GLM or by boosted trees."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import optimize, special

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.component import Component
from runoff.models.development.odm import kernel
from runoff.models.development.odm.options import Family, OdmRecipe
from runoff.models.development.odm.recipes import Layer
from runoff.models.development.odm.size_balance import SizeBalance, learn_size_balance
from runoff.models.development.odm.speed import Closings
from runoff.models.development.odm.tail import Tail, learn_tail
from runoff.models.development.odm.training import FEWEST_ROWS, Training
from runoff.models.learners.amounts import (
    Bernoulli,
    Gamma,
    Rows,
    TruncatedGaussian,
    boost_rows,
    fit_power,
    fit_rows,
)
from runoff.models.learners.binning import Binning, Categories
from runoff.models.learners.boosting import Booster
from runoff.models.learners.cells import linear_predictor, predictor_variance
from runoff.models.learners.glm import PRIOR_OBSERVATIONS, Effects, fit_glm
from runoff.models.learners.scoring import Term
from runoff.models.simulation.streams import generator

# The state that an amount's dispersion may depend on, as far as its mean does.
DISPERSION_STATE = {
    *("settlement", "reserve", "paid_share", "reserve_used", "major_increase"),
    *("development", "reporting_delay", "previous_paid"),
}
# A state in which amounts hardly vary must not decide the effects that it shares with the others.
LEAST_RELATIVE_DISPERSION = 0.1
# Amounts on claims with next to no reserve are relative to this quantile of the reserves.
SMALL_RESERVE, LARGE_RESERVE = 0.1, 0.95
DISPERSION_ROUNDS = 2
FOLDS = 5
BALANCE_DRAWS = 200_000


class OdmLayerFit(Component):
    """A fitted layer. An event without `effects` always has the outcome `constant`.

    An amount is a multiple of `base`, plus the opening reserve up to `reach`, plus the previous
    payment up to `previous_reach`. The predictor is the `effects`, plus the `booster` if there is
    one, plus `shift`. It never stands for more money than `most`, the largest on file.
    `features` names the booster's columns, and `longest_closed` the most periods after
    which a closed claim was seen to move.
    """

    kind: ClassVar[str] = "odm-layer"

    family: Family
    rows: int
    constant: bool = False
    effects: Effects | None = None
    booster: Booster | None = None
    features: tuple[str, ...] = ()
    dispersion: Effects | None = None
    power: float | None = None
    base: float = 1.0
    reach: float = 0.0
    previous_reach: float = 0.0
    most: float | None = None
    shift: float = 0.0
    longest_closed: int = 0
    tail: Tail | None = None
    by_size: SizeBalance | None = None

    def parameters(self) -> dict[str, str]:
        """The family, the learner and the covariates."""
        terms = self.effects.terms if self.effects else ()
        return {
            "family": self.family,
            "learner": "xgboost" if self.booster else "glm",
            "covariates": ", ".join("*".join(term) for term in terms),
        }

    def metrics(self) -> dict[str, float]:
        """The size of the fit."""
        metrics = {
            "rows": self.rows,
            "balance_shift": self.shift,
            "power": self.power,
            "trees": self.booster.trees if self.booster else None,
            "effective_parameters": self.effects.effective_parameters if self.effects else None,
        }
        return {name: float(value) for name, value in metrics.items() if value is not None}


@dataclass(frozen=True)
class _LayerData:
    """The rows of one layer."""

    rows: IntArray
    terms: list[Term]
    binnings: Mapping[str, Binning]
    levels: Mapping[str, IntArray]


def fit_layer(recipe: OdmRecipe, layer: Layer, training: Training) -> OdmLayerFit:
    """Fit the layer to the rows in which it was drawn."""
    data = _layer_data(layer, training)
    outcome = training.past[layer.outcome].to_numpy()[data.rows].astype(np.float64)
    if layer.action == kernel.PAY_BEYOND:
        outcome -= training.past["reserve"].to_numpy()[data.rows]
    fit = OdmLayerFit(family=layer.family, rows=len(outcome))
    if layer.outcome == "reopening":
        longest = training.past["time_closed"].to_numpy()[data.rows].max(initial=0)
        fit = fit.model_copy(update={"longest_closed": int(longest)})
    if layer.family != "bernoulli":
        fit = _fit_amount(recipe, layer, training, data, outcome)
    elif outcome.min() == outcome.max():
        return fit.model_copy(update={"constant": bool(outcome[0])})
    else:
        fit = _fit_event(recipe, layer, fit, training, data, outcome)
    assert fit.effects is not None
    age, level = training.past["development"].to_numpy(), training.levels["development"]
    tail = learn_tail(layer.outcome, fit.effects, age[data.rows], level[data.rows], int(age.max()))
    note = f'The fit of the layer "{layer.name}" did not converge. Use fewer covariates.'
    return fit.model_copy(update={"tail": tail, "notes": () if fit.effects.converged else (note,)})


def _layer_data(layer: Layer, training: Training) -> _LayerData:
    rows = training.rows(layer)
    wanted = [tuple(text.split("*")) for text in layer.covariates]
    levels = {name: training.levels[name][rows] for term in wanted for name in term}
    usable = {name for name, level in levels.items() if level.min() < level.max()}
    if len(rows) < FEWEST_ROWS:
        usable.clear()
    elif training.is_thin and layer.phase == "update":
        usable -= {*kernel.OPENING, "reserve_left", "reserve_used"}
    terms = [term for term in wanted if usable.issuperset(term)]
    return _LayerData(rows, terms, training.binnings, levels)


def _fit_event(
    recipe: OdmRecipe,
    layer: Layer,
    fit: OdmLayerFit,
    training: Training,
    data: _LayerData,
    outcome: FloatArray,
) -> OdmLayerFit:
    design = data.terms, data.binnings, data.levels
    if layer.is_closing and recipe.calendar_effects:
        rows: Bernoulli = Closings(outcome, training.speed[data.rows])
        effects = fit_rows(rows, *design, shrinkage=recipe.shrinkage)[0]
    else:
        rows, ones = Bernoulli(outcome), np.ones(len(outcome))
        effects = fit_glm("logit", *design, outcome, ones, shrinkage=recipe.shrinkage).glm
    fit = fit.model_copy(update={"effects": effects})
    if recipe.odm.learner == "xgboost" and data.terms:
        return _boosted(recipe, fit, rows, training, data)[0]
    return fit


def _fit_amount(
    recipe: OdmRecipe, layer: Layer, training: Training, data: _LayerData, outcome: FloatArray
) -> OdmLayerFit:
    fit, rows, scale = _relative_outcome(recipe, layer, training, data, outcome)
    varying = [term for term in data.terms if DISPERSION_STATE.issuperset(term)]
    predictor = np.full(len(outcome), rows.start())
    rows = replace(rows, dispersion=_fit_dispersion(rows, predictor, [], data)[1])
    for _ in range(DISPERSION_ROUNDS):
        least = LEAST_RELATIVE_DISPERSION * float(np.median(rows.dispersion))
        rows = replace(rows, dispersion=np.maximum(rows.dispersion, least))
        effects, predictor = fit_rows(
            rows, data.terms, data.binnings, data.levels, shrinkage=recipe.shrinkage
        )
        dispersion, by_row = _fit_dispersion(rows, predictor, varying, data)
        rows = replace(rows, dispersion=by_row)
    fit = fit.model_copy(update={"effects": effects})
    if recipe.odm.learner == "xgboost" and data.terms:
        fit, predictor = _boosted(recipe, fit, rows, training, data)
        dispersion, by_row = _fit_dispersion(rows, predictor, varying, data)
        rows = replace(rows, dispersion=by_row)
    shift = 0.0
    if recipe.balance:
        root = effects.covariance_root * recipe.parameter_uncertainty
        variance = predictor_variance(effects.columns(data.levels, len(outcome)), root @ root.T)
        shift = _balance(_mean_of(rows, fit.power, variance), predictor, scale, outcome, layer)
        if layer.phase == "initial" and layer.family != "logit-gaussian":
            drawn = _drawn(rows, fit.power, predictor + shift, variance) * fit.base
            by_size = learn_size_balance(drawn, outcome, len(outcome))
            fit = fit.model_copy(update={"by_size": by_size})
    most = None if layer.family == "logit-gaussian" else float(outcome.max())
    if fit.reach or fit.previous_reach:
        centre, power = predictor + shift, fit.power
        ratio = np.maximum(1 + power * centre, 0) ** (1 / power) if power else np.exp(centre)
        most = float((scale * ratio).max())
    return fit.model_copy(update={"dispersion": dispersion, "shift": shift, "most": most})


def _relative_outcome(
    recipe: OdmRecipe, layer: Layer, training: Training, data: _LayerData, outcome: FloatArray
) -> tuple[OdmLayerFit, Gamma | TruncatedGaussian, FloatArray]:
    """The outcome, transformed as in table 3, and the money that a unit of it stands for."""
    past = training.past.select("reserve", "reserve_left", "settlement", "paid")
    reserve, left, settles, paid = (column.to_numpy()[data.rows] for column in past)
    least = (recipe.odm.min_movement or 0.0) * ~settles
    fit, ones = OdmLayerFit(family=layer.family, rows=len(outcome)), np.ones(len(outcome))
    if layer.family == "logit-gaussian":
        whole = left if layer.action == kernel.LOWER else paid / outcome
        lower = special.logit(least / whole)
        logits = np.maximum(special.logit(outcome.clip(1e-6, 1 - 1e-6)), lower)
        return fit, TruncatedGaussian(logits, ones, lower), whole
    if layer.action == kernel.PAY_BEYOND:
        least = np.maximum(least - reserve, 0)
    base, reach = float(np.exp(np.log(outcome).mean())), 0.0
    is_relative = recipe.odm.relative and layer.phase == "update" and layer.action != kernel.RECOVER
    if is_relative and not training.is_thin and (reserve > 0).sum() >= FEWEST_ROWS:
        base = float(np.quantile(reserve[reserve > 0], SMALL_RESERVE))
        reach = float(np.quantile(reserve, LARGE_RESERVE))
    # Without case reserves, the best guide to a large claim's next payment is its last. By levels
    # alone, a claim that has once reached the highest would be paid that level's mean for ever.
    previous, previous_reach = training.past["previous_paid"].to_numpy()[data.rows].clip(0), 0.0
    if is_relative and not training.is_thin and not reach and layer.outcome == "increase_paid":
        base, previous_reach = float(outcome.mean()), float(previous.max())
    scale = base + np.minimum(reserve, reach) + np.minimum(previous, previous_reach)
    update = {"base": base, "reach": reach, "previous_reach": previous_reach}
    fit, ratio = fit.model_copy(update=update), outcome / scale
    if layer.family == "gamma":
        return fit, Gamma(ratio, ones), scale
    bound = np.minimum(least / scale, ratio)
    power = layer.power or (fit_power(ratio, bound) if len(ratio) >= FEWEST_ROWS else 0.25)
    rows = TruncatedGaussian(special.boxcox(ratio, power), ones, special.boxcox(bound, power))
    return fit.model_copy(update={"power": power}), rows, scale


def _fit_dispersion(
    rows: Gamma | TruncatedGaussian, predictor: FloatArray, terms: Sequence[Term], data: _LayerData
) -> tuple[Effects, FloatArray]:
    """A gamma GLM of the squared residuals (Smyth 1989), and its value for each row."""
    count = len(predictor)
    squares = rows.squared_residuals(predictor)
    if count < FEWEST_ROWS:
        squares = (count * squares + PRIOR_OBSERVATIONS) / (count - 1 + PRIOR_OBSERVATIONS)
    squares = np.maximum(squares, kernel.LEAST_DISPERSION)
    fit = fit_glm("log", terms, data.binnings, data.levels, squares, np.ones(count))
    return fit.glm, fit.fitted.clip(kernel.LEAST_DISPERSION, kernel.MOST_DISPERSION)


def _mean_of(
    rows: Gamma | TruncatedGaussian, power: float | None, variance: FloatArray
) -> Callable[[FloatArray], FloatArray]:
    """Each row's mean at a predictor that is itself drawn, with this `variance`."""
    if isinstance(rows, Gamma):
        return lambda predictor: np.exp(predictor + variance / 2)
    wider = replace(rows, dispersion=rows.dispersion + variance)
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)

    def mean(predictor: FloatArray) -> FloatArray:
        values = np.stack([wider.quantiles(predictor, level) for level in special.ndtr(nodes)])
        if power is None:
            return np.average(special.expit(values), axis=0, weights=weights)
        return np.average(np.maximum(1 + power * values, 0) ** (1 / power), axis=0, weights=weights)

    return mean


def _drawn(
    rows: Gamma | TruncatedGaussian,
    power: float | None,
    predictor: FloatArray,
    variance: FloatArray,
) -> FloatArray:
    """A sample of the amounts that the kernel would draw for these rows, before their scale."""
    rng = generator(0, "balance by size")
    row = np.arange(BALANCE_DRAWS) * len(predictor) // BALANCE_DRAWS
    centre, rows = rng.normal(predictor[row], np.sqrt(variance[row])), rows.take(row)
    if isinstance(rows, Gamma):
        return np.exp(centre) * rng.gamma(1 / rows.dispersion, rows.dispersion)
    assert power is not None
    return np.maximum(1 + power * rows.quantiles(centre, rng.random(len(row))), 0) ** (1 / power)


def _balance(
    mean: Callable[[FloatArray], FloatArray],
    predictor: FloatArray,
    scale: FloatArray,
    outcome: FloatArray,
    layer: Layer,
) -> float:
    """The shift of the predictor at which the layer moves as much money as the ledger did."""
    actual = (outcome * scale if layer.family == "logit-gaussian" else outcome).sum()

    def gap(shift: float) -> float:
        return float(np.log((scale * mean(predictor + shift)).sum() / actual))

    low, high = -3.0, 3.0
    return optimize.brentq(gap, low, high, xtol=1e-4) if gap(low) < 0 < gap(high) else 0.0


def _boosted(
    recipe: OdmRecipe, fit: OdmLayerFit, rows: Rows, training: Training, data: _LayerData
) -> tuple[OdmLayerFit, FloatArray]:
    """Add to the GLM as many trees as held-out claims bear out, and give each row's predictor."""
    assert fit.effects is not None
    start = linear_predictor(fit.effects.columns(data.levels, fit.rows), fit.effects.coefficients)
    names, used = list(training.binnings), {name for term in data.terms for name in term}
    features = np.zeros((fit.rows, len(names)))
    for column, name in enumerate(names):
        if name in used and column >= kernel.FIRST_STATIC:
            features[:, column] = data.levels[name]
        elif name in used:
            features[:, column] = training.past[name].to_numpy()[data.rows]
    categorical = [k for k, name in enumerate(names) if isinstance(data.binnings[name], Categories)]
    is_held = training.past["claim"].to_numpy()[data.rows] % FOLDS == 0
    booster = boost_rows(rows, start, features, categorical, is_held, recipe.odm.boosting)
    grown = {"booster": booster, "features": tuple(names)}
    return fit.model_copy(update=grown), start + booster.margin(features)
