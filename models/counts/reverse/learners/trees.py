"""The log-risk as boosted trees, with the partial likelihood as XGBoost's objective."""

from typing import Literal

import numpy as np

from runoff.models.arrays import FloatArray
from runoff.models.counts.reverse.features import Feature
from runoff.models.counts.reverse.options import ReverseHazards
from runoff.models.counts.reverse.sample import Risk, Sample
from runoff.models.learners.boosting import Booster, HeldOut, fit_booster


class TreeRisk(Risk):
    """A booster a fold, stopped on the claims that it did not see. The estimate is their mean."""

    learner: Literal["xgb"] = "xgb"
    boosters: tuple[Booster, ...]

    def log_risks(self, features: tuple[Feature, ...], matrix: FloatArray) -> FloatArray:
        margins = np.array([each.margin(matrix) for each in self.boosters])
        return np.vstack([margins.mean(axis=0), margins])

    def metrics(self) -> dict[str, float]:
        return {"trees": float(np.mean([each.trees for each in self.boosters]))}


def learn(settings: ReverseHazards, sample: Sample) -> TreeRisk:
    """Grow each fold's trees on the rows, of which there are often far fewer than claims."""
    categorical = [k for k, each in enumerate(sample.features) if each.form == "category"]
    boosters = (
        fit_booster(
            fold.training.derivatives,
            sample.matrix,
            settings=settings.xgb,
            categorical=categorical,
            held_out=HeldOut(sample.matrix, fold.held_out.loss),
            seed=number,
        )
        for number, fold in enumerate(sample.folds)
    )
    return TreeRisk(boosters=tuple(boosters))
