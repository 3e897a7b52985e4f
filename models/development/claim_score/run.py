"""Running the kernel over a snapshot's claims."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray
from runoff.models.development.claim_score import kernel
from runoff.models.development.claim_score.features.covariates import Part, claim_features
from runoff.models.development.claim_score.features.history import Stream, build_history, last_ticks
from runoff.models.development.claim_score.features.scores import SCORE, TALLIES
from runoff.models.development.claim_score.options import ClaimScoreRecipe
from runoff.models.development.claim_score.tables import PartFits, build_program, present_scores
from runoff.models.development.run_off import RunOff, payment_unit
from runoff.models.forecast import Forecast, Future, Simulation
from runoff.models.simulation import engine
from runoff.models.unreported import Unreported

PARTS: tuple[Part, ...] = ("rbns", "ibnr")


@dataclass(frozen=True)
class ForecastByType:
    """A forecast, and its detail by part: `payments` and `paid` are streams by paths.

    `scores` has each open claim's id and its score of each payment type that has one.
    """

    forecast: Forecast
    streams: tuple[Stream, ...]
    payments: Mapping[Part, FloatArray]
    paid: Mapping[Part, FloatArray]
    years_open: Mapping[Part, FloatArray]
    scores: pl.DataFrame


def run(
    recipe: ClaimScoreRecipe,
    parts: Mapping[Part, PartFits],
    snapshot: Snapshot,
    unreported: Unreported,
    simulation: Simulation,
) -> ForecastByType:
    """Develop the reported claims and each path's unreported ones."""
    fits = {part: parts.get(part, parts["rbns"]) for part in PARTS}
    grid, clock = Grid.parse(str(recipe.grid)), fits["rbns"].closure.clock
    run_off = RunOff.of(snapshot, unreported, grid, recipe.max_development, simulation)
    # The kernel stops at the very tick of `until`, so no period counts for only a share.
    share = run_off.future.share
    future = Future(run_off.future.ends, np.ones_like(share), run_off.future.weight / share)
    run_off, unit = replace(run_off, future=future), payment_unit(snapshot, future)
    ends = clock.ended_by(snapshot, future.ends)
    period = np.searchsorted(ends, np.arange(ends[-1] + 1))
    programs = {
        part: build_program(fits[part], recipe, simulation, period, future.weight / unit)
        for part in PARTS
    }
    reported, live = _reported(run_off, fits["rbns"], grid, unit, programs["rbns"].window)
    new = _population(run_off, fits["ibnr"], grid, unit, run_off.new_claims, unreported.covariates)
    populations = {"rbns": reported, "ibnr": new}
    streams = tuple(fit.stream for fit in fits["rbns"].payments)
    results = {part: _empty_results(len(streams), simulation.paths) for part in PARTS}
    lock = threading.Lock()

    def develop(batch: engine.Batch, totals: engine.Totals) -> None:
        part: Part = "rbns" if batch.rows[0] < len(live) else "ibnr"
        batch = batch if part == "rbns" else batch._replace(rows=batch.rows - len(live))
        of_batch = _empty_results(len(streams), simulation.paths)
        scratch = kernel.Scratch(
            base=np.zeros(1 + 2 * len(streams)),
            tallies=np.zeros((len(streams) + 1, len(TALLIES))),
            paid_by=np.full(len(future.ends), -1),
        )
        kernel.develop(programs[part], populations[part], batch, totals, of_batch, scratch)
        with lock:
            for into, added in zip(results[part], of_batch, strict=True):
                into += added

    forecast = run_off.simulate(engine.Developer(develop, live, unit))
    tail_note = (
        "The longest that a claim on file has been open is "
        f"{fits['rbns'].closure.oldest * clock.years:.1f} years. Beyond that, claims close by the "
        "fitted distribution and pay as the oldest did."
    )
    scores = {
        f"{fit.stream.name}_score": reported.tallies[:, number, SCORE]
        for number, fit in enumerate(fits["rbns"].payments)
        if fit.rule
    }
    return ForecastByType(
        forecast=replace(forecast, notes=(tail_note, *forecast.notes)),
        streams=streams,
        payments={part: each.payments.astype(np.float64) for part, each in results.items()},
        paid={part: each.paid * unit for part, each in results.items()},
        years_open={part: each.ticks_open * clock.years for part, each in results.items()},
        scores=snapshot.claims[live].select("claim_id", **scores).filter(reported.is_open),
    )


def _empty_results(streams: int, paths: int) -> kernel.Results:
    shapes = (streams, paths), (streams, paths), (paths,)
    return kernel.Results(*(np.zeros(shape, np.int64) for shape in shapes))


def _population(
    run_off: RunOff,
    fits: PartFits,
    grid: Grid,
    unit: float,
    claims: pl.DataFrame,
    covariates: pl.DataFrame,
) -> kernel.Population:
    """These claims as they are on being reported, with scores of 0 (step 5a for IBNR claims)."""
    snapshot, clock = run_off.snapshot, fits.closure.clock
    reported, rows = claims["report_date"].to_numpy(), claims.height
    segment, year = run_off.groups.locate(claims)
    return kernel.Population(
        start=np.maximum(clock.ticks(snapshot, reported), 1),
        last=last_ticks(snapshot, clock, reported, grid, run_off.last_development),
        is_open=np.ones(rows, np.bool_),
        columns=fits.columns(claim_features(claims, covariates), rows),
        tallies=np.zeros((rows, len(fits.payments), len(TALLIES))),
        seen_ticks=np.zeros(rows, np.int64),
        seen_payments=np.zeros((rows, len(fits.payments)), np.int64),
        headroom=np.floor(engine.headroom(claims, unit) / unit),
        segment=segment,
        year=year,
    )


def _reported(
    run_off: RunOff, fits: PartFits, grid: Grid, unit: float, window: int
) -> tuple[kernel.Population, np.ndarray]:
    """The reported claims that may still pay, as they stand, and their rows in the snapshot."""
    snapshot = run_off.snapshot
    history = build_history(snapshot, fits.closure.clock)
    spells = history.spells.filter(~pl.col("ends"), pl.col("is_open") | (pl.col("stop") < window))
    live = spells["claim"].to_numpy().astype(np.int64)
    covariates = snapshot.covariates[live] if snapshot.covariates.width else snapshot.covariates
    tallies, ticks, payments = present_scores(history, spells, fits.payments)
    return _population(run_off, fits, grid, unit, snapshot.claims[live], covariates)._replace(
        start=spells["start"].to_numpy().astype(np.int64),
        is_open=spells["is_open"].to_numpy().copy(),
        tallies=tallies,
        seen_ticks=ticks,
        seen_payments=payments,
    ), live
