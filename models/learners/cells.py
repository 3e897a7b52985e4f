"""Rows collapsed to their distinct combinations of levels, and sums over their design."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.compiler import compiled


@dataclass(frozen=True)
class Cells:
    """All that a GLM needs of the rows. `row` is a row of each cell; `of_row` each row's cell."""

    row: IntArray
    of_row: IntArray
    weight: FloatArray
    squared_weight: FloatArray
    mean: FloatArray
    mean_square: FloatArray


def collapse(levels: Sequence[IntArray], outcome: FloatArray, weight: FloatArray) -> Cells:
    """Merge the rows that agree on every level."""
    key, span = np.zeros(len(outcome), dtype=np.int64), 1
    for level in levels:
        size = int(level.max()) + 1
        if span * size >= 2**62:
            key, span = np.unique(key, return_inverse=True)[1], len(key)
        key, span = key * size + level, span * size
    distinct, of_row = np.unique(key, return_inverse=True)
    row = np.empty(len(distinct), dtype=np.int64)
    row[of_row] = np.arange(len(key))
    total = sums_by(of_row, weight)
    return Cells(
        row=row,
        of_row=of_row,
        weight=total,
        squared_weight=sums_by(of_row, weight**2),
        mean=sums_by(of_row, weight * outcome) / total,
        mean_square=sums_by(of_row, weight * outcome**2) / total,
    )


# A design of indicators is held as `columns`: for each cell, its one column in each term, rising.


@compiled
def linear_predictor(columns: IntArray, coefficients: FloatArray) -> FloatArray:
    """X b."""
    result = np.zeros(len(columns))
    for cell in range(len(columns)):
        for term in range(columns.shape[1]):
            result[cell] += coefficients[columns[cell, term]]
    return result


@compiled
def normal_equations(
    columns: IntArray, size: int, weight: FloatArray, response: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """X' diag(weight) X, and X' response."""
    upper, right = np.zeros((size, size)), np.zeros(size)
    for cell in range(len(columns)):
        cell_weight = weight[cell]
        for first in range(columns.shape[1]):
            column = columns[cell, first]
            right[column] += response[cell]
            for second in range(first, columns.shape[1]):
                upper[column, columns[cell, second]] += cell_weight
    for row in range(size):
        for other in range(row):
            upper[row, other] = upper[other, row]
    return upper, right


@compiled
def predictor_variance(columns: IntArray, covariance: FloatArray) -> FloatArray:
    """The diagonal of X C X'."""
    result = np.zeros(len(columns))
    for cell in range(len(columns)):
        total = 0.0
        for first in range(columns.shape[1]):
            column = columns[cell, first]
            total += covariance[column, column]
            for second in range(first):
                total += 2 * covariance[column, columns[cell, second]]
        result[cell] = max(total, 0.0)
    return result
