"""Reasons not to rely on a reserve. They are rare, and are kept apart from routine notes."""

from dataclasses import dataclass

import numpy as np

from runoff.models.arrays import FloatArray

MOST_FROM_ONE_PATH = 0.05


@dataclass(frozen=True)
class Doubt:
    """`code` is for scripts and never changes. `text` names the likely cause, and what to try."""

    code: str
    text: str


def runaway_doubts(reserves: FloatArray) -> list[Doubt]:
    """A doubt where a few extreme paths make up most of the mean, or one path much of it."""
    paths = np.sort(reserves if np.median(reserves) >= 0 else -reserves)
    mean, median = paths.mean(), np.median(paths)
    if 0 < 2 * median < mean:
        text = (
            f"A few extreme paths make up most of the reserve. The mean is {reserves.mean():,.0f} "
            f"and the median {np.median(reserves):,.0f}. Look at the largest claims, and compare "
            "with another model."
        )
        return [Doubt("extreme-paths", text)]
    # Of 20 paths or fewer, any one has that much weight.
    if len(paths) * MOST_FROM_ONE_PATH <= 1 or median == 0:
        return []
    if paths[-1] - paths[-2] <= MOST_FROM_ONE_PATH * abs(paths.sum()):
        return []
    sign = np.sign(np.median(reserves))
    text = (
        f"One extreme path moves the mean from {sign * paths[:-1].mean():,.0f} to "
        f"{sign * mean:,.0f}. Use more paths, and look at the largest claims."
    )
    return [Doubt("extreme-path", text)]
