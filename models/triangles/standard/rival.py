"""`standard` on a ledger's yearly triangles, which the reports show beside every reserve."""

from datetime import date

from runoff.data_contracts.grid import YEAR
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray
from runoff.models.forecast import Future, Groups
from runoff.models.triangles.ledger.build import Movements, bundle_around
from runoff.models.triangles.ledger.origins import Origins
from runoff.models.triangles.ledger.segments import Split, own_futures
from runoff.models.triangles.methods.catalogue import estimate
from runoff.models.triangles.selection import by_period


def yearly_standard(snapshot: Snapshot, until: date | None = None) -> FloatArray:
    """The reserve by the segments and accident years of `Groups`.

    It is the mean of the model `standard` with no options.
    """
    movements, groups = Movements.of(snapshot, Origins.of(snapshot, YEAR)), Groups.of(snapshot)
    triangle = movements.triangle()
    result = estimate("standard", bundle_around(triangle, "paid", movements))
    flows = by_period(triangle, result.pattern, result.projection.means)
    own = own_futures(movements, groups, result.pattern)
    own = None if own is None else by_period(triangle, result.pattern, own)
    weight = Future.of(snapshot, YEAR, flows.shape[1], until).weight
    return Split.of(own, movements, groups).totals(flows[None], weight)[1][0]
