"""`pack.html`: one page for the board, and then the committee's detail."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from runoff.models.committee.movement import CHANGES, STEPS
from runoff.tasks.closes.pack import Pack
from runoff.tasks.closes.terminal import POSITION
from runoff.tasks.reports import charts
from runoff.tasks.reports.pages import money, render

MOST_CLAIMS = 15
MEANINGS = {
    "payments": "Paid to claimants in the period.",
    "experience": "Earlier accidents turned out dearer (+) or cheaper (\N{MINUS SIGN}).",
    "new_accidents": "The full expected cost of accidents in the period.",
    "refit": "The same model, having learned from the new data.",
    "change_of_model": "Another model, or other assumptions.",
    "judgement": "The change in the actuaries' overrides.",
}


def approval_status(pack: Pack) -> str:
    """Which model made the figures, and whether it was approved."""
    model, version = pack.basis.recipe.name, pack.basis.version
    if version is None:
        return f"Provisional: the model ({model}) has not been approved."
    return f"Made with the approved model: version {version}, {model}."


def pack_page(pack: Pack) -> str:
    """The whole page."""
    summary, change = pack.summary, pack.analysis.change
    steps = summary["movement"] and _in_whole_units(summary["movement"]["total"])
    claims = change.by_claim if change else None
    low, high = np.quantile(pack.analysis.position.booked, [0.05, 0.95])
    return render(
        "pack.html",
        pack=summary,
        run=pack.valuation.summary(),
        standing=approval_status(pack),
        since=change and change.since,
        low=low,
        high=high,
        position_titles=POSITION,
        step_titles=STEPS,
        meanings=MEANINGS,
        steps=steps,
        waterfall=steps and _waterfall(steps),
        by_payment=[] if claims is None else claims.head(MOST_CLAIMS).to_dicts(),
        by_cost=[] if claims is None else _largest(claims, "cost_change"),
        restated=[] if pack.restatements is None else _largest(pack.restatements, "paid_effect"),
        curve=sorted(pack.basis.committee.yield_curve.items()),
    )


def _largest(table: pl.DataFrame, column: str) -> list[dict[str, object]]:
    ordered = table.drop_nulls(column).sort(-pl.col(column).abs(), maintain_order=True)
    return ordered.head(MOST_CLAIMS).to_dicts()


def _in_whole_units(steps: Mapping[str, float]) -> dict[str, int]:
    """Running totals are rounded rather than steps, so that the printed figures add up too."""
    running = np.cumsum([steps[key] for key in ("opening", *CHANGES)]).round(2)
    levels = [round(each) for each in running.tolist()]
    return dict(zip(STEPS, (levels[0], *np.diff(levels).tolist(), levels[-1]), strict=True))


def _waterfall(steps: Mapping[str, int]) -> str:
    """The changes alone, from zero: beside the reserve itself they would be too small to see."""
    changes = np.array([steps[key] for key in CHANGES])
    heights = [*changes, changes.sum()]
    colours = [charts.ORANGE if each > 0 else charts.GREEN for each in changes]
    canvas, axes = charts.figure(height=2.1)
    bars = axes.bar(
        [*(STEPS[key] for key in CHANGES), "Net change"],
        heights,
        bottom=[*(changes.cumsum() - changes), 0],
        color=[*colours, charts.BLUE],
        width=0.6,
    )
    axes.bar_label(bars, [f"{'+' * int(h > 0)}{money(h)}" for h in heights], fontsize=9, padding=2)
    axes.axhline(0, color="black", linewidth=0.7)
    axes.use_sticky_edges = False
    axes.margins(y=0.2)
    axes.yaxis.set_major_formatter(charts.short_amounts())
    return charts.embed(canvas)
