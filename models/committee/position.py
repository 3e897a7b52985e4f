"""The reserve that is booked, with its discount, its risk adjustment and its spread."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, ratio
from runoff.models.catalogue import Recipe
from runoff.models.committee import risk
from runoff.models.committee.judgement import apply_overrides, effects
from runoff.models.committee.movement import cents
from runoff.models.committee.options import Committee
from runoff.models.forecast import Forecast

FEWEST_IN_TAIL = 20


@dataclass(frozen=True)
class Position:
    """`segments` ends with a row for the whole, and `booked` holds that reserve on each path."""

    segments: pl.DataFrame
    judgement: pl.DataFrame
    measures: pl.DataFrame
    one_year: dict[str, Any]
    booked: FloatArray
    notes: tuple[str, ...]

    @property
    def total(self) -> dict[str, float]:
        """The figures of the whole portfolio."""
        return self.segments.drop("segment").row(-1, named=True)


def position(
    committee: Committee, recipe: Recipe, snapshot: Snapshot, forecast: Forecast
) -> Position:
    """Judgement shifts every path alike, and is discounted like the rest of its segment."""
    judgement = apply_overrides(committee.overrides, snapshot, forecast)
    names, modelled = forecast.groups.segments, forecast.total.by_year.sum(axis=1)
    shift = np.array([effects(judgement).get(name, 0.0) for name in names])
    discount = risk.discounts(forecast, committee.yield_curve)
    rate = np.clip(ratio(discount.mean(axis=1), modelled.mean(axis=1)), -1, 1)
    discount += (shift * rate)[:, None]
    booked = modelled + shift[:, None]
    discounted = booked - discount

    parts = (modelled.mean(axis=1), shift, discount.mean(axis=1))
    model, judged, discounts = (_with_total([cents(value) for value in part]) for part in parts)
    whole = discounted.sum(axis=0)
    margins = [
        risk.value_at_risk(paths, committee.confidence) - paths.mean()
        for paths in (*discounted, whole)
    ]
    margin = np.array([cents(max(each, 0)) for each in margins])
    amounts = {
        "model": model,
        "judgement": judged,
        "booked": model + judged,
        "discount": -discounts,
        "discounted": model + judged - discounts,
        "risk_adjustment": margin,
        "with_risk_adjustment": model + judged - discounts + margin,
    }
    segments = pl.DataFrame({"segment": [*names, None]} | {k: v / 100 for k, v in amounts.items()})

    emergence = risk.emergence(recipe, snapshot)
    losses = emergence.losses(booked.sum(axis=0))
    samples = {"undiscounted": booked.sum(axis=0), "discounted": whole, "one_year": losses}
    measures = pl.DataFrame(
        {"level": level}
        | {f"var_{name}": risk.value_at_risk(each, level) for name, each in samples.items()}
        | {f"tvar_{name}": risk.tail_value_at_risk(each, level) for name, each in samples.items()}
        for level in sorted({*committee.levels, committee.confidence})
    )
    one_year = {
        "standard_error": float(losses.std(ddof=1)),
        "var_995": risk.value_at_risk(losses, risk.SOLVENCY_LEVEL),
        "share": emergence.share,
        "merz_wuthrich": emergence.merz_wuthrich if emergence.is_known else None,
        "mack": emergence.mack if emergence.is_known else None,
    }
    notes = _notes(committee, emergence, margins[-1], len(whole))
    return Position(segments, judgement, measures, one_year, samples["undiscounted"], notes)


def _with_total(amounts: list[int]) -> FloatArray:
    return np.array([*amounts, sum(amounts)], dtype=np.float64)


def _notes(
    committee: Committee, emergence: risk.Emergence, margin: float, paths: int
) -> tuple[str, ...]:
    notes = []
    if not committee.yield_curve:
        notes.append("No yield curve is set, so nothing is discounted.")
    if margin < 0:
        notes.append("The mean lies above the chosen confidence level: the risk adjustment is 0.")
    if not emergence.is_known:
        notes.append(
            "The triangle is too small for a one-year error, so all risk counts within a year."
        )
    highest = max(*committee.levels, committee.confidence)
    if (beyond := round((1 - highest) * paths)) < FEWEST_IN_TAIL:
        notes.append(
            f"Only {beyond} of {paths:,} paths lie beyond {highest:.1%}, so VaR and TVaR at that "
            f"level are rough. Use {FEWEST_IN_TAIL / (1 - highest):,.0f} paths or more."
        )
    return tuple(notes)
