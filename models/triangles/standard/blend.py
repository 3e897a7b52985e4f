"""The robust mean of the members, and the record of what each gave."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from runoff.models.arrays import FloatArray, ratio
from runoff.models.triangles.standard.members import Member

# A member loses weight once it is further from the mean than this share of the typical reserve.
TOLERANCE = 0.15
ROUNDS = 30


@dataclass(frozen=True)
class Blend:
    """The members' reserves and weights, and the expected payments that they make together.

    `reserves` and `weights` are members by origins by two parts: up to the last age, and after it.
    The parts are weighed apart, so that the choice of a tail changes nothing before it.
    """

    names: tuple[str, ...]
    reserves: FloatArray
    weights: FloatArray
    means: FloatArray

    @classmethod
    def of(cls, members: list[Member]) -> "Blend":
        """Weigh the members in each origin. One with nothing to say of it takes their mean."""
        means = np.array([member.means for member in members])
        credibility = np.array([member.credibility for member in members])
        is_silent = credibility[..., None] == 0
        means = np.where(is_silent, means.mean(axis=0, where=~is_silent), means)
        reserves = np.stack([means[..., :-1].sum(axis=2), means[..., -1]], axis=2)
        weights = robust_weights(reserves, credibility[..., None])
        by_age = np.repeat(weights, (means.shape[2] - 1, 1), axis=2)
        names = tuple(member.name for member in members)
        return cls(names, reserves, weights, (by_age * means).sum(axis=0))

    @property
    def overall_weights(self) -> FloatArray:
        """Each member's weights, averaged by the size of the reserves that they make."""
        size = np.abs((self.weights * self.reserves).sum(axis=0))
        size = size if size.any() else np.ones(size.shape)
        return (self.weights * size).sum(axis=(1, 2)) / size.sum()

    @property
    def disagreement(self) -> float:
        """The weighted mean distance of the members' total reserves from that of the blend."""
        return float(self.overall_weights @ abs(self.reserves.sum(axis=(1, 2)) - self.means.sum()))

    def negated(self) -> "Blend":
        """The blend with the sign of every amount turned."""
        return replace(self, reserves=0.0 - self.reserves, means=0.0 - self.means)

    def rows(self, latest: FloatArray) -> list[dict[str, Any]]:
        """Each member's result and weight, given each origin's amount to date."""
        return [
            {
                "member": name,
                "weight": float(weight),
                "reserve": float(reserves.sum()),
                "ultimate": float((latest + reserves).sum()),
                "ultimate_by_origin": (latest + reserves).tolist(),
            }
            for name, weight, reserves in zip(
                self.names, self.overall_weights, self.reserves.sum(axis=2), strict=True
            )
        ]


def robust_weights(values: FloatArray, credibility: FloatArray) -> FloatArray:
    """The weights, along the first axis, of the mean that has the least pseudo-Huber loss.

    It is the plain mean of values that agree, and nears their median as they part. The loss is
    convex, so the mean never jumps.
    """
    scale = TOLERANCE * np.median(np.abs(values), axis=0) + 1e-6 * np.abs(values).max(axis=0)
    centre = np.median(values, axis=0)
    for _ in range(ROUNDS):
        weights = credibility / np.hypot(1, ratio(values - centre, scale))
        weights /= weights.sum(axis=0)
        centre = (weights * values).sum(axis=0)
    return weights
