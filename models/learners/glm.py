"""A GLM on binned covariates, whose effects get the credibility that the data gives them.

statsmodels fits neither penalties that are learned nor a design held as levels, so the scoring
steps are written here. Without shrinkage the tests hold it to statsmodels' results.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from runoff.data_contracts.recipe import Link
from runoff.models.arrays import FloatArray, IntArray, StoredArray
from runoff.models.component import Learned
from runoff.models.learners.binning import Binning, Ranges
from runoff.models.learners.cells import (
    Cells,
    collapse,
    linear_predictor,
    normal_equations,
    predictor_variance,
)

Term = tuple[str, ...]

MOST_STEPS = 60
TOLERANCE = 1e-4
# The precision of an effect that is left free. It only keeps thin levels finite.
FREE_PRECISION = 0.05
# The prior on each term's spread is worth half an effect of this size, so no term is ruled out.
PRIOR_EFFECTS, PRIOR_SPREAD = 0.5, 0.03
# An amount's squared coefficient of variation starts from 1, with the weight of two observations.
PRIOR_OBSERVATIONS = 2.0


class Glm(Learned):
    """A fitted model: an intercept, then a coefficient for each level of each term."""

    link: Link
    terms: tuple[Term, ...]
    binnings: dict[str, Binning]
    coefficients: StoredArray
    covariance_root: StoredArray
    dispersion: float
    effective_parameters: float
    converged: bool

    @property
    def offsets(self) -> IntArray:
        """Where each term's coefficients start; the last entry is their number."""
        return _offsets(self.terms, self.binnings)

    def columns(self, levels: Mapping[str, IntArray], rows: int) -> IntArray:
        """The coefficients that apply to each row."""
        return _columns(self.terms, self.binnings, levels, rows)

    def draws(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Coefficients from their approximate posterior, in mirrored pairs: count by size."""
        half = rng.standard_normal(((count + 1) // 2, len(self.coefficients)))
        shifts = half @ self.covariance_root.T
        pairs = np.stack([shifts, -shifts], axis=1).reshape(-1, shifts.shape[1])
        return self.coefficients + pairs[:count]


@dataclass(frozen=True)
class GlmFit:
    """A model and its mean for each row: at the estimate, and averaged over `Glm.draws`."""

    glm: Glm
    fitted: FloatArray
    fitted_over_draws: FloatArray


def inverse_link(link: Link, predictor: FloatArray) -> FloatArray:
    """The mean at this linear predictor."""
    if link == "logit":
        return special.expit(predictor)
    return np.exp(predictor) if link == "log" else -np.expm1(-np.exp(np.minimum(predictor, 30)))


def deviance(link: Link, outcome: FloatArray, mean: FloatArray) -> FloatArray:
    """Each row's deviance: gamma for the log link, and otherwise Bernoulli."""
    if link == "log":
        return 2 * (outcome / mean - 1 - np.log(outcome / mean))
    return -2 * np.log(np.maximum(np.where(outcome > 0, mean, 1 - mean), 1e-300))


def fit_glm(
    link: Link,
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

    The outcome is gamma under the log link, and otherwise Bernoulli. S draws unordered levels
    to their mean and ordered ones to their neighbours. Each precision maximises the approximate
    marginal likelihood (MacKay 1992), except for the terms in `free`.

    Weights say what matters, not how often it was seen: their scale has no effect, and the
    covariance is a sandwich, so unequal weights can only widen it.
    """
    used = {name: binnings[name] for term in terms for name in term}
    weight = weight * weight.sum() / (weight**2).sum()
    cells = collapse([levels[name] for name in used], outcome, weight)
    columns = _columns(terms, used, {n: levels[n][cells.row] for n in used}, len(cells.row))
    offsets = _offsets(terms, used)
    prior = _Prior(
        blocks=[slice(*offsets[k : k + 2]) for k in range(len(terms))],
        shapes=[_joint_smoother([used[name] for name in term]) for term in terms],
        is_learned=np.array([shrinkage and term not in free for term in terms], dtype=bool),
        size=int(offsets[-1]),
    )
    precisions = np.where(prior.is_learned, 10.0, FREE_PRECISION if shrinkage else 1e-5)
    coefficients = np.zeros(prior.size)
    coefficients[0] = _start(link, cells)
    predictor = linear_predictor(columns, coefficients)
    effective, converged = 1.0, False
    for step in range(MOST_STEPS):
        dispersion = _dispersion(link, cells, predictor, effective)
        information, score = _information_and_score(link, cells.mean, predictor)
        scale = cells.weight / dispersion
        matrix, gradient = normal_equations(columns, prior.size, scale * information, scale * score)
        right = gradient + matrix @ coefficients
        # The precisions are settled early, which leaves a concave problem to finish.
        if 1 <= step <= 6:
            precisions = prior.learn(matrix, right, precisions)
        penalty = prior.penalty(precisions)
        inverse = _invert(matrix + penalty)
        effective = float((inverse * matrix).sum())
        move = inverse @ right - coefficients
        shift = linear_predictor(columns, move)
        length = _step_length(link, cells, scale, predictor, shift, penalty, coefficients, move)
        coefficients, predictor = coefficients + length * move, predictor + length * shift
        if step > 1 and move @ (matrix + penalty) @ move < TOLERANCE:
            converged = True
            break

    information = _information_and_score(link, cells.mean, predictor)[0]
    meat = normal_equations(
        columns, prior.size, cells.squared_weight * information / dispersion, information
    )[0]
    root = inverse @ linalg.cholesky(meat + penalty + _jitter(meat), lower=True)
    spread = np.sqrt(predictor_variance(columns, root @ root.T))
    glm = Glm(
        link=link,
        terms=tuple(terms),
        binnings=used,
        coefficients=coefficients,
        covariance_root=root,
        dispersion=dispersion,
        effective_parameters=effective,
        converged=converged,
    )
    fitted = inverse_link(link, predictor)
    return GlmFit(glm, fitted[cells.of_row], _mean_over(link, predictor, spread)[cells.of_row])


@dataclass(frozen=True)
class _Prior:
    blocks: list[slice]
    shapes: list[FloatArray]
    is_learned: np.ndarray
    size: int

    def penalty(self, precisions: FloatArray) -> FloatArray:
        matrix = np.zeros((self.size, self.size))
        matrix[0, 0] = 1e-8
        for block, shape, precision in zip(self.blocks, self.shapes, precisions, strict=True):
            matrix[block, block] = precision * shape
        return matrix

    def learn(self, matrix: FloatArray, right: FloatArray, precisions: FloatArray) -> FloatArray:
        """Precisions that suit the quadratic approximation with this matrix and right side."""
        for _ in range(4 * self.is_learned.any()):
            inverse = _invert(matrix + self.penalty(precisions))
            effects = inverse @ right
            precisions = precisions.copy()
            for term in np.flatnonzero(self.is_learned):
                block, shape = self.blocks[term], self.shapes[term]
                used = len(shape) - precisions[term] * (inverse[block, block] * shape).sum()
                spread = effects[block] @ shape @ effects[block] + PRIOR_EFFECTS * PRIOR_SPREAD**2
                precisions[term] = max((used + PRIOR_EFFECTS) / spread, FREE_PRECISION)
        return precisions


def _joint_smoother(binnings: Sequence[Binning]) -> FloatArray:
    shape = _smoother(binnings[0])
    return np.kron(shape, _joint_smoother(binnings[1:])) if binnings[1:] else shape


def _smoother(binning: Binning) -> FloatArray:
    """S for one covariate. Its part along the constant is absorbed by the intercept."""
    shape = np.eye(binning.size)
    if isinstance(binning, Ranges):
        ordered = len(binning.edges) + 1
        steps = np.diff(np.eye(ordered), axis=0)
        shape[:ordered, :ordered] = steps.T @ steps + 1 / ordered
    return shape


def _offsets(terms: Sequence[Term], binnings: Mapping[str, Binning]) -> IntArray:
    return np.cumsum([1, *(int(np.prod([binnings[name].size for name in t])) for t in terms)])


def _columns(
    terms: Sequence[Term],
    binnings: Mapping[str, Binning],
    levels: Mapping[str, IntArray],
    rows: int,
) -> IntArray:
    columns = np.zeros((rows, len(terms) + 1), dtype=np.uint32)
    for number, (term, offset) in enumerate(zip(terms, _offsets(terms, binnings), strict=False)):
        level = levels[term[0]]
        for name in term[1:]:
            level = level * binnings[name].size + levels[name]
        columns[:, number + 1] = level + offset
    return columns


def _start(link: Link, cells: Cells) -> float:
    mean = float(np.average(cells.mean, weights=cells.weight))
    if link == "log":
        return float(np.log(mean))
    mean = min(max(mean, 1e-9), 1 - 1e-9)
    return float(special.logit(mean) if link == "logit" else np.log(-np.log1p(-mean)))


def _information_and_score(
    link: Link, outcome: FloatArray, predictor: FloatArray
) -> tuple[FloatArray, FloatArray]:
    mean = inverse_link(link, predictor)
    if link == "log":
        return np.ones_like(mean), outcome / mean - 1
    if link == "logit":
        return mean * (1 - mean), outcome - mean
    hazard = np.exp(np.clip(predictor, -30, 30))
    ratio = hazard / np.maximum(mean, 1e-13)
    return hazard * (1 - mean) * ratio, (outcome - mean) * ratio


def _loss(link: Link, outcome: FloatArray, predictor: FloatArray) -> FloatArray:
    """Minus the log-likelihood of a unit of weight, up to a constant."""
    if link == "log":
        return outcome * np.exp(-predictor) + predictor
    hazard = np.exp(np.clip(predictor, -300, 300))
    if link == "logit":
        return np.log1p(hazard) - outcome * predictor
    return (1 - outcome) * hazard - outcome * np.log(-np.expm1(-hazard))


def _step_length(
    link: Link,
    cells: Cells,
    scale: FloatArray,
    predictor: FloatArray,
    shift: FloatArray,
    penalty: FloatArray,
    coefficients: FloatArray,
    move: FloatArray,
) -> float:
    """Halve the step while that helps: on heavy tails a full one can overshoot, or swing."""

    def objective(length: float) -> float:
        moved = coefficients + length * move
        loss = (scale * _loss(link, cells.mean, predictor + length * shift)).sum()
        return float(loss + moved @ penalty @ moved / 2)

    length = min(1.0, 5 / max(float(np.abs(shift).max()), 1e-12))
    best = objective(length)
    while length > 1e-4 and (shorter := objective(length / 2)) < best:
        length, best = length / 2, shorter
    return length


def _dispersion(link: Link, cells: Cells, predictor: FloatArray, parameters: float) -> float:
    """Pearson's estimate, which keeps the variance of amounts right even if they are not gamma."""
    if link != "log":
        return 1.0
    mean = np.exp(predictor)
    squares = (cells.weight * (cells.mean_square / mean**2 - 2 * cells.mean / mean + 1)).sum()
    freedom = max(float(cells.weight.sum()) - parameters, 0.0)
    return float((squares + PRIOR_OBSERVATIONS) / (freedom + PRIOR_OBSERVATIONS))


def _mean_over(link: Link, predictor: FloatArray, spread: FloatArray) -> FloatArray:
    """The mean when the predictor is normal with this standard deviation."""
    if link == "log":
        return np.exp(np.minimum(predictor + spread**2 / 2, 700))
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    means = np.stack([inverse_link(link, predictor + node * spread) for node in nodes])
    return np.average(means, axis=0, weights=weights)


def _jitter(matrix: FloatArray) -> FloatArray:
    return np.diag(np.diag(matrix) * 1e-12)


def _invert(matrix: FloatArray) -> FloatArray:
    factor = linalg.cho_factor(matrix + _jitter(matrix), check_finite=False)
    return linalg.cho_solve(factor, np.eye(len(matrix)), check_finite=False)
