"""The run-off triangle that every aggregate method works on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from runoff.models.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Triangle:
    """Running totals by origin (rows, oldest first) and age (columns).

    A cell that has not been observed is NaN; zero is an observation like any other. Every origin
    has at least one cell. `complete` marks the origins that are wholly on file: the others are
    projected, but nothing is learned from them.

    >>> Triangle.of([[100, 150], [120, np.nan]]).latest
    array([150., 120.])
    """

    cumulative: FloatArray
    origins: tuple[str, ...]
    ages: tuple[str, ...]
    complete: BoolArray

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
    def usable(self) -> BoolArray:
        """The cells whose movement a method may learn from."""
        return np.isfinite(self.incremental) & self.complete[:, None]

    @property
    def links(self) -> BoolArray:
        """The steps from one age to the next that a method may learn from."""
        return self.usable[:, 1:]
