"""One valuation with its evidence, and the tables that its outputs share."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from runoff.data_contracts.contract.validation import Validation
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, sums_by
from runoff.models.evaluation.self_check import SelfCheck
from runoff.models.evaluation.verdict import check_exhibit, doubts_of
from runoff.models.exhibit import Exhibit
from runoff.models.forecast import CLAIM_STATISTICS, Forecast, Simulation, describe
from runoff.models.model import FittedModel
from runoff.models.triangles.chain_ladder import chain_ladder_of_segments, yearly_chain_ladder
from runoff.models.triangles.standard.rival import yearly_standard
from runoff.tasks.platform.version import code_version

SUMMARY_FORMAT = 1
STAGES = ("read", "validate", "features", "fit", "simulate", "check", "report")
MOST_SEGMENT_TRIANGLES = 100


@dataclass(frozen=True)
class Valuation:
    """A forecast, and all that it came from. `seconds` goes on filling until the run ends."""

    validation: Validation
    snapshot: Snapshot
    data_hash: str
    model: FittedModel
    simulation: Simulation
    forecast: Forecast
    self_check: SelfCheck
    seconds: Mapping[str, float]
    run_id: str | None = None

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What the contract found in the data."""
        return tuple(self.validation.warnings(self.snapshot.as_of))

    @cached_property
    def chain_ladder(self) -> FloatArray:
        """The yearly paid chain ladder, by segment and accident year, for comparison."""
        return yearly_chain_ladder(self.snapshot, self.simulation.until)

    @cached_property
    def _standard_or_failure(self) -> FloatArray | str:
        try:
            reserves = yearly_standard(self.snapshot, self.simulation.until)
        except Exception as error:  # A figure for comparison must never cost the reserve.
            return f"{type(error).__name__}: {error}"
        return reserves if np.isfinite(reserves).all() else "its reserve is not finite"

    @property
    def standard(self) -> FloatArray | None:
        """The rival, `standard`, by segment and accident year. None if it could not be made."""
        found = self._standard_or_failure
        return None if isinstance(found, str) else found

    @cached_property
    def exhibits(self) -> tuple[Exhibit, ...]:
        """The self-check and the forecast's own exhibits, then the diagnostics of each fit."""
        diagnostics = (each for part in self.model.components.values() for each in part.exhibits())
        return (check_exhibit(self.self_check), *self.forecast.exhibits, *diagnostics)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What the reader should know of the estimate."""
        notes = self.forecast.notes
        if isinstance(failure := self._standard_or_failure, str):
            notes += (f"The comparison with standard is left out ({failure}).",)
        if self.simulation.treaty is None or self.forecast.ceded:
            return notes
        unsplit = (
            f'The reserve is gross only: "{self.model.recipe.name}" does not simulate single '
            "claims, so [reinsurance] cannot be applied. Choose one that does, such as --model odm."
        )
        return (unsplit, *notes)

    @cached_property
    def doubts(self) -> list[dict[str, str]]:
        """The reasons not to rely on the reserve, as `summary.json` lists them."""
        return [asdict(each) for each in (*self.forecast.doubts, *doubts_of(self.self_check))]

    @property
    def claims(self) -> pl.DataFrame:
        """The table of `claims.csv`. A triangle method leaves the reserves empty."""
        if self.forecast.claims is not None and self.forecast.ceded:
            ceded = pl.lit(self.forecast.ceded.claims)
            return self.forecast.claims.with_columns(
                ceded_mean=ceded, net_mean=pl.col("reserve_mean") - ceded
            )
        if self.forecast.claims is not None:
            return self.forecast.claims
        known = self.snapshot.claims.select("claim_id", "paid_to_date", "case_reserve")
        return known.with_columns(pl.lit(None, pl.Float64).alias(n) for n in CLAIM_STATISTICS)

    @cached_property
    def claims_in_full(self) -> pl.DataFrame:
        """`claims`, with what a reader needs to recognise each, largest reserve first."""
        known = self.snapshot.claims.select(
            "claim_id",
            "segment",
            "accident_date",
            status=pl.when("is_open").then(pl.lit("open")).otherwise(pl.lit("closed")),
        )
        whole = known.hstack(self.claims.drop("claim_id"))
        return whole.sort("reserve_mean", descending=True, nulls_last=True, maintain_order=True)

    @cached_property
    def by_segment(self) -> pl.DataFrame:
        """The reserve and its comparisons, a row per segment."""
        table = self._split("segment", self.forecast.groups.segments, axis=0)
        segment_ladder = table["chain_ladder"].to_numpy() if table.height == 1 else None
        if 1 < table.height <= MOST_SEGMENT_TRIANGLES:
            segment_ladder = chain_ladder_of_segments(self.snapshot, self.simulation.until)
        return table.with_columns(own_chain_ladder=pl.lit(segment_ladder, pl.Float64))

    @cached_property
    def by_accident_year(self) -> pl.DataFrame:
        """The reserve and its comparisons, a row per (fiscal) accident year."""
        groups = self.forecast.groups
        names = tuple(
            str(year) if groups.fiscal_year_start == 1 else f"{year}/{(year + 1) % 100:02}"
            for year in groups.accident_years
        )
        table = self._split("accident_year", names, axis=1)
        return table.with_columns(ultimate=pl.col("paid_to_date") + pl.col("reserve"))

    def _split(self, title: str, names: tuple[str, ...], axis: int) -> pl.DataFrame:
        claims, forecast = self.snapshot.claims, self.forecast
        group = forecast.groups.locate(claims)[axis]

        def summed(column: str) -> FloatArray:
            return sums_by(
                group, claims[column].cast(pl.Float64).fill_null(0).to_numpy(), len(names)
            )

        means = {
            name: None if part is None else part.by_year.sum(axis=1 - axis).mean(axis=1)
            for name, part in forecast.parts.items()
        }
        totals = forecast.total.by_year.sum(axis=1 - axis)
        amounts = {
            "paid_to_date": summed("paid_to_date"),
            "rbns": means["rbns"],
            "ibnr": means["ibnr"],
            "reserve": means["total"],
            "sd": totals.std(axis=1, ddof=1),
            "q05": np.quantile(totals, 0.05, axis=1),
            "q95": np.quantile(totals, 0.95, axis=1),
            "chain_ladder": self.chain_ladder.sum(axis=1 - axis),
            "case_reserves": None
            if self.snapshot.case_reserves is None
            else summed("case_reserve"),
        }
        if split := forecast.reinsurance:
            amounts |= {
                name: split[name]["total"].sum(axis=1 - axis).mean(axis=1)
                for name in ("ceded", "net")
            }
        amounts["standard"] = None if self.standard is None else self.standard.sum(axis=1 - axis)
        return pl.DataFrame(
            {title: names, "open_claims": summed("is_open").astype(int)}
        ).with_columns(
            pl.lit(values, dtype=pl.Float64).alias(name) for name, values in amounts.items()
        )

    def _reinsurance(self) -> dict[str, Any] | None:
        treaty, split = self.simulation.treaty, self.forecast.reinsurance
        if not (treaty and split):
            return None
        return {
            "deductible": treaty.deductible,
            "limit": treaty.limit,
            "ceded_to_date": float(
                treaty.ceded(self.snapshot.claims["paid_to_date"].to_numpy()).sum()
            ),
        } | {
            basis: {name: describe(part.sum(axis=(0, 1))) for name, part in parts.items()}
            for basis, parts in split.items()
        }

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        snapshot, forecast, recipe = self.snapshot, self.forecast, self.model.recipe
        counts, until = forecast.ibnr_count, self.simulation.until
        return {
            "format": SUMMARY_FORMAT,
            "as_of": snapshot.as_of.isoformat(),
            "model": recipe.name,
            "seed": self.simulation.seed,
            "paths": self.simulation.paths,
            "doubts": self.doubts,
            "claims": {
                "reported": snapshot.claims.height,
                "open": int(snapshot.claims["is_open"].sum()),
            },
            "paid_to_date": round(snapshot.paid_to_date, 6),
            "case_reserves": snapshot.case_reserves and round(snapshot.case_reserves, 6),
            "reserve": {
                name: None if part is None else describe(part.reserve)
                for name, part in forecast.parts.items()
            },
            "ibnr_count": None
            if counts is None
            else {"mean": float(counts.mean()), "sd": float(counts.std(ddof=1))},
            "seconds": {stage: round(self.seconds.get(stage, 0.0), 3) for stage in STAGES},
            "reinsurance": self._reinsurance(),
            "until": until and until.isoformat(),
            "counts": None if counts is None else recipe.counts,
            "grid": recipe.grid,
            "chain_ladder": float(self.chain_ladder.sum()),
            "standard": None if self.standard is None else float(self.standard.sum()),
            "tail_share": forecast.tail_share,
            "self_check": self.self_check.model_dump(
                mode="json", exclude={"reserve", "tail_share"}
            ),
            "segments": self.by_segment.to_dicts(),
            "accident_years": self.by_accident_year.to_dicts(),
            "reconciliation": self.validation.reconcile(snapshot.as_of).as_dict(),
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "data_hash": self.data_hash,
            "code_version": code_version(),
            "mlflow_run_id": self.run_id,
        }
