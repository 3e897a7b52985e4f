"""From expected numbers of unreported claims to kinds of claim, and each path's count of them."""

import numpy as np
import polars as pl
from scipy import sparse

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.counts.donors import redated
from runoff.models.counts.reverse.hazard import Hazard, reported_within
from runoff.models.counts.reverse.occurrence import Occurrence
from runoff.models.forecast import Simulation
from runoff.models.simulation.streams import generator
from runoff.models.unreported import Unreported, overdispersed_counts

FEWEST_KINDS, MOST_KINDS, KINDS_A_CLAIM = 50, 4000, 5
# Multiples of these fill a square more evenly than random points do.
SPREADS = (0.7548776662466927, 0.5698402909980532)
WIDEST_LOG_ERROR = 1.0


def draw_unreported(
    hazard: Hazard,
    occurrence: Occurrence,
    dispersion: float,
    grid: Grid,
    snapshot: Snapshot,
    simulation: Simulation,
    parameter_uncertainty: bool,
) -> Unreported:
    """A group is a segment's claims of one accident period of the grid."""
    expected = occurrence.unreported()
    segment = snapshot.claims["segment"].rank("dense").to_numpy().astype(np.int64)
    origin = grid.period_of(snapshot.as_of, occurrence.accident)
    key = origin * (segment.max() + 1) + segment[occurrence.typical]
    slots = np.flatnonzero(expected > 0)
    group = np.unique(key[slots], return_inverse=True)[1]
    totals = sums_by(group, expected[slots])

    rng = generator(simulation.seed, "reverse counts")
    means = np.broadcast_to(totals, (simulation.paths, len(totals)))
    if parameter_uncertainty and len(slots):
        means = _with_rate_errors(occurrence, expected, slots, group, dispersion, len(means), rng)
        errors = _hazard_errors(hazard, occurrence, slots, group, totals)
        shocks = rng.standard_normal((len(means), len(errors))) @ errors
        means *= np.exp(shocks - (errors**2).sum(axis=0) / 2)

    sizes = np.clip(KINDS_A_CLAIM * totals, FEWEST_KINDS, MOST_KINDS).astype(np.int64)
    donor, kinds = _kinds(occurrence, snapshot, _pick(slots, group, expected[slots], sizes))
    return Unreported(
        claims=kinds,
        covariates=snapshot.covariates[donor] if snapshot.covariates.width else pl.DataFrame(),
        group=np.repeat(np.arange(len(sizes)), sizes),
        weight=np.repeat(totals / sizes, sizes),
        counts=overdispersed_counts(means, dispersion, rng),
    )


def _with_rate_errors(
    occurrence: Occurrence,
    expected: FloatArray,
    slots: IntArray,
    group: IntArray,
    dispersion: float,
    paths: int,
    rng: np.random.Generator,
) -> FloatArray:
    """Paths by groups. A cohort's rate is as uncertain as the count of its reports.

    The cohorts whose latest day falls in one group share one gamma draw, of their joint variance.
    """
    cohorts, first, cohort = np.unique(
        occurrence.cohort[slots], return_index=True, return_inverse=True
    )
    pool = np.unique(group[first], return_inverse=True)[1]
    by_cohort = sums_by(cohort, expected[slots])
    by_pool = sums_by(pool, by_cohort)
    spread = sums_by(pool, (by_cohort / by_pool[pool]) ** 2 / np.diff(occurrence.starts)[cohorts])
    spread *= dispersion
    draws = rng.gamma(1 / spread, spread, (paths, len(spread)))
    return draws @ sparse.csr_array((expected[slots], (pool[cohort], group)))


def _hazard_errors(
    hazard: Hazard, occurrence: Occurrence, slots: IntArray, group: IntArray, totals: FloatArray
) -> FloatArray:
    """Independent standard errors of the groups' log totals: the baseline's, then the risk's."""

    def log_change(expected: FloatArray) -> FloatArray:
        return np.log(np.maximum(sums_by(group, expected[slots]) / totals, 1e-3))

    errors = [log_change(occurrence.unreported(0, each)) for each in hazard.baseline_errors()]
    if (folds := len(hazard.to_come) - 1) > 1:
        changes = np.array([log_change(occurrence.unreported(1 + k)) for k in range(folds)])
        errors += list((changes - changes.mean(axis=0)) * np.sqrt((folds - 1) / folds))  # Jackknife
    stacked = np.reshape(errors, (-1, len(totals)))
    return stacked / np.maximum(np.linalg.norm(stacked, axis=0) / WIDEST_LOG_ERROR, 1)


def _pick(slots: IntArray, group: IntArray, expected: FloatArray, sizes: IntArray) -> IntArray:
    """This many slots from each group, at even steps through its expected claims."""
    order = np.argsort(group, kind="stable")
    running = np.cumsum((expected / sums_by(group, expected)[group])[order])
    owner = np.repeat(np.arange(len(sizes)), sizes)
    place = (np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner] + 0.5) / sizes[owner]
    return slots[order[np.searchsorted(running, owner + place)]]


def _kinds(
    occurrence: Occurrence, snapshot: Snapshot, slot: IntArray
) -> tuple[IntArray, pl.DataFrame]:
    """For each slot, a claim of its cohort to lend its traits, and a delay still to come."""
    for_donor, for_delay = (np.outer(SPREADS, np.arange(len(slot))) + 0.5) % 1
    cohort, age, risk = occurrence.cohort[slot], occurrence.age[slot], occurrence.risks[0, slot]
    offset = (for_donor * np.diff(occurrence.starts)[cohort]).astype(np.int64)
    donor = occurrence.claims[occurrence.starts[cohort] + offset]
    to_come = occurrence.to_come[0]
    share = 1 - for_delay * (1 - reported_within(age, risk, to_come))
    delay = np.maximum(np.searchsorted(-to_come, np.log(share) / risk), age + 1)
    reported = occurrence.resolution.ends(snapshot.as_of, delay - age)
    return donor, redated(snapshot, donor, occurrence.accident[slot], reported)
