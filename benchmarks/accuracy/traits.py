"""Ledgers that are stationary but for one ordinary trait, which once put a model far out.

Accidents run from 2015 to 2020 and every claim is run off in full. Value them at `AS_OF`.
"""

from collections.abc import Callable
from datetime import date

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray, IntArray

START, AS_OF = np.datetime64("2015-01-01"), date(2020, 12, 31)
DAYS = (AS_OF - START.item()).days
Rows = tuple[IntArray, IntArray, FloatArray]
Spell = tuple[IntArray, IntArray, IntArray]
Trait = Callable[[IntArray, np.random.Generator], tuple[list[Spell], Rows]]


def _spell(start: IntArray, mean_days: float, rng: np.random.Generator) -> Spell:
    """Each claim's number, and the days on which it opens and closes."""
    length = 1 + rng.exponential(mean_days, len(start)).astype(np.int64)
    return np.arange(len(start)), start, start + length


def _stream(spell: Spell, a_year: float, mean: float, rng: np.random.Generator) -> Rows:
    """Payments of gamma sizes, as a Poisson process while each claim is open."""
    claim, start, stop = spell
    row = np.repeat(np.arange(len(claim)), rng.poisson((stop - start) * a_year / 365.25))
    return claim[row], rng.integers(start[row], stop[row]) + 1, rng.gamma(2, mean / 2, len(row))


def _joined(*parts: Rows) -> Rows:
    claim, day, paid = map(np.concatenate, zip(*parts, strict=True))
    return claim, day, paid


def _early_payment(reported: IntArray, rng: np.random.Generator) -> tuple[list[Spell], Rows]:
    """One large payment in the first week, then a thin stream."""
    claim, start, stop = _spell(reported + 7, 360, rng)
    first = claim, reported + rng.integers(0, 7, len(claim)), rng.gamma(2, 2500, len(claim))
    return [(claim, reported, stop)], _joined(first, _stream((claim, start, stop), 1, 500, rng))


def _file_review(reported: IntArray, rng: np.random.Generator) -> tuple[list[Spell], Rows]:
    """A one-off review closes a quarter of the open files in the last two months."""
    claim, start, stop = _spell(reported, 540, rng)
    review = rng.integers(DAYS - 60, DAYS + 1, len(claim))
    is_cut = (start < review) & (review < stop) & (rng.random(len(claim)) < 0.25)
    spell = claim, start, np.where(is_cut, review, stop)
    return [spell], _stream(spell, 4, 1000, rng)


def _price_step(reported: IntArray, rng: np.random.Generator) -> tuple[list[Spell], Rows]:
    """Prices step up by half two years before the valuation, and then stay level."""
    spell = _spell(reported, 540, rng)
    claim, day, paid = _stream(spell, 4, 1000, rng)
    return [spell], (claim, day, np.where(day > DAYS - 731, 1.5 * paid, paid))


def _long_reopenings(reported: IntArray, rng: np.random.Generator) -> tuple[list[Spell], Rows]:
    """Of the claims, 15% reopen, for a spell that is longer than the first."""
    first = _spell(reported, 180, rng)
    again = np.flatnonzero(rng.random(len(reported)) < 0.15)
    pause = 1 + rng.exponential(240, len(again)).astype(np.int64)
    second = again, *_spell(first[2][again] + pause, 730, rng)[1:]
    return [first, second], _joined(*(_stream(each, 4, 1000, rng) for each in (first, second)))


def _weekly_benefit(reported: IntArray, rng: np.random.Generator) -> tuple[list[Spell], Rows]:
    """Each claim pays its own fixed amount every week."""
    claim, start, stop = spell = _spell(reported, 360, rng)
    weeks = (stop - start) // 7
    row = np.repeat(claim, weeks)
    week = np.arange(len(row)) - np.repeat(np.cumsum(weeks) - weeks, weeks) + 1
    return [spell], (row, start[row] + 7 * week, rng.lognormal(6, 0.7, len(claim))[row])


TRAITS: dict[str, Trait] = {
    "early-payment": _early_payment,
    "file-review": _file_review,
    "price-step": _price_step,
    "long-reopenings": _long_reopenings,
    "weekly-benefit": _weekly_benefit,
}


def trait_tables(trait: str, claims: int = 6000, seed: int = 0) -> dict[str, pl.DataFrame]:
    """The claims and the transactions of a ledger with this trait."""
    rng = np.random.default_rng([seed, list(TRAITS).index(trait)])
    accident = rng.integers(0, DAYS + 1, claims)
    reported = accident + rng.exponential(15, claims).astype(np.int64)
    spells, (claim, day, paid) = TRAITS[trait](reported, rng)

    def rows(claim: IntArray, day: IntArray, paid: FloatArray, status: str) -> pl.DataFrame:
        table = pl.DataFrame({"claim_id": claim, "date": START + day, "paid": paid.round(2)})
        return table.with_columns(status=pl.lit(status))

    parts = [
        *(rows(own, start, 0.0 * start, "open") for own, start, _ in spells),
        rows(claim, day, paid, "open"),
        *(rows(own, stop, 0.0 * stop, "closed") for own, _, stop in spells),
    ]
    dates = {"accident_date": START + accident, "report_date": START + reported}
    return {
        "claims": pl.DataFrame({"claim_id": np.arange(claims), **dates}),
        "transactions": pl.concat(parts).sort("claim_id", "date", maintain_order=True),
    }
