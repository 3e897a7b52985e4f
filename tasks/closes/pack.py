"""A close with all that its pack shows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import polars as pl

from runoff.tasks.closes.analysis import PACK_FORMAT, Analysis, history_warnings
from runoff.tasks.closes.archive import Basis, Revision, published
from runoff.tasks.reserve.valuation import Valuation


@dataclass(frozen=True)
class Pack:
    """`previous` and `restatements` are None for a first close."""

    name: str
    revision: Revision
    basis: Basis
    valuation: Valuation
    analysis: Analysis
    previous: Revision | None
    restatements: pl.DataFrame | None

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The content of `pack.json`."""
        change, restated = self.analysis.change, self.restatements
        counted = None if restated is None else restated["change"].value_counts().sort("change")
        return {
            "format": PACK_FORMAT,
            "name": self.name,
            "as_of": self.revision.as_of.isoformat(),
            "revision": self.revision.number,
            "provisional": self.basis.version is None,
            "model": self.basis.recipe.name,
            "version": self.basis.version,
            "previous": self.previous and self.previous.label,
            "confidence": self.basis.committee.confidence,
            **self.analysis.figures(),
            "restatements": None if counted is None else dict(counted.rows()),
            "doubts": self.valuation.doubts,
            "warnings": self._warnings(),
            "notes": [*self.analysis.position.notes, *(change.notes if change else ())],
        }

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        """The tables that are too long for the page, by the name of their CSV file."""
        tables = {}
        if change := self.analysis.change:
            tables["experience.csv"] = change.by_claim
        if self.restatements is not None:
            tables["restatements.csv"] = self.restatements
        return tables

    def _warnings(self) -> list[str]:
        found: list[str] = []
        if self.previous and self.restatements is not None:
            found += history_warnings(self.restatements, self.previous.as_of)
        if rejected := self.valuation.validation.rejected.height:
            found.append(f"{rejected:,} row(s) are in quarantine and left out. See rejected.csv.")
        found += [
            f"The override of {row['claim_id'] or row['segment']} needs a look. {row['caution']}"
            for row in self.analysis.position.judgement.drop_nulls("caution").to_dicts()
        ]
        later = [each for each in published(self.revision.root) if each.as_of > self.revision.as_of]
        if later:
            found.append(
                f"{later[0].as_of} was closed before this revision, and does not open from it. "
                "Rerun the later months in order."
            )
        return found
