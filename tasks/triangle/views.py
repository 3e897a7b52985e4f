"""A study's tables as text, for the terminal, the page and a notebook alike."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from runoff.models.triangles.standard.members import SHORT_NAMES
from runoff.models.triangles.study import Study
from runoff.models.triangles.total import Total
from runoff.models.triangles.triangle import Triangle
from runoff.tasks.reports.notebook import Shown
from runoff.tasks.reports.pages import money

# An overview of more triangles than this has only a row for each.
MOST_IN_OVERVIEW = 6
_QUANTITIES = {
    "paid": "Paid",
    "incurred": "Incurred",
    "reported_counts": "Reported claims",
    "closed_counts": "Closed claims",
}


def digits(summary: dict[str, Any]) -> int:
    """The decimals that amounts of this size need."""
    return 0 if abs(summary["ultimate"]) >= 1000 else 2


def overview(result: Study | Total, summary: dict[str, Any]) -> list[Shown]:
    """Each triangle as it was read, with its factors, and then the reserves."""
    if isinstance(result, Study):
        return [_with_factors(result), *members(summary), by_origin(summary)]
    shown = []
    if len(result.studies) <= MOST_IN_OVERVIEW:
        for name, study in zip(result.names, result.studies, strict=True):
            table = _with_factors(study)
            shown.append(replace(table, title=f"{name}: {table.title[0].lower()}{table.title[1:]}"))
    return [*shown, by_triangle(summary)]


def as_read(study: Study) -> list[Shown]:
    """The triangle that is projected, with its exposure, and then those beside it."""
    triangle, bundle = study.estimate.triangle, study.bundle
    beside = {title: getattr(bundle, name, None) for name, title in _QUANTITIES.items()}
    others = {
        title: each
        for title, each in beside.items()
        if each and bundle and each is not bundle.triangle
    }
    name = next((title for title in beside if beside[title] and title not in others), "")
    main = _totals(f"{name}, as read" if name and others else "Running totals, as read", triangle)
    premium = bundle.premium if bundle else None
    if (exposure := premium if triangle.exposure is None else triangle.exposure) is not None:
        is_premium = premium is not None and np.array_equal(exposure, premium)
        column = ["Premium" if is_premium else "Exposure", *_amounts(exposure)]
        rows = [[row[0], cell, *row[1:]] for row, cell in zip(main.rows, column, strict=True)]
        main = replace(main, rows=rows)
    return [main, *(_totals(f"{title}, as read", each) for title, each in others.items())]


def by_origin(summary: dict[str, Any]) -> Shown:
    """A row for each origin, and their total."""
    rows = [([row["origin"]], row) for row in summary["by_origin"]]
    return _reserves(f"Reserve by {summary['method']}", ["Origin"], rows, summary)


def members(summary: dict[str, Any]) -> list[Shown]:
    """The ultimates of the members of `standard` by origin, and their reserves and weights."""
    if not (each := summary["members"]):
        return []

    def row(title: str, amounts: Iterable[float]) -> list[str]:
        return [title, *(money(amount, digits(summary)) for amount in amounts)]

    rows = [["Origin", *(SHORT_NAMES[own["member"]] for own in each), "standard"]]
    for n, origin in enumerate(summary["by_origin"]):
        ultimates = [own["ultimate_by_origin"][n] for own in each]
        rows.append(row(origin["origin"], [*ultimates, origin["ultimate"]]))
    for name in ("ultimate", "reserve"):
        rows.append(row(name.capitalize(), (own[name] for own in (*each, summary))))
    rows.append(["Weight", *(f"{own['weight']:.0%}" for own in each), ""])
    return [Shown("Members' ultimates (CL: chain ladder; BF: Bornhuetter-Ferguson)", rows)]


def by_triangle(summary: dict[str, Any]) -> Shown:
    """A row for each triangle, and their total."""
    each = summary["triangles"]
    rows = [([", ".join(own["by"].values())], own) for own in each]
    table = _reserves(f"Reserve by {summary['method']}", [", ".join(each[0]["by"])], rows, summary)
    if not summary["doubts"]:
        return table
    counts = ["Doubts", *(str(len(own["doubts"]) or "") for own in each), ""]
    return replace(table, rows=[[*row, n] for row, n in zip(table.rows, counts, strict=True)])


def range_line(summary: dict[str, Any]) -> str:
    """The 90% range, in a sentence."""
    low, high = (money(summary["quantiles"][level], digits(summary)) for level in ("0.05", "0.95"))
    return f"90% of {summary['paths']:,} paths lie between {low} and {high}."


def _reserves(
    title: str,
    names: list[str],
    parts: list[tuple[list[str], dict[str, Any]]],
    summary: dict[str, Any],
) -> Shown:
    titles = {"latest": "Latest", "ultimate": "Ultimate", "reserve": "Reserve"}
    titles["standard_error"] = "Std error"
    if summary["one_year_standard_error"] is not None:
        titles["one_year_standard_error"] = "One year"
    rows = [
        [*label, *(money(row[key], digits(summary)) for key in titles)]
        for label, row in (*parts, (["Total"], summary))
    ]
    return Shown(title, [[*names, *titles.values()], *rows], has_total=True)


def _amounts(values: Any) -> Iterable[str]:
    """With cents only where the amounts are small and have any. An unknown one is a "?"."""
    known = values[np.isfinite(values)]
    places = 2 if (known % 1).any() and np.abs(known).max() < 1000 else 0
    return (money(value, places) if np.isfinite(value) else "?" for value in values.ravel())


def _totals(title: str, triangle: Triangle) -> Shown:
    cells = np.array(list(_amounts(triangle.cumulative))).reshape(triangle.cumulative.shape)
    cells[triangle.future] = ""
    rows = [[origin, *row] for origin, row in zip(triangle.origins, cells.tolist(), strict=True)]
    return Shown(title, [["Origin", *triangle.ages], *rows])


def _with_factors(study: Study) -> Shown:
    """The projected triangle, with the factor from each age to the next, and from the last on."""
    table, ages = as_read(study)[0], len(study.estimate.triangle.ages)
    factors = [money(factor, 3) for factor in study.factors["applied"]][:ages]
    if study.estimate.pattern.has_tail:
        factors[-1] = f"tail {factors[-1]}"
    blanks = [""] * (len(table.rows[0]) - ages - 1)
    row = ["Factor", *blanks, *factors, *[""] * (ages - len(factors))]
    return replace(table, rows=[*table.rows, row], has_total=True)
