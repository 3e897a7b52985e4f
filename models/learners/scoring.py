"""Penalised Fisher scoring on a design of levels, for any likelihood with one predictor.

statsmodels fits neither penalties that are learned nor a design held as levels, so the scoring
steps are written here.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from runoff.models.arrays import BoolArray, FloatArray, IntArray
from runoff.models.learners.binning import Binning, Ranges
from runoff.models.learners.cells import Cells, collapse, linear_predictor, normal_equations
from runoff.models.learners.matrices import cholesky_root, invert, sparse_rows

Term = tuple[str, ...]

MOST_STEPS = 60
TOLERANCE = 1e-4
# The precision of an effect that is left free. It only keeps thin levels finite.
FREE_PRECISION = 0.05
# Under this restraint, the draws of a free effect have a standard deviation of at most 1.
DRAWN_PRECISION = 0.25
# The prior on each term's spread is worth half an effect of this size, so no term is ruled out.
PRIOR_EFFECTS, PRIOR_SPREAD = 0.5, 0.03


@dataclass(frozen=True)
class Design:
    """An intercept and terms over some cells, with a normal prior on each term's effects.

    A term's coefficients are its slice in `blocks`. Their prior precision matrix is the term's
    entry in `precisions` times its matrix in `smoothers`.
    """

    terms: tuple[Term, ...]
    binnings: dict[str, Binning]
    columns: IntArray
    size: int
    blocks: list[slice]
    smoothers: list[FloatArray]
    is_learned: BoolArray
    precisions: FloatArray

    @classmethod
    def of(
        cls,
        terms: Sequence[Term],
        binnings: Mapping[str, Binning],
        levels: Mapping[str, IntArray],
        cells: int,
        *,
        free: Collection[Term] = (),
        shrinkage: bool = True,
    ) -> "Design":
        """With `shrinkage`, the precision of each term that is not `free` is to be learned."""
        offsets = term_offsets(terms, binnings)
        is_learned = np.array([shrinkage and term not in free for term in terms], dtype=bool)
        # Without shrinkage, just enough to outweigh the rounding in sums over so many cells.
        faint = 1e-5 * max(cells / 10_000, 1)
        return cls(
            terms=tuple(terms),
            binnings={name: binnings[name] for term in terms for name in term},
            columns=design_columns(terms, binnings, levels, cells),
            size=int(offsets[-1]),
            blocks=[slice(*offsets[k : k + 2]) for k in range(len(terms))],
            smoothers=[_joint_smoother([binnings[name] for name in term]) for term in terms],
            is_learned=is_learned,
            precisions=np.where(is_learned, 10.0, FREE_PRECISION if shrinkage else faint),
        )

    def with_precisions(self, precisions: FloatArray) -> Self:
        """The design with these precisions, held fixed."""
        return replace(self, precisions=precisions, is_learned=np.zeros_like(self.is_learned))

    def indicators(self) -> sparse.csr_array:
        """X, with a row for each cell."""
        return sparse_rows(self.columns, np.ones(self.columns.shape), self.size)

    def start(self, intercept: float) -> FloatArray:
        """Coefficients with no effects."""
        return np.append(intercept, np.zeros(self.size - 1))

    def predictor(self, coefficients: FloatArray) -> FloatArray:
        """X b."""
        return linear_predictor(self.columns, coefficients)

    def equations(self, weight: FloatArray, response: FloatArray) -> tuple[FloatArray, FloatArray]:
        """X' diag(weight) X, and X' response."""
        return normal_equations(self.columns, self.size, weight, response)

    def penalty(self, precisions: FloatArray) -> FloatArray:
        """The precision matrix of the coefficients' prior."""
        matrix = np.zeros((self.size, self.size))
        matrix[0, 0] = 1e-8
        for block, smoother, precision in zip(self.blocks, self.smoothers, precisions, strict=True):
            matrix[block, block] = precision * smoother
        return matrix

    def covariance_root(
        self, information: FloatArray, meat: FloatArray, precisions: FloatArray
    ) -> FloatArray:
        """A square root of the sandwich covariance, from which coefficients are drawn.

        The prior of a free effect is no belief, so its vast variance is left out. Otherwise a level
        without rows, or whose outcomes all agree, would be drawn as a factor of e^100.
        """
        is_free = ~self.is_learned & (precisions <= FREE_PRECISION)
        bread = invert(information + self.penalty(np.where(is_free, DRAWN_PRECISION, precisions)))
        return bread @ cholesky_root(meat + self.penalty(np.where(is_free, 1e-7, precisions))).T

    def learn(self, matrix: FloatArray, right: FloatArray, precisions: FloatArray) -> FloatArray:
        """Precisions that suit the quadratic approximation with this matrix and right side."""
        for _ in range(4 * self.is_learned.any()):
            inverse = invert(matrix + self.penalty(precisions))
            effects = inverse @ right
            precisions = precisions.copy()
            for term in np.flatnonzero(self.is_learned):
                block, smoother = self.blocks[term], self.smoothers[term]
                shrunk = precisions[term] * (inverse[block, block] * smoother).sum()
                spread = effects[block] @ smoother @ effects[block]
                spread += PRIOR_EFFECTS * PRIOR_SPREAD**2
                freedom = len(smoother) - shrunk
                precisions[term] = max((freedom + PRIOR_EFFECTS) / spread, FREE_PRECISION)
        return precisions


def collapsed_design(
    terms: Sequence[Term],
    binnings: Mapping[str, Binning],
    levels: Mapping[str, IntArray],
    outcome: FloatArray,
    weight: FloatArray,
    free: Collection[Term] = (),
    shrinkage: bool = True,
) -> tuple[Design, Cells]:
    """Merge the rows that agree on every covariate of the terms: the design, and its cells."""
    names = dict.fromkeys(name for term in terms for name in term)
    cells = collapse([levels[name] for name in names], outcome, weight)
    cell_levels = {name: levels[name][cells.row] for name in names}
    design = Design.of(terms, binnings, cell_levels, len(cells.row), free=free, shrinkage=shrinkage)
    return design, cells


@dataclass(frozen=True)
class Slope:
    """A log-likelihood near a predictor: by cell, its information and its score.

    `loss` is minus the log-likelihood at any other predictor, with the same `dispersion`.
    """

    information: FloatArray
    score: FloatArray
    loss: Callable[[FloatArray], float]
    dispersion: float = 1.0


# It is given each cell's predictor, and the effective number of parameters.
Likelihood = Callable[[FloatArray, float], Slope]


@dataclass(frozen=True)
class Optimum:
    """Where scoring ended. `inverse` is that of the `information` plus the penalty."""

    design: Design
    coefficients: FloatArray
    predictor: FloatArray
    precisions: FloatArray
    information: FloatArray
    inverse: FloatArray
    dispersion: float
    parameters: float
    converged: bool

    def covariance_root(self, score_variance: FloatArray | None = None) -> FloatArray:
        """That of the design. Each cell's score has this variance, or else its information."""
        meat = self.information
        if score_variance is not None:
            meat = self.design.equations(score_variance, score_variance)[0]
        return self.design.covariance_root(self.information, meat, self.precisions)


def maximise(
    design: Design, likelihood: Likelihood, coefficients: FloatArray, steps: int = MOST_STEPS
) -> Optimum:
    """Maximise the penalised log-likelihood from these coefficients, and learn the precisions."""
    predictor, precisions = design.predictor(coefficients), design.precisions
    effective, converged = 1.0, False
    for step in range(steps):
        slope = likelihood(predictor, effective)
        matrix, gradient = design.equations(slope.information, slope.score)
        # The precisions are settled early, which leaves a concave problem to finish.
        if 1 <= step <= 6:
            precisions = design.learn(matrix, gradient + matrix @ coefficients, precisions)
        penalty = design.penalty(precisions)
        inverse = invert(matrix + penalty)
        effective = float((inverse * matrix).sum())
        move = inverse @ (gradient - penalty @ coefficients)
        shift = design.predictor(move)
        length = _step_length(slope, predictor, shift, penalty, coefficients, move)
        coefficients, predictor = coefficients + length * move, predictor + length * shift
        if step > 1 and move @ (matrix + penalty) @ move < TOLERANCE:
            converged = True
            break
    ending = slope.dispersion, effective, converged
    return Optimum(design, coefficients, predictor, precisions, matrix, inverse, *ending)


def _step_length(
    slope: Slope,
    predictor: FloatArray,
    shift: FloatArray,
    penalty: FloatArray,
    coefficients: FloatArray,
    move: FloatArray,
) -> float:
    """Halve the step while that helps: on heavy tails a full one can overshoot, or swing."""

    def objective(length: float) -> float:
        moved = coefficients + length * move
        return float(slope.loss(predictor + length * shift) + moved @ penalty @ moved / 2)

    length = min(1.0, 5 / max(float(np.abs(shift).max()), 1e-12))
    best = objective(length)
    while length > 1e-4 and (shorter := objective(length / 2)) < best:
        length, best = length / 2, shorter
    return length


def _joint_smoother(binnings: Sequence[Binning]) -> FloatArray:
    smoother = _smoother(binnings[0])
    return np.kron(smoother, _joint_smoother(binnings[1:])) if binnings[1:] else smoother


def _smoother(binning: Binning) -> FloatArray:
    """S for one covariate. Its part along the constant is absorbed by the intercept."""
    smoother = np.eye(binning.size)
    if isinstance(binning, Ranges):
        ordered = len(binning.edges) + 1
        steps = np.diff(np.eye(ordered), axis=0)
        smoother[:ordered, :ordered] = steps.T @ steps + 1 / ordered
    return smoother


def term_offsets(terms: Sequence[Term], binnings: Mapping[str, Binning]) -> IntArray:
    """Where each term's coefficients start; the last entry is their number."""
    return np.cumsum([1, *(int(np.prod([binnings[name].size for name in t])) for t in terms)])


def design_columns(
    terms: Sequence[Term],
    binnings: Mapping[str, Binning],
    levels: Mapping[str, IntArray],
    rows: int,
) -> IntArray:
    """The coefficients that apply to each row."""
    columns = np.zeros((rows, len(terms) + 1), dtype=np.uint32)
    offsets = term_offsets(terms, binnings)
    for number, (term, offset) in enumerate(zip(terms, offsets, strict=False)):
        level = levels[term[0]]
        for name in term[1:]:
            level = level * binnings[name].size + levels[name]
        columns[:, number + 1] = level + offset
    return columns
