"""Errors of a forecast of claim counts: Pittarello (2024), section 3.5.1."""

import numpy as np

from runoff.models.arrays import BoolArray
from runoff.models.counts.square import Square, factors


def count_errors(expected: Square, actual: Square, counted: BoolArray) -> dict[str, float]:
    """ARE_TOT and ARE_CAL over these future cells, as printed and as tabulated.

    The squares have the same shape and groups. Equations 3.6 and 3.7 let errors cancel within the
    whole triangle or a diagonal. Table 3.3 takes the absolute error of each cell.
    """
    reported = actual.total[counted].sum()
    if reported == 0:
        return {}
    error = (actual.total - expected.total)[counted]
    # For equation 3.7, each period is forecast from the reports up to its start, by fixed factors.
    ratio = factors(expected.cells)
    ratio = np.where(np.isnan(ratio), factors(expected.total), ratio)
    so_far = actual.cells.cumsum(axis=2) - actual.cells
    rolled = np.where(np.isnan(ratio), expected.cells, so_far * (ratio - 1))
    rolling = (actual.total - rolled.sum(axis=0))[counted]
    errors = {
        "are_tot": abs(error.sum()),  # Equation 3.6.
        "are_tot_cells": np.abs(error).sum(),  # As in table 3.3.
        "are_cal": np.abs(np.bincount(expected.period[counted], rolling)).sum(),  # Equation 3.7.
        "are_cal_cells": np.abs(rolling).sum(),
    }
    return {name: float(each / reported) for name, each in errors.items()}
