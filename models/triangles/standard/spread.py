"""The range of `standard`: what the links show, what the members dispute, and what neither sees."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import stdtrit

from runoff.models.arrays import FloatArray, ratio
from runoff.models.triangles.projection import gamma_around

# These are set by the likelihood of real outcomes: see docs/models/standard.md.
MACK_MULTIPLE, DISAGREEMENT_MULTIPLE, STUDENT_FREEDOM = 1.45, 0.9, 5
# With one triangle and with two: the relative error that no link shows, and the limit of the whole.
# Mack's error of an erratic triangle overstates that of a robust mean.
SYSTEMIC_ERROR, MOST_ERROR = (0.1, 0.04), (0.6, 0.45)
# The relative error of the tail, and that of a reserve with no two links at one age to judge by.
TAIL_ERROR, UNSEEN_ERROR = 0.5, 0.3
# The part of Mack's variance that falls on each cell apart, and so averages out over origins.
PROCESS_SHARE = 0.5
POINTS = 2000


@dataclass(frozen=True)
class Spread:
    """How futures vary around `means`, whose last column is the tail.

    All cells share one shock of the relative size `common`, and the tail has another. Each cell
    then varies alone, with a variance of `dispersion` times its size.
    """

    means: FloatArray
    common: float
    dispersion: float

    @classmethod
    def of(
        cls, means: FloatArray, errors: list[float], disagreement: float, freedom: int
    ) -> "Spread":
        """`errors` are Mack's, of paid and perhaps of incurred, with `freedom` degrees of freedom.

        They combine as those of two estimates that are weighed by their precision.
        """
        size, views = float(np.abs(means).sum()), len(errors) - 1
        mack = np.sqrt(ratio(1.0, ratio(1.0, np.square(errors)).sum()))
        seen = MACK_MULTIPLE * float(ratio(mack, size))
        disputed = DISAGREEMENT_MULTIPLE * float(ratio(disagreement, size))
        unseen = SYSTEMIC_ERROR[views] ** 2 + UNSEEN_ERROR**2 / (1 + freedom)
        variance = seen**2 + disputed**2 + unseen
        limited = 1 / (1 + variance / MOST_ERROR[views] ** 2)
        process = PROCESS_SHARE * seen**2
        return cls(means, np.sqrt(limited * (variance - process)), limited * process * size)

    def draw(self, paths: int, rng: np.random.Generator) -> FloatArray:
        """So many futures, paths first."""
        sizes = np.abs(self.means) * _shocks(self.common, paths, rng)[:, None, None]
        sizes[..., -1] *= _shocks(TAIL_ERROR, paths, rng)[:, None]
        # Where recoveries are expected, a bad path has less of them.
        noisy = gamma_around(sizes, self.dispersion * sizes, rng)
        return self.means + noisy - np.abs(self.means)


def _shocks(scale: float, paths: int, rng: np.random.Generator) -> FloatArray:
    """Positive multipliers with a mean of 1, one from each equal slice of their distribution.

    They are near a lognormal in the middle, and the upper tail is that of Student's t.
    """
    table = np.exp(np.arcsinh(scale * _student_points()))
    slices = (rng.permutation(paths) + rng.random(paths)) / paths
    return table[(slices * POINTS).astype(int).clip(max=POINTS - 1)] / table.mean()


@cache
def _student_points() -> FloatArray:
    return np.asarray(stdtrit(STUDENT_FREEDOM, (np.arange(POINTS) + 0.5) / POINTS))
