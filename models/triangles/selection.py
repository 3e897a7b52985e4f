"""Development factors as the actuary selects them: averages, exclusions, overrides and a tail."""

from dataclasses import dataclass

import numpy as np

from runoff.data_contracts.errors import ModelError, SettingsError, suggest
from runoff.models.arrays import BoolArray, FloatArray, ratio
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.triangle import Triangle

POWER = {"simple": 0, "volume": 1, "regression": 2}
TAIL_STEPS = 100
LEAST_GROWTH = 1e-5


@dataclass(frozen=True)
class Pattern:
    """A factor for each step in age. With a tail, the last step leads to the ultimate.

    A link ratio's weight is its opening total to the `power` (Mack, 1999), and zero if it is left
    out. `averages` are the factors before any is overridden.
    """

    factors: FloatArray
    averages: FloatArray
    links: BoolArray
    weights: FloatArray
    power: int
    has_tail: bool

    @property
    def tail(self) -> float:
        """The factor from the last observed age to the ultimate."""
        return float(self.factors[-1]) if self.has_tail else 1.0


def select(triangle: Triangle, options: TriangleOptions) -> Pattern:
    """The factors that these options choose."""
    links, power = _links(triangle, options), POWER[options.average]
    before = np.where(links, triangle.cumulative[:, :-1], 0.0)
    after = np.where(links, triangle.cumulative[:, 1:], 0.0)
    weights = np.where(before > 0, before**power, 0.0)
    if power == 1:
        # A link from zero has no ratio, but what it adds is part of the volume-weighted factor.
        averages = ratio(after.sum(axis=0), before.sum(axis=0), 1.0)
    else:
        averages = ratio((weights * ratio(after, before)).sum(axis=0), weights.sum(axis=0), 1.0)

    if len(options.factors) > len(averages):
        raise SettingsError(
            f"{len(options.factors)} factors are selected, and the triangle has {len(averages)} "
            "steps in age. Give the development after its last age as the tail."
        )
    factors = averages.copy()
    for step, chosen in enumerate(options.factors):
        if chosen != "fitted":
            factors[step] = chosen
    tail = _exponential_tail(factors) if options.tail == "exponential" else options.tail
    if tail == 1:
        return Pattern(factors, averages, links, weights, power, has_tail=False)
    links, weights = np.pad(links, ((0, 0), (0, 1))), np.pad(weights, ((0, 0), (0, 1)))
    factors, averages = np.append(factors, tail), np.append(averages, 1)
    return Pattern(factors, averages, links, weights, power, has_tail=True)


def log_line(values: FloatArray, least: float = 0.0) -> tuple[float, float] | None:
    """Slope and intercept of the logarithms of the values above `least`, against their places."""
    places = np.flatnonzero(values > least)
    if len(places) < 2:
        return None
    slope, intercept = np.polyfit(places, np.log(values[places]), 1)
    return float(slope), float(intercept)


def tail_timing(factors: FloatArray, ages_a_year: int) -> FloatArray:
    """The share of the tail that falls in each period after the last age.

    It dies away as the factors before it do, or else halves each year. The last period takes what
    is left after 99%, or after 30 years.
    """
    line = log_line(factors - 1, LEAST_GROWTH)
    decay = np.exp(line[0]) if line and line[0] < 0 else 0.5 ** (1 / ages_a_year)
    left = decay ** np.arange(30 * ages_a_year)
    return -np.diff(left[left > 0.01], append=0.0)


def _exponential_tail(factors: FloatArray) -> float:
    line = log_line(factors - 1, LEAST_GROWTH)
    if line is None or line[0] >= 0:
        raise ModelError(
            "The development factors do not fall towards 1, so no exponential tail fits them. "
            "Give the tail as a number, such as 1.05."
        )
    return float(np.prod(1 + np.exp(np.polyval(line, len(factors) + np.arange(TAIL_STEPS)))))


def _links(triangle: Triangle, options: TriangleOptions) -> BoolArray:
    links = triangle.links.copy()
    for origin, age in options.exclude:
        row, step = _find(origin, triangle.origins, "origin"), _find(age, triangle.ages, "age")
        if step == len(triangle.ages) - 1 or triangle.future[row, step + 1]:
            raise SettingsError(
                f'The origin "{origin}" has no link from the age {age} to exclude. '
                "Name the age at which the link starts."
            )
        links[row, step] = False
        if not links[:, step].any() and options.factors[step : step + 1] in ((), ("fitted",)):
            raise SettingsError(
                f"Every link from the age {age} is excluded. Keep one, or select that factor."
            )
    if not options.recent:
        return links
    # An excluded link is not replaced by an older one, unless no recent link would be left.
    recent, remaining = (
        links & (each[::-1].cumsum(axis=0)[::-1] <= options.recent)
        for each in (triangle.links, links)
    )
    return np.where(recent.any(axis=0), recent, remaining)


def _find(name: str, names: tuple[str, ...], what: str) -> int:
    """The place of a label. A date may be cut short, to "2015", if only one starts so."""
    places = [n for n, each in enumerate(names) if each == name or each.startswith(f"{name}-")]
    if len(places) != 1:
        raise SettingsError(f'"{name}" is not one {what} of the triangle. {suggest(name, names)}')
    return places[0]
