"""Short tables for the terminal."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from runoff.data_contracts.errors import InputError
from runoff.tasks.platform.progress import say
from runoff.tasks.reports.data_remarks import DataRemarks
from runoff.tasks.reports.pages import money, percent

MOST_REMARKS = 8


def table(rows: Sequence[Sequence[str]]) -> str:
    """Rows in aligned columns. No number is ever cut or wrapped to fit the window."""
    widths = [max(len(row[k]) for row in rows if k < len(row)) for k in range(len(rows[0]))]
    lines = (
        "  ".join(
            cell.rjust(width) if k else cell.ljust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=False))
        )
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines).replace("\N{EN DASH}", "-")


def remarks(label: str, texts: Iterable[str]) -> list[str]:
    """A line for each of the first few, and a count of the rest."""
    lines = [f"{label}: {text}" for text in texts]
    more = len(lines) - MOST_REMARKS
    return [*lines[:MOST_REMARKS], f"... and {more} more in the report."] if more > 1 else lines


def doubt_lines(summary: dict[str, Any]) -> list[str]:
    """Every doubt, and a blank line after them. Older summaries hold none."""
    lines = [f"Doubt: {each['text']}" for each in summary.get("doubts", ())]
    return [*lines, ""] if lines else []


def data_warnings(texts: Iterable[str]) -> list[str]:
    """The data's errors and warnings in brief. `runoff validate` and the report give all of it."""
    found = DataRemarks.of(texts)
    several = (
        f"The data has {len(found.errors)} errors, whose rows are quarantined: see the report."
    )
    return remarks(
        "Warning", (*([several] if len(found.errors) > 1 else found.errors), *found.warnings)
    )


def distribution_row(title: str, part: dict[str, Any]) -> list[str]:
    """A row of a table: the mean, the standard deviation and three quantiles."""
    levels = [part["quantiles"][level] for level in ("0.05", "0.95", "0.995")]
    return [title, *map(money, (part["mean"], part["sd"], *levels))]


def reserve_summary(summary: dict[str, Any]) -> str:
    """A valuation in a dozen lines."""
    claims, until = summary["claims"], summary["until"]
    rows = [["", "Mean", "Std dev", "5%", "95%", "99.5%"]]
    for key, title in (("rbns", "RBNS"), ("ibnr", "IBNR"), ("total", "Total")):
        if part := summary["reserve"][key]:
            rows.append(distribution_row(title, part))
    if split := summary["reinsurance"]:
        parts = {"Ceded": split["ceded"]["total"], "Net": split["net"]["total"]}
        rows += [distribution_row(title, part) for title, part in parts.items()]
    if (share := summary["tail_share"]) is not None:
        rows.append(["Tail in total", money(share * summary["reserve"]["total"]["mean"])])
    for key in ("standard", "chain_ladder", "case_reserves"):
        if summary.get(key) is not None:
            rows.append([key.replace("_", " ").capitalize(), money(summary[key])])
    counts = summary["ibnr_count"]
    lines = [
        f"Reserve at {summary['as_of']}{f', payments up to {until}' if until else ''} "
        f"({summary['model']}, {summary['paths']:,} paths)",
        f"{claims['reported']:,} claims reported, {claims['open']:,} open"
        + (f", about {counts['mean']:,.0f} unreported" if counts else "")
        + f"; paid to date {money(summary['paid_to_date'], 2)}",
        "",
        *doubt_lines(summary),
        table(rows),
        "",
        *data_warnings(summary["warnings"]),
        *remarks("Note", summary["notes"]),
    ]
    return "\n".join(lines)


def ranking_table(ranking: Iterable[dict[str, Any]], unit: str) -> str:
    """Models, best first."""

    def points(value: float | None, *, signed: bool = False) -> str:
        return percent(None if value is None else value / 100, signed=signed)

    rows = [["", unit, "Mean error", "Mean |error|", "90% held", "CRPS", "Failed"]]
    for row in ranking:
        errors = points(row["mean_error"], signed=True), points(row["mean_absolute_error"])
        spread = percent(row["coverage_90"], 0), money(row["crps"])
        rows.append([row["model"], money(row["cases"]), *errors, *spread, money(row["failed"])])
    return table(rows)


def show_evaluation(summary: dict[str, Any], trials: pl.DataFrame, reused: int, out: Path) -> None:
    """Print the result of a back-test or a study. One in which nothing was scored is an error."""
    by_date, failed = "as_of" in trials, trials.filter(status="failed")
    if reused:
        say(f"Resumed: {reused:,} of {trials.height:,} results were kept from an earlier run.\n")
    say(ranking_table(summary["ranking"], "Dates" if by_date else "Portfolios") + "\n")
    rows = failed.select("model", "as_of" if by_date else "scenario", "message").iter_rows()
    reasons = (f"{model}, {case}: {message}" for model, case, message in rows)
    for line in (*remarks("Failed", reasons), *data_warnings(summary["warnings"])):
        say(line)
    say(f"Report: {out.resolve() / 'report.html'}")
    if failed.height == trials.height:
        raise InputError(f"Nothing could be scored. The first failure: {failed['message'][0]}")
