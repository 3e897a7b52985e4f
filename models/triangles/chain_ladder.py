"""The volume-weighted chain ladder."""

from dataclasses import replace
from datetime import date

import numpy as np

from runoff.data_contracts.grid import YEAR
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, ratio
from runoff.models.forecast import Future, Groups
from runoff.models.triangles.build import from_snapshot, group_shares
from runoff.models.triangles.triangle import Triangle


def link_volumes(triangle: Triangle) -> tuple[FloatArray, FloatArray]:
    """The totals before and after each step in age, over the origins that have made the step."""
    cells, links = triangle.cumulative, triangle.links
    return cells[:, :-1].sum(axis=0, where=links), cells[:, 1:].sum(axis=0, where=links)


def development_factors(triangle: Triangle) -> FloatArray:
    """The factor from each age to the next; 1 where there is no volume to develop from."""
    before, after = link_volumes(triangle)
    return ratio(after, before, 1.0)


def develop(triangle: Triangle, latest: FloatArray, factors: FloatArray) -> FloatArray:
    """Future movements (origins by ages) of these latest totals under these factors.

    `factors` broadcasts to origins by steps in age. Both may have a leading axis of paths.
    Observed cells are zero.
    """
    steps = np.where(triangle.future[:, 1:], factors, 1.0)
    growth = np.diff(steps.cumprod(axis=-1), axis=-1, prepend=1.0)
    means = np.zeros((*growth.shape[:-1], len(triangle.ages)))
    means[..., 1:] = latest[..., None] * growth
    return means


def project(triangle: Triangle, factors: FloatArray | None = None) -> FloatArray:
    """Expected future movements, origins by ages. Observed cells are zero."""
    factors = development_factors(triangle) if factors is None else factors
    return develop(triangle, triangle.latest, factors)


def to_ultimate(factors: FloatArray) -> FloatArray:
    """The factor from each age to the last, along the last axis."""
    ones = np.ones((*factors.shape[:-1], 1))
    return np.concatenate([factors, ones], axis=-1)[..., ::-1].cumprod(axis=-1)[..., ::-1]


def yearly_chain_ladder(snapshot: Snapshot, until: date | None = None) -> FloatArray:
    """The paid chain ladder's reserve, by the segments and accident years of `Groups`.

    Years are counted back from the valuation date, and one set of factors serves every segment.
    """
    shares = group_shares(snapshot, YEAR, "accident", Groups.of(snapshot))
    return np.tensordot(_reserve_by_origin(snapshot, until), shares, 1)


def chain_ladder_of_segments(snapshot: Snapshot, until: date | None = None) -> FloatArray:
    """The same reserve for each segment of `Groups`, from that segment's own triangle."""
    groups, rows = Groups.of(snapshot), snapshot.transactions
    segment = groups.locate(snapshot.claims)[0][rows["claim"].to_numpy()]
    parts = (
        replace(snapshot, transactions=rows.filter(segment == number))
        for number in range(len(groups.segments))
    )
    return np.array([_reserve_by_origin(part, until).sum() for part in parts])


def _reserve_by_origin(snapshot: Snapshot, until: date | None) -> FloatArray:
    triangle = from_snapshot(snapshot, YEAR)
    size = len(triangle.ages)
    weight = np.pad(Future.of(snapshot, YEAR, size, until).weight, (1, size))
    return np.sum(project(triangle) * weight[np.maximum(triangle.calendar, 0)], axis=1)
