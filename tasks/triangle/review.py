"""The report's tables for a reviewer: quantiles, other methods, diagnostics and Mack's tests."""

from dataclasses import dataclass

import numpy as np

from runoff.models.arrays import FloatArray
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.review import comparison, diagnostics
from runoff.models.triangles.study import Study
from runoff.tasks.reports.notebook import Shown
from runoff.tasks.reports.pages import money, percent

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95, 0.995)
SIGNIFICANT = 0.05
# The regression methods take seconds on a triangle with more cells.
MOST_CELLS_TO_REGRESS = 1600
_RATIOS = {
    "paid_to_incurred": (
        "Paid over incurred",
        "A fall down a column points to stronger case reserves or slower payment, and a rise to "
        "the opposite. The paid and the incurred chain ladders then part.",
    ),
    "average_case_reserve": (
        "Average case reserve of an open claim",
        "A rise down a column beyond inflation points to stronger case reserves, which the "
        "incurred chain ladder would project again. berquist-sherman on incurred restates them.",
    ),
    "closing_rate": (
        "Closed over reported claims",
        "A rise down a column points to faster settlement, which the paid chain ladder would take "
        "for larger claims. berquist-sherman on paid restates the past.",
    ),
}


@dataclass(frozen=True)
class Explained:
    """A table, and how to read it."""

    table: Shown
    text: str


def review_tables(study: Study, digits: int, is_one_of_few: bool) -> list[Explained]:
    """Each of the tables that the study's data can give."""
    found = (_quantiles(study, digits), _methods(study, digits, is_one_of_few), _mack_tests(study))
    return [*filter(None, found), *_ratios(study)]


def _quantiles(study: Study, digits: int) -> Explained:
    paths = np.column_stack([study.development + study.held, study.reserves])
    points = np.quantile(paths, LEVELS, axis=0).T
    names = (*study.estimate.triangle.origins, "Total")
    rows = [[name, *_amounts(row, digits)] for name, row in zip(names, points, strict=True)]
    header = ["Origin", *(f"{100 * level:g}%" for level in LEVELS)]
    return Explained(
        Shown("Quantiles of the reserve", [header, *rows], has_total=True),
        "The origins do not all have their worst paths at once, so a column does not add up.",
    )


def _methods(study: Study, digits: int, is_one_of_few: bool) -> Explained | None:
    if study.bundle is None:
        return None
    triangle, options = study.estimate.triangle, study.options or TriangleOptions()
    with_regressions = is_one_of_few and triangle.cumulative.size <= MOST_CELLS_TO_REGRESS
    names = comparison.compared_methods(study.bundle, with_regressions)
    found = comparison.ultimates(names, study.bundle, options)
    found["This study"] = study.by_origin["ultimate"].to_numpy()
    base = triangle.latest.sum() - study.held.sum()
    rows = [
        [name, *_amounts(np.append([each.sum() - base, each.sum()], each[::-1]), digits)]
        for name, each in found.items()
    ]
    header = ["Method", "Reserve", "Ultimate", *triangle.origins[::-1]]
    return Explained(
        Shown("Ultimates by method", [header, *rows], has_total=True),
        "The newest origin comes first. Each method has this study's selections, except that one "
        "on the other amounts, such as chain-ladder/incurred, has no selected factors and no tail. "
        "standard fits a tail unless one is given. Where no prior is given, it is the Cape Cod's.",
    )


def _mack_tests(study: Study) -> Explained | None:
    triangle = study.estimate.triangle
    factors, years = diagnostics.factor_correlation(triangle), diagnostics.calendar_effect(triangle)
    tests = {"Successive factors are uncorrelated": factors, "No calendar effect": years}
    rows = [
        [
            name,
            *(money(each, 3) for each in (test.statistic, test.expected, test.variance**0.5)),
            money(test.p_value, 3),
            "rejected" if test.p_value < SIGNIFICANT else "not rejected",
        ]
        for name, test in tests.items()
        if test
    ]
    header = ["Assumption", "Statistic", "Expected", "Std dev", "p-value", "At 5%"]
    text = (
        "The first is the rank correlation of each link ratio with the next. The second counts, "
        "on each diagonal, the high or the low link ratios, whichever are fewer. Where either is "
        "rejected, the chain ladder and Mack's error rest on an assumption that does not hold."
    )
    return Explained(Shown("Mack's tests", [header, *rows]), text) if rows else None


def _ratios(study: Study) -> list[Explained]:
    triangle, found = study.estimate.triangle, []
    for key, cells in (diagnostics.ratios(study.bundle) if study.bundle else {}).items():
        title, text = _RATIOS[key]
        if key == "average_case_reserve":
            digits = 0 if (np.abs(cells) >= 100).any() else 2
            shown = [_amounts(row, digits) for row in cells]
        else:
            shown = [[percent(each) for each in row] for row in cells]
        rows = [
            [origin, *np.where(future, "", row)]
            for origin, row, future in zip(triangle.origins, shown, triangle.future, strict=True)
        ]
        found.append(Explained(Shown(title, [["Origin", *triangle.ages], *rows]), text))
    return found


def _amounts(values: FloatArray, digits: int) -> list[str]:
    return [money(value, digits) for value in values]
