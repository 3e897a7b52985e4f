"""Berquist and Sherman (1977): the past, restated to today's way of handling claims.

Payments are restated to today's speed of closing, and incurred amounts to today's strength of case
reserves. The chain ladder's factors are then taken from the restated triangle.
"""

from dataclasses import replace

import numpy as np

from runoff.models.arrays import FloatArray, IntArray, ratio
from runoff.models.triangles.factors import development_factors, project
from runoff.models.triangles.methods.bornhuetter_ferguson import developed_shares, log_trend
from runoff.models.triangles.triangle import Triangle

# An origin's payments are extended by at most this many of its steps in closed claims.
FURTHEST_REACH = 2.0


def at_todays_closing_rates(paid: Triangle, reported: Triangle, closed: Triangle) -> Triangle:
    """What each origin had paid when it had closed the share that is now closed at each age.

    Between two ages, payments grow exponentially with the number of closed claims.
    """
    ultimate = ultimate_counts(reported)
    rates = ratio(closed.cumulative, ultimate[:, None], np.nan)
    rates[~paid.complete] = np.nan
    wanted = ultimate[:, None] * rates[_newest_rows(rates), np.arange(len(paid.ages))]
    cells = paid.cumulative.copy()
    for row in np.flatnonzero(paid.complete):
        known = np.isfinite(cells[row] + closed.cumulative[row] + wanted[row])
        if known.sum() > 1:
            counts = closed.cumulative[row, known]
            cells[row, known] = _paid_by(wanted[row, known], counts, cells[row, known])
    return replace(paid, cumulative=cells)


def at_todays_case_reserves(
    incurred: Triangle, paid: Triangle, reported: Triangle, closed: Triangle, trend: float
) -> Triangle:
    """Payments, plus each open claim at its age's latest average case reserve less the trend."""
    still_open = reported.cumulative - closed.cumulative
    averages = ratio(incurred.cumulative - paid.cumulative, still_open, np.nan)
    averages[~incurred.complete] = np.nan
    newest = _newest_rows(averages), np.arange(len(incurred.ages))
    years = (incurred.calendar - incurred.calendar[newest]) / incurred.ages_a_year
    restated = paid.cumulative + still_open * averages[newest] * (1 + trend) ** years
    return replace(incurred, cumulative=np.where(np.isnan(averages), incurred.cumulative, restated))


def severity_trend(paid: Triangle, reported: Triangle) -> float:
    """The yearly growth of the chain ladder's paid ultimate per claim."""
    developed = developed_shares(development_factors(paid))[paid.latest_age]
    per_claim = np.nan_to_num(ratio(paid.latest, ultimate_counts(reported))) * paid.complete
    origins_a_year = paid.ages_a_year / paid.ages_an_origin
    return float(np.expm1(log_trend(per_claim, developed) * origins_a_year))


def ultimate_counts(reported: Triangle) -> FloatArray:
    """Each origin's number of claims, by the chain ladder."""
    return reported.latest + project(reported).sum(axis=1)


def _newest_rows(cells: FloatArray) -> IntArray:
    """At each age, the newest origin that has a value."""
    return len(cells) - 1 - np.isfinite(cells)[::-1].argmax(axis=0)


def _paid_by(wanted: FloatArray, closed: FloatArray, paid: FloatArray) -> FloatArray:
    # An age that closes nothing counts as closing one claim, so that its payments keep their place.
    rising = closed[0] + np.append(0, np.maximum(np.diff(closed), 1).cumsum())
    wanted = wanted + rising - closed
    low = (np.searchsorted(rising, wanted) - 1).clip(0, len(rising) - 2)
    share = (wanted - rising[low]) / np.diff(rising)[low]
    share = share.clip(-FURTHEST_REACH, 1 + FURTHEST_REACH)
    before, after = paid[low], paid[low + 1]
    growth = np.where((before > 0) & (after > 0), ratio(after, before), np.nan)
    straight = before + share.clip(0, 1) * (after - before)
    return np.where(np.isnan(growth), straight, before * np.nan_to_num(growth, nan=1.0) ** share)
