"""One state's time model and payment model, and which states have a model of their own."""

import zlib
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
from scipy import special

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.component import Learned
from runoff.models.development.mcube.features.covariates import learn_binnings, levels_of
from runoff.models.development.mcube.features.splits import size_classes
from runoff.models.development.mcube.kernel.tables import DIRECTIONS, FLIPS, PAYS
from runoff.models.development.mcube.options import MCubeRecipe
from runoff.models.development.mcube.spliced import MOST_WITHOUT_TAIL, Spliced, fit_spliced
from runoff.models.learners.binning import Categories
from runoff.models.learners.boosting import Booster, HeldOut, fit_booster
from runoff.models.learners.multinomial import Multinomial, fit_multinomial

CLOSED = "closed"
ROWS_A_PARAMETER = 5
FEWEST_CLOSINGS = 30
# What a thin state's model keeps. The last two say which state and which payment is meant.
ESSENTIAL = ("time_in_state", "state", "terminal")
IMPOSSIBLE = -700.0
FOLDS = 5


class StateModel(Learned):
    """What both kinds of model hold. `remarks` say where the fit fell back."""

    name: str
    rows: int
    regression: Multinomial
    remarks: tuple[str, ...]

    def levels(self, rows: pl.DataFrame) -> dict[str, IntArray]:
        """Each row's level of each covariate in use."""
        return levels_of(rows, self.regression.binnings)

    def margins(self, levels: Mapping[str, IntArray], rows: int) -> FloatArray:
        """The log-odds of each class that occurred."""
        return self.regression.margins(levels, rows)

    def probabilities(self, rows: pl.DataFrame) -> FloatArray:
        """Rows by classes."""
        return special.softmax(self.margins(self.levels(rows), rows.height), axis=1)


class TimeModel(StateModel):
    """Equation 4. A booster's trees read the covariates' levels, and add to the log-odds."""

    booster: Booster | None = None

    def margins(self, levels: Mapping[str, IntArray], rows: int) -> FloatArray:
        """The log-odds of all four transitions."""
        margins = np.full((rows, DIRECTIONS), IMPOSSIBLE)
        margins[:, self.regression.classes] = super().margins(levels, rows)
        return margins + self.booster.margin(self.features(levels)) if self.booster else margins

    def probabilities(self, rows: pl.DataFrame) -> FloatArray:
        """Rows by the four transitions, at the speeds of each row's period."""
        group, offsets = _speed_offsets(rows)
        margins = self.margins(self.levels(rows), rows.height)
        return special.softmax(margins + offsets[group], axis=1)

    def features(self, levels: Mapping[str, IntArray]) -> FloatArray:
        """The levels as a matrix."""
        return np.column_stack([levels[name] for name in self.regression.covariates]).astype(float)


class PaymentModel(StateModel):
    """Equation 6: the regression gives the weights of the spliced distribution's bins."""

    spliced: Spliced


def split_by_state(
    rows: pl.DataFrame, recipe: MCubeRecipe, *, must_close: bool
) -> dict[str, pl.DataFrame]:
    """The rows of each model. The pooled state starts earlier where a later start would be thin.

    With `must_close` it also needs closings, or claims would stay in it for ever.
    """
    settings, is_open = recipe.mcube, rows["is_open"].to_numpy()
    state = np.minimum(rows["state"].to_numpy()[is_open], settings.states - 1)
    sizes = np.bincount(state, minlength=settings.states)
    closings = np.bincount(state, rows["transition"].to_numpy()[is_open] >= FLIPS, settings.states)
    last = 0
    while (
        last + 1 < settings.states
        and min(sizes[last], sizes[last + 1 :].sum()) >= settings.min_rows
        and (not must_close or closings[last + 1 :].sum() >= FEWEST_CLOSINGS)
    ):
        last += 1
    parts = {f"S{j}": rows.filter("is_open", pl.col("state") == j) for j in range(last)}
    parts[f"S{last}+"] = rows.filter("is_open", pl.col("state") >= last)
    closed = rows.filter(~pl.col("is_open"))
    return parts | ({CLOSED: closed} if closed.height else {})


def paying(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows with a payment."""
    return rows.filter(pl.col("transition") & PAYS > 0)


def _speed_offsets(rows: pl.DataFrame) -> tuple[IntArray, FloatArray]:
    """Each row's group, and what the speeds of each group add to the four log-odds."""
    paying, closing = rows["paying_speed"].to_numpy(), rows["closing_speed"].to_numpy()
    group = rows.select(pl.struct("paying_speed", "closing_speed").rank("dense") - 1)
    number = group.to_series().to_numpy().astype(np.int64)
    offsets = np.zeros((number.max(initial=0) + 1, DIRECTIONS))
    offsets[number, PAYS], offsets[number, FLIPS:] = paying, closing[:, None]
    return number, offsets


def fit_time_model(name: str, rows: pl.DataFrame, recipe: MCubeRecipe) -> TimeModel:
    """The hazards of leaving one state, at today's speeds."""
    settings = recipe.mcube
    outcome = rows["transition"].to_numpy().astype(np.int64)
    covariates = settings.time_covariates or ()
    regression, remarks = _fit_regression(
        f"time/{name}", rows, covariates, outcome, outcome, None, recipe, _speed_offsets(rows)
    )
    model = TimeModel(name=name, rows=rows.height, regression=regression, remarks=remarks)
    if settings.learner == "xgboost" and regression.covariates and not remarks:
        return model.model_copy(update={"booster": _boost(model, rows, outcome, recipe)})
    return model


def fit_payment_model(name: str, rows: pl.DataFrame, recipe: MCubeRecipe) -> PaymentModel:
    """The distribution of the payments made on leaving one state."""
    paid = rows["paid"].to_numpy()
    spliced, of_tails = fit_spliced(paid, recipe.mcube)
    bins, broad = spliced.bins(paid), size_classes(paid)
    covariates, basis = recipe.mcube.payment_covariates or (), _basis(spliced, np.bincount(bins))
    regression, remarks = _fit_regression(
        f"payment/{name}", rows, covariates, bins, broad, basis, recipe
    )
    return PaymentModel(
        name=name,
        rows=rows.height,
        regression=regression,
        spliced=spliced,
        remarks=(*remarks, *of_tails),
    )


def _fit_regression(
    purpose: str,
    rows: pl.DataFrame,
    covariates: Sequence[str],
    outcome: IntArray,
    broad_outcome: IntArray,
    basis: FloatArray | None,
    recipe: MCubeRecipe,
    offset: tuple[IntArray, FloatArray] | None = None,
) -> tuple[Multinomial, tuple[str, ...]]:
    def fit(names: Sequence[str]) -> Multinomial:
        binnings = learn_binnings(rows, names, broad_outcome, recipe.mcube)
        levels, seed = levels_of(rows, binnings), zlib.crc32(purpose.encode())
        return fit_multinomial(
            binnings, levels, outcome, basis, shrinkage=recipe.shrinkage, seed=seed, offset=offset
        )

    if rows.height >= recipe.mcube.min_rows:
        full = fit(covariates)
        if rows.height >= ROWS_A_PARAMETER * full.effective_parameters:
            return full, () if full.converged else ("the fit did not converge",)
    essential = [name for name in covariates if name in ESSENTIAL]
    remark = "there is too little to learn the covariates from, so only time in state is used"
    return fit(essential), (remark,) if len(essential) < len(covariates) else ()


def _basis(spliced: Spliced, counts: IntArray) -> FloatArray:
    """The directions in which covariates can move the bins' weights.

    They are the log size, the mean and the square of the log size, and then the sign or the cube.
    With the mean among them, each level's fitted payments add up to what it paid. A few recoveries
    cannot bear effects of their own, so they move with the smallest payments.
    """
    means, shares = spliced.means, counts / counts.sum()
    if counts[means < 0].sum() <= MOST_WITHOUT_TAIL and (means > 0).any():
        means = np.maximum(means, means[means > 0][0])
    size = np.log(np.maximum(np.abs(means), 1e-12))
    size -= shares @ size
    directions = [np.ones(len(means))]
    for candidate in (size, means / np.abs(means).max(), 1.0 * (means < 0), size**2, size**3):
        rest = candidate - sum(each * (shares @ (each * candidate)) for each in directions)
        if (spread := np.sqrt(shares @ rest**2)) > 1e-6:
            directions.append(rest / spread)
    return np.column_stack(directions[1 : DIRECTIONS + 1] or [np.zeros(len(means))])


def fold_of(rows: pl.DataFrame, depth: int = 0) -> IntArray:
    """Each row's fold. A claim's rows share one. Each depth splits the folds above it anew."""
    return (rows["claim"].to_numpy().astype(np.int64) * 2654435761 >> 16) // FOLDS**depth % FOLDS


def _boost(
    model: TimeModel, rows: pl.DataFrame, outcome: IntArray, recipe: MCubeRecipe
) -> Booster | None:
    """Trees on what the regression misses, for as long as they help on held-out claims."""
    levels, held = model.levels(rows), fold_of(rows, depth=1) == 0
    group, offsets = _speed_offsets(rows)
    features, start = model.features(levels), model.margins(levels, rows.height) + offsets[group]
    if held.all() or not held.any():
        return None

    def loss(margins: FloatArray | float) -> float:
        logs = special.log_softmax(start[held] + margins, axis=1)
        return -float(np.take_along_axis(logs, outcome[held, None], axis=1).mean())

    binnings = [model.regression.binnings[name] for name in model.regression.covariates]
    booster = fit_booster(
        "multinomial",
        features[~held],
        outcome[~held].astype(np.float64),
        settings=recipe.mcube.boosting,
        categorical=[k for k, each in enumerate(binnings) if isinstance(each, Categories)],
        offset=np.maximum(start[~held], -50),
        classes=DIRECTIONS,
        held_out=HeldOut(features[held], loss),
    )
    return booster if loss(booster.margin(features[held])) < loss(0.0) else None
