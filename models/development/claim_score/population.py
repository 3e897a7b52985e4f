"""The claims that the kernel develops, as they stand today or stood at an earlier date."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray, ratio, sums_by
from runoff.models.development.calibration import balance
from runoff.models.development.claim_score import kernel
from runoff.models.development.claim_score.features.covariates import AGE, claim_features
from runoff.models.development.claim_score.features.history import (
    FIRST,
    REOPENED,
    History,
    last_ticks,
)
from runoff.models.development.claim_score.features.scores import TALLIES, with_scores
from runoff.models.development.claim_score.tables import PartFits

# In a claim's own size, a payment's weight halves in this many years.
SIZE_HALF_LIFE = 1.0


def newly_reported(
    snapshot: Snapshot,
    fits: PartFits,
    grid: Grid,
    max_development: int | None,
    claims: pl.DataFrame,
    covariates: pl.DataFrame,
) -> kernel.Population:
    """These claims as they are on being reported, with scores of 0 (step 5a for IBNR claims)."""
    clock, reported, rows = fits.closure.clock, claims["report_date"].to_numpy(), claims.height
    start, zeros = np.maximum(clock.ticks(snapshot, reported), 1), np.zeros(rows, np.int64)
    return kernel.Population(
        start=start,
        first=start,
        last=last_ticks(snapshot, clock, reported, grid, max_development),
        phase=zeros + FIRST,
        has_reopened=zeros > 0,
        columns=fits.columns(claim_features(claims, covariates), rows),
        tallies=np.zeros((rows, len(fits.payments), len(TALLIES))),
        seen_ticks=zeros,
        seen_payments=np.zeros((rows, len(fits.payments)), np.int64),
        reported=grid.period_of(snapshot.as_of, reported) - 1,
        state=zeros + balance.UNREPORTED,
        size=np.ones(rows),
        headroom=np.full(rows, np.inf),
        segment=zeros,
        year=zeros,
    )


def select(population: kernel.Population, rows: IntArray) -> kernel.Population:
    """These rows of it."""
    return kernel.Population._make(each[rows] for each in population)


@dataclass(frozen=True)
class Standing:
    """Claims at the end of a tick: their rows in the snapshot, and each one's own size.

    That is what it has paid over what like payments came to, or 0 if it has paid nothing.
    """

    population: kernel.Population
    claim: IntArray
    size: FloatArray


@dataclass(frozen=True)
class Reported:
    """A snapshot's claims. `new` holds them all as `newly_reported` gives them."""

    history: History
    fits: PartFits
    new: kernel.Population

    def standing(self, spells: pl.DataFrame, tick: int) -> Standing:
        """Those that may still pay after this tick, from the spells that they were then in."""
        spells = spells.with_columns(stop=tick + 1 - pl.col("start"))
        spells = spells.filter(pl.col("is_open") | (pl.col("stop") < self.fits.window))
        claim, phase = (spells[name].to_numpy().astype(np.int64) for name in ("claim", "phase"))
        state = np.where(phase == FIRST, balance.OPEN, balance.CLOSED)
        if not self.fits.reopening:
            # With nothing to learn from, a reopened claim starts afresh, as if just reported.
            phase[phase == REOPENED] = FIRST
        population = select(self.new, claim)._replace(
            start=spells["start"].to_numpy().astype(np.int64),
            first=np.full(len(claim), tick + 1),
            phase=phase,
            has_reopened=spells["has_reopened"].to_numpy().copy(),
            state=state,
        )
        is_first = spells["phase"].to_numpy() == FIRST
        actual, fitted = np.zeros((2, self.history.spells.height))
        for number, payments in self._payments.items():
            payments = payments.filter(pl.col("tick") <= tick)
            years = (tick - payments["tick"].to_numpy()) * self.history.clock.years
            weight = 0.5 ** (years / SIZE_HALF_LIFE)
            for total, name in ((actual, "amount"), (fitted, "fitted")):
                total += sums_by(
                    payments["spell"].to_numpy(), weight * payments[name].to_numpy(), len(total)
                )
            if rule := self.fits.payments[number].rule:
                rows = self.history.intervals(spells.filter(is_first), payments, upcoming=True)
                now = with_scores(rows, rule, self.history.clock.length)
                now = now.filter(pl.col("spell").is_last_distinct())
                population.tallies[is_first, number] = now.select(TALLIES).to_numpy()
                population.seen_ticks[is_first] = now["ticks"]
                population.seen_payments[is_first, number] = now["payments"]
        return Standing(population, claim, ratio(actual, fitted)[spells["spell"].to_numpy()])

    @cached_property
    def _payments(self) -> dict[int, pl.DataFrame]:
        """By the number of each scored stream, its payments with the sizes `fitted` to them."""
        history, found = self.history, {}
        types = [fit.stream.name for fit in self.fits.payments if fit.stream.is_scored]
        for number, fit in enumerate(self.fits.payments):
            if fit.stream.is_scored:
                rows = history.of_stream(fit.stream, types)
                spells, age = history.spells[rows["spell"]], rows["age"].to_numpy()
                coefficients, offsets = fit.severity.coefficients, fit.severity.offsets
                level = fit.severity.binnings[AGE].levels(pl.Series(age // history.clock.length))
                static = coefficients[self.new.columns].sum(axis=1)[spells["claim"].to_numpy()]
                fitted = np.exp(static + coefficients[offsets[-2] + level]) * fit.size_profile.at(
                    age
                )
                if fit.rule:
                    intervals = history.intervals(history.in_phase(FIRST), rows)
                    intervals = with_scores(intervals, fit.rule, history.clock.length)
                    score = np.repeat(
                        *(intervals[name].to_numpy() for name in ("score", "payments"))
                    )
                    fitted *= np.exp(coefficients[-1] * score)
                found[number] = rows.with_columns(tick=spells["start"] + age, fitted=fitted)
        return found
