"""A triangle's reserve by origin, with its range and the tables that explain it."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray, ratio
from runoff.models.doubts import Doubt
from runoff.models.forecast import Simulation, describe
from runoff.models.triangles.bundle import Bundle
from runoff.models.triangles.doubts import triangle_doubts
from runoff.models.triangles.methods.catalogue import Estimate, estimate
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.projection import simulate
from runoff.models.triangles.standard.method import on_payments

FORMAT = 1


@dataclass(frozen=True)
class Study:
    """An estimate and its simulated development, paths by origins.

    `held` is the part of each origin's latest total that is still unpaid: the case reserves of an
    incurred triangle. It counts towards the reserve. `bundle` is what was read beside the triangle.
    """

    estimate: Estimate
    development: FloatArray
    held: FloatArray
    seed: int
    notes: tuple[str, ...]
    doubts: tuple[Doubt, ...] = ()
    bundle: Bundle | None = None
    options: TriangleOptions | None = None

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        simulation: Simulation,
        held: FloatArray | None = None,
        notes: tuple[str, ...] = (),
    ) -> "Study":
        """Simulate the estimate's future."""
        projection = estimate.projection
        said = [*notes, *projection.notes]
        (paths,) = simulate(
            projection, simulation.paths, simulation.seed, lambda c: [c.sum(axis=2)], said.append
        )
        held = np.zeros(paths.shape[1]) if held is None else held
        return cls(estimate, paths, held, simulation.seed, tuple(said))

    @property
    def reserves(self) -> FloatArray:
        """The total reserve on each path."""
        return self.development.sum(axis=1) + self.held.sum()

    @property
    def by_origin(self) -> pl.DataFrame:
        """A row per origin."""
        triangle, projection = self.estimate.triangle, self.estimate.projection
        mean = projection.means.sum(axis=1) if projection.centred else self.development.mean(axis=0)
        errors, one_year = projection.errors, projection.one_year
        spread = errors.by_origin if errors else self.development.std(axis=0, ddof=1)
        return pl.DataFrame({"origin": triangle.origins}).with_columns(
            latest=triangle.latest,
            ultimate=triangle.latest + mean,
            reserve=mean + self.held,
            standard_error=spread,
            one_year_standard_error=pl.lit(one_year and one_year.by_origin, pl.Float64),
        )

    @property
    def factors(self) -> pl.DataFrame:
        """A row per step in age: the chain ladder's average, and the factor that is applied.

        Where a method's factors differ by origin, they are averaged by volume.
        """
        pattern, means = self.estimate.pattern, self.estimate.projection.means
        triangle = self.estimate.triangle.with_ages(means.shape[1])
        whole = triangle.complete[:, None].copy()
        whole[-1] &= triangle.part is None
        means = means * whole
        before = (triangle.latest[:, None] * whole + means.cumsum(axis=1))[:, :-1]
        growth, volume = means[:, 1:].sum(axis=0), (before * triangle.future[:, 1:]).sum(axis=0)
        ages = triangle.ages
        return pl.DataFrame(
            {
                "from_age": pl.Series(ages[:-1], dtype=pl.String),
                "to_age": pl.Series(ages[1:], dtype=pl.String),
                "links": pattern.links.sum(axis=0),
                "average": np.where(pattern.links.any(axis=0), pattern.averages, np.nan),
                "applied": np.where(volume > 0, 1 + ratio(growth, volume), pattern.factors),
            }
        ).fill_nan(None)

    def summary(self) -> dict[str, Any]:
        """The result as `runoff triangle --json` prints it."""
        projection, table = self.estimate.projection, self.by_origin
        drawn, blend = describe(self.reserves), self.estimate.blend
        return {
            "format": FORMAT,
            "method": self.estimate.method,
            "reserve": float(table["reserve"].sum()),
            "standard_error": projection.errors.total if projection.errors else drawn["sd"],
            "one_year_standard_error": projection.one_year and projection.one_year.total,
            "latest": float(table["latest"].sum()),
            "ultimate": float(table["ultimate"].sum()),
            "quantiles": drawn["quantiles"],
            "paths": len(self.development),
            "seed": self.seed,
            "by_origin": table.to_dicts(),
            "factors": self.factors.to_dicts(),
            "tail": self.estimate.pattern.tail,
            "error_incidence": self.estimate.ranking or None,
            "members": blend and blend.rows(self.estimate.triangle.latest),
            "doubts": [asdict(doubt) for doubt in self.doubts],
            "notes": list(self.notes),
        }


def study_bundle(
    method: str,
    bundle: Bundle,
    options: TriangleOptions,
    simulation: Simulation,
    held: FloatArray | None = None,
    notes: tuple[str, ...] = (),
    doubts: tuple[Doubt, ...] = (),
) -> Study:
    """Estimate, simulate and check. `notes` and `doubts` are those from reading the data."""
    if method == "standard":
        bundle, held = on_payments(bundle), None
    study = Study.of(estimate(method, bundle, options), simulation, held, notes)
    found = triangle_doubts(study.estimate, options, study.development.sum(axis=1))
    return replace(study, doubts=(*doubts, *found), bundle=bundle, options=options)
