"""Tables that judge the state models: cross-validation, P-P, mean excess, partial dependence."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import polars as pl
from scipy import special

from runoff.models.arrays import FloatArray, sums_by
from runoff.models.development.mcube.features.multistate import CLOSED_TRANSITIONS, TRANSITIONS
from runoff.models.development.mcube.kernel.tables import CLOCKS, DYNAMIC
from runoff.models.development.mcube.options import MCubeRecipe
from runoff.models.development.mcube.states import (
    CLOSED,
    FOLDS,
    PaymentModel,
    StateModel,
    TimeModel,
    fit_payment_model,
    fit_time_model,
    fold_of,
)
from runoff.models.learners.binning import Binning, Ranges
from runoff.models.learners.level_names import level_names
from runoff.models.learners.tails import mean_excess
from runoff.models.simulation.streams import generator

Record = dict[str, Any]
State = TypeVar("State", bound=StateModel)

# Large states are judged on a sample of their claims.
MOST_TIME_ROWS, MOST_PAYMENTS, MOST_FUTURE_ROWS, DEPENDENCE_ROWS = 30_000, 4_000, 50_000, 500
PP_LEVELS = np.arange(41) / 40
EXCESS_POINTS = 60


def check_time(model: TimeModel, rows: pl.DataFrame, recipe: MCubeRecipe) -> Record:
    """Table 4 for one state: how well held-out stays' exits and lengths are predicted."""
    folds = _folds(fit_time_model, model.name, _sample(rows, MOST_TIME_ROWS), recipe)
    longest = int(rows["time_in_state"].to_numpy().max())
    results = [_exits(fitted, held, longest) for fitted, held in folds]
    correct, late = np.hstack([np.zeros((2, 0)), *results])
    return {"correct_exits": correct.mean(), "time_bias": late.mean()} if len(late) else {}


def _exits(model: TimeModel, rows: pl.DataFrame, longest: int) -> FloatArray:
    """For each stay that ended: whether its likeliest exit came, and the error of its mean time.

    Only stays that ended by the valuation date can be judged, so forecasts are conditional on that.
    """
    ends = rows.filter(pl.col("transition") > 0).head(max(MOST_FUTURE_ROWS // longest, 1))
    stays = rows.filter(
        pl.col("stay").is_first_distinct(), pl.col("stay").is_in(ends["stay"].implode())
    )
    if stays.is_empty():
        return np.zeros((2, 0))
    stay, ahead = np.divmod(np.arange(stays.height * longest), longest)
    clocks = (*DYNAMIC[:CLOCKS], "calendar_period")
    future = stays[stay].with_columns(pl.col(name) + pl.Series(ahead) for name in clocks)
    hazards = model.probabilities(future).reshape(stays.height, longest, -1)
    survival = np.cumprod(np.insert(hazards[:, :-1, 0], 0, 1, axis=1), axis=1)
    survival *= (future["development"] < future["current"]).to_numpy().reshape(survival.shape)
    leaving = survival[:, :, None] * hazards[:, :, 1:] + 1e-300
    time = leaving.sum(axis=2) @ np.arange(1, longest + 1) / leaving.sum(axis=(1, 2))
    likeliest = leaving.sum(axis=1).argmax(axis=1) + 1
    lasted = (ends["development"] - stays["development"]).to_numpy() + 1
    return np.array([likeliest == ends["transition"].to_numpy(), time - lasted])


def check_payments(
    model: PaymentModel, rows: pl.DataFrame, recipe: MCubeRecipe
) -> tuple[Record, list[Record]]:
    """Table 6 for one state, and its P-P plot. Each fold chooses its own thresholds and bins."""
    results = [np.zeros((3, 0))]
    for fitted, held in _folds(fit_payment_model, model.name, _sample(rows, MOST_PAYMENTS), recipe):
        paid, weights, spliced = held["paid"].to_numpy(), fitted.probabilities(held), fitted.spliced
        # Equal payments, such as fixed fees, are spread at random over the step that they make.
        low, high = (spliced.cdf(x, weights) for x in (np.nextafter(paid, -np.inf), paid))
        place = low + (high - low) * generator(0, "ties").random(len(paid))
        results.append(np.array([paid, weights @ spliced.means - paid, place]))
    paid, error, place = np.hstack(results)
    if len(paid) == 0:
        return {}, []
    observed = np.searchsorted(np.sort(place), PP_LEVELS, "right") / len(place)
    figures = {
        "rmse": np.sqrt(np.mean(error**2)),
        "median_absolute_error": np.median(np.abs(error)),
        "mean_error": error.mean(),
        "mean_payment": paid.mean(),
    }
    return figures, [{"fitted": p, "observed": q} for p, q in zip(PP_LEVELS, observed, strict=True)]


def _folds(
    fit: Callable[[str, pl.DataFrame, MCubeRecipe], State],
    name: str,
    rows: pl.DataFrame,
    recipe: MCubeRecipe,
) -> Iterator[tuple[State, pl.DataFrame]]:
    fold = fold_of(rows)
    for held in (fold == each for each in range(FOLDS)):
        if held.any() and not held.all():
            yield fit(name, rows.filter(~held), recipe), rows.filter(held)


def _sample(rows: pl.DataFrame, most: int) -> pl.DataFrame:
    """About this many rows, as whole claims."""
    claim = rows["claim"].to_numpy()
    order = generator(0, "sample").permutation(int(claim.max()) + 1)[claim]
    return rows.filter(order <= np.sort(order)[:most][-1])


def mean_excesses(model: PaymentModel, rows: pl.DataFrame) -> Iterator[Record]:
    """Points of the mean-excess plot of each tail, beside the line that its fit implies."""
    spliced = model.spliced
    for side, sign, tail in (("payments", 1, spliced.upper), ("recoveries", -1, spliced.lower)):
        if tail:
            sizes = sign * rows["paid"].to_numpy()
            level, excess, above = mean_excess(sizes[sizes > 0])
            # Evenly by the logarithm of the number above, so that the tail gets its share.
            wanted = np.geomspace(above[0], min(5, above[0]), EXCESS_POINTS)
            for k in np.unique(np.minimum(np.searchsorted(-above, -wanted), len(level) - 1)):
                line = (tail.scale + tail.shape * (level[k] - tail.threshold)) / (1 - tail.shape)
                fitted = line if level[k] >= tail.threshold else None
                yield {"side": side, "amount": level[k], "mean_excess": excess[k], "fitted": fitted}


def partial_dependence(model: StateModel, rows: pl.DataFrame) -> Iterator[Record]:
    """The model's average output when every row is given one level of one covariate."""
    rows = rows.gather_every(max(rows.height // DEPENDENCE_ROWS, 1))
    levels, outputs = model.levels(rows), _outputs(model)
    for name, binning in model.regression.binnings.items():
        level, row = np.divmod(np.arange(binning.size * rows.height), rows.height)
        given = {each: values[row] for each, values in levels.items()} | {name: level}
        chances = special.softmax(model.margins(given, len(row)), axis=1)
        means = {
            key: sums_by(level, chances @ value) / rows.height for key, value in outputs.items()
        }
        for number, label in enumerate(_labels(binning, rows[name])):
            if label == "(other)" and not (levels[name] == number).any():
                continue
            for output, mean in means.items():
                yield {"covariate": name, "level": label, "output": output, "value": mean[number]}


def _labels(binning: Binning, values: pl.Series) -> list[str]:
    """Splits lie midway between values, which reads badly where those are whole periods."""
    if isinstance(binning, Ranges) and (values.cast(pl.Float64, strict=False) % 1 == 0).all():
        edges = tuple(np.unique(np.floor(binning.edges)).tolist())
        if len(edges) == len(binning.edges):
            binning = binning.model_copy(update={"edges": edges})
    return level_names(binning)


def _outputs(model: StateModel) -> Mapping[str, FloatArray]:
    """What each class counts for, in each quantity that is shown."""
    if isinstance(model, PaymentModel):
        spliced, means = model.spliced, model.spliced.means
        outputs = {"mean": means} | ({"recovery": 1.0 * (means < 0)} if means[0] < 0 else {})
        return outputs | ({"upper tail": np.eye(len(means))[-1]} if spliced.upper else {})
    names = CLOSED_TRANSITIONS if model.name == CLOSED else TRANSITIONS
    return {names[code]: np.eye(len(names))[code] for code in model.regression.classes if code}
