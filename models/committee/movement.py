"""The movement from the opening to the closing reserve."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import polars as pl

from runoff.data_contracts.grid import MONTH, fiscal_year
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, ratio, sums_by
from runoff.models.committee.experience import NEW
from runoff.models.forecast import Forecast
from runoff.models.triangles.factors import development_factors
from runoff.models.triangles.ledger.build import from_snapshot
from runoff.models.triangles.methods.bornhuetter_ferguson import developed_shares

STEPS = {
    "opening": "Opening reserve",
    "payments": "Payments",
    "experience": "Experience",
    "new_accidents": "New accidents",
    "refit": "Refit",
    "change_of_model": "Change of model",
    "judgement": "Judgement",
    "closing": "Closing reserve",
}
CHANGES = tuple(STEPS)[1:-1]

BySegment = Mapping[str, float]


def reserves(forecast: Forecast) -> dict[str, float]:
    """The mean reserve of each segment."""
    means = forecast.total.by_year.sum(axis=1).mean(axis=1)
    return dict(zip(forecast.groups.segments, means.tolist(), strict=True))


def cents(amount: float) -> int:
    """An amount in hundredths, whose sums are exact."""
    return round(100 * amount)


def movement(
    since: pl.DataFrame,
    opening: BySegment,
    rolled: BySegment,
    new_reserves: BySegment,
    refitted: BySegment,
    closing: BySegment,
    judgements: tuple[BySegment, BySegment],
) -> pl.DataFrame:
    """A row per segment, then one for the whole. Every row and column adds up to the cent.

    All reserves are the model's: `opening` at the earlier date, and at the later one `rolled` by
    the earlier fit (of which `new_reserves` is for new accidents), `refitted` by the earlier
    recipe and `closing` by today's. `judgements` are the overrides' effects at the two dates.
    """
    names = sorted({*opening, *closing, *since["segment"].unique()})
    rows = []
    for name in names:
        claims = since.filter(segment=name)
        paid, paid_new = (
            cents(np.sum(t["actual"].to_numpy())) for t in (claims, claims.filter(kind=NEW))
        )
        start, *levels = (cents(each.get(name, 0)) for each in (opening, rolled, refitted, closing))
        before, after = (cents(each.get(name, 0)) for each in judgements)
        new = paid_new + cents(new_reserves.get(name, 0))
        refit, change = (later - earlier for earlier, later in pairwise(levels))
        experience = levels[0] + paid - new - start
        changes = -paid, experience, new, refit, change, after - before
        rows.append((start + before, *changes, levels[-1] + after))
    amounts = np.array([*rows, np.sum(rows, axis=0)]) / 100
    table = pl.DataFrame(amounts, schema=list(STEPS), orient="row")
    return table.insert_column(0, pl.Series("segment", [*names, None]))


def new_accident_reserves(
    since: pl.DataFrame, months: int, snapshot: Snapshot, forecast: Forecast
) -> dict[str, float]:
    """The part of each segment's reserve that is for accidents of the last so many months.

    Reported claims bring their own reserves. An accident year's IBNR is shared among its months
    by the claims that each has still to report, and a triangle's whole reserve by the share of
    each month's claims that is still to be paid.
    """
    groups, counts = forecast.groups, from_snapshot(snapshot, MONTH, "count")
    reported = _developed(development_factors(counts))
    volume = _trailing_year(counts.latest) / np.maximum(_trailing_year(reported), 1e-9)
    is_new = np.arange(len(volume)) >= len(volume) - months
    if forecast.claims is None or forecast.ibnr is None:
        weight = volume * (1 - _developed(development_factors(from_snapshot(snapshot, MONTH))))
        share = float(ratio(weight[is_new].sum(), weight.sum()))
        return {name: share * reserve for name, reserve in reserves(forecast).items()}
    ends = MONTH.ends(snapshot.as_of, np.arange(1 - len(volume), 1))
    year = fiscal_year(ends, groups.fiscal_year_start) - groups.accident_years[0]
    # The floor shares out evenly a year in which the pattern leaves nothing to report.
    weight = volume * (1 - reported) + 1e-12
    size = len(groups.accident_years)
    shares = ratio(sums_by(year, weight * is_new, size), sums_by(year, weight, size))
    is_new_claim = snapshot.claims["claim_id"].is_in(since.filter(kind=NEW)["claim_id"].implode())
    claim_reserves = forecast.claims["reserve_mean"].to_numpy() * is_new_claim.to_numpy()
    amounts = sums_by(groups.locate(snapshot.claims)[0], claim_reserves, len(groups.segments))
    amounts += forecast.ibnr.by_year.mean(axis=2) @ shares
    return dict(zip(groups.segments, amounts.tolist(), strict=True))


def _developed(factors: FloatArray) -> FloatArray:
    """The share that each accident month has reached, oldest month first."""
    return np.clip(developed_shares(factors)[::-1], 0, 1)


def _trailing_year(values: FloatArray) -> FloatArray:
    return np.convolve(values, np.ones(12))[: len(values)]
