"""The reported claims as a learner sees them, and what a learner gives back."""

from abc import abstractmethod
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from runoff.data_contracts.grid import MONTH, QUARTER, YEAR, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray
from runoff.models.component import Learned
from runoff.models.counts.reverse.features import Feature, encode, leaks_delay, learn_features
from runoff.models.counts.reverse.likelihood import RiskSets, longest_supported
from runoff.models.counts.reverse.options import ReverseHazards
from runoff.models.exhibit import Exhibit
from runoff.models.features.traits import traits_of
from runoff.models.simulation.streams import generator

DAY = Grid(1, "day")
FOLDS = 5
FEWEST_SOONER = 10
FEWEST_LATE_FOR_FEATURES = 50


class Risk(Learned):
    """A fitted log-risk function, with a version that did not see each fold of the claims."""

    @abstractmethod
    def log_risks(self, features: tuple[Feature, ...], matrix: FloatArray) -> FloatArray:
        """Versions by rows: the estimate, then one for each fold."""

    def metrics(self) -> dict[str, float]:
        """Measures of the fit, for tracking."""
        return {}

    def exhibits(self, features: tuple[Feature, ...]) -> tuple[Exhibit, ...]:
        """The exhibits that only this kind of learner has."""
        return ()


@dataclass(frozen=True)
class Fold:
    """The claims to learn from, and the others, each with risk sets of their own."""

    training: RiskSets
    held_out: RiskSets


@dataclass(frozen=True)
class Sample:
    """`matrix` has a row for each row of the risk sets."""

    resolution: Grid
    features: tuple[Feature, ...]
    matrix: FloatArray
    whole: RiskSets
    folds: tuple[Fold, ...]
    notes: tuple[str, ...]


def ages_and_delays(
    claims: pl.DataFrame, resolution: Grid, as_of: date
) -> tuple[IntArray, IntArray]:
    """Each claim's age at the valuation date and its reporting delay, in whole periods."""
    age = np.maximum(-resolution.period_of(as_of, claims["accident_date"].to_numpy()), 0)
    return age, np.maximum(age + resolution.period_of(as_of, claims["report_date"].to_numpy()), 0)


def build_sample(
    settings: ReverseHazards, snapshot: Snapshot, folds: int = FOLDS, seed: int = 0
) -> Sample:
    """The claims of the accident dates that are wholly on file, dealt into folds at random."""
    resolution = Grid.parse(settings.resolution) if settings.resolution else _resolution(snapshot)
    age, delay = ages_and_delays(snapshot.claims, resolution, snapshot.as_of)
    starts = resolution.ends(snapshot.as_of, -age - 1) + 1
    usable = starts >= np.datetime64(snapshot.complete_from or date.min, "D")
    notes = []
    if not usable.any():
        usable[:] = True
        notes.append(
            "No accident on or after complete_from is on file, so reporting delays were learned "
            "from accidents that are only partly on file, and seem longer than they are."
        )
    longest = longest_supported(delay[usable], age[usable], FEWEST_SOONER)
    notes += _delay_notes(longest, int((delay[usable] > longest).sum()), resolution)
    kept = np.flatnonzero(usable & (delay <= longest))
    age, delay = age[kept], delay[kept]
    traits = traits_of(snapshot.claims, snapshot.covariates)
    traits = {name: values.gather(kept) for name, values in traits.items()}
    accident = resolution.ends(snapshot.as_of, -age)
    features = learn_features(settings, traits, accident) if len(kept) else ()
    if settings.covariates is None:
        leaking = [each.name for each in features if leaks_delay(each, traits, age, delay)]
        features = tuple(each for each in features if each.name not in leaking)
        notes += [
            f'The covariate "{name}" seems only to restate when a claim was reported, so the count '
            "model leaves it out. To use it, list it in covariates under [model.reverse]."
            for name in leaking
        ]
    if features and (late := int((delay > 0).sum())) < FEWEST_LATE_FOR_FEATURES:
        features = ()
        if late:
            notes.append(
                f"Only {late} claims were reported late, so all share one reporting pattern."
            )
    matrix = encode(features, traits, accident)
    first, row = distinct_rows(np.column_stack([matrix, age]))

    def risk_sets(claims: np.ndarray | slice) -> RiskSets:
        return RiskSets.of(row[claims], delay[claims], age[first], longest)

    fold = generator(seed, "reverse folds").permutation(len(kept)) % folds
    return Sample(
        resolution,
        features,
        matrix[first],
        risk_sets(slice(None)),
        tuple(Fold(risk_sets(fold != k), risk_sets(fold == k)) for k in range(folds)),
        tuple(notes),
    )


def distinct_rows(matrix: FloatArray) -> tuple[IntArray, IntArray]:
    """One row of each distinct kind, in sorted order, and the kind of every row."""
    kind = np.zeros(len(matrix), dtype=np.int64)
    for column in matrix.T:
        values, code = np.unique(column, return_inverse=True)
        kind = np.unique(kind * len(values) + code, return_inverse=True)[1]
    return np.unique(kind, return_index=True)[1], kind


def _resolution(snapshot: Snapshot) -> Grid:
    """A day, unless the dates are only coded to the month, the quarter or the year."""
    for grid in (YEAR, QUARTER, MONTH):
        for column in ("accident_date", "report_date"):
            days = snapshot.claims[column].unique().to_numpy()
            is_coded = len(np.unique(grid.period_of(snapshot.as_of, days))) == len(days)
            if is_coded and snapshot.claims.height >= 2 * len(days) > 2:
                return grid
    return DAY


def _delay_notes(longest: int, longer: int, resolution: Grid) -> list[str]:
    if longest == 0:
        return [
            "Too few claims were reported late to learn a reporting pattern, so no unreported "
            "claims are counted."
        ]
    if longer:
        span = Grid(longest * resolution.length, resolution.unit)
        return [
            f"Delays of more than {span} (claims on file: {longer:,}) have too few claims to be "
            "compared with, so none so long is forecast."
        ]
    return []
