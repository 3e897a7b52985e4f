"""`policy-em`: the occurrence and reporting model of Crevecoeur et al. (2023), section 2.1."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import polars as pl
from scipy import sparse

from runoff.data_contracts.errors import ModelError, SettingsError
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, StoredArray, ratio, sums_by
from runoff.models.counts.donors import like_late_reports
from runoff.models.counts.policy_em import em
from runoff.models.counts.policy_em.book import (
    DELAY,
    PERIOD,
    TIMING,
    TIMINGS,
    Link,
    RatingCells,
    origins_and_delays,
    rating_cells,
    rating_values,
)
from runoff.models.counts.policy_em.claims import unreported_on_policies
from runoff.models.counts.policy_em.exhibits import effects_exhibit, fit_exhibit, relativities
from runoff.models.counts.policy_em.options import PolicyEmRecipe
from runoff.models.counts.reporting_speed import CalendarCounts, Replay, reports_within
from runoff.models.counts.square import Square
from runoff.models.exhibit import Exhibit
from runoff.models.features.terms import expand_terms
from runoff.models.forecast import Simulation
from runoff.models.learners.binning import Binning, Ranges, learn_binning
from runoff.models.learners.glm import Effects
from runoff.models.learners.matrices import symmetric_root
from runoff.models.learners.scoring import Term
from runoff.models.recipe import BaseRecipe
from runoff.models.simulation.streams import generator
from runoff.models.unreported import Unreported, overdispersed_counts

LEAST_LINKED_SHARE = 0.5
MOST_COUNTS = 30_000_000
MOST_LOG_VARIANCE = 2.0


class PolicyFit(CalendarCounts):
    """Occurrence and reporting, with their penalties' precisions and the trace of the likelihood.

    `delay_shares` is the portfolio's distribution of the delay, and `exposures` that of each level.
    """

    kind = "policy-em"

    grid: str
    claims_by: Link
    link: Literal["logit", "cloglog"]
    binnings: dict[str, Binning]
    occurrence: Effects
    reporting: Effects
    precisions: tuple[StoredArray, StoredArray]
    dispersion: float
    trace: tuple[float, ...]
    delay_shares: tuple[float, ...]
    exposures: dict[str, tuple[float, ...]]
    period_ends: tuple[str, ...]

    def parameters(self) -> dict[str, str]:
        terms = {"occurrence": self.occurrence.terms, "reporting": self.reporting.terms}
        named = {name: ", ".join(map("*".join, each)) for name, each in terms.items()}
        return {"grid": self.grid, "claims_by": self.claims_by, "link": self.link, **named}

    def metrics(self) -> dict[str, float]:
        return super().metrics() | {
            "log_likelihood": self.trace[-1],
            "iterations": len(self.trace) - 1,
            "dispersion": self.dispersion,
            "longest_delay_periods": len(self.delay_shares) - 1,
        }

    def exhibits(self) -> tuple[Exhibit, ...]:
        frequency = "Claims per unit of exposure, the unreported ones included."
        lateness = "Above 1, claims are reported later."
        occurrence, reporting = (
            relativities(effects, self.exposures, self.period_ends)
            for effects in (self.occurrence, self.reporting)
        )
        return (
            *effects_exhibit("policy-em-frequency", "Claim frequency", frequency, occurrence),
            *effects_exhibit("policy-em-reporting", "Late reporting", lateness, reporting),
            fit_exhibit(self.delay_shares, self.trace, self.grid),
            *super().exhibits(),
        )

    def applied_to(self, snapshot: Snapshot) -> tuple[em.Problem, FloatArray]:
        """The problem and its parameters. Occurrence follows the snapshot's own counts."""
        grid, delays = Grid.parse(self.grid), len(self.delay_shares)
        book = rating_cells(snapshot, grid, self.claims_by, self.binnings, delays)
        terms = self.occurrence.terms, self.reporting.terms
        problem = em.Problem.of(book, self.link, terms, self.binnings).with_precisions(
            *self.precisions
        )
        reporting = self.reporting.coefficients
        occurrence = problem.given_reporting(reporting, self.occurrence.coefficients).coefficients
        return problem, np.append(occurrence, reporting)

    def draw_steady(
        self, recipe: BaseRecipe, snapshot: Snapshot, simulation: Simulation
    ) -> Unreported:
        problem, parameters = self.applied_to(snapshot)
        book, grid = problem.book, Grid.parse(self.grid)
        inside, outside = expected_unreported(problem, parameters)
        expected = book.by_origin(inside) + outside
        rng = generator(simulation.seed, "policy-em")
        means = np.tile(expected.sum(axis=1), (simulation.paths, 1))
        if recipe.parameter_uncertainty:
            covariance = _relative_covariance(problem, parameters, inside, outside)
            means *= _lognormal(self.dispersion * covariance, simulation.paths, rng)
        counts = overdispersed_counts(means, self.dispersion, rng)
        if self.claims_by == "none":
            return like_late_reports(snapshot, grid, expected, counts)
        rated = {name: self.binnings[name] for name in book.levels}
        unreported = unreported_on_policies(snapshot, grid, book, rated, (inside, outside), counts)
        return unreported if recipe.diagnostics else replace(unreported, by_policy=None)


def fit(recipe: PolicyEmRecipe, snapshot: Snapshot, grid: Grid) -> PolicyFit:
    """Link the claims to the policies, and fit occurrence and reporting together."""
    settings = recipe.policy_em
    claims_by, notes = _choose_link(snapshot, grid)
    terms, binnings = _design(recipe, snapshot, grid, claims_by)
    book = rating_cells(snapshot, grid, claims_by, binnings, 1)
    delays = _delays(snapshot, grid, book, settings.max_delay)
    if len(book.origin) * delays > MOST_COUNTS:
        raise ModelError(
            f"{len(book.origin):,} rating cells with {delays:,} delays would not fit in memory. "
            "List fewer covariates in [model.policy_em], set its max_delay, or use a longer grid."
        )
    binnings[DELAY] = Ranges(edges=tuple(np.arange(delays - 2) + 0.5))
    book = rating_cells(snapshot, grid, claims_by, binnings, delays)
    if not book.counts.any():
        raise ModelError(
            'No claim has its accident on or after complete_from, so "policy-em" has no counts to '
            "learn from. Choose a later valuation date, or change complete_from in [ledger]."
        )
    is_plain = [*terms[0], *terms[1]] == [(PERIOD,), (DELAY,)]
    free_periods = is_plain if settings.free_periods is None else settings.free_periods
    free = [(DELAY,), *[(PERIOD,)] * free_periods]
    shrinkage = recipe.shrinkage and not (is_plain and free_periods)
    problem = em.Problem.of(book, settings.link, terms, binnings, free, shrinkage)
    problem, start = em.first_guess(problem)
    parameters, trace = em.expectation_maximisation(problem, start, settings.max_iterations)

    expected = problem.expected(parameters)
    dispersion, converged = _dispersion(book, expected), em.has_converged(trace)
    covariance = dispersion * problem.covariance(parameters)
    parts = slice(problem.occurrence.size), slice(problem.occurrence.size, None)
    occurrence, reporting = (
        Effects(
            terms=design.terms,
            binnings=design.binnings,
            coefficients=parameters[part],
            covariance_root=symmetric_root(covariance[part, part]),
            effective_parameters=float(design.size - len(design.terms)),
            converged=converged,
        )
        for design, part in zip((problem.occurrence, problem.reporting), parts, strict=True)
    )
    if not converged:
        notes.append('"policy-em" did not converge. Raise max_iterations in [model.policy_em].')
    if claims_by != "none" and (outside := int(book.outside.sum())):
        notes.append(
            f"{outside:,} claims have no policy or exposure on file, or precede complete_from. "
            "Their late reports follow the portfolio's delays, and belong to no policy."
        )
    ends = grid.ends(snapshot.as_of, np.arange(1 - len(book.outside), 1))
    steady = PolicyFit(
        grid=str(grid),
        claims_by=claims_by,
        link=settings.link,
        binnings=binnings,
        occurrence=occurrence,
        reporting=reporting,
        precisions=(problem.occurrence.precisions, problem.reporting.precisions),
        dispersion=dispersion,
        trace=tuple(trace),
        delay_shares=tuple(expected.sum(axis=0) / expected.sum()),
        exposures={
            name: tuple(sums_by(level, book.exposure, binnings[name].size))
            for name, level in book.levels.items()
        },
        period_ends=tuple(map(str, ends)),
        notes=tuple(notes),
    )
    return steady.with_speed(
        recipe, snapshot, grid, _replay(snapshot, grid, book.by_origin(expected))
    )


def _replay(snapshot: Snapshot, grid: Grid, fitted: FloatArray) -> Replay:
    """Each origin's reports so far, carried on by the fitted delays of its own mix of policies."""
    pattern = np.where(fitted.any(axis=1, keepdims=True), fitted, fitted.sum(axis=0))
    actual = Square.of_claims(snapshot.as_of, grid, snapshot.claims).resized(*pattern.shape)

    def replay(back: int, ahead: int) -> FloatArray:
        seen = actual.period[:-back] <= -back
        so_far, share = (each[:-back].sum(axis=1, where=seen) for each in (actual.total, pattern))
        return ratio(so_far, share) * reports_within(pattern[:-back], ahead)

    return replay


def _choose_link(snapshot: Snapshot, grid: Grid) -> tuple[Link, list[str]]:
    """How claims find their cells, and a note if the policies cannot be used."""
    fallback = '"policy-em" counts by accident period alone, as the chain ladder does'
    if snapshot.policies is None or not (snapshot.policies["exposure"] > 0).any():
        return "none", [
            f"The ledger has no policies, so {fallback}. Add policies.csv, or name a table of "
            "exposures by year in [exposure]."
        ]
    rows = rating_values(snapshot, "policy_id")[1]
    link: Link = "policy_id" if rows is not None and (rows >= 0).any() else "covariates"
    periods = {PERIOD: Ranges(edges=())}
    book, whole = (rating_cells(snapshot, grid, each, periods, 1) for each in (link, "none"))
    is_long_enough = 2 * _delays(snapshot, grid, book, None) > _delays(snapshot, grid, whole, None)
    if book.counts.sum() >= LEAST_LINKED_SHARE * whole.counts.sum() and is_long_enough:
        return link, []
    return "none", [
        f"The policies cover only {book.counts.sum():,.0f} of {snapshot.claims.height:,} claims, "
        f"too little of the history, so {fallback}. Add the earlier policies."
    ]


def _delays(snapshot: Snapshot, grid: Grid, book: RatingCells, longest: int | None) -> int:
    """The number of delays that the book's periods can show, 0 included."""
    origin, delay, _ = origins_and_delays(snapshot, grid)
    seen = int(delay[origin >= book.origin.min()].max(initial=0))
    return 1 + min(seen, longest or seen)


def _design(
    recipe: PolicyEmRecipe, snapshot: Snapshot, grid: Grid, link: Link
) -> tuple[tuple[list[Term], list[Term]], dict[str, Binning]]:
    """The terms of occurrence and of reporting, and the binning of each covariate in them."""
    settings, (values, rows) = recipe.policy_em, rating_values(snapshot, link)
    if taken := sorted({*values} & {PERIOD, TIMING, DELAY} | {n for n in values if "*" in n}):
        raise SettingsError(
            f'The policies have a column "{taken[0]}", which "policy-em" would misread. Rename it.'
        )
    # Levels are learned on the claims: a level needs claims, however few policies hold them.
    binnings: dict[str, Binning] = {
        name: learn_binning(column if rows is None else column.filter(rows >= 0))
        for name, column in values.items()
    }
    timing = [TIMING] if link == "policy_id" else []
    rated = [name for name in values if _varies(binnings[name], values[name])]
    wanted = {
        "occurrence": [PERIOD, *rated] if settings.occurrence is None else settings.occurrence,
        "reporting": [*rated, *timing * bool(rated)]
        if settings.reporting is None
        else settings.reporting,
    }
    known = {"occurrence": [PERIOD, *values], "reporting": [DELAY, PERIOD, *timing, *values]}
    wanted["reporting"] = [DELAY, *wanted["reporting"]]
    occurrence, reporting = (
        _terms(wanted[name], known[name], f"[model.policy_em] {name}") for name in wanted
    )
    origins = origins_and_delays(snapshot, grid)[2]
    binnings |= {PERIOD: Ranges(edges=tuple(np.arange(1 - origins, 0) + 0.5)), TIMING: TIMINGS}
    used = {PERIOD, *(name for term in (*occurrence, *reporting) for name in term)}
    return (occurrence, reporting), {name: each for name, each in binnings.items() if name in used}


def _varies(binning: Binning, values: pl.Series) -> bool:
    return bool(np.ptp(binning.levels(values.drop_nulls()))) if values.count() else False


def _terms(wanted: Sequence[str], known: Sequence[str], where: str) -> list[Term]:
    return [tuple(text.split("*")) for text in expand_terms(wanted, known, where)]


def expected_unreported(
    problem: em.Problem, parameters: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Unreported claims by cell and delay, and those outside the cells by origin and delay."""
    book, expected = problem.book, problem.expected(parameters)
    shares = expected.sum(axis=0) / expected.sum()
    is_past = np.arange(len(shares)) < np.arange(len(book.outside), 0, -1)[:, None]
    occurred = book.outside / np.maximum(is_past @ shares, 1e-9)
    return expected * ~book.observed, np.outer(occurred, shares) * ~is_past


def _dispersion(book: RatingCells, expected: FloatArray) -> float:
    """Pearson's estimate on the triangle: shocks that all policies share show only there."""
    mean, counts = book.by_origin(expected * book.observed), book.by_origin(book.counts)
    cells, large = (mean > 0).sum(), mean >= 1
    free_share = max(cells - (mean.any(axis=1).sum() + mean.shape[1] - 1), 0) / cells
    squares = ((counts - mean)[large] ** 2 / mean[large]).sum()
    return max(float((squares + 2) / (large.sum() * free_share + 2)), 1.0)


def _relative_covariance(
    problem: em.Problem, parameters: FloatArray, inside: FloatArray, outside: FloatArray
) -> FloatArray:
    """By the delta method, that of each origin's expected unreported claims over their mean."""
    book = problem.book
    cells = np.arange(len(book.origin))
    summing = sparse.csr_array((cells * 0 + 1.0, (book.origin, cells)), (len(outside), len(cells)))
    slopes = (summing @ problem.gradients(parameters, ~book.observed * 1.0)).toarray()
    within, beyond = book.by_origin(inside).sum(axis=1), outside.sum(axis=1)
    slopes /= np.maximum(within, 1e-12)[:, None]
    outside_share = beyond / np.maximum(within + beyond, 1e-12)
    outside_variance = outside_share**2 / np.maximum(book.outside, 1)
    return slopes @ problem.covariance(parameters) @ slopes.T + np.diag(outside_variance)


def _lognormal(covariance: FloatArray, paths: int, rng: np.random.Generator) -> FloatArray:
    """Factors with a mean of 1, and about this covariance."""
    variance = np.maximum(np.diag(covariance), 1e-300)
    log_variance = np.minimum(np.log1p(variance), MOST_LOG_VARIANCE)
    normal = rng.standard_normal((paths, len(variance)))
    spread = np.sqrt(variance)
    correlated = normal @ symmetric_root(covariance / spread / spread[:, None])
    return np.exp(correlated * np.sqrt(log_variance) - log_variance / 2)
