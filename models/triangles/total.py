"""Several triangles of one file, and their total."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray
from runoff.models.doubts import Doubt
from runoff.models.forecast import describe
from runoff.models.triangles.study import FORMAT, Study

MOST_NAMED = 3


@dataclass(frozen=True)
class Total:
    """Studies with the same seed and number of paths. `keys` has a row that names each."""

    keys: pl.DataFrame
    studies: tuple[Study, ...]
    method: str
    notes: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """Each triangle's name."""
        return [", ".join(key) for key in self.keys.iter_rows()]

    @cached_property
    def paths(self) -> FloatArray:
        """The reserves, triangles by paths.

        Each triangle's paths are those that it has alone. They are shuffled, since one seed would
        otherwise make the triangles move together.
        """
        rng = np.random.default_rng([self.studies[0].seed, len(self.studies)])
        return rng.permuted([study.reserves for study in self.studies], axis=1)

    @property
    def reserves(self) -> FloatArray:
        """The total reserve on each path."""
        return self.paths.sum(axis=0)

    @property
    def doubts(self) -> list[Doubt]:
        """One for each kind that any triangle has, naming those triangles."""
        by_code: dict[str, dict[str, str]] = {}
        for name, study in zip(self.names, self.studies, strict=True):
            for doubt in study.doubts:
                by_code.setdefault(doubt.code, {}).setdefault(name, doubt.text)
        return [Doubt(code, self._about(texts)) for code, texts in by_code.items()]

    def _about(self, texts: dict[str, str]) -> str:
        (first, text), *others = texts.items()
        if len(texts) == len(self.studies) and len(set(texts.values())) == 1:
            return text
        named = "; ".join(name for name, _ in others[:MOST_NAMED])
        more = f" and {len(others) - MOST_NAMED} more" if len(others) > MOST_NAMED else ""
        return f"{first}: {text}" + (f" Likewise {named}{more}." if others else "")

    def stacked(self, table: Callable[[Study], pl.DataFrame]) -> pl.DataFrame:
        """Each study's table, one below the other, after the columns that name it."""
        parts = [table(study) for study in self.studies]
        rows = np.repeat(np.arange(len(parts)), [part.height for part in parts])
        return self.keys[rows].hstack(pl.concat(parts, how="diagonal_relaxed"))

    def summary(self) -> dict[str, Any]:
        """The total, with each triangle's own summary under `triangles`."""
        keys = self.keys.to_dicts()
        each = [{"by": key} | s.summary() for key, s in zip(keys, self.studies, strict=True)]

        def column(name: str) -> FloatArray:
            return np.array([summary[name] for summary in each], dtype=np.float64)

        errors, one_year = (
            column("standard_error"),
            np.linalg.norm(column("one_year_standard_error")),
        )
        note = (
            "The total takes the triangles to be independent. If they moved as one, its standard "
            f"error would be {errors.sum():,.0f}."
        )
        return {
            "format": FORMAT,
            "method": self.method,
            "reserve": float(column("reserve").sum()),
            "standard_error": float(np.linalg.norm(errors)),
            "one_year_standard_error": None if np.isnan(one_year) else float(one_year),
            "latest": float(column("latest").sum()),
            "ultimate": float(column("ultimate").sum()),
            "quantiles": describe(self.reserves)["quantiles"],
            "paths": len(self.reserves),
            "seed": self.studies[0].seed,
            "doubts": [asdict(doubt) for doubt in self.doubts],
            "notes": [*self.notes, *[note] * bool(errors.sum() > errors.max())],
            "triangles": each,
        }
