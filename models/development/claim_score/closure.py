"""The time from reporting to closure."""

from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from runoff.data_contracts.claim_score import DelayDistribution
from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.component import Component
from runoff.models.development.claim_score.basis import AGE, Basis, Part, learn_ages
from runoff.models.development.claim_score.history import Clock, History
from runoff.models.learners.families import Counts, Delays, cumulative_hazard
from runoff.models.learners.regression import Estimate, Regression, RowDesign, estimate

DISTRIBUTIONS: tuple[DelayDistribution, ...] = ("weibull", "gamma", "lognormal")
FEWEST_FOR_A_SHAPE = 30


class ClosureFit(Component):
    """The delay's distribution, which is None if no claim has closed.

    `balance` multiplies its hazard by age. `actual` and `expected` are the closures in each of
    those levels, the latter before balancing. `aic` holds each distribution that was tried.
    """

    kind = "claim-score-closure"

    part: Part
    clock: Clock
    oldest: int
    delay: Regression | None = None
    balance: Regression | None = None
    actual: tuple[float, ...] = ()
    expected: tuple[float, ...] = ()
    aic: dict[str, float] = {}  # noqa: RUF012 - pydantic copies it.

    def parameters(self) -> dict[str, str]:
        return {"distribution": self.delay.distribution if self.delay else "none"}

    def metrics(self) -> dict[str, float]:
        return {"aic": self.delay.aic, "shape": self.delay.dispersion} if self.delay else {}


@dataclass(frozen=True)
class Closures:
    """The first spell of each claim, and the fits made on them so far."""

    history: History
    basis: Basis
    spells: pl.DataFrame
    fits: dict[DelayDistribution, Estimate] = field(default_factory=dict)

    @classmethod
    def of(cls, history: History, basis: Basis) -> "Closures":
        """The spells that were on file for some time."""
        return cls(
            history, basis, history.spells.filter("is_first", pl.col("stop") > pl.col("entry"))
        )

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
            self.fits[name] = estimate(family, self.basis.design(self.spells["claim"].to_numpy()))
        return self.fits[name]

    def aic(self, name: DelayDistribution) -> float:
        """Akaike's criterion of one distribution."""
        return 2 * (self.fit(name).parameters - self.fit(name).log_likelihood)

    def best(self) -> DelayDistribution:
        """The distribution with the lowest AIC, where there are enough closures to tell."""
        return min(DISTRIBUTIONS, key=self.aic) if self.count >= FEWEST_FOR_A_SHAPE else "weibull"


def fit_closure(
    closures: Closures, name: DelayDistribution, *, balance: bool, diagnostics: bool
) -> ClosureFit:
    """Fit the delay, and then the factors that bring its closures to those seen at each age."""
    oldest = int(closures.spells["stop"].to_numpy().max(initial=0))
    blank = ClosureFit(part=closures.basis.part, clock=closures.history.clock, oldest=oldest)
    if not closures.count:
        note = "No claim has closed, so every claim is taken to stay open."
        return blank.model_copy(update={"notes": (note,)})
    fit, notes = closures.fit(name), []
    if not fit.family.fits_shape:
        notes.append(
            f"Only {closures.count} claims have closed, too few to estimate the shape of the "
            "closure delay, so it is set to 1."
        )
    step, ends, hazard = _hazard_by_interval(closures, fit)
    ages = learn_ages(step[ends > 0])
    actual, expected = (sums_by(ages.levels(step), each, ages.size) for each in (ends, hazard))
    factors = None
    if balance and ages.size > 1:
        design = RowDesign.over({AGE: ages}, {AGE: np.arange(ages.size)}, ages.size)
        factors = estimate(Counts.of("poisson", actual.astype(np.int64), expected), design)
    tried = DISTRIBUTIONS if diagnostics and blank.part == "rbns" else (name,)
    return blank.model_copy(
        update={
            "delay": fit.regression(np.ones(closures.spells.height)),
            "balance": factors and factors.regression(actual),
            "actual": tuple(actual.tolist()),
            "expected": tuple(expected.tolist()),
            "aic": {each: closures.aic(each) for each in tried},
            "notes": tuple(notes),
        }
    )


def _hazard_by_interval(
    closures: Closures, fit: Estimate
) -> tuple[IntArray, FloatArray, FloatArray]:
    """For each spell and interval: its number, whether the claim closed, and the hazard it ran."""
    history, spells = closures.history, closures.spells
    rows = history.intervals(spells, history.payments.clear())
    own = np.searchsorted(spells["spell"].to_numpy(), rows["spell"].to_numpy())
    step, stop = rows["step"].to_numpy(), spells["stop"].to_numpy()[own]
    until = np.minimum((step + 1) * history.clock.length, stop)
    ends = spells["ends"].to_numpy()[own] & (until == stop)

    def hazard(age: IntArray, of: IntArray) -> FloatArray:
        with np.errstate(divide="ignore"):
            log_time = np.log(age) - fit.optimum.predictor[of]
        return cumulative_hazard(fit.family.name, fit.family.shape, log_time)

    survived = hazard(until - ends, own)
    run = survived - hazard(until - rows["ticks"].to_numpy(), own)
    # A claim closed at some moment of its last tick, so it ran only a part of that tick's hazard.
    last = np.clip(hazard(until[ends], own[ends]) - survived[ends], 1e-9, 50)
    run[ends] += 1 - last / np.expm1(last)
    return step, ends.astype(np.float64), run
