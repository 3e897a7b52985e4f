"""The yearly paid chain ladder of a ledger, which the reports show beside every reserve."""

from dataclasses import replace
from datetime import date

import numpy as np

from runoff.data_contracts.grid import YEAR
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray
from runoff.models.forecast import Future, Groups
from runoff.models.triangles.factors import develop, development_factors, project, to_ultimate
from runoff.models.triangles.incomplete import grossed_up
from runoff.models.triangles.ledger.build import Movements
from runoff.models.triangles.ledger.origins import Origins
from runoff.models.triangles.ledger.segments import Split, chain_ladder_means, own_futures
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.selection import Pattern, by_period, select
from runoff.models.triangles.triangle import Triangle

__all__ = [
    "chain_ladder_of_segments",
    "develop",
    "development_factors",
    "project",
    "to_ultimate",
    "yearly_chain_ladder",
]


def yearly_chain_ladder(snapshot: Snapshot, until: date | None = None) -> FloatArray:
    """The paid chain ladder's reserve, by the segments and accident years of `Groups`.

    It is the mean of the model `chain-ladder` with no options.
    """
    movements, groups = Movements.of(snapshot, Origins.of(snapshot, YEAR)), Groups.of(snapshot)
    triangle, pattern, flows = _projected(movements)
    own = own_futures(movements, groups, pattern)
    split = Split.of(None if own is None else by_period(triangle, pattern, own), movements, groups)
    return split.totals(flows[None], Future.of(snapshot, YEAR, flows.shape[1], until).weight)[1][0]


def chain_ladder_of_segments(snapshot: Snapshot, until: date | None = None) -> FloatArray:
    """The same reserve for each segment of `Groups`, from that segment's own triangle alone."""
    movements, groups = Movements.of(snapshot, Origins.of(snapshot, YEAR)), Groups.of(snapshot)
    segment = groups.locate(snapshot.claims)[0]
    parts = (movements.only(segment == number) for number in range(len(groups.segments)))
    flows = np.array([_projected(part)[2].sum(axis=0) for part in parts])
    weight = Future.of(snapshot, YEAR, flows.shape[1], until).weight
    return flows[:, : len(weight)] @ weight


def _projected(movements: Movements) -> tuple[Triangle, Pattern, FloatArray]:
    """The triangle, its factors, and each origin's expected payments by future period."""
    sign = -1 if movements.amounts.sum() < 0 else 1
    triangle = grossed_up(replace(movements, amounts=sign * movements.amounts).triangle())
    pattern = select(triangle, TriangleOptions())
    means = sign * chain_ladder_means(triangle, pattern)
    return triangle, pattern, by_period(triangle, pattern, means)
