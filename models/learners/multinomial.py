"""A multinomial logit on binned covariates, whose effects are shrunk as the GLM's are.

The log-odds of the classes are `intercept + basis @ score`, where the score is the sum of a row
of effects for each covariate's level. A basis of full rank gives the usual model; a narrower one
lets many ordered classes share a few effects.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from runoff.models.arrays import FloatArray, IntArray, StoredArray
from runoff.models.component import Learned
from runoff.models.learners.binning import Binning
from runoff.models.learners.cells import normal_equations
from runoff.models.learners.matrices import invert, sparse_rows
from runoff.models.learners.scoring import Design, collapsed_design, term_offsets

MOST_STEPS = 40
TOLERANCE = 0.01
PAIRS = 100


class Multinomial(Learned):
    """A fitted model of the classes that occurred, whose codes are `classes`.

    `shifts` holds draws of the parameters' error, intercepts first, each used with both signs.
    They are stored in place of the covariance, which is larger.
    """

    covariates: tuple[str, ...]
    binnings: dict[str, Binning]
    classes: tuple[int, ...]
    basis: StoredArray
    intercept: StoredArray
    effects: StoredArray
    shifts: StoredArray
    effective_parameters: float
    converged: bool

    @property
    def offsets(self) -> IntArray:
        """Where each covariate's rows of effects start. Row 0 holds zeros."""
        return term_offsets([(name,) for name in self.covariates], self.binnings)

    def margins(self, levels: Mapping[str, IntArray], rows: int) -> FloatArray:
        """The log-odds, rows by classes."""
        score = np.zeros((rows, self.basis.shape[1]))
        for name, offset in zip(self.covariates, self.offsets, strict=False):
            score += self.effects[offset:].take(levels[name], axis=0)
        return self.intercept + score @ self.basis.T

    def errors(self, count: int) -> tuple[FloatArray, FloatArray]:
        """Errors of the intercepts and of the effects, in mirrored pairs. A lone draw has none."""
        draw = np.arange(count)
        sign = (1 - 2 * (draw % 2)) * (count > 1)
        shifts = self.shifts[draw // 2 % len(self.shifts)] * sign[:, None]
        intercepts, effects = np.split(shifts, [len(self.classes)], axis=1)
        return intercepts, effects.reshape(count, *self.effects.shape[::-1]).transpose(0, 2, 1)


def fit_multinomial(
    binnings: Mapping[str, Binning],
    levels: Mapping[str, IntArray],
    outcome: IntArray,
    basis: FloatArray | None = None,
    *,
    shrinkage: bool = True,
    seed: int = 0,
    offset: tuple[IntArray, FloatArray] | None = None,
) -> Multinomial:
    """Maximise the log-likelihood, less the GLM's penalty on each covariate in each direction.

    `basis` has a row for each class that occurs; by default the first class is the reference.
    Models that are simulated together need different seeds, or their errors would be alike.
    An `offset` is each row's group, and known log-odds by group and by the code of a class.
    """
    classes, code = np.unique(outcome, return_inverse=True)
    if basis is None or len(classes) == 1:
        basis = np.eye(len(classes), max(len(classes) - 1, 1), k=-1)
    used = dict(binnings) if len(classes) > 1 else {}
    ones = np.ones(len(code))
    terms = [(name,) for name in used]
    single, cells = collapsed_design(terms, used, levels, ones, ones, shrinkage=shrinkage)
    group, known = offset or (np.zeros(len(code), np.int64), np.zeros((1, classes[-1] + 1)))
    table = _Table.of(single, cells.of_row, code, basis, group, known[:, classes])
    prior = _stacked(single, len(classes), basis.shape[1])
    precisions = prior.precisions
    # The first intercept, and the effects' row of zeros, are held where they start.
    pinned = np.zeros(prior.size)
    pinned[[0, *range(len(classes), prior.size, table.width)]] = 1e10

    parameters, converged = np.zeros(prior.size), False
    totals = table.counts.sum(axis=1)
    parameters[: len(classes)] = np.log(totals / totals[0])
    loss, probability = table.evaluate(parameters)
    for step in range(MOST_STEPS):
        matrix, gradient = table.derivatives(probability)
        matrix += np.diag(pinned)
        right = gradient + matrix @ parameters
        # The precisions are settled early, which leaves a concave problem to finish.
        if step in (1, 3):
            precisions = prior.learn(matrix, right, precisions)
        penalty = prior.penalty(precisions)
        root = linalg.cholesky(matrix + penalty, check_finite=False)
        move = linalg.cho_solve((root, False), right, check_finite=False) - parameters
        before = loss + parameters @ penalty @ parameters / 2
        for length in 0.5 ** np.arange(20):
            moved = parameters + length * move
            loss, probability = table.evaluate(moved)
            if loss + moved @ penalty @ moved / 2 <= before + 1e-9:
                break
        parameters = moved
        if step >= 3 and move @ (matrix + penalty) @ move < TOLERANCE:
            converged = True
            break

    noise = np.random.default_rng(seed).standard_normal((prior.size, PAIRS))
    if shrinkage:
        shifts = linalg.solve_triangular(root, noise, check_finite=False).T.round(3)
    else:
        shifts = (prior.covariance_root(matrix, matrix, precisions) @ noise).T.round(3)
    intercept, effects = table.unpack(parameters)
    return Multinomial(
        covariates=tuple(used),
        binnings=used,
        classes=tuple(classes.tolist()),
        basis=basis,
        intercept=intercept,
        effects=effects,
        shifts=shifts,
        effective_parameters=np.vdot(invert(matrix + penalty), matrix) - np.count_nonzero(pinned),
        converged=converged,
    )


def _stacked(single: Design, classes: int, rank: int) -> Design:
    """The prior of one direction's effects, repeated for each direction after the intercepts."""
    starts = classes + single.size * np.arange(rank)
    return replace(
        single,
        size=classes + single.size * rank,
        blocks=[slice(at + each.start, at + each.stop) for at in starts for each in single.blocks],
        smoothers=single.smoothers * rank,
        is_learned=np.tile(single.is_learned, rank),
        precisions=np.tile(single.precisions, rank),
    )


@dataclass(frozen=True)
class _Table:
    """Rows collapsed to cells. Parameters are the intercepts, then each direction's effects."""

    columns: IntArray
    indicators: sparse.csr_array
    counts: FloatArray  # classes by cells
    basis: FloatArray
    offset: FloatArray  # classes by cells

    @classmethod
    def of(
        cls,
        single: Design,
        cell: IntArray,
        code: IntArray,
        basis: FloatArray,
        group: IntArray,
        known: FloatArray,
    ) -> "_Table":
        pairs, cell = np.unique(cell.astype(np.int64) * len(known) + group, return_inverse=True)
        columns = np.ascontiguousarray(single.columns[pairs // len(known), 1:])
        cells, indicators = len(columns), sparse_rows(columns, np.ones(columns.shape), single.size)
        counts = np.bincount(code * cells + cell, minlength=len(basis) * cells)
        offset = np.ascontiguousarray(known[pairs % len(known)].T)
        return cls(columns, indicators, counts.reshape(-1, cells).astype(np.float64), basis, offset)

    @property
    def width(self) -> int:
        return int(self.indicators.shape[1])

    def unpack(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        classes = len(self.basis)
        return parameters[:classes], parameters[classes:].reshape(-1, self.width).T

    def evaluate(self, parameters: FloatArray) -> tuple[float, FloatArray]:
        """Minus the log-likelihood, and the probabilities."""
        intercept, effects = self.unpack(parameters)
        margins = intercept[:, None] + self.basis @ (self.indicators @ effects).T + self.offset
        margins -= margins.max(axis=0)
        odds = np.exp(margins)
        total = odds.sum(axis=0)
        loss = self.counts.sum(axis=0) @ np.log(total) - np.vdot(self.counts, margins)
        return float(loss), odds / total

    def derivatives(self, probability: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The information matrix and the score."""
        (classes, rank), width = self.basis.shape, self.width
        rows = self.counts.sum(axis=0)
        expected, centre = probability * rows, self.basis.T @ probability
        residual = self.counts - expected
        matrix = np.zeros((classes + rank * width,) * 2)
        matrix[:classes, :classes] = np.diag(expected.sum(axis=1)) - expected @ probability.T
        blocks = [slice(classes + r * width, classes + (r + 1) * width) for r in range(rank)]
        scores = [residual.sum(axis=1)]
        for r, block in enumerate(blocks):
            leverage = expected * (self.basis[:, [r]] - centre[r])
            matrix[block, :classes] = self.indicators.T @ leverage.T
            matrix[:classes, block] = matrix[block, :classes].T
            response = self.basis[:, r] @ residual
            for other in range(r + 1):
                weight = self.basis[:, other] @ leverage
                part, score = normal_equations(self.columns, width, weight, response)
                matrix[block, blocks[other]] = matrix[blocks[other], block] = part
            scores.append(score)
        return matrix, np.concatenate(scores)
