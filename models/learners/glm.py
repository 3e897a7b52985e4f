"""A GLM on binned covariates, whose effects get the credibility that the data gives them.

Without shrinkage the tests hold it to statsmodels' results.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from runoff.models.arrays import FloatArray, IntArray, StoredArray
from runoff.models.component import Learned
from runoff.models.learners.binning import Binning
from runoff.models.learners.cells import Cells, predictor_variance
from runoff.models.learners.options import Link
from runoff.models.learners.scoring import (
    Slope,
    Term,
    collapsed_design,
    design_columns,
    maximise,
    term_offsets,
)

# The log link stands for gamma amounts, so counts need a name of their own.
Loss = Link | Literal["poisson"]

# An amount's squared coefficient of variation starts from 1, with the weight of two observations.
PRIOR_OBSERVATIONS = 2.0


class Effects(Learned):
    """A linear predictor: an intercept, then a coefficient for each level of each term."""

    terms: tuple[Term, ...]
    binnings: dict[str, Binning]
    coefficients: StoredArray
    covariance_root: StoredArray
    effective_parameters: float
    converged: bool

    @property
    def offsets(self) -> IntArray:
        """Where each term's coefficients start; the last entry is their number."""
        return term_offsets(self.terms, self.binnings)

    def columns(self, levels: Mapping[str, IntArray], rows: int) -> IntArray:
        """The coefficients that apply to each row."""
        return design_columns(self.terms, self.binnings, levels, rows)

    def predictor(self, levels: Mapping[str, IntArray], rows: int) -> FloatArray:
        """The linear predictor of each row, at the estimate."""
        return self.coefficients[self.columns(levels, rows)].sum(axis=1)

    def draws(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Coefficients from their approximate posterior, in mirrored pairs: count by size."""
        half = rng.standard_normal(((count + 1) // 2, len(self.coefficients)))
        shifts = half @ self.covariance_root.T
        pairs = np.stack([shifts, -shifts], axis=1).reshape(-1, shifts.shape[1])
        return self.coefficients + pairs[:count]


class Glm(Effects):
    """A fitted model of a gamma or Bernoulli outcome."""

    link: Link
    dispersion: float


@dataclass(frozen=True)
class GlmFit:
    """A model and its mean for each row: at the estimate, and averaged over `Glm.draws`."""

    glm: Glm
    fitted: FloatArray
    fitted_over_draws: FloatArray


def inverse_link(link: Loss, predictor: FloatArray) -> FloatArray:
    """The mean at this linear predictor."""
    if link == "logit":
        return special.expit(predictor)
    if link == "cloglog":
        return -np.expm1(-np.exp(np.minimum(predictor, 30)))
    return np.exp(predictor)


def deviance(link: Loss, outcome: FloatArray, mean: FloatArray) -> FloatArray:
    """Each row's deviance: Poisson, gamma for the log link, and otherwise Bernoulli."""
    if link == "poisson":
        return 2 * special.kl_div(outcome, np.maximum(mean, 1e-300))
    if link == "log":
        return 2 * (outcome / mean - 1 - np.log(outcome / mean))
    return -2 * np.log(np.maximum(np.where(outcome > 0, mean, 1 - mean), 1e-300))


def fit_glm(
    link: Loss,
    terms: Sequence[Term],
    binnings: Mapping[str, Binning],
    levels: Mapping[str, IntArray],
    outcome: FloatArray,
    weight: FloatArray,
    *,
    free: Collection[Term] = (),
    shrinkage: bool = True,
) -> GlmFit:
    """Maximise the weighted log-likelihood, less b'Sb times half a precision for each term.

    The outcome is a count, gamma under the log link, or else Bernoulli. S draws unordered levels
    to their mean and ordered ones to their neighbours. Each precision maximises the approximate
    marginal likelihood (MacKay 1992), except for the terms in `free`.

    Weights are importance weights, not frequencies: their scale has no effect, and the
    covariance is a sandwich, so unequal weights can only widen it.
    """
    weight = weight * weight.sum() / (weight**2).sum()
    design, cells = collapsed_design(terms, binnings, levels, outcome, weight, free, shrinkage)

    def likelihood(predictor: FloatArray, parameters: float) -> Slope:
        dispersion = _dispersion(link, cells, predictor, parameters)
        information, score = _information_and_score(link, cells.mean, predictor)
        scale = cells.weight / dispersion
        return Slope(
            scale * information,
            scale * score,
            lambda moved: float((scale * _loss(link, cells.mean, moved)).sum()),
            dispersion,
        )

    best = maximise(design, likelihood, design.start(_start(link, cells)))
    predictor = best.predictor
    information = _information_and_score(link, cells.mean, predictor)[0]
    root = best.covariance_root(cells.squared_weight * information / best.dispersion)
    spread = np.sqrt(predictor_variance(design.columns, root @ root.T))
    glm = Glm(
        link="log" if link == "poisson" else link,
        terms=tuple(terms),
        binnings=design.binnings,
        coefficients=best.coefficients,
        covariance_root=root,
        dispersion=best.dispersion,
        effective_parameters=best.parameters,
        converged=best.converged,
    )
    fitted = inverse_link(link, predictor)
    return GlmFit(glm, fitted[cells.of_row], _normal_mean(link, predictor, spread)[cells.of_row])


def binomial_slope(
    link: Link, share: FloatArray, trials: FloatArray, predictor: FloatArray
) -> Slope:
    """The likelihood of these shares of successes, in numbers of trials that need not be whole."""
    information, score = _information_and_score(link, share, predictor)
    return Slope(
        trials * information,
        trials * score,
        lambda moved: float(trials @ _loss(link, share, moved)),
    )


def _start(link: Loss, cells: Cells) -> float:
    mean = float(np.average(cells.mean, weights=cells.weight))
    if link in ("log", "poisson"):
        return float(np.log(mean))
    mean = min(max(mean, 1e-9), 1 - 1e-9)
    return float(special.logit(mean) if link == "logit" else np.log(-np.log1p(-mean)))


def _information_and_score(
    link: Loss, outcome: FloatArray, predictor: FloatArray
) -> tuple[FloatArray, FloatArray]:
    mean = inverse_link(link, predictor)
    if link == "log":
        return np.ones_like(mean), outcome / mean - 1
    if link == "poisson":
        return mean, outcome - mean
    if link == "logit":
        return mean * (1 - mean), outcome - mean
    hazard = np.exp(np.clip(predictor, -30, 30))
    ratio = hazard / np.maximum(mean, 1e-13)
    return hazard * (1 - mean) * ratio, (outcome - mean) * ratio


def _loss(link: Loss, outcome: FloatArray, predictor: FloatArray) -> FloatArray:
    """Minus the log-likelihood of a unit of weight, up to a constant."""
    if link == "log":
        return outcome * np.exp(-predictor) + predictor
    hazard = np.exp(np.clip(predictor, -300, 300))
    if link == "poisson":
        return hazard - outcome * predictor
    if link == "logit":
        return np.log1p(hazard) - outcome * predictor
    return (1 - outcome) * hazard - outcome * np.log(-np.expm1(-hazard))


def _dispersion(link: Loss, cells: Cells, predictor: FloatArray, parameters: float) -> float:
    """Pearson's estimate, which keeps the variance of amounts right even if they are not gamma."""
    if link in ("logit", "cloglog"):
        return 1.0
    mean = np.exp(predictor)
    relative = cells.mean_square / mean**2 - 2 * cells.mean / mean + 1
    squares = (cells.weight * relative * (mean if link == "poisson" else 1)).sum()
    freedom = max(float(cells.weight.sum()) - parameters, 0.0)
    return float((squares + PRIOR_OBSERVATIONS) / (freedom + PRIOR_OBSERVATIONS))


def _normal_mean(link: Loss, predictor: FloatArray, spread: FloatArray) -> FloatArray:
    """The mean when the predictor is normal with this standard deviation."""
    if link in ("log", "poisson"):
        return np.exp(np.minimum(predictor + spread**2 / 2, 700))
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    means = np.stack([inverse_link(link, predictor + node * spread) for node in nodes])
    return np.average(means, axis=0, weights=weights)
