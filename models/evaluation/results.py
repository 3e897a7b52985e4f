"""Many trials as tables: by case, and summed up by model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray
from runoff.models.evaluation.trial import Trial

NUMBERS = ("predicted", "actual", "percentage_error", "q05", "q95", "percentile", "crps")

_ERROR = pl.col("percentage_error")
_MEANS = {
    "cases": pl.len(),
    "mean_error": _ERROR.mean(),
    "mean_absolute_error": _ERROR.abs().mean(),
    "coverage_90": pl.col("actual").is_between(pl.col("q05"), pl.col("q95")).mean(),
    "mean_percentile": pl.col("percentile").mean(),
    "crps": pl.col("crps").mean(),
}


@dataclass(frozen=True)
class Results:
    """Each trial with its labels: `model`, and those of its case, such as `as_of`."""

    trials: Sequence[tuple[Mapping[str, Any], Trial]]

    @property
    def case(self) -> list[str]:
        """The labels that tell one case from another."""
        return [name for name in self.trials[0][0] if name != "model"]

    @property
    def is_backtest(self) -> bool:
        """Whether the cases are valuation dates, not generated portfolios."""
        return self.case == ["as_of"]

    @property
    def models(self) -> list[str]:
        """The models, in the order in which they were asked for."""
        return list(dict.fromkeys(labels["model"] for labels, _ in self.trials))

    @cached_property
    def labels(self) -> pl.DataFrame:
        """A row per trial."""
        return pl.DataFrame([dict(labels) for labels, _ in self.trials])

    @cached_property
    def comparisons(self) -> pl.DataFrame:
        """A row per trial, quantity and part. The error is in percent of the outcome."""
        scored = [
            (k, each) for k, (_, trial) in enumerate(self.trials) for each in trial.comparisons
        ]
        schema = {"quantity": pl.String, "part": pl.String} | dict.fromkeys(NUMBERS, pl.Float64)
        table = pl.DataFrame([each.model_dump() for _, each in scored], schema)
        actual = pl.col("actual")
        error = pl.when(actual != 0).then(100 * (pl.col("predicted") - actual) / actual.abs())
        rows = pl.Series([k for k, _ in scored], dtype=pl.UInt32)
        return self.labels[rows].hstack(table.with_columns(percentage_error=error))

    @cached_property
    def main(self) -> pl.DataFrame:
        """A row per trial, for its main amount. One that failed has no numbers, and its reason."""
        keys = self.labels.columns
        first = self.comparisons.unique(keys, keep="first", maintain_order=True)
        message = pl.Series([trial.failure for _, trial in self.trials], dtype=pl.String)
        return self.labels.join(first, on=keys, how="left", maintain_order="left").select(
            *keys,
            *NUMBERS,
            "part",
            status=pl.when(message.is_null()).then(pl.lit("ok")).otherwise(pl.lit("failed")),
            message=message,
        )

    @property
    def failures(self) -> pl.DataFrame:
        """The trials that failed."""
        return self.main.filter(status="failed").select(*self.labels.columns, "message")

    @cached_property
    def ranking(self) -> pl.DataFrame:
        """Models by mean CRPS, best first, on the cases that every working model scored.

        Where cases differ in size, each is scaled by its outcome, or the largest would decide.
        """
        scored = self.main.filter(status="ok")
        shared = scored.filter(pl.len().over(self.case) == pl.col("model").n_unique())
        relative = (
            100 * pl.col("crps") / pl.when(pl.col("actual") != 0).then(pl.col("actual").abs())
        )
        means = shared.group_by("model", maintain_order=True).agg(
            **_MEANS, relative_crps=relative.mean()
        )
        failed = self.main.group_by("model", maintain_order=True).agg(
            failed=(pl.col("status") == "failed").sum()
        )
        table = failed.join(means, on="model", how="left", maintain_order="left")
        table = table.sort("relative_crps", "crps", nulls_last=True, maintain_order=True)
        return table.select(pl.exclude("failed"), "failed").with_columns(
            pl.col("cases").fill_null(0)
        )

    def summary(self, *within: str) -> pl.DataFrame:
        """Mean scores by model, quantity and part, within these labels."""
        keys = (*within, "quantity", "part", "model")
        means = self.comparisons.group_by(keys, maintain_order=True).agg(**_MEANS)
        return means.sort(keys[:-1], maintain_order=True)

    @cached_property
    def claim_scores(self) -> pl.DataFrame:
        """A row per trial of a claim-level model."""
        rows = [
            {**labels, **trial.claim_scores} for labels, trial in self.trials if trial.claim_scores
        ]
        return pl.DataFrame(rows, infer_schema_length=None) if rows else self.labels.clear()

    @property
    def claim_summary(self) -> pl.DataFrame:
        """The claim scores, averaged over the cases."""
        return self.claim_scores.drop(self.case).group_by("model", maintain_order=True).mean()

    def claim_percentiles(self, model: str) -> FloatArray | None:
        """The share of a model's claims at or under each of equally spaced percentiles."""
        counts = [t.claim_percentiles for labels, t in self.trials if labels["model"] == model]
        total = np.sum([each for each in counts if each], axis=0)
        return np.append(0, total.cumsum() / total.sum()) if total.any() else None
