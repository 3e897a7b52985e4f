"""Running the fitted model over the ledger's own past, to calibrate it."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray
from runoff.models.development.calibration import balance
from runoff.models.development.calibration.factors import Calibration, Replay, no_factors
from runoff.models.development.calibration.tail import learn_tail
from runoff.models.development.claim_score import kernel
from runoff.models.development.claim_score.features.covariates import Part
from runoff.models.development.claim_score.features.history import FIRST, History
from runoff.models.development.claim_score.options import ClaimScoreRecipe
from runoff.models.development.claim_score.population import Reported, newly_reported, select
from runoff.models.development.claim_score.tables import PartFits, Timeline, build_program
from runoff.models.simulation import engine


def calibrate(
    recipe: ClaimScoreRecipe, snapshot: Snapshot, history: History, parts: Mapping[Part, PartFits]
) -> Calibration:
    """Replay claims from their report, and from their states at earlier dates."""
    grid, clock = Grid.parse(str(recipe.grid)), history.clock
    rbns, ibnr = parts["rbns"], parts.get("ibnr", parts["rbns"])
    known, unknown = (
        newly_reported(
            snapshot, fits, grid, recipe.max_development, snapshot.claims, snapshot.covariates
        )
        for fits in (rbns, ibnr)
    )
    periods = -int(known.reported.min())
    ends = np.minimum(
        clock.ended_by(snapshot, grid.ends(snapshot.as_of, np.arange(-periods, 1))), 0
    )
    origin, unit = int(ends[0]), engine.unit_for(float(history.payments["amount"].to_numpy().max()))
    period = np.searchsorted(ends[1:] - origin, np.arange(1 - origin))
    speed = rbns.closure.speeds(snapshot, origin, clock.length)
    timeline = Timeline(period, np.full(periods, 1 / unit), speed, no_factors(periods))

    def replay(
        fits: PartFits, claims: kernel.Population, claim: IntArray, size: FloatArray
    ) -> Replay:
        claims = claims._replace(
            start=claims.start - origin,
            first=claims.first - origin,
            last=claims.last - origin,
            reported=claims.reported + periods,
        )
        program = build_program(fits, recipe, timeline)
        program.streams["sign"] = program.streams["sign"].clip(0)
        cases = balance.Cases(claim, period[claims.first], claims.reported, size)
        return cases, partial(kernel.run_batch, program, claims)

    reported, spells = Reported(history, rbns, known), history.spells
    start, standings = pl.col("start"), []
    for tick in np.unique(ends[balance.replay_dates(known.reported + periods, periods)]).tolist():
        is_on_file = (start + pl.col("entry") <= tick + 1) & (tick + 1 < start + pl.col("stop"))
        is_known = ~pl.col("is_first") | (start <= tick)
        standings.append(reported.standing(spells.filter(is_on_file, is_known), tick))
    standings = standings or [reported.standing(spells.clear(), 0)]
    stood = kernel.Population._make(
        map(np.concatenate, zip(*(each.population for each in standings), strict=True))
    )
    claim = np.concatenate([each.claim for each in standings])
    size = np.concatenate([each.size for each in standings])
    replays = {}
    for state in (balance.OPEN, balance.CLOSED):
        rows = np.flatnonzero(stood.state == state)
        replays[state] = replay(rbns, select(stood, rows), claim[rows], size[rows])
    first = history.in_phase(FIRST).filter(pl.col("entry") == 0)
    claim, began = (first[name].to_numpy().astype(np.int64) for name in ("claim", "start"))
    new = select(unknown, claim)._replace(start=began, first=began)
    replays[balance.UNREPORTED] = replay(ibnr, new, claim, np.zeros(len(claim)))

    owners, payments = spells[history.payments["spell"]], history.payments
    paid = balance.Paid.of(
        owners["claim"].to_numpy(),
        period[(owners["start"] + payments["age"]).to_numpy() - origin],
        payments["amount"].to_numpy(),
        periods,
        grid.years,
    )
    tail = learn_tail(snapshot, grid, rbns.closure.speed)
    return Calibration.learn(
        recipe, [replays[state] for state in sorted(replays)], paid, unit, tail
    )
