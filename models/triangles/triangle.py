"""The run-off triangle that every aggregate method works on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from runoff.models.arrays import BoolArray, FloatArray, IntArray, ratio

# An origin below this share of a whole one is too small to set a factor on its own.
LEAST_CREDIBLE = 0.1
MOST_EXCESS_GROWTH = 2.0


@dataclass(frozen=True, eq=False)
class Triangle:
    """Running totals by origin (rows, oldest first) and age (columns).

    A cell that has not been observed is NaN; zero is an observation like any other. Every origin
    has at least one cell.

    `complete` marks the origins that are wholly on file. The others are projected but not learned
    from, except, if the triangle `borrows`, at late ages that only they can show. `ignored` marks
    movements that are not real development, such as opening balances. `exposure` measures each
    origin's size, and `starts_late` says that the first one's claims begin part of the way in.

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
    borrows: bool = False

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

    @cached_property
    def borrowed(self) -> BoolArray:
        """The cells of incomplete origins that are learned from: the last complete age, and later.

        An origin that lacks its early payments seems to grow fast, so it counts only if it grew
        much like the complete one at that last age. It needs enough volume too.
        """
        cells = np.zeros(self.cumulative.shape, dtype=bool)
        if not self.borrows or self.complete.all() or not self.complete.any():
            return cells
        first = int(self.complete.argmax())
        age = self.latest_age[first]
        moves = self.incremental[:, age]
        growth = ratio(moves, self.cumulative[:, age] - moves, np.inf)
        alike = ~self.complete & (growth <= MOST_EXCESS_GROWTH * growth[first])
        cells[alike & (self.latest > LEAST_CREDIBLE * abs(self.latest[first])), age:] = True
        return cells

    @cached_property
    def usable(self) -> BoolArray:
        """The cells whose movement a method may learn from."""
        known = np.isfinite(self.incremental) & (self.complete[:, None] | self.borrowed)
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
        )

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
        )
