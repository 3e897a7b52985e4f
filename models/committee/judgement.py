"""Overrides of the model's reserve, each kept beside the figure that it replaces."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from runoff.data_contracts.errors import SettingsError, suggest
from runoff.data_contracts.ledger import Snapshot
from runoff.models.committee.movement import reserves
from runoff.models.committee.options import Override
from runoff.models.forecast import Forecast

SCHEMA = pl.Schema(
    dict.fromkeys(("claim_id", "segment"), pl.String)
    | dict.fromkeys(("model", "booked", "effect"), pl.Float64)
    | dict.fromkeys(("author", "reason", "caution"), pl.String)
)
_WHERE = "[[committee.overrides]]"


def check_overrides(overrides: Sequence[Override], snapshot: Snapshot) -> None:
    """Refuse overrides in force that name nothing on file, or the same thing twice."""
    segments = snapshot.claims["segment"].unique().sort().to_list()
    for subject, count in Counter(each.subject for each in overrides).items():
        if count > 1:
            raise SettingsError(
                f"{_WHERE}: {subject} has {count} overrides in force on {snapshot.as_of}. "
                "Remove one, or end it with until."
            )
    for each in overrides:
        if each.segment is not None and each.segment not in segments:
            raise SettingsError(
                f"{_WHERE}: there is no {each.subject}. {suggest(each.segment, segments)}"
            )
        if each.claim is not None and each.claim not in snapshot.claims["claim_id"]:
            raise SettingsError(
                f"{_WHERE}: {each.subject} is not on file at {snapshot.as_of}. Correct the id, "
                "or start the override later with since."
            )


def apply_overrides(
    overrides: Sequence[Override], snapshot: Snapshot, forecast: Forecast
) -> pl.DataFrame:
    """A row per override. Claims go first, so that a segment's figure is final."""
    modelled = reserves(forecast)
    rows = [_of_claim(each, snapshot, forecast) for each in overrides if each.claim is not None]
    for each in overrides:
        if each.segment is not None:
            of_claims = sum(row["effect"] for row in rows if row["segment"] == each.segment)
            paid = snapshot.claims.filter(segment=each.segment)["paid_to_date"].to_numpy()
            model = modelled[each.segment]
            effect = _effect(each, model + of_claims, float(np.sum(paid)))
            rows.append(_row(each, each.segment, model, model + of_claims + effect, effect))
    return pl.DataFrame(rows, SCHEMA)


def effects(judgement: pl.DataFrame) -> dict[str, float]:
    """What the overrides add to each segment's reserve."""
    totals: dict[str, float] = defaultdict(float)
    for segment, effect in judgement.select("segment", "effect").iter_rows():
        totals[segment] += effect
    return dict(totals)


def _of_claim(override: Override, snapshot: Snapshot, forecast: Forecast) -> dict[str, Any]:
    claim = snapshot.claims.filter(claim_id=override.claim).row(0, named=True)
    model = None if forecast.claims is None else forecast.claims["reserve_mean"][claim["claim"]]
    if model is None and override.adjustment is None:
        raise SettingsError(
            f"{_WHERE}: a triangle method has no reserve for {override.subject} to replace. "
            "Give an adjustment, which is added to the segment's reserve."
        )
    effect = _effect(override, model or 0.0, claim["paid_to_date"])
    row = _row(override, claim["segment"], model, None if model is None else model + effect, effect)
    return row if claim["is_open"] else row | {"caution": "The claim is closed."}


def _effect(override: Override, before: float, paid: float) -> float:
    if override.ultimate is not None:
        return override.ultimate - paid - before
    return (override.adjustment or 0.0) if override.reserve is None else override.reserve - before


def _row(
    override: Override, segment: str, model: float | None, booked: float | None, effect: float
) -> dict[str, Any]:
    return {
        "claim_id": override.claim,
        "segment": segment,
        "model": model,
        "booked": booked,
        "effect": effect,
        "author": override.author,
        "reason": override.reason,
        "caution": "The booked reserve is negative." if (booked or 0) < 0 else None,
    }
