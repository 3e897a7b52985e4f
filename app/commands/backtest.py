"""`runoff backtest`."""

from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from runoff.commands import options
from runoff.commands.options import date_option
from runoff.data_contracts.errors import SettingsError


def _for_a_file(metavar: str, meaning: str, **more: Any) -> Any:
    return typer.Option(metavar=metavar, help=f"For triangles: {meaning}", **more)


def command(
    ledger: Annotated[
        Path,
        typer.Argument(
            metavar="LEDGER", help="A ledger folder or its runoff.toml; or a file of triangles."
        ),
    ],
    first: Annotated[date | None, date_option("--from", "A ledger's first valuation date.")] = None,
    last: Annotated[date | None, date_option("--to", "No valuation date is later.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder to write. A ledger needs one.")
    ] = None,
    every: Annotated[
        str, typer.Option(metavar="LENGTH", help="day, month, quarter or year.")
    ] = "quarter",
    horizon: Annotated[
        str, typer.Option(metavar="LENGTH", help='How far to score: "2y", a last date, or "all".')
    ] = "2y",
    models: options.Models = None,
    counts: options.Counts = None,
    paths: options.PathCount = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    dask: options.Dask = None,
    untracked: options.Untracked = False,
    holdout: Annotated[
        list[int] | None, _for_a_file("N", "the last diagonals to hold out. Repeatable.", min=1)
    ] = None,
    by: Annotated[
        list[str] | None, _for_a_file("COLUMN", "one for each value. Repeatable.")
    ] = None,
    value: Annotated[str | None, _for_a_file("COLUMN", "the amounts to project.")] = None,
    origin: Annotated[str | None, _for_a_file("COLUMN", "the origins.")] = None,
    age: Annotated[str | None, _for_a_file("COLUMN", "the ages or valuation dates.")] = None,
    paid: Annotated[str | None, _for_a_file("COLUMN", "the paid amounts.")] = None,
    incurred: Annotated[str | None, _for_a_file("COLUMN", "paid plus case reserves.")] = None,
    premium: Annotated[str | None, _for_a_file("COLUMN", "each origin's premium.")] = None,
    reported_counts: Annotated[str | None, _for_a_file("COLUMN", "numbers of claims.")] = None,
    closed_counts: Annotated[str | None, _for_a_file("COLUMN", "closed claims.")] = None,
    incremental: Annotated[
        bool | None,
        typer.Option("--incremental/--cumulative", help="For triangles: movements, or totals."),
    ] = None,
    decimal: Annotated[str | None, _for_a_file("MARK", 'the decimal mark, "." or ",".')] = None,
    sheet: Annotated[str | None, _for_a_file("NAME", "the sheet of a workbook.")] = None,
    encoding: Annotated[str | None, _for_a_file("NAME", "the encoding of a text file.")] = None,
    average: Annotated[str | None, _for_a_file("NAME", "volume, simple or regression.")] = None,
    recent: Annotated[int | None, _for_a_file("N", "average the latest N link ratios.")] = None,
    drop_high: Annotated[int | None, _for_a_file("N", "leave out the N highest.")] = None,
    drop_low: Annotated[int | None, _for_a_file("N", "leave out the N lowest.")] = None,
    loss_ratio: Annotated[str | None, _for_a_file("RATIO", "the prior per premium.")] = None,
    trend: Annotated[str | None, _for_a_file("RATE", "yearly growth of claims.")] = None,
    decay: Annotated[str | None, _for_a_file("SHARE", "Cape Cod's decay a year.")] = None,
) -> None:
    """Measure models on a ledger's past dates, or on the last diagonals of triangles."""
    reading = _given(by=by and tuple(by), origin=origin, age=age, paid=paid, incurred=incurred)
    reading |= _given(premium=premium, reported_counts=reported_counts, closed_counts=closed_counts)
    reading |= _given(incremental=incremental, decimal=decimal, sheet=sheet, encoding=encoding)
    selections = _given(average=average, recent=recent, drop_high=drop_high, drop_low=drop_low)
    selections |= _given(loss_ratio=loss_ratio, trend=trend, decay=decay)
    dates = {"from": first, "to": last}
    if not (ledger.is_dir() or ledger.suffix.lower() == ".toml" or (first and last)):
        for_a_ledger = _given(**dates, counts=counts, workers=workers, dask=dask)
        for_a_ledger |= _given(every=every != "quarter" or None, horizon=horizon != "2y" or None)
        _refuse(for_a_ledger, "is for a ledger. A file of triangles takes --holdout.")
        design = {"methods": models or (), "holdouts": holdout or (), "options": selections}
        _on_triangles(
            ledger, reading, design | {"value": value}, _given(paths=paths, seed=seed), out
        )
        return
    for_a_file = reading | selections | _given(holdout=holdout, value=value)
    _refuse(for_a_file, "is for a file of triangles, which takes neither --from nor --to.")
    if not (first and last and out):
        raise SettingsError("The back-test of a ledger needs --from, --to and --out.")

    from runoff.api import backtest
    from runoff.tasks.reports.terminal import show_evaluation

    result = backtest(
        ledger,
        first=first,
        last=last,
        every=every,
        horizon=horizon,
        models=models,
        counts=counts,
        paths=paths,
        seed=seed,
        workers=workers,
        out=out,
        dask=dask,
        tracked=not untracked,
    )
    show_evaluation(result.summary, result.dates, result.reused, out)


def _on_triangles(
    file: Path,
    reading: dict[str, Any],
    design: dict[str, Any],
    draws: dict[str, Any],
    out: Path | None,
) -> None:
    from runoff.models.forecast import Simulation
    from runoff.tasks.platform import files
    from runoff.tasks.platform.progress import say
    from runoff.tasks.triangle import backtest
    from runoff.tasks.triangle.from_file import Reading

    if out:
        files.check_replaceable(out, backtest.FILES)
    wanted = backtest.Design(**design, simulation=Simulation(**draws))
    result = backtest.backtest_file(file, Reading(**reading), wanted)
    say(backtest.backtest_summary(result))
    if out:
        backtest.write_backtest(result, file.name, out)
        say(f"Report: {out / 'report.html'}")


def _given(**choices: Any) -> dict[str, Any]:
    return {name: choice for name, choice in choices.items() if choice not in (None, [])}


def _refuse(given: dict[str, Any], reason: str) -> None:
    if given:
        raise SettingsError(f"--{next(iter(given)).replace('_', '-')} {reason}")
