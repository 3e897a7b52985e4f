"""Accident benefits whose payments follow known claim scores.

The portfolio is shaped like that of Yanez, Boucher and Pigeon (2022): most claims are short, and
medical, disability and expense payments each come in runs. It shares no code with the model that
it is there to test.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.portfolios.case_handling import numbered

FIRST_ACCIDENT, LAST_ACCIDENT = np.datetime64("2015-01-01"), np.datetime64("2020-12-31")
ACCIDENTS = 58_000
INTERVAL_DAYS = 91

# Accidents a day, from January on, relative to one another.
SEASON = np.array([1.3, 1.2, 1.0, 0.85, 0.85, 0.9, 0.95, 0.95, 0.9, 0.95, 1.05, 1.25])
# Shares reported after 0, 1 and 2 days. The rest wait 3 days and a Weibull time.
PROMPT_SHARES, DELAY_SHAPE, DELAY_DAYS = (0.20, 0.15, 0.10), 0.7, 45.0
CLOSURE_SHAPE, CLOSURE_DAYS = 0.9, 330.0
# For each level: its share, then its factors on the time open, the frequency and the amounts.
COVARIATES = {
    "loss_type": {
        "multi vehicle": (0.6, 1.0, 1.0, 1.0),
        "single vehicle": (0.3, 1.2, 1.15, 1.1),
        "pedestrian": (0.1, 1.8, 1.4, 1.5),
    },
    "region": {
        "central": (0.5, 1.0, 1.0, 1.0),
        "east": (0.2, 0.8, 0.9, 0.9),
        "west": (0.3, 0.7, 1.25, 0.8),
    },
    "injured_age": {
        "under 25": (0.25, 0.8, 0.85, 1.0),
        "25 to 60": (0.55, 1.0, 1.0, 1.0),
        "over 60": (0.2, 1.3, 1.2, 1.0),
    },
}


@dataclass(frozen=True)
class Benefit:
    """How one type of payment is made.

    An interval's count has the mean `rate` * exp(`effect` * score), less a fifth after the first
    interval, and a variance of 1 + `dispersion` times that.
    """

    rate: float
    dispersion: float
    score: Literal["M1", "M2", "M3"]
    effect: float
    jump: float
    cap: float
    mean_amount: float
    amount_shape: float


BENEFITS = {
    "medical": Benefit(0.8, 0.8, "M1", 0.20, 2.0, 5.0, 900.0, 1.2),
    "disability": Benefit(0.25, 1.5, "M3", 0.25, 1.5, 6.0, 2200.0, 3.0),
    "expense": Benefit(0.4, 0.4, "M2", 0.15, 1.2, 5.0, 600.0, 0.8),
}


def simulate(
    accidents: int, seed: int, benefits: Mapping[str, Benefit] = BENEFITS
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Claims and payments, run off in full."""
    rng = np.random.default_rng(seed)
    days = np.arange(FIRST_ACCIDENT, LAST_ACCIDENT + 1)
    weight = SEASON[days.astype("M8[M]").astype(np.int64) % 12]
    accident = np.sort(rng.choice(days, accidents, p=weight / weight.sum()))
    prompt = np.searchsorted(np.cumsum(PROMPT_SHARES), rng.random(accidents))
    wait = (DELAY_DAYS * rng.weibull(DELAY_SHAPE, accidents)).astype(np.int64)
    report = accident + prompt + wait * (prompt == len(PROMPT_SHARES))

    covariates, factors = {}, np.ones((accidents, 3))
    for name, levels in COVARIATES.items():
        table = np.array(list(levels.values()))
        level = rng.choice(len(table), accidents, p=table[:, 0])
        covariates[name] = pl.Series(list(levels)).gather(level)
        factors *= table[level, 1:]
    lifetime = CLOSURE_DAYS * factors[:, 0] * rng.weibull(CLOSURE_SHAPE, accidents)
    days_open = lifetime.astype(np.int64) + 1

    ids = numbered("B", accidents)
    dates = {"accident_date": accident, "report_date": report, "close_date": report + days_open - 1}
    payments = []
    for name, benefit in benefits.items():
        claim, day = _payment_days(benefit, days_open, factors[:, 1], rng)
        mean = benefit.mean_amount * factors[claim, 2] * (1 + day / 365) ** 0.2
        paid = rng.gamma(benefit.amount_shape, mean / benefit.amount_shape)
        columns = {"claim_id": ids.gather(claim), "date": report[claim] + day}
        payments.append(
            pl.DataFrame(columns | {"paid": np.ceil(100 * paid) / 100, "payment_type": name})
        )
    return (
        pl.DataFrame({"claim_id": ids} | dates | covariates),
        pl.concat(payments).sort("claim_id", "date", maintain_order=True),
    )


def _payment_days(
    benefit: Benefit, days_open: IntArray, frequency: FloatArray, rng: np.random.Generator
) -> tuple[IntArray, IntArray]:
    """The claim of each payment, and its days since reporting."""
    score, paid, idle = np.zeros((3, len(days_open)))
    claims, days = [], []
    for interval, start in enumerate(range(0, days_open.max(), INTERVAL_DAYS)):
        span = np.clip(days_open - start, 0, INTERVAL_DAYS)
        mean = benefit.rate * frequency * np.exp(benefit.effect * score) * span / INTERVAL_DAYS
        mean *= 0.8 if interval else 1.0
        if benefit.dispersion:
            mean = rng.gamma(mean / benefit.dispersion, benefit.dispersion)
        count = rng.poisson(mean)
        claims.append(np.repeat(np.arange(len(count)), count))
        days.append(start + rng.integers(span[claims[-1]]))
        # A claim that goes on was open throughout this interval, so its exposure was 1.
        paid, idle = paid + count, idle + (count == 0)
        uncapped = {
            "M1": benefit.jump * paid / (interval + 1) - idle,
            "M2": benefit.jump * paid - idle,
            "M3": score + benefit.jump * count - (count == 0),
        }
        score = np.minimum(uncapped[benefit.score], benefit.cap)
    return np.concatenate(claims), np.concatenate(days)
