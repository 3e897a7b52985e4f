"""Applying an excess-of-loss treaty to each claim on each path."""

import threading

import numpy as np
import polars as pl

from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray
from runoff.models.forecast import Ceded, Groups
from runoff.models.treaty import Treaty


class Cession:
    """Collects the reinsurer's part of simulated payments, from any thread.

    It adds whole numbers of `unit`, so the order of the batches changes nothing.
    """

    def __init__(
        self, treaty: Treaty, snapshot: Snapshot, groups: Groups, paths: int, unit: float
    ) -> None:
        self._treaty, self._groups, self._unit = treaty, groups, unit
        self._paid = snapshot.claims["paid_to_date"].to_numpy()
        self._segment, self._year = groups.locate(snapshot.claims)
        shape = len(groups.segments), len(groups.accident_years), paths
        self._rbns, self._ibnr = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
        self._by_claim = np.zeros(snapshot.claims.height)
        self._lock = threading.Lock()

    def add_reported(self, claims: IntArray, reserves: FloatArray) -> None:
        """Add these rows of the snapshot. `reserves` is claims by paths, in the order of paths."""
        paid = self._paid[claims, None]
        ceded = self._in_units(self._treaty.ceded(paid + reserves) - self._treaty.ceded(paid))
        self._by_claim[claims] = ceded.mean(axis=1) * self._unit
        reached = ceded.any(axis=1)
        place = self._segment[claims[reached]], self._year[claims[reached]]
        with self._lock:
            np.add.at(self._rbns, place, ceded[reached])

    def add_unreported(
        self, kinds: pl.DataFrame, counts: IntArray, path: IntArray, costs: FloatArray
    ) -> None:
        """Add new claims, each with its path and cost: `counts[0]` of the first kind, and so on."""
        segment, year = (np.repeat(each, counts) for each in self._groups.locate(kinds))
        ceded = self._in_units(self._treaty.ceded(costs))
        reached = np.flatnonzero(ceded)
        with self._lock:
            np.add.at(self._ibnr, (segment[reached], year[reached], path[reached]), ceded[reached])

    @property
    def sums(self) -> tuple[np.ndarray, ...]:
        """The arrays that are added to."""
        return self._rbns, self._ibnr, self._by_claim

    def result(self) -> Ceded:
        """All that was added."""
        return Ceded(self._rbns * self._unit, self._ibnr * self._unit, self._by_claim)

    def _in_units(self, amounts: FloatArray) -> IntArray:
        return np.rint(amounts / self._unit).astype(np.int64)
