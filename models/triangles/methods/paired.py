"""The methods that need other triangles beside the one that they project."""

from dataclasses import replace

import numpy as np

from runoff.data_contracts.errors import ModelError
from runoff.models.triangles.bundle import Bundle
from runoff.models.triangles.incomplete import grossed_up
from runoff.models.triangles.methods import berquist_sherman as restating
from runoff.models.triangles.methods.mack import mack
from runoff.models.triangles.methods.munich import munich
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.projection import Projection
from runoff.models.triangles.selection import Pattern, select
from runoff.models.triangles.triangle import Triangle

_WHERE = {
    "paid": "the paid amounts. Name a file's column with --paid",
    "incurred": "the incurred amounts. A ledger needs case reserves and no max_development, "
    "and a file --incurred",
    "reported_counts": "the numbers of reported claims. Name a file's with --reported-counts",
    "closed_counts": "the numbers of closed claims. A ledger needs closing dates, and a file "
    "--closed-counts",
}


def needed(bundle: Bundle, kind: str, method: str) -> Triangle:
    """One of the bundle's triangles, which this method cannot do without."""
    found: Triangle | None = getattr(bundle, kind)
    if found is None or not np.isfinite(found.cumulative).any():
        raise ModelError(f"{method} needs {_WHERE[kind]}.")
    return found


def by_munich(
    bundle: Bundle, pattern: Pattern, options: TriangleOptions
) -> tuple[Pattern, Projection]:
    """The Munich chain ladder of the paid or of the incurred amounts."""
    kind = "incurred" if _kind(bundle, "munich") == "paid" else "paid"
    own, other = grossed_up(bundle.triangle), grossed_up(needed(bundle, kind, "munich"))
    others = select(other, options.for_another_triangle())
    return pattern, munich(own, other, pattern, others, options.last_sigma)


def by_berquist_sherman(
    bundle: Bundle, pattern: Pattern, options: TriangleOptions
) -> tuple[Pattern, Projection]:
    """The chain ladder with the restated triangle's factors, and the sigmas of the real one."""
    name, own = "berquist-sherman", grossed_up(bundle.triangle)
    reported, closed = (needed(bundle, f"{kind}_counts", name) for kind in ("reported", "closed"))
    if _kind(bundle, name) == "paid":
        restated = restating.at_todays_closing_rates(own, reported, closed)
        note = "Past payments are restated to the latest diagonal's rates of closing."
    else:
        paid, trend = needed(bundle, "paid", name), options.trend
        trend = restating.severity_trend(paid, reported) if trend is None else trend
        restated = restating.at_todays_case_reserves(own, paid, reported, closed, trend)
        note = (
            f"Past case reserves are restated to the latest averages, less {trend:z.1%} a year"
            f"{', the trend of the paid cost per claim' * (options.trend is None)}."
        )
    chosen = select(restated, options)
    pattern = replace(
        pattern.with_tail() if chosen.has_tail else pattern.without_tail(),
        factors=chosen.factors,
        tail_error=chosen.tail_error,
        tail_growth=chosen.tail_growth,
    )
    plain = mack(own.with_ages(len(pattern.factors) + 1), pattern, options.last_sigma)
    return pattern, replace(plain, one_year=None, notes=(*plain.notes, note))


def _kind(bundle: Bundle, method: str) -> str:
    if bundle.kind is None:
        raise ModelError(
            f"{method} projects paid or incurred amounts, and this triangle is of neither. Choose "
            "one with --value, or name a file's columns with --paid and --incurred."
        )
    return bundle.kind
