"""Exact sums and differences of amounts, in whole millionths."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

Units = NDArray[np.int64]

UNITS = 1_000_000
_CENT = UNITS // 100
# From here on a float no longer holds six decimals, so only the cents are taken.
_LARGE = 1e9


def to_units(amounts: pl.Series) -> Units:
    """Amounts as millionths, with zero for null."""
    values = amounts.fill_null(0.0).to_numpy()
    units = np.empty(len(values), np.int64)
    np.rint(values * UNITS, out=units, casting="unsafe")
    if len(values) and max(values.max(), -values.min()) >= _LARGE:
        large = np.abs(values) >= _LARGE
        units[large] = np.rint(values[large] * 100).astype(np.int64) * _CENT
    return units


def to_amounts(units: Units) -> pl.Series:
    """The floats that the same amounts would give if they were read from a file."""
    values = units / UNITS
    large = np.flatnonzero(np.abs(values) >= _LARGE)
    values[large] = np.rint(units[large] / _CENT) / 100
    return pl.Series(values)


def total(units: Units) -> int:
    """The sum, taken in two halves so that it cannot overflow."""
    return (int((units >> 32).sum()) << 32) + int((units & 0xFFFFFFFF).sum())


def cents(units: int) -> int:
    """Millionths rounded to the nearest cent."""
    return (units + _CENT // 2) // _CENT


def rounding(amounts: pl.Series) -> int:
    """What a sum of these amounts may be out by: half a cent, and as much for each huge one."""
    return _CENT // 2 * (1 + int((amounts.abs() >= _LARGE).sum()))


def _firsts(groups: NDArray[np.integer]) -> NDArray[np.intp]:
    return np.flatnonzero(np.diff(groups.astype(np.int64), prepend=-1))


def movements(balances: pl.Series, groups: NDArray[np.integer]) -> Units:
    """Each balance less the one before it in its run of rows. A null is no change."""
    stated = np.flatnonzero(balances.is_not_null().to_numpy())
    levels = to_units(balances.drop_nulls())
    steps = np.diff(levels, prepend=0)
    firsts = _firsts(groups[stated])
    steps[firsts] = levels[firsts]
    changes = np.zeros(len(balances), np.int64)
    changes[stated] = steps
    return changes


def running_totals(changes: Units, groups: NDArray[np.integer]) -> Units:
    """The balance after each change, from zero in each run of rows."""
    totals = np.cumsum(changes)
    firsts = _firsts(groups)
    return totals - np.repeat(totals[firsts] - changes[firsts], np.diff(firsts, append=len(groups)))
