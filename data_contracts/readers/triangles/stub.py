"""A latest valuation that came early, such as 30 September after a run of year-ends."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def shortfall(
    row: NDArray[np.int64], age: Floats, every_age: Floats, origin_months: float | None
) -> tuple[float, NDArray[np.bool_]]:
    """How early the latest valuation came, or 0; and which of `every_age` are that early.

    `row` and `age` are those of the cells with amounts.
    """
    none = 0.0, np.zeros(len(every_age), dtype=bool)
    latest = np.full(row.max(initial=0) + 1, -np.inf)
    np.maximum.at(latest, row, age)
    regular = np.unique(age[age < latest[row]])
    if not regular.size:
        return none
    steps = np.diff(regular) if len(regular) > 1 else np.array([origin_months or 12])
    step = steps.min()
    early = (regular[0] - latest[np.isfinite(latest)]) % step
    is_stub = (steps == step).all() and early[-1] > 0 and set(early) <= {0, early[-1]}
    newest_allowed = regular[-1] + step if len(regular) > 1 else regular[0]
    if not is_stub or (early > 0).sum() < 2 or latest[-1] > newest_allowed:
        return none
    return float(early[-1]), (regular[0] - every_age) % step == early[-1]


def restated(totals: Floats, ages: Floats, early: float, origin_length: float) -> Floats:
    """The running totals `early` before each age. Those of the latest diagonal already are.

    Within an origin's own period, only part of its accidents have happened, and those are half as
    old as it is (Clark, 2003). So what is interpolated, by a monotone cubic, is the total for a
    whole period of accidents against their average age.
    """
    from scipy.interpolate import PchipInterpolator

    def exposed(age: Floats) -> Floats:
        return np.minimum(age / origin_length, 1)

    def average_age(age: Floats) -> Floats:
        return age - np.minimum(age, origin_length) / 2

    result, wanted = np.full(totals.shape, np.nan), ages - early
    for row, values in enumerate(totals):
        (known,) = np.nonzero(np.isfinite(values))
        if not known.size:
            continue
        at = np.append(ages[known[:-1]], wanted[known[-1]])
        x, y = average_age(at), values[known] / exposed(at)
        if known[0] == 0:
            x, y = np.append(0, x), np.append(0, y)
        if len(x) > 1:
            curve = PchipInterpolator(x, y, extrapolate=False)
            result[row] = curve(average_age(wanted)) * exposed(wanted)
        result[row, known[-1]] = values[known[-1]]
    return result
