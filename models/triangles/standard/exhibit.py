"""The members of `standard`, as a section of a reserve's report."""

import polars as pl

from runoff.models.exhibit import Exhibit
from runoff.models.triangles.standard.blend import Blend
from runoff.models.triangles.triangle import Triangle

TEXT = (
    "The members are weighed in each origin, and one that strays from the others counts for less. "
    "The weight shown is the average over the origins, by their reserves."
)


def members_exhibit(blend: Blend, triangle: Triangle) -> Exhibit:
    """Each member's ultimate, reserve and weight."""
    table = pl.DataFrame(blend.rows(triangle.latest))["member", "ultimate", "reserve", "weight"]
    text = f"{TEXT} Amounts are for all future payments, in today's prices."
    return Exhibit("standard-members", "Members of standard", text, table)
