"""The GLM for a `Family`, whose rows cannot be merged, with at most one linear covariate."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.learners.binning import Binning
from runoff.models.learners.cells import predictor_variance
from runoff.models.learners.families import Family
from runoff.models.learners.glm import Glm
from runoff.models.learners.matrices import invert, symmetric_root
from runoff.models.learners.scoring import Design, Optimum, Slope, collapsed_design, maximise

# It only keeps the linear covariate's coefficient finite.
LINEAR_PRECISION = 0.05


@dataclass(frozen=True)
class RowDesign(Design):
    """Rows that each lie in a cell. The coefficient of `linear`, if given, comes last."""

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
        terms, free_terms = [(name,) for name in binnings], [(name,) for name in free]
        ones = np.ones(rows)
        design, cells = collapsed_design(terms, binnings, levels, ones, ones, free_terms)
        return cls(**vars(design), cell=cells.of_row)

    def with_linear(self, values: FloatArray) -> "RowDesign":
        """The design with this as its linear covariate."""
        return replace(self, size=self.size + (self.linear is None), linear=values)

    def predictor(self, coefficients: FloatArray) -> FloatArray:
        levels = super().predictor(coefficients)[self.cell]
        return levels if self.linear is None else levels + coefficients[-1] * self.linear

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
        coefficients = self.optimum.coefficients
        penalty = self.design.penalty(self.optimum.precisions)
        return self.log_likelihood - float(coefficients @ penalty @ coefficients) / 2

    @property
    def parameters(self) -> float:
        """The effective number of parameters, the shape included."""
        return self.optimum.parameters + self.family.fits_shape

    def with_linear(self, values: FloatArray) -> "Estimate":
        """A fit with this linear covariate, under the same prior, so that the two are nested."""
        design = self.design.with_linear(values).with_precisions(self.optimum.precisions)
        start = np.pad(self.optimum.coefficients, (0, design.size - self.design.size))
        if self.design.linear is not None:
            # The old coefficient can be far out for the new values, so match the old predictor.
            weight = self.family.slopes(self.optimum.predictor)[0]
            matrix, right = design.equations(weight, weight * self.optimum.predictor)
            start = invert(matrix + design.penalty(design.precisions)) @ right
        return estimate(self.family, design, start)

    def regression(self, weight: FloatArray, inflation: float = 1.0) -> Regression:
        """What is kept of the fit. `weight` says which rows are typical.

        `inflation` multiplies the covariance, for rows that are not independent.
        """
        optimum = self.optimum
        root = optimum.covariance_root()
        covariance = inflation * root @ root.T
        return Regression(
            link="log",
            terms=self.design.terms,
            binnings=self.design.binnings,
            coefficients=optimum.coefficients,
            covariance_root=symmetric_root(covariance),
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
        refitted = current = current.refitted(predictor, parameters)

        def loss(moved: FloatArray) -> float:
            value = -refitted.log_likelihood(moved, refitted.shape)
            return math.inf if math.isnan(value) else value

        return Slope(*refitted.slopes(predictor), loss, refitted.shape)

    best = maximise(design, likelihood, design.start(family.start()) if start is None else start)
    value = current.log_likelihood(best.predictor, current.likeliest_shape(best.predictor))
    return Estimate(current, design, best, float(value))
