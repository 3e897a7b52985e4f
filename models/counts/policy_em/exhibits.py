"""The exhibits of `policy-em`: figures 2 and 8 of Crevecoeur et al. (2023)."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from runoff.models.counts.policy_em.book import DELAY, PERIOD
from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.learners.glm import Effects
from runoff.models.learners.level_names import level_names

NORMAL_95 = 1.96
MOST_PLOTS = 9


def relativities(
    effects: Effects, exposures: dict[str, tuple[float, ...]], periods: Sequence[str]
) -> pl.DataFrame:
    """exp(effect) of each level that has exposure, against the level that has the most."""
    rows = []
    for term, start in zip(effects.terms, effects.offsets, strict=False):
        if len(term) == 1 and term != (DELAY,):
            exposure = np.array(exposures[term[0]])
            base = start + exposure.argmax()
            names = level_names(effects.binnings[term[0]])
            for level in np.flatnonzero(exposure).tolist():
                column, root = start + level, effects.covariance_root
                effect = effects.coefficients[column] - effects.coefficients[base]
                margin = min(NORMAL_95 * float(np.linalg.norm(root[column] - root[base])), 5.0)
                name = periods[level] if term == (PERIOD,) else names[level]
                bounds = np.exp([effect, effect - margin, effect + margin]).tolist()
                rows.append((term[0], name, exposure[level], *bounds))
    schema = ("covariate", "level", "exposure", "relativity", "low", "high")
    return pl.DataFrame(rows, schema=schema, orient="row")


def effects_exhibit(name: str, title: str, text: str, table: pl.DataFrame) -> tuple[Exhibit, ...]:
    """The table of `relativities` with a plot for each covariate, if there is any."""
    plots = tuple(
        Plot(
            part["covariate"][0],
            "",
            "Relativity",
            (Series("", part["level"], part["relativity"], "points", part["low"], part["high"]),),
        )
        for part in table.partition_by("covariate")[:MOST_PLOTS]
    )
    text += " Each level is set against the one with the most exposure, with a band of 95%."
    return (Exhibit(name, title, text, table, plots),) if plots else ()


def fit_exhibit(delays: Sequence[float], trace: Sequence[float], grid: str) -> Exhibit:
    """The distribution of the delay, and the climb of the likelihood."""
    table = pl.DataFrame(
        {"delay": range(len(delays)), "share": delays, "reported_by_then": np.cumsum(delays)}
    )
    gain = np.array(trace) - trace[0]
    return Exhibit(
        "policy-em-delays",
        "Reporting delay",
        f"The share of claims that are reported so many periods ({grid}) after that of their "
        "accident, over the whole portfolio. The likelihood never falls as the fit goes on.",
        table,
        (
            Plot(
                "Reporting delay",
                "Periods",
                "Share",
                (Series("", table["delay"], table["share"], "bars"),),
            ),
            Plot(
                "Gain in log-likelihood", "Iteration", "", (Series("", np.arange(len(gain)), gain),)
            ),
        ),
    )
