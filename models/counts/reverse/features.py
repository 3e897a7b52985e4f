"""What a claim's speed of reporting may depend on, as a matrix that any learner can read."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import polars as pl

from runoff.data_contracts.errors import SettingsError, require_known
from runoff.data_contracts.grid import DAYS_A_YEAR, Dates
from runoff.models.arrays import FloatArray, IntArray
from runoff.models.component import Learned
from runoff.models.counts.reverse.options import ReverseHazards
from runoff.models.features.traits import Traits, distinct_traits, trait
from runoff.models.learners.binning import Binning, Ranges, learn_binning
from runoff.models.learners.level_names import observed_names
from runoff.models.simulation.streams import generator

DATE, SEASON = "accident_date", "accident_season"
MOST_CODES = 8
RANK_POINTS = 33
FEWEST_SEASON_YEARS = 2
LEAK_RATIO, FEWEST_CHANGES = 0.2, 20


class Feature(Learned):
    """One column of the matrix.

    A category is a code. A number is its place among `points`, from 0 to 1 and level outside them,
    or NaN for a gap. The season is the share of the year that has gone. `groups` and `labels`
    name a covariate's values in tables.
    """

    name: str
    form: Literal["category", "number", "linear", "date", "season"]
    points: tuple[float, ...] = ()
    groups: Binning | None = None
    labels: tuple[str, ...] = ()

    @property
    def years(self) -> float:
        """The span of the accident dates that were learned from."""
        return (self.points[-1] - self.points[0]) / DAYS_A_YEAR

    def _scaled(self, values: FloatArray) -> FloatArray:
        return np.interp(values, self.points, np.linspace(0, 1, len(self.points)))

    def of_dates(self, accident: Dates) -> FloatArray:
        """The column of a feature of the accident date."""
        days = accident.astype("M8[D]").astype(np.float64)
        return self._scaled(days) if self.form == "date" else days / DAYS_A_YEAR % 1

    def of_traits(self, traits: Traits) -> FloatArray:
        """The column of a covariate."""
        values = trait(traits, self.name)
        if self.groups and self.form == "category":
            return self.groups.levels(values).astype(np.float64)
        return self._scaled(values.cast(pl.Float64, strict=False).to_numpy())


def learn_features(
    settings: ReverseHazards, traits: Traits, accident: Dates
) -> tuple[Feature, ...]:
    """The features that the settings name, or else all. Those that never vary are left out."""
    days = accident.astype(np.int64)
    span = (float(days.min()), float(days.max()))
    known = [*traits, DATE, SEASON]
    require_known(
        (*(settings.covariates or ()), *settings.linear),
        known,
        "[model.reverse]: there is no covariate",
    )
    names = settings.covariates
    if names is None:
        has_seasons = span[1] - span[0] >= FEWEST_SEASON_YEARS * DAYS_A_YEAR
        names = (*distinct_traits(traits), DATE, *[SEASON] * has_seasons)
    features = []
    for name in dict.fromkeys((*names, *settings.linear)):
        if name not in (DATE, SEASON):
            features.append(_covariate(name, traits[name], name in settings.linear))
        elif span[0] < span[1]:
            form: Literal["date", "season"] = "date" if name == DATE else "season"
            features.append(Feature(name=name, form=form, points=span))
    return tuple(each for each in features if each)


def _covariate(name: str, values: pl.Series, is_linear: bool) -> Feature | None:
    groups = learn_binning(values, MOST_CODES)
    if is_linear and not isinstance(groups, Ranges):
        raise SettingsError(f'[model.reverse] linear: "{name}" holds text. List only numbers.')
    if len(np.unique(groups.levels(values))) < 2:
        return None
    if isinstance(groups, Ranges):
        numbers = values.cast(pl.Float64).drop_nulls().drop_nans().to_numpy()
        if len(np.unique(numbers)) > (1 if is_linear else MOST_CODES):
            groups = learn_binning(values, 3)
            ranks = np.linspace(0, 1, 2 if is_linear else RANK_POINTS)
            return Feature(
                name=name,
                form="linear" if is_linear else "number",
                points=tuple(np.unique(np.quantile(numbers, ranks))),
                groups=groups,
                labels=observed_names(groups, values),
            )
    return Feature(name=name, form="category", groups=groups, labels=observed_names(groups, values))


def leaks_delay(feature: Feature, traits: Traits, age: IntArray, delay: IntArray) -> bool:
    """Whether a covariate, such as a lag or a report year, only restates when the claim came in.

    It does if its level hardly changes along the delays, or along the report dates while it does
    change along the accident dates.
    """
    if not feature.groups:
        return False
    levels = feature.groups.levels(traits[feature.name])
    shuffled = generator(0, "ties").permutation(len(levels))

    def changes(key: IntArray) -> int:
        order = shuffled[np.argsort(key[shuffled], stable=True)]
        return int(np.count_nonzero(np.diff(levels[order])))

    by_chance, by_report = changes(0 * age), changes(age - delay)
    if by_chance < FEWEST_CHANGES:
        return False
    return changes(delay) < LEAK_RATIO * by_chance or by_report < LEAK_RATIO * changes(age)


def encode(features: Sequence[Feature], traits: Traits, accident: Dates) -> FloatArray:
    """Claims by features."""
    matrix = np.zeros((len(accident), len(features)))
    for column, feature in enumerate(features):
        if feature.groups:
            matrix[:, column] = feature.of_traits(traits)
    return dated(features, matrix, accident)


def dated(features: Sequence[Feature], matrix: FloatArray, accident: Dates) -> FloatArray:
    """The same claims, had they happened on these dates."""
    matrix = matrix.copy()
    for column, feature in enumerate(features):
        if not feature.groups:
            matrix[:, column] = feature.of_dates(accident)
    return matrix


def describe(features: Sequence[Feature], traits: Traits, claims: int) -> pl.Series:
    """Each claim's covariates in words, such as "type: injury, age: 18 to 30"."""
    parts = [
        pl.Series([f"{each.name}: {label}" for label in each.labels])
        .gather(each.groups.levels(trait(traits, each.name)))
        .alias(str(number))
        for number, each in enumerate(features)
        if each.groups
    ]
    if not parts:
        return pl.repeat("all", claims, eager=True)
    return pl.DataFrame(parts).select(pl.concat_str(pl.all(), separator=", ")).to_series()
