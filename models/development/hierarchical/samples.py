"""The rows that one layer is learned from in one phase."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from runoff.models.arrays import BoolArray, FloatArray, IntArray
from runoff.models.component import Learned
from runoff.models.development.hierarchical.features.outcomes import previous_name
from runoff.models.development.hierarchical.options import Layer
from runoff.models.development.hierarchical.training import FEWEST_ROWS, Phase, Training
from runoff.models.learners.binning import Binning, Ranges, learn_periods
from runoff.models.learners.glm import Loss, deviance
from runoff.models.learners.scoring import Term

FEWEST_EVENTS = 15


class Case(Learned):
    """The claims that settled in the period, those that did not, or (`None`) all of them.

    An event that always happened in a case is `certain`; one that never did has no case. A fit
    could only say so with an infinite coefficient. Amounts have a dispersion for each case.
    """

    settled: bool | None
    certain: bool = False
    dispersion: float = 1.0


@dataclass(frozen=True)
class Sample:
    """Arrays with an entry per row, and the levels of each feature that varies among them.

    Where payments are counted, an amount is their average, and `repeats` is their number.
    """

    loss: Loss
    outcome: FloatArray
    shift_weight: FloatArray
    repeats: FloatArray
    claim: IntArray
    settled: BoolArray
    development: Ranges
    binnings: Mapping[str, Binning]
    levels: Mapping[str, IntArray]

    @property
    def weight(self) -> FloatArray:
        """What each row counts for in the likelihood."""
        return self.shift_weight * self.repeats

    @property
    def age(self) -> IntArray:
        """Each row's level of development."""
        return self.levels["development"]

    def terms(self, covariates: Sequence[str]) -> list[Term]:
        """The terms of these covariates that could have an effect here."""
        wanted = (tuple(text.split("*")) for text in covariates)
        return [term for term in wanted if all(np.ptp(self.levels[name]) for name in term)]

    def take(self, rows: IntArray | BoolArray) -> "Sample":
        """Some of the rows."""
        arrays = ("outcome", "shift_weight", "repeats", "claim", "settled")
        levels = {name: level[rows] for name, level in self.levels.items()}
        return replace(self, levels=levels, **{name: getattr(self, name)[rows] for name in arrays})

    def scores(self, fitted: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """By row: the weighted error, its slope in the linear predictor, and its variance."""
        weight, error = self.weight, self.outcome - fitted
        slope: FloatArray
        if self.loss == "log":
            error, slope = error / fitted, np.ones(len(error))
            variance = np.mean(self.repeats * error**2) / self.repeats
        elif self.loss == "poisson":
            slope = variance = fitted
        else:
            chance = fitted.clip(1e-6, 1 - 1e-6)
            variance = chance * (1 - chance)
            slope = variance if self.loss == "logit" else -(1 - chance) * np.log1p(-chance)
        return weight * error, weight * slope, weight**2 * variance

    def mean_deviance(self, mean: FloatArray) -> float:
        """The weighted mean deviance of these predictions."""
        return float(np.average(deviance(self.loss, self.outcome, mean), weights=self.weight))


@dataclass(frozen=True)
class LayerRows:
    """A layer's rows in a phase: the cases that are certain, and those left to a `sample`.

    `sampled` has the sample's rows of the training data.
    """

    rows: int
    certain: tuple[Case, ...]
    modelled: tuple[bool | None, ...] = ()
    sample: Sample | None = None
    sampled: IntArray | None = None


def conditions(layer: Layer, earlier: Sequence[str], phase: Phase) -> dict[str, bool]:
    """What must have happened, or not, earlier in the period for this layer to be drawn."""
    needs: dict[str, bool] = {}
    if phase == "closed" and layer.name != "reopening":
        needs["reopening"] = True
    if layer.needs:
        needs[layer.needs] = True
    # Amounts are net for the period, so it has a payment or a recovery but never both.
    if layer.name == "recovery" and "payment" in earlier:
        needs["payment"] = False
    if layer.name == "payment" and "recovery" in earlier:
        needs["recovery"] = False
    return needs


def repeated_by(layer: Layer, layers: Sequence[Layer]) -> str | None:
    """The layer that counts the amounts of which this one is the sum."""
    counts = [each.name for each in layers if each.distribution == "poisson"]
    return layer.needs if layer.distribution == "gamma" and layer.needs in counts else None


def select_rows(
    layers: Sequence[Layer], position: int, phase: Phase, training: Training
) -> LayerRows:
    """The rows on which the layer at this position is drawn in this phase."""
    layer, earlier = layers[position], [each.name for each in layers[:position]]
    applies = training.phases[phase] & (layer.name != "reopening" or phase == "closed")
    for name, value in conditions(layer, earlier, phase).items():
        applies &= (training.outcomes[name] > 0) == value
    if layer.lasting:
        applies &= training.outcomes[previous_name(layer)] == 0
    rows, outcomes = np.flatnonzero(applies), training.outcomes[layer.name]
    count, all_settled = len(rows), training.outcomes["settlement"] > 0
    if not outcomes[rows].any():
        return LayerRows(count, ())
    is_event, certain = layer.distribution == "bernoulli", []
    is_split = "settlement" in earlier and layer.needs != "settlement"
    modelled: list[bool | None] = [False, True] if is_split else [None]
    for settled in list(modelled) if is_event else ():
        in_case = np.full(len(rows), True) if settled is None else all_settled[rows] == settled
        seen = outcomes[rows[in_case]]
        # A few rows that agree do not make an outcome certain, so they stay in the sample.
        if (in_case.all() or len(seen) >= FEWEST_ROWS) and seen.size and seen.min() == seen.max():
            if seen[0]:
                certain.append(Case(settled=None if len(seen) == count else settled, certain=True))
            modelled.remove(settled)
            rows = rows[~in_case]
    if len(rows) == 0 or (is_event and np.ptp(outcomes[rows]) == 0):
        if len(rows) and outcomes[rows[0]]:
            certain += [Case(settled=settled, certain=True) for settled in modelled]
        return LayerRows(count, tuple(certain))

    counter = repeated_by(layer, layers)
    repeats = training.outcomes[counter][rows] if counter else np.ones(len(rows))
    ages, is_amount = training.development[rows], layer.distribution == "gamma"
    development = pool_development(ages, outcomes[rows], is_amount=is_amount)
    levels = {name: level[rows] for name, level in training.levels.items()}
    sample = Sample(
        loss="poisson" if layer.distribution == "poisson" else layer.link or "logit",
        outcome=outcomes[rows] / repeats,
        shift_weight=training.weight[rows],
        repeats=repeats,
        claim=training.claim[rows],
        settled=all_settled[rows],
        development=development,
        binnings={**training.binnings, "development": development},
        levels=levels | {"development": development.levels(ages)},
    )
    return LayerRows(count, tuple(certain), tuple(modelled), sample, rows)


def pool_development(development: IntArray, outcome: FloatArray, *, is_amount: bool) -> Ranges:
    """Levels of development that each hold enough to estimate from.

    The last is open-ended, and always holds some of the layer's events. The tail starts from it.
    """
    fine = learn_periods(development)
    level = fine.levels(development)
    rows = np.bincount(level, minlength=fine.size)
    events = np.bincount(level, outcome > 0, fine.size)
    rarer_share = min(events.sum(), rows.sum() - events.sum()) / rows.sum()
    edges, first = [], 0
    for index, edge in enumerate(fine.edges):
        held, happened = rows[first : index + 1].sum(), events[first : index + 1].sum()
        informative = max(min(happened, held - happened), held * rarer_share)
        enough = held >= FEWEST_ROWS and (is_amount or informative >= FEWEST_EVENTS)
        left = rows[index + 1 :].sum() >= FEWEST_ROWS and events[index + 1 :].sum() >= FEWEST_EVENTS
        if enough and left:
            edges.append(edge)
            first = index + 1
    return Ranges(edges=tuple(edges))


def claim_folds(claim: IntArray, folds: int, seed: int = 0) -> IntArray:
    """A fold for each row, the same for all rows of a claim, and with claims shared out evenly."""
    distinct, of_row = np.unique(claim, return_inverse=True)
    return (np.random.default_rng(seed).permutation(len(distinct)) % folds)[of_row]
