"""Log-linear regression of a triangle's cells on age, origin and calendar period.

A bootstrap refits the same few dozen parameters a thousand times, so the solver takes a whole batch
of responses at once, which statsmodels does not: one by one, it takes fifty times as long or more.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse

from runoff.models.arrays import BoolArray, FloatArray, IntArray, ratio
from runoff.models.triangles.triangle import Triangle

MOST_STEPS, LONGEST_STEP = 60, 3.0
# Stands in for a movement of zero or less, as a share of its age's average, so that no effect is
# infinite.
FLOOR = 1e-4


@dataclass(frozen=True)
class Regression:
    """mean = exposure x exp(age + origin + period), with variance in proportion to mean ** power.

    The model is left unidentified: every forecast made from it is the same under any constraint.
    Of all the ages, origins and periods (`sizes`), those that are `used` have a coefficient.
    """

    row: IntArray
    period: IntArray
    exposure: FloatArray
    power: int
    sizes: tuple[int, int, int]
    used: IntArray
    design: sparse.csr_array
    products: sparse.csr_array

    @classmethod
    def of(
        cls, triangle: Triangle, cells: BoolArray, exposure: FloatArray, terms: str, power: int = 1
    ) -> "Regression":
        """The regression of these cells on age, and on cohort ("c") and period ("p") if named."""
        row, age = np.nonzero(cells)
        period = past_periods(triangle)[cells]
        sizes = len(triangle.ages), len(triangle.origins), 1 - int(triangle.calendar.min())
        levels = {"a": age, "c": sizes[0] + row, "p": sizes[0] + sizes[1] + period}
        used, places = np.unique([levels[term] for term in terms], return_inverse=True)
        columns, width = list(places.reshape(len(terms), -1)), len(used)
        pairs = [first * width + second for first, second in product(columns, repeat=2)]
        design, products = _indicators(columns, width), _indicators(pairs, width**2)
        return cls(row, period, exposure[cells], power, sizes, used, design, products)

    @cached_property
    def freedom(self) -> int:
        """Cells less parameters."""
        gram = (self.design.T @ self.design).toarray()
        return len(self.row) - int(np.linalg.matrix_rank(gram, hermitian=True))

    def fit(
        self, values: FloatArray, start: FloatArray | None = None, tolerance: float = 1e-9
    ) -> FloatArray:
        """Coefficients for each row of values (fits by cells), by damped Newton steps."""
        ages, width = (self.used < self.sizes[0]).sum(), len(self.used)
        by_age = self.design[:, :ages]
        rate = ratio(np.maximum(values, 0) @ by_age, self.exposure @ by_age)
        rate = np.maximum(rate, 1e-12 * rate.max(initial=1e-100))
        floor = FLOOR * (rate @ by_age.T) * self.exposure
        values = np.where(values > 0, values, floor) if start is None else np.maximum(values, floor)
        beta = np.zeros((len(values), width))
        beta[:, :ages] = np.log(rate)
        if start is not None:
            beta[:] = start
        todo, diagonal = np.arange(len(values)), np.arange(width)
        for _ in range(MOST_STEPS):
            y, mean = values[todo], self.means(beta[todo])
            score, weight = (y - mean, mean) if self.power == 1 else (y / mean - 1, y / mean)
            hessian = (weight @ self.products).reshape(-1, width, width)
            curvature = hessian[:, diagonal, diagonal]
            hessian[:, diagonal, diagonal] = np.where(curvature > 0, curvature * (1 + 1e-8), 1.0)
            step = np.linalg.solve(hessian, (score @ self.design)[..., None])[..., 0]
            move = np.abs(step @ self.design.T).max(axis=1)
            # The loss is nearly quadratic only within about one unit of the log mean.
            beta[todo] += step * ratio(np.minimum(np.log1p(move), LONGEST_STEP), move)[:, None]
            todo = todo[move > tolerance]
            if not todo.size:
                break
        return beta

    def means(self, beta: FloatArray) -> FloatArray:
        """The fitted cells, a row per fit."""
        return self.exposure * np.exp(beta @ self.design.T)

    def effects(self, beta: FloatArray) -> dict[str, FloatArray]:
        """The log effects by "origin" and by past "period", oldest first; a row per fit.

        An effect that has no cell, or is not in the model, is zero.
        """
        every = np.zeros((len(beta), sum(self.sizes)))
        every[:, self.used] = beta
        _, origin, period = np.split(every, np.cumsum(self.sizes[:2]), axis=1)
        return {"origin": origin, "period": period}


def past_periods(triangle: Triangle) -> IntArray:
    """Each cell's calendar period, counted from the first cell's."""
    return triangle.calendar - triangle.calendar.min()


def _indicators(columns: Sequence[IntArray], width: int) -> sparse.csr_array:
    cells = np.tile(np.arange(len(columns[0])), len(columns))
    entries = np.ones(len(cells)), (cells, np.concatenate(columns))
    return sparse.csr_array(entries, shape=(len(columns[0]), width))
