"""Everything that is known of one book of business, on the same origins and ages."""

from dataclasses import dataclass, replace

import numpy as np

from runoff.models.arrays import FloatArray
from runoff.models.triangles.triangle import Triangle


@dataclass(frozen=True, eq=False)
class Bundle:
    """The `triangle` to project, and whatever else a method may use beside it.

    `triangle` is usually `paid` itself. The others share its origins and ages, and are None where
    they are not given. They may lack cells that it has. `premium` has a value for each origin.
    """

    triangle: Triangle
    paid: Triangle | None = None
    incurred: Triangle | None = None
    reported_counts: Triangle | None = None
    closed_counts: Triangle | None = None
    premium: FloatArray | None = None

    @property
    def kind(self) -> str | None:
        """Whether the triangle to project is the "paid" one, the "incurred" one, or neither."""
        cells = self.triangle.cumulative
        for kind, other in (("paid", self.paid), ("incurred", self.incurred)):
            if other and np.array_equal(other.cumulative, cells, equal_nan=True):
                return kind
        return None

    def negated(self) -> "Bundle":
        """The bundle with the signs of its claim amounts turned."""
        return replace(
            self,
            triangle=self.triangle.negated(),
            paid=self.paid and self.paid.negated(),
            incurred=self.incurred and self.incurred.negated(),
        )
