"""`runoff triangle`."""

import json
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from runoff.commands import options
from runoff.data_contracts.errors import SettingsError


def _option(metavar: str, meaning: str) -> Any:
    return typer.Option(metavar=metavar, help=meaning)


def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A triangle, wide or long; or a ledger.")
    ],
    method: Annotated[
        str, _option("NAME", "Such as odp-bootstrap or best. An unknown name lists them.")
    ] = "chain-ladder",
    incremental: Annotated[
        bool | None,
        typer.Option("--incremental/--cumulative", help="The file holds movements, or totals."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    out: Annotated[Path | None, _option("DIR", "Also write a report and tables here.")] = None,
    as_of: Annotated[
        date | None, options.date_option("--as-of", "FILE is a ledger, valued at this date.")
    ] = None,
    grid: Annotated[str | None, _option("PERIOD", "For a ledger: year, quarter, month...")] = None,
    origin: Annotated[str | None, _option("DATE", "For a ledger: accident or report.")] = None,
    value: Annotated[
        str | None, _option("NAME", "For a ledger: paid, incurred or count. For a file: a column.")
    ] = None,
    average: Annotated[str | None, _option("NAME", "volume, simple or regression.")] = None,
    recent: Annotated[int | None, _option("N", "Average only the latest N link ratios.")] = None,
    exclude: Annotated[
        list[str] | None, _option("ORIGIN:AGE", "Leave out the link from this cell. Repeatable.")
    ] = None,
    factors: Annotated[
        str | None, _option("LIST", 'Selected factors from the first age, as in "3.1,,1.2".')
    ] = None,
    tail: Annotated[str | None, _option("FACTOR", "Such as 1.05, or exponential.")] = None,
    last_sigma: Annotated[str | None, _option("RULE", "mack or log-linear.")] = None,
    prior: Annotated[str | None, _option("LIST", "Prior ultimates: one, or one each.")] = None,
    exposure: Annotated[str | None, _option("LIST", "Premiums: one, or one each.")] = None,
    loss_ratio: Annotated[float | None, _option("RATIO", "Prior per unit of exposure.")] = None,
    paths: Annotated[
        int | None, _option("N", "Simulated paths.  [default: 10000; 1000 if large]")
    ] = None,
    seed: options.Seed = None,
    decimal: Annotated[str | None, _option("MARK", 'The file\'s decimal mark: "." or ",".')] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook.")] = None,
    encoding: Annotated[str | None, _option("NAME", "The encoding of a text file.")] = None,
) -> None:
    """Reserve a run-off triangle, from a file or from a ledger."""
    from runoff.models.triangles.methods.catalogue import check_method
    from runoff.tasks.platform import files
    from runoff.tasks.platform.progress import say
    from runoff.tasks.reports.terminal import triangle_summary
    from runoff.tasks.triangle import study as triangles

    check_method(method)
    if out:
        files.check_replaceable(out, triangles.FILES)
    chosen = {
        "origin": origin,
        "average": average,
        "recent": recent,
        "exclude": [_link(each) for each in exclude] if exclude else None,
        "factors": factors and [each.strip() or "fitted" for each in factors.split(",")],
        "tail": tail,
        "last_sigma": last_sigma,
        "prior": prior and prior.split(","),
        "exposure": exposure and exposure.split(","),
        "loss_ratio": loss_ratio,
    }
    given = {name: choice for name, choice in chosen.items() if choice is not None}
    request = triangles.Request(file, method, value, given, paths, seed)
    if as_of:
        if incremental is not None or decimal or sheet or encoding:
            raise SettingsError(
                "--incremental, --decimal, --sheet and --encoding are for a triangle file, and "
                "--as-of is for a ledger. Leave out one or the other."
            )
        study = triangles.study_ledger(request, as_of, grid)
    elif grid or origin:
        raise SettingsError("--grid and --origin are for a ledger. Give its date with --as-of.")
    else:
        study = triangles.study_file(request, incremental, decimal, sheet, encoding)
    if out:
        title = " ".join(filter(None, (file.resolve().name, value, f"at {as_of}" if as_of else "")))
        triangles.write_study(study, title, out)
    say(json.dumps(study.summary()) if as_json else triangle_summary(study.summary()))
    if out and not as_json:
        say(f"Report: {out / 'report.html'}")


def _link(text: str) -> tuple[str, str]:
    origin, colon, age = text.rpartition(":")
    if not colon:
        raise SettingsError(f'--exclude is "{text}". Give an origin and an age, as in 2015:12.')
    return origin.strip(), age.strip()
