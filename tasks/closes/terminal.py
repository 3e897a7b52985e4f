"""What the terminal says of closes and reviews."""

from typing import Any

from runoff.models.committee.movement import STEPS
from runoff.tasks.closes.archive import Revision
from runoff.tasks.platform.version import code_version, library_versions
from runoff.tasks.registry.history import Event, History
from runoff.tasks.reports.pages import money
from runoff.tasks.reports.terminal import (
    MOST_REMARKS,
    data_warnings,
    doubt_lines,
    ranking_table,
    remarks,
    table,
)

POSITION = {
    "model": "Model's reserve",
    "judgement": "Judgement",
    "booked": "Booked reserve",
    "discount": "Discount",
    "discounted": "Discounted reserve",
    "risk_adjustment": "Risk adjustment",
    "with_risk_adjustment": "With risk adjustment",
}


def close_summary(revision: Revision) -> str:
    """A published close in a screenful."""
    pack = revision.figures()
    approval = "PROVISIONAL: no champion" if pack["provisional"] else f"version {pack['version']}"
    title = f"{pack['name']} at {pack['as_of']}, revision {pack['revision']}"
    blocks = [(POSITION, pack["reserve"])]
    if pack["movement"]:
        blocks.insert(0, (STEPS, pack["movement"]["total"]))
    rows = [
        row
        for titles, amounts in blocks
        for row in (*([name, money(amounts[key], 2)] for key, name in titles.items()), [""])
    ]
    lines = [f"{title} ({pack['model']}, {approval})", "", *doubt_lines(pack), table(rows)]
    lines += [*remarks("Warning", pack["warnings"]), *remarks("Note", pack["notes"])]
    return "\n".join([*lines, f"Pack: {revision.folder / 'pack.html'}", ""])


def reproduction_summary(revision: Revision, differences: list[str]) -> str:
    """Whether a close came out the same, and what has changed if it did not."""
    record = revision.record
    if not differences:
        return f"{revision.label} is reproduced: its files are intact, and every figure agrees."
    lines = [f"{revision.label} is not reproduced: {len(differences):,} figures differ."]
    lines += differences[:MOST_REMARKS]
    if record.code_version != code_version():
        lines.append(f"It was made by runoff {record.code_version}, and this is {code_version()}.")
    if others := sorted(set(record.libraries) - set(library_versions())):
        lines.append(f"It was made with other libraries: {', '.join(others)}.")
    return "\n".join(lines)


def _who(event: Event) -> str:
    return event.user if event.verified else f"{event.user} (not verified)"


def _champion_line(history: History) -> str:
    if history.champion is None:
        return f"{history.name} has no champion, so its monthly runs are provisional."
    return f"The champion of {history.name} is version {history.champion}."


def _step(event: Event) -> str:
    line = f"{event.time:%Y-%m-%d %H:%M} UTC  version {event.version} {event.action}"
    return f"{line} by {_who(event)}" + (f": {event.reason}" if event.reason else "")


def version_list(history: History) -> str:
    """A line per version."""
    rows = [
        [str(each.version), history.status(each.version), each.model or "", _who(each)]
        for each in history.submissions
    ]
    lines = [table([["Version", "Status", "Model", "Submitted by"], *rows])] if rows else []
    return "\n".join([*lines, _champion_line(history)])


def history_list(history: History) -> str:
    """A line per step."""
    return "\n".join([*map(_step, history.events), _champion_line(history)])


def decision_summary(history: History) -> str:
    """The last step, and where it leaves the book."""
    return f"{_step(history.events[-1])}\n{_champion_line(history)}"


def comparison_summary(summary: dict[str, Any]) -> str:
    """The back-test's ranking, and the effect on today's reserve."""
    reserve, backtest = summary["reserve"], summary["backtest"]
    before, after = (money(reserve[key]["mean"]) for key in ("before", "after"))
    effect = f"The reserve at {summary['as_of']} would go from {before} to {after}."
    if summary["champion"] is None:
        effect = (
            f"The reserve at {summary['as_of']} would be {after}. There is no champion yet, and "
            f"the benchmark, the paid chain ladder, gives {before}."
        )
    if rival := summary.get("standard"):
        effect += (
            f" The rival, standard, gives {money(rival['reserve']['mean'])}, and the challenger "
            f"beat it at {rival['dates_won']} of {rival['dates_shared']} dates."
        )
    lines = [ranking_table(backtest["ranking"], "Dates"), "", effect]
    return "\n".join([*lines, *data_warnings(backtest["warnings"])])
