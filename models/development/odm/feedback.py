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
from runoff.models.development.odm.speed import ClosingSpeed, speed_factors
from runoff.models.development.odm.training import Training
from runoff.models.development.run_off import periods_to_run
from runoff.models.exhibit import Exhibit
from runoff.models.features.grain import periods_a_year
from runoff.models.forecast import Future, Simulation
from runoff.models.simulation import engine
from runoff.models.simulation.streams import generator

LANES, MOST_CLAIMS, PATHS = 12_000, 10_000, 200
SIZE_CLASSES = (0.85, 0.98)
LEAST_FACTOR, MOST_FACTOR, TRIAL_FACTORS = 0.2, 2.0, (0.5, 1.0, 1.3)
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
    """Runs the model from any row of the past or of today's state, in today's prices.

    Claims close at the speed that each period had. The tables' periods begin with `first_period`.
    """

    tables: kernel.Program
    features: Sequence[str]
    training: Training
    first_period: int

    def runner(self, rows: pl.DataFrame, factor: float, periods: int | None) -> program.Runner:
        claim, zeros = rows["claim"].to_numpy(), np.zeros(rows.height)
        values = np.zeros((rows.height, len(self.features)))
        values[:, : len(kernel.OPENING)] = rows.select(kernel.OPENING).to_numpy()
        for column in range(kernel.FIRST_STATIC, len(self.features)):
            values[:, column] = self.training.static[self.features[column]][claim]
        period, first = rows["calendar_period"].to_numpy().astype(np.int64), zeros.astype(np.int64)
        population = kernel.Population(
            first_period=period - period.min(),
            values=values,
            priority=self.training.priority[claim],
            feedback=zeros + factor,
            paid_to_date=zeros,
            case_reserve=rows["reserve"].to_numpy().copy(),
            headroom=zeros + 2**52 * self.tables.unit,
            segment=first,
            year=first,
        )
        speed = self.tables.speed[:, period.min() - self.first_period :][:, :periods].copy()
        tables = self.tables._replace(share=np.ones(speed.shape[1]), speed=speed)
        return program.Runner(tables, population, rows.height)

    def value(self, rows: pl.DataFrame, factor: float) -> FloatArray:
        """The mean of all future payments from each row."""
        size = (rows["reserve"] + rows["previous_paid"].abs()).to_numpy()
        order, values = np.argsort(size, kind="stable"), np.zeros(rows.height)
        # The few largest claims make most of the noise, so they get as many lanes as the rest.
        for part in np.split(order, (np.array(SIZE_CLASSES) * rows.height).astype(int)):
            if len(part):
                runner, lanes = self.runner(rows[part], factor, None), math.ceil(LANES / len(part))
                values[part] = runner.run(lanes, PATHS, generator(0, "value"))[0].mean(axis=1)
        return values


def fit_feedback(
    recipe: OdmRecipe,
    fits: Mapping[Layer, Callable[[], OdmLayerFit]],
    training: Training,
    closing: ClosingSpeed | None,
    as_of: date,
) -> Feedback:
    """Check the fitted layers against the ledger's own past."""
    layers, grid = [(layer, fit()) for layer, fit in fits.items()], Grid.parse(str(recipe.grid))
    first = int(training.past["calendar_period"].to_numpy().min())
    periods = np.arange(first, periods_to_run(grid, recipe.max_development, latest_report=1) + 1)
    future = Future(grid.ends(as_of, periods), np.ones(len(periods)), np.ones(len(periods)))
    largest = training.past.select(pl.col("paid", "reserve_after").abs().max()).to_numpy().max()
    tables = program.compile_program(
        recipe, layers, future, engine.unit_for(largest), Simulation(PATHS)
    )
    tables = tables._replace(speed=tables.speed * speed_factors(closing, grid, as_of, periods))
    replay = _Replay(tables, list(program.features_of(layers)), training, first)
    feedback = Feedback()
    if recipe.balance and not training.is_thin:
        feedback = _balanced(replay)
    if not recipe.diagnostics:
        return feedback
    hindcasts = _hindcasts(replay, feedback.factors[0], grid, as_of)
    return feedback.model_copy(update={"hindcasts": hindcasts})


def _balanced(replay: _Replay) -> Feedback:
    past = replay.training.past
    is_open = (pl.col("development") > 1) & (pl.col("time_closed") == 0)
    reported = _Starts.of(replay, past.filter(is_open))
    factor, gap = reported.solve(replay, [reported.today(replay, each) for each in TRIAL_FACTORS])
    if gap > MOST_GAP:
        raise ModelError(
            f'"odm" runs away on this ledger: simulated from earlier dates, it gives {1 + gap:.0f} '
            "times what open claims went on to cost. Try a shorter grid or fewer covariates in "
            "[model.odm], or for a reserve, --model auto."
        )
    new = _Starts.of(replay, past.filter(pl.col("development") == 1))
    new_factor, new_gap = new.solve(replay, [new.today(replay, factor)] * len(TRIAL_FACTORS))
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


@dataclass(frozen=True)
class _Starts:
    """Rows of the past to simulate from, and what each has paid since."""

    rows: pl.DataFrame
    paid_since: FloatArray

    @classmethod
    def of(cls, replay: _Replay, rows: pl.DataFrame) -> "_Starts":
        rows = _sample(rows, MOST_CLAIMS)
        history = replay.training.past.join(rows, on="claim", how="semi", maintain_order="left")
        since = history.select(
            "claim", "development", since=pl.col("paid").cum_sum(reverse=True).over("claim")
        )
        rows = rows.join(since, on=("claim", "development"), maintain_order="left")
        return cls(rows, rows["since"].to_numpy())

    def today(self, replay: _Replay, factor: float) -> FloatArray:
        """What each row's claim is worth today."""
        state = replay.training.state.filter(
            pl.col("claim").is_in(self.rows["claim"].implode()),
            pl.col("time_closed") <= replay.tables.reopening_window,
        )
        values = np.zeros(len(replay.training.priority))
        # Claims that are closed add little, and may be most of the rows.
        for part in state.with_columns(is_open=pl.col("time_closed") == 0).partition_by("is_open"):
            values[part["claim"].to_numpy()] = replay.value(part, factor)
        return values[self.rows["claim"].to_numpy()]

    def solve(self, replay: _Replay, today: Sequence[FloatArray]) -> tuple[float, float]:
        """The factor at which the rows' values match what followed, and the gap without it."""
        claim: IntArray = self.rows["claim"].to_numpy()
        then = [replay.value(self.rows, factor) for factor in TRIAL_FACTORS]
        actual = [self.paid_since + now for now in today]
        variance = min(
            (sums_by(claim, a - b) ** 2).sum() for a, b in zip(then, actual, strict=True)
        )
        totals = np.array([then, actual]).sum(axis=2)
        if totals.min() <= 0 or variance == 0:
            return 1.0, 0.0
        # A factor compounds from period to period, so the totals are curves in it.
        factors = np.geomspace(LEAST_FACTOR, MOST_FACTOR, 400)
        simulated, followed = (
            np.exp(np.polyval(np.polyfit(TRIAL_FACTORS, np.log(each), 2), factors))
            for each in totals
        )
        misfit = (simulated - followed) ** 2 / variance + (np.log(factors) / PRIOR_SPREAD) ** 2
        unchecked = totals[:, TRIAL_FACTORS.index(1.0)]
        return float(factors[np.argmin(misfit)]), float(unchecked[0] / unchecked[1] - 1)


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
