"""The time from reporting to closure (section 2.5 of the paper). The factors are our own."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
from pydantic import Field

from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.component import Component
from runoff.models.development.calibration.closing_speed import ClosingSpeed, speeds_between
from runoff.models.development.claim_score.features.covariates import (
    AGE,
    Covariates,
    Part,
    learn_ages,
)
from runoff.models.development.claim_score.features.history import FIRST, Clock, History
from runoff.models.development.claim_score.frequency import FrequencyFits
from runoff.models.development.claim_score.options import ClaimScoreRecipe
from runoff.models.learners.binning import Binning, learn_binning
from runoff.models.learners.cells import collapse
from runoff.models.learners.families import Counts, Delays, cumulative_hazard
from runoff.models.learners.options import DelayDistribution
from runoff.models.learners.regression import Estimate, Regression, RowDesign, estimate

DISTRIBUTIONS: tuple[DelayDistribution, ...] = ("weibull", "gamma", "lognormal")
FEWEST_FOR_A_SHAPE = 30
SCORE_GROUPS = 12


class ClosureFit(Component):
    """The delay's distribution, which is None if no claim has closed.

    `factors` multiply its hazard, by age and by each `score_term`, and `shares` are the closures
    in each of their levels. `oldest` is in ticks, and `aic` is of each distribution tried.
    The calendar's `speed` multiplies the hazard too, over its mean on file, `usual_speed`.
    """

    kind = "claim-score-closure"

    part: Part
    clock: Clock
    oldest: int
    delay: Regression | None = None
    factors: Regression | None = None
    shares: tuple[float, ...] = ()
    aic: dict[str, float] = Field(default_factory=dict)
    speed: ClosingSpeed | None = None
    usual_speed: float = 1.0

    def speeds(self, snapshot: Snapshot, after: int, last: int) -> FloatArray:
        """The calendar's factor on the hazard in each tick `after` one, up to the `last`."""
        ends = self.clock.ends(snapshot, np.arange(after, last + 1))
        return speeds_between(self.speed, ends) / self.usual_speed

    def parameters(self) -> dict[str, str]:
        return {"distribution": self.delay.distribution if self.delay else "none"}

    def metrics(self) -> dict[str, float]:
        return {"aic": self.delay.aic, "shape": self.delay.dispersion} if self.delay else {}


def score_term(payment_type: str) -> str:
    """The name of a payment type's score among the factors on the hazard."""
    return f"{payment_type} score"


@dataclass(frozen=True)
class Closures:
    """The first spell of each claim, and the fits made on them so far."""

    history: History
    covariates: Covariates
    spells: pl.DataFrame
    fits: dict[DelayDistribution, Estimate] = field(default_factory=dict)

    @classmethod
    def of(cls, history: History, covariates: Covariates) -> "Closures":
        """The spells that were on file for some time."""
        return cls(history, covariates, history.in_phase(FIRST))

    @property
    def count(self) -> int:
        """The number of claims that closed."""
        return int(self.spells["ends"].sum())

    def fit(self, name: DelayDistribution) -> Estimate:
        """The fit of one distribution."""
        if name not in self.fits:
            entry, stop, ends = (self.spells[each].to_numpy() for each in ("entry", "stop", "ends"))
            family = Delays.of(name, entry, stop - ends, ends)
            family = replace(family, fits_shape=self.count >= FEWEST_FOR_A_SHAPE)
            self.fits[name] = estimate(
                family, self.covariates.design(self.spells["claim"].to_numpy())
            )
        return self.fits[name]

    def aic(self, name: DelayDistribution) -> float:
        """Akaike's criterion of one distribution."""
        return 2 * (self.fit(name).parameters - self.fit(name).log_likelihood)

    def best(self) -> DelayDistribution:
        """The distribution with the lowest AIC, where there are enough closures to tell."""
        return min(DISTRIBUTIONS, key=self.aic) if self.count >= FEWEST_FOR_A_SHAPE else "weibull"


def fit_closure(
    closures: Closures,
    name: DelayDistribution,
    streams: Sequence[FrequencyFits],
    recipe: ClaimScoreRecipe,
    snapshot: Snapshot,
    speed: ClosingSpeed | None,
) -> ClosureFit:
    """Fit the delay, and then the factors that bring its closures to those seen."""
    part, clock = closures.covariates.part, closures.history.clock
    oldest = int(closures.spells["stop"].to_numpy().max(initial=0))
    if not closures.count:
        note = "No claim has closed, so every claim is taken to stay open."
        return ClosureFit(part=part, clock=clock, oldest=oldest, notes=(note,))
    fit, notes = closures.fit(name), []
    if not fit.family.fits_shape:
        notes.append(
            f"With so few closed claims ({closures.count}), the shape of the closure delay is not "
            "estimated but set to 1, and the range is a rough guide."
        )
    step, ends, hazard, ticks = _hazard_by_interval(closures, fit)
    origin = int(ticks.min()) - 1
    speeds = speeds_between(speed, clock.ends(snapshot, np.arange(origin, 1)))
    elapsed = np.append(0, speeds.cumsum())[ticks - origin - 1]
    calendar = (elapsed[1] - elapsed[0]) / (ticks[1] - ticks[0])
    usual_speed, factors = float(hazard @ calendar / hazard.sum()), None
    shares: FloatArray = np.zeros(0)
    if recipe.claim_score.closure_factors:
        factors, shares = _factors(step, ends, hazard * calendar / usual_speed, streams)
    tried = DISTRIBUTIONS if recipe.diagnostics and part == "rbns" else (name,)
    return ClosureFit(
        part=part,
        clock=clock,
        oldest=oldest,
        delay=fit.regression(np.ones(closures.spells.height)),
        factors=factors,
        shares=tuple(shares.tolist()),
        aic={each: closures.aic(each) for each in tried},
        speed=speed,
        usual_speed=usual_speed,
        notes=tuple(notes),
    )


def _factors(
    step: IntArray, ends: FloatArray, hazard: FloatArray, streams: Sequence[FrequencyFits]
) -> tuple[Regression, FloatArray]:
    """Actual over expected closures by age and score, with the credibility that they earn.

    Where claims that pay often also close soon, a simulation that overlooked it would keep them
    open and paying.
    """
    ages = learn_ages(step[ends > 0])
    binnings: dict[str, Binning] = {AGE: ages}
    levels = {AGE: ages.levels(step)}
    for stream in streams:
        if (scores := stream.scored()) is not None:
            term, values = score_term(stream.observed.stream.name), pl.Series(scores)
            binnings[term] = learn_binning(values, SCORE_GROUPS)
            levels[term] = binnings[term].levels(values)
    cells = collapse(list(levels.values()), ends, np.ones(len(ends)))
    actual, expected = sums_by(cells.of_row, ends), sums_by(cells.of_row, hazard)
    of_cells = {name: level[cells.row] for name, level in levels.items()}
    design = RowDesign.over(binnings, of_cells, len(actual))
    factors = estimate(Counts.of("poisson", actual.astype(np.int64), expected), design)
    return factors.regression(expected), design.sums(actual) / actual.sum()


def _hazard_by_interval(
    closures: Closures, fit: Estimate
) -> tuple[IntArray, FloatArray, FloatArray, IntArray]:
    """For each spell and interval: its number, whether the claim closed, and the hazard it ran.

    Last come the tick that it began in, and the first one after it.
    """
    history, spells = closures.history, closures.spells
    rows = history.intervals(spells, history.payments.clear())
    spell = np.searchsorted(spells["spell"].to_numpy(), rows["spell"].to_numpy())
    step, stop = rows["step"].to_numpy(), spells["stop"].to_numpy()[spell]
    until = np.minimum((step + 1) * history.clock.length, stop)
    ends = spells["ends"].to_numpy()[spell] & (until == stop)

    def hazard(age: IntArray, of: IntArray) -> FloatArray:
        with np.errstate(divide="ignore"):
            log_time = np.log(age) - fit.optimum.predictor[of]
        return cumulative_hazard(fit.family.name, fit.family.shape, log_time)

    survived = hazard(until - ends, spell)
    run = survived - hazard(until - rows["ticks"].to_numpy(), spell)
    # A claim closed at some moment of its last tick, so it ran only a part of that tick's hazard.
    last = np.clip(hazard(until[ends], spell[ends]) - survived[ends], 1e-9, 50)
    run[ends] += 1 - last / np.expm1(last)
    after = spells["start"].to_numpy()[spell] + until
    return step, ends.astype(np.float64), run, np.array([after - rows["ticks"].to_numpy(), after])
