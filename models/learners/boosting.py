"""Gradient-boosted trees, grown by XGBoost on one thread so that a fit can be repeated exactly.

Features are a matrix of rows by columns. NaN is a gap, and a categorical column holds the codes
0, 1, 2, ... A margin is a prediction on the scale of the link: logit, log, or none.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from runoff.models.arrays import FloatArray, sums_by
from runoff.models.component import Learned
from runoff.models.learners.options import Boosting

if TYPE_CHECKING:
    import xgboost

Family = Literal["bernoulli", "gamma", "poisson", "gaussian", "multinomial"]
# From each row's margin to the gradient and the Hessian of the loss, before weights.
Derivatives = Callable[[FloatArray], tuple[FloatArray, FloatArray]]

PATIENCE = 10

_NATIVE: dict[Family, str] = {
    "bernoulli": "binary:logistic",
    "gamma": "reg:gamma",
    "poisson": "count:poisson",
    "gaussian": "reg:squarederror",
    "multinomial": "multi:softprob",
}


class Booster(Learned):
    """Fitted trees. `native` is XGBoost's own JSON model, which any XGBoost can load."""

    native: str
    trees: int

    def margin(self, features: FloatArray) -> FloatArray:
        """XGBoost's own margins, without any offset: by row, or rows by classes."""
        margins = self.load().inplace_predict(_single(features), predict_type="margin")
        return np.asarray(margins, dtype=np.float64)

    def load(self) -> "xgboost.Booster":
        """XGBoost's own object, for many predictions in a row."""
        import xgboost

        return xgboost.Booster({"nthread": 1}, model_file=bytearray(self.native.encode()))


@dataclass(frozen=True)
class HeldOut:
    """Rows that tell when to stop. `loss` is given their margins, without any offset."""

    features: FloatArray
    loss: Callable[[FloatArray], float]


def fit_booster(
    objective: Family | Derivatives,
    features: FloatArray,
    outcome: FloatArray | None = None,
    weight: FloatArray | None = None,
    *,
    settings: Boosting,
    categorical: Collection[int] = (),
    offset: FloatArray | None = None,
    classes: int | None = None,
    held_out: HeldOut | None = None,
    seed: int = 0,
) -> Booster:
    """Minimise the weighted loss of a family, or any loss whose derivatives are given.

    A family starts from the outcome's mean. With an `offset`, or derivatives of your own, margins
    start from zero, and it is for the caller to add the offset to later predictions. Weights count
    as rows, so rows that agree on every feature may be merged, with their mean outcome. A
    multinomial outcome holds the codes of its `classes`. With `held_out`, the result is cut at the
    tree where its loss was least.
    """
    import xgboost  # It takes a second, which a model without trees should not pay.

    weight = np.ones(len(features)) if weight is None else weight
    options = _options(settings, seed)
    derivatives = objective if callable(objective) else None
    if not callable(objective):
        if outcome is None:
            raise ValueError(f"A {objective} fit needs an outcome.")
        options |= _family_options(objective, outcome, weight, classes, offset is None, settings)
        if objective in ("gamma", "poisson"):
            derivatives = _scoring(objective, outcome)

    types = ["c" if column in categorical else "q" for column in range(features.shape[1])]
    layout: dict[str, Any] = {"feature_types": types, "enable_categorical": True, "nthread": 1}
    rows = xgboost.DMatrix(_single(features), outcome, weight=weight, base_margin=offset, **layout)
    watched = [xgboost.DMatrix(_single(held_out.features), **layout)] if held_out else []
    model = xgboost.Booster(options, [rows, *watched])
    least, best = np.inf, 0
    for number in range(settings.trees):
        if derivatives:
            margins = model.predict(rows, output_margin=True, training=True)
            gradient, hessian = derivatives(margins.astype(np.float64))
            model.boost(rows, number, grad=gradient * weight, hess=hessian * weight)
        else:
            model.update(rows, number)
        if not held_out:
            best = number
        elif (loss := held_out.loss(model.predict(watched[0], output_margin=True))) < least:
            least, best = loss, number
        elif number - best >= PATIENCE:
            break
    return Booster(native=model[: best + 1].save_raw("json").decode(), trees=best + 1)


def _options(settings: Boosting, seed: int) -> dict[str, Any]:
    return {
        "nthread": 1,
        "seed": seed,
        "tree_method": "hist",
        "base_score": 0.0,
        "learning_rate": settings.learning_rate,
        "max_depth": settings.depth,
        "min_child_weight": settings.min_rows,
        "subsample": settings.subsample,
        "reg_lambda": settings.l2,
        "min_split_loss": settings.min_gain,
    }


def _family_options(
    family: Family,
    outcome: FloatArray,
    weight: FloatArray,
    classes: int | None,
    from_mean: bool,
    settings: Boosting,
) -> dict[str, Any]:
    options: dict[str, Any] = {"objective": _NATIVE[family]}
    mean, information = float(np.average(outcome, weights=weight)), 1.0
    if family == "multinomial":
        counts = sums_by(outcome.astype(np.int64), weight, max(classes or 0, 2))
        # A class that never occurs stays possible in the arithmetic, and in nothing else.
        shares = np.maximum(counts / counts.sum(), 1e-9)
        options["num_class"] = len(shares)
        options["base_score"] = (np.log(shares) * from_mean).tolist()
        information = float(np.mean(2 * shares * (1 - shares)))
    elif family == "bernoulli":
        options["base_score"] = float(np.clip(mean, 1e-6, 1 - 1e-6)) if from_mean else 0.5
        information = mean * (1 - mean)
    elif family == "gaussian":
        options["base_score"] = mean * from_mean
    else:
        options["base_score"] = max(mean, 1e-30) if from_mean else 1.0
        information = mean if family == "poisson" else 1.0
    if family != "gaussian":
        # Far from the fit, a Newton step on the scale of a link overshoots without bound.
        options["max_delta_step"] = 2.0
    return options | {"min_child_weight": settings.min_rows * information}


def _scoring(family: Family, outcome: FloatArray) -> Derivatives:
    """Fisher's scoring steps.

    XGBoost's gamma Hessian grows with the amount, so one large claim could fill a leaf by itself,
    and its Poisson Hessian is inflated by the bound on steps.
    """

    def derivatives(margin: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = np.exp(margin)
        return (mean - outcome, mean) if family == "poisson" else (1 - outcome / mean, np.ones(1))

    return derivatives


def _single(features: FloatArray) -> FloatArray:
    return np.ascontiguousarray(features, dtype=np.float32)
