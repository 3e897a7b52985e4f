"""Running the kernel over a snapshot's claims."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray
from runoff.models.component import Component
from runoff.models.development.calibration.balance import OPEN, Balance
from runoff.models.development.calibration.factors import NO_TAIL, Calibration, future_factors
from runoff.models.development.claim_score import kernel
from runoff.models.development.claim_score.features.covariates import Part
from runoff.models.development.claim_score.features.history import CLOSED, Stream, build_history
from runoff.models.development.claim_score.features.scores import SCORE
from runoff.models.development.claim_score.options import ClaimScoreRecipe
from runoff.models.development.claim_score.population import Reported, newly_reported
from runoff.models.development.claim_score.tables import PartFits, Timeline, build_program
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
    components: Mapping[str, Component] | None = None,
) -> ForecastByType:
    """Develop the reported claims and each path's unreported ones.

    `components` may hold the prices and the calibration.
    """
    components = components or {}
    fits = {part: parts.get(part, parts["rbns"]) for part in PARTS}
    grid, clock = Grid.parse(str(recipe.grid)), fits["rbns"].closure.clock
    run_off = RunOff.of(snapshot, unreported, grid, recipe.max_development, simulation)
    # The kernel stops at the very tick of `until`, so no period counts for only a share.
    share = run_off.future.share
    future = Future(run_off.future.ends, np.ones_like(share), run_off.future.weight / share)
    run_off, unit = replace(run_off, future=future), payment_unit(snapshot, future)
    ends = clock.ended_by(snapshot, future.ends)
    period = np.searchsorted(ends, np.arange(ends[-1] + 1))
    closure = fits["rbns"].closure
    factors = future_factors(recipe, components, run_off, closure.speed)
    if not recipe.claim_score.closure_factors:
        factors = factors._replace(tail_start=NO_TAIL)
    programs, balance = {}, Calibration.among(components).balances[OPEN]
    for part in PARTS:
        speed = fits[part].closure.speeds(snapshot, 0, len(period) + clock.length)
        timeline = Timeline(period, future.weight / unit, speed, factors)
        programs[part] = build_program(
            fits[part], recipe, timeline, simulation, balance.size_variance
        )
    reported, live = _reported(run_off, fits["rbns"], grid, unit, balance)
    new = _population(run_off, fits["ibnr"], grid, unit, run_off.new_claims, unreported.covariates)
    populations = {"rbns": reported, "ibnr": new}
    streams = tuple(fit.stream for fit in fits["rbns"].payments)
    results = {part: kernel.empty_results(len(streams), simulation.paths) for part in PARTS}
    lock = threading.Lock()

    def develop(batch: engine.Batch, totals: engine.Totals) -> None:
        part: Part = "rbns" if batch.rows[0] < len(live) else "ibnr"
        batch = batch if part == "rbns" else batch._replace(rows=batch.rows - len(live))
        of_batch = kernel.run_batch(programs[part], populations[part], batch, totals)
        with lock:
            for into, added in zip(results[part], of_batch, strict=True):
                into += added

    developer = engine.Developer(develop, live, unit)
    forecast = run_off.simulate(developer)
    payments = {part: each.payments.astype(np.float64) for part, each in results.items()}
    paid = {part: each.paid * unit for part, each in results.items()}
    years_open = {part: each.ticks_open * clock.years for part, each in results.items()}
    tail_note = (
        f"The longest that a claim on file has been open is {closure.oldest * clock.years:.1f} "
        "years. How claims close and pay beyond that is extrapolated."
    )
    notes, tail_share = (tail_note, *forecast.notes), run_off.tail_share(developer)
    scores = {
        f"{fit.stream.name}_score": reported.tallies[:, number, SCORE]
        for number, fit in enumerate(fits["rbns"].payments)
        if fit.rule
    }
    return ForecastByType(
        forecast=replace(forecast, notes=notes, tail_share=tail_share),
        streams=streams,
        payments=payments,
        paid=paid,
        years_open=years_open,
        scores=snapshot.claims[live].select("claim_id", **scores).filter(reported.phase != CLOSED),
    )


def _population(
    run_off: RunOff,
    fits: PartFits,
    grid: Grid,
    unit: float,
    claims: pl.DataFrame,
    covariates: pl.DataFrame,
) -> kernel.Population:
    segment, year = run_off.groups.locate(claims)
    new = newly_reported(run_off.snapshot, fits, grid, run_off.last_development, claims, covariates)
    headroom = np.floor(engine.headroom(claims, unit) / unit)
    return new._replace(
        headroom=headroom, segment=segment.astype(np.int64), year=year.astype(np.int64)
    )


def _reported(
    run_off: RunOff, fits: PartFits, grid: Grid, unit: float, balance: Balance
) -> tuple[kernel.Population, IntArray]:
    """The reported claims that may still pay, as they stand, and their rows in the snapshot."""
    snapshot = run_off.snapshot
    history = build_history(snapshot, fits.closure.clock)
    new = _population(run_off, fits, grid, unit, snapshot.claims, snapshot.covariates)
    today = Reported(history, fits, new).standing(history.spells.filter(~pl.col("ends")), 0)
    own = balance.of_sizes(today.size)
    size = np.where(today.population.state == OPEN, own, 1.0)
    return today.population._replace(size=size), today.claim
