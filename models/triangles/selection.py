"""Development factors as the actuary selects them: averages, exclusions, overrides and a tail."""

from dataclasses import dataclass, replace

import numpy as np

from runoff.data_contracts.errors import ModelError, SettingsError, suggest
from runoff.models.arrays import BoolArray, FloatArray, ratio
from runoff.models.triangles.interpolation import interpolated
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.triangle import Triangle, ramp

POWER = {"simple": 0, "volume": 1, "regression": 2}
TAIL_STEPS = 100
LEAST_GROWTH = 1e-5


@dataclass(frozen=True)
class Pattern:
    """A factor for each step in age. With a tail, the last step leads to the ultimate.

    A link ratio's weight is its opening total to the `power` (Mack, 1999), and zero if it is left
    out. `averages` are the factors before any is overridden, and `excluded` the links that
    were left out by name. `on_trend` is each step's weight in the line along which growth fades.
    """

    factors: FloatArray
    averages: FloatArray
    links: BoolArray
    weights: FloatArray
    power: int
    has_tail: bool
    excluded: BoolArray
    on_trend: FloatArray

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
    credit = triangle.credit
    weights = np.where(before > 0, before**power, 0.0) * credit
    if power == 1:
        # A link from zero has no ratio, but what it adds is part of the volume-weighted factor.
        averages = ratio((after * credit).sum(axis=0), (before * credit).sum(axis=0), 1.0)
    else:
        averages = ratio((weights * ratio(after, before)).sum(axis=0), weights.sum(axis=0), 1.0)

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
    if options.tail == "exponential":
        line = _exponential_factors(factors, on_trend)
        # Incomplete origins show only the least that develops at their ages.
        factors = np.where(is_late, np.maximum(factors, line[: len(factors)]), factors)
        tail = float(line[len(factors) :].prod())
    else:
        tail = float(options.tail)
    if tail != 1:
        links, weights = np.pad(links, ((0, 0), (0, 1))), np.pad(weights, ((0, 0), (0, 1)))
        factors, averages = np.append(factors, tail), np.append(averages, 1)
    return Pattern(factors, averages, links, weights, power, tail != 1, excluded, on_trend)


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
    if pattern.has_tail:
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


def _exponential_factors(factors: FloatArray, on_trend: FloatArray) -> FloatArray:
    """The factors on the line of log(f - 1), for these steps and `TAIL_STEPS` more."""
    line = log_line(factors - 1, LEAST_GROWTH, on_trend)
    if line is None or line[0] >= 0:
        raise ModelError(
            "The development factors do not fall towards 1, so no exponential tail fits them. "
            "Give the tail as a number, such as 1.05."
        )
    return 1 + np.exp(np.polyval(line, np.arange(len(factors) + TAIL_STEPS)))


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
    fitted = select(ends, TriangleOptions(average=options.average, recent=options.recent)).factors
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
        row = _find(origin, triangle.origins, "origin")
        step = whole.index(age) if age in whole else _find(age, triangle.ages, "age")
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
    return excluded


def _links(triangle: Triangle, excluded: BoolArray, latest: int | None) -> BoolArray:
    links = triangle.links & ~excluded
    if not latest:
        return links
    # An excluded link is not replaced by an older one, unless no recent link would be left.
    recent, remaining = (
        links & (each[::-1].cumsum(axis=0)[::-1] <= latest) for each in (triangle.links, links)
    )
    return np.where(recent.any(axis=0), recent, remaining)


def _find(name: str, names: tuple[str, ...], what: str) -> int:
    """The place of a label. A date may be cut short, to "2015", if only one starts so."""
    places = [n for n, each in enumerate(names) if each == name or each.startswith(f"{name}-")]
    if len(places) != 1:
        raise SettingsError(f'"{name}" is not one {what} of the triangle. {suggest(name, names)}')
    return places[0]
