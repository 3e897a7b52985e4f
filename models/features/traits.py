"""A claim's traits: the ledger's covariates and its segment, by name."""

import polars as pl

from runoff.data_contracts.errors import require_covariates

Traits = dict[str, pl.Series]

BUILT_IN = ("segment", "accident_date", "accident_season", "reporting_delay", "first_exposure")


def traits_of(claims: pl.DataFrame, covariates: pl.DataFrame) -> Traits:
    """The covariates, then `segment`. A column with a built-in name gets the prefix `ledger.`."""
    named = {
        f"ledger.{each.name}" if each.name.removeprefix("ledger.") in BUILT_IN else each.name: each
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
    require_covariates([name], traits)
    return traits[name]
