"""Ratios that show a change in the handling of claims, and Mack's (1994) tests of his model."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from runoff.models.arrays import FloatArray, ratio
from runoff.models.triangles.bundle import Bundle
from runoff.models.triangles.triangle import Triangle


@dataclass(frozen=True)
class MackTest:
    """A statistic, with its mean and variance where the chain ladder's assumptions hold."""

    statistic: float
    expected: float
    variance: float

    @property
    def p_value(self) -> float:
        """The chance of a departure as large, either way, by the normal approximation."""
        return float(2 * special.ndtr(-abs(self.statistic - self.expected) / self.variance**0.5))


def ratios(bundle: Bundle) -> dict[str, FloatArray]:
    """Those of paid_to_incurred, average_case_reserve and closing_rate that the bundle can give."""
    paid, incurred, reported, closed = (
        each.cumulative if each else None
        for each in (bundle.paid, bundle.incurred, bundle.reported_counts, bundle.closed_counts)
    )
    found = {}
    if paid is not None and incurred is not None:
        sign = -1 if np.nansum(incurred) < 0 else 1
        found["paid_to_incurred"] = ratio(sign * paid, sign * incurred, np.nan)
        if reported is not None and closed is not None:
            found["average_case_reserve"] = ratio(incurred - paid, reported - closed, np.nan)
    if reported is not None and closed is not None:
        found["closing_rate"] = ratio(closed, reported, np.nan)
    return found


def factor_correlation(triangle: Triangle) -> MackTest | None:
    """Spearman's correlation of successive link ratios, averaged over the ages by its precision."""
    links = _link_ratios(triangle)
    total = weight = 0.0
    for first, second in zip(links.T, links.T[1:], strict=False):
        both = np.isfinite(first + second)
        if both.sum() > 1 and np.ptp(first[both]) and np.ptp(second[both]):
            total += (both.sum() - 1) * np.corrcoef(_ranks(first[both]), _ranks(second[both]))[0, 1]
            weight += both.sum() - 1
    return MackTest(float(total / weight), 0.0, float(1 / weight)) if weight > 1 else None


def calendar_effect(triangle: Triangle) -> MackTest | None:
    """On each diagonal, the link ratios above or below their age's median, whichever are fewer."""
    links = _link_ratios(triangle)
    side = np.zeros(links.shape)
    for step, column in enumerate(links.T):
        if (known := np.isfinite(column)).any():
            side[known, step] = np.sign(column[known] - np.median(column[known]))
    if not side.any():
        return None
    diagonal = -triangle.calendar[:, 1:][side != 0]
    count, large = np.bincount(diagonal), np.bincount(diagonal, side[side != 0] > 0)
    n, large = count[count > 1], large[count > 1]
    middle = special.comb(n - 1, (n - 1) // 2) * 0.5**n * n
    mean = n / 2 - middle
    variance = float((n * (n - 1) / 4 - middle * (n - 1) + mean - mean**2).sum())
    fewer = float(np.minimum(large, n - large).sum())
    return MackTest(fewer, float(mean.sum()), variance) if variance > 0 else None


def _link_ratios(triangle: Triangle) -> FloatArray:
    cells = triangle.cumulative * (-1 if np.nansum(triangle.cumulative) < 0 else 1)
    # Rounded, so that ratios that are equal on paper are ties.
    return np.where(triangle.links, ratio(cells[:, 1:], cells[:, :-1], np.nan), np.nan).round(12)


def _ranks(values: FloatArray) -> FloatArray:
    ordered = np.sort(values)
    return (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / 2
