"""The GLM for a `Family`, whose rows cannot be merged, with at most one linear covariate."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.learners.binning import Binning
from runoff.models.learners.cells import collapse, predictor_variance
from runoff.models.learners.families import Family
from runoff.models.learners.glm import Glm
from runoff.models.learners.scoring import Design, Optimum, Slope, maximise

# It only keeps the linear covariate's coefficient finite.
LINEAR_PRECISION = 0.05


@dataclass(frozen=True)
class RowDesign(Design):
    """Rows that each lie in a cell. The coefficient of `linear`, if given, comes last."""

    binnings: Mapping[str, Binning]
    cell: IntArray
    linear: FloatArray | None = None

    @classmethod
    def over(
        cls,
        binnings: Mapping[str, Binning],
        levels: Mapping[str, IntArray],
        rows: int,
        free: Collection[str] = (),
    ) -> "RowDesign":
        """A main effect for each binning. Those not in `free` get the credibility they earn."""
        cells = collapse([levels[name] for name in binnings], np.zeros(rows), np.ones(rows))
        design = Design.of(
            [(name,) for name in binnings],
            binnings,
            {name: levels[name][cells.row] for name in binnings},
            len(cells.row),
            free=[(name,) for name in free],
        )
        return cls(**vars(design), binnings=binnings, cell=cells.of_row)

    def with_linear(self, values: FloatArray) -> "RowDesign":
        """The design with this as its linear covariate."""
        return replace(self, size=self.size + (self.linear is None), linear=values)

    def predictor(self, coefficients: FloatArray) -> FloatArray:
        levels = super().predictor(coefficients)[self.cell]
        return levels if self.linear is None else levels + coefficients[-1] * self.linear

    def indicators(self) -> sparse.csr_array:
        """The design of the cells, as a matrix."""
        cells, terms = self.columns.shape
        entries = np.ones(cells * terms), self.columns.ravel(), np.arange(cells + 1) * terms
        return sparse.csr_array(entries, shape=(cells, self.size))

    def sums(self, values: FloatArray) -> FloatArray:
        """The sum of the values in each level."""
        by_cell = np.repeat(sums_by(self.cell, values), self.columns.shape[1])
        return sums_by(self.columns.ravel(), by_cell, self.size)

    def equations(self, weight: FloatArray, response: FloatArray) -> tuple[FloatArray, FloatArray]:
        matrix, right = super().equations(sums_by(self.cell, weight), sums_by(self.cell, response))
        if self.linear is not None:
            weighted = weight * self.linear
            matrix[-1] = matrix[:, -1] = self.sums(weighted)
            matrix[-1, -1], right[-1] = weighted @ self.linear, response @ self.linear
        return matrix, right

    def penalty(self, precisions: FloatArray) -> FloatArray:
        matrix = super().penalty(precisions)
        if self.linear is not None:
            matrix[-1, -1] = LINEAR_PRECISION
        return matrix

    def mean_variance(self, covariance: FloatArray, weight: FloatArray) -> float:
        """The weighted mean of the variance of the rows' predictors."""
        weight = weight / weight.sum()
        total = sums_by(self.cell, weight) @ predictor_variance(self.columns, covariance)
        if self.linear is not None:
            weighted = weight * self.linear
            total += 2 * self.sums(weighted) @ covariance[-1]
            total += weighted @ self.linear * covariance[-1, -1]
        return float(total)


class Regression(Glm):
    """A fitted family. `dispersion` is its shape, and `highest` the largest predictor on file.

    `variance` is that of a typical predictor: exp() of a draw is too high by half of it.
    """

    distribution: str
    has_linear: bool
    log_likelihood: float
    highest: float
    variance: float

    @property
    def aic(self) -> float:
        """Akaike's criterion, on the effective number of parameters."""
        return 2 * self.effective_parameters - 2 * self.log_likelihood

    @property
    def linear_effect(self) -> tuple[float, float]:
        """The linear covariate's coefficient, and its standard error."""
        return float(self.coefficients[-1]), float(np.linalg.norm(self.covariance_root[-1]))


@dataclass(frozen=True)
class Estimate:
    """A fit, with the rows that it was made on."""

    family: Family
    design: RowDesign
    optimum: Optimum
    log_likelihood: float

    @property
    def penalised(self) -> float:
        """The objective: the log-likelihood, less the penalty on the effects."""
        coefficients, penalty = self.optimum.coefficients, self.penalty
        return self.log_likelihood - float(coefficients @ penalty @ coefficients) / 2

    @property
    def penalty(self) -> FloatArray:
        """The precision of the coefficients' prior."""
        return self.design.penalty(self.optimum.precisions)

    @property
    def parameters(self) -> float:
        """The effective number of parameters, the shape included."""
        return self.optimum.parameters + self.family.fits_shape

    def with_linear(self, values: FloatArray) -> "Estimate":
        """A fit with this linear covariate, under the same prior, so that the two are nested."""
        design = replace(
            self.design.with_linear(values),
            is_learned=np.zeros_like(self.design.is_learned),
            precisions=self.optimum.precisions,
        )
        return estimate(self.family, design, _padded(self.optimum.coefficients, design.size))

    def regression(self, weight: FloatArray, inflation: float = 1.0) -> Regression:
        """What is kept of the fit. `weight` says which rows are typical.

        `inflation` multiplies the covariance, for rows that are not independent.
        """
        optimum = self.optimum
        covariance = inflation * (optimum.inverse + optimum.inverse.T) / 2
        values, vectors = linalg.eigh(covariance)
        return Regression(
            link="log",
            terms=tuple((name,) for name in self.design.binnings),
            binnings=dict(self.design.binnings),
            coefficients=optimum.coefficients,
            # The symmetric root: unlike the vectors alone, it does not jump with a rounding error.
            covariance_root=vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T,
            dispersion=self.family.shape,
            effective_parameters=self.parameters,
            converged=optimum.converged,
            distribution=self.family.name,
            has_linear=self.design.linear is not None,
            log_likelihood=self.log_likelihood,
            highest=float(optimum.predictor.max()),
            variance=self.design.mean_variance(covariance, weight),
        )


def estimate(family: Family, design: RowDesign, start: FloatArray | None = None) -> Estimate:
    """Maximise the penalised likelihood, in turn over the coefficients and over the shape."""
    current = family

    def likelihood(predictor: FloatArray, parameters: float) -> Slope:
        nonlocal current
        own = current = current.refitted(predictor, parameters)

        def loss(moved: FloatArray) -> float:
            value = -own.log_likelihood(moved, own.shape)
            return math.inf if math.isnan(value) else value

        return Slope(*own.slopes(predictor), loss, own.shape)

    best = maximise(design, likelihood, design.start(family.start()) if start is None else start)
    value = current.log_likelihood(best.predictor, current.likeliest_shape(best.predictor))
    return Estimate(current, design, best, float(value))


def _padded(coefficients: FloatArray, size: int) -> FloatArray:
    return np.pad(coefficients, (0, size - len(coefficients)))
