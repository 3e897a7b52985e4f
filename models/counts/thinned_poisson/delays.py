"""When in the year accidents happen, and how long they take to be reported.

A claim is on file only if it was reported in time, so both are fitted to the accidents of each
period given their number, with the truncation allowed for. That likelihood is our own.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from runoff.models.arrays import FloatArray, IntArray, StoredArray, sums_by
from runoff.models.component import Learned

# Delays of 0 to 8 days have point masses.
PROMPT_DAYS = 9
MONTHS = 12
REFERENCE_DAYS = 100.0
# A wide normal prior on the parameters, for ledgers with hardly a late report.
PRIOR_SPREADS = np.array([1.0, 3.0, 5.0])


class Delay(Learned):
    """A reporting delay in whole days: point masses, and a Weibull for the longer ones.

    `prompt` are the masses, relative to their sum. `parameters` are the log of the Weibull's shape,
    the log of its hazard at 100 days times 100, and the logit of its share. No delay is as long as
    `span`, which is twice the history that it was fitted on.
    """

    prompt: StoredArray
    parameters: StoredArray
    covariance_root: StoredArray
    span: int

    @property
    def shape(self) -> float:
        """The Weibull's shape."""
        return math.exp(self.parameters[0])

    @property
    def scale(self) -> float:
        """The Weibull's scale in days."""
        power = (self.parameters[0] - self.parameters[1]) / self.shape
        return REFERENCE_DAYS * math.exp(min(power, 100))

    def chances(self, parameters: FloatArray | None = None) -> FloatArray:
        """The chance of each delay, at the estimate or at other parameters."""
        values = self.parameters if parameters is None else parameters
        shape, rate = np.exp(np.clip(values[:2], -30, (2.5, 30)))
        days = np.arange(len(self.prompt), self.span + 1)
        hazard = rate * (days / REFERENCE_DAYS) ** shape / shape
        late = np.exp(hazard[0] - hazard[:-1]) * -np.expm1(-np.diff(hazard))
        share = special.expit(values[2])
        return np.concatenate([(1 - share) * self.prompt, share * late / late.sum()])


def reported_within(chances: FloatArray, days: IntArray) -> FloatArray:
    """The chance of a delay of at most so many days."""
    within = np.minimum(np.cumsum(np.append(0, chances)), 1)
    return within[np.clip(days + 1, 0, len(chances))]


@dataclass(frozen=True)
class Days:
    """Accident days up to the valuation date: their `accidents` on file, `exposure` and `month`.

    `elapsed` is the longest delay that can be on file, and negative if none can.
    """

    accidents: FloatArray
    exposure: FloatArray
    month: IntArray
    elapsed: IntArray

    def seen(self, chances: FloatArray, season: FloatArray) -> FloatArray:
        """The exposure of each day, thinned by the chance of having been reported."""
        return self.exposure * season[self.month] * reported_within(chances, self.elapsed)

    def rate(self, period: IntArray, seen: FloatArray) -> FloatArray:
        """Accidents per unit of exposure in each period."""
        return sums_by(period, self.accidents) / np.maximum(sums_by(period, seen), 1e-300)

    def expected(self, period: IntArray, chances: FloatArray, season: FloatArray) -> FloatArray:
        """The expected accidents of each day, reported or not."""
        rate = self.rate(period, self.seen(chances, season))
        return rate[period] * self.exposure * season[self.month]


def fit_delays(
    days: Days, delays: IntArray, period: IntArray, *, seasonal: bool
) -> tuple[Delay, FloatArray]:
    """The reporting delay, and the accidents a day in each month, relative to their mean.

    Each `period` of days has a rate of its own. The months are kept only if they lower the AIC.
    """
    from statsmodels.tools.numdiff import approx_hess

    span = 2 * max(len(period), PROMPT_DAYS)
    counts = np.bincount(delays, minlength=span).astype(np.float64)
    prompt = counts[:PROMPT_DAYS] + 1e-9
    late = (counts[PROMPT_DAYS:].sum() + 0.5) / (len(delays) + 1)
    delay = Delay(
        prompt=prompt / prompt.sum(),
        parameters=np.array([0.0, 0.0, special.logit(late)]),
        covariance_root=np.zeros((3, 3)),
        span=span,
    )
    flat = np.ones(MONTHS)
    season: FloatArray = flat
    seen_delays = np.flatnonzero(counts)
    by_period = sums_by(period, days.accidents)
    by_month = sums_by(days.month, days.accidents, MONTHS)

    def loss(parameters: FloatArray, season: FloatArray) -> float:
        chances = delay.chances(parameters)
        seen = sums_by(period, days.seen(chances, season))
        fit = counts[seen_delays] @ np.log(np.maximum(chances[seen_delays], 1e-300))
        fit += by_month @ np.log(season) - by_period @ np.log(np.maximum(seen, 1e-300))
        return float(((parameters / PRIOR_SPREADS) ** 2).sum() / 2 - fit)

    # The three sets of parameters are nearly independent, so a few turns settle them.
    for _ in range(3):
        best = optimize.minimize(loss, delay.parameters, args=(season,), method="Nelder-Mead").x
        chances = delay.chances(best)
        if seasonal:
            months = _season(days, period, chances)
            season = months if loss(best, flat) - loss(best, months) > MONTHS - 1 else flat
        accidents = days.expected(period, chances, season)
        old_enough = [accidents[days.elapsed >= each].sum() for each in range(PROMPT_DAYS)]
        masses = prompt / np.maximum(old_enough, 1)
        delay = delay.model_copy(update={"parameters": best, "prompt": masses / masses.sum()})
    values, vectors = np.linalg.eigh(approx_hess(delay.parameters, loss, 1e-3, args=(season,)))
    root = vectors / np.sqrt(np.maximum(values, 1 / PRIOR_SPREADS.max() ** 2)) @ vectors.T
    return delay.model_copy(update={"covariance_root": root}), season


def _season(days: Days, period: IntArray, chances: FloatArray) -> FloatArray:
    """By proportional fitting of the months and the periods."""
    season, actual = np.ones(MONTHS), sums_by(days.month, days.accidents, MONTHS)
    for _ in range(10):
        seen = days.seen(chances, season)
        fitted = sums_by(days.month, days.rate(period, seen)[period] * seen, MONTHS)
        season *= (actual + 0.5) / (fitted + 0.5)
    return season / season.mean()
