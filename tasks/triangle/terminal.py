"""A triangle study in the terminal."""

from collections.abc import Sequence

from runoff.data_contracts.errors import printable
from runoff.models.triangles.study import Study
from runoff.models.triangles.total import Total
from runoff.tasks.reports.terminal import doubt_lines, remarks, table
from runoff.tasks.triangle import views

FIRST_COLUMNS, LAST_COLUMNS = 10, 3


def triangle_summary(result: Study | Total) -> str:
    """The doubts, the triangles as they were read, the reserves, and the notes."""
    summary = result.summary()
    lines = [printable(line) for line in doubt_lines(summary)]
    for shown in views.overview(result, summary):
        rows = [[printable(cell) for cell in _shortened(row)] for row in shown.rows]
        lines += [printable(shown.title), "", table(rows), ""]
    notes = [f"Note: {note}" for note in summary["notes"]]
    if isinstance(result, Total):
        named = zip(result.names, result.studies, strict=True)
        notes += remarks("Note", (f"{name}: {note}" for name, each in named for note in each.notes))
    return "\n".join([*lines, views.range_line(summary), *map(printable, notes)])


def _shortened(row: Sequence[str]) -> Sequence[str]:
    """The middle ages of a wide triangle are left to the report."""
    if len(row) <= FIRST_COLUMNS + LAST_COLUMNS + 1:
        return row
    return [*row[:FIRST_COLUMNS], "..." if row[FIRST_COLUMNS] else "", *row[-LAST_COLUMNS:]]
