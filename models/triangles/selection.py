"""Development factors as the actuary selects them: averages, exclusions, overrides and a tail."""

from dataclasses import dataclass, replace

import numpy as np

from runoff.data_contracts.errors import SettingsError, suggest
from runoff.models.arrays import BoolArray, FloatArray, ratio
from runoff.models.triangles.interpolation import interpolated
from runoff.models.triangles.methods.tails import (
    BONDY_ERROR,
    CURVES,
    LEAST_GROWTH,
    bondy,
    fit_curve,
)
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.triangle import Triangle, ramp

POWER = {"simple": 0, "volume": 1, "regression": 2}


@dataclass(frozen=True)
class Pattern:
    """A factor for each step in age. With a tail, the last step leads to the ultimate.

    A link ratio's weight is its opening total to the `power` (Mack, 1999), and zero if it is left
    out. `averages` are the factors before any is overridden, and `excluded` the links that
    were left out by name. `on_trend` is each step's weight in the line along which growth fades.
    The highest and lowest ratios that an average drops are not among its `links`, but keep their
    weights, since they are still part of the scatter. `tail_error` is the relative error of
    tail - 1, and `tail_growth` holds its parts by period if they do not fade exponentially.
    """

    factors: FloatArray
    averages: FloatArray
    links: BoolArray
    weights: FloatArray
    power: int
    has_tail: bool
    excluded: BoolArray
    on_trend: FloatArray
    tail_error: float = 0.0
    tail_growth: FloatArray | None = None

    def with_tail(self, tail: float = 1.0) -> "Pattern":
        """The pattern with a last step to the ultimate, if it has none."""
        if self.has_tail:
            return self
        return replace(
            self,
            factors=np.append(self.factors, tail),
            averages=np.append(self.averages, 1),
            links=np.pad(self.links, ((0, 0), (0, 1))),
            weights=np.pad(self.weights, ((0, 0), (0, 1))),
            has_tail=True,
        )

    def without_tail(self) -> "Pattern":
        """The pattern up to the last age."""
        steps = np.s_[..., : len(self.on_trend)]
        factors, averages, weights = self.factors[steps], self.averages[steps], self.weights[steps]
        return Pattern(
            factors,
            averages,
            self.links[steps],
            weights,
            self.power,
            False,
            self.excluded,
            self.on_trend,
        )

    @property
    def tail(self) -> float:
        """The factor from the last observed age to the ultimate."""
        return float(self.factors[-1]) if self.has_tail else 1.0


def select(triangle: Triangle, options: TriangleOptions) -> Pattern:
    """The factors that these options choose."""
    excluded = _excluded(triangle, options)
    links, power = _links(triangle, excluded, options.recent), POWER[options.average]
    before = np.where(links, triangle.cumulative[:, :-1], 0.0)
    after = np.where(links, triangle.cumulative[:, 1:], 0.0)
    weights = np.where(before > 0, before**power, 0.0) * triangle.credit
    links = links & ~_extremes(before, after, options.drop_high, options.drop_low)
    credit, kept = triangle.credit * links, weights * links
    if power == 1:
        # A link from zero has no ratio, but what it adds is part of the volume-weighted factor.
        averages = ratio((after * credit).sum(axis=0), (before * credit).sum(axis=0), 1.0)
    else:
        averages = ratio((kept * ratio(after, before)).sum(axis=0), kept.sum(axis=0), 1.0)

    if len(options.factors) > len(averages):
        raise SettingsError(
            f"{len(options.factors)} factors are selected, and the triangle has {len(averages)} "
            "steps in age. Give the development after its last age as the tail."
        )
    chosen = _chosen(triangle, options, excluded)
    is_fitted = np.isnan(chosen)
    factors = np.where(is_fitted, averages, chosen)
    is_late = is_fitted & (np.arange(len(factors)) >= triangle.latest_age[triangle.complete].max())
    on_trend = trend_weights(len(factors), triangle.part.elapsed if triangle.part else 1) * ~is_late
    error, growth = 0.0, None
    if options.tail in CURVES:
        line, error = fit_curve(str(options.tail), factors, on_trend)
        # Incomplete origins show only the least that develops at their ages.
        factors = np.where(is_late, np.maximum(factors, line[: len(factors)]), factors)
        tail = float(line[len(factors) :].prod())
        if options.tail != "exponential":
            growth = np.diff(line[len(factors) :].cumprod(), prepend=1.0)
    elif options.tail == "bondy":
        tail, error = bondy(factors), BONDY_ERROR
    else:
        tail = float(options.tail)
    pattern = Pattern(factors, averages, links, weights, power, False, excluded, on_trend)
    if tail == 1:
        return pattern
    error = error if options.tail_error is None else options.tail_error
    return replace(pattern.with_tail(tail), tail_error=error, tail_growth=growth)


def trend_weights(steps: int, elapsed: float) -> FloatArray:
    """Each step's weight in a trend. A part period's first one is mostly new accidents."""
    return np.where(np.arange(steps) == 0, (1 - ramp(1 - elapsed)) ** 2, 1.0)


def log_line(
    values: FloatArray, least: float = 0.0, weights: FloatArray | None = None
) -> tuple[float, float] | None:
    """Slope and intercept of the logarithms of the values above `least`, against their places."""
    weights = np.ones(len(values)) if weights is None else weights
    places = np.flatnonzero((values > least) & (weights > 0))
    if len(places) < 2:
        return None
    slope, intercept = np.polyfit(places, np.log(values[places]), 1, w=np.sqrt(weights[places]))
    return float(slope), float(intercept)


def tail_timing(factors: FloatArray, on_trend: FloatArray, ages_a_year: int) -> FloatArray:
    """The share of the tail that falls in each period after the last age.

    It dies away as the factors before it do, or else halves each year. The last period takes what
    is left after 99%, or after 30 years.
    """
    line = log_line(factors - 1, LEAST_GROWTH, on_trend)
    decay = np.exp(line[0]) if line and line[0] < 0 else 0.5 ** (1 / ages_a_year)
    left = decay ** np.arange(30 * ages_a_year)
    return -np.diff(left[left > 0.01], append=0.0)


def by_period(triangle: Triangle, pattern: Pattern, cells: FloatArray) -> FloatArray:
    """Cells laid out by future period instead of by age, with the tail spread over its periods."""
    last, timing = len(pattern.factors), None
    if pattern.tail_growth is not None:
        left = pattern.tail_growth[::-1].cumsum()[::-1][: 30 * triangle.ages_a_year]
        timing = -np.diff(left[left > 0.01 * left[0]], append=0.0) / left[0]
    elif pattern.has_tail:
        timing = tail_timing(pattern.factors[:-1], pattern.on_trend, triangle.ages_a_year)
    spread = 0 if timing is None else len(timing) - 1
    flows = np.zeros((*cells.shape[:-1], max(last + spread, 1)))
    for row, age in enumerate(triangle.latest_age):
        ahead = cells[..., row, age + 1 :]
        flows[..., row, : ahead.shape[-1]] = ahead
        if timing is not None:
            start = last - age - 1
            flows[..., row, start : start + len(timing)] = cells[..., row, [last]] * timing
    return flows


def _chosen(triangle: Triangle, options: TriangleOptions, excluded: BoolArray) -> FloatArray:
    """The selected factor of each step, or NaN.

    Selections are for whole periods, such as 12 to 24 months, so that they mean the same at every
    date. Between period ends each bears on the two steps that it overlaps.
    """
    chosen, part = np.full(len(triangle.ages) - 1, np.nan), triangle.part
    chosen[: len(options.factors)] = [np.nan if f == "fitted" else f for f in options.factors]
    is_given = np.isfinite(chosen)
    if part is None or part.at_period_ends is None or not is_given.any():
        return chosen
    left_out = ~triangle.usable & ~triangle.future
    left_out[:, 1:-1] |= excluded[:, :-1] & excluded[:, 1:]
    ends = replace(triangle, cumulative=part.at_period_ends, ignored=left_out, part=None)
    ends = replace(ends.only(np.isfinite(ends.cumulative[:, 0])), borrowed=None)
    fitted = select(ends, options.averages_only()).factors
    whole = np.where(is_given, chosen, np.append(fitted, 1.0))
    carried = interpolated(whole, part.at_period_ends, 1.0, triangle)
    carried[-2] *= carried[-1]
    return np.where(is_given | np.append(False, is_given[:-1]), carried[:-1], np.nan)


def _excluded(triangle: Triangle, options: TriangleOptions) -> BoolArray:
    """The links that `exclude` names. A whole period's age names the two that it overlaps."""
    excluded, whole = np.zeros(triangle.links.shape, dtype=bool), []
    if triangle.part:
        whole = [str(triangle.part.length * n) for n in range(1, len(triangle.ages))]
    for origin, age in options.exclude:
        row = find_label(origin, triangle.origins, "origin")
        step = whole.index(age) if age in whole else find_label(age, triangle.ages, "age")
        if step == len(triangle.ages) - 1 or triangle.future[row, step + 1]:
            raise SettingsError(
                f'The origin "{origin}" has no link from the age {age} to exclude. '
                "Name the age at which the link starts."
            )
        excluded[row, step] = True
        left = triangle.links & ~excluded
        if not left[:, step].any() and options.factors[step : step + 1] in ((), ("fitted",)):
            raise SettingsError(
                f"Every link from the age {age} is excluded. Keep one, or select that factor."
            )
        if age in whole and left[:, step + 1 : step + 2].sum() > 1:
            excluded[row, step + 1] |= left[row, step + 1]
    for name in options.exclude_diagonal:
        on_it = _diagonal(triangle, name)
        # An age that has no other link keeps this one.
        excluded |= on_it & (triangle.links & ~excluded & ~on_it).any(axis=0)
    return excluded


def _diagonal(triangle: Triangle, name: str) -> BoolArray:
    """The links that develop in the period of this origin, or in a year after the newest."""
    newest, later = triangle.origins[-1], 0
    if name.isdecimal() and newest.isdecimal() and int(name) > int(newest):
        later = int(name) - int(newest)
    row = find_label(newest if later else name, triangle.origins, "origin")
    period = (triangle.calendar[:, 1:] - triangle.calendar[row, 0]) // triangle.ages_an_origin
    if not (found := triangle.links & (period == later)).any():
        raise SettingsError(
            f'No link ends on the diagonal "{name}". Name the period in which the amounts moved.'
        )
    return found


def _extremes(before: FloatArray, after: FloatArray, high: int, low: int) -> BoolArray:
    """The highest and the lowest link ratios of each age, where at least one would be left."""
    if not (high or low):
        return np.zeros(before.shape, dtype=bool)
    ratios = np.where((before == 0) & (after > 0), np.inf, ratio(after, before, np.nan))
    rank, count = ratios.argsort(axis=0, kind="stable").argsort(axis=0), (~np.isnan(ratios)).sum(0)
    return ((rank < low) | (rank >= count - high)) & (rank < count) & (count > high + low)


def _links(triangle: Triangle, excluded: BoolArray, latest: int | None) -> BoolArray:
    links = triangle.links & ~excluded
    if not latest:
        return links
    # An excluded link is not replaced by an older one, unless no recent link would be left.
    recent, remaining = (
        links & (each[::-1].cumsum(axis=0)[::-1] <= latest) for each in (triangle.links, links)
    )
    return np.where(recent.any(axis=0), recent, remaining)


def find_label(name: str, names: tuple[str, ...], what: str) -> int:
    """The place of a label. A date may be cut short, to "2015", if only one starts so."""
    places = [n for n, each in enumerate(names) if each == name or each.startswith(f"{name}-")]
    if len(places) != 1:
        raise SettingsError(f'"{name}" is not one {what} of the triangle. {suggest(name, names)}')
    return places[0]
