"""Holding the feedback in check, by simulating from earlier dates against what then happened.

Each layer is fitted on real states, but from its second period on a path feeds them states of its
own making, where small misfits compound. So a claim's value at an earlier date must agree, on
average, with what it has paid since plus its value today. One factor, on the increases that are
drawn from simulated states, is set to make it so. This step is ours, not the paper's.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import ClassVar

import numpy as np
import polars as pl

from runoff.data_contracts.errors import ModelError
from runoff.data_contracts.grid import Grid
from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.component import Component
from runoff.models.development.odm import kernel, program
from runoff.models.development.odm.evolution import Hindcast, hindcast_exhibit, hindcast_of
from runoff.models.development.odm.layers import OdmLayerFit
from runoff.models.development.odm.options import OdmRecipe
from runoff.models.development.odm.recipes import Layer
from runoff.models.development.odm.training import Training
from runoff.models.development.run_off import periods_to_run
from runoff.models.exhibit import Exhibit
from runoff.models.features.grain import periods_a_year
from runoff.models.forecast import Future, Simulation
from runoff.models.simulation import engine
from runoff.models.simulation.streams import generator

LANES, MOST_CLAIMS, PATHS = 40_000, 10_000, 200
LEAST_FACTOR, MOST_FACTOR, TRIAL_FACTORS = 0.2, 2.0, (0.4, 1.0)
# The factor is drawn towards 1 as if its logarithm had this standard deviation beforehand.
PRIOR_SPREAD = 0.7
STRONG_FACTOR, MOST_GAP = 1.5, 3.0
HINDCASTS, MOST_HINDCAST_CLAIMS = 6, 2000


class Feedback(Component):
    """The factors on increases, for reported claims and for new ones.

    `gaps` are, for the same two, the share by which the model overstated the past without them.
    """

    kind: ClassVar[str] = "odm-feedback"

    factors: tuple[float, float] = (1.0, 1.0)
    gaps: tuple[float, float] = (0.0, 0.0)
    hindcasts: tuple[Hindcast, ...] = ()

    def metrics(self) -> dict[str, float]:
        """The factors, and the gaps that they close."""
        return {
            f"{part}.{name}": value
            for name, values in (("factor", self.factors), ("gap", self.gaps))
            for part, value in zip(("reported", "new"), values, strict=True)
        }

    def exhibits(self) -> tuple[Exhibit, ...]:
        """Paid and incurred from earlier dates, against what happened."""
        return (hindcast_exhibit(self.hindcasts),) if self.hindcasts else ()


@dataclass(frozen=True)
class _Replay:
    """Runs the model from any row of the past or of today's state, in today's prices."""

    tables: kernel.Program
    features: Sequence[str]
    training: Training

    def runner(self, rows: pl.DataFrame, factor: float, periods: int | None) -> program.Runner:
        claim, zeros = rows["claim"].to_numpy(), np.zeros(rows.height)
        values = np.zeros((rows.height, len(self.features)))
        values[:, : len(kernel.OPENING)] = rows.select(kernel.OPENING).to_numpy()
        for column in range(kernel.FIRST_STATIC, len(self.features)):
            values[:, column] = self.training.static[self.features[column]][claim]
        first = zeros.astype(np.int64)
        population = kernel.Population(
            first_period=first,
            values=values,
            priority=self.training.priority[claim],
            feedback=zeros + factor,
            paid_to_date=zeros,
            case_reserve=rows["reserve"].to_numpy().copy(),
            headroom=zeros + 2**52 * self.tables.unit,
            segment=first,
            year=first,
        )
        ones = self.tables.share[:periods]
        tables = self.tables._replace(share=ones, growth=ones)
        return program.Runner(tables, population, rows.height)

    def value(self, rows: pl.DataFrame, factor: float, lanes: int) -> FloatArray:
        """The mean of all future payments from each row."""
        runner = self.runner(rows, factor, None)
        return runner.run(lanes, PATHS, generator(0, "value"))[0].mean(axis=1)


def fit_feedback(
    recipe: OdmRecipe,
    fits: Mapping[Layer, Callable[[], OdmLayerFit]],
    training: Training,
    as_of: date,
) -> Feedback:
    """Check the fitted layers against the ledger's own past."""
    layers, grid = [(layer, fit()) for layer, fit in fits.items()], Grid.parse(str(recipe.grid))
    periods = periods_to_run(grid, recipe.max_development, latest_report=1)
    future = Future(grid.ends(as_of, np.arange(1, periods + 1)), np.ones(periods), np.ones(periods))
    largest = training.past.select(pl.col("paid", "reserve_after").abs().max()).to_numpy().max()
    tables = program.compile_program(
        recipe, layers, future, engine.unit_for(largest), Simulation(PATHS)
    )
    replay = _Replay(tables, list(program.features_of(layers)), training)
    feedback = Feedback()
    if recipe.balance and not training.is_thin:
        feedback = _balanced(replay)
    if not recipe.diagnostics:
        return feedback
    hindcasts = _hindcasts(replay, feedback.factors[0], grid, as_of)
    return feedback.model_copy(update={"hindcasts": hindcasts})


def _balanced(replay: _Replay) -> Feedback:
    past = _sample(replay.training.past, MOST_CLAIMS)
    past = past.with_columns(paid_since=pl.col("paid").cum_sum(reverse=True).over("claim"))
    today = replay.training.state.filter(
        pl.col("claim").is_in(past["claim"].implode()),
        pl.col("time_closed") <= replay.tables.reopening_window,
    )
    claims = len(replay.training.priority)

    def value_today(factor: float) -> FloatArray:
        # Claims that are closed add little, and may be most of the rows.
        parts = today.with_columns(is_open=pl.col("time_closed") == 0).partition_by("is_open")
        values = [replay.value(part, factor, math.ceil(LANES / part.height)) for part in parts]
        by_claim = (
            sums_by(p["claim"].to_numpy(), v, claims) for p, v in zip(parts, values, strict=True)
        )
        return sum(by_claim, np.zeros(claims))

    reported = past.filter(pl.col("development") > 1, pl.col("time_closed") == 0)
    low, high = map(value_today, TRIAL_FACTORS)
    factor, gap = _solve(replay, reported, (low, high))
    if gap > MOST_GAP:
        raise ModelError(
            f'"odm" runs away on this ledger: simulated from earlier dates, it gives {1 + gap:.0f} '
            "times what open claims went on to cost. Try a shorter grid or fewer covariates in "
            "[model.odm], or for a reserve, --model auto."
        )
    now = _interpolate((low, high), factor)
    new_factor, new_gap = _solve(replay, past.filter(pl.col("development") == 1), (now, now))
    notes = []
    if not 1 / STRONG_FACTOR < factor < STRONG_FACTOR:
        notes.append(
            f"Simulated from earlier dates, the layers missed what open claims went on to cost by "
            f"{gap:+.0%}. To close that gap, increases drawn from simulated states are multiplied "
            f"by {factor:.2f}. Treat the far tail, and so a high layer, with care."
        )
    return Feedback(factors=(factor, new_factor), gaps=(gap, new_gap), notes=tuple(notes))


def _sample(rows: pl.DataFrame, most: int) -> pl.DataFrame:
    """The rows of at most about this many claims, evenly spread."""
    number = pl.col("claim").rank("dense")
    return rows.filter(number % max(math.ceil(rows["claim"].n_unique() / most), 1) == 0)


def _interpolate(values: Sequence[FloatArray], factor: float) -> FloatArray:
    """Values at any factor, on the straight line through those at the trial factors."""
    low, high = TRIAL_FACTORS
    return values[0] + (values[1] - values[0]) * (factor - low) / (high - low)


def _solve(replay: _Replay, rows: pl.DataFrame, today: Sequence[FloatArray]) -> tuple[float, float]:
    """The factor at which these rows' values match what followed, and the gap without it."""
    if rows.is_empty():
        return 1.0, 0.0
    claim: IntArray = rows["claim"].to_numpy()
    lanes, paid_since = math.ceil(LANES / rows.height), rows["paid_since"].to_numpy()
    gaps = [
        sums_by(claim, replay.value(rows, factor, lanes) - paid_since - now[claim])
        for factor, now in zip(TRIAL_FACTORS, today, strict=True)
    ]
    totals, actual = [gap.sum() for gap in gaps], float((paid_since + today[1][claim]).sum())
    variance = float(min((gap**2).sum() for gap in gaps))
    if actual <= 0 or variance == 0:
        return 1.0, 0.0
    factors = np.geomspace(LEAST_FACTOR, MOST_FACTOR, 400)
    misfit = np.array([_interpolate(totals, factor) for factor in factors]) ** 2 / variance
    best = factors[np.argmin(misfit + (np.log(factors) / PRIOR_SPREAD) ** 2)]
    return float(best), float(totals[1] / actual)


def _hindcasts(replay: _Replay, factor: float, grid: Grid, as_of: date) -> tuple[Hindcast, ...]:
    past = replay.training.past
    is_start = (pl.col("development") > 1) & (pl.col("time_closed") == 0)
    step, hindcasts = periods_a_year(grid), []
    for periods in range(step * HINDCASTS, 0, -step):
        starts = past.filter(is_start, pl.col("calendar_period") == 1 - periods)
        starts = _sample(starts, MOST_HINDCAST_CLAIMS)
        if starts.is_empty():
            continue
        runner = replay.runner(starts, factor, periods)
        paid = runner.run(PATHS, PATHS, generator(0, "hindcast"))[1]
        held = runner.since_today(PATHS, reported=True)[kernel.OUTSTANDING]
        later_rows = past.join(starts, on="claim", how="semi")
        days = grid.ends(as_of, np.arange(-periods, len(paid) - periods + 1))
        hindcasts.append(hindcast_of(days, starts, later_rows, paid.cumsum(axis=0), held))
    return tuple(hindcasts)
