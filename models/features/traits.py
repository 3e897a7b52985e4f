"""A claim's covariates and its segment by name, and words for their levels."""

import numpy as np
import polars as pl

from runoff.data_contracts.errors import ModelError
from runoff.models.learners.binning import Binning, Categories

Traits = dict[str, pl.Series]

OURS = ("segment", "accident_date", "accident_season", "reporting_delay", "first_exposure")


def traits_of(claims: pl.DataFrame, covariates: pl.DataFrame) -> Traits:
    """The covariates, then `segment`. A column with one of our names gets the prefix `ledger.`."""
    named = {
        f"ledger.{each.name}" if each.name.removeprefix("ledger.") in OURS else each.name: each
        for each in covariates
    }
    return named | {"segment": claims["segment"]}


def distinct_traits(traits: Traits) -> list[str]:
    """The names, without `segment` where it only repeats a covariate."""
    segments = traits["segment"].n_unique()
    repeats = any(
        each.n_unique() == segments == pl.DataFrame({"a": each, "b": traits["segment"]}).n_unique()
        for name, each in traits.items()
        if name != "segment"
    )
    return [name for name in traits if name != "segment" or not repeats]


def trait(traits: Traits, name: str) -> pl.Series:
    """The values of a covariate that a model was fitted with."""
    if name not in traits:
        raise ModelError(
            f'The model was fitted with the covariate "{name}", which this ledger lacks. '
            "Add the column, or fit the model again."
        )
    return traits[name]


def level_names(binning: Binning, values: pl.Series) -> tuple[str, ...]:
    """Words for each level: its text, or the range of these values that falls in it."""
    if isinstance(binning, Categories):
        return (*("(empty)" if name is None else name for name in binning.names), "(other)")
    numbers = values.cast(pl.Float64, strict=False).to_numpy()
    levels, names = binning.levels(numbers), []
    for level in range(binning.size):
        own = numbers[(levels == level) & ~np.isnan(numbers)]
        ends = dict.fromkeys(f"{end:.10g}" for end in (own.min(), own.max())) if own.size else ()
        names.append(" to ".join(ends) or "(empty)")
    return tuple(names)
