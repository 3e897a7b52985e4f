"""What each covariate does to a layer: its importance, and the partial dependence on it."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.component import Learned
from runoff.models.development.hierarchical.options import Layer
from runoff.models.development.hierarchical.samples import Sample
from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.learners.binning import YES_OR_NO, Categories
from runoff.models.learners.level_names import level_names

Predict = Callable[[Mapping[str, IntArray]], FloatArray]

ROWS_FOR_IMPORTANCE, ROWS_FOR_DEPENDENCE = 20_000, 500
MOST_PLOTS, LEAST_SHARE_PLOTTED, MOST_LEVELS_PLOTTED = 5, 2.0, 14
_MEASURE = {"bernoulli": "chance", "poisson": "mean count", "gamma": "mean amount"}


class Effect(Learned):
    """`rise` is what shuffling the covariate adds to the mean deviance.

    `means` are the mean predictions when every row is given each of the `levels` that occur.
    """

    covariate: str
    rise: float
    is_ordered: bool
    levels: tuple[str, ...]
    means: tuple[float, ...]


def measure_effects(
    sample: Sample, covariates: Sequence[str], predict: Predict
) -> tuple[Effect, ...]:
    """The effect of each covariate on the predictions for these rows, the most important first."""
    rng = np.random.default_rng(0)
    rows = sample.take(rng.permutation(len(sample.outcome))[:ROWS_FOR_IMPORTANCE])
    subset = rows.take(np.arange(min(len(rows.outcome), ROWS_FOR_DEPENDENCE)))
    baseline, effects = rows.mean_deviance(predict(rows.levels)), []
    for name in covariates:
        shuffled = {**rows.levels, name: rng.permutation(rows.levels[name])}
        seen, binning = np.flatnonzero(np.bincount(sample.levels[name])), sample.binnings[name]
        grid = {other: np.tile(level, len(seen)) for other, level in subset.levels.items()}
        means = predict(grid | {name: np.repeat(seen, len(subset.outcome))}).reshape(len(seen), -1)
        names = level_names(binning)
        effects.append(
            Effect(
                covariate=name,
                rise=max(rows.mean_deviance(predict(shuffled)) - baseline, 0.0),
                is_ordered=not isinstance(binning, Categories) and binning != YES_OR_NO,
                levels=tuple(names[level] for level in seen),
                means=tuple(np.average(means, axis=1, weights=subset.weight)),
            )
        )
    return tuple(sorted(effects, key=lambda effect: -effect.rise))


def effects_exhibit(layer: Layer, effects: Sequence[Effect]) -> Exhibit:
    """A layer's importances, and the partial dependence on its leading covariates."""
    total = sum(effect.rise for effect in effects) or 1.0
    shares = [100 * effect.rise / total for effect in effects]
    names, measure = [effect.covariate for effect in effects], _MEASURE[layer.distribution]
    bars = Series("", names[:MOST_LEVELS_PLOTTED], shares[:MOST_LEVELS_PLOTTED], "bars")
    plots = [Plot("Importance", "", "share of 100", (bars,))]
    for effect, share in zip(effects[:MOST_PLOTS], shares, strict=False):
        if share >= LEAST_SHARE_PLOTTED:
            most = None if effect.is_ordered else MOST_LEVELS_PLOTTED
            levels, means = effect.levels[:most], effect.means[:most]
            series = Series("", levels, means, "line" if effect.is_ordered else "bars")
            plots.append(Plot(effect.covariate, "", measure, (series,)))
    table = pl.DataFrame(
        {
            "covariate": names,
            "importance": shares,
            "lowest_at": [each.levels[int(np.argmin(each.means))] for each in effects],
            "lowest": [min(each.means) for each in effects],
            "highest_at": [each.levels[int(np.argmax(each.means))] for each in effects],
            "highest": [max(each.means) for each in effects],
        }
    )
    return Exhibit(
        f"layer-{layer.name}",
        f'What drives the layer "{layer.name}" ({"boosted" if layer.boosting else "GLM"})',
        "Importance is how much worse the layer fits when a covariate is shuffled among claims, as "
        f"a share of 100. The other plots show partial dependence: the {measure} if every claim "
        "had that level and kept the rest of its record.",
        table,
        tuple(plots),
    )
