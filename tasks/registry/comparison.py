"""A challenger beside the champion: the evidence on which a reviewer decides."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from runoff.models.catalogue import Recipe
from runoff.models.committee.movement import reserves
from runoff.models.forecast import Forecast, describe
from runoff.tasks.backtest.page import calibration_figure, errors_over_time
from runoff.tasks.backtest.publishing import Evaluation
from runoff.tasks.platform import tracking
from runoff.tasks.platform.files import csv_text
from runoff.tasks.registry.history import Event
from runoff.tasks.reports import charts
from runoff.tasks.reports.pages import render

FORMAT = 1
COMPARISON_FILES = ("comparison.html", "comparison.json", "backtest.csv")
STANDARD = "Rival: standard"


@dataclass(frozen=True)
class Comparison:
    """`recipes` holds the champion's, or the benchmark's, and then the challenger's.

    In a first review, `standard` is the rival's forecast, and the back-test holds it too.
    """

    submission: Event
    champion: int | None
    recipes: Mapping[str, Recipe]
    evaluation: Evaluation
    before: Forecast
    after: Forecast
    standard: Forecast | None = None

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The content of `comparison.json`."""
        old, new = reserves(self.before), reserves(self.after)
        before, after = describe(self.before.total.reserve), describe(self.after.total.reserve)
        standard = self.standard and {"reserve": describe(self.standard.total.reserve)}
        was, now = (each.model_dump(mode="json") for each in self.recipes.values())
        return {
            "format": FORMAT,
            "name": self.submission.name,
            "version": self.submission.version,
            "champion": self.champion,
            "as_of": self.after.as_of.isoformat(),
            "reserve": {"before": before, "after": after, "effect": after["mean"] - before["mean"]},
            "segments": [{"segment": k, "before": old[k], "after": new[k]} for k in new],
            **self._against(next(iter(self.recipes))),
            "standard": standard and standard | self._against(STANDARD),
            "changes": list(_changes(was, now)),
            "backtest": self.evaluation.summary(),
        }

    def _against(self, rival: str) -> dict[str, int]:
        _, challenger = self.recipes
        scored = self.evaluation.results.main.filter(status="ok")
        both = scored.filter(model=rival).join(scored.filter(model=challenger), on="as_of")
        won = both.filter(pl.col("crps_right") < pl.col("crps"))
        return {"dates_shared": both.height, "dates_won": won.height}


def _changes(before: Any, after: Any, setting: str = "") -> Iterator[dict[str, str]]:
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before | after:
            yield from _changes(before.get(key), after.get(key), f"{setting}.{key}".lstrip("."))
    elif before != after:
        texts = ("" if each is None else json.dumps(each).strip('"') for each in (before, after))
        yield dict(zip(("setting", "before", "after"), (setting, *texts), strict=True))


def publish_comparison(comparison: Comparison, out: Path) -> None:
    """Write the folder. It takes its place only once MLflow holds its copy."""
    summary, results = comparison.summary, comparison.evaluation.results
    page = render(
        "comparison.html",
        run=summary,
        is_pooled=comparison.before.claims is None or comparison.after.claims is None,
        submission=comparison.submission,
        error_chart=errors_over_time(results),
        calibration_chart=charts.embed(calibration_figure(results)),
        failures=results.failures.to_dicts(),
    )
    texts = {
        "comparison.html": page,
        "comparison.json": json.dumps(summary, indent=2, default=str),
        "backtest.csv": csv_text(results.main),
    }
    with tracking.publishing(out, COMPARISON_FILES, texts):
        tracking.log_parameters(comparison.evaluation.facts)
        tracking.log_metrics({"effect_on_reserve": summary["reserve"]["effect"]})
        for role, label in zip(("champion", "challenger"), comparison.recipes, strict=True):
            scores = results.ranking.filter(model=label).drop("model").row(0, named=True)
            tracking.log_metrics({f"{role}.{name}": score for name, score in scores.items()})
