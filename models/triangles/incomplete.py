"""Origins that are only partly on file, and what they can tell of the ages that no other shows.

Such an origin lacks its early payments, so its own link ratios are far too high. Its latest
movement is real, however. Set against the total of a whole origin, that is the least development
at its age: too little if late payments are missing too, and never inflated by a small base.
"""

from dataclasses import replace

import numpy as np

from runoff.models.triangles.factors import development_factors, to_ultimate
from runoff.models.triangles.triangle import Triangle


def grossed_up(triangle: Triangle) -> Triangle:
    """The triangle with its old, incomplete origins raised to whole ones, and their last moves.

    A whole origin is as large as those of the oldest complete year. What an origin lacks is put at
    its first age, so no later movement changes.
    """
    first = int(triangle.complete.argmax())
    if not first or triangle.borrowed is not None:
        return triangle
    age, size = triangle.latest_age, len(triangle.origins) - (triangle.part is not None)
    oldest = slice(first, min(first + triangle.ages_a_year, size))
    total = np.mean((triangle.latest * to_ultimate(development_factors(triangle))[age])[oldest])
    cells, borrowed = triangle.cumulative.copy(), np.zeros(triangle.cumulative.shape, dtype=bool)
    for row in range(first - 1, -1, -1):
        if age[row] > age[row + 1]:
            cells[row] += max(total - cells[row, age[row + 1]], 0)
            borrowed[row, age[row + 1] + 1 : age[row] + 1] = True
            if triangle.ignored is None or not triangle.ignored[row, age[row]]:
                total += cells[row, age[row]] - cells[row, age[row + 1]]
    return replace(triangle, cumulative=cells, borrowed=borrowed)
