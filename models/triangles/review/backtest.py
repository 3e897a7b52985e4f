"""Methods fitted without a triangle's last diagonals, and scored on what those show."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from runoff.data_contracts.errors import ModelError
from runoff.models.arrays import BoolArray, FloatArray
from runoff.models.forecast import Simulation
from runoff.models.scores import crps
from runoff.models.triangles.bundle import Bundle
from runoff.models.triangles.methods.catalogue import estimate
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.projection import simulate
from runoff.models.triangles.triangle import Triangle

FEWEST_ORIGINS = 3
USUAL_YEARS = 3


def usual_holdouts(triangle: Triangle) -> list[int]:
    """The diagonals after the newest origin's own period, if any; or else 1, 2 and 3 years'."""
    later = int(triangle.latest_age[-1]) + 1 - triangle.ages_an_origin
    return [later] if later > 0 else [n * triangle.ages_a_year for n in range(1, USUAL_YEARS + 1)]


@dataclass(frozen=True)
class Holdout:
    """A bundle as it stood earlier, and the `actual` development since, within its ages.

    `cells` marks that development, and `rows` the origins that had begun.
    """

    bundle: Bundle
    rows: BoolArray
    cells: BoolArray
    actual: float

    @classmethod
    def of(cls, bundle: Bundle, diagonals: int) -> "Holdout | None":
        """None where too little is left to fit, or nothing to score."""
        now = bundle.triangle
        was_known = now.calendar <= -diagonals
        rows = (np.isfinite(now.cumulative) & was_known).sum(axis=1) > 0
        if rows.sum() < FEWEST_ORIGINS:
            return None
        then = now.earlier(diagonals)
        window = np.s_[rows, : len(then.ages)]

        def cut(other: Triangle | None) -> Triangle | None:
            if other is None or other is now:
                return other and then
            return replace(then, cumulative=np.where(was_known, other.cumulative, np.nan)[window])

        since = replace(then, cumulative=now.cumulative[window])
        cells = then.future & ~since.future
        if not cells.any():
            return None
        earlier = Bundle(
            then,
            paid=cut(bundle.paid),
            incurred=cut(bundle.incurred),
            reported_counts=cut(bundle.reported_counts),
            closed_counts=cut(bundle.closed_counts),
            premium=None if bundle.premium is None else bundle.premium[rows],
        )
        return cls(earlier, rows, cells, float((since.latest - then.latest).sum()))

    def score(
        self, method: str, options: TriangleOptions, simulation: Simulation
    ) -> dict[str, float]:
        """The method's forecast of that development, and the outcome's place among its paths."""

        def held_out(cells: FloatArray) -> list[FloatArray]:
            return [(cells[..., : self.cells.shape[1]] * self.cells).sum(axis=(1, 2))]

        result = estimate(method, self.bundle, options)
        if replace(self.bundle, triangle=result.triangle).kind != self.bundle.kind:
            raise ModelError(f"{method} forecasts payments, so test it on the paid amounts.")
        (paths,) = simulate(result.projection, simulation.paths, simulation.seed, held_out)
        low, high = np.quantile(paths, (0.05, 0.95))
        is_tied = np.isclose(paths, self.actual, rtol=1e-9, atol=0)
        return {
            "forecast": float(paths.mean()),
            "q05": float(low),
            "q95": float(high),
            "percentile": float(np.where(is_tied, 0.5, paths < self.actual).mean()),
            "crps": crps(paths, self.actual),
        }


def ranking(scores: pl.DataFrame, case: Sequence[str]) -> pl.DataFrame:
    """A row for each method, best first by its mean rank in CRPS. `case` names a hold-out.

    Each case counts alike in that rank, whatever its size, and a method that failed comes last.
    """
    actual, percentile = pl.col("actual"), pl.col("percentile")
    miss = pl.col("forecast") - actual
    size = actual.abs().filter(miss.is_not_null()).sum()
    ordered, count = percentile.drop_nulls().sort(), percentile.count()
    above = pl.int_range(1, count + 1) / count - ordered
    # Rounded, so that methods that agree but for the last digits share a rank.
    place = pl.col("crps").round_sig_figs(9).fill_null(np.inf).rank().over(case)
    table = (
        scores.with_columns(_place=place)
        .group_by("method", maintain_order=True)
        .agg(
            cases=count,
            mean_rank=pl.col("_place").mean(),
            median_absolute_error=(miss / actual).abs().filter(actual != 0).median(),
            bias=pl.when(size > 0).then(miss.sum() / size),
            crps=pl.when(size > 0).then(pl.col("crps").sum() / size),
            coverage=percentile.is_between(0.05, 0.95).mean(),
            ks=pl.max_horizontal(above.max(), 1 / count - above.min()),
        )
    )
    return table.sort("mean_rank", "crps", maintain_order=True, nulls_last=True)
