"""Results as tables in a notebook, with users' text escaped."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from runoff.tasks.reports.pages import money, render
from runoff.tasks.reports.terminal import distribution_row

_SPLIT = {
    "paid_to_date": "Paid",
    "reserve": "Reserve",
    "sd": "Std dev",
    "q05": "5%",
    "q95": "95%",
    "standard": "Standard",
    "chain_ladder": "Chain ladder",
}


@dataclass(frozen=True)
class Shown:
    """A table of text. Its first row is the header, and its last may be a total."""

    title: str
    rows: Sequence[Sequence[str]]
    has_total: bool = False


def tables_html(summary: dict[str, Any], tables: Sequence[Shown], closing: str) -> str:
    """The summary's doubts, the tables, a closing sentence, and its warnings and notes."""
    notes = [*summary.get("warnings", ()), *summary["notes"]]
    doubts = summary["doubts"]
    return render("notebook.html", doubts=doubts, tables=tables, closing=closing, notes=notes)


def reserve_html(summary: dict[str, Any]) -> str:
    """A valuation: its distribution, and its parts by accident year and by segment."""
    parts = {"RBNS": "rbns", "IBNR": "ibnr", "Total": "total"}
    rows = [
        distribution_row(title, part)
        for title, key in parts.items()
        if (part := summary["reserve"][key])
    ]
    header = ["", "Mean", "Std dev", "5%", "95%", "99.5%"]
    title = f"Reserve at {summary['as_of']} ({summary['model']}, {summary['paths']:,} paths)"
    tables = [Shown(title, [header, *rows], has_total=True)]
    for key, name in (("accident_years", "accident_year"), ("segments", "segment")):
        if len(summary[key]) > 1:
            rows = [[each[name], *(money(each[part]) for part in _SPLIT)] for each in summary[key]]
            tables.append(Shown(f"By {name.replace('_', ' ')}", [["", *_SPLIT.values()], *rows]))
    closing = f"Paid to date: {money(summary['paid_to_date'], 2)}."
    if summary["until"]:
        closing += f" The reserve counts payments up to {summary['until']}."
    return tables_html(summary, tables, closing)
