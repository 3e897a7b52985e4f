"""The likelihood and the EM algorithm of Crevecoeur et al. (2023), section 2.1, on rating cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse, special

from runoff.models.arrays import FloatArray, IntArray, ratio
from runoff.models.counts.policy_em.book import DELAY, RatingCells, sums_by_row
from runoff.models.learners.binning import Binning
from runoff.models.learners.cells import collapse
from runoff.models.learners.glm import binomial_slope, inverse_link
from runoff.models.learners.matrices import invert, sparse_rows
from runoff.models.learners.options import Link
from runoff.models.learners.scoring import Design, Optimum, Slope, Term, maximise

# The rise of the log-likelihood at which the algorithm stops.
TOLERANCE = 1e-8
LARGEST_HAZARD = 1 - 1e-12


def reporting_probabilities(hazards: FloatArray) -> FloatArray:
    """p by delay from q, the chance of each delay from 1 on given no longer one (equation 2.3)."""
    ones = np.ones((len(hazards), 1))
    no_longer = np.cumprod((1 - hazards)[:, ::-1], axis=1)[:, ::-1]
    return np.hstack([ones, hazards]) * np.hstack([no_longer, ones])


def by_delay(levels: Mapping[str, IntArray], rows: int, delays: int) -> dict[str, IntArray]:
    """Each row repeated for each delay from 1 on."""
    repeated = {name: np.repeat(level, delays - 1) for name, level in levels.items()}
    return repeated | {DELAY: np.tile(np.arange(delays - 1), rows)}


@dataclass(frozen=True)
class Problem:
    """A book with its two designs. Parameters are one array: occurrence, then reporting.

    Cells that agree on the covariates of reporting share a `pattern`, and the reporting design
    has a row for each pattern and delay.
    """

    book: RatingCells
    link: Link
    occurrence: Design
    reporting: Design
    pattern: IntArray

    @classmethod
    def of(
        cls,
        book: RatingCells,
        link: Link,
        terms: tuple[Sequence[Term], Sequence[Term]],
        binnings: Mapping[str, Binning],
        free: Sequence[Term] = (),
        shrinkage: bool = False,
    ) -> "Problem":
        """The problem with these terms of occurrence and of reporting."""
        cells, delays = book.counts.shape
        names = sorted({name for term in terms[1] for name in term} - {DELAY})
        patterns = collapse([book.levels[name] for name in names], book.exposure, book.exposure)
        count = len(patterns.row)
        levels = by_delay({name: book.levels[name][patterns.row] for name in names}, count, delays)
        design = partial(Design.of, free=free, shrinkage=shrinkage)
        occurrence = design(terms[0], binnings, book.levels, cells)
        reporting = design(terms[1], binnings, levels, count * (delays - 1))
        return cls(book, link, occurrence, reporting, patterns.of_row)

    def with_precisions(self, occurrence: FloatArray, reporting: FloatArray) -> "Problem":
        """The problem with its penalties fixed, as they must be for EM to climb."""
        return replace(
            self,
            occurrence=self.occurrence.with_precisions(occurrence),
            reporting=self.reporting.with_precisions(reporting),
        )

    def split(self, parameters: FloatArray) -> list[FloatArray]:
        """The coefficients of occurrence, and of reporting."""
        return np.split(parameters, [self.occurrence.size])

    def hazards(self, reporting: FloatArray) -> FloatArray:
        """q, patterns by delays from 1 on."""
        chance = inverse_link(self.link, self.reporting.predictor(reporting))
        shape = self.pattern.max() + 1, self.book.counts.shape[1] - 1
        return chance.clip(1e-300, LARGEST_HAZARD).reshape(shape)

    def probabilities(self, reporting: FloatArray) -> FloatArray:
        """p, cells by delays."""
        return reporting_probabilities(self.hazards(reporting))[self.pattern]

    def expected(self, parameters: FloatArray) -> FloatArray:
        """The mean number of claims, cells by delays."""
        occurrence, reporting = self.split(parameters)
        intensity = self.book.exposure * np.exp(self.occurrence.predictor(occurrence))
        return intensity[:, None] * self.probabilities(reporting)

    def log_likelihood(self, parameters: FloatArray) -> float:
        """Equation 2.1 for the cells' counts, less the penalties."""
        observed = self.book.observed
        mean, counts = self.expected(parameters)[observed], self.book.counts[observed]
        value = (special.xlogy(counts, mean) - mean - special.gammaln(counts + 1)).sum()
        designs = self.occurrence, self.reporting
        for design, beta in zip(designs, self.split(parameters), strict=True):
            value -= beta @ design.penalty(design.precisions) @ beta / 2
        return float(value)

    def fit_occurrence(
        self, counts: FloatArray, exposure: FloatArray, start: FloatArray, steps: int = 60
    ) -> Optimum:
        """The Poisson regression of these counts by cell."""

        def loss(predictor: FloatArray) -> float:
            return float(exposure @ np.exp(predictor) - counts @ predictor)

        def likelihood(predictor: FloatArray, _parameters: float) -> Slope:
            mean = exposure * np.exp(predictor)
            return Slope(mean, counts - mean, loss)

        return maximise(self.occurrence, likelihood, start, steps)

    def binomials(self, counts: FloatArray, known: np.ndarray) -> tuple[FloatArray, FloatArray]:
        """By row of the reporting design, the claims with its delay and with no longer one."""
        events = sums_by_row(self.pattern, counts * known)
        trials = sums_by_row(self.pattern, counts.cumsum(axis=1) * known)
        return events[:, 1:].ravel(), trials[:, 1:].ravel()

    def fit_reporting(
        self, counts: FloatArray, known: np.ndarray, start: FloatArray, steps: int = 60
    ) -> tuple[FloatArray, FloatArray]:
        """The binomial regression of equation 2.4 on the `known` counts, and its precisions."""
        if counts.shape[1] == 1:
            return start, self.reporting.precisions
        events, trials = self.binomials(counts, known)
        share = ratio(events, trials)
        best = maximise(
            self.reporting,
            lambda predictor, _: binomial_slope(self.link, share, trials, predictor),
            start,
            steps,
        )
        return best.coefficients, best.precisions

    def given_reporting(self, reporting: FloatArray, start: FloatArray) -> Optimum:
        """Occurrence from the reported claims alone, each cell's exposure thinned to match."""
        seen = (self.probabilities(reporting) * self.book.observed).sum(axis=1)
        return self.fit_occurrence(self.book.counts.sum(axis=1), self.book.exposure * seen, start)

    def step(self, parameters: FloatArray) -> FloatArray:
        """One EM step. The M step is one scoring step in each regression, not a full fit."""
        book, (occurrence, reporting) = self.book, self.split(parameters)
        # E step: impute the unreported counts. M step: occurrence, then reporting (equation 2.4).
        completed = np.where(book.observed, book.counts, self.expected(parameters))
        return np.append(
            self.fit_occurrence(completed.sum(axis=1), book.exposure, occurrence, 1).coefficients,
            self.fit_reporting(completed, np.ones(1), reporting, 1)[0],
        )

    def gradients(self, parameters: FloatArray, weight: FloatArray) -> sparse.csr_array:
        """By cell, the derivative of its expected claims, summed over delays with these weights."""
        reporting = self.split(parameters)[1]
        mean, hazards = self.expected(parameters) * weight, self.hazards(reporting)
        predictor = self.reporting.predictor(reporting).reshape(hazards.shape)
        # dq/dη over q(1 - q): a longer delay's hazard takes from all the shorter ones.
        slope = np.ones_like(hazards) if self.link == "logit" else np.exp(predictor) / hazards
        by_row = (mean[:, 1:] - hazards[self.pattern] * mean.cumsum(axis=1)[:, 1:]) * slope[
            self.pattern
        ]
        rows = self.pattern[:, None] * hazards.shape[1] + np.arange(hazards.shape[1])
        by_hazard = sparse_rows(rows, by_row, hazards.size) @ self.reporting.indicators()
        by_intensity = sparse.diags_array(mean.sum(axis=1)) @ self.occurrence.indicators()
        return sparse.hstack([by_intensity, by_hazard], format="csr")

    def covariance(self, parameters: FloatArray) -> FloatArray:
        """The inverse information of the observed data, which EM itself never sees.

        The likelihood factors into each cell's reported total, which is Poisson, and the
        binomials of its delays.
        """
        book, size = self.book, self.occurrence.size
        mean = self.expected(parameters) * book.observed
        slopes = self.gradients(parameters, book.observed * 1.0)
        weights = sparse.diags_array(1 / np.maximum(mean.sum(axis=1), 1e-300))
        information = (slopes.T @ weights @ slopes).toarray()
        trials = self.binomials(mean, book.observed)[1]
        predictor = self.reporting.predictor(self.split(parameters)[1])
        binomial = binomial_slope(self.link, trials * 0, trials, predictor).information
        information[size:, size:] += self.reporting.equations(binomial, binomial)[0]
        information[size:, size:] += self.reporting.penalty(self.reporting.precisions)
        information[:size, :size] += self.occurrence.penalty(self.occurrence.precisions)
        return invert(information)


def first_guess(problem: Problem) -> tuple[Problem, FloatArray]:
    """Reporting from the delays seen, then occurrence given that. It also settles the penalties."""
    book = problem.book
    start = problem.reporting.start(-2.0)
    reporting, precisions = problem.fit_reporting(book.counts, book.observed, start)
    start = problem.occurrence.start(np.log(book.counts.sum() / book.exposure.sum()))
    occurrence = problem.given_reporting(reporting, start)
    fixed = problem.with_precisions(occurrence.precisions, precisions)
    return fixed, np.append(occurrence.coefficients, reporting)


def expectation_maximisation(
    problem: Problem, parameters: FloatArray, iterations: int
) -> tuple[FloatArray, list[float]]:
    """The estimate, and the log-likelihood at the start and after each iteration.

    Where most claims are unreported, plain EM is slow. So, unlike the paper's, an iteration takes
    two steps and extrapolates along them (Varadhan and Roland 2008), if that does better.
    """
    trace = [problem.log_likelihood(parameters)]
    for _ in range(iterations):
        once = problem.step(parameters)
        twice = problem.step(once)
        best, value = twice, problem.log_likelihood(twice)
        first, second = once - parameters, twice - 2 * once + parameters
        length = np.linalg.norm(first) / max(float(np.linalg.norm(second)), 1e-300)
        while length > 1:
            extrapolation = 2 * length * first + length**2 * second
            if np.abs(extrapolation).max() < 2:
                landed = problem.step(parameters + extrapolation)
                if (reached := problem.log_likelihood(landed)) > value:
                    best, value = landed, reached
                    break
            length /= 4
        parameters = best
        trace.append(value)
        if has_converged(trace):
            break
    return parameters, trace


def has_converged(trace: Sequence[float]) -> bool:
    """Whether the last iteration gained next to nothing."""
    return trace[-1] - trace[-2] < TOLERANCE + 1e-12 * abs(trace[-1])
