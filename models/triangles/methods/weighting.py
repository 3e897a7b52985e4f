"""A choice or weighting of methods by origin."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from runoff.data_contracts.errors import SettingsError
from runoff.models.arrays import FloatArray
from runoff.models.triangles.projection import Projection
from runoff.models.triangles.selection import find_label

# From each origin on, the weight of each method.
Weights = Mapping[str, Mapping[str, float]]


def shares_by_origin(
    weights: Weights, origins: tuple[str, ...], usual: str
) -> dict[str, FloatArray]:
    """Each method's share of each origin. Those before the first that is named go to `usual`."""
    starts = {_first_row(name, origins): each for name, each in weights.items()}
    if len(starts) < len(weights):
        raise SettingsError("Two of the weights start at the same origin. Keep one of them.")
    shares = {usual: np.ones(len(origins))}
    for start in sorted(starts):
        for each in shares.values():
            each[max(start, 0) :] = 0
        for method, weight in starts[start].items():
            share = shares.setdefault(method, np.zeros(len(origins)))
            share[max(start, 0) :] = weight / sum(starts[start].values())
    return {method: share for method, share in shares.items() if share.any()}


def weighted(members: Sequence[Projection], shares: Sequence[FloatArray]) -> Projection:
    """The weighted mean of projections of one shape.

    They rest on the same data, so their paths are paired in the order of their totals. Independent
    paths would make the range narrower for nothing.
    """

    def draw(paths: int, rng: np.random.Generator) -> FloatArray:
        cells = np.zeros((paths, *members[0].means.shape))
        for member, share in zip(members, shares, strict=True):
            drawn = member.draw(paths, rng)
            cells += drawn[drawn.sum(axis=(1, 2)).argsort()] * share[:, None]
        return rng.permutation(cells)

    means = np.einsum("moa,mo->oa", [member.means for member in members], shares)
    return Projection(means, np.full(means.shape, np.nan), draw)


def laid_out(member: Projection, timing: FloatArray, already: FloatArray) -> Projection:
    """Another triangle's projection, with its ultimates reached by this one's `timing`.

    `already` is by how much its latest totals exceed those of this triangle.
    """

    def spread(cells: FloatArray) -> FloatArray:
        return (cells.sum(axis=-1) + already)[..., None] * timing

    return Projection(spread(member.means), timing * np.nan, lambda n, r: spread(member.draw(n, r)))


def widened(member: Projection, ages: int) -> Projection:
    """The projection with an empty column for the tail, if it lacks one."""

    def pad(cells: FloatArray) -> FloatArray:
        return np.pad(cells, [(0, 0)] * (cells.ndim - 1) + [(0, ages - cells.shape[-1])])

    return replace(member, means=pad(member.means), draw=lambda n, r: pad(member.draw(n, r)))


def described(shares: Mapping[str, FloatArray], origins: tuple[str, ...]) -> str:
    """Which origins have which methods, in a sentence."""
    table = np.array(list(shares.values()))
    parts = []
    for row in np.flatnonzero(np.diff(table, prepend=-1.0).any(axis=0)):
        used = {name: share[row] for name, share in shares.items() if share[row]}
        names = (name if share == 1 else f"{share:.0%} {name}" for name, share in used.items())
        parts.append(f"from {origins[row]}, {' and '.join(names)}")
    return f"The methods are weighted by origin: {'; '.join(parts)}."


def _first_row(name: str, origins: tuple[str, ...]) -> int:
    """An origin's label, "all", or a number back from the newest, which is -1."""
    if name in origins:
        return origins.index(name)
    if name == "all":
        return -len(origins) - 10**6
    if name.startswith("-") and name[1:].isdecimal() and int(name):
        return len(origins) + int(name)
    return find_label(name, origins, "origin")
