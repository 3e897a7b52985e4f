"""The sheets of `reserve.xlsx`."""

from typing import Any

import polars as pl

from runoff.tasks.reserve.valuation import Valuation

RUN_FACTS = ("as_of", "until", "model", "counts", "grid", "paths", "seed", "data_hash")
MOST_CLAIMS = 50_000


def reserve_sheets(valuation: Valuation) -> dict[str, pl.DataFrame]:
    """The tables of the workbook, by sheet."""
    summary = valuation.summary()
    reserve = _distributions(summary["reserve"])
    reserve += [
        {"reserve": name.replace("_", " "), "mean": summary[name]}
        for name in ("chain_ladder", "case_reserves", "standard")
        if summary[name] is not None
    ]
    facts = [
        (name, str(summary[name]))
        for name in (*RUN_FACTS, "code_version")
        if summary[name] is not None and (name, summary["model"]) != ("counts", "auto")
    ]
    treaty = {}
    if split := summary["reinsurance"]:
        facts += [(name, str(split[name] or "none")) for name in ("deductible", "limit")]
        treaty["Reinsurance"] = pl.DataFrame(
            {"basis": basis} | row
            for basis in ("gross", "ceded", "net")
            for row in _distributions(split[basis])
        )
    facts += [("doubt", each["text"]) for each in summary["doubts"]]
    facts += [("warning", text) for text in summary["warnings"]]
    facts += [("note", text) for text in summary["notes"]]
    # Closed claims that hold nothing can be nine rows in ten, and are all in claims.csv.
    has_reserve = pl.any_horizontal(pl.col("reserve_mean", "case_reserve").fill_null(0) != 0)
    claims = valuation.claims_in_full.filter(has_reserve | (pl.col("status") == "open"))
    title = "Claims" if claims.height <= MOST_CLAIMS else f"Largest {MOST_CLAIMS:,} claims"
    if claims.height > MOST_CLAIMS:
        facts.append(("note", f'The sheet "{title}" is cut short. claims.csv holds every claim.'))
        size = pl.coalesce("reserve_mean", "case_reserve", "paid_to_date")
        claims = claims.sort(size, descending=True, maintain_order=True).head(MOST_CLAIMS)
    return {
        "Summary": pl.DataFrame(reserve),
        **treaty,
        "Segments": _segments(valuation.by_segment),
        "Accident years": valuation.by_accident_year,
        "Cash flows": valuation.forecast.cashflows,
        title: claims,
        "Run": pl.DataFrame(facts, schema=("item", "value"), orient="row"),
    }


def _segments(table: pl.DataFrame) -> pl.DataFrame:
    """As in the report, each segment has its own chain ladder where there is one."""
    segment_ladder = table["own_chain_ladder"]
    table = table.drop(segment_ladder.name)
    return table if segment_ladder.has_nulls() else table.with_columns(chain_ladder=segment_ladder)


def _distributions(parts: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {"reserve": name, "mean": part["mean"], "sd": part["sd"]}
        | {f"{float(level):.1%}": value for level, value in part["quantiles"].items()}
        for name, part in parts.items()
        if part
    ]
