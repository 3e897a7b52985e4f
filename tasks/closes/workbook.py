"""The sheets of `pack.xlsx`."""

import polars as pl

from runoff.models.committee.movement import STEPS
from runoff.tasks.closes.pack import Pack
from runoff.tasks.closes.page import approval_status
from runoff.tasks.closes.terminal import POSITION


def pack_sheets(pack: Pack) -> dict[str, pl.DataFrame]:
    """The tables of the workbook, by sheet. The first says what the pack's first page says."""
    position, change = pack.analysis.position, pack.analysis.change
    sheets = {"Summary": _first_sheet(pack), "Reserve": _with_total(position.segments)}
    if change:
        sheets["Movement"] = _with_total(change.movement)
        sheets["Actual v expected"] = _with_total(change.by_segment)
        sheets["Claims behind it"] = change.by_claim
    curve = sorted(pack.basis.committee.yield_curve.items())
    sheets |= {
        "Judgement": position.judgement,
        "Risk": position.measures,
        "Cash flows": pack.valuation.forecast.cashflows,
        "Yield curve": pl.DataFrame(curve, {"years": pl.Float64, "rate": pl.Float64}, orient="row"),
    }
    if pack.restatements is not None:
        sheets["Restatements"] = pack.restatements
    return sheets


def _with_total(table: pl.DataFrame) -> pl.DataFrame:
    return table.with_columns(pl.col("segment").fill_null("Total"))


def _first_sheet(pack: Pack) -> pl.DataFrame:
    summary, blank = pack.summary, ("", None)
    rows: list[tuple[str, float | None]] = [(approval_status(pack), None), blank]
    rows += [(title, summary["reserve"][key]) for key, title in POSITION.items()]
    if movement := summary["movement"]:
        rows += [blank, *((title, movement["total"][key]) for key, title in STEPS.items())]
    rows += [
        blank,
        ("One-year standard error", summary["one_year"]["standard_error"]),
        ("One-year loss, 1 in 200", summary["one_year"]["var_995"]),
        blank,
        (f"The risk adjustment is at {summary['confidence']:.1%} confidence.", None),
        *((f"Doubt: {each['text']}", None) for each in summary["doubts"]),
        *((text, None) for text in (*summary["warnings"], *summary["notes"])),
    ]
    title = f"{pack.name}: claims reserve at {summary['as_of']}, revision {summary['revision']}"
    return pl.DataFrame(rows, {title: pl.String, "amount": pl.Float64}, orient="row")
