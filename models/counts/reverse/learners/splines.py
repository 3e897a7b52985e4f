"""The Cox model: a log-risk that is a sum of category effects and penalised cubic splines.

It minimises the partial likelihood's loss plus half of each penalty's weight times its quadratic
form. The weights are learned by the Fellner-Schall update (Wood and Fasiolo 2017).
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl
from scipy import linalg, sparse

from runoff.models.arrays import FloatArray, StoredArray
from runoff.models.counts.reverse.features import Feature
from runoff.models.counts.reverse.likelihood import RiskSets
from runoff.models.counts.reverse.options import ReverseHazards
from runoff.models.counts.reverse.sample import Risk, Sample
from runoff.models.exhibit import Exhibit
from runoff.models.learners.matrices import sparse_rows

SEASON_KNOTS, DATE_KNOTS_A_YEAR, MOST_DATE_KNOTS = 24, 8, 60
# The likelihood is blind to a constant, which this pins down without moving anything else.
RIDGE = 1e-4
LEAST_WEIGHT, MOST_WEIGHT = 0.1, 1e7
MOST_UPDATES, MOST_STEPS, LONGEST_STEP = 25, 30, 3.0


class CoxRisk(Risk):
    """`coefficients` is versions by columns; `covariance` is the estimate's, under its penalty."""

    learner: Literal["cox"] = "cox"
    knots: int
    coefficients: StoredArray
    covariance: StoredArray
    degrees_of_freedom: float

    def log_risks(self, features: tuple[Feature, ...], matrix: FloatArray) -> FloatArray:
        return (_design(features, matrix, self.knots) @ self.coefficients.T).T

    def metrics(self) -> dict[str, float]:
        return {"degrees_of_freedom": self.degrees_of_freedom}

    def effects(self, features: tuple[Feature, ...]) -> pl.DataFrame:
        """The log hazard ratio of each category to the first, and of a unit of each linear term."""
        rows, start = [], 0
        for feature in features:
            contrasts = {}
            if feature.form == "linear":
                contrasts["a unit"] = {start: 1 / (feature.points[-1] - feature.points[0])}
            elif feature.form == "category":
                first, *others = feature.labels
                for column, label in enumerate(others, start + 1):
                    contrasts[f"{label} against {first}"] = {column: 1, start: -1}
            for term, weights in contrasts.items():
                columns, signs = list(weights), np.array(list(weights.values()))
                # A level that no claim has keeps its start of exactly zero.
                if self.coefficients[0, columns[0]]:
                    error = np.sqrt(signs @ self.covariance[np.ix_(columns, columns)] @ signs)
                    rows.append((feature.name, term, signs @ self.coefficients[0, columns], error))
            start += _width(feature, self.knots)
        names = ("covariate", "term", "log_hazard_ratio", "standard_error")
        return pl.DataFrame(rows, schema=names, orient="row")

    def exhibits(self, features: tuple[Feature, ...]) -> tuple[Exhibit, ...]:
        table = self.effects(features)
        text = "A positive effect is a higher hazard in reverse time, and so slower reporting."
        exhibit = Exhibit("reporting-coefficients", "Cox coefficients", text, table)
        return (exhibit,) if table.height else ()


@dataclass(frozen=True)
class Penalty:
    """A quadratic form in some of the coefficients."""

    columns: slice
    form: FloatArray


def learn(settings: ReverseHazards, sample: Sample) -> CoxRisk:
    """Fit the splines and the categories' effects."""
    knots = settings.cox.knots
    design, penalties = (
        _design(sample.features, sample.matrix, knots),
        _penalties(sample.features, knots),
    )
    coefficients, hessian, penalty = fit_penalised(
        sample, design, penalties, settings.cox.smoothing
    )
    covariance = linalg.inv(hessian + penalty)
    return CoxRisk(
        knots=knots,
        coefficients=coefficients,
        covariance=covariance,
        degrees_of_freedom=float((covariance * hessian).sum()),
    )


def fit_penalised(
    sample: Sample,
    design: sparse.csr_array,
    penalties: list[Penalty],
    smoothing: float | None = None,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Fit all the claims, then each fold's under the same penalties.

    It gives the coefficients, versions by columns, then the estimate's Hessian and penalty.
    """
    weights = np.full(len(penalties), 10.0 if smoothing is None else smoothing)
    best = np.zeros(design.shape[1])
    for _ in range(MOST_UPDATES if smoothing is None else 0):
        penalty = _total_penalty(penalties, weights, len(best))
        before = best
        best, hessian = _minimise(sample.whole, design, penalty, best, steps=2)
        weights = _fellner_schall_update(penalties, weights, best, penalty, hessian)
        if np.abs(best - before).max() < 1e-3:
            break
    penalty = _total_penalty(penalties, weights, len(best))
    best, hessian = _minimise(sample.whole, design, penalty, best, MOST_STEPS)
    others = [_minimise(fold.training, design, penalty, best, 2)[0] for fold in sample.folds]
    return np.array([best, *others]), hessian, penalty


def _minimise(
    sets: RiskSets, design: sparse.csr_array, penalty: FloatArray, start: FloatArray, steps: int
) -> tuple[FloatArray, FloatArray]:
    """Newton's method, halving any step that does not help. Also the loss's last Hessian."""

    def objective(at: FloatArray) -> float:
        return sets.loss(design @ at) + float(at @ penalty @ at) / 2

    best, least = start, objective(start)
    for _ in range(steps):
        gradient, hessian = sets.newton(design, best)
        gradient += penalty @ best
        step = np.linalg.solve(hessian + penalty, gradient)
        if gradient @ step < 1e-9:
            break
        step *= min(1, LONGEST_STEP / np.abs(step).max())
        for halvings in range(10):
            trial = best - step / 2**halvings
            if (value := objective(trial)) <= least:
                best, least = trial, value
                break
    return best, hessian


def _fellner_schall_update(
    penalties: list[Penalty],
    weights: FloatArray,
    coefficients: FloatArray,
    penalty: FloatArray,
    hessian: FloatArray,
) -> FloatArray:
    """Weights nearer to those of the greatest marginal likelihood."""
    learned = np.linalg.inv(penalty) - np.linalg.inv(hessian + penalty)
    ratios = [
        (learned[each.columns, each.columns] * each.form).sum()
        / max(coefficients[each.columns] @ each.form @ coefficients[each.columns], 1e-12)
        for each in penalties
    ]
    return np.clip(weights * np.clip(ratios, 0.02, 50), LEAST_WEIGHT, MOST_WEIGHT)


def _total_penalty(penalties: list[Penalty], weights: FloatArray, size: int) -> FloatArray:
    total = RIDGE * np.eye(size)
    for each, weight in zip(penalties, weights, strict=True):
        total[each.columns, each.columns] += weight * each.form
    return total


def _penalties(features: tuple[Feature, ...], knots: int) -> list[Penalty]:
    """A ridge on categories. On a spline, second differences, and first so that it can vanish."""
    penalties, start = [], 0
    for feature in features:
        width = _width(feature, knots)
        identity = np.eye(width)
        if feature.form == "category":
            differences = [identity]
        elif feature.form == "season":
            slopes = np.roll(identity, 1, axis=0) - identity
            differences = [slopes, slopes @ slopes]
        elif feature.form == "linear":
            differences = [identity[-1:]]
        else:
            differences = [*(np.diff(identity[:-1], n, axis=0) for n in (1, 2)), identity[-1:]]
        penalties += [Penalty(slice(start, start + width), each.T @ each) for each in differences]
        start += width
    return penalties


def _pieces(feature: Feature, knots: int) -> int:
    if feature.form == "date":
        return int(np.clip(DATE_KNOTS_A_YEAR * feature.years, 4, MOST_DATE_KNOTS))
    return SEASON_KNOTS if feature.form == "season" else knots


def _width(feature: Feature, knots: int) -> int:
    """The feature's number of columns. That of a number or a date ends with one for gaps."""
    if feature.form == "category":
        return len(feature.labels)
    if feature.form == "linear":
        return 2
    return _pieces(feature, knots) + (0 if feature.form == "season" else 4)


def _design(features: tuple[Feature, ...], matrix: FloatArray, knots: int) -> sparse.csr_array:
    columns, values, start = [], [], 0
    for feature, x in zip(features, matrix.T, strict=True):
        width, gaps = _width(feature, knots), np.isnan(x)
        x = np.where(gaps, 0.5, x)[:, None]
        if feature.form == "category":
            column, value = x.astype(np.int64), np.ones_like(x)
        elif feature.form == "linear":
            column, value = np.zeros(x.shape, np.int64), x
        else:
            column, value = _b_splines(x, _pieces(feature, knots))
        columns.append(start + column % width)
        values.append(value)
        if gaps.any():
            columns.append(np.full(x.shape, start + width - 1))
            values.append(gaps[:, None])
        start += width
    return sparse_rows(np.hstack(columns), np.hstack(values), start)


def _b_splines(x: FloatArray, pieces: int) -> tuple[np.ndarray, FloatArray]:
    """The four cubic B-splines on even knots that are not zero at each x, and their values."""
    piece = np.minimum(x * pieces, pieces - 1).astype(np.int64)
    t = x * pieces - piece
    s = 1 - t
    values = np.hstack([s**3, 4 - 3 * t**2 * (1 + s), 4 - 3 * s**2 * (1 + t), t**3]) / 6
    return piece + np.arange(4), values
