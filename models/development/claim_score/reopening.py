"""How soon closed claims reopen, and how soon reopened ones close again. The paper has neither."""

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.component import Component
from runoff.models.development.claim_score.age_profile import AgeProfile, at_risk, learn_rates
from runoff.models.development.claim_score.features.history import CLOSED, FIRST, REOPENED, History

HIGHEST_CHANCE = 0.999


class ReopeningFit(Component):
    """The chance in each tick that a spell ends, and the number of those that did.

    Closed claims reopen for `window` ticks: to the last interval in which any has. The
    `relativities` multiply that chance, after a first closing and after a later one.
    """

    kind = "claim-score-reopening"

    window: int
    reopening: AgeProfile
    relativities: tuple[float, float]
    reopenings: int
    closing: AgeProfile
    closings: int

    def metrics(self) -> dict[str, float]:
        return {"reopenings": self.reopenings, "closings": self.closings}

    def hazards(self, ticks: int) -> FloatArray:
        """The cumulative hazards of reopening and of closing again, up to this age."""
        ages = np.arange(ticks)
        chances = [self.reopening.at(ages) * (ages < self.window), self.closing.at(ages)]
        hazards = -np.log1p(-np.minimum(chances, HIGHEST_CHANCE))
        return np.pad(hazards.cumsum(axis=1), ((0, 0), (1, 0)))


def fit_reopening(history: History) -> ReopeningFit:
    """A spell that has not ended is censored, so long ones count although few are over."""
    closed, reopened = history.in_phase(CLOSED), history.in_phase(REOPENED)
    reopenings, closings, length = _last_ages(closed), _last_ages(reopened), history.clock.length
    window = (int(reopenings.max(initial=-1)) // length + 1) * length
    reopening = AgeProfile(values=np.zeros(1))
    if len(reopenings):
        reopening = learn_rates(reopenings, at_risk(closed)[:window], dies_away=True)
    summed, again = reopening.cumulative(window), closed["has_reopened"].to_numpy() * 1
    entry, stop = (summed[closed[name].to_numpy().clip(max=window)] for name in ("entry", "stop"))
    actual, expected = (
        sums_by(again, each, 2) for each in (closed["ends"].to_numpy(), stop - entry)
    )
    # One spell like the first ones is added, so that a few reopened claims do not run for ever.
    first, exposure = history.in_phase(FIRST), at_risk(reopened)
    exposure[0] += at_risk(first).sum() / max(len(_last_ages(first)), 1)
    return ReopeningFit(
        window=window,
        reopening=reopening,
        relativities=tuple((actual + 1) / (expected + 1)),
        reopenings=len(reopenings),
        closing=learn_rates(np.append(closings, 0), exposure),
        closings=len(closings),
    )


def _last_ages(spells: pl.DataFrame) -> IntArray:
    return spells.filter("ends")["stop"].to_numpy() - 1
