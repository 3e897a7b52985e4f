"""Filling the blanks of a hierarchical recipe, and checking the covariates that it names."""

from collections.abc import Sequence

import polars as pl

from runoff.data_contracts.errors import SettingsError, suggest
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.recipe import Layer, Link, Outcome
from runoff.models.features.panel import CLOCKS, HISTORY, PAPER_NAMES, STATIC

LINKS: dict[Outcome, Link] = {
    "reopening": "logit",
    "settlement": "cloglog",
    "payment": "logit",
    "size": "log",
    "recovery": "logit",
    "recovery_size": "log",
}
# The outcomes that a later layer of the same period may use as covariates.
USABLE_OUTCOMES = ("settlement", "payment", "size", "recovery")


def complete_layers(
    declared: Sequence[Layer] | None, past: pl.DataFrame, covariates: Sequence[str], grid: Grid
) -> tuple[tuple[Layer, ...], tuple[str, ...]]:
    """The layers with their links and covariates, and a note on each that the data calls for.

    Recoveries and reopenings that are on file get their layers even if the recipe lists none:
    leaving them out would change the reserve without a sign.
    """
    layers = list(declared or (Layer(name="settlement"), Layer(name="payment"), Layer(name="size")))
    names, added = {layer.name for layer in layers}, []
    if "reopening" not in names and past["reopening"].any():
        layers.insert(0, Layer(name="reopening"))
        added.append("reopening")
    if "recovery" not in names and past["recovery"].any():
        layers += [Layer(name="recovery"), Layer(name="recovery_size")]
        added.append("recovery")
    complete: list[Layer] = []
    for layer in layers:
        earlier = [each.name for each in complete if each.name in USABLE_OUTCOMES]
        wanted = layer.covariates
        if wanted is None:
            wanted = _default_covariates(layer.name, earlier, covariates, grid)
        known = [*CLOCKS, *HISTORY, *STATIC, *covariates, *earlier]
        terms = dict.fromkeys(term for text in wanted for term in _terms(text, known, layer.name))
        link = layer.link or LINKS[layer.name]
        complete.append(Layer(name=layer.name, link=link, covariates=tuple(terms)))
    notes = [f'The ledger calls for a "{name}" layer, so one was added.' for name in added]
    return tuple(complete), tuple(notes if declared else ())


def _default_covariates(
    name: Outcome, earlier: Sequence[str], covariates: Sequence[str], grid: Grid
) -> tuple[str, ...]:
    if name == "reopening":
        return ("development", "time_closed", "cumulative_paid", *covariates)
    # In a long period, the day of reporting says much about how old the claim really is.
    age = "development*first_exposure" if grid.years >= 0.5 else "first_exposure"
    history = ("cumulative_paid", "previous_paid")
    settling = ("settlement",) if "settlement" in earlier else ()
    if settling and name == "size":
        settling = ("settlement*cumulative_paid",)
    return ("development", age, "reporting_delay", *covariates, *history, *settling)


def _terms(text: str, known: Sequence[str], layer: Outcome) -> list[str]:
    """The terms of `a`, or of `a*b`: both main effects and their interaction."""
    parts = [text] if text in known else [part.strip() for part in text.split("*")]
    names = list(dict.fromkeys(PAPER_NAMES.get(part, part) for part in parts))
    where = f'[model] layer "{layer}"'
    if len(names) > 2:
        raise SettingsError(f'{where}: "{text}" joins more than two covariates. Use pairs.')
    for name in names:
        if name in USABLE_OUTCOMES and name not in known:
            raise SettingsError(
                f'{where}: "{name}" is not yet known when this layer is drawn. '
                "Put its layer earlier, or leave it out."
            )
        if name not in known:
            raise SettingsError(f'{where}: there is no covariate "{name}". {suggest(name, known)}')
    return names if len(names) == 1 else [*names, "*".join(sorted(names))]
