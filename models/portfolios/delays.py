"""The reporting scenarios of Pittarello (2024), section 3.6.1: claims, and no payments."""

from typing import Literal

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.portfolios.case_handling import numbered

Scenario = Literal["alpha", "beta", "gamma", "delta", "epsilon"]

DAYS = 1440
LAST_ACCIDENT = np.datetime64("2020-12-31")
CLAIMS = 2 * 10 * DAYS

TYPE_EFFECT = np.array([1.15129, 1.95601])
SPEED_UP = 0.02120623
# By month of 30 days.
SEASON_EFFECT = np.array([0.1, 0.1, -0.3, -0.3, -0.3, 0.4, 0.4, 0.4, -0.7, -0.7, -0.7, 0.1])


def slowness(scenario: Scenario, kind: IntArray, day: IntArray) -> FloatArray:
    """By claim type and accident day (from 1), the s of F(t) = exp(-s (t^-1/2 - 1440^-1/2))."""
    effect = TYPE_EFFECT[kind]
    if scenario == "epsilon":
        return np.sqrt(30 * (2 + effect / 2) * (0.1 * np.exp(2 * effect) + effect / 2))
    if scenario == "gamma":
        effect = effect - kind * SPEED_UP * np.sqrt(day)
    elif scenario == "delta":
        effect = effect + SEASON_EFFECT[(day - 1) // 30 % 12]
    return np.sqrt(60 * 0.1) * np.exp(effect)


def simulate(scenario: Scenario, claims: int, seed: int) -> pl.DataFrame:
    """Every claim of 1,440 accident days. `claims` is their mean number at full volume."""
    rng = np.random.default_rng(seed)
    day, kind = np.repeat(np.arange(1, DAYS + 1), 2), np.tile([0, 1], DAYS)
    volume = 1 - (scenario == "beta") * kind * (day - 1) / 2000
    counts = rng.poisson(volume * claims / (2 * DAYS))
    day, kind = np.repeat(day, counts), np.repeat(kind, counts)
    delay = (rng.exponential(1 / slowness(scenario, kind, day)) + DAYS**-0.5) ** -2
    accident = LAST_ACCIDENT - DAYS + day
    # An accident falls anywhere in its day, and the report is dated by the day that it falls in.
    days_later = np.floor(rng.random(len(day)) + delay).astype(np.int64)
    dates = {"accident_date": accident, "report_date": accident + days_later}
    return pl.DataFrame({"claim_id": numbered("C", len(day)), **dates, "claim_type": kind})
