"""Claims as the layered kernel takes them, and the kernel ready to run on them."""

from collections.abc import Callable, Mapping

import numpy as np
import polars as pl

from runoff.data_contracts.errors import require_covariates
from runoff.models.arrays import IntArray
from runoff.models.development.hierarchical.kernel import lanes
from runoff.models.development.hierarchical.kernel.develop import develop_lanes
from runoff.models.development.hierarchical.kernel.program import Layout
from runoff.models.simulation import engine, leaves


def make_population(
    layout: Layout, state: pl.DataFrame, static: Mapping[str, pl.Series], first_period: IntArray
) -> lanes.Population:
    """The claims in `state`, then any that are yet to be reported. All are in one group.

    `static` and `first_period` cover both kinds.
    """
    count = len(first_period)
    # The kernel sets the calendar period as it goes.
    values = {**static, "calendar_period": pl.Series(np.ones(count))}
    require_covariates(layout.static, values)
    levels = np.zeros((count, len(layout.static)), dtype=np.int32)
    for column, name in enumerate(layout.static):
        levels[:, column] = layout.binnings[name].levels(values[name])
    history = np.tile([layout.at_reporting.get(name, 0.0) for name in layout.history], (count, 1))
    history[: state.height] = state.select(layout.history).cast(pl.Float64).to_numpy()
    development = np.ones(count, np.int64)
    development[: state.height] = state["development"].to_numpy()
    return lanes.Population(
        first_period=first_period.astype(np.int64),
        development=development,
        history=history,
        static_level=levels,
        headroom=np.zeros(count),
        segment=np.zeros(count, np.int64),
        year=np.zeros(count, np.int64),
    )


def make_developer(
    program: lanes.Program, trees: leaves.LeafSets, population: lanes.Population
) -> Callable[[engine.Batch, engine.Totals], None]:
    """The function that develops a batch of these claims."""

    def develop(batch: engine.Batch, totals: engine.Totals) -> None:
        widest = int(np.diff(batch.starts).max(initial=1))
        room = lanes.make_lanes(widest, program, population), leaves.make_scratch(trees, widest)
        develop_lanes(program, trees, population, batch, totals, *room)

    return develop
