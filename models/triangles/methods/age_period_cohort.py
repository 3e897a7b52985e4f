"""Age, period and cohort models of a triangle: of its amounts, or of its reverse-time hazard.

The hazard models are the clmplus family of Pittarello (2024), chapter 2, whose equation
numbers are cited. The bounds, the handling of recoveries and the simulation are our own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import xlogy

from runoff.data_contracts.errors import ModelError
from runoff.models.arrays import BoolArray, FloatArray, ratio, sums_by
from runoff.models.triangles.factors import develop, development_factors
from runoff.models.triangles.methods import trends
from runoff.models.triangles.methods.regression import Regression, past_periods
from runoff.models.triangles.projection import Projection, gamma_around
from runoff.models.triangles.triangle import Triangle

MOST_ORIGINS = 400
# Beyond this many coefficients, each refit of the bootstrap serves several paths.
REFIT_EVERY_PATH_UP_TO = 60
# A hazard of 2 is an infinite factor, so a factor is held to this multiple of the chain ladder's.
LARGEST_MULTIPLE = 3.0
# Shocks to a hazard compound over the ages, so that a few paths would outweigh all the rest. On a
# path, an origin's reserve is held to this multiple of its estimate, or of the average origin's.
LARGEST_PATH = 10.0


class TooSmallError(ModelError):
    """The triangle has no more cells than the model has parameters."""


def development_factor(hazard: FloatArray) -> FloatArray:
    """The age-to-age factor of a hazard, for payments spread evenly (equation 2.1)."""
    return (2 + hazard) / (2 - hazard)


def amounts(triangle: Triangle, terms: str, power: int) -> Projection:
    """A GLM of the movements: over-dispersed Poisson for power 1, and gamma for power 2."""
    moves = triangle.usable & (triangle.incremental > 0)
    exposure = np.broadcast_to(moves.any(axis=1, keepdims=True), moves.shape).astype(np.float64)
    model = _RateModel(triangle, exposure, terms, power, of_hazard=False)

    def draw(paths: int, rng: np.random.Generator) -> FloatArray:
        means = model.redrawn_rates(paths, rng) * exposure * triangle.future
        return gamma_around(means, model.dispersion * np.abs(means) ** power, rng)

    means = model.rates * exposure * triangle.future
    return Projection(means, model.residuals, draw, notes=model.notes)


def clmplus(triangle: Triangle, terms: str) -> Projection:
    """A Poisson model of each movement, exposed to the total before it and half of itself."""
    exposure = np.nan_to_num(triangle.cumulative - triangle.incremental / 2)
    exposure[:, 0] = 0
    model = _RateModel(triangle, exposure, terms, power=1, of_hazard=True)
    chain_ladder = development_factors(triangle)
    largest = LARGEST_MULTIPLE * np.maximum(chain_ladder, 1)
    highest = 2 * (largest - 1) / (largest + 1)

    def factors(hazard: FloatArray) -> FloatArray:
        # Equation 2.13. As in the chain ladder, nothing develops from an age with no volume.
        return development_factor(np.clip(hazard[..., 1:], -2, highest) * (chain_ladder != 1))

    means = develop(triangle, triangle.latest, factors(model.rates))
    reserves = np.abs(means.sum(axis=1, keepdims=True))
    ceiling = LARGEST_PATH * np.maximum(reserves, reserves.mean())

    def draw(paths: int, rng: np.random.Generator) -> FloatArray:
        drawn = factors(model.redrawn_rates(paths, rng))
        cells = np.zeros((paths, *exposure.shape))
        totals = np.tile(triangle.latest, (paths, 1))
        for step in range(len(chain_ladder)):
            factor = drawn[:, :, step]
            mean = totals * (factor - 1) * triangle.future[:, step + 1]
            # The total so far is itself a noisy measure of the origin's size, hence the factor.
            cells[:, :, step + 1] = gamma_around(
                mean, model.dispersion * np.abs(mean) * factor, rng
            )
            totals += cells[:, :, step + 1]
        return cells * ratio(ceiling, np.maximum(np.abs(cells.sum(axis=2, keepdims=True)), ceiling))

    notes = model.notes
    if terms != "a":
        notes += (
            f"On a path, an origin's reserve is held to {LARGEST_PATH:g} times its estimate, or "
            "the average origin's, so the far end of the range may be understated.",
        )
    if ((model.rates[:, 1:] > highest) & triangle.future[:, 1:] & (chain_ladder != 1)).any():
        notes += (
            f"Some extrapolated factors are held to {LARGEST_MULTIPLE:g} times the chain ladder's. "
            "The model does not suit this triangle: try a longer grid or fewer effects.",
        )
    return Projection(means, model.residuals, draw, notes=notes)


@dataclass(frozen=True)
class _RateModel:
    """Movement per unit of exposure, in every past and future cell.

    Origin and period effects are fitted to the positive movements. Each age's level is then solved
    from all of them, so recoveries count, and an age's level can be zero or negative.
    """

    triangle: Triangle
    exposure: FloatArray
    terms: str
    power: int
    of_hazard: bool

    @cached_property
    def observed(self) -> BoolArray:
        return self.triangle.usable & (self.exposure != 0)

    @cached_property
    def values(self) -> FloatArray:
        return np.where(self.observed, self.triangle.incremental, 0.0)

    @cached_property
    def cells(self) -> BoolArray:
        """The cells of the regression."""
        positive = (self.values > 0) & (self.exposure > 0)
        return (
            positive if self.power == 2 else (self.exposure > 0) & self.observed & positive.any(0)
        )

    @cached_property
    def regression(self) -> Regression:
        if max(self.values.shape) > MOST_ORIGINS:
            raise ModelError(
                f"The triangle has {max(self.values.shape):,} origins or ages, and this method "
                f"takes at most {MOST_ORIGINS}. Choose a longer grid."
            )
        if not self.cells.any():
            raise TooSmallError("the triangle shows no development")
        regression = Regression.of(self.triangle, self.cells, self.exposure, self.terms, self.power)
        if regression.freedom < 1:
            raise TooSmallError("the triangle has no more movements than the model has parameters")
        return regression

    @cached_property
    def beta(self) -> FloatArray:
        return self.regression.fit(self.values[self.cells][None])

    @cached_property
    def fitted(self) -> FloatArray:
        return self.regression.means(self.beta)[0]

    @cached_property
    def dispersion(self) -> float:
        """Pearson's estimate. A recovery counts by its size, as the fit does not see it."""
        fitted = self.fitted
        squares = (np.maximum(self.values[self.cells], -fitted) - fitted) ** 2 / fitted**self.power
        return float(squares.sum() / self.regression.freedom)

    @property
    def residuals(self) -> FloatArray:
        """Scaled deviance residuals (section 2.8). A recovery is shown as no movement."""
        y, mean = np.maximum(self.values[self.cells], 0), self.fitted
        half = xlogy(y, y / mean) - y + mean if self.power == 1 else y / mean - 1 - np.log(y / mean)
        half = np.maximum(half, 0)
        scaled = np.full(self.cells.shape, np.nan)
        scaled[self.cells] = np.sign(y - mean) * np.sqrt(
            ratio(half * self.regression.freedom, half.sum())
        )
        return scaled

    @property
    def notes(self) -> tuple[str, ...]:
        unfitted = (self.values < 0) if self.power == 1 else ~self.cells
        count = int((self.observed & unfitted).sum())
        what = "negative" if self.power == 1 else "zero or negative"
        note = f"Movements that are {what} ({count}) count only towards the level of their own age."
        return (note,) if count and self.terms != "a" else ()

    @cached_property
    def rates(self) -> FloatArray:
        return self._rates(self.beta, self.values[None], None)[0]

    def redrawn_rates(self, paths: int, rng: np.random.Generator) -> FloatArray:
        """The rates of a parametric bootstrap, with new shocks to the extrapolated effects."""
        share = min(1.0, (REFIT_EVERY_PATH_UP_TO / self.beta.size) ** 2)
        refits = int(np.ceil(paths * max(share, 0.1)))
        mean = np.tile(self.fitted, (refits, 1))
        drawn = gamma_around(mean, self.dispersion * mean**self.power, rng)
        beta = self.regression.fit(drawn, self.beta, tolerance=1e-3)
        values = np.tile(self.values, (refits, 1, 1))
        values[:, self.cells] = drawn + np.minimum(self.values[self.cells], 0)
        return self._rates(beta, values, rng)[np.arange(paths) % refits]

    def _rates(
        self, beta: FloatArray, values: FloatArray, rng: np.random.Generator | None
    ) -> FloatArray:
        effects, period = self.regression.effects(beta), past_periods(self.triangle)
        origins, periods = effects["origin"], np.zeros((len(beta), period.max() + 1))
        periods[:, : effects["period"].shape[1]] = effects["period"]
        exposed = np.exp(origins[:, :, None] + periods[:, period]) * self.exposure * self.observed
        if self.power == 1:
            level = ratio(values.sum(axis=1), exposed.sum(axis=1))  # For ages alone, equation 2.8.
        else:
            level = ratio(ratio(values, exposed).sum(axis=1), self.observed.sum(axis=0))
        if "c" in self.terms and self.of_hazard:
            origins = self._extrapolated(beta, "origin", origins.shape[1], rng)
        if "p" in self.terms:
            periods = self._extrapolated(beta, "period", periods.shape[1], rng)
        return level[:, None, :] * np.exp(
            np.clip(origins[:, :, None] + periods[:, period], -50, 50)
        )

    def _extrapolated(
        self, beta: FloatArray, name: str, length: int, rng: np.random.Generator | None
    ) -> FloatArray:
        regression = self.regression
        estimate, effects = regression.effects(self.beta)[name], regression.effects(beta)[name]
        level = regression.row if name == "origin" else regression.period
        volume = sums_by(level, self.fitted, effects.shape[1])
        if name == "origin" and volume[self.triangle.complete].any():
            volume *= self.triangle.complete
        # An effect whose standard error exceeds 1 on the log scale would set the trend by chance.
        credible = (volume > self.dispersion) | (volume == volume.max())
        shocks = np.zeros((len(beta), length))
        if rng is not None:
            spread = trends.innovation_sd(estimate[0], ratio(self.dispersion, volume), credible)
            shocks = rng.normal(0, spread, shocks.shape)
        if self.of_hazard:
            return trends.extend(effects, credible, name == "origin", shocks)
        # A step between two independent departures from a line has twice the variance of one.
        return trends.along_line(effects, credible, length) + shocks / np.sqrt(2)
