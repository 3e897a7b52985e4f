"""Claim scores as covariates of hierarchical layers.

A score counts the outcomes of one layer, such as the payments of one type. Its intervals are that
model's periods, each with an exposure of 1.
"""

from functools import partial

import numpy as np
import polars as pl

from runoff.data_contracts.errors import SettingsError, suggest
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.development.claim_score.features import scores
from runoff.models.development.claim_score.options import LayerScore
from runoff.models.development.hierarchical.features.outcomes import outcomes_of
from runoff.models.development.hierarchical.options import (
    AGGREGATE_MODELS,
    HierarchicalRecipe,
    Layer,
)
from runoff.models.features.history import History, Move, Rule
from runoff.models.features.panel import build_panel
from runoff.models.learners.binning import Ranges

FALLS = (-12.51, -8.51, -5.51, -3.51, -2.51, -1.51, -0.51)
# Shares of the cap. They are not round, so that no score lies on an edge for rounding to decide.
RISES = (np.arange(6) + 0.4713) / 6


def score_history(recipe: HierarchicalRecipe, grid: Grid) -> History:
    """The scores of `[model.claim_score.layers]`."""
    options = recipe.claim_score
    layers = {layer.name: layer for layer in recipe.layers or ()}
    counted = [
        name
        for name, layer in layers.items()
        if name == "payment" or (layer.is_custom and layer.distribution != "gamma")
    ]
    declared = {} if recipe.name in AGGREGATE_MODELS else options.layer_scores
    for name, (layer, _) in declared.items():
        if layer not in counted:
            raise SettingsError(
                f'[model.claim_score.layers]: "{layer}" is not "payment", or an event or a count '
                f"among your own layers. {suggest(layer, counted)}"
            )
        if name in layers:
            raise SettingsError(
                f'[model] layers: "{name}" is the name of a score. Rename the layer.'
            )
    scored = {name: (layers[layer], score) for name, (layer, score) in declared.items()}
    return History(
        rules=tuple(rule for name, each in scored.items() for rule in _rules(name, *each)),
        columns=partial(_columns, scored, grid),
        binnings={
            name: Ranges(edges=(*FALLS, *(score.cap * RISES).tolist()))
            for name, (_, score) in scored.items()
        },
    )


def _rules(name: str, layer: Layer, score: LayerScore) -> tuple[Rule, ...]:
    """Equations 1 to 3 of Yanez, Boucher and Pigeon (2022)."""
    counted = layer.name
    if score.score == "M3":
        return (Rule(name, Move(times=score.jump), Move(add=-1), counted, counted, high=score.cap),)
    paid, idle, periods = (f"_{name}_{tally}" for tally in ("paid", "idle", "exposure"))
    return (
        Rule(paid, Move(times=1), source=counted),
        Rule(idle, Move(), Move(add=1), test=counted),
        Rule(periods, Move(add=1)),
        Rule(name, Move(0, times=score.jump), source=paid, per=periods * (score.score == "M1")),
        Rule(name, Move(times=-1), source=idle, high=score.cap),
    )


def _columns(
    scored: dict[str, tuple[Layer, LayerScore]], grid: Grid, snapshot: Snapshot, rows: pl.DataFrame
) -> pl.DataFrame:
    wanted = snapshot.claims["claim"].is_in(rows["claim"].implode())
    panel = build_panel(snapshot, grid, wanted)
    every = pl.concat([panel.past, panel.state])
    places = {"spell": "claim", "step": "development"}
    columns = {}
    for name, (layer, score) in scored.items():
        counts = every["payments" if layer.distribution == "poisson" else "payment"]
        if layer.is_custom:
            counts = outcomes_of(layer, snapshot, grid, every)["outcome"]
        intervals = every.select(**places, ticks=1, payments=counts.cast(pl.Int64))
        rule = scores.Rule(kind=score.score, jump=score.jump, cap=score.cap)
        found = rows.select(**places).join(
            scores.with_scores(intervals, rule, 1), list(places), "left", maintain_order="left"
        )
        columns[name] = found["score"]
        columns |= {f"_{name}_{tally}": found[tally] for tally in scores.TALLIES}
    return pl.DataFrame(columns)
