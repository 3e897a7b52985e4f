"""A layer learned by boosting, from each level of development's own mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from runoff.models.arrays import FloatArray, IntArray, StoredArray, ratio, sums_by
from runoff.models.component import Learned
from runoff.models.development.hierarchical.samples import FEWEST_EVENTS, Sample, claim_folds
from runoff.models.learners.binning import Binning, Categories
from runoff.models.learners.boosting import Booster, Family, HeldOut, fit_booster
from runoff.models.learners.cells import collapse
from runoff.models.learners.glm import Loss, inverse_link
from runoff.models.learners.options import Boosting

HELD_OUT_ONE_IN = 5
_FAMILY: dict[Loss, Family] = {"logit": "bernoulli", "log": "gamma", "poisson": "poisson"}


class Trees(Learned):
    """A booster, and the margin that it starts from at each level of development."""

    start: StoredArray
    booster: Booster


class Boosted(Learned):
    """The fit to all claims, and its refits on resampled ones. `binnings` are its columns."""

    binnings: dict[str, Binning]
    fit: Trees
    refits: tuple[Trees, ...] = ()

    def predictor(self, levels: Mapping[str, IntArray], trees: Trees | None = None) -> FloatArray:
        """The margin of each row, under the main fit or another, as XGBoost itself finds it."""
        trees = trees or self.fit
        margin = trees.booster.margin(feature_matrix(self.binnings, levels))
        return trees.start[levels["development"]] + margin


def level_values(binning: Binning) -> FloatArray:
    """What each level is to XGBoost: its number, or NaN for a gap."""
    values = np.arange(binning.size, dtype=np.float64)
    if isinstance(binning, Categories):
        values[:-1][[name is None for name in binning.names]] = np.nan
    elif binning.has_gaps:
        values[-1] = np.nan
    return values


def feature_matrix(binnings: Mapping[str, Binning], levels: Mapping[str, IntArray]) -> FloatArray:
    """The features of these rows, as XGBoost is given them."""
    return np.column_stack([level_values(each)[levels[name]] for name, each in binnings.items()])


@dataclass(frozen=True)
class BoostingData:
    """A sample merged to its distinct rows, on which trees can be grown under any weights."""

    sample: Sample
    binnings: dict[str, Binning]
    features: FloatArray
    age: IntArray
    cell: IntArray

    @classmethod
    def of(cls, sample: Sample, covariates: Sequence[str]) -> "BoostingData":
        """Development is always among the columns."""
        names = dict.fromkeys(["development", *(term[0] for term in sample.terms(covariates))])
        cells = collapse([sample.levels[name] for name in names], sample.outcome, sample.weight)
        binnings = {name: sample.binnings[name] for name in names}
        levels = {name: sample.levels[name][cells.row] for name in names}
        features = feature_matrix(binnings, levels)
        return cls(sample, binnings, features, levels["development"], cells.of_row)

    def grow(
        self, settings: Boosting, share: FloatArray, held_out: HeldOut | None = None, seed: int = 0
    ) -> Trees:
        """Trees for the rows, each counted `share` times."""
        sample = self.sample
        # As in the GLM, unequal weights make the data count for less, never for more.
        weight = share * sample.weight * sample.weight.sum() / (sample.weight**2).sum()
        total, sums = sums_by(self.cell, weight), sums_by(self.cell, weight * sample.outcome)
        start, used = self.start(share), total > 0
        booster = fit_booster(
            _FAMILY[sample.loss],
            self.features[used],
            np.minimum(sums[used] / total[used], 1 if sample.loss == "logit" else np.inf),
            total[used],
            settings=settings,
            categorical=[
                k for k, each in enumerate(self.binnings.values()) if isinstance(each, Categories)
            ],
            offset=start[self.age[used]],
            held_out=held_out,
            seed=seed,
        )
        return Trees(start=start, booster=booster)

    def start(self, share: FloatArray) -> FloatArray:
        """The link of each level's mean. Half a row of the overall mean keeps it finite."""
        sample, size = self.sample, self.sample.development.size
        weight = share * sample.weight / sample.shift_weight.min()
        sums = sums_by(sample.age, weight * sample.outcome, size)
        overall = np.average(sample.outcome, weights=sample.weight)
        mean = (sums + overall / 2) / (sums_by(sample.age, weight, size) + 1 / 2)
        return special.logit(mean) if sample.loss == "logit" else np.log(mean)

    def validation_set(self, is_held: np.ndarray, losses: list[float]) -> HeldOut:
        """The held-out rows for early stopping. Each round's deviance is added to `losses`."""
        held = self.sample.take(is_held)
        cells, of_row = np.unique(self.cell[is_held], return_inverse=True)
        start = self.start(1.0 - is_held)[self.age[cells]]

        def loss(margin: FloatArray) -> float:
            losses.append(held.mean_deviance(inverse_link(held.loss, start + margin)[of_row]))
            return losses[-1]

        return HeldOut(self.features[cells], loss)

    def margins(self, trees: Trees) -> FloatArray:
        """The linear predictor of each distinct row."""
        return trees.start[self.age] + trees.booster.margin(self.features)

    def rebalanced(self, trees: Trees, share: FloatArray, balance: FloatArray) -> Trees:
        """Shift the starting margins so that, times `balance`, the fit adds up on the resample."""
        sample, margin = self.sample, self.margins(trees)
        weight = sums_by(self.cell, share * sample.weight)
        actual = sums_by(sample.age, share * sample.weight * sample.outcome)
        target = ratio(actual, balance)
        shift = np.zeros(len(target))
        for _ in range(6):
            mean = inverse_link(sample.loss, margin + shift[self.age])
            slope = mean * (1 - mean) if sample.loss == "logit" else mean
            gap = target - sums_by(self.age, weight * mean)
            shift += np.clip(gap / np.maximum(sums_by(self.age, weight * slope), 1e-300), -1, 1)
        return Trees(start=trees.start + shift, booster=trees.booster)


def choose_tree_count(data: BoostingData, settings: Boosting) -> Boosting:
    """The settings, with twice the number of trees that does best on a fifth of the claims.

    At the best number, true effects are still shrunk, which biases the reserve when the mix of
    claims changes. The noise that further trees add cancels over the portfolio.
    """
    is_held = claim_folds(data.sample.claim, HELD_OUT_ONE_IN) == 0
    trees = 1
    if min(is_held.sum(), (~is_held).sum()) >= FEWEST_EVENTS:
        trees = data.grow(settings, 1.0 - is_held, data.validation_set(is_held, [])).booster.trees
    return settings.model_copy(update={"trees": min(2 * trees, settings.trees)})


def resampled_shares(claim: IntArray, count: int, rng: np.random.Generator) -> FloatArray:
    """Refits by claims: how often each claim counts in each resample, with mean and variance 1.

    This is a Bayesian bootstrap, so no thin level is ever left empty. It is balanced: each claim
    counts once on average over the refits, which keeps a few of them from shifting the mean.
    """
    draws = rng.gamma((count - 2) / count, size=(count, int(claim.max()) + 1))
    return np.maximum(draws / draws.mean(axis=0), 1e-6)
