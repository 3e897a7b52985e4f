"""Turning fitted state models, and claims' states, into the tables that the kernel runs."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.component import Learned
from runoff.models.development.mcube.features.covariates import levels_of
from runoff.models.development.mcube.kernel.develop import develop_lanes
from runoff.models.development.mcube.kernel.tables import (
    BLOCK,
    CLOCKS,
    COUNTS,
    DIRECTIONS,
    DYNAMIC,
    NEVER,
    Amounts,
    Population,
    Program,
    Regressions,
    make_scratch,
)
from runoff.models.development.mcube.options import MCubeRecipe
from runoff.models.development.mcube.speeds import Speeds
from runoff.models.development.mcube.spliced import SLICES
from runoff.models.development.mcube.states import CLOSED, PaymentModel, StateModel, TimeModel
from runoff.models.learners.binning import Ranges
from runoff.models.learners.multinomial import PAIRS, Multinomial
from runoff.models.simulation import engine
from runoff.models.simulation.streams import generator
from runoff.models.simulation.trees import flatten

State = TypeVar("State", bound=StateModel)


class Models(Learned):
    """The state models in order.

    A closed claim may move again for `reopening_window` periods. Regressions can lead a path into
    histories unlike any on file, from which they never close it. So from `last_state` on, a
    payment is the last with a chance of at least `closing_share`.
    """

    time: tuple[TimeModel, ...]
    payment: tuple[PaymentModel, ...]
    reopening_window: int
    last_state: int
    closing_share: float
    speeds: Speeds | None = None

    @property
    def regressions(self) -> list[Multinomial]:
        """Those of both kinds of model."""
        return [each.regression for each in (*self.time, *self.payment)]

    @property
    def static(self) -> list[str]:
        """The covariates in use that stay as they are along a path."""
        return sorted({name for each in self.regressions for name in each.covariates} - {*DYNAMIC})


@dataclass
class Runner:
    """The kernel with its tables. `forced` counts the lanes that each cap made move."""

    program: Program
    population: Population
    forced: IntArray = field(default_factory=lambda: np.zeros(3, np.int64))
    lock: threading.Lock = field(default_factory=threading.Lock)

    def __call__(self, batch: engine.Batch, totals: engine.Totals) -> None:
        scratch = make_scratch(self.program, self.population)
        rows = np.repeat(batch.rows, np.diff(batch.starts)).astype(np.uint64)
        # Path by path, so that one draw of the parameters stays in the processor's cache.
        order = np.argsort(batch.path.astype(np.uint16), kind="stable").astype(np.uint64)
        develop_lanes(self.program, self.population, batch, rows, order, totals, scratch)
        with self.lock:
            self.forced += scratch.forced


def parameter_draws(recipe: MCubeRecipe, paths: int) -> int:
    """How many draws of the parameters the paths cycle through."""
    return 2 * min(math.ceil(paths / 2), PAIRS) if recipe.parameter_uncertainty else 1


def with_speeds(program: Program, paying: FloatArray, closing: FloatArray) -> Program:
    """The program with these factors on open claims' odds, each by draws and periods."""
    speeds = np.stack([np.ones_like(paying), paying, closing, closing], axis=2)
    step = np.append(0, np.diff(speeds, axis=1).any(axis=(0, 2)).cumsum())
    return program._replace(
        speeds=np.ascontiguousarray(speeds), speed_runs=_runs(step[None, None])[0, 0]
    )


def compile_program(
    recipe: MCubeRecipe, models: Models, weight: FloatArray, unit: float, paths: int, seed: int
) -> Program:
    """The tables of these models, with a draw of the parameters for each of the first paths."""
    settings, features = recipe.mcube, [*DYNAMIC, *models.static]
    draws = parameter_draws(recipe, paths)
    time, payment = _with_closed(models.time), _with_closed(models.payment)
    boosters = [each.booster for each in time if each.booster]
    booster_columns = np.zeros((len(time), len(features), 2), np.int64)
    for columns, first_rows in zip(booster_columns, _first_rows(time), strict=True):
        for column, (name, first) in enumerate(first_rows.items()):
            columns[column] = features.index(name), first
    has_booster = np.array([each.booster is not None for each in time])
    edges, examples = _codes(models.regressions)
    timing = _regressions(time, examples, draws)
    return Program(
        edges=edges,
        block_ends=edges[:, BLOCK - 1 :: BLOCK].copy(),
        time=timing,
        runs=_runs(timing.rows[:, :CLOCKS]),
        payment=_regressions(payment, examples, draws),
        amounts=_amounts(payment, draws, settings.max_shape, generator(seed, "tails")),
        forest=flatten(boosters),
        booster=np.where(has_booster, np.cumsum(has_booster) - 1, -1),
        booster_columns=booster_columns,
        weight=np.ascontiguousarray(weight),
        price_risk=np.ones((1, len(weight))),
        speeds=np.ones((1, 1, DIRECTIONS)),
        tail=np.ones((1, 1)),
        speed_runs=np.full(1, NEVER, np.int32),
        unit=unit,
        draws_amounts=settings.payments == "draw",
        max_time_in_state=settings.max_time_in_state or NEVER,
        max_time_open=settings.max_time_open or NEVER,
        max_development=recipe.max_development or NEVER,
        reopening_window=models.reopening_window,
        last_state=models.last_state,
        closing_share=models.closing_share,
    )


def make_population(
    models: Models, rows: pl.DataFrame, headroom: FloatArray, horizon: IntArray | int
) -> Population:
    """The claims in these rows, with their covariates, `begins` and `carried`, all in one group."""
    static = models.static

    def static_rows(states: Sequence[StateModel]) -> IntArray:
        table = np.zeros((rows.height, len(states), len(static)), np.uint32)
        for number, (each, first) in enumerate(zip(states, _first_rows(states), strict=True)):
            binnings = {name: b for name, b in each.regression.binnings.items() if name in static}
            for name, levels in levels_of(rows, binnings).items():
                table[:, number, static.index(name)] = first[name] + levels
        return table

    return Population(
        values=np.array(rows.select(pl.col(DYNAMIC).cast(pl.Float64)).to_numpy(), order="C"),
        is_open=np.array(rows["is_open"].to_numpy()),
        begins=np.array(rows["begins"].to_numpy()),
        carried=np.array(rows["carried"].to_numpy()),
        time_rows=static_rows(_with_closed(models.time)),
        payment_rows=static_rows(_with_closed(models.payment)),
        headroom=np.floor(np.clip(headroom, 0, 2.0**52)),
        origin=np.zeros(rows.height, np.int64),
        horizon=np.full(rows.height, horizon, np.int64),
        segment=np.zeros(rows.height, np.int64),
        year=np.zeros(rows.height, np.int64),
    )


def _with_closed(states: Sequence[State]) -> list[State]:
    """The kernel's last model is the closed state's. Where none is needed, any fills its place."""
    return [*states] if states[-1].name == CLOSED else [*states, states[-1]]


def _first_rows(states: Sequence[StateModel]) -> list[dict[str, int]]:
    """Where each model's effects of each covariate start, once all are stacked."""
    regressions = [each.regression for each in states]
    starts = np.cumsum([0, *(len(each.effects) for each in regressions)])
    return [
        dict(zip(each.covariates, (start + each.offsets).tolist(), strict=False))
        for each, start in zip(regressions, starts, strict=False)
    ]


def _codes(regressions: Sequence[Multinomial]) -> tuple[FloatArray, FloatArray]:
    """The edges of the amounts in any model, and a value that has each code of each feature."""
    merged = []
    for name in DYNAMIC:
        binnings = (each.binnings.get(name) for each in regressions)
        merged.append(sorted({e for b in binnings if isinstance(b, Ranges) for e in b.edges}))
    width = BLOCK**2 * (max(map(len, merged[COUNTS:])) // BLOCK**2 + 1)
    highest = max(max(each, default=0) for each in merged[:COUNTS])
    examples = np.full((len(DYNAMIC), max(width, int(highest) + 2)), np.inf)
    examples[:COUNTS] = np.arange(examples.shape[1])
    for row, edges in zip(examples[COUNTS:], merged[COUNTS:], strict=True):
        row[: len(edges)] = edges
    return examples[COUNTS:, :width].copy(), examples


def _runs(rows: IntArray) -> IntArray:
    """For each code, how many codes from it on have the same row."""
    code = np.arange(rows.shape[2])
    is_last = np.diff(rows, append=rows[:, :, -1:]) != 0
    last = np.minimum.accumulate(np.where(is_last, code, NEVER)[:, :, ::-1], axis=2)[:, :, ::-1]
    return np.ascontiguousarray(last + 1 - code, dtype=np.int32)


def _regressions(states: Sequence[StateModel], examples: FloatArray, draws: int) -> Regressions:
    regressions, is_time = [each.regression for each in states], isinstance(states[0], TimeModel)
    rows = np.zeros((len(states), *examples.shape), np.uint32)
    intercepts = np.full((len(states), DIRECTIONS if is_time else _width(states)), -np.inf)
    intercept_errors = np.zeros((draws, *intercepts.shape))
    effects, errors = [], []
    for number, (each, first) in enumerate(zip(regressions, _first_rows(states), strict=True)):
        for feature, name in enumerate(DYNAMIC):
            if isinstance(binning := each.binnings.get(name), Ranges):
                rows[number, feature] = first[name] + binning.levels(examples[feature])
        of_intercept, of_effects = each.errors(draws)
        intercepts[number, each.classes] = each.intercept
        intercept_errors[:, number, each.classes] = of_intercept
        directions = np.eye(each.basis.shape[1], DIRECTIONS)
        if is_time:
            directions = each.basis.T @ np.eye(DIRECTIONS)[list(each.classes)]
            # Odds are against staying, so they are long where no claim was seen to stay.
            intercepts[number] += 30 * (each.classes[0] != 0)
        effects.append(each.effects @ directions)
        errors.append(of_effects @ directions)
    table = np.concatenate(effects)
    if is_time:
        table, intercepts = np.exp(np.clip(table, -30, 30)), np.exp(intercepts)
    return Regressions(
        rows,
        table.astype(np.float32),
        np.concatenate(errors, axis=1).astype(np.float32, order="C"),
        intercepts.astype(np.float64 if is_time else np.float32),
        intercept_errors.astype(np.float32),
    )


def _width(states: Sequence[StateModel]) -> int:
    """Room for any model's bins, in a whole number of vector registers."""
    return BLOCK * math.ceil(max(len(each.regression.classes) for each in states) / BLOCK)


def _amounts(
    states: Sequence[PaymentModel], draws: int, max_shape: float, rng: np.random.Generator
) -> Amounts:
    bins = np.array([len(each.regression.classes) for each in states], np.int64)
    shape = len(states), _width(states)
    basis, side = np.zeros((shape[0], DIRECTIONS, shape[1])), np.zeros(shape, np.int64)
    slices, means = np.zeros((*shape, SLICES)), np.zeros((draws, *shape))
    tails = np.zeros((draws, len(states), 2, 4))
    for number, (each, count) in enumerate(zip(states, bins, strict=True)):
        spliced, directions = each.spliced, each.regression.basis
        basis[number, : directions.shape[1], :count] = directions.T
        means[:, number, :count] = spliced.means
        for place, body in enumerate(spliced.bodies, start=spliced.lower is not None):
            slices[number, place] = body.slices()
        for sign, place, tail in ((-1, 0, spliced.lower), (1, count - 1, spliced.upper)):
            if tail:
                scale, form = np.array([tail.scale]), np.array([tail.shape])
                if draws > 1:
                    scale, form = tail.draws(draws // 2, max_shape, rng)
                side[number, place] = sign
                row = tail.threshold, tail.raised(scale, form), form, tail.rarest
                tails[:, number, (sign + 1) // 2] = np.column_stack(np.broadcast_arrays(*row))
                means[:, number, place] = sign * (tail.threshold + scale / (1 - form))
    return Amounts(bins, basis.astype(np.float32), side, slices.astype(np.float32), means, tails)
