"""A count model on its own: unreported claims by period, and their test against later reports."""

from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np
import polars as pl

from runoff.data_contracts.errors import SettingsError
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Ledger, Snapshot
from runoff.models.arrays import FloatArray, IntArray, ratio, sums_by
from runoff.models.catalogue import Recipe
from runoff.models.counts.exhibits import error_exhibit
from runoff.models.counts.reverse.model import ReverseCounts
from runoff.models.counts.square import Square, factors, group_numbers
from runoff.models.evaluation.count_errors import count_errors
from runoff.models.exhibit import Exhibit
from runoff.models.forecast import Simulation
from runoff.models.scores import score
from runoff.models.simulation.streams import generator
from runoff.models.unreported import CountFit, Unreported

MOST_CELLS, MOST_GROUPS = 1_000_000, 50


@dataclass(frozen=True)
class CountForecast:
    """A count model's forecast, set out by accident and development period.

    `expected` holds its expected reports, and `pattern` a square with its development factors.
    `weight` is the expected number of claims for each row of `unreported.claims`.
    """

    fit: CountFit
    snapshot: Snapshot
    expected: Square
    pattern: Square
    unreported: Unreported
    weight: FloatArray

    @cached_property
    def paths(self) -> FloatArray:
        """Each path's number of unreported claims."""
        return self.unreported.counts.sum(axis=1).astype(np.float64)

    @cached_property
    def cells(self) -> pl.DataFrame:
        """The table of `counts.csv`: reports so far, those to come, and the factors."""
        square, reported = self.expected, self.observed(self.snapshot).cells
        to_come, ratio = square.cells * square.is_future, factors(self.pattern.cells)
        group, origin, age = np.nonzero(self.pattern.cells + square.cells + reported > 0)
        return pl.DataFrame(
            {
                "covariates": pl.Series(square.groups).gather(group),
                "accident_period_end": square.origin_ends[origin],
                "development": age + 1,
                "report_period_end": square.grid.ends(square.as_of, square.period[origin, age]),
                "reported": reported[group, origin, age].astype(np.int64),
                "unreported": to_come[group, origin, age],
                "factor": ratio[group, origin, age],
            }
        ).fill_nan(None)

    def by(self, column: str) -> pl.DataFrame:
        """Reported and unreported claims by a column of `cells`, or by `segment`."""
        rows = self.cells
        if column == "segment":
            parts = (
                self.snapshot.claims.select("segment", reported=1, unreported=0.0),
                self.unreported.claims.select("segment", reported=0, unreported=self.weight),
            )
            rows = pl.concat(parts, how="vertical_relaxed")
        return rows.group_by(column).agg(pl.sum("reported", "unreported")).sort(column)

    def observed(self, snapshot: Snapshot) -> Square:
        """What this or a later snapshot shows of the square."""
        square = self.expected
        group: IntArray = np.zeros(snapshot.claims.height, dtype=np.int64)
        if isinstance(self.fit, ReverseCounts):
            group = group_numbers(self.fit.labels(snapshot), square.groups)
        happened = (snapshot.claims["accident_date"] <= square.as_of).to_numpy()
        claims = snapshot.claims.filter(happened)
        seen = Square.of_claims(
            square.as_of, square.grid, claims, None, group[happened], square.groups
        )
        return seen.resized(*square.total.shape)


@dataclass(frozen=True)
class LaterReports:
    """How the forecast fared in the whole periods on file after the valuation date."""

    figures: dict[str, float | str]
    exhibit: Exhibit


def check_grid(snapshot: Snapshot, grid: Grid) -> int:
    """The number of accident periods, unless their square is too large to tabulate."""
    accidents = snapshot.claims["accident_date"].to_numpy()
    origins = 1 - int(grid.period_of(snapshot.as_of, accidents).min(initial=0))
    if origins**2 > MOST_CELLS:
        raise SettingsError(
            f"The grid ({grid}) makes {origins:,} accident periods, too many to tabulate. Choose a "
            "longer one: the reverse-time models read the dates by the day whatever the grid."
        )
    return origins


def forecast_counts(
    fit: CountFit, recipe: Recipe, snapshot: Snapshot, grid: Grid, simulation: Simulation
) -> CountForecast:
    """Draw the unreported claims, and set out their expected numbers on the grid."""
    origins, unreported = check_grid(snapshot, grid), fit.draw(recipe, snapshot, simulation)
    weight = unreported.weight
    if isinstance(fit, ReverseCounts):
        groups = min(MOST_CELLS // origins**2, MOST_GROUPS)
        square, pattern = fit.square(snapshot, grid, groups), fit.pattern(snapshot, grid, groups)
        # The kinds are a sample of the square's future.
        weight = weight * ratio(square.total[square.is_future].sum(), weight.sum())
    else:
        weight = _within_group(unreported) * unreported.counts.mean(axis=0)[unreported.group]
        dates = [
            each.claims.select("accident_date", "report_date") for each in (snapshot, unreported)
        ]
        weights = np.append(np.ones(snapshot.claims.height), weight)
        square = pattern = Square.of_claims(snapshot.as_of, grid, pl.concat(dates), weights)
    # Wide enough for every claim on file, whether or not the model learned from it.
    seen = Square.of_claims(snapshot.as_of, grid, snapshot.claims).total.shape
    shape = origins, max(seen[1], pattern.total.shape[1])
    return CountForecast(
        fit, snapshot, square.resized(*shape), pattern.resized(*shape), unreported, weight
    )


def _within_group(unreported: Unreported) -> FloatArray:
    return unreported.weight / sums_by(unreported.group, unreported.weight)[unreported.group]


def reported_by(unreported: Unreported, day: date, seed: int) -> IntArray:
    """Each path's number of unreported claims that are reported by this day."""
    in_time = _within_group(unreported) * (unreported.claims["report_date"] <= day).to_numpy()
    share = sums_by(unreported.group, in_time, unreported.counts.shape[1]).clip(0, 1)
    return generator(seed, "reported in time").binomial(unreported.counts, share).sum(axis=1)


def score_later_reports(forecast: CountForecast, ledger: Ledger, seed: int) -> LaterReports | None:
    """Score the forecast, if the ledger runs at least a period past its date."""
    as_of, grid, fit = forecast.snapshot.as_of, forecast.expected.grid, forecast.fit
    periods = int(grid.period_of(as_of, np.array([ledger.last_date], dtype="M8[D]") + 1)[0]) - 1
    if periods < 1:
        return None
    later = ledger.as_of(grid.shift(as_of, periods))
    happened = later.claims.filter(pl.col("accident_date") <= as_of)
    # Claims that came later, or from longer ago, than any the model expected count against it.
    shape = np.maximum(
        Square.of_claims(as_of, grid, happened).total.shape, forecast.expected.total.shape
    )
    expected = forecast.expected.resized(*shape)
    actual = replace(forecast, expected=expected).observed(later)
    counted = expected.is_future & (expected.period <= periods)

    new = happened.filter(pl.col("report_date") > as_of)
    paths = reported_by(forecast.unreported, later.as_of, seed)
    scores = score(np.sort(paths)[None].astype(np.float64), np.array([float(new.height)]))
    figures: dict[str, float | str] = {
        "until": later.as_of.isoformat(),
        "actual": new.height,
        "expected": float(expected.total[counted].sum()),
        "percentile": float(scores.percentile()[0]),
        "count_crps": float(scores.crps[0]),
        **count_errors(expected, actual, counted),
    }
    if isinstance(fit, ReverseCounts) and new.height:
        figures["delay_crps"] = fit.delay_crps(later, new["claim"].to_numpy())
    exhibit = error_exhibit(
        "later-reports",
        "Later reports against the forecast",
        "Each point is an accident and development period. Above zero, more claims were reported "
        "than forecast. Chance alone keeps most errors within 2.",
        expected,
        actual.total,
        counted,
    )
    return LaterReports(figures, exhibit)
