"""`thinned-poisson`: accidents as a Poisson process, thinned by the chance of a later report.

Yanez, Boucher and Pigeon (2022), equation 4, but thinned by the chance of a report after the
valuation date: the paper prints the chance of one before it.
"""

import math
from dataclasses import replace

import numpy as np
import polars as pl

from runoff.data_contracts.grid import DAYS_A_YEAR, QUARTER, YEAR, Dates, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import BoolArray, FloatArray, IntArray, StoredArray, ratio, sums_by
from runoff.models.counts.donors import claim_periods, like_late_reports
from runoff.models.counts.reporting_speed import CalendarCounts, as_reported_by, reports_within
from runoff.models.counts.thinned_poisson.delays import (
    MONTHS,
    PROMPT_DAYS,
    Days,
    Delay,
    fit_delays,
    reported_within,
)
from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.forecast import Simulation
from runoff.models.recipe import BaseRecipe
from runoff.models.simulation.streams import generator
from runoff.models.unreported import Unreported, overdispersed_counts

MOST_DRAWS = 200
FEWEST_YEARS_FOR_SEASONS = 2
NEGLIGIBLE_CLAIMS = 1e-4
FEWEST_DAYS_SEEN = 45
MOST_UNSEEN = 0.02
MONTH_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


class ThinnedPoisson(CalendarCounts):
    """The delay and the season. The rates of accidents are read from the snapshot that is valued.

    `by_month` are the accidents behind the season. `actual` and `fitted` are the reported claims
    with a delay from each of the `bands` to the next.
    """

    kind = "thinned-poisson-counts"

    grid: str
    delay: Delay
    season: StoredArray
    by_month: StoredArray
    expected_unreported: float = 0.0
    bands: tuple[int, ...] = ()
    actual: tuple[float, ...] = ()
    fitted: tuple[float, ...] = ()

    @property
    def dispersion(self) -> float:
        """The paper's counts are Poisson. With calendar effects, they scatter as the replay did."""
        return self.speed.dispersion if self.speed else 1.0

    def parameters(self) -> dict[str, str]:
        return {"grid": self.grid, "seasonal": str(bool(np.ptp(self.season))).lower()}

    def metrics(self) -> dict[str, float]:
        return super().metrics() | {
            "weibull_shape": self.delay.shape,
            "weibull_scale_days": self.delay.scale,
            "share_prompt": float(self.delay.chances()[:PROMPT_DAYS].sum()),
            "expected_unreported": self.expected_unreported,
        }

    def exhibits(self) -> tuple[Exhibit, ...]:
        labels = [f"{a}-{b - 1}" for a, b in zip(self.bands, self.bands[1:], strict=False)]
        table = pl.DataFrame({"days": labels, "claims": self.actual, "fitted": self.fitted})
        delays = (
            Series("on file", labels, self.actual, "bars"),
            Series("fitted", labels, self.fitted, "bars"),
        )
        season = (Series("", MONTH_NAMES, self.season, "bars"),)
        text = (
            f"{self.metrics()['share_prompt']:.0%} of claims are reported within "
            f"{PROMPT_DAYS - 1} days. The rest follow a Weibull distribution with the shape "
            f"{self.delay.shape:.2f} and a scale of {self.delay.scale:,.3g} days. If the longest "
            "delays fit badly, so does the number of unreported claims: use another count model."
        )
        plots = (
            Plot("Reporting delay", "days", "reported claims", delays),
            Plot("Accidents by month", "", "relative to the mean", season),
        )
        own = Exhibit("reporting-delay", "Occurrence and reporting", text, table, plots)
        return own, *super().exhibits()

    def draw_steady(
        self, recipe: BaseRecipe, snapshot: Snapshot, simulation: Simulation
    ) -> Unreported:
        grid, rng = Grid.parse(self.grid), generator(simulation.seed, "thinned-poisson")
        origins = _Origins(snapshot, grid)
        chances = self.delay.chances()
        expected = origins.future_reports(chances, self.season)
        means = np.broadcast_to(expected.sum(axis=1), (simulation.paths, len(expected)))
        if recipe.parameter_uncertainty:
            means = means * self._relative_errors(origins, simulation.paths, rng)
        expected[expected < NEGLIGIBLE_CLAIMS] = 0
        counts = overdispersed_counts(means, self.dispersion, rng)
        return like_late_reports(snapshot, grid, expected, counts)

    def _relative_errors(
        self, origins: "_Origins", paths: int, rng: np.random.Generator
    ) -> FloatArray:
        """Each path's mean count by origin, over its average: the draws add no bias."""
        exposures = []
        for _ in range(min(paths, MOST_DRAWS)):
            shift = self.delay.covariance_root @ rng.standard_normal(3)
            chances, season = self.delay.chances(self.delay.parameters + shift), self.season
            if np.ptp(season):
                season = season * rng.gamma(self.by_month + 1, 1 / (self.by_month + 1))
            exposures.append(origins.exposures(chances, season))
        seen, unseen = zip(*exposures, strict=True)
        version = np.arange(paths) % len(seen)
        size = paths, len(origins.accidents)
        accidents = rng.gamma(origins.accidents / self.dispersion, self.dispersion, size)
        credibility = origins.credibility(origins.exposures(self.delay.chances(), self.season)[0])
        rates = origins.rates(accidents, np.array(seen)[version], credibility)
        means = rates * np.array(unseen)[version]
        return ratio(means, means.mean(axis=0), 1.0)


class _Origins:
    """A snapshot's accident days, by origin (period of the grid) and by period of one rate."""

    def __init__(self, snapshot: Snapshot, grid: Grid) -> None:
        self.as_of, self.grid = snapshot.as_of, grid
        self.dates, self.days, self.has_exposure = _accident_days(snapshot)
        self.period = grid.period_of(snapshot.as_of, self.dates)
        self.origin = self.period - self.period[0]
        # Too little of a short period has been reported to give it a rate of its own.
        blocks = (np.arange(self.period[0], 1) - 1) // max(round(QUARTER.years / grid.years), 1)
        # Nor do the days after a loss run's last evaluation, which join the block before them.
        newest = self.origin[max(self.days.elapsed[0] - FEWEST_DAYS_SEEN, 0)]
        self.block = np.minimum(blocks, blocks[newest]) - blocks[0]
        self.of_day = self.block[self.origin]
        self.accidents = sums_by(self.of_day, self.days.accidents)
        self.is_complete = sums_by(self.of_day, ~_is_complete(snapshot, self.dates)) == 0

    def exposures(self, chances: FloatArray, season: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The exposure that has been reported by block, and that which has not by origin."""
        seen = self.days.seen(chances, season)
        unseen = np.maximum(self.days.exposure * season[self.days.month] - seen, 0)
        return np.maximum(sums_by(self.of_day, seen), 1e-300), sums_by(self.origin, unseen)

    def credibility(self, seen: FloatArray) -> FloatArray:
        """The weight of each block's own rate against the common one.

        Without policies nothing says that the volume of business is steady, so it is 1.
        """
        usable = self.is_complete & (seen > 1e-300)
        if not self.has_exposure or usable.sum() < 2 or not self.accidents[usable].any():
            return np.ones(len(seen))
        expected = seen * self.accidents[usable].sum() / seen[usable].sum()
        excess = ((self.accidents - expected)[usable] ** 2 / expected[usable]).sum() - (
            usable.sum() - 1
        )
        variance = max(excess, 0) / expected[usable].sum()
        return np.where(usable, variance * expected / (1 + variance * expected), 1.0)

    def rates(self, accidents: FloatArray, seen: FloatArray, credibility: FloatArray) -> FloatArray:
        """Accidents per unit of exposure by origin. The last axis of each argument is the block."""
        common = (accidents @ self.is_complete) / np.maximum(seen @ self.is_complete, 1e-300)
        rates = credibility * accidents / seen + (1 - credibility) * np.expand_dims(common, -1)
        return rates[..., self.block]

    def future_reports(
        self, chances: FloatArray, season: FloatArray, ahead: int | None = None
    ) -> FloatArray:
        """The claims still to be reported, or those of so many periods, by origin and delay."""
        seen = self.exposures(chances, season)[0]
        rate = self.rates(self.accidents, seen, self.credibility(seen))[self.origin]
        accidents = rate * self.days.exposure * season[self.days.month]
        ahead = ahead or math.ceil(len(chances) / DAYS_A_YEAR / self.grid.years) + 1
        origins = np.arange(len(self.block))
        expected = np.zeros((len(origins), len(origins) + ahead))
        before = reported_within(chances, self.days.elapsed)
        for period, end in enumerate(self.grid.ends(self.as_of, np.arange(1, ahead + 1)), start=1):
            by_end = reported_within(chances, (end - self.dates).astype(np.int64))
            reports = sums_by(self.origin, accidents * (by_end - before))
            expected[origins, origins[::-1] + period], before = reports, by_end
        return expected


def fit(recipe: BaseRecipe, snapshot: Snapshot, grid: Grid) -> ThinnedPoisson:
    """Fit the delay and the season to the accidents that are wholly on file."""
    origins, claims = _Origins(snapshot, grid), snapshot.claims
    kept = _is_complete(snapshot, origins.dates)
    days = Days(*(each[kept] for each in vars(origins.days).values()))
    accident = claims["accident_date"].to_numpy()
    delays = (claims["report_date"].to_numpy() - accident).astype(np.int64)
    delays = delays[_is_complete(snapshot, accident)]
    seasonal = kept.sum() >= FEWEST_YEARS_FOR_SEASONS * 365
    period = (YEAR if seasonal else QUARTER).period_of(snapshot.as_of, origins.dates[kept])
    period -= period[0]
    delay, season = fit_delays(days, delays, period, seasonal=seasonal)

    chances = delay.chances()
    old_enough = np.cumsum(days.expected(period, chances, season)[days.elapsed >= 0])[::-1]
    bands = _bands(len(old_enough))
    steady = ThinnedPoisson(
        grid=str(grid),
        delay=delay,
        season=season,
        by_month=sums_by(days.month, days.accidents, MONTHS),
        expected_unreported=float(origins.future_reports(chances, season).sum()),
        bands=tuple(bands.tolist()),
        actual=tuple(np.histogram(delays, bands - 0.5)[0].tolist()),
        fitted=tuple(np.add.reduceat(chances[: len(old_enough)] * old_enough, bands[:-1]).tolist()),
        notes=_notes(snapshot, origins, chances),
    )

    def replay(back: int, ahead: int) -> FloatArray:
        then = _Origins(as_reported_by(snapshot, grid.shift(snapshot.as_of, -back)), grid)
        return reports_within(then.future_reports(chances, season, ahead), ahead)

    return steady.with_speed(recipe, snapshot, grid, replay)


def _bands(span: int) -> IntArray:
    edges = np.array([0, PROMPT_DAYS, 31, 91, 183, 366, 731, 1461])
    return np.append(edges[edges < span], span)


def _is_complete(snapshot: Snapshot, dates: Dates) -> BoolArray:
    """Whether all of a day's accidents would be on file. Where none is, all are taken to be."""
    first = snapshot.complete_from
    if first is None or not (snapshot.claims["accident_date"] >= first).any():
        return np.ones(len(dates), np.bool_)
    return dates >= np.datetime64(first, "D")


def _accident_days(snapshot: Snapshot) -> tuple[Dates, Days, bool]:
    """Every day from the first accident on, and whether the policies give its exposure."""
    accident = snapshot.claims["accident_date"].to_numpy()
    dates = np.arange(accident.min(), np.datetime64(snapshot.as_of, "D") + 1)
    accidents = np.bincount((accident - dates[0]).astype(np.int64), minlength=len(dates))
    known_to = np.datetime64(max(snapshot.evaluation_dates, default=snapshot.as_of), "D")
    known_to = max(known_to, snapshot.claims["report_date"].to_numpy().max())
    days = Days(
        accidents.astype(np.float64),
        np.ones(len(dates)),
        dates.astype("M8[M]").astype(np.int64) % MONTHS,
        (known_to - dates).astype(np.int64),
    )
    if snapshot.policies is None or snapshot.policies.is_empty():
        return dates, days, False
    start, end = (
        (snapshot.policies[name].to_numpy() - dates[0]).astype(np.int64)
        for name in ("start_date", "end_date")
    )
    daily = snapshot.policies["exposure"].to_numpy() / (end - start + 1)
    joining, leaving = (
        sums_by(np.clip(day, 0, len(dates)), daily, len(dates) + 1) for day in (start, end + 1)
    )
    exposure = np.cumsum(joining - leaving)[:-1]
    exposure[exposure < 1e-9 * exposure.max(initial=0)] = 0
    # Policies that miss some of the accidents' days are not the whole book.
    covers = bool((exposure[accidents > 0] > 0).all())
    return dates, replace(days, exposure=exposure) if covers else days, covers


def _notes(snapshot: Snapshot, origins: _Origins, chances: FloatArray) -> tuple[str, ...]:
    notes = []
    if snapshot.policies is not None and not origins.has_exposure:
        notes.append(
            "Some accidents fall on days that no policy covers, so the count model "
            '"thinned-poisson" does not use the policies\' exposure.'
        )
    if (beyond := chances[len(chances) // 2 :].sum()) > MOST_UNSEEN:
        notes.append(
            f"The fitted reporting delay has {beyond:.0%} of claims wait longer than the whole "
            "history on file. The number of unreported claims rests on the Weibull's form there."
        )
    if not origins.has_exposure and not origins.accidents[-1]:
        notes.append(
            "No claim of the latest accident period has been reported, so the count model "
            '"thinned-poisson" expects none from it. If business was still written, add policies.'
        )
    if not claim_periods(snapshot, origins.grid)[1].any():
        notes.append(
            f"No claim was reported after its accident period ({origins.grid}), so there is none "
            "to model unreported claims on, and none is counted. Choose a shorter grid."
        )
    return tuple(notes)
