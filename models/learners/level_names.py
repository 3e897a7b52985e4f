"""Names for the levels of a binned covariate."""

import math
from itertools import pairwise

import numpy as np
import polars as pl

from runoff.models.learners.binning import YES_OR_NO, Binning, Categories


def level_names(binning: Binning) -> list[str]:
    """A short name for each level."""
    if isinstance(binning, Categories):
        return [*("(empty)" if name is None else name for name in binning.names), "(other)"]
    if binning == YES_OR_NO:
        names = ["no", "yes"]
    elif not binning.edges:
        names = ["all"]
    else:
        digits = 0
        while len({_rounded(edge, digits) for edge in binning.edges}) < len(binning.edges):
            digits += 1
        texts = [_rounded(edge, digits) for edge in binning.edges]
        names = [f"\N{LESS-THAN OR EQUAL TO} {texts[0]}"]
        for (low, high), (start, end) in zip(pairwise(binning.edges), pairwise(texts), strict=True):
            names.append(end if high - low == 1 and high % 1 == 0 else f"{start} to {end}")
        names.append(f"> {texts[-1]}")
    return names + ["(empty)"] * binning.has_gaps


def observed_names(binning: Binning, values: pl.Series) -> tuple[str, ...]:
    """Words for each level: its text, or the range of these values that falls in it."""
    if isinstance(binning, Categories):
        return tuple(level_names(binning))
    numbers = values.cast(pl.Float64, strict=False).to_numpy()
    levels, names = binning.levels(numbers), []
    for level in range(binning.size):
        inside = numbers[(levels == level) & ~np.isnan(numbers)]
        ends = (
            dict.fromkeys(f"{end:.10g}" for end in (inside.min(), inside.max()))
            if inside.size
            else ()
        )
        names.append(" to ".join(ends) or "(empty)")
    return tuple(names)


def _rounded(value: float, extra: int) -> str:
    """To three significant digits, or to a whole number, and `extra` digits beyond."""
    digits = max(2 - math.floor(math.log10(abs(value) or 1)), 0) + extra
    text = f"{value:,.{digits}f}"
    return text.rstrip("0").rstrip(".") if digits else text
