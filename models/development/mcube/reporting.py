"""When unreported claims come in: equation 5, and a test for a changed pattern (section 6.6)."""

from dataclasses import replace

import numpy as np
import polars as pl
from scipy import special, stats

from runoff.data_contracts.grid import QUARTER, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import BoolArray, FloatArray, IntArray, sums_by
from runoff.models.component import Component, Learned
from runoff.models.counts.odp.model import count_triangle
from runoff.models.development.mcube.features.covariates import ledger_name, levels_of
from runoff.models.development.mcube.features.multistate import Timeline
from runoff.models.development.mcube.options import MCubeRecipe
from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.learners.binning import learn_binning, learn_periods
from runoff.models.learners.glm import Glm, fit_glm
from runoff.models.simulation.streams import generator
from runoff.models.unreported import Unreported

WAITED = "development"  # No ledger column keeps this name.
RECENT_YEARS = 2
TESTED_SHARE = 0.975
SIGNIFICANCE = 0.01
LEAST_SHARE = 0.05


class PatternTest(Learned):
    """Whether one reporting pattern fits the count triangle, and its latest origins above all."""

    grid: str
    chi_square: float
    freedom: int
    fit_p_value: float
    break_statistic: float
    break_p_value: float
    recent_observed: tuple[float, ...]
    recent_expected: tuple[float, ...]


class ReportingFit(Component):
    """The hazard of being reported in each period after the accident.

    The count model says in which period of `count_grid` a claim is reported, and the hazard says
    when within it. There is no hazard where those periods are no longer than the model's own.
    """

    kind = "mcube-reporting"

    count_grid: str
    hazard: Glm | None
    test: PatternTest | None

    def parameters(self) -> dict[str, str]:
        return {"count_grid": self.count_grid}

    def metrics(self) -> dict[str, float]:
        names = {"fit_p_value", "break_p_value"}
        return self.test.model_dump(include=names) if self.test else {}

    def exhibits(self) -> tuple[Exhibit, ...]:
        if (test := self.test) is None:
            return ()
        table = pl.DataFrame(
            {
                "hypothesis": ["One pattern fits, with Poisson noise", "Recent accidents share it"],
                "statistic": [test.chi_square, test.break_statistic],
                "p_value": [test.fit_p_value, test.break_p_value],
            }
        )
        delays = list(map(str, range(len(test.recent_observed))))
        series = (
            Series("reported", delays, test.recent_observed, "bars"),
            Series("under one pattern", delays, test.recent_expected, "bars"),
        )
        plot = Plot("Recent accidents", f"delay in periods ({test.grid})", "claims", series)
        text = (
            "A chi-square test of the count triangle, and an F test of whether the accidents of "
            f"the last {RECENT_YEARS} years are reported at another pace. A small second p-value "
            "puts the number of unreported claims in doubt. A slow drift can pass both tests."
        )
        return (Exhibit("reporting-pattern", "Has reporting changed?", text, table, (plot,)),)

    def hazards(self, covariates: pl.DataFrame, claims: int, periods: int) -> FloatArray:
        """The probability of a report in each period, given none before: claims by periods."""
        assert self.hazard is not None
        glm, named = self.hazard, covariates.rename(ledger_name)
        levels = levels_of(named, {n: b for n, b in glm.binnings.items() if n != WAITED})
        levels[WAITED] = np.zeros(claims, np.int64)
        of_claim = glm.predictor(levels, claims)
        waited = glm.coefficients[1 + glm.binnings[WAITED].levels(pl.Series(range(1, periods + 1)))]
        return special.expit(of_claim[:, None] + waited - waited[0])

    def with_report_dates(self, new: Unreported, timeline: Timeline, seed: int) -> Unreported:
        """Draw each kind's report date, given that it falls in the count model's period."""
        if self.hazard is None or new.claims.is_empty():
            return new
        as_of, grid = timeline.snapshot.as_of, Grid.parse(self.count_grid)
        accident = new.claims["accident_date"].to_numpy()
        period = grid.period_of(as_of, new.claims["report_date"].to_numpy())
        after, by = (
            (grid.ends(as_of, p) - accident).astype(np.int64) for p in (period - 1, period)
        )
        after = np.maximum(after, 0)
        hazards = self.hazards(new.covariates, len(accident), int(by.max() / timeline.days) + 1)
        rate = -np.log1p(-np.clip(hazards, 1e-9, 1 - 1e-9))
        before, kind = np.cumsum(rate, axis=1) - rate, np.arange(len(accident))

        def hazard_by(days: IntArray) -> FloatArray:
            whole, part = np.divmod(days / timeline.days, 1)
            return before[kind, whole.astype(int)] + part * rate[kind, whole.astype(int)]

        u = generator(seed, "report dates").random(len(accident))
        target = hazard_by(after) - np.log1p(u * np.expm1(hazard_by(after) - hazard_by(by)))
        whole = (before <= target[:, None]).sum(axis=1) - 1
        days = (whole + (target - before[kind, whole]) / rate[kind, whole]) * timeline.days
        reported = accident + np.clip(np.ceil(days).astype(np.int64), after + 1, by)
        return replace(new, claims=new.claims.with_columns(report_date=pl.Series(reported)))


def fit_reporting(recipe: MCubeRecipe, timeline: Timeline, count_grid: Grid) -> ReportingFit:
    """Fit the hazard, and test the pattern."""
    test, notes = pattern_test(timeline.snapshot, count_grid), []
    if test and test.break_p_value < SIGNIFICANCE:
        notes.append(
            f"Accidents of the last {RECENT_YEARS} years are reported at another pace than earlier "
            "ones, so the number of unreported claims is less sure than its range suggests."
        )
    is_finer = timeline.grid.years < 0.9 * count_grid.years
    hazard = _fit_hazard(recipe, timeline) if is_finer else None
    return ReportingFit(count_grid=str(count_grid), hazard=hazard, test=test, notes=tuple(notes))


def _fit_hazard(recipe: MCubeRecipe, timeline: Timeline) -> Glm:
    """Equation 5, on a row for each period waited. The weights for truncation are our own."""
    snapshot = timeline.snapshot
    accident = snapshot.claims["accident_date"].to_numpy()
    days = (snapshot.claims["report_date"].to_numpy() - accident).astype(np.int64)
    available = (np.datetime64(snapshot.as_of) - accident).astype(np.int64)
    whole = np.flatnonzero(accident >= np.datetime64(snapshot.complete_from or accident.min()))
    claims = whole if whole.size else np.arange(len(days))
    weight = _truncation_weights(days[claims], available[claims])
    delay = np.maximum(np.ceil(days[claims] / timeline.days), 1).astype(np.int64)
    row = np.repeat(np.arange(len(claims)), delay)
    waited = np.arange(len(row)) + 1 - (np.cumsum(delay) - delay)[row]
    covariates = snapshot.covariates.rename(ledger_name)
    binnings = {column.name: learn_binning(column) for column in covariates}
    levels = {name: each[claims[row]] for name, each in levels_of(covariates, binnings).items()}
    clock = learn_periods(waited)
    binnings, levels[WAITED] = {WAITED: clock, **binnings}, clock.levels(waited)
    terms, reported = [(name,) for name in binnings], 1.0 * (waited == delay[row])
    return fit_glm(
        "logit", terms, binnings, levels, reported, weight[row], shrinkage=recipe.shrinkage
    ).glm


def _truncation_weights(delay: IntArray, available: IntArray) -> FloatArray:
    """One over the share of accidents that are old enough to show each claim's delay.

    Of recent accidents only the quick reports are on file, so their number is grossed up by the
    chance of a report so far (Lynden-Bell 1971).
    """
    size = int(available.max()) + 2
    reports = np.bincount(delay, minlength=size)
    at_risk = np.cumsum(reports - np.bincount(available + 1, minlength=size))
    reported = np.cumprod((1 - reports / np.maximum(at_risk, 1))[::-1])[::-1][available + 1]
    accidents = sums_by(available, 1 / np.maximum(reported, LEAST_SHARE), size)
    old_enough = np.cumsum(accidents[::-1])[::-1] / accidents.sum()
    return 1 / np.maximum(old_enough[delay], LEAST_SHARE)


def pattern_test(snapshot: Snapshot, count_grid: Grid) -> PatternTest | None:
    """Both tests, or None if the triangle is too small for them.

    The latest year's one cell can show no change of pace, so periods are quarters at the longest.
    Rare long delays are left out, since the chi-square distribution needs full cells.
    """
    grid = QUARTER if count_grid.years > QUARTER.years else count_grid
    triangle = count_triangle(snapshot, grid)
    counts = np.nan_to_num(triangle.incremental) * triangle.complete[:, None]
    delays = max(int(np.searchsorted(counts.sum(0).cumsum(), TESTED_SHARE * counts.sum())) + 1, 2)
    counts, seen = counts[:, :delays], ~np.isnan(triangle.incremental[:, :delays])
    recent = np.arange(len(counts)) >= len(counts) - round(RECENT_YEARS / grid.years)
    expected, freedom = _one_pattern(counts, seen)
    apart, freedom_apart = np.zeros(counts.shape), 0
    for part in (recent, ~recent):
        apart[part], of_part = _one_pattern(counts[part], seen[part])
        freedom_apart += of_part
    if not 0 < freedom_apart < freedom:
        return None

    def chi_square(means: FloatArray) -> float:
        return float(((counts - means)[means > 0] ** 2 / means[means > 0]).sum())

    gain = 2 * (special.xlogy(counts, apart) - special.xlogy(counts, expected)).sum()
    statistic = gain / (freedom - freedom_apart) / max(chi_square(apart) / freedom_apart, 1)
    return PatternTest(
        grid=str(grid),
        chi_square=chi_square(expected),
        freedom=freedom,
        fit_p_value=stats.chi2.sf(chi_square(expected), freedom),
        break_statistic=statistic,
        break_p_value=stats.f.sf(statistic, freedom - freedom_apart, freedom_apart),
        recent_observed=tuple(counts[recent].sum(axis=0)),
        recent_expected=tuple(expected[recent].sum(axis=0)),
    )


def _one_pattern(counts: FloatArray, seen: BoolArray) -> tuple[FloatArray, int]:
    """The Poisson fit with a factor for each origin and each delay, and its degrees of freedom."""
    by_origin, by_delay = counts.sum(axis=1), counts.sum(axis=0)
    delay = np.ones(counts.shape[1])
    for _ in range(100):
        origin = by_origin / np.maximum(seen @ delay, 1e-300)
        delay = by_delay / np.maximum(origin @ seen, 1e-300)
    expected = np.outer(origin, delay) * seen
    factors = np.count_nonzero(by_origin) + np.count_nonzero(by_delay) - 1
    return expected, int(np.count_nonzero(expected)) - max(int(factors), 0)
