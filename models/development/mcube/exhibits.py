"""The state models and their checks, as sections of the report."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from runoff.models.development.mcube.checks import Record
from runoff.models.development.mcube.replay import Balance
from runoff.models.development.mcube.speeds import Speeds
from runoff.models.development.mcube.states import CLOSED
from runoff.models.exhibit import Exhibit, Plot, Series

PLOTS_A_STATE = 3
UNITS = {"calendar_period": "periods after the valuation date"}


def state_exhibits(balance: Balance, records: Mapping[str, Sequence[Record]]) -> Iterator[Exhibit]:
    """The exhibits. Those that need the costly checks are left out where these were not run."""
    tables = {
        name: pl.DataFrame(rows, infer_schema_length=None) for name, rows in records.items() if rows
    }
    yield Exhibit(
        "mcube-time",
        "Time models",
        "State Sj holds open claims that have had j payments, and the last is pooled. Each period "
        "ends with no change, a payment (P), or closing without (TN) or with (TP) a payment. For a "
        "closed claim, TN and TP count reopenings. Where "
        "they are shown, correct exits is the share of held-out stays whose likeliest exit came, "
        "and time bias their predicted less their actual length in periods.",
        tables["time"],
    )
    if "time-dependence" in tables:
        yield _dependence("time", "probability", tables["time-dependence"])
    yield Exhibit(
        "mcube-payments",
        "Payment models",
        "Beyond a threshold, amounts follow a generalised Pareto distribution: the higher its "
        "shape, the heavier the tail. Errors, where shown, are those of the mixture's mean on "
        "held-out claims.",
        tables["payments"],
    )
    yield Exhibit(
        "mcube-bins",
        "Bins of payments",
        "Covariates move the bins' shares, and leave the distribution within each bin as it is.",
        tables["bins"],
    )
    if "pp" in tables:
        yield _pp(tables["pp"])
    if "mean-excess" in tables:
        yield _mean_excess(tables["mean-excess"])
    if "payment-dependence" in tables:
        yield _dependence("payment", "mean payment", tables["payment-dependence"])
    yield Exhibit(
        "mcube-replay",
        "Replay from past dates",
        "Claims were simulated from each past period in which they were open, up to the valuation "
        "date, so a payment counts many times here. Future payments are multiplied by the factor "
        "of their band. One far from 1 says that the model drifts as it feeds on its own draws.",
        pl.DataFrame(
            {
                "from_period_ahead": np.add(balance.starts, 1),
                "simulated": balance.simulated,
                "paid": balance.paid,
                "factor": balance.factor,
            }
        ),
    )
    if "reopened" in tables:
        yield Exhibit(
            "mcube-reopened",
            "Closed claims, put back in time",
            "Closed claims were put back to a random point of their history and simulated. They "
            "are the claims that closed early, and so the small ones: a sound model overstates "
            "them. Read the ranking here, and judge the level by a back-test. Errors are relative.",
            tables["reopened"],
        )


def speed_exhibit(speeds: Speeds) -> Exhibit:
    """The past speeds of paying and closing, and the part of each that lasts."""
    steps = len(speeds.closing.level)
    years = (np.arange(steps) - steps + 0.5) * speeds.closing.period_years
    table, plots = pl.DataFrame({"years": years}), []
    for name, effect in (("paying", speeds.paying), ("closing", speeds.closing)):
        whole, lasting = 100 * np.exp(effect.past), 100 * np.exp(effect.level)
        table = table.with_columns(pl.Series(name, whole), pl.Series(f"{name}_lasting", lasting))
        series = Series("In the period", years, whole), Series("Lasting", years, lasting, "dashed")
        plots.append(
            Plot(f"Odds of {name}", "years after the valuation date", "Today = 100", series)
        )
    text = (
        "How readily open claims of like age were paid and closed in each period. The future "
        "starts from the lasting level, so a blip such as a review of files does not return."
    )
    title = "Speed of paying and closing"
    return Exhibit("mcube-speeds", title, text, table, tuple(plots), shows_table=False)


def _pp(table: pl.DataFrame) -> Exhibit:
    diagonal = Series("", (0, 1), (0, 1), "dashed")
    plots = tuple(
        Plot(state, "fitted", "observed", (Series("", part["fitted"], part["observed"]), diagonal))
        for (state,), part in table.group_by("state", maintain_order=True)
    )
    text = (
        "The share of held-out payments at or below each probability of their own fitted "
        "distribution. A good fit follows the diagonal."
    )
    return Exhibit("mcube-pp", "P-P plots of payments", text, table, plots, shows_table=False)


def _mean_excess(table: pl.DataFrame) -> Exhibit:
    plots = []
    for (state, side), part in table.group_by("state", "side", maintain_order=True):
        tail = part.drop_nulls("fitted")
        series = (
            Series("observed", part["amount"], part["mean_excess"], "points"),
            Series("fitted tail", tail["amount"], tail["fitted"]),
        )
        plots.append(Plot(f"{state}: {side}", "amount", "mean excess", series))
    text = (
        "The mean excess over each amount. The line starts at the threshold, and the points beyond "
        "it should follow it. If not, set upper_threshold or lower_threshold in [model.mcube]."
    )
    return Exhibit(
        "mcube-mean-excess", "Mean-excess plots", text, table, tuple(plots), shows_table=False
    )


def _dependence(kind: str, quantity: str, table: pl.DataFrame) -> Exhibit:
    plotted = table.filter(pl.col("output") == "mean") if kind == "payment" else table
    states = [name for name in table["state"].unique(maintain_order=True) if name != CLOSED]
    plots = []
    for state in dict.fromkeys([*states[:2], *states[-1:]]):
        of_state = plotted.filter(pl.col("state") == state)
        spread = (pl.col("value").max() - pl.col("value").min()).over("covariate", "output")
        strongest = of_state.sort(spread, descending=True, maintain_order=True)["covariate"]
        for name in strongest.unique(maintain_order=True).head(PLOTS_A_STATE):
            effect = of_state.filter(covariate=name)
            is_ordered = effect["level"][0].startswith("\N{LESS-THAN OR EQUAL TO}")
            series = tuple(
                Series(output, part["level"], part["value"], "line" if is_ordered else "bars")
                for (output,), part in effect.group_by("output", maintain_order=True)
            )
            plots.append(Plot(f"{state}: {name}", UNITS.get(name, ""), quantity, series))
    text = (
        f"The {quantity}, averaged over a state's rows, when all are given one level of a "
        "covariate. The plots show the strongest effects in the first two states and the last. "
        "Covariates that go together are here pulled apart, so read shapes and not levels."
    )
    title = f"Partial dependence of the {kind} models"
    return Exhibit(f"mcube-{kind}-dependence", title, text, table, tuple(plots), shows_table=False)
