"""The outcomes of the layers that a user declares, and their history."""

from functools import partial

import polars as pl

from runoff.data_contracts.errors import SettingsError, suggest
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.development.hierarchical.options import BUILT_IN, HierarchicalRecipe, Layer
from runoff.models.features.history import History, Move, Rule
from runoff.models.features.sql import query
from runoff.models.learners.binning import YES_OR_NO


def previous_name(layer: Layer) -> str:
    """The feature that holds a layer's outcome in the period before."""
    return f"previous_{layer.name}"


def history_names(layer: Layer) -> tuple[str, ...]:
    """The features that a user's layer brings: its last outcome, and the sum of all so far."""
    return (previous_name(layer), *(() if layer.lasting else (f"cumulative_{layer.name}",)))


def custom_history(recipe: HierarchicalRecipe, grid: Grid) -> History:
    """The history of each of the recipe's own layers."""
    layers = [layer for layer in recipe.layers or () if layer.is_custom]
    rules = [
        Rule(name, Move(keep, times=1), source=layer.name)
        for layer in layers
        for keep, name in enumerate(history_names(layer))
    ]
    events = [layer for layer in layers if layer.distribution == "bernoulli"]
    binnings = {previous_name(layer): YES_OR_NO for layer in events}
    return History(tuple(rules), partial(_columns, layers, grid), binnings)


def _columns(
    layers: list[Layer], grid: Grid, snapshot: Snapshot, rows: pl.DataFrame
) -> pl.DataFrame:
    columns: dict[str, pl.Series] = {}
    for layer in layers:
        found = outcomes_of(layer, snapshot, grid, rows).drop("outcome")
        columns |= dict(zip(history_names(layer), found, strict=False))
    return pl.DataFrame(columns)


def outcomes_of(layer: Layer, snapshot: Snapshot, grid: Grid, rows: pl.DataFrame) -> pl.DataFrame:
    """For these rows of the panel, the layer's `outcome`, `previous` and `cumulative`."""
    occurrences = _occurrences(layer, snapshot)
    period = pl.Series(grid.period_of(snapshot.as_of, occurrences["date"].to_numpy()))
    tables = {
        "panel": rows.select("claim", "calendar_period", "development").with_row_index("position"),
        "occurrences": occurrences.select("claim", "value", period=period),
    }
    found = query(__file__, "outcomes.sql", tables, is_event=layer.distribution == "bernoulli")
    if layer.lasting:
        before = pl.col("cumulative") > 0
        found = found.with_columns(outcome=before | (pl.col("outcome") > 0), previous=before)
    if layer.distribution == "poisson" and (found["outcome"] % 1 != 0).any():
        raise SettingsError(
            f'[model] layer "{layer.name}" is a count, but its column holds fractions. '
            'Use family = "gamma".'
        )
    return found if layer.distribution == "gamma" else found.cast(pl.Int64)


def _occurrences(layer: Layer, snapshot: Snapshot) -> pl.DataFrame:
    where = f'[model] layer "{layer.name}"'
    if layer.payment_type:
        types = snapshot.transactions["payment_type"].drop_nulls().unique().sort()
        if layer.payment_type not in types:
            hint = suggest(layer.payment_type, types.head(40)) if len(types) else "Map that column."
            raise SettingsError(
                f'{where}: no transaction has the payment_type "{layer.payment_type}" by '
                f"{snapshot.as_of}. {hint}"
            )
        rows = snapshot.transactions.filter(
            pl.col("payment_type") == layer.payment_type,
            pl.col("paid") > 0,
            ~pl.col("is_opening_balance"),
        )
        is_amount = layer.distribution == "gamma"
        return rows.select("claim", "date", value=pl.col("restated") if is_amount else 1.0)
    column = layer.column or layer.name
    if column not in snapshot.events:
        raise SettingsError(
            f'{where} is not built in, and the ledger has no events named "{column}". '
            f"{suggest(column, [*snapshot.events, *BUILT_IN])} For a layer of your own, list its "
            f'column under [ledger] as events = ["{column}"].'
        )
    return snapshot.events[column]
