"""Mean costs by rating factor, where each factor gets the credibility that the costs give it."""

from collections.abc import Callable, Mapping

import numpy as np

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.learners.binning import Binning
from runoff.models.learners.cells import linear_predictor
from runoff.models.learners.glm import fit_glm

# From the levels of some rows, and their number, to their means.
Means = Callable[[Mapping[str, IntArray], int], FloatArray]


def credible_means(
    binnings: Mapping[str, Binning],
    levels: Mapping[str, IntArray],
    cost: FloatArray,
    weight: FloatArray,
) -> Means:
    """A gamma GLM with a main effect for each binning, scaled to keep the weighted total.

    Its equations are linear in the cost, so they also hold for costs of zero. For the same reason
    the mean of several outcomes stands for those outcomes, each with its share of the weight.
    """
    total = float(weight @ cost)
    if total <= 0:
        return lambda _levels, rows: np.full(rows, total / weight.sum())
    terms = [(name,) for name in binnings if np.ptp(levels[name])]
    fit = fit_glm("log", terms, binnings, levels, np.maximum(cost, 0), weight)
    glm, scale = fit.glm, total / float(weight @ fit.fitted)
    return lambda new_levels, rows: (
        scale * np.exp(linear_predictor(glm.columns(new_levels, rows), glm.coefficients))
    )
