"""The back-test of triangle methods on a file of one or many triangles."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from runoff.data_contracts.errors import InputError, ModelError, SettingsError, printable
from runoff.data_contracts.readers.triangles.file import FileTriangle
from runoff.data_contracts.strict import checked
from runoff.models.forecast import Simulation
from runoff.models.triangles.bundle import Bundle
from runoff.models.triangles.methods import catalogue
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.review.backtest import Holdout, ranking, usual_holdouts
from runoff.tasks.platform import files
from runoff.tasks.reports.notebook import Shown
from runoff.tasks.reports.pages import money, percent, render
from runoff.tasks.reports.terminal import doubt_lines, remarks, table
from runoff.tasks.triangle.from_file import Reading, bundle_of, check_links, read_file, with_columns

FORMAT = 1
FILES = ("summary.json", "scores.csv", "report.html")
FEW_CASES = 30
_SCORES = ("actual", "forecast", "q05", "q95", "percentile", "crps")
_COLUMNS = {"held_out": pl.Int64, "method": pl.String, **dict.fromkeys(_SCORES, pl.Float64)}


@dataclass(frozen=True)
class Design:
    """What to test. Without `methods` or `holdouts`, the usual ones for the file."""

    methods: Sequence[str] = ()
    holdouts: Sequence[int] = ()
    value: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    simulation: Simulation = field(default_factory=Simulation)


@dataclass(frozen=True)
class FileBacktest:
    """`scores` has a row for each triangle, hold-out and method. `summary` ranks the methods."""

    scores: pl.DataFrame
    summary: dict[str, Any]


def backtest_file(source: Any, reading: Reading, design: Design) -> FileBacktest:
    """Cut each triangle back, forecast what was cut by each method, and rank the methods."""
    for name in design.methods:
        catalogue.check_method(name)
    options = checked(TriangleOptions, dict(design.options), origin="option")
    read = read_file(source, reading, design.value)
    by = list(read.triangles[0].by)
    if taken := {*_COLUMNS, "failure"}.intersection(by):
        raise InputError(f'The output has a column "{min(taken)}" of its own. Rename yours.')
    bundles = [bundle_of(each, read.roles) for each in read.triangles]
    methods = list(dict.fromkeys(design.methods)) or _usual_methods(bundles[0], options)
    each_rows = [
        list(_rows(each, bundle, methods, options, design))
        for each, bundle in zip(read.triangles, bundles, strict=True)
    ]
    schema = dict.fromkeys(by, pl.String) | _COLUMNS | {"failure": pl.String}
    scores = pl.DataFrame([row for rows in each_rows for row in rows], schema=schema)
    if scores.is_empty():
        raise SettingsError(
            "No triangle has three origins before the held-out diagonals and an amount on them. "
            "Hold out fewer with --holdout, or give a longer triangle."
        )
    if scores["forecast"].is_null().all():
        raise ModelError(scores["failure"][0])
    cases = scores.height // len(methods)
    notes = [*read.remarks.notes, *_notes(scores, cases, sum(not rows for rows in each_rows))]
    doubts = [*read.remarks.doubts]
    for each in read.triangles:
        name = f"{', '.join(each.by.values())}: " * bool(by)
        doubts += [(code, name + text) for code, text in each.remarks.doubts]
        notes += [name + text for text in each.remarks.notes]
    summary = {
        "format": FORMAT,
        "triangles": sum(map(bool, each_rows)),
        "cases": cases,
        "held_out": scores["held_out"].unique().sort().to_list(),
        "paths": design.simulation.paths,
        "seed": design.simulation.seed,
        "ranking": ranking(scores, [*by, "held_out"]).to_dicts(),
        "doubts": [{"code": code, "text": text} for code, text in doubts],
        "notes": notes,
    }
    return FileBacktest(scores, summary)


def write_backtest(result: FileBacktest, title: str, folder: Path) -> None:
    """Write `FILES`, all or none."""
    summary = result.summary
    page = render("triangle_backtest.html", title=title, summary=summary, ranking=_shown(summary))
    texts = json.dumps(summary, indent=1) + "\n", files.csv_text(result.scores), page
    files.write_folder(folder, dict(zip(FILES, texts, strict=True)))


def backtest_summary(result: FileBacktest) -> str:
    """The doubts, the ranking and the notes, for the terminal."""
    summary, shown = result.summary, _shown(result.summary)
    doubts, notes = map(printable, doubt_lines(summary)), remarks("Note", summary["notes"])
    return "\n".join([*doubts, shown.title, "", table(shown.rows), "", *map(printable, notes)])


def _usual_methods(bundle: Bundle, options: TriangleOptions) -> list[str]:
    """Those that the file can serve, but for the regressions, whose paths take far longer."""
    has_counts = bool(bundle.reported_counts and bundle.closed_counts)
    is_served = {
        **dict.fromkeys((*catalogue.BY_REGRESSION, "best"), False),
        **dict.fromkeys(("expected-loss-ratio", "cape-cod"), options.loss_ratio is not None),
        "munich": bool(bundle.kind and bundle.paid and bundle.incurred),
        "berquist-sherman": bool(bundle.kind and bundle.paid and has_counts),
        "standard": not (bundle.kind == "incurred" and bundle.paid),
    }
    return [name for name in catalogue.METHODS if is_served.get(name, True)]


def _rows(
    read: FileTriangle, bundle: Bundle, methods: list[str], options: TriangleOptions, design: Design
) -> Iterator[dict[str, Any]]:
    for diagonals in dict.fromkeys(design.holdouts or usual_holdouts(bundle.triangle)):
        if holdout := Holdout.of(bundle, diagonals):
            for method in methods:
                row = {**read.by, "held_out": diagonals, "method": method, "actual": holdout.actual}
                try:
                    check_links(holdout.bundle.triangle, options)
                    own = _with_prior(read, holdout, options, method)
                    yield row | holdout.score(method, own, design.simulation)
                except InputError as error:
                    yield row | {"failure": str(error)}


def _with_prior(
    read: FileTriangle, holdout: Holdout, options: TriangleOptions, method: str
) -> TriangleOptions:
    """The options with the file's priors or premiums, of the origins that had begun."""
    if method not in catalogue.WITH_A_PRIOR:
        return options
    options = with_columns(read, options)
    kept = {
        name: tuple(value for value, is_kept in zip(values, holdout.rows, strict=True) if is_kept)
        for name, values in (("prior", options.prior), ("exposure", options.exposure))
        if values
    }
    return options.model_copy(update=kept)


def _notes(scores: pl.DataFrame, cases: int, skipped: int) -> Iterator[str]:
    if cases < FEW_CASES:
        yield (
            f"With {cases} of the {FEW_CASES} or more cases that a ranking needs, its order may "
            "well be chance. Hold-outs of one triangle also share their outcomes."
        )
    if skipped:
        yield f"{skipped} of the triangles are too short to hold anything out, and are left out."
    for (method,), failed in scores.drop_nulls("failure").group_by("method", maintain_order=True):
        yield (
            f"{method} failed in {failed.height} of the {cases} cases, and ranks last there. "
            f"First: {failed['failure'][0]}"
        )


def _shown(summary: dict[str, Any]) -> Shown:
    header = ["Method", "Cases", "Mean rank", "Median error", "Bias", "CRPS", "In 90% range", "KS"]
    rows = [
        [
            row["method"],
            str(row["cases"]),
            money(row["mean_rank"], 2),
            percent(row["median_absolute_error"]),
            percent(row["bias"], signed=True),
            percent(row["crps"]),
            percent(row["coverage"], 0),
            money(row["ks"], 3),
        ]
        for row in summary["ranking"]
    ]
    count, held_out = summary["triangles"], ", ".join(map(str, summary["held_out"]))
    title = f"{count:,} triangle{'s' * (count != 1)}; diagonals held out: {held_out}"
    return Shown(title, [header, *rows])
