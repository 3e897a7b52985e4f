"""Matrix routines that the regressions share."""

from contextlib import suppress

import numpy as np
from scipy import linalg, sparse

from runoff.models.arrays import FloatArray, IntArray


def sparse_rows(columns: IntArray, values: FloatArray, width: int) -> sparse.csr_array:
    """The matrix whose row i has `values[i]` in `columns[i]`, and zero elsewhere."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(columns), width))


def symmetric_root(covariance: FloatArray) -> FloatArray:
    """The symmetric square root: unlike eigenvectors, it does not jump with a rounding error."""
    values, vectors = linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def cholesky_root(matrix: FloatArray) -> FloatArray:
    """The upper Cholesky factor.

    Terms overlap, so only the penalty makes the matrix definite. In sums over a million rows the
    rounding can outweigh it, and the diagonal is then raised as little as will do.
    """
    diagonal = np.diag(np.diag(matrix))
    for share in (1e-12, 1e-11, 1e-10, 1e-9):
        with suppress(linalg.LinAlgError):
            return linalg.cholesky(matrix + share * diagonal, check_finite=False)
    return linalg.cholesky(matrix + 1e-8 * diagonal, check_finite=False)


def invert(matrix: FloatArray) -> FloatArray:
    """The inverse of a positive definite matrix."""
    upper = linalg.lapack.dpotri(cholesky_root(matrix), overwrite_c=True)[0]
    return upper + np.triu(upper, 1).T
