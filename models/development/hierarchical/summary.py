"""Exhibits that set the layers of a hierarchical model side by side."""

from collections.abc import Sequence

import polars as pl

from runoff.models.development.hierarchical.layers import LayerFit, PhaseFit
from runoff.models.exhibit import Exhibit, Plot, Series


def layer_exhibits(layers: Sequence[LayerFit]) -> tuple[Exhibit, ...]:
    """The test against a triangle, and the balance factors, as far as there are any."""
    return (*_triangle_test(layers), *_balance(layers))


def _triangle_test(layers: Sequence[LayerFit]) -> list[Exhibit]:
    tests = {each.layer.name: each.test for each in layers if each.test}
    if not tests:
        return []
    better = ", ".join(name for name, test in tests.items() if test.is_significant)
    if better:
        verdict = f"Modelling claim by claim beats a triangle in these layers: {better}."
    elif all(test.is_reliable for test in tests.values()):
        verdict = "No layer shows that modelling claim by claim beats a triangle: one may do."
    else:
        verdict = "There are too few claims to show that modelling claim by claim beats a triangle."
    columns = {
        "layer": pl.String,
        "likelihood_ratio": pl.Float64,
        "degrees_of_freedom": pl.Int64,
        "p_value": pl.Float64,
        "%_of_deviance_removed": pl.Float64,
        "verdict": pl.String,
    }
    rows = []
    for name, test in tests.items():
        figures = (test.statistic, test.freedom, test.p_value, 100 * test.gain)
        rows.append((name, *(each if test.is_reliable else None for each in figures), test.verdict))
    table = pl.DataFrame(rows, pl.Schema(columns), orient="row")
    text = (
        f"{verdict} A triangle knows a claim's reporting period and its age. Each test asks, "
        "at the 5% level, whether the layer's other covariates explain more than chance would. "
        "Where they do, a triangle misjudges single claims, and its total errs when the mix of "
        "claims changes."
    )
    return [Exhibit("triangle-test", "Does claim-level data beat a triangle?", text, table)]


def _balance(layers: Sequence[LayerFit]) -> list[Exhibit]:
    fits = {
        each.layer.name: [fit for fit in each.phases if fit.binnings or fit.glm] for each in layers
    }
    edges = {int(e) for phases in fits.values() for fit in phases for e in fit.development.edges}
    ages = sorted({1, 2, *(edge + 1 for edge in edges)})
    factors = {name: [_factor(each, age) for age in ages] for name, each in fits.items() if each}
    if not factors:
        return []
    changes = {
        name: ((pl.Series(values, dtype=pl.Float64) - 1) * 100).round(1)
        for name, values in factors.items()
    }
    table = pl.DataFrame({"from_development": ages} | {f"{k}_%": v for k, v in changes.items()})
    lines = (Series(name, list(map(str, ages)), each.to_numpy()) for name, each in changes.items())
    text = (
        "How far actual outcomes lie above fitted ones, by periods since reporting. Each layer's "
        "predictions are scaled by this much, so that they add up to what happened. A large "
        "change marks an age that the learner fitted badly."
    )
    plot = Plot("", "development period", "factor less one, %", tuple(lines))
    return [Exhibit("balance-factors", "Balance factors", text, table, (plot,))]


def _factor(fits: Sequence[PhaseFit], development: int) -> float | None:
    """That of open claims, or else, as for reopening, that of closed ones."""
    by_phase = {fit.phase: fit for fit in fits}
    fit = by_phase.get("new") if development == 1 else by_phase.get("open", by_phase.get("closed"))
    if fit is None:
        return None
    return float(fit.balance[sum(development > edge for edge in fit.development.edges)])
