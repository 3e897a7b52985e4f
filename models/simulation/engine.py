"""The engine: it deals claims and paths to a model's kernel, on threads, and adds up the results.

A lane is one claim on one path. Kernels get lanes in batches and add each payment into totals by
path, period and group, so claims by paths by periods is never held. Each lane has its own random
stream and the totals are integers, whose sums are exact: no split of the work changes a result.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from runoff.data_contracts.errors import ModelError, SettingsError
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.compiler import compiled
from runoff.models.forecast import CLAIM_STATISTICS, Forecast, Future, Groups, Paths, Simulation
from runoff.models.simulation.cession import Cession
from runoff.models.simulation.streams import Keys, bits, keys_of, uniform
from runoff.models.unreported import Unreported

LANES_A_BATCH = 2**17
NEW_LANES_A_BATCH = 2**20
MOST_TOTALS = 2**28
MOST_SHARDS = 64

# The first of a batch of reported claims, or a group of unreported ones and a range of paths.
_Job = int | tuple[int, int, int]


class Batch(NamedTuple):
    """Work for a kernel. Claim `rows[j]` runs on the lanes from `starts[j]` to `starts[j + 1]`.

    The kernel writes each lane's total future payments, in units, to `reserve`.
    """

    rows: IntArray
    starts: IntArray
    path: IntArray
    key: Keys
    reserve: FloatArray

    @classmethod
    def of(cls, claims: int, lanes: int, paths: int, rng: np.random.Generator) -> "Batch":
        """For a run outside the engine: each claim on `lanes` lanes, dealt to the paths in turn."""
        keys = rng.integers(2**64, size=claims * lanes, dtype=np.uint64)
        path = (np.arange(len(keys)) % paths).astype(np.uint32)
        starts = np.arange(claims + 1) * lanes
        return cls(np.arange(claims), starts, path, keys, np.zeros(len(keys)))


class Totals(NamedTuple):
    """What a kernel adds to. Amounts are whole numbers of the unit."""

    paid: IntArray  # segments by periods by paths
    paid_by_year: IntArray  # segments by accident years by paths
    payments: IntArray  # before and in the last period, by paths
    open_claims: IntArray  # at the start and the end of the last period, by paths

    @classmethod
    def zeros(cls, periods: int, paths: int, segments: int = 1, years: int = 1) -> "Totals":
        """Totals with nothing added yet."""
        shapes = (segments, periods), (segments, years), (2,), (2,)
        return cls(*(np.zeros((*shape, paths), np.int64) for shape in shapes))


@dataclass(frozen=True)
class Developer:
    """A model, ready to run.

    Its rows are the reported claims that may still move (`live`, their rows in the snapshot),
    followed by the unreported kinds of claim. `unit` is the amount that the totals count in.
    It `is_portable` to other machines if `develop` changes nothing but its two arguments.
    """

    develop: Callable[[Batch, Totals], None]
    live: IntArray
    unit: float
    is_portable: bool = False


def unit_for(largest_amount: float) -> float:
    """A unit so fine that rounding to it is lost, with room for a billion such amounts."""
    return 2.0 ** (math.ceil(math.log2(max(largest_amount, 1e-9))) - 32)


def headroom(claims: pl.DataFrame, unit: float) -> FloatArray:
    """What each claim may still be paid under its limit.

    The ceiling where there is no limit keeps whole numbers of units exact in a float.
    """
    room = (claims["limit"] - claims["paid_to_date"]).fill_null(np.inf).to_numpy()
    return np.clip(room, 0, 2**52 * unit)


def available_cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def simulate(
    developer: Developer,
    snapshot: Snapshot,
    unreported: Unreported,
    groups: Groups,
    future: Future,
    simulation: Simulation,
) -> Forecast:
    """Develop every reported claim on every path, and each path's own unreported claims."""
    keys = keys_of(simulation.seed, "claim", snapshot.claims["claim_id"].gather(developer.live))
    work = _Work(developer, snapshot, keys, unreported, groups, future, simulation)
    run, jobs = _Run(work), work.jobs()
    lanes, done = len(keys) * simulation.paths + int(unreported.counts.sum()), 0
    finishing: Iterator[int]
    if simulation.spread and developer.is_portable and not simulation.observer:
        shards = [jobs[first::MOST_SHARDS] for first in range(min(MOST_SHARDS, len(jobs)))]
        finishing = map(run.add_shard, simulation.spread(_run_shard, work.portable(), shards))
    else:
        finishing = run.on_threads(jobs)
    for finished in finishing:
        done += finished
        if simulation.progress and lanes:
            simulation.progress(done / lanes)

    statistics, cession = run.statistics, run.cession
    was_open = np.full(simulation.paths, float(snapshot.claims["is_open"].sum()))
    rbns, ibnr = run.paths("rbns", was_open), run.paths("ibnr", np.zeros(simulation.paths))
    paying = np.flatnonzero((rbns.by_period != 0).any((0, 1)) | (ibnr.by_period != 0).any((0, 1)))
    periods = int(paying.max(initial=0)) + 1
    rbns, ibnr = _shorten(rbns, periods), _shorten(ibnr, periods)
    if not np.isclose(statistics[:, 0].sum(), rbns.reserve.mean(), rtol=1e-6, atol=developer.unit):
        raise ModelError(
            "Simulated payments ran away: they exceed a billion times the largest on file. "
            "Use fewer covariates, or turn shrinkage on."
        )
    claims = snapshot.claims.select("claim_id", "paid_to_date", "case_reserve")
    return Forecast(
        as_of=snapshot.as_of,
        period_ends=tuple(future.ends[:periods].tolist()),
        groups=groups,
        total=rbns + ibnr,
        rbns=rbns,
        ibnr=ibnr,
        ibnr_count=unreported.counts.sum(axis=1).astype(np.float64),
        newly_reported=run.newly_reported(),
        claims=claims.hstack(pl.DataFrame(statistics, schema=CLAIM_STATISTICS, orient="row")),
        ceded=cession.result() if cession else None,
        policies=run.by_policy(),
    )


@dataclass(frozen=True)
class _Work:
    """All that a simulation needs. A job is a batch of reported claims, or of unreported ones."""

    developer: Developer
    snapshot: Snapshot
    keys: Keys
    unreported: Unreported
    groups: Groups
    future: Future
    simulation: Simulation

    @property
    def claims_a_batch(self) -> int:
        return max(1, LANES_A_BATCH // self.simulation.paths)

    def jobs(self) -> list[_Job]:
        """The large jobs come first, so that the threads finish together."""
        return [*_unreported_jobs(self.unreported), *range(0, len(self.keys), self.claims_a_batch)]

    def portable(self) -> "_Work":
        """What another machine needs of it."""
        snapshot = replace(self.snapshot, transactions=self.snapshot.transactions.clear())
        simulation = replace(self.simulation, progress=None, spread=None, threads=1)
        return replace(self, snapshot=snapshot, simulation=simulation)


@dataclass(frozen=True)
class _Shard:
    """The results of some of the jobs. The sums are exact, so shards add up to the whole."""

    lanes: int
    totals: dict[str, Totals]
    claims: IntArray
    statistics: FloatArray
    reports: list[FloatArray]
    costs: list[tuple[IntArray, IntArray, FloatArray]]
    ceded: tuple[np.ndarray, ...]


def _run_shard(work: _Work, jobs: list[_Job]) -> _Shard:
    run = _Run(work)
    lanes = sum(map(run.job, jobs))
    claims = np.flatnonzero(run.statistics.any(axis=1))
    totals = {part: each for (part, _), each in run.totals.items()}
    ceded = run.cession.sums if run.cession else ()
    return _Shard(lanes, totals, claims, run.statistics[claims], run.reports, run.costs, ceded)


class _Run:
    """The totals of one simulation, of which each thread fills its own copy."""

    def __init__(self, work: _Work) -> None:
        self.work, self.developer = work, work.developer
        self.future, self.simulation = work.future, work.simulation
        groups, periods, paths = work.groups, len(work.future.ends), work.simulation.paths
        self.statistics = np.zeros((work.snapshot.claims.height, len(CLAIM_STATISTICS)))
        self.cession = None
        if treaty := work.simulation.treaty:
            self.cession = Cession(treaty, work.snapshot, groups, paths, work.developer.unit)
        segments, years = len(groups.segments), len(groups.accident_years)
        self._blank = partial(Totals.zeros, periods, paths, segments, years)
        self.totals: dict[tuple[str, int], Totals] = {}
        self.costs: list[tuple[IntArray, IntArray, FloatArray]] = []
        self.reports: list[FloatArray] = []
        if segments * (periods + years) * paths > MOST_TOTALS:
            raise SettingsError(
                f"{paths:,} paths of {periods:,} periods in {segments:,} segments would not fit in "
                "memory. Use fewer paths or segments, a longer grid, or --until."
            )

    def _thread_totals(self, part: str) -> Totals:
        owner = part, threading.get_ident()
        if owner not in self.totals:
            self.totals[owner] = self._blank()
        return self.totals[owner]

    def on_threads(self, jobs: list[_Job]) -> Iterator[int]:
        pool = ThreadPoolExecutor(self.simulation.threads or available_cores())
        try:
            yield from pool.map(self.job, jobs)
        finally:
            pool.shutdown(cancel_futures=True)

    def add_shard(self, shard: _Shard) -> int:
        for part, totals in shard.totals.items():
            for into, counts in zip(self._thread_totals(part), totals, strict=True):
                into += counts
        for into, sums in zip(self.cession.sums if self.cession else (), shard.ceded, strict=True):
            into += sums
        self.statistics[shard.claims] = shard.statistics
        self.reports += shard.reports
        self.costs += shard.costs
        return shard.lanes

    def job(self, job: _Job) -> int:
        """Do one job, and give the number of its lanes."""
        return self._reported(job) if isinstance(job, int) else self._unreported(*job)

    def _reported(self, first: int) -> int:
        keys = self.work.keys[first : first + self.work.claims_a_batch]
        rows = np.arange(first, first + len(keys))
        batch = Batch(rows, *_every_path(keys, self.simulation.paths))
        self.developer.develop(batch, self._thread_totals("rbns"))
        reserves = batch.reserve.reshape(len(rows), -1)
        reserves *= self.developer.unit
        claims = self.developer.live[rows]
        if self.cession:
            self.cession.add_reported(claims, reserves)
        reserves.sort(axis=1)
        self.statistics[claims] = _statistics(reserves)
        if self.simulation.observer:
            self.simulation.observer(claims, reserves)
        return reserves.size

    def _unreported(self, group: int, first_path: int, stop: int) -> int:
        unreported = self.work.unreported
        kinds = np.flatnonzero(unreported.group == group)
        key = keys_of(self.simulation.seed, "unreported", [str(group)])[0]
        counts = np.ascontiguousarray(unreported.counts[first_path:stop, group])
        starts, path, keys = _new_lanes(
            key, first_path, counts, np.cumsum(unreported.weight[kinds])
        )
        rows = kinds + len(self.developer.live)
        batch = Batch(rows, starts, path, keys, np.zeros(len(path)))
        self.developer.develop(batch, self._thread_totals("ibnr"))
        if self.cession:
            costs = batch.reserve * self.developer.unit
            self.cession.add_unreported(unreported.claims[kinds], np.diff(starts), path, costs)
        if unreported.by_policy:
            kind = np.repeat(np.arange(len(kinds)), np.diff(starts))
            self.costs.append((kinds, np.diff(starts), sums_by(kind, batch.reserve, len(kinds))))
        in_time = unreported.claims["report_date"].to_numpy()[kinds] <= self.future.ends[-1]
        reported = sums_by(path, np.repeat(in_time, np.diff(starts)), self.simulation.paths)
        self.reports.append(reported)
        return len(path)

    def by_policy(self) -> pl.DataFrame | None:
        unreported = self.work.unreported
        if unreported.by_policy is None:
            return None
        claims, units = np.zeros((2, unreported.claims.height), np.int64)
        for kinds, count, cost in self.costs:
            claims[kinds] += count
            units[kinds] += cost.astype(np.int64)
        paths = self.simulation.paths
        return unreported.by_policy(claims / paths, units * (self.developer.unit / paths))

    def newly_reported(self) -> FloatArray:
        return sum(self.reports, np.zeros(self.simulation.paths))

    def paths(self, part: str, open_today: FloatArray) -> Paths:
        total = self._blank()
        for owner in [owner for owner in self.totals if owner[0] == part]:
            for into, counts in zip(total, self.totals.pop(owner), strict=True):
                into += counts
        share, unit = self.future.share[-1], self.developer.unit
        open_before = total.open_claims[0] if len(self.future.ends) > 1 else open_today
        return Paths(
            by_period=(total.paid * unit).transpose(0, 2, 1),
            by_year=total.paid_by_year * unit,
            payments=total.payments[0] + share * total.payments[1],
            open_claims=(1 - share) * open_before + share * total.open_claims[1],
        )


def _shorten(paths: Paths, periods: int) -> Paths:
    return replace(paths, by_period=np.ascontiguousarray(paths.by_period[:, :, :periods]))


def _unreported_jobs(unreported: Unreported) -> Iterator[tuple[int, int, int]]:
    """Each group of unreported claims, in runs of paths that make a batch."""
    paths = len(unreported.counts)
    for group, total in enumerate(unreported.counts.sum(axis=0)):
        if total:
            step = max(1, int(paths * NEW_LANES_A_BATCH / total))
            for start in range(0, paths, step):
                yield group, start, min(start + step, paths)


@compiled
def _every_path(keys: Keys, paths: int) -> tuple[IntArray, IntArray, Keys, FloatArray]:
    path = np.empty(len(keys) * paths, dtype=np.uint32)
    lane_key = np.empty(len(path), dtype=np.uint64)
    for claim in range(len(keys)):
        first, key = np.uint64(claim * paths), keys[claim]
        for each in range(paths):
            path[first + np.uint64(each)] = each
            lane_key[first + np.uint64(each)] = bits(key, each)
    return np.arange(len(keys) + 1) * paths, path, lane_key, np.zeros(len(path))


@compiled
def _new_lanes(
    key: np.uint64, first_path: int, counts: IntArray, cumulative_weight: FloatArray
) -> tuple[IntArray, IntArray, Keys]:
    """Pick a kind for each new claim on each path, and order the lanes by kind."""
    kinds, total = len(cumulative_weight), cumulative_weight[-1]
    guide = np.searchsorted(cumulative_weight, np.arange(4 * kinds) * total / (4 * kinds))
    kind = np.empty(counts.sum(), dtype=np.int64)
    starts = np.zeros(kinds + 1, dtype=np.int64)
    lane = 0
    for offset in range(len(counts)):
        path_key = bits(key, first_path + offset)
        for number in range(counts[offset]):
            u = uniform(path_key, 2 * number)
            pick = guide[int(u * 4 * kinds)]
            while pick < kinds - 1 and cumulative_weight[pick] < u * total:
                pick += 1
            kind[lane] = pick
            starts[pick + 1] += 1
            lane += 1
    starts = np.cumsum(starts)
    place = starts.copy()
    path, lane_key = np.empty(lane, dtype=np.uint32), np.empty(lane, dtype=np.uint64)
    lane = 0
    for offset in range(len(counts)):
        path_key = bits(key, first_path + offset)
        for number in range(counts[offset]):
            path[place[kind[lane]]] = first_path + offset
            lane_key[place[kind[lane]]] = bits(path_key, 2 * number + 1)
            place[kind[lane]] += 1
            lane += 1
    return starts, path, lane_key


def _statistics(ordered: FloatArray) -> FloatArray:
    """The `CLAIM_STATISTICS` of each row of sorted reserves."""
    paths = ordered.shape[1]
    mean = ordered.mean(axis=1)
    centred = ordered - mean[:, None]
    sd = np.sqrt(np.einsum("ij,ij->i", centred, centred) / (paths - 1))
    place = np.array([0.05, 0.5, 0.95]) * (paths - 1)
    below = place.astype(np.int64)
    low, high = ordered[:, below], ordered[:, below + 1]
    return np.column_stack([mean, sd, low + (high - low) * (place - below)])
