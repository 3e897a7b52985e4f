"""How many claims happened, reported or not: the reported ones, grossed up by the hazard.

The chain ladder divides each accident day's reports by the share that should be in. For the latest
days that share is next to nothing, so one report would stand for thousands and no report for none.
Here neighbouring days pool into a block until it holds enough claims, and a kind of claim is taken
to happen at one rate throughout a block: its reports over the sum of the days' shares (Cape Cod).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np

from runoff.data_contracts.grid import Dates, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.counts.reverse.features import dated, encode
from runoff.models.counts.reverse.hazard import Hazard, reported_within
from runoff.models.counts.reverse.sample import ages_and_delays, distinct_rows
from runoff.models.features.traits import traits_of

# Claims are pooled with those of their segment whose log-risk is about this near.
CLASS_WIDTH = 0.5
# After a year, a block closes on this share of the claims that it would otherwise need.
SHARE_AFTER_A_YEAR = 0.2
MOST_SLOTS = 300_000
# Less than this of a period's claims on file says nothing of their number.
LEAST_SHARE = 1e-4


@dataclass(frozen=True)
class Occurrence:
    """A cohort is the reported claims of one kind in one block; a slot is a cohort on one day.

    Cohort c holds the snapshot's rows `claims[starts[c]:starts[c + 1]]`. `cohort`, `age` and
    `risks` (versions by slots) describe the slots. A day is a period of the resolution.
    """

    as_of: date
    resolution: Grid
    to_come: FloatArray
    claims: IntArray
    starts: IntArray
    cohort: IntArray
    age: IntArray
    risks: FloatArray

    @property
    def accident(self) -> Dates:
        """Each slot's accident date."""
        return self.resolution.ends(self.as_of, -self.age)

    @property
    def typical(self) -> IntArray:
        """A reported claim of each slot's kind."""
        return _middle(self.claims, self.starts)[self.cohort]

    def _rates(self, share: FloatArray) -> FloatArray:
        exposure = sums_by(self.cohort, share)
        rates = np.diff(self.starts) / np.where(exposure < LEAST_SHARE, np.inf, exposure)
        return rates[self.cohort]

    def unreported(self, version: int = 0, change: FloatArray | float = 0.0) -> FloatArray:
        """Each slot's expected unreported claims, under a version or a change of the baseline."""
        share = reported_within(self.age, self.risks[version], self.to_come[version] + change)
        return self._rates(share) * (1 - share)

    def reports_until(self, ends: Dates) -> Iterator[FloatArray]:
        """Each slot's expected reports from now to the first of these days, then to each next."""
        risk, to_come = self.risks[0], self.to_come[0]
        before = reported_within(self.age, risk, to_come)
        rates = self._rates(before)
        for wait in self.resolution.period_of(self.as_of, ends + 1) - 1:
            by_end = reported_within(self.age + wait, risk, to_come)
            yield rates * (by_end - before)
            before = by_end

    def square(self, grid: Grid, group: IntArray, groups: int) -> FloatArray:
        """Expected reports, past and future: the slots' groups by accident periods by development.

        The last accident period ends on the valuation date.
        """
        risk, to_come = self.risks[0], self.to_come[0]
        rates = self._rates(reported_within(self.age, risk, to_come))
        origin = grid.period_of(self.as_of, self.accident)
        last_report = self.resolution.ends(self.as_of, len(to_come) - 1 - self.age)
        ages = int((grid.period_of(self.as_of, last_report) - origin).max()) + 1
        row, origins = origin - origin.min(), 1 - int(origin.min())
        ends = grid.ends(self.as_of, np.arange(origin.min(), ages))
        ended = self.resolution.period_of(self.as_of, ends + 1) - 1
        cell, size = group * origins + row, groups * origins
        cumulative = [
            sums_by(cell, rates * reported_within(self.age + ended[row + age], risk, to_come), size)
            for age in range(ages)
        ]
        return np.diff(cumulative, axis=0, prepend=0).T.reshape(groups, origins, ages)


def estimate(hazard: Hazard, resolution: Grid, pooling: int, snapshot: Snapshot) -> Occurrence:
    """Pool the snapshot's claims into cohorts, and find each one's risk on each of its days."""
    claims, as_of = snapshot.claims, snapshot.as_of
    age = ages_and_delays(claims, resolution, as_of)[0]
    matrix = _as_of_today(hazard, snapshot)
    segment = claims["segment"].rank("dense").to_numpy()
    example, kind = distinct_rows(np.column_stack([segment, matrix]))
    risk = hazard.risks(matrix[example])[0]
    classes = np.column_stack([segment[example], np.round(np.log(risk) / CLASS_WIDTH)])
    stratum = distinct_rows(classes)[1][kind]

    days = int(age.max()) + 1
    complete = days
    if snapshot.complete_from:
        first = np.array([snapshot.complete_from], dtype="M8[D]")
        complete = int(np.clip(-resolution.period_of(as_of, first - 1)[0], 0, days))
    youngest, length = np.zeros((2, claims.height), dtype=np.int64)
    for members in np.split(np.argsort(stratum), np.cumsum(np.bincount(stratum))[:-1]):
        share = reported_within(np.arange(days), np.median(risk[kind[members]]), hazard.to_come[0])
        counts = np.bincount(age[members], minlength=days)
        edges = _block_edges(counts, share, complete, pooling, round(1 / resolution.years))
        block = np.searchsorted(edges, age[members], side="right") - 1
        youngest[members], length[members] = edges[block], np.diff(edges)[block]

    # Kinds are renumbered by risk, so that neighbours in a block may stand for one another.
    kind = np.argsort(np.argsort(risk, kind="stable"))[kind]
    order = np.lexsort((kind, youngest, stratum))
    starts = _cohort_starts((stratum * days + youngest)[order], kind[order], length[order])
    typical = _middle(order, starts)
    cohort = np.repeat(np.arange(len(typical)), length[typical])
    first_slot = np.cumsum(length[typical]) - length[typical]
    slot_age = np.arange(len(cohort)) + (youngest[typical] - first_slot)[cohort]
    slots = dated(hazard.features, matrix[typical[cohort]], resolution.ends(as_of, -slot_age))
    risks = hazard.risks(slots)
    return Occurrence(as_of, resolution, hazard.to_come, order, starts, cohort, slot_age, risks)


def steady(hazard: Hazard, resolution: Grid, snapshot: Snapshot, group: IntArray) -> Occurrence:
    """A cohort for each group of the snapshot's claims: its claim of middle risk, on every day."""
    as_of, matrix = snapshot.as_of, _as_of_today(hazard, snapshot)
    example, kind = distinct_rows(matrix)
    order = np.lexsort((hazard.risks(matrix[example])[0][kind], group))
    starts = np.append(0, np.cumsum(np.bincount(group)))
    days = int(ages_and_delays(snapshot.claims, resolution, as_of)[0].max()) + 1
    cohort, age = np.divmod(np.arange((len(starts) - 1) * days), days)
    slots = dated(
        hazard.features, matrix[_middle(order, starts)[cohort]], resolution.ends(as_of, -age)
    )
    return Occurrence(
        as_of, resolution, hazard.to_come, order, starts, cohort, age, hazard.risks(slots)
    )


def _as_of_today(hazard: Hazard, snapshot: Snapshot) -> FloatArray:
    """The claims' features, had they all happened on the valuation date."""
    today = np.full(snapshot.claims.height, np.datetime64(snapshot.as_of, "D"))
    return encode(hazard.features, traits_of(snapshot.claims, snapshot.covariates), today)


def _middle(claims: IntArray, starts: IntArray) -> IntArray:
    return claims[(starts[:-1] + starts[1:]) // 2]


def _block_edges(
    counts: IntArray, share: FloatArray, complete: int, pooling: int, year: int
) -> IntArray:
    """The ages at which blocks start, and the end. No block spans `complete_from`.

    A block is full when enough claims were reported in it, or would have been at the usual rate:
    so a run of days that should have shown claims, and did not, is believed.
    """
    usual = counts[:complete].sum() / max(share[:complete].sum(), LEAST_SHARE)
    tallies = [np.append(0, np.cumsum(each)) for each in (counts, usual * share)]
    edges = [0]

    def reached(start: int, claims: float) -> int:
        return min(int(each.searchsorted(each[start] + claims)) for each in tallies)

    while (start := edges[-1]) < len(counts):
        early = max(start + year, reached(start, SHARE_AFTER_A_YEAR * pooling))
        end = complete if start < complete else len(counts)
        edges.append(min(max(min(reached(start, pooling), early), start + 1), end))
    return np.array(edges)


def _cohort_starts(block: IntArray, kind: IntArray, length: IntArray) -> IntArray:
    """Where the sorted claims change block or kind. Too many kinds are merged with neighbours."""
    new_block = np.append(True, np.diff(block) != 0)
    starts = new_block | np.append(True, np.diff(kind) != 0)
    if length[starts].sum() > MOST_SLOTS:
        allowed = max(MOST_SLOTS // length[new_block].sum(), 1)
        number, first = np.cumsum(new_block) - 1, np.flatnonzero(new_block)
        part = (np.arange(len(block)) - first[number]) * allowed // np.bincount(number)[number]
        starts = new_block | np.append(True, np.diff(part) != 0)
    return np.append(np.flatnonzero(starts), len(block))
