"""Running the kernel over a snapshot's claims."""

import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray
from runoff.models.development.claim_score import kernel
from runoff.models.development.claim_score.features.basis import Part, claim_features
from runoff.models.development.claim_score.features.history import (
    Clock,
    Stream,
    build_history,
    last_ticks,
)
from runoff.models.development.claim_score.features.scores import SCORE, TALLIES
from runoff.models.development.claim_score.options import ClaimScoreRecipe
from runoff.models.development.claim_score.tables import Fits, build_program, present_scores
from runoff.models.development.run_off import LONGEST_RUN_OFF_YEARS, cut_off_notes
from runoff.models.forecast import Forecast, Future, Groups, Simulation
from runoff.models.simulation import engine
from runoff.models.unreported import Unreported

PARTS: tuple[Part, ...] = ("rbns", "ibnr")


@dataclass(frozen=True)
class Outcome:
    """A forecast, and its detail by part: `payments` and `paid` are streams by paths.

    `scores` has each open claim's id and its score of each payment type that has one.
    """

    forecast: Forecast
    streams: tuple[Stream, ...]
    payments: Mapping[Part, FloatArray]
    paid: Mapping[Part, FloatArray]
    years_open: Mapping[Part, FloatArray]
    scores: pl.DataFrame


@dataclass(frozen=True)
class _Setting:
    """What the reported and the unreported claims of one forecast share."""

    snapshot: Snapshot
    clock: Clock
    grid: Grid
    max_development: int | None
    groups: Groups
    unit: float

    def population(
        self, fits: Fits, claims: pl.DataFrame, covariates: pl.DataFrame
    ) -> kernel.Population:
        """These claims as they are on being reported."""
        reported, rows = claims["report_date"].to_numpy(), claims.height
        segment, year = self.groups.locate(claims)
        return kernel.Population(
            start=np.maximum(self.clock.ticks(self.snapshot, reported), 1),
            last=last_ticks(self.snapshot, self.clock, reported, self.grid, self.max_development),
            is_open=np.ones(rows, np.bool_),
            columns=fits.columns(claim_features(claims, covariates), rows),
            tallies=np.zeros((rows, len(fits.payments), len(TALLIES))),
            seen_ticks=np.zeros(rows, np.int64),
            seen_payments=np.zeros((rows, len(fits.payments)), np.int64),
            headroom=np.floor(engine.headroom(claims, self.unit) / self.unit),
            segment=segment,
            year=year,
        )

    def reported(self, fits: Fits, window: int) -> tuple[kernel.Population, np.ndarray]:
        """The reported claims that may still pay, as they stand, and their rows in the snapshot."""
        history = build_history(self.snapshot, self.clock)
        spells = history.spells.filter(
            ~pl.col("ends"), pl.col("is_open") | (pl.col("stop") < window)
        )
        live, covariates = spells["claim"].to_numpy().astype(np.int64), self.snapshot.covariates
        tallies, ticks, payments = present_scores(history, spells, fits.payments)
        population = self.population(
            fits, self.snapshot.claims[live], covariates[live] if covariates.width else covariates
        )
        return population._replace(
            start=spells["start"].to_numpy().astype(np.int64),
            is_open=spells["is_open"].to_numpy().copy(),
            tallies=tallies,
            seen_ticks=ticks,
            seen_payments=payments,
        ), live


def run(
    recipe: ClaimScoreRecipe,
    parts: Mapping[Part, Fits],
    snapshot: Snapshot,
    unreported: Unreported,
    simulation: Simulation,
) -> Outcome:
    """Develop the reported claims and each path's unreported ones."""
    fits = {part: parts.get(part, parts["rbns"]) for part in PARTS}
    grid, clock = Grid.parse(str(recipe.grid)), fits["rbns"].closure.clock
    future = _future(recipe, snapshot, grid, unreported, simulation)
    largest = float(np.abs(snapshot.transactions["restated"].to_numpy()).max(initial=0))
    unit, groups = engine.unit_for(largest * future.weight.max()), Groups.of(snapshot)
    ends = clock.ended_by(snapshot, future.ends)
    period = np.searchsorted(ends, np.arange(ends[-1] + 1))
    programs = {
        part: build_program(fits[part], recipe, simulation, period, future.weight / unit)
        for part in PARTS
    }
    setting = _Setting(snapshot, clock, grid, recipe.max_development, groups, unit)
    reported, live = setting.reported(fits["rbns"], programs["rbns"].window)
    new = unreported.claims.with_columns(paid_to_date=pl.lit(0.0))
    populations = {
        "rbns": reported,
        "ibnr": setting.population(fits["ibnr"], new, unreported.covariates),
    }
    streams = tuple(fit.stream for fit in fits["rbns"].payments)
    results = {part: _blank(len(streams), simulation.paths) for part in PARTS}
    lock = threading.Lock()

    def develop(batch: engine.Batch, totals: engine.Totals) -> None:
        part: Part = "rbns" if batch.rows[0] < len(live) else "ibnr"
        batch = batch if part == "rbns" else batch._replace(rows=batch.rows - len(live))
        own = _blank(len(streams), simulation.paths)
        scratch = kernel.Scratch(
            base=np.zeros(1 + 2 * len(streams)),
            tallies=np.zeros((len(streams) + 1, len(TALLIES))),
            paid_by=np.full(len(future.ends), -1),
        )
        kernel.develop(programs[part], populations[part], batch, totals, own, scratch)
        with lock:
            for into, added in zip(results[part], own, strict=True):
                into += added

    developer = engine.Developer(develop, live, unit)
    forecast = engine.simulate(developer, snapshot, unreported, groups, future, simulation)
    scores = {
        f"{fit.stream.name}_score": reported.tallies[:, number, SCORE]
        for number, fit in enumerate(fits["rbns"].payments)
        if fit.rule
    }
    return Outcome(
        forecast=replace(forecast, notes=_tail_notes(recipe, fits["rbns"], forecast, simulation)),
        streams=streams,
        payments={part: each.payments.astype(np.float64) for part, each in results.items()},
        paid={part: each.paid * unit for part, each in results.items()},
        years_open={part: each.ticks_open * clock.years for part, each in results.items()},
        scores=snapshot.claims[live].select("claim_id", **scores).filter(reported.is_open),
    )


def _blank(streams: int, paths: int) -> kernel.Results:
    shapes = (streams, paths), (streams, paths), (paths,)
    return kernel.Results(*(np.zeros(shape, np.int64) for shape in shapes))


def _future(
    recipe: ClaimScoreRecipe,
    snapshot: Snapshot,
    grid: Grid,
    unreported: Unreported,
    simulation: Simulation,
) -> Future:
    """The kernel stops at the very tick of `until`, so no period counts for only a share."""
    periods = math.ceil(LONGEST_RUN_OFF_YEARS / grid.years)
    if recipe.max_development:
        latest = grid.period_of(snapshot.as_of, unreported.claims["report_date"].to_numpy())
        periods = int(latest.max(initial=0)) + recipe.max_development - 1
    future = Future.of(snapshot, grid, periods, simulation.until)
    return Future(future.ends, np.ones_like(future.share), future.weight / future.share)


def _tail_notes(
    recipe: ClaimScoreRecipe, fits: Fits, forecast: Forecast, simulation: Simulation
) -> tuple[str, ...]:
    years = fits.closure.oldest * fits.closure.clock.years
    notes = [
        f"The longest that a claim on file has been open is {years:.1f} years. Beyond that, "
        "claims close by the fitted distribution and pay as the oldest did."
    ]
    notes += cut_off_notes(recipe.max_development, forecast, simulation)
    return (*forecast.notes, *notes)
