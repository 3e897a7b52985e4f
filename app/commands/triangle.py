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
    by: Annotated[
        list[str] | None, _option("COLUMN", "A triangle for each of its values. Repeatable.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    out: Annotated[Path | None, _option("DIR", "Also write a report and tables here.")] = None,
    as_of: Annotated[
        date | None, options.date_option("--as-of", "FILE is a ledger, valued at this date.")
    ] = None,
    grid: Annotated[str | None, _option("PERIOD", "For a ledger: year, quarter, month...")] = None,
    origin: Annotated[
        str | None, _option("NAME", "For a ledger: accident or report. For a file: a column.")
    ] = None,
    age: Annotated[str | None, _option("COLUMN", "The ages, or the valuation dates.")] = None,
    value: Annotated[
        str | None, _option("NAME", "For a ledger: paid, incurred or count. For a file: a column.")
    ] = None,
    paid: Annotated[str | None, _option("COLUMN", "The paid amounts.")] = None,
    incurred: Annotated[str | None, _option("COLUMN", "Paid plus case reserves.")] = None,
    premium: Annotated[str | None, _option("COLUMN", "Each origin's premium.")] = None,
    reported_counts: Annotated[str | None, _option("COLUMN", "Numbers of claims.")] = None,
    closed_counts: Annotated[str | None, _option("COLUMN", "Numbers of closed claims.")] = None,
    average: Annotated[str | None, _option("NAME", "volume, simple or regression.")] = None,
    recent: Annotated[int | None, _option("N", "Average only the latest N link ratios.")] = None,
    drop_high: Annotated[int | None, _option("N", "Average without the N highest ratios.")] = None,
    drop_low: Annotated[int | None, _option("N", "Average without the N lowest ratios.")] = None,
    exclude_diagonal: Annotated[
        list[str] | None, _option("PERIOD", "Leave out this period's development. Repeatable.")
    ] = None,
    exclude: Annotated[
        list[str] | None, _option("ORIGIN:AGE", "Leave out the link from this cell. Repeatable.")
    ] = None,
    factors: Annotated[
        str | None, _option("LIST", 'Selected factors from the first age, as in "3.1,,1.2".')
    ] = None,
    tail: Annotated[
        str | None,
        _option(
            "FACTOR", "Such as 1.05; or exponential, inverse-power, weibull, bondy or standard."
        ),
    ] = None,
    tail_error: Annotated[
        str | None, _option("SHARE", "Relative error of the tail's growth.")
    ] = None,
    last_sigma: Annotated[str | None, _option("RULE", "mack or log-linear.")] = None,
    prior: Annotated[str | None, _option("LIST", "Prior ultimates: one, or one each.")] = None,
    exposure: Annotated[str | None, _option("LIST", "Premiums: one, or one each.")] = None,
    loss_ratio: Annotated[
        str | None, _option("RATIO", "Prior per unit of exposure: 0.8 or 80%.")
    ] = None,
    prior_error: Annotated[str | None, _option("SHARE", "Relative error of the prior.")] = None,
    trend: Annotated[str | None, _option("RATE", "Yearly growth of claims: 0.03 or 3%.")] = None,
    decay: Annotated[
        str | None, _option("SHARE", "Cape Cod's weight of an origin a year away.")
    ] = None,
    iterations: Annotated[int | None, _option("N", "For benktander.  [default: 2]")] = None,
    weights: Annotated[
        list[str] | None,
        _option(
            "ORIGIN=METHODS", 'From this origin on, as in "2021=cape-cod:3,munich:1". Repeatable.'
        ),
    ] = None,
    paths: Annotated[
        int | None, _option("N", "Simulated paths.  [default: 10000; 1000 if large or many]")
    ] = None,
    seed: options.Seed = None,
    decimal: Annotated[str | None, _option("MARK", 'The file\'s decimal mark: "." or ",".')] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook.")] = None,
    encoding: Annotated[str | None, _option("NAME", "The encoding of a text file.")] = None,
) -> None:
    """Reserve run-off triangles, from a file or from a ledger."""
    from runoff.models.triangles.methods.catalogue import check_method
    from runoff.tasks.platform import files
    from runoff.tasks.platform.progress import say
    from runoff.tasks.triangle import publishing
    from runoff.tasks.triangle.from_file import Reading, study_file
    from runoff.tasks.triangle.study import Request, study_ledger
    from runoff.tasks.triangle.terminal import triangle_summary

    check_method(method)
    if out:
        files.check_replaceable(out, publishing.FILES)
    chosen = {
        "origin": origin if as_of else None,
        "average": average,
        "recent": recent,
        "exclude": [_link(each) for each in exclude] if exclude else None,
        "factors": factors and [each.strip() or "fitted" for each in factors.split(",")],
        "drop_high": drop_high,
        "drop_low": drop_low,
        "exclude_diagonal": exclude_diagonal or None,
        "tail": tail,
        "tail_error": tail_error,
        "last_sigma": last_sigma,
        "prior": prior and prior.split(","),
        "exposure": exposure and exposure.split(","),
        "loss_ratio": loss_ratio,
        "prior_error": prior_error,
        "trend": trend,
        "decay": decay,
        "iterations": iterations,
        "weights": _weights(weights) if weights else None,
    }
    given = {name: choice for name, choice in chosen.items() if choice is not None}
    request = Request(method, value, given, paths, seed)
    reading = Reading(
        by=tuple(by or ()),
        origin=None if as_of else origin,
        age=age,
        paid=paid,
        incurred=incurred,
        premium=premium,
        reported_counts=reported_counts,
        closed_counts=closed_counts,
        incremental=incremental,
        decimal=decimal,
        sheet=sheet,
        encoding=encoding,
    )
    for_a_file = [name for name, choice in vars(reading).items() if choice not in (None, ())]
    if as_of and for_a_file:
        raise SettingsError(
            f"--{for_a_file[0].replace('_', '-')} is for a triangle file, and --as-of is for a "
            "ledger. Leave out one or the other."
        )
    if grid and not as_of:
        raise SettingsError("--grid is for a ledger. Give its date with --as-of.")
    result = (
        study_ledger(file, request, as_of, grid) if as_of else study_file(file, request, reading)
    )
    if out:
        title = " ".join(filter(None, (file.resolve().name, value, f"at {as_of}" if as_of else "")))
        publishing.write_study(result, title, out)
    say(json.dumps(result.summary()) if as_json else triangle_summary(result))
    if out and not as_json:
        say(f"Report: {out / 'report.html'}")


def _weights(texts: list[str]) -> dict[str, dict[str, str]]:
    found: dict[str, dict[str, str]] = {}
    for text in texts:
        origin, equals, methods = (each.strip() for each in text.rpartition("="))
        parts = [each.partition(":") for each in methods.split(",")]
        is_weighed = {bool(colon) for _, colon, _ in parts}
        if not equals or origin in found or len(is_weighed) > 1:
            raise SettingsError(
                f'--weights is "{text}". Name each origin once, with a method as in 2021=cape-cod, '
                "or a weight for each as in 2021=cape-cod:3,chain-ladder:1."
            )
        found[origin] = {name.strip(): weight if colon else "1" for name, colon, weight in parts}
    return found


def _link(text: str) -> tuple[str, str]:
    origin, colon, age = text.rpartition(":")
    if not colon:
        raise SettingsError(f'--exclude is "{text}". Give an origin and an age, as in 2015:12.')
    return origin.strip(), age.strip()
