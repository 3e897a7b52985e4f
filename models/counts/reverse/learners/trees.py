"""The log-risk as boosted trees, with the partial likelihood as XGBoost's objective.

Trees are level beyond their last split, and stop when no split earns its place. Alone, they fall
short of a plain effect, and lag behind a trend just where the unreported claims are. So they start
from a linear Cox model, in which each covariate has an effect and a trend of its own.
"""

from itertools import pairwise
from typing import Literal

import numpy as np
from scipy import sparse

from runoff.models.arrays import FloatArray, StoredArray
from runoff.models.counts.reverse.features import Feature
from runoff.models.counts.reverse.learners.network import inputs
from runoff.models.counts.reverse.learners.splines import Penalty, fit_penalised
from runoff.models.counts.reverse.options import ReverseHazards
from runoff.models.counts.reverse.sample import Risk, Sample
from runoff.models.learners.boosting import Booster, HeldOut, fit_booster


class TreeRisk(Risk):
    """A booster a fold, stopped on the claims that it did not see. The estimate is their mean.

    `lines`, folds by columns, are the coefficients of the linear model that they start from.
    """

    learner: Literal["xgb"] = "xgb"
    boosters: tuple[Booster, ...]
    lines: StoredArray | None = None

    def log_risks(self, features: tuple[Feature, ...], matrix: FloatArray) -> FloatArray:
        margins = np.array([each.margin(matrix) for each in self.boosters])
        if self.lines is not None:
            margins += self.lines @ np.hstack(_linear_terms(features, matrix)).T
        return np.vstack([margins.mean(axis=0), margins])

    def metrics(self) -> dict[str, float]:
        return {"trees": float(np.mean([each.trees for each in self.boosters]))}


def learn(settings: ReverseHazards, sample: Sample) -> TreeRisk:
    """Grow each fold's trees on the rows, of which there are often far fewer than claims."""
    categorical = [k for k, each in enumerate(sample.features) if each.form == "category"]
    lines = None
    starts: FloatArray = np.zeros((len(sample.folds), len(sample.matrix)))
    if settings.xgb.linear_start:
        lines, starts = _learn_lines(sample)

    def grow(number: int) -> Booster:
        fold, start = sample.folds[number], starts[number]
        return fit_booster(
            lambda margin: fold.training.derivatives(start + margin),
            sample.matrix,
            settings=settings.xgb,
            categorical=categorical,
            held_out=HeldOut(sample.matrix, lambda margin: fold.held_out.loss(start + margin)),
            seed=number,
        )

    return TreeRisk(boosters=tuple(map(grow, range(len(sample.folds)))), lines=lines)


def _learn_lines(sample: Sample) -> tuple[FloatArray, FloatArray]:
    """Each fold's coefficients and log-risks. A term that the claims do not show is shrunk away."""
    terms = _linear_terms(sample.features, sample.matrix)
    design = sparse.csr_array(np.hstack(terms))
    columns = [slice(*each) for each in pairwise(np.cumsum([0, *(t.shape[1] for t in terms)]))]
    ridges = [Penalty(each, np.eye(each.stop - each.start)) for each in columns]
    lines = fit_penalised(sample, design, ridges)[0][1:]
    # Seasons are fitted so as not to pass for a trend, and then left to the trees.
    for feature, each in zip(sample.features, columns, strict=False):
        lines[:, each] *= feature.form != "season"
    return lines, lines @ design.T


def _linear_terms(features: tuple[Feature, ...], matrix: FloatArray) -> list[FloatArray]:
    """The columns of each feature, then those of each covariate times the accident date."""
    terms = [(each, inputs((each,), matrix[:, [k]])) for k, each in enumerate(features)]
    days = [term[:, :1] for each, term in terms if each.form == "date"]
    trends = [term * day for day in days for each, term in terms if each.groups]
    return [term for _, term in terms] + trends
