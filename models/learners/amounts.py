"""Distributions of events, amounts and shares, in the form that both the GLM and XGBoost can fit.

Each holds its rows' outcomes and dispersions, and has one predictor per row. Crevecoeur, Antonio,
Desmedt and Masquelein (2023), sections 4.1.2 and 4.2.2.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy import optimize, special

from runoff.models.arrays import BoolArray, FloatArray, IntArray, sums_by
from runoff.models.learners.binning import Binning
from runoff.models.learners.boosting import Booster, HeldOut, fit_booster
from runoff.models.learners.glm import Effects
from runoff.models.learners.options import Boosting
from runoff.models.learners.scoring import Slope, Term, collapsed_design, maximise

LEAST_POWER, MOST_POWER = 0.05, 1.0
_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


@dataclass(frozen=True)
class _Rows:
    outcome: FloatArray

    def take(self, rows: IntArray) -> Self:
        """Some of the rows."""
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True)
class Bernoulli(_Rows):
    """The predictor is the logit of the probability."""

    def start(self) -> float:
        """A first guess at the intercept."""
        return float(special.logit(self.outcome.mean()))

    def loss(self, predictor: FloatArray) -> FloatArray:
        """Minus each row's log-likelihood."""
        return np.logaddexp(0, predictor) - self.outcome * predictor

    def information_and_score(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Fisher's information, and the derivative of the log-likelihood."""
        chance = special.expit(predictor)
        return chance * (1 - chance), self.outcome - chance


@dataclass(frozen=True)
class Gamma(_Rows):
    """The predictor is the logarithm of the mean, and the variance is `dispersion` times mean²."""

    dispersion: FloatArray

    def start(self) -> float:
        """A first guess at the intercept."""
        return float(np.log(np.average(self.outcome, weights=1 / self.dispersion)))

    def loss(self, predictor: FloatArray) -> FloatArray:
        """Minus each row's log-likelihood, but for terms without the predictor."""
        return (self.outcome * np.exp(-predictor) + predictor) / self.dispersion

    def information_and_score(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Fisher's information, and the derivative of the log-likelihood."""
        return 1 / self.dispersion, (self.outcome * np.exp(-predictor) - 1) / self.dispersion

    def squared_residuals(self, predictor: FloatArray) -> FloatArray:
        """Squares whose mean is the dispersion."""
        return (self.outcome * np.exp(-predictor) - 1) ** 2


@dataclass(frozen=True)
class TruncatedGaussian(_Rows):
    """A Gaussian that is seen only above `lower`, which may be minus infinity.

    The predictor and `dispersion` are its mean and its variance before truncation. The outcome and
    the bound are already transformed, by Box-Cox or the logit.
    """

    dispersion: FloatArray
    lower: FloatArray

    def start(self) -> float:
        """A first guess at the intercept."""
        return float(np.average(self.outcome, weights=1 / self.dispersion))

    def loss(self, predictor: FloatArray) -> FloatArray:
        """Minus each row's log-likelihood: equation 4.3, with log(1 - Φ) for the truncation."""
        kept = special.log_ndtr(-self._bound(predictor))
        squares = (self.outcome - predictor) ** 2 / self.dispersion
        return (squares + np.log(self.dispersion)) / 2 + kept + _LOG_ROOT_TWO_PI

    def information_and_score(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Fisher's information, and the derivative of the log-likelihood."""
        mean, square = self._moments(predictor)
        residual = self.outcome - predictor - np.sqrt(self.dispersion) * mean
        return np.maximum(square - mean**2, 1e-6) / self.dispersion, residual / self.dispersion

    def squared_residuals(self, predictor: FloatArray) -> FloatArray:
        """Squares whose mean is the dispersion."""
        return (self.outcome - predictor) ** 2 / self._moments(predictor)[1]

    def quantiles(self, predictor: FloatArray, level: float | FloatArray) -> FloatArray:
        """The outcome that each row stays below with this probability."""
        above = np.log1p(-level) + special.log_ndtr(-self._bound(predictor))
        return predictor - np.sqrt(self.dispersion) * special.ndtri_exp(above)

    def _bound(self, predictor: FloatArray) -> FloatArray:
        return np.maximum((self.lower - predictor) / np.sqrt(self.dispersion), -30)

    def _moments(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The mean and the mean square of the standardised outcome."""
        bound = self._bound(predictor)
        hazard = np.exp(-(bound**2) / 2 - _LOG_ROOT_TWO_PI - special.log_ndtr(-bound))
        return hazard, 1 + bound * hazard


Rows = Bernoulli | Gamma | TruncatedGaussian


def fit_power(amount: FloatArray, lower: FloatArray) -> float:
    """The power of greatest likelihood, under a constant mean and variance (equation 4.3)."""
    typical = np.exp(np.log(amount).mean())
    # About their geometric mean, the amounts' Jacobian is the same for every power.
    amount, lower = amount / typical, lower / typical

    def loss(values: FloatArray) -> float:
        mean, log_variance, power = values
        variance = np.full(1, np.exp(log_variance))
        rows = TruncatedGaussian(
            special.boxcox(amount, power), variance, special.boxcox(lower, power)
        )
        return float(rows.loss(np.full(1, mean)).mean())

    start = (0.0, np.clip(np.log(np.log(amount).var() + 1e-9), -10, 5), 0.2)
    bounds = ((-20, 20), (-10, 5), (LEAST_POWER, MOST_POWER))
    return float(optimize.minimize(loss, start, bounds=bounds).x[2])


def fit_rows(
    rows: Rows,
    terms: Sequence[Term],
    binnings: Mapping[str, Binning],
    levels: Mapping[str, IntArray],
    *,
    shrinkage: bool = True,
) -> tuple[Effects, FloatArray]:
    """A GLM of these rows, with the penalties of `fit_glm`, and each row's predictor."""
    ones = np.ones(len(rows.outcome))
    design, cells = collapsed_design(
        terms, binnings, levels, rows.outcome, ones, shrinkage=shrinkage
    )

    def likelihood(predictor: FloatArray, _parameters: float) -> Slope:
        information, score = rows.information_and_score(predictor[cells.of_row])
        return Slope(
            sums_by(cells.of_row, information),
            sums_by(cells.of_row, score),
            lambda moved: float(rows.loss(moved[cells.of_row]).sum()),
        )

    best = maximise(design, likelihood, design.start(rows.start()))
    effects = Effects(
        terms=tuple(terms),
        binnings=design.binnings,
        coefficients=best.coefficients,
        covariance_root=best.covariance_root(likelihood(best.predictor, 0).information),
        effective_parameters=best.parameters,
        converged=best.converged,
    )
    return effects, best.predictor[cells.of_row]


def boost_rows(
    rows: Rows,
    start: FloatArray,
    features: FloatArray,
    categorical: Collection[int],
    is_held: BoolArray,
    settings: Boosting,
) -> Booster:
    """Trees to add to the predictors `start`. Held-out rows set how many; all rows fit them."""
    # In rows of average information, which is how the settings count the size of a leaf.
    unit = float(rows.information_and_score(start)[0].mean())

    def grow(chosen: IntArray, limits: Boosting, held_out: HeldOut | None) -> Booster:
        training = rows.take(chosen)

        def derivatives(margin: FloatArray) -> tuple[FloatArray, FloatArray]:
            information, score = training.information_and_score(start[chosen] + margin)
            return -score / unit, information / unit

        return fit_booster(
            derivatives,
            features[chosen],
            settings=limits,
            categorical=categorical,
            held_out=held_out,
        )

    if 0 < is_held.sum() < len(is_held):
        held = rows.take(np.flatnonzero(is_held))
        validation = HeldOut(
            features[is_held], lambda margin: held.loss(start[is_held] + margin).sum()
        )
        trees = grow(np.flatnonzero(~is_held), settings, validation).trees
        settings = settings.model_copy(update={"trees": trees})
    return grow(np.arange(len(features)), settings, None)
