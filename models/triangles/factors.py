"""The arithmetic of development factors."""

import numpy as np

from runoff.models.arrays import FloatArray, ratio
from runoff.models.triangles.triangle import Triangle


def link_volumes(triangle: Triangle) -> tuple[FloatArray, FloatArray]:
    """The totals before and after each step in age, over the origins that have made the step."""
    cells, links = triangle.cumulative, triangle.links
    before, after = cells[:, :-1] * triangle.credit, cells[:, 1:] * triangle.credit
    return before.sum(axis=0, where=links), after.sum(axis=0, where=links)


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
