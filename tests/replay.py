"""The check that a history feature's rules in the kernel agree with its SQL."""

import numpy as np
import polars as pl

from runoff.models.development.hierarchical.features.offered import histories
from runoff.models.development.hierarchical.kernel import lanes
from runoff.models.development.hierarchical.kernel.program import Layout, compile_rules
from runoff.models.development.hierarchical.training import observe_panel
from runoff.models.features.history import NET_PAID, rules_for, with_history
from runoff.models.features.panel import build_panel


def assert_rules_replay_history(recipe, snapshot, names):
    """Give the kernel each past row and its outcomes, and expect the claim's next row."""
    observed = observe_panel(recipe, snapshot)
    snapshot = observed.snapshot  # In today's prices, as the model sees it.
    offered = histories(observed.recipe, observed.grid)
    rules = rules_for(offered, names)
    history = tuple(dict.fromkeys(("time_closed", *(rule.target for rule in rules))))
    assert set(names) <= set(history)
    layout = Layout({}, rules, {}, history, tuple(each.name for each in observed.recipe.layers), ())
    rows = with_history(observed.past, snapshot, offered, history).with_columns(
        (pl.col("size") - pl.col("recovery_size")).alias(NET_PAID), pl.lit(0).alias("")
    )
    state = np.ascontiguousarray(rows.select(layout.by_lane).cast(pl.Float64).to_numpy().T)
    is_active = (rows["time_closed"] == 0) | rows["reopening"]
    flags = lanes.ACTIVE * is_active.to_numpy() + lanes.SETTLED * rows["settlement"].to_numpy()
    lanes.advance(compile_rules(rules, layout.numbers), state, flags.astype(np.uint32), rows.height)

    panel = build_panel(
        snapshot, observed.grid, pl.repeat(True, snapshot.claims.height, eager=True)
    )
    every = with_history(pl.concat([panel.past, panel.state]), snapshot, offered, history)
    following = rows.select("claim", pl.col("development") + 1).join(
        every, on=["claim", "development"], maintain_order="left"
    )
    for name in history:
        np.testing.assert_allclose(
            state[layout.numbers[name]], following[name].to_numpy(), atol=1e-6, err_msg=name
        )
    starts = {name: value for each in offered for name, value in each.at_reporting.items()}
    for name in history:
        assert (rows.filter(development=1)[name] == starts.get(name, 0)).all(), name
