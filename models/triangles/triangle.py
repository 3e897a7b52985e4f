"""The run-off triangle that every aggregate method works on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from runoff.models.arrays import BoolArray, FloatArray, IntArray

# An origin below this share of a whole one is too small to set a factor on its own.
LEAST_CREDIBLE = 0.1
# What changes at the end of a period changes gradually, over this share of one.
RAMP = 0.2


def ramp(distance: float) -> float:
    """From 0 at a period's end to 1 at a distance of `RAMP` periods, and beyond."""
    return min(distance / RAMP, 1.0)


@dataclass(frozen=True, eq=False)
class PartPeriod:
    """What is known beside a triangle whose newest origin has run for the share `elapsed`.

    `alike` holds the running totals of that same part of every origin, and `claims` the number
    reported within it. `at_period_ends` holds the running totals at whole periods of `length`
    months, which are the ages that selected factors refer to. Without it they refer to the
    triangle's own ages.
    """

    elapsed: float
    length: int
    alike: FloatArray
    claims: FloatArray
    at_period_ends: FloatArray | None

    def only(self, rows: BoolArray, ages: int) -> "PartPeriod":
        """That of some origins and the first ages."""
        ends = None if self.at_period_ends is None else self.at_period_ends[rows, :ages]
        alike, claims = self.alike[rows, :ages], self.claims[rows]
        return replace(self, alike=alike, claims=claims, at_period_ends=ends)


@dataclass(frozen=True, eq=False)
class Triangle:
    """Running totals by origin (rows, oldest first) and age (columns).

    A cell that has not been observed is NaN; zero is an observation like any other. Every origin
    has at least one cell.

    `complete` marks the origins that are wholly on file. The others are projected but not learned
    from, except in the cells that are `borrowed` (see `incomplete.py`). `ignored` marks movements
    that are not real development, such as opening balances. `exposure` measures each origin's
    size, and `starts_late` says that the first one's claims begin part of the way in. `part` is
    there if the newest origin's period is not over.

    >>> Triangle.of([[100, 150], [120, np.nan]]).latest
    array([150., 120.])
    """

    cumulative: FloatArray
    origins: tuple[str, ...]
    ages: tuple[str, ...]
    complete: BoolArray
    ignored: BoolArray | None = None
    exposure: FloatArray | None = None
    ages_a_year: int = 1
    starts_late: bool = False
    borrowed: BoolArray | None = None
    part: PartPeriod | None = None

    @classmethod
    def of(cls, cumulative: FloatArray | list[list[float]]) -> "Triangle":
        """A triangle of complete origins, with origins and ages numbered from 1."""
        cells = np.asarray(cumulative, dtype=np.float64)
        origins, ages = (tuple(str(n + 1) for n in range(size)) for size in cells.shape)
        return cls(cells, origins, ages, np.ones(len(cells), dtype=bool))

    @cached_property
    def incremental(self) -> FloatArray:
        """The movement in each cell."""
        return np.diff(self.cumulative, axis=1, prepend=0.0)

    @cached_property
    def latest_age(self) -> IntArray:
        """The column of each origin's last observation."""
        return len(self.ages) - 1 - np.isfinite(self.cumulative)[:, ::-1].argmax(axis=1)

    @cached_property
    def latest(self) -> FloatArray:
        """Each origin's last running total."""
        return self.cumulative[np.arange(len(self.origins)), self.latest_age]

    @cached_property
    def future(self) -> BoolArray:
        """The cells after each origin's last observation."""
        return np.arange(len(self.ages)) > self.latest_age[:, None]

    @property
    def first_credit(self) -> float:
        """The weight of the first origin's links, where other origins have made them too.

        One that starts late is younger than its age. Near a period's end it counts in full all
        the same, since the triangle is then the plain one that any other program gives.
        """
        if not (self.starts_late and self.part):
            return 1.0
        return 1 - ramp(min(self.part.elapsed, 1 - self.part.elapsed))

    @cached_property
    def credit(self) -> FloatArray:
        """The weight of each step from one age to the next: 1, but for `first_credit`."""
        credit = np.ones((len(self.origins), len(self.ages) - 1))
        if self.first_credit < 1 and self.complete[0]:
            others = (self.cumulative[1:, :-1] != 0) & ~self.future[1:, 1:]
            credit[0, others.any(axis=0)] = self.first_credit
        return credit

    @cached_property
    def usable(self) -> BoolArray:
        """The cells whose movement a method may learn from."""
        trusted = self.complete[:, None] | (False if self.borrowed is None else self.borrowed)
        known = np.isfinite(self.incremental) & trusted
        known[:, 1:] &= self.credit > 0
        return known if self.ignored is None else known & ~self.ignored

    @property
    def links(self) -> BoolArray:
        """The steps from one age to the next that a method may learn from."""
        return self.usable[:, 1:]

    @cached_property
    def ages_an_origin(self) -> int:
        """The ages between one origin and the next: 4 for yearly origins with quarterly ages."""
        steps = -np.diff(self.latest_age[self.latest_age < len(self.ages) - 1])
        return max(1, int(np.median(steps))) if steps.size else 1

    @cached_property
    def calendar(self) -> IntArray:
        """Each cell's period, counted in ages: 0 on the latest diagonal, 1 on the next."""
        age_now = self.latest_age.copy()
        for row in np.flatnonzero(age_now[:-1] == len(self.ages) - 1)[::-1]:
            age_now[row] = max(age_now[row], age_now[row + 1] + self.ages_an_origin)
        return np.arange(len(self.ages)) - age_now[:, None]

    def only(self, rows: BoolArray) -> "Triangle":
        """These origins as a triangle of their own, up to the last age that they have reached."""
        ages = self.latest_age[rows].max() + 1
        return replace(
            self,
            cumulative=self.cumulative[rows, :ages],
            origins=tuple(name for name, kept in zip(self.origins, rows, strict=True) if kept),
            ages=self.ages[:ages],
            complete=self.complete[rows],
            ignored=None if self.ignored is None else self.ignored[rows, :ages],
            exposure=None if self.exposure is None else self.exposure[rows],
            starts_late=self.starts_late and bool(rows[0]),
            borrowed=None if self.borrowed is None else self.borrowed[rows, :ages],
            part=self.part.only(rows, ages) if self.part and rows[-1] else None,
        )

    def negated(self) -> "Triangle":
        """The triangle with the sign of every amount turned."""
        part = self.part
        if part:
            ends = None if part.at_period_ends is None else 0.0 - part.at_period_ends
            part = replace(part, alike=0.0 - part.alike, at_period_ends=ends)
        return replace(self, cumulative=0.0 - self.cumulative, part=part)

    def earlier(self, diagonals: int) -> "Triangle":
        """The triangle as it stood this many diagonals ago."""
        cells = np.where(self.calendar <= -diagonals, self.cumulative, np.nan)
        return replace(self, cumulative=cells).only(np.isfinite(cells).sum(axis=1) > 0)

    def with_ages(self, count: int) -> "Triangle":
        """The triangle cut to this many ages, or widened to them with unobserved cells."""
        extra = max(count - len(self.ages), 0)
        width = ((0, 0), (0, extra))
        return replace(
            self,
            cumulative=np.pad(self.cumulative[:, :count], width, constant_values=np.nan),
            ages=self.ages[:count] + ("ultimate",) * extra,
            ignored=None if self.ignored is None else np.pad(self.ignored[:, :count], width),
            borrowed=None if self.borrowed is None else np.pad(self.borrowed[:, :count], width),
        )
