"""Mack's (1993, 1999) error of the chain ladder, and Merz and Wüthrich's (2008) one-year error."""

from dataclasses import dataclass

import numpy as np

from runoff.models.arrays import FloatArray, IntArray, ratio
from runoff.models.triangles.factors import project, to_ultimate
from runoff.models.triangles.methods.tails import LEAST_GROWTH
from runoff.models.triangles.projection import Errors, Projection, gamma_around
from runoff.models.triangles.selection import Pattern, log_line
from runoff.models.triangles.triangle import Triangle


@dataclass(frozen=True)
class Variances:
    """For each step in age: Mack's sigma squared, and the variance of the estimated factor."""

    process: FloatArray
    parameter: FloatArray


def link_variances(
    triangle: Triangle, pattern: Pattern, last_sigma: str
) -> tuple[FloatArray, Variances]:
    """Each link ratio's weighted deviation from its average (or NaN), and their variances."""
    cells = triangle.cumulative
    deviations = np.sqrt(pattern.weights) * (ratio(cells[:, 1:], cells[:, :-1]) - pattern.averages)
    deviations[pattern.weights <= 0] = np.nan
    # A link from zero has no ratio, but it moves a volume-weighted factor. It is given the
    # variance of a link of the average size.
    sizes = ratio(pattern.weights.sum(axis=0), pattern.links.sum(axis=0))
    from_zero = pattern.links & (cells[:, :-1] == 0) & (cells[:, 1:] != 0) & (sizes > 0)
    from_zero &= pattern.power == 1
    deviations = np.where(from_zero, ratio(cells[:, 1:], np.sqrt(sizes)), deviations)
    return deviations, _variances(deviations, pattern, last_sigma, from_zero.sum(axis=0))


def mack(triangle: Triangle, pattern: Pattern, last_sigma: str = "mack") -> Projection:
    """The chain ladder under these factors, with its errors to the ultimate and over one year."""
    cells = triangle.cumulative
    deviations, variances = link_variances(triangle, pattern, last_sigma)
    used = np.isfinite(deviations)
    # A gamma keeps the sign of its mean. At an age where a total has changed sign, that would put
    # nearly every path at zero and the variance into a few.
    turns = (used & (cells[:, :-1] * cells[:, 1:] < 0)).sum(axis=0) > 0
    means = project(triangle, pattern.factors)
    residuals = np.full(cells.shape, np.nan)
    sigma = np.sqrt(variances.process) * (used.sum(axis=0) > 1)
    residuals[:, 1:] = ratio(deviations, sigma, np.nan)

    def draw(paths: int, rng: np.random.Generator) -> FloatArray:
        shape = paths, len(pattern.factors)
        factors = gamma_around(
            np.broadcast_to(pattern.factors, shape),
            np.broadcast_to(variances.parameter, shape),
            rng,
        )
        factors[:, turns] = rng.normal(
            pattern.factors[turns], np.sqrt(variances.parameter[turns]), (paths, turns.sum())
        )
        drawn = np.zeros((paths, *cells.shape))
        totals = np.tile(triangle.latest, (paths, 1))
        for step in range(shape[1]):
            rows = triangle.future[:, step + 1]
            before = totals[:, rows]
            variance = variances.process[step] * np.abs(before) ** (2 - pattern.power)
            mean = before * factors[:, [step]]
            totals[:, rows] = (
                rng.normal(mean, np.sqrt(variance))
                if turns[: step + 1].any()
                else gamma_around(mean, variance, rng)
            )
            drawn[:, rows, step + 1] = totals[:, rows] - before
        return drawn

    notes = []
    if pattern.weights.size and not (used.sum(axis=0) > 1).any():
        notes.append("No age has two link ratios, so the standard error cannot be estimated.")
    return Projection(
        means,
        residuals,
        draw,
        errors=_errors(triangle, pattern, variances, means, len(triangle.ages)),
        one_year=_errors(triangle, pattern, variances, means, triangle.ages_a_year),
        notes=tuple(notes),
    )


def _errors(
    triangle: Triangle, pattern: Pattern, variances: Variances, means: FloatArray, diagonals: int
) -> Errors:
    """The error of the ultimate as it will be estimated once so many more diagonals are known.

    To first order, a new link ratio moves its own origin's ultimate in full, and the ultimates of
    younger origins by its weight in the new average. With one diagonal this is the formula of
    Merz and Wüthrich; with all of them it is Mack's.
    """
    ahead = np.arange(len(pattern.factors)) - triangle.latest_age[:, None]
    before = (triangle.latest[:, None] + means.cumsum(axis=1))[:, :-1]
    effect = before * to_ultimate(pattern.factors)[1:]
    seen, unseen = (ahead >= 0) & (ahead < diagonals) & (before != 0), ahead >= diagonals
    weight = np.abs(before) ** pattern.power * seen
    noise = ratio(variances.process, weight)
    share = ratio(weight, ratio(variances.process, variances.parameter) + weight.sum(axis=0))

    def variance(effects: FloatArray) -> FloatArray:
        """By step: links are independent, but for the error in the factor that they share."""
        return (effects**2 * noise).sum(axis=0) + effects.sum(axis=0) ** 2 * variances.parameter

    by_origin = effect**2 * (seen * (noise + variances.parameter) + unseen * variance(share))
    total, older = (
        float(np.sqrt(variance(each * seen + share * (each * unseen).sum(axis=0)).sum()))
        for each in (effect, np.pad(effect[:-1], ((0, 1), (0, 0))))
    )
    return Errors(np.sqrt(by_origin.sum(axis=1)), total, older)


def _variances(
    deviations: FloatArray, pattern: Pattern, last_sigma: str, from_zero: IntArray
) -> Variances:
    count = np.isfinite(deviations).sum(axis=0)
    process = ratio(np.nansum(deviations**2, axis=0), count - 1)
    on_trend = np.append(pattern.on_trend, [1.0] * pattern.has_tail)
    line = log_line(process, weights=on_trend) if last_sigma == "log-linear" else None
    for step in np.flatnonzero(count == 1):
        if line:
            process[step] = np.exp(np.polyval(line, step))
        elif step >= 2:
            older, newer = process[step - 2 : step]
            process[step] = min(float(ratio(newer**2, older)), older, newer)
        elif step == 1:
            process[step] = process[0]
    parameter = ratio(process, pattern.weights.sum(axis=0))
    parameter *= 1 + ratio(from_zero, pattern.links.sum(axis=0))
    if pattern.has_tail:
        for values in (process, parameter):
            values[-1] = _at_tail(values[:-1], pattern)
    return Variances(process, parameter)


def _at_tail(values: FloatArray, pattern: Pattern) -> float:
    """The value, on its log-linear trend, at the age where a factor would equal the tail."""
    growth = log_line(pattern.factors[:-1] - 1, LEAST_GROWTH, pattern.on_trend)
    line = log_line(values, weights=pattern.on_trend)
    if pattern.tail == 1:
        return 0.0
    if not growth or not line or growth[0] >= 0:
        return float(values[-1]) if len(values) else 0.0
    place = (np.log(abs(pattern.tail - 1)) - growth[1]) / growth[0]
    return float(np.exp(min(np.polyval(line, place), np.log(values.max()))))
