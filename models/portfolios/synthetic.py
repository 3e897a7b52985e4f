"""Injury claims in the manner of SynthETIC (Avanzi, Taylor, Wang and Wong 2021).

A claim's size is drawn first, and sets how soon it is reported, how long it runs and in how many
parts it is paid. Times are in quarters, and sizes in reference claims, until the tables are made.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import optimize, special, stats

from runoff.data_contracts.grid import DAYS_A_YEAR
from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.portfolios.case_handling import numbered

FIRST_ACCIDENT, LAST_ACCIDENT = np.datetime64("2011-01-01"), np.datetime64("2020-12-31")
QUARTERS = 40
INFLATION = 0.02
PARETO_SHARE, PARETO_SHAPE = 0.1, 0.4
RECOVERING_SHARE = 0.25


@dataclass(frozen=True)
class Design:
    """What sets a scenario apart. `growth` is the last frequency over the first."""

    claims: int = 3600
    reference_size: float = 200_000.0
    pareto_tail: bool = False
    slowness: float = 1.0
    growth: float = 1.0


# Section 7.1 of Menvouta, Van Oirbeek and Verdonck (2026). Doubling the reference size only
# changes the currency, so the heavy tails are given a Pareto tail as well.
DESIGNS = {
    "base": Design(),
    "heavy-tails": Design(reference_size=400_000.0, pareto_tail=True),
    "long-development": Design(slowness=1.5),
    "high-frequency": Design(claims=7200),
    "non-stationary": Design(growth=2.0),
}


def simulate(
    design: Design, count: int, seed: int, *, recoveries: bool, case_reserves: bool
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Claims and transactions, run off in full. The options add rows and change no payment."""
    rng, recovery_rng, reserve_rng = np.random.default_rng(seed).spawn(3)
    # The inverse distribution function of a density that rises in a straight line.
    u = np.sort(rng.random(count))
    accident = QUARTERS * u * (1 + design.growth) / (1 + np.sqrt(1 + u * (design.growth**2 - 1)))
    size = _sizes(design, count, rng)
    report = accident + _weibull(np.clip(2 - np.log(size / 0.5) / 3, 1, 3), 0.7, rng)
    pace = design.slowness * np.maximum(0.85, 1 - 0.0075 * np.ceil(accident))
    usual_lifetime = pace * np.clip(6 + 4 * np.log(size / 0.1), 1, 25)
    lifetime = _weibull(usual_lifetime, 0.6, rng)

    parts = _payment_counts(size, rng)
    claim = np.repeat(np.arange(count), parts)
    to_come = np.cumsum(parts)[claim] - np.arange(len(claim)) - 1
    is_last_of_many = (to_come == 0) & (parts[claim] >= 4)
    waits = np.where(
        is_last_of_many,
        _weibull(np.ones(len(claim)), 0.2, rng),
        _weibull((usual_lifetime / parts)[claim], 0.35, rng),
    )
    elapsed = np.cumsum(_normalised(waits, claim))
    time = report[claim] + lifetime[claim] * np.clip(elapsed - claim, 0, 1)
    paid = design.reference_size * size[claim] * _shares(size, parts, claim, to_come, rng)
    paid *= (1 + INFLATION) ** (time / 4)
    rows = pl.DataFrame({"claim": claim, "time": time, "paid": paid.round(2)})
    if recoveries:
        rows = pl.concat([rows, _recoveries(claim, time, paid, to_come, recovery_rng)])
    if case_reserves:
        rows = _with_case_reserves(rows, size, report, lifetime, reserve_rng)

    ids = numbered("C", count)
    claims = pl.DataFrame(
        {
            "claim_id": ids,
            "accident_date": _dates(accident),
            "report_date": _dates(report),
            "close_date": _dates(time[to_come == 0]),
        }
    )
    rows = rows.sort("claim", "time", maintain_order=True)
    labels = {"claim_id": ids.gather(rows["claim"]), "date": _dates(rows["time"].to_numpy())}
    return claims, pl.DataFrame(labels).hstack(rows.drop("claim", "time"))


def _sizes(design: Design, count: int, rng: np.random.Generator) -> FloatArray:
    """The fifth root of a size is normal, and no claim is below 30 in 200,000."""
    root = stats.truncnorm((30**0.2 - 9.5) / 3, np.inf, loc=9.5, scale=3)
    above = 1 - rng.random(count)
    size = root.isf(above) ** 5
    if design.pareto_tail:
        start = root.isf(PARETO_SHARE)
        scale = PARETO_SHARE * 5 * start**4 / root.pdf(start)  # The density stays continuous.
        excess = stats.genpareto.isf(np.minimum(above / PARETO_SHARE, 1), PARETO_SHAPE, 0, scale)
        size = np.where(above < PARETO_SHARE, start**5 + excess, size)
    return size / 200_000


def _payment_counts(size: FloatArray, rng: np.random.Generator) -> IntArray:
    u = rng.random(len(size))
    many = 3 + rng.geometric(1 / np.clip(1 + np.log(size / 0.075), 1, 5))
    return np.select([size <= 0.0375, size <= 0.075], [1 + (u < 1 / 2), 2 + (u < 2 / 3)], many)


def _shares(
    size: FloatArray, parts: IntArray, claim: IntArray, to_come: IntArray, rng: np.random.Generator
) -> FloatArray:
    """Up to three parts are about equal. Of more, the last but one is the main settlement."""
    many = (parts >= 4)[claim]
    early = _beta(1 - np.clip(0.75 + 0.04 * np.log(size / 0.1), 0.5, 0.95), 0.2, rng)[claim]
    main = _beta(np.full(len(size), 0.9), 0.03, rng)[claim]
    is_early = ~many | (to_come >= 2)
    even = _normalised(rng.gamma(100, size=len(claim)) * is_early, claim)
    late = (1 - early) * np.where(to_come == 1, main, 1 - main)
    return np.where(is_early, even * np.where(many, early, 1), late)


def _recoveries(
    claim: IntArray, time: FloatArray, paid: FloatArray, to_come: IntArray, rng: np.random.Generator
) -> pl.DataFrame:
    """On some claims, part of one payment comes back before the next is made."""
    parts = np.bincount(claim)
    chosen = np.where(rng.random(len(parts)) < RECOVERING_SHARE, rng.integers(parts), 0)
    row = np.flatnonzero((to_come == chosen[claim]) & (to_come > 0))
    return pl.DataFrame(
        {
            "claim": claim[row],
            "time": rng.uniform(time[row], time[row + 1]),
            "paid": -(paid[row] * rng.beta(2, 3, len(row))).round(2),
        }
    )


def _with_case_reserves(
    rows: pl.DataFrame,
    size: FloatArray,
    report: FloatArray,
    lifetime: FloatArray,
    rng: np.random.Generator,
) -> pl.DataFrame:
    """A case reserve is what remains to be paid, less the revisions that are still to come.

    One is set at reporting. Minor revisions go either way; major ones, which large claims have
    more often, multiply the reserve by about four.
    """
    count = len(size)
    minor = np.repeat(np.arange(count), rng.poisson(np.minimum(3, lifetime / 4)))
    major = np.repeat(np.arange(count), rng.binomial(2, 0.5 * np.clip(size - 0.075, 0, 1)))
    revised = np.concatenate([minor, major])
    steps = [rng.normal(0.03, 0.15, len(minor)), rng.normal(1.4, 0.3, len(major))]
    revisions = pl.DataFrame(
        {
            "claim": np.concatenate([np.arange(count), revised]),
            "time": np.append(
                report, report[revised] + lifetime[revised] * rng.random(len(revised))
            ),
            "paid": 0.0,
            "step": np.concatenate([np.zeros(count), *steps]),
        }
    )
    at_payments = rng.normal(-0.02, 0.15, rows.height)

    def later(values: pl.Expr) -> pl.Expr:
        return values.cum_sum(reverse=True).shift(-1, fill_value=0).over("claim")

    merged = pl.concat([revisions, rows.with_columns(step=at_payments)])
    held = later(pl.col("paid").clip(0)) * (-later(pl.col("step"))).exp()
    ordered = merged.sort("claim", "time", maintain_order=True)
    return ordered.with_columns(case_reserve=held.round(2)).drop("step")


def _normalised(values: FloatArray, claim: IntArray) -> FloatArray:
    return values / sums_by(claim, values)[claim]


def _weibull(mean: FloatArray, variation: float, rng: np.random.Generator) -> FloatArray:
    shape = optimize.brentq(
        lambda k: special.gamma(1 + 2 / k) / special.gamma(1 + 1 / k) ** 2 - 1 - variation**2, 1, 20
    )
    return mean / special.gamma(1 + 1 / shape) * rng.weibull(shape, len(mean))


def _beta(mean: FloatArray, variation: float, rng: np.random.Generator) -> FloatArray:
    concentration = (1 - mean) / (mean * variation**2) - 1
    return rng.beta(mean * concentration, (1 - mean) * concentration)


def _dates(quarters: FloatArray) -> np.ndarray:
    return FIRST_ACCIDENT + (quarters * DAYS_A_YEAR / 4).astype(np.int64)
