"""Factors for one set of ages, such as 12, 24 and 36 months, carried to another: 6, 18 and 30."""

import numpy as np

from runoff.models.arrays import FloatArray, ratio
from runoff.models.triangles.triangle import Triangle


def interpolated(
    factors: FloatArray, cells: FloatArray, elapsed: float, triangle: Triangle
) -> FloatArray:
    """The factors between the triangle's ages, and one more that takes what is left.

    `factors` lead from the first age of `cells`, the same origins' running totals on diagonals at
    which the share `elapsed` of a period has passed. Within each of their steps, development is
    spread as it was in the complete origins, or else evenly.
    """
    ages, now = len(triangle.ages), triangle.part.elapsed if triangle.part else 1.0
    curve = np.concatenate([[0.0, 1.0], np.cumprod(factors)])
    curve = np.pad(curve, (0, max(ages + 2 - len(curve), 0)), mode="edge")
    totals = np.pad(np.pad(cells, ((0, 0), (1, 0))), ((0, 0), (0, 1)), constant_values=np.nan)
    is_later = now > elapsed
    low, high = (np.s_[start : start + ages] for start in (int(is_later), is_later + 1))
    so_far, whole = triangle.cumulative - totals[:, low], totals[:, high] - totals[:, low]
    seen = np.isfinite(so_far + whole) & triangle.usable & triangle.complete[:, None]
    so_far, whole = so_far.sum(axis=0, where=seen), whole.sum(axis=0, where=seen)
    evenly = np.full(ages, now - elapsed + (not is_later))
    if not is_later:
        evenly[0] = (now / elapsed) ** 2  # Accidents and their development both grow with time.
    share = np.where(whole != 0, ratio(so_far * whole, whole**2), evenly).clip(0, 1)
    reached = curve[low] + share * (curve[high] - curve[low])
    return ratio(np.append(reached[1:], curve[-1]), reached, 1.0)
