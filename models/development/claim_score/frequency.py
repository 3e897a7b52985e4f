"""The number of a stream's payments in each interval, with and without a claim score.

The means are those of sections 2.2 and 2.3 of the paper, and the likelihood that of section 2.6.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray
from runoff.models.component import Learned
from runoff.models.development.claim_score.age_profile import (
    AgeProfile,
    at_risk,
    learn_rates,
    learn_sizes,
)
from runoff.models.development.claim_score.features.covariates import Covariates, learn_ages
from runoff.models.development.claim_score.features.history import History, Stream
from runoff.models.development.claim_score.features.scores import KINDS, HistoryTree, Kind, Rule
from runoff.models.development.claim_score.options import CountDistribution, PaymentOptions, Score
from runoff.models.development.claim_score.profile import Profiled, RuleSearch, p_value, profile
from runoff.models.learners.binning import Ranges
from runoff.models.learners.families import Counts
from runoff.models.learners.regression import Estimate, RowDesign, estimate

DISTRIBUTIONS: tuple[CountDistribution, ...] = ("poisson", "negative-binomial")
FEWEST_FOR_A_SCORE = 50
Choice = tuple[CountDistribution, Score]


class Trial(Learned):
    """How well one distribution and one score fit. The tests are against no score."""

    distribution: CountDistribution
    rule: Rule | None
    log_likelihood: float
    parameters: float
    aic: float
    bic: float
    effect: float | None = None
    t_value: float | None = None
    likelihood_ratio: float | None = None
    p_value: float | None = None


@dataclass(frozen=True)
class Observed:
    """A stream's payments, and the intervals in which it could have had them.

    Payments after closing are followed for `window` ticks: to the last interval that had any.
    """

    stream: Stream
    length: int
    window: int
    payments: pl.DataFrame
    intervals: pl.DataFrame
    ages: Ranges
    rate_profile: AgeProfile
    size_profile: AgeProfile

    @classmethod
    def of(
        cls, history: History, stream: Stream, types: list[str], profiled: bool = True
    ) -> "Observed":
        """Both frames gain the `claim`, and each payment the `row` of its interval."""
        length, payments = history.clock.length, history.of_stream(stream, types)
        step = payments["age"].to_numpy() // length
        window = (int(step.max()) + 1) * length
        spells = history.in_phase(stream.phase)
        if stream.when_closed:
            spells = spells.with_columns(pl.col("stop").clip(upper_bound=window))
            spells = spells.filter(pl.col("stop") > pl.col("entry"))
        rows = history.intervals(spells, payments)
        owners = history.spells[rows["spell"]]
        began = np.maximum(owners["entry"].to_numpy(), rows["step"].to_numpy() * length)
        rows = rows.with_columns(owners["claim"], began=began)
        row = np.repeat(np.arange(rows.height), rows["payments"].to_numpy())
        payments = payments.with_columns(rows["claim"].gather(row), row=row, step=step)
        ages, rates, sizes = learn_ages(step), AgeProfile(), AgeProfile()
        if profiled and length > 1:
            age, amounts = (payments[name].to_numpy() for name in ("age", "amount"))
            exposure = at_risk(spells)
            rates = learn_rates(age, exposure, dies_away=stream.when_closed)
            rates = rates.within(ages, length, exposure)
            sizes = learn_sizes(age, amounts).within(ages, length, np.bincount(age) * 1.0)
        return cls(stream, length, window, payments, rows, ages, rates, sizes)

    @cached_property
    def exposure(self) -> FloatArray:
        """The share of each interval that is on file, with each tick weighted by its rate."""
        began = self.intervals["began"].to_numpy()
        ended = began + self.intervals["ticks"].to_numpy()
        cumulative = self.rate_profile.cumulative(int(ended.max()))
        return (cumulative[ended] - cumulative[began]) / self.length

    @cached_property
    def histories(self) -> HistoryTree:
        """The histories that the intervals begin with."""
        return HistoryTree.of(self.intervals, self.length)

    @cached_property
    def allows_a_score(self) -> bool:
        """Whether enough intervals follow a payment, and enough payments a first interval."""
        is_later = pl.col("spell") == pl.col("spell").shift(1)
        later = self.intervals.select(
            (pl.col("payments") > 0).filter(is_later).sum().alias("paying"),
            (pl.col("payments").shift(1) > 0).filter(is_later).sum().alias("following"),
        )
        return self.stream.is_scored and min(later.row(0)) >= FEWEST_FOR_A_SCORE


@dataclass(frozen=True)
class FrequencyFits:
    """The fits of one stream's counts on one set of covariates, each made when first needed."""

    observed: Observed
    covariates: Covariates
    options: PaymentOptions
    _plain: dict[CountDistribution, Estimate] = field(default_factory=dict)
    _scored: dict[tuple[CountDistribution, Kind], Profiled] = field(default_factory=dict)

    @cached_property
    def _design(self) -> RowDesign:
        # A score drifts with age, so the effect of age is left free, or the score would take it up.
        rows = self.observed.intervals
        ages = (self.observed.ages, rows["step"].to_numpy())
        return self.covariates.design(rows["claim"].to_numpy(), ages, self.observed.allows_a_score)

    def _search(self, kind: Kind) -> RuleSearch:
        counts = self.observed.intervals["payments"].to_numpy()
        ordinary = float(counts[counts > 0].mean())
        return RuleSearch(
            kind, self.observed.histories, ordinary, self.options.jump, self.options.cap
        )

    def _without(self, name: CountDistribution) -> Estimate:
        if name not in self._plain:
            counts = self.observed.intervals["payments"].to_numpy()
            family = Counts.of(name, counts, self.observed.exposure)
            self._plain[name] = estimate(family, self._design)
        return self._plain[name]

    def _with(self, name: CountDistribution, kind: Kind) -> Profiled:
        if (name, kind) not in self._scored:
            self._scored[name, kind] = profile(self._search(kind), self._without(name))
        return self._scored[name, kind]

    def fit(self, name: CountDistribution, score: Score) -> tuple[Estimate, Rule | None]:
        """The fit of one choice, and its rule."""
        if score == "none":
            return self._without(name), None
        return self._with(name, score).fit, self._with(name, score).rule

    def trial(self, name: CountDistribution, score: Score, *, test: bool = False) -> Trial:
        """The criteria of one choice. With `test`, its p-value too."""
        fit, rule = self.fit(name, score)
        parameters, tests = fit.parameters, {}
        if rule:
            search, without = self._search(rule.kind), self._without(name)
            parameters += search.parameters
            effect = float(fit.optimum.coefficients[-1])
            tests = {
                "effect": effect,
                "t_value": effect / math.sqrt(fit.optimum.inverse[-1, -1]),
                "likelihood_ratio": max(2 * (fit.penalised - without.penalised), 0.0),
            }
            if test:
                tests["p_value"] = p_value(search, without, self._with(name, rule.kind).grid_ratio)
        return Trial(
            distribution=name,
            rule=rule,
            log_likelihood=fit.log_likelihood,
            parameters=parameters,
            aic=2 * parameters - 2 * fit.log_likelihood,
            bic=math.log(self.observed.intervals.height) * parameters - 2 * fit.log_likelihood,
            **tests,
        )

    @property
    def scores(self) -> tuple[Score, ...]:
        """The scores that the data allows."""
        return ("none", *KINDS) if self.observed.allows_a_score else ("none",)

    def trials(self) -> tuple[Trial, ...]:
        """Every choice that the data allows, tested."""
        return tuple(self.trial(*each, test=True) for each in product(DISTRIBUTIONS, self.scores))

    def best(self) -> Choice:
        """The choice with the lowest AIC among those that the options leave open.

        The negative binomial holds the Poisson, so it alone is enough to choose the score.
        """
        frequency, score = self.options.frequency, self.options.score
        if score is None:
            widest = frequency or "negative-binomial"
            score = min(self.scores, key=lambda each: self.trial(widest, each).aic)
        chosen = score if score in self.scores else "none"
        names = (frequency,) if frequency else DISTRIBUTIONS
        return min(names, key=lambda each: self.trial(each, chosen).aic), chosen

    def scored(self) -> FloatArray | None:
        """Each interval's score under the best choice, if that has one."""
        return self.fit(*self.best())[0].design.linear
