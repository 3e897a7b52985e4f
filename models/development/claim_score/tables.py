"""From fitted components to the tables that the kernel reads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import polars as pl
from scipy import stats

from runoff.data_contracts.grid import Grid
from runoff.models.arrays import FloatArray, IntArray
from runoff.models.development.calibration.factors import Factors
from runoff.models.development.claim_score import kernel
from runoff.models.development.claim_score.closure import SCORE_GROUPS, ClosureFit, score_term
from runoff.models.development.claim_score.features.covariates import AGE
from runoff.models.development.claim_score.features.history import NEVER
from runoff.models.development.claim_score.features.scores import KINDS
from runoff.models.development.claim_score.options import ClaimScoreRecipe
from runoff.models.development.claim_score.payments import PaymentFit
from runoff.models.development.claim_score.reopening import ReopeningFit
from runoff.models.features.traits import trait
from runoff.models.forecast import Simulation
from runoff.models.learners.binning import Binning, Ranges
from runoff.models.learners.families import cumulative_hazard
from runoff.models.learners.regression import Regression
from runoff.models.learners.scoring import design_columns, term_offsets
from runoff.models.simulation.streams import generator, quantile_table

MOST_DRAWS = 500
# No mean is more than e times the largest that was fitted, whatever parameters a path has drawn.
LOG_MEAN_MARGIN = 1.0


@dataclass(frozen=True)
class PartFits:
    """The closure and payment fits of one part of the reserve: RBNS or IBNR."""

    closure: ClosureFit
    payments: Sequence[PaymentFit]
    reopening: ReopeningFit | None = None

    @property
    def window(self) -> int:
        """The ticks after closing in which a claim may pay or reopen."""
        windows = [fit.window for fit in self.payments if fit.stream.when_closed]
        return max([self.reopening.window if self.reopening else 0, *windows])

    @property
    def binnings(self) -> dict[str, Binning]:
        """The covariates, which every one of the regressions has."""
        frequency = self.payments[0].frequency
        return {name: frequency.binnings[name] for (name,) in frequency.terms if name != AGE}

    def columns(self, features: dict[str, pl.Series], rows: int) -> IntArray:
        """The coefficients of the intercept and the covariates that apply to each claim."""
        levels = {name: each.levels(trait(features, name)) for name, each in self.binnings.items()}
        return design_columns([(name,) for name in levels], self.binnings, levels, rows)


@dataclass(frozen=True)
class Timeline:
    """The time to run over. `period` is that of each tick from 0 on, and `to_units` by period.

    `speed` is that of closing in each tick from 1 on, and reaches an interval past the last.
    """

    period: IntArray
    to_units: FloatArray
    speed: FloatArray
    factors: Factors


@dataclass(frozen=True)
class _Draws:
    """The draws of one part's parameters. A single draw is the estimate."""

    count: int
    seed: int
    part: str

    def of(self, regression: Regression, purpose: str) -> FloatArray:
        if self.count == 1:
            return regression.coefficients[None].copy()
        return regression.draws(self.count, generator(self.seed, f"{self.part} {purpose}"))


def build_program(
    fits: PartFits,
    recipe: ClaimScoreRecipe,
    timeline: Timeline,
    simulation: Simulation | None = None,
    size_variance: float = 0.0,
) -> kernel.Program:
    """The model's tables. Without a `simulation` they hold the estimates, and no draws.

    `size_variance` is that of the open claims' own factors on their payments.
    """
    closure, binnings, period = fits.closure, fits.binnings, timeline.period
    draws = _Draws(1, 0, closure.part)
    if simulation and recipe.parameter_uncertainty:
        draws = _Draws(min(simulation.paths, MOST_DRAWS), simulation.seed, closure.part)
    count = draws.count
    size = int(term_offsets([(name,) for name in binnings], binnings)[-1])
    longest = max(closure.oldest, *(fit.window for fit in fits.payments))
    steps = np.arange(longest // closure.clock.length + 2)
    static = np.zeros((count, 1 + 2 * len(fits.payments), size))
    by_age, effect = np.zeros((*static.shape[:2], len(steps))), np.zeros(static.shape[:2])
    highest = np.zeros(static.shape[1])

    hazard = np.zeros(len(kernel.LOG_TIMES))
    if delay := closure.delay:
        static[:, kernel.CLOSURE] = draws.of(delay, "closure")
        hazard += cumulative_hazard(delay.distribution, delay.dispersion, kernel.LOG_TIMES)
    by_age[:, kernel.CLOSURE], score_edges, by_score = _closure_factors(fits, draws, steps)
    for number, fit in enumerate(fits.payments):
        parts = (fit.frequency, fit.frequency_balance), (fit.severity, (fit.severity_balance,))
        for index, (regression, balance) in enumerate(parts, start=1 + 2 * number):
            coefficients = draws.of(regression, f"regression {index}")
            coefficients[:, 0] -= regression.variance / 2 * (count > 1)
            ages = coefficients[:, size : regression.offsets[-1]] + np.log(balance)
            static[:, index] = coefficients[:, :size]
            by_age[:, index] = ages[:, _ranges(regression, AGE).levels(steps)]
            effect[:, index] = coefficients[:, -1] * regression.has_linear
            highest[index] = regression.highest + math.log(max(balance)) + LOG_MEAN_MARGIN
    streams = np.array([_stream(fit, size_variance) for fit in fits.payments], kernel.STREAM)
    profiles = [each for fit in fits.payments for each in (fit.rate_profile, fit.size_profile)]
    profiles += [fits.reopening.closing] if fits.reopening else []
    ticks = max(fits.window, *(each.last_step for each in profiles)) + 1
    return kernel.Program(
        static=static,
        by_age=by_age,
        effect=effect,
        highest=highest,
        streams=streams,
        exposure=np.stack([fit.rate_profile.cumulative(ticks) for fit in fits.payments]),
        size_profile=np.stack([fit.size_profile.at(np.arange(ticks)) for fit in fits.payments]),
        quantiles=np.stack([_amount_table(fit.severity) for fit in fits.payments]),
        log_hazard=np.log(np.maximum(hazard, 1e-300)),
        score_edges=score_edges,
        by_score=by_score,
        reopens=fits.reopening is not None,
        later_hazards=fits.reopening.hazards(ticks) if fits.reopening else np.zeros((2, 2)),
        later_factors=_later_factors(fits.reopening, draws),
        length=closure.clock.length,
        window=fits.window,
        updates_partly=recipe.claim_score.partial_interval == "update",
        period=period,
        to_units=timeline.to_units,
        speed=np.append([0.0, 0.0], timeline.speed.cumsum()),
        factors=timeline.factors,
        to_tail=closure.usual_speed * closure.clock.years / Grid.parse(str(recipe.grid)).years,
        last_but_one=max(int(np.searchsorted(period, len(timeline.to_units) - 1)) - 1, 0),
    )


def _closure_factors(
    fits: PartFits, draws: _Draws, steps: IntArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The logs of the factors on the hazard by age, the scores' edges, and the logs by score."""
    edges = np.full((len(fits.payments), SCORE_GROUPS), np.inf)
    by_score, factors = np.zeros((draws.count, *edges.shape)), fits.closure.factors
    if factors is None:
        return np.zeros((draws.count, len(steps))), edges, by_score
    drawn = draws.of(factors, "factors")
    # The delay's own draws already move the level, so these move only the shape.
    drawn[:, 0] -= (drawn - factors.coefficients) @ fits.closure.shares
    base, *effects = np.split(drawn, factors.offsets[:-1], axis=1)
    by_term = {name: effect for (name,), effect in zip(factors.terms, effects, strict=True)}
    for number, fit in enumerate(fits.payments):
        if fit.rule:
            term = score_term(fit.stream.name)
            cuts = _ranges(factors, term).edges
            edges[number, : len(cuts)], by_score[:, number, : len(cuts) + 1] = cuts, by_term[term]
    return base + by_term[AGE][:, _ranges(factors, AGE).levels(steps)], edges, by_score


def _later_factors(fit: ReopeningFit | None, draws: _Draws) -> FloatArray:
    """Draws of the factors on the hazards of reopening, closing again and reopening again."""
    if fit is None:
        return np.ones((draws.count, 3))
    errors = np.ones((1, 2))
    if draws.count > 1:
        # The time that a claim stays open goes as one over the hazard, so that has the mean of 1.
        events, rng = (
            np.array([fit.reopenings, fit.closings]) + 2.0,
            generator(draws.seed, "reopening"),
        )
        errors = rng.gamma(events, 1 / (events - [0, 1]), (draws.count, 2))
    return np.ascontiguousarray(errors[:, [0, 1, 0]] * np.insert(fit.relativities, 1, 1.0))


def _ranges(regression: Regression, term: str) -> Ranges:
    return cast(Ranges, regression.binnings[term])


def _stream(fit: PaymentFit, size_variance: float) -> tuple[float, ...]:
    rule, dispersion, severity = fit.rule, fit.frequency.dispersion, fit.severity
    # The fitted variance holds that between claims, which their own factors would add again.
    whole = (
        math.expm1(severity.dispersion)
        if severity.distribution == "lognormal"
        else severity.dispersion
    )
    within = max((1 + whole) / (1 + size_variance) - 1, 0)
    return (
        *((KINDS.index(rule.kind), rule.jump, rule.cap) if rule else (0, 0.0, 0.0)),
        fit.lowest,
        dispersion,
        math.log1p(dispersion) / dispersion if dispersion else 1.0,
        -1.0 if fit.stream.is_recovery else 1.0,
        fit.stream.phase,
        fit.window if fit.stream.when_closed else NEVER,
        severity.dispersion / fit.typical * (severity.distribution == "inverse-gaussian"),
        math.sqrt(within / whole) if fit.stream.is_scored else 1.0,
    )


def _amount_table(severity: Regression) -> FloatArray:
    shape = severity.dispersion
    if severity.distribution == "gamma":
        return quantile_table(stats.gamma(1 / shape, scale=shape))
    if severity.distribution == "lognormal":
        return quantile_table(stats.lognorm(math.sqrt(shape), scale=math.exp(-shape / 2)))
    return quantile_table(stats.norm())
