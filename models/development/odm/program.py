"""Turning fitted layers and a snapshot's claims into the tables that the kernel runs."""

import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import cast

import numpy as np
import polars as pl
from scipy import stats

from runoff.data_contracts.errors import require_covariates
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray
from runoff.models.calendar.effects import mirrored_normals
from runoff.models.component import Component
from runoff.models.development.odm import kernel
from runoff.models.development.odm.layers import OdmLayerFit
from runoff.models.development.odm.movements import build_movements, priorities
from runoff.models.development.odm.options import OdmRecipe
from runoff.models.development.odm.recipes import FLAGS, PHASES, Layer, layers_of
from runoff.models.features.panel import feature_name, static_features
from runoff.models.forecast import Future, Groups, Simulation
from runoff.models.learners.binning import Binning, Ranges
from runoff.models.learners.glm import Effects
from runoff.models.simulation import engine
from runoff.models.simulation.streams import generator, quantile_table
from runoff.models.simulation.trees import flatten

MOST_DRAWS = 250
DYNAMIC = (*kernel.OPENING, *kernel.WITHIN)

_FAMILY = {
    "bernoulli": kernel.BERNOULLI,
    "gamma": kernel.GAMMA,
    "power-gaussian": kernel.POWER_GAUSSIAN,
    "logit-gaussian": kernel.LOGIT_GAUSSIAN,
}

Layers = list[tuple[Layer, OdmLayerFit]]


def fitted_layers(
    recipe: OdmRecipe, components: Mapping[str, Component], snapshot: Snapshot
) -> Layers:
    """The layers that were fitted, in the order in which they are drawn."""
    covariates = [feature_name(name) for name in snapshot.covariates.columns]
    return [
        (layer, cast(OdmLayerFit, components[layer.name]))
        for layer in layers_of(recipe.odm, covariates)
        if layer.name in components
    ]


def features_of(layers: Layers) -> dict[str, Binning | None]:
    """Each of a lane's values, with its binning if a layer uses it."""
    binnings = {n: b for _, fit in layers if fit.effects for n, b in fit.effects.binnings.items()}
    boosted = max((fit.features for _, fit in layers), key=len)
    return {name: binnings.get(name) for name in (*DYNAMIC, *boosted, *binnings)}


def compile_program(
    recipe: OdmRecipe, layers: Layers, future: Future, unit: float, simulation: Simulation
) -> kernel.Program:
    """The tables for these layers, at the expected prices and today's speed of closing."""
    features = features_of(layers)
    number = {name: index for index, name in enumerate(features)}
    paths_a_draw = math.ceil(simulation.paths / (MOST_DRAWS if recipe.parameter_uncertainty else 1))
    draws = math.ceil(simulation.paths / paths_a_draw)
    terms: list[tuple[int, ...]] = []
    tables: list[FloatArray] = [np.zeros((draws, 1))]
    steps, boosters, knots = [], [], [(0.0, 0.0)]

    def add(effects: Effects, coefficients: FloatArray) -> None:
        terms.extend(_terms(effects, number, sum(table.shape[1] for table in tables)))
        tables.append(np.broadcast_to(coefficients, (draws, len(effects.coefficients))))

    for layer, fit in layers:
        first, family, tail = len(terms), kernel.CERTAIN if fit.constant else kernel.NEVER, 0
        if fit.effects:
            family = _FAMILY[fit.family]
            add(fit.effects, _coefficients(recipe, layer, fit, fit.effects, draws, simulation.seed))
        if fit.tail:
            rng = generator(simulation.seed, f"odm/{layer.name}/tail")
            errors = mirrored_normals(rng, 1, draws)[0] * recipe.parameter_uncertainty
            tail = sum(table.shape[1] for table in tables)
            tables.append(fit.tail.moves(errors)[:, None])
        middle = len(terms)
        if fit.dispersion:
            add(fit.dispersion, fit.dispersion.coefficients)
        if fit.booster:
            boosters.append(fit.booster)
        rule = (layer.needs | layer.unless, layer.needs, *FLAGS.get(layer.outcome, (0, 0)))
        model = (first, middle, len(terms), len(boosters) - 1 if fit.booster else -1)
        adjustments = tail, layer.is_closing, len(knots) if fit.by_size else 0
        if fit.by_size:
            knots.extend(zip(fit.by_size.simulated, fit.by_size.actual, strict=True))
        limits = (fit.reach, fit.previous_reach, fit.most or 1e100, recipe.odm.min_movement or 0.0)
        amount = (fit.power or 1.0, fit.base, *limits)
        steps.append((*rule, family, layer.action, layer.feeds_back, *model, *adjustments, *amount))
    treaty = simulation.treaty
    return kernel.Program(
        steps=np.array(steps, dtype=kernel.STEP),
        phases=np.searchsorted([PHASES.index(layer.phase) for layer, _ in layers], np.arange(4)),
        terms=np.array(terms, dtype=kernel.TERM),
        coefficients=np.ascontiguousarray(np.hstack(tables), dtype=np.float32),
        paths_a_draw=paths_a_draw,
        forest=flatten(boosters),
        edges=_edges([features[name] for name in DYNAMIC]),
        knots=np.array([*knots, (0.0, 0.0)]),
        normal=_normal_table(),
        min_movement=recipe.odm.min_movement or 0.0,
        max_development=recipe.max_development or 2**62,
        reopening_window=max(fit.longest_closed for _, fit in layers),
        oldest=max(fit.tail.oldest if fit.tail else 0 for _, fit in layers),
        share=np.ascontiguousarray(future.share),
        growth=np.tile(future.weight / future.share, (simulation.paths, 1)),
        speed=np.ones((simulation.paths, len(future.share))),
        deductible=min(treaty.deductible / unit, 2.0**62) if treaty else 0.0,
        limit=min(treaty.top / unit, 2.0**62) if treaty else 0.0,
        unit=unit,
    )


def _coefficients(
    recipe: OdmRecipe, layer: Layer, fit: OdmLayerFit, effects: Effects, draws: int, seed: int
) -> FloatArray:
    """A row per draw. Trees have no posterior, so only the GLM beneath them is drawn."""
    drawn = effects.coefficients[None, :].copy()
    if recipe.parameter_uncertainty:
        drawn = effects.draws(draws, generator(seed, f"odm/{layer.name}"))
    drawn[:, 0] += fit.shift
    return drawn


def _terms(effects: Effects, number: Mapping[str, int], first: int) -> list[tuple[int, ...]]:
    terms: list[tuple[int, ...]] = [(first, 0, 0, 0, 0)]
    for term, offset in zip(effects.terms, effects.offsets, strict=False):
        stride = effects.binnings[term[1]].size if len(term) == 2 else 0
        terms.append((first + offset, number[term[0]], stride, number[term[-1]], 1))
    return terms


def _edges(binnings: list[Binning | None]) -> FloatArray:
    lists = [binning.edges if isinstance(binning, Ranges) else () for binning in binnings]
    table = np.full((len(lists), 2 ** max(map(len, lists)).bit_length()), np.inf)
    for row, edges in zip(table, lists, strict=True):
        row[: len(edges)] = edges
    return table


@cache
def _normal_table() -> FloatArray:
    return quantile_table(stats.norm())


def live_claims(recipe: OdmRecipe, layers: Layers, snapshot: Snapshot) -> pl.DataFrame:
    """The state of each reported claim that may still move."""
    grid, least = Grid.parse(str(recipe.grid)), recipe.odm.min_movement or 0.0
    window = max(fit.longest_closed for _, fit in layers)
    return build_movements(snapshot, grid, least).state.filter(pl.col("time_closed") <= window)


def build_population(
    recipe: OdmRecipe,
    layers: Layers,
    feedback: tuple[float, float],
    snapshot: Snapshot,
    state: pl.DataFrame,
    new: tuple[pl.DataFrame, pl.DataFrame],
    unit: float,
) -> kernel.Population:
    """The reported claims in `state`, then the new kinds of claim, given with their covariates."""
    held = pl.col("case_reserve").fill_null(0).clip(lower_bound=0) * pl.col("is_open")
    kinds = new[0].with_columns(paid_to_date=pl.lit(0.0), case_reserve=pl.lit(0.0))
    reported = snapshot.claims[state["claim"]].with_columns(held).select(kinds.columns)
    claims, covariates = pl.concat([reported, kinds]), snapshot.covariates
    if covariates.width:
        covariates = pl.concat([covariates[state["claim"]], new[1]])
    static = static_features(claims, covariates, Grid.parse(str(recipe.grid)), snapshot.as_of)

    features = features_of(layers)
    values = np.zeros((claims.height, len(features)))
    values[: state.height, : len(kernel.OPENING)] = state.select(kernel.OPENING).to_numpy()
    values[state.height :, kernel.DEVELOPMENT] = 1
    for column, (name, binning) in enumerate(features.items()):
        if binning and column >= kernel.FIRST_STATIC:
            require_covariates([name], static)
            values[:, column] = binning.levels(static[name])
    segment, year = Groups.of(snapshot).locate(claims)
    return kernel.Population(
        first_period=np.maximum(static["report_period"].to_numpy() - 1, 0),
        values=values,
        priority=priorities(recipe.odm.priority, covariates, claims.height).copy(),
        feedback=np.repeat(np.array(feedback, float), (state.height, kinds.height)),
        paid_to_date=claims["paid_to_date"].to_numpy().copy(),
        case_reserve=claims["case_reserve"].to_numpy().copy(),
        headroom=engine.headroom(claims, unit),
        segment=segment,
        year=year,
    )


def unit_of(snapshot: Snapshot, future: Future) -> float:
    """The unit that payments and case reserves are counted in."""
    amounts = snapshot.transactions.select(pl.col("restated", "case_reserve").abs().max())
    return engine.unit_for(amounts.fill_null(0).to_numpy().max() * future.weight.max())


@dataclass(frozen=True)
class Runner:
    """The kernel with its tables. It keeps the running totals that the engine does not.

    The population's first `reported` rows are reported claims.
    """

    program: kernel.Program
    population: kernel.Population
    reported: int
    _changes: dict[tuple[bool, int], IntArray] = field(default_factory=dict)

    def develop(self, batch: engine.Batch, totals: engine.Totals) -> None:
        """Run one batch, on any thread."""
        owner = bool(batch.rows[0] < self.reported), threading.get_ident()
        if owner not in self._changes:
            self._changes[owner] = np.zeros((*totals.paid.shape[1:], 4), np.int64)
        size = self.population.values.shape[1]
        scratch = np.zeros(size), np.zeros(size, np.uint32)
        kernel.develop(self.program, self.population, batch, totals, self._changes[owner], *scratch)

    def run(
        self, lanes: int, paths: int, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """Run each claim on this many lanes, outside the engine.

        The results are each lane's payments (claims by lanes), and their totals (periods by paths).
        """
        claims, unit = len(self.population.values), self.program.unit
        batch = engine.Batch.of(claims, lanes, paths, rng)
        totals = engine.Totals.zeros(len(self.program.share), paths)
        ungrouped = np.zeros(claims, np.int64)
        population = self.population._replace(segment=ungrouped, year=ungrouped)
        if claims:
            replace(self, population=population).develop(batch, totals)
        return batch.reserve.reshape(claims, lanes) * unit, totals.paid[0] * unit

    def since_today(self, paths: int, *, reported: bool) -> FloatArray:
        """How far each of the kernel's running totals has moved: totals by periods by paths."""
        by_thread = [changes for owner, changes in self._changes.items() if owner[0] == reported]
        total = sum(by_thread, np.zeros((len(self.program.share), paths, 4), np.int64))
        units = np.where(np.arange(4) == kernel.OPEN_CLAIMS, 1.0, self.program.unit)
        return (total.cumsum(axis=0) * units).transpose(2, 0, 1)
