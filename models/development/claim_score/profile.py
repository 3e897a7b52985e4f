"""The jump and the cap of a score by profile likelihood, and the test that allows for them.

The likelihood is that of section 2.6 of the paper. The search and the test are our own.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize, sparse, stats

from runoff.models.arrays import FloatArray, sums_by
from runoff.models.development.claim_score.features.scores import HistoryTree, Kind, Rule
from runoff.models.learners.binning import FEWEST_A_LEVEL
from runoff.models.learners.regression import LINEAR_PRECISION, Estimate, RowDesign
from runoff.models.simulation.streams import generator

# Jumps, as the rise in an ordinary interval with payments, against a fall of 1 in one without.
RISES = np.geomspace(0.1, 30, 6)
# Caps, as the share of the rows with earlier payments that are below them.
CAPPED_FROM = (0.1, 0.35, 0.6, 0.8, 0.93, 1.0)
MOST_ROUNDS, LEAST_GAIN = 6, 0.02
NULL_DRAWS, NEGLIGIBLE = 20_000, 1e-4


@dataclass(frozen=True)
class RuleSearch:
    """The rules of one kind that some histories allow. A given jump or cap is held fixed.

    `ordinary_count` is the mean number of payments in the intervals that have any.
    A point is the logarithm of the jump, and that of the cap as a number of jumps.
    """

    kind: Kind
    histories: HistoryTree
    ordinary_count: float
    jump: float | None = None
    cap: float | None = None

    @property
    def parameters(self) -> int:
        """How many of the jump and the cap are estimated."""
        return (self.jump is None) + (self.cap is None)

    def rule(self, point: FloatArray) -> Rule:
        """The rule at a point."""
        jump = self.jump or math.exp(point[0])
        return Rule(kind=self.kind, jump=jump, cap=self.cap or jump * math.exp(point[1]))

    def scores(self, point: FloatArray) -> FloatArray:
        """Each history's score under the rule at a point."""
        return self.histories.scores(self.rule(point))

    @cached_property
    def grid(self) -> FloatArray:
        """Points that span all the rules worth telling apart. The search stays within them."""
        jumps = RISES / self.ordinary_count
        # Under so large a jump the intervals without payments count for nothing.
        rises = self.histories.scores(Rule(kind=self.kind, jump=1e9, cap=math.inf)) / 1e9
        rises = rises[self.histories.of_row]
        rises = np.sort(rises[rises > 1e-6])
        # Enough rows reach the highest cap that no forecast rests on a few extreme claims.
        caps = np.quantile(rises[: max(len(rises) - FEWEST_A_LEVEL, 1)], CAPPED_FROM)
        caps = np.unique(np.append(caps, caps[0] / 4))
        axes = (jumps[:1] if self.jump else jumps, caps[:1] if self.cap else caps)
        return np.log(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2))


@dataclass(frozen=True)
class Profiled:
    """The best rule and its fit. `grid_ratio` is the likelihood ratio at the best grid point."""

    rule: Rule
    fit: Estimate
    grid_ratio: float


class _ProfileLikelihood:
    """The profile likelihood of any score, as one scoring step from a fit would find it."""

    def __init__(self, histories: HistoryTree, fit: Estimate, plain: RowDesign) -> None:
        predictor = fit.optimum.predictor
        weight, score = fit.family.slopes(predictor)
        working = weight * predictor + score
        matrix, right = plain.equations(weight, working)
        self.inverse = linalg.pinvh(matrix + plain.penalty(fit.optimum.precisions), rtol=1e-14)
        residual = working - weight * plain.predictor(self.inverse @ right)
        self.weight, self.residual = (
            sums_by(histories.of_row, weight),
            sums_by(histories.of_row, residual),
        )
        by_cell = sparse.csr_array((weight, (plain.cell, histories.of_row)))
        self.by_level = plain.indicators().T.tocsr() @ by_cell

    def gain(self, scores: FloatArray) -> float:
        """Twice the log-likelihood that these scores add to the other covariates."""
        overlap = self.by_level @ scores
        information = self.weight @ scores**2 - overlap @ self.inverse @ overlap
        return float((scores @ self.residual) ** 2 / (max(information, 0) + LINEAR_PRECISION))

    def correlation(self, scores: FloatArray) -> FloatArray:
        """That of the t statistics of several scores, one in each row, if none has an effect."""
        overlap = self.by_level @ scores.T
        covariance = scores * self.weight @ scores.T - overlap.T @ self.inverse @ overlap
        spread = np.sqrt(np.maximum(np.diag(covariance), 0) + LINEAR_PRECISION)
        return covariance / np.outer(spread, spread)


def profile(search: RuleSearch, without: Estimate) -> Profiled:
    """Maximise the likelihood over the jump and the cap, with the coefficients profiled out.

    The likelihood has kinks and can have several peaks, so a grid comes first. Each round then
    searches the quadratic approximation at the best fit so far, and refits at the point it finds.
    """
    histories = search.histories
    point = _best_on_grid(search, _ProfileLikelihood(histories, without, without.design))
    fit = without.with_linear(search.scores(point)[histories.of_row])
    grid_ratio = max(2 * (fit.penalised - without.penalised), 0.0)
    for number in range(MOST_ROUNDS if search.parameters else 0):
        likelihood = _ProfileLikelihood(histories, fit, without.design)
        moved = _climb(search, likelihood, point if number else _best_on_grid(search, likelihood))
        scores = search.scores(moved)
        if likelihood.gain(scores) - likelihood.gain(search.scores(point)) < LEAST_GAIN:
            break
        refit = fit.with_linear(scores[histories.of_row])
        if refit.penalised < fit.penalised:
            break
        point, fit = moved, refit
    return Profiled(search.rule(point), fit, grid_ratio)


def _best_on_grid(search: RuleSearch, likelihood: _ProfileLikelihood) -> FloatArray:
    return max(search.grid, key=lambda point: likelihood.gain(search.scores(point)))


def _climb(search: RuleSearch, likelihood: _ProfileLikelihood, start: FloatArray) -> FloatArray:
    low, high = search.grid.min(axis=0), search.grid.max(axis=0)
    inwards = np.where(start > (low + high) / 2, -0.3, 0.3)
    found = optimize.minimize(
        lambda point: -likelihood.gain(search.scores(np.clip(point, low, high))),
        start,
        method="Nelder-Mead",
        options={
            "initial_simplex": np.vstack([start, start + np.diag(inwards)]),
            "xatol": 0.01,
            "fatol": LEAST_GAIN,
            "maxfev": 80,
        },
    )
    return np.clip(found.x, low, high)


def p_value(search: RuleSearch, without: Estimate, grid_ratio: float) -> float:
    """The chance of so large a likelihood ratio on the grid, if the score has no effect.

    Without an effect the jump and the cap mean nothing, so the ratio is not chi-squared (Davies
    1987). It is the largest square of correlated normals, one per grid point, and those are drawn
    (Hansen 1996). Where even Bonferroni's bound is negligible, that is given.
    """
    single = float(stats.chi2.sf(grid_ratio, 1))
    bound = len(search.grid) * single
    if bound < NEGLIGIBLE or len(search.grid) == 1:
        return bound
    scores = np.stack([search.scores(point) for point in search.grid])
    likelihood = _ProfileLikelihood(search.histories, without, without.design)
    values, vectors = linalg.eigh(likelihood.correlation(scores))
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    normals = generator(0, "score test").standard_normal((NULL_DRAWS, len(values))) @ root
    return float(np.clip(((normals**2).max(axis=1) >= grid_ratio).mean(), single, bound))
