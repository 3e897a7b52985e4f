"""Turning fitted layers into the tables that the layered kernel runs."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats

from runoff.data_contracts.recipe import Outcome, Recipe
from runoff.models.arrays import FloatArray
from runoff.models.development.layers import Case, LayerFit, Phase, PhaseFit, conditions
from runoff.models.learners.binning import Binning, Ranges
from runoff.models.learners.glm import Glm
from runoff.models.simulation import layered
from runoff.models.simulation.streams import generator, quantile_table

MOST_DRAWS = 1000

_PHASE: dict[Phase, int] = {"new": layered.NEW, "open": layered.OPEN, "closed": layered.CLOSED}
_FLAG: dict[Outcome, int] = {
    "reopening": layered.ACTIVE,
    "settlement": layered.SETTLED,
    "payment": layered.PAID,
    "recovery": layered.RECOVERED,
}
_FAMILY = {"logit": layered.LOGIT, "cloglog": layered.CLOGLOG, "log": layered.AMOUNT}


def shared_binnings(layers: Sequence[LayerFit]) -> dict[str, Binning]:
    """The binning of each feature in use. Only development is binned anew for each fit."""
    glms = [fit.glm for layer in layers for fit in layer.phases if fit.glm]
    merged = {name: binning for glm in glms for name, binning in glm.binnings.items()}
    return {name: merged[name] for name in sorted(merged) if name != "development"}


def compile_program(
    recipe: Recipe,
    layers: Sequence[LayerFit],
    static: Sequence[str],
    weight: FloatArray,
    unit: float,
    paths: int,
    seed: int,
) -> layered.Program:
    """The tables for these layers. `static` names the columns of the population's levels."""
    binnings = shared_binnings(layers)
    features = (*layered.LANE_FEATURES, "", "development", *static)
    number = {name: index for index, name in enumerate(features)}
    draws = min(paths, MOST_DRAWS) if recipe.parameter_uncertainty else 1
    fits = [fit for layer in layers for fit in layer.phases]
    ages = np.arange(2 + int(max(max(fit.development.edges, default=0) for fit in fits)))
    terms: list[tuple[int, ...]] = []
    factors: list[FloatArray] = [np.ones((1, draws))]
    quantiles: list[FloatArray] = []
    steps, age_levels, balances = [], [], []
    for position, layer in enumerate(layers):
        name, earlier = layer.layer.name, [each.layer.name for each in layers[:position]]
        outcome = number[name] if name in binnings else layered.NOTHING
        for fit in layer.phases:
            span, scale = (len(terms),) * 3, 1.0
            if fit.glm:
                shared, by_lane = _terms(fit.glm, number, sum(map(len, factors)))
                span = (len(terms), len(terms) + len(shared), len(terms) + len(shared + by_lane))
                terms += shared + by_lane
                coefficients = fit.glm.coefficients[None, :]
                if recipe.parameter_uncertainty:
                    coefficients = fit.glm.draws(draws, generator(seed, f"{name}/{fit.phase}"))
                factors.append(_factors(fit.glm, coefficients))
                scale = float(np.exp(fit.glm.coefficients[0]))
            sign = -1 if name == "recovery_size" else 1
            level = fit.development.levels(ages)
            balance = fit.balance_over_draws if recipe.parameter_uncertainty else fit.balance
            for case in fit.cases:
                family = layered.CERTAIN if case.certain or not fit.glm else _FAMILY[fit.glm.link]
                rule = (*_applies(name, earlier, fit, case), _FLAG.get(name, 0), family, outcome)
                if family == layered.AMOUNT:
                    gamma = stats.gamma(1 / case.dispersion, scale=case.dispersion)
                    quantiles.append(quantile_table(gamma))
                steps.append((*rule, *span, len(quantiles) - 1, sign * scale))
                age_levels.append(level)
                balances.append(balance[level])
    edges, edge_count = _edges(binnings)
    history = layered.LANE_FEATURES[: layered.CARRIED]
    return layered.Program(
        steps=np.array(steps, dtype=layered.STEP),
        terms=np.array(terms, dtype=layered.TERM),
        factors=np.ascontiguousarray(np.concatenate(factors), dtype=np.float32),
        quantiles=np.array(quantiles),
        development_level=np.array(age_levels, dtype=np.int64),
        balance=np.array(balances),
        edges=edges,
        edge_count=edge_count,
        is_carried=np.array([name in binnings or name == "time_closed" for name in history]),
        weight=np.ascontiguousarray(weight),
        max_development=recipe.max_development or 2**62,
        reopening_window=max(layer.longest_closed for layer in layers),
        unit=unit,
    )


def _applies(name: Outcome, earlier: list[Outcome], fit: PhaseFit, case: Case) -> tuple[int, int]:
    needs = conditions(name, earlier, fit.phase)
    if case.settled is not None:
        needs["settlement"] = case.settled
    mask = layered.PHASES + sum(_FLAG[event] for event in needs)
    return mask, _PHASE[fit.phase] + sum(_FLAG[event] for event in needs if needs[event])


def _terms(
    glm: Glm, number: Mapping[str, int], first_row: int
) -> tuple[list[tuple[int, ...]], list[tuple[int, ...]]]:
    """The terms that a claim's lanes share, the intercept first, and those that they do not."""
    nothing = (layered.NOTHING, 0)
    shared: list[tuple[int, ...]] = [(first_row, *nothing, *nothing)]
    by_lane: list[tuple[int, ...]] = []
    for term, offset in zip(glm.terms, glm.offsets, strict=False):
        parts = [(number[term[-1]], 1), nothing]
        if len(term) == 2:
            parts[1] = (number[term[0]], glm.binnings[term[1]].size)
        a, b = sorted(parts)
        (by_lane if a[0] < layered.NOTHING else shared).append((first_row + offset, *a, *b))
    return shared, by_lane


def _factors(glm: Glm, coefficients: FloatArray) -> FloatArray:
    """exp(coefficient) by draw, in the range of single precision.

    Only sums over terms are identified. Each term's common shift is moved to the intercept, where
    the shifts cancel, and the estimated intercept is left to the step's scale.
    """
    effects = coefficients.copy()
    effects[:, 0] -= glm.coefficients[0]
    for start, stop in zip(glm.offsets, glm.offsets[1:], strict=False):
        shift = np.median(effects[:, start:stop], axis=1)
        effects[:, start:stop] -= shift[:, None]
        effects[:, 0] += shift
    return np.exp(np.clip(effects.T, -60, 60))


def _edges(binnings: Mapping[str, Binning]) -> tuple[FloatArray, np.ndarray]:
    binned = [binnings.get(name) for name in layered.LANE_FEATURES[: layered.SIZE + 1]]
    lists = [binning.edges if isinstance(binning, Ranges) else () for binning in binned]
    table = np.full((len(lists), max(map(len, lists)) + 4), np.inf)
    for row, edges in zip(table, lists, strict=True):
        row[: len(edges)] = edges
    return table, np.array([len(edges) for edges in lists], dtype=np.int64)
