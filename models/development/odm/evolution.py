"""Paid and incurred by period, with bands: figures 5, 6, 14 and 16 of Crevecoeur et al. (2023)."""

from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Dates
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, StoredArray, sums_by
from runoff.models.component import Learned
from runoff.models.development.odm import kernel
from runoff.models.development.odm.program import Runner
from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.forecast import Forecast, Simulation

BAND = (0.025, 0.975)
# The plots end once this share of the mean reserve is paid.
PLOTTED_SHARE = 0.995
MEASURES = ("paid", "incurred")
TITLES = {"total": "Total", "rbns": "Reported claims", "ibnr": "Unreported claims"}


class Hindcast(Learned):
    """The claims open on the first of `days`. Each array holds paid, then incurred, by day.

    `forecast` has the mean and the two ends of the band.
    """

    days: tuple[date, ...]
    claims: int
    forecast: StoredArray
    actual: StoredArray


def _summary(start: float, changes: FloatArray) -> FloatArray:
    """The mean and the band of periods by paths, after a first period that holds the start."""
    levels = start + np.vstack([np.zeros(changes.shape[1]), changes])
    return np.vstack([levels.mean(axis=1), np.quantile(levels, BAND, axis=1)])


def _table(days: Sequence[date], summaries: Sequence[FloatArray]) -> pl.DataFrame:
    columns = {
        name + end: row
        for name, summary in zip(MEASURES, summaries, strict=True)
        for end, row in zip(("", "_low", "_high"), summary, strict=True)
    }
    return pl.DataFrame({"period_end": days, **columns})


def _plot(title: str, table: pl.DataFrame) -> Plot:
    days = table["period_end"]
    series = [
        Series(name.capitalize(), days, table[name], "line", *table[f"{name}_low", f"{name}_high"])
        for name in MEASURES
    ]
    series += [
        Series(f"Actual {name}", days, table[f"actual_{name}"], "points")
        for name in MEASURES
        if f"actual_{name}" in table.columns
    ]
    return Plot(title, "", "", tuple(series))


def forecast_exhibits(
    snapshot: Snapshot, forecast: Forecast, runner: Runner, simulation: Simulation
) -> tuple[Exhibit, ...]:
    """The future of paid and incurred, from the runner that has made this forecast."""
    periods, paid = len(forecast.period_ends), snapshot.claims["paid_to_date"].to_numpy()
    reserved = snapshot.claims["case_reserve"].fill_null(0).clip(lower_bound=0).to_numpy()
    incurred = paid + reserved * snapshot.claims["is_open"].to_numpy()
    rbns, ibnr = (runner.since_today(simulation.paths, reported=each) for each in (True, False))
    changes, gross, ceded = {"rbns": rbns, "ibnr": ibnr, "total": rbns + ibnr}, {}, {}
    for name, part in forecast.parts.items():
        assert part is not None
        moved = changes[name][:, :periods]
        payments = part.by_period.sum(axis=0).T.cumsum(axis=0)
        gross[name] = payments, payments + moved[kernel.OUTSTANDING]
        ceded[name] = moved[kernel.LAYER_PAID], moved[kernel.LAYER_INCURRED]
    exhibits = [
        _exhibit(
            "paid-and-incurred",
            "Paid and incurred",
            "Incurred is paid plus case reserves. Where it falls, the case reserves are expected "
            "to prove more than enough.",
            forecast,
            (paid, incurred),
            gross,
        )
    ]
    if treaty := simulation.treaty:
        exhibits.append(
            _exhibit(
                "paid-and-incurred-in-layer",
                "Paid and incurred in the layer",
                "The reinsurer's part of each claim's paid and incurred.",
                forecast,
                (treaty.ceded(paid), treaty.ceded(incurred)),
                ceded,
            )
        )
    return tuple(exhibits)


def _exhibit(
    name: str,
    title: str,
    text: str,
    forecast: Forecast,
    today: Sequence[FloatArray],
    parts: Mapping[str, Sequence[FloatArray]],
) -> Exhibit:
    days = (forecast.as_of, *forecast.period_ends)
    tables = {
        part: _table(
            days,
            [
                _summary(0.0 if part == "ibnr" else float(start.sum()), moved)
                for start, moved in zip(today, changes, strict=True)
            ],
        )
        for part, changes in parts.items()
    }
    paid = parts["total"][0].mean(axis=1)
    plotted = 2 + int(np.argmax(paid >= PLOTTED_SHARE * paid.max()))
    return Exhibit(
        name,
        title,
        f"Totals by the end of each future period: the mean, and the band of 95% of paths. {text}",
        pl.concat(
            table.select(pl.lit(part).alias("part"), pl.all()) for part, table in tables.items()
        ),
        tuple(_plot(TITLES[part], table.head(plotted)) for part, table in tables.items()),
    )


def hindcast_of(
    days: Dates, starts: pl.DataFrame, past: pl.DataFrame, paid: FloatArray, reserved: FloatArray
) -> Hindcast:
    """Set simulated changes (periods by paths) from these starting rows beside the claims' past."""
    period = past["calendar_period"].to_numpy() - starts["calendar_period"][0]
    later = (period >= 0) & (period < len(paid))
    payments, reserves = (
        sums_by(period[later], past[name].to_numpy()[later], len(paid))
        for name in ("paid", "reserve_after")
    )
    first, incurred = (
        float(starts[name].to_numpy().sum()) for name in ("cumulative_paid", "incurred")
    )
    actual = first + payments.cumsum()
    return Hindcast(
        days=tuple(days.tolist()),
        claims=starts.height,
        forecast=np.stack([_summary(first, paid), _summary(incurred, paid + reserved)]),
        actual=np.stack([np.append(first, actual), np.append(incurred, actual + reserves)]),
    )


def hindcast_exhibit(hindcasts: Sequence[Hindcast]) -> Exhibit:
    """A plot for each earlier date."""
    tables = [
        _table(each.days, list(each.forecast)).select(
            pl.lit(each.days[0]).alias("open_on"),
            pl.all(),
            actual_paid=each.actual[0],
            actual_incurred=each.actual[1],
        )
        for each in hindcasts
    ]
    return Exhibit(
        "paid-and-incurred-from-earlier-dates",
        "Paid and incurred from earlier dates",
        "Claims that were open on an earlier date (a sample, where they are many), simulated from "
        "then on in today's prices, against what happened. The points should stay within the bands "
        "of 95% of paths. The model was fitted on these years: a back-test tries it on years "
        "that it has not seen.",
        pl.concat(tables),
        tuple(
            _plot(f"{each.claims:,} open on {each.days[0]}", table)
            for each, table in zip(hindcasts, tables, strict=True)
        ),
    )
