"""How open claims close and pay beyond the oldest age at which any was seen open.

A model's own rates say little there. They were learned on younger claims, and the few simulated
ones that get so far are those that the model is slowest to close.
"""

import math

import numpy as np
import polars as pl
from scipy import stats

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot, status_changes
from runoff.models.arrays import FloatArray, IntArray, ratio, sums_by
from runoff.models.component import Learned
from runoff.models.development.calibration.balance import Paid, credible_counts, fit_ratios
from runoff.models.development.calibration.closing_speed import ClosingSpeed, speeds_between
from runoff.models.learners.binning import Ranges
from runoff.models.learners.families import Counts
from runoff.models.learners.regression import RowDesign, estimate

# Deviations of the slope a year: before any data, and of the tail's from that on file.
PRIOR_SLOPE, CHANGE_OF_SLOPE = 0.2, 0.1
# Growth halves in this many years, so that it is bounded. Decay goes on.
HALF_LIFE = 1.0
MOST_AGES, FEWEST_CLOSINGS, HIGHEST_CHANCE, DRAWS = 8, 30, 0.95, 32


class Tail(Learned):
    """The tail begins more than `start` periods after reporting. As it stands, there is none.

    There the logarithm of an open claim's payments moves by `slope` a year, and it closes with the
    `hazard` in each period. The errors are standard deviations, the hazard's of its logarithm.
    """

    start: int = 0
    slope: float = 0.0
    slope_error: float = 0.0
    hazard: float | None = None
    hazard_error: float = 0.0

    def draws(
        self, periods: int, years: float, rng: np.random.Generator | None
    ) -> tuple[FloatArray, FloatArray]:
        """Factors on payments, by draw and period of so many years since reporting; and hazards.

        Without `rng` there is one draw, the estimate.
        """
        normals = np.zeros((2, 1))
        if rng is not None:
            quantiles = stats.norm.ppf((np.arange(DRAWS) + 0.5) / DRAWS)
            normals = np.array([rng.permutation(quantiles) for _ in range(2)])
        slope = (self.slope + self.slope_error * normals[0])[:, None]
        beyond, rate = (np.arange(periods) - self.start).clip(0) * years, np.log(2) / HALF_LIFE
        factors = np.exp(slope * np.where(slope > 0, -np.expm1(-rate * beyond) / rate, beyond))
        durations = np.exp(self.hazard_error * normals[1])
        return factors, (self.hazard or 0.0) * durations.mean() / durations


def learn_tail(snapshot: Snapshot, grid: Grid, speed: ClosingSpeed | None) -> Tail:
    """Carry on the oldest claims' hazard of closing, and the trend of their payments."""
    claims, as_of = snapshot.claims, snapshot.as_of
    reported = grid.period_of(as_of, claims["report_date"].to_numpy())
    opening = claims["observed_from"].fill_null(claims["report_date"]).to_numpy()
    seen_after = np.maximum(grid.period_of(as_of, opening), reported)
    claim, first, last, closes = _open_spells(snapshot, grid, seen_after)
    if not len(claim):
        return Tail()
    oldest, origin = int((last - reported[claim]).max()), int(first.min())
    speeds = speeds_between(speed, grid.ends(as_of, np.arange(origin - 1, 1)))
    at_risk, exposure, closings = np.zeros((3, oldest + 1))
    for period, factor in enumerate(speeds, start=origin):
        rows = (first <= period) & (period <= last)
        age = period - reported[claim[rows]]
        begin = np.bincount(age, minlength=oldest + 1)
        close = sums_by(age, closes[rows] & (last[rows] == period), oldest + 1)
        at_risk, closings = at_risk + begin, closings + close
        exposure += (begin - close / 2) * factor

    ledger = snapshot.transactions
    owner, booked = ledger["claim"].to_numpy(), grid.period_of(as_of, ledger["date"].to_numpy())
    ages = booked - reported[owner]
    width = 1 - origin
    spell = (
        np.searchsorted(claim * width + first, owner.astype(np.int64) * width + booked, "right") - 1
    )
    used = (claim[spell] == owner) & (first[spell] <= booked) & (booked <= last[spell])
    used &= 2 * ages >= oldest
    amounts = ledger["restated"].to_numpy()[used]
    paid = Paid.of(owner[used], ages[used], amounts, oldest + 1, grid.years)
    slope, variance = _trend(paid, at_risk * (2 * np.arange(oldest + 1) >= oldest))
    hazard, error = _last_hazard(closings, exposure) if closings.any() else (None, 0.0)
    return Tail(
        start=oldest,
        slope=slope,
        slope_error=math.sqrt(variance + CHANGE_OF_SLOPE**2),
        hazard=hazard,
        hazard_error=error,
    )


def _open_spells(
    snapshot: Snapshot, grid: Grid, seen_after: IntArray
) -> tuple[IntArray, IntArray, IntArray, np.ndarray]:
    """Each spell's claim, the first and last period that began in it, and whether it closed."""
    changes = status_changes(snapshot.transactions)
    changes = changes.select(
        "claim", "is_open", period=grid.period_of(snapshot.as_of, changes["date"].to_numpy())
    )
    reports = snapshot.claims.select("claim", is_open=True, period=seen_after)
    spells = pl.concat([reports, changes]).sort("claim", maintain_order=True)
    spells = spells.with_columns(end=pl.col("period").shift(-1).over("claim")).filter("is_open")
    claim, last = spells["claim"].to_numpy().astype(np.int64), spells["end"].fill_null(0).to_numpy()
    first = np.maximum(spells["period"].to_numpy(), seen_after[claim]) + 1
    used = first <= last
    return claim[used], first[used], last[used], spells["end"].is_not_null().to_numpy()[used]


def _trend(paid: Paid, at_risk: FloatArray) -> tuple[float, float]:
    """The slope a year of the payments for each open claim, and its variance."""
    seen = np.flatnonzero(at_risk)
    per_claim = ratio(sums_by(paid.period, paid.amount, len(at_risk)), at_risk)[seen]
    if not per_claim.any():
        return 0.0, PRIOR_SLOPE**2
    weight = credible_counts(paid.period, paid.amount, seen)
    years = (seen - np.average(seen, weights=weight)) * paid.period_years
    coefficients, covariance = fit_ratios(
        np.column_stack([np.ones(len(seen)), years]),
        per_claim / np.average(per_claim, weights=weight),
        weight,
        np.diag([1.0, PRIOR_SLOPE**2]),
    )
    return float(coefficients[1]), float(covariance[1, 1])


def _last_hazard(closings: FloatArray, exposure: FloatArray) -> tuple[float, float]:
    """That of the oldest ages, drawn to the ages before by credibility, and its relative error.

    It looks back over the older half of the ages, and further if those hold few closings.
    """
    is_enough = closings[::-1].cumsum()[::-1] >= FEWEST_CLOSINGS
    youngest = min(len(closings) // 2, int(np.flatnonzero(is_enough).max(initial=0)))
    closings, exposure = closings[youngest:], exposure[youngest:]
    group = np.arange(len(exposure))[::-1] // math.ceil(len(exposure) / MOST_AGES)
    closings, exposure = (sums_by(group, each)[::-1] for each in (closings, exposure))
    closings, exposure = closings[exposure > 0], exposure[exposure > 0]
    ages = Ranges(edges=tuple(range(len(exposure) - 1)))
    design = RowDesign.over({"age": ages}, {"age": np.arange(ages.size)}, ages.size)
    fit = estimate(Counts.of("poisson", closings.astype(np.int64), exposure), design).optimum
    rate, variance = math.exp(fit.predictor[-1]), fit.inverse[np.ix_([0, -1], [0, -1])].sum()
    # The exposure took a claim to close in the middle of its period.
    return -math.log1p(-min(rate / (1 + rate / 2), HIGHEST_CHANCE)), math.sqrt(variance)
