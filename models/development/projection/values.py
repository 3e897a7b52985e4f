"""Learning a claim's value: its expected future payments, given its state.

For each claim and past period, what was paid since, plus the claim's value today, is regressed on
its state then. With a linear value x'b on both sides, that is one linear system:

    sum of w x (x - x_today)' b = sum of w x paid_since
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from runoff.data_contracts.errors import ModelError, require_covariates
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray, StoredArray
from runoff.models.component import Component
from runoff.models.development.projection.balance import Balance, learn_balance
from runoff.models.development.projection.design import AGES, Design
from runoff.models.development.projection.options import ProjectionRecipe
from runoff.models.development.projection.speed import usual_speed_weights
from runoff.models.development.projection.states import States, build_states
from runoff.models.development.run_off import require_closings, require_payments
from runoff.models.features.large_claims import ParetoTail, learn_tail
from runoff.models.features.panel import static_features
from runoff.models.learners.binning import learn_amounts, learn_binning
from runoff.models.learners.glm import Glm, fit_glm, inverse_link

ROWS_A_CHUNK = 50_000
FIRST_NOISE = 2.0
MOST_FEEDBACK = 0.85
LEAST_VALUE = 0.02
OLDEST_ROWS = 200


class Values(Component):
    """`new_claim` is a claim's whole cost over `mean_cost`, by its delay and covariates.

    `trend` is the force of inflation that the recipe gives. A model of release 0.1.0 has no
    `balance`, and holds a learned `trend` and the last three fields instead.
    """

    kind = "projection"

    design: Design
    coefficients: StoredArray
    covariance: StoredArray
    new_claim: Glm
    mean_cost: float
    tail: ParetoTail
    trend: float
    balance: Balance | None = None
    drift: float = 0.0
    trend_error: float = 0.0
    drift_error: float = 0.0

    def parameters(self) -> dict[str, str]:
        return {"grid": self.design.grid, "features": str(len(self.coefficients))}

    def metrics(self) -> dict[str, float]:
        metrics = self.model_dump(include={"trend", "drift", "trend_error", "mean_cost"})
        return metrics | {"large_claim_threshold": self.tail.threshold}

    def of(self, states: States, relativity: FloatArray) -> FloatArray:
        """Each row's value in units. `relativity` is by claim."""
        values = _values(self.design, self.coefficients, states, relativity)
        is_new = states.development == 1
        values = self.balance.applied(states, values) if self.balance else values
        return np.where(is_new, self.mean_cost * relativity[states.claim], values)

    def relativity(
        self, claims: pl.DataFrame, covariates: pl.DataFrame, snapshot: Snapshot
    ) -> FloatArray:
        """The cost that each claim's delay and covariates suggest, over the mean."""
        static = static_features(claims, covariates, Grid.parse(self.design.grid), snapshot.as_of)
        return _relativities(self.new_claim, static)


def fit_values(recipe: ProjectionRecipe, snapshot: Snapshot, grid: Grid) -> Values:
    """Solve once without covariates, learn their effect on cost, solve again, and balance."""
    tail = learn_tail(snapshot, recipe.projection.large_claims)
    states = build_states(
        tail.with_large_claims_capped(snapshot), grid, recipe.max_development, None
    )
    _check_enough(states, recipe)
    trend = float(np.log1p(recipe.projection.trend or 0))
    states = states.deflated(trend, grid)
    design, weights = _design(recipe, snapshot, grid, states), step_weights(recipe, states, grid)
    regression = _Regression.of(design, states, weights, snapshot.claims.height)

    relativity: FloatArray = np.ones(snapshot.claims.height)
    equations = regression.equations(relativity)
    values = _values(design, equations.solve(FIRST_NOISE)[0], states, relativity)
    noise = equations.noise(regression.meat(values, relativity))
    new_claim, relativity = _fit_new_claim(*regression.costs(values), snapshot, grid, recipe)
    coefficients, inverse = regression.equations(relativity).solve(noise)
    values = _values(design, coefficients, states, relativity)
    covariance = inverse @ regression.meat(values, relativity) @ inverse.T
    oldest = _oldest_open(states)
    features = design.columns(oldest, relativity[oldest.claim]).sum(axis=0)
    error = np.sqrt(abs(features @ covariance @ features))
    error /= _values(design, coefficients, oldest, relativity).sum()
    claims, costs = regression.costs(values)
    mean_cost = max(costs.sum() / relativity[claims].sum(), LEAST_VALUE)
    values = np.where(states.development == 1, mean_cost * relativity[states.claim], values)
    balance = learn_balance(design, states, values, weights, error)
    return Values(
        design=design,
        coefficients=coefficients,
        covariance=covariance,
        new_claim=new_claim,
        mean_cost=mean_cost * balance.factors[0],
        tail=tail,
        trend=trend,
        balance=balance,
    )


def step_weights(recipe: ProjectionRecipe, states: States, grid: Grid) -> FloatArray:
    """How much each row's step counts."""
    return usual_speed_weights(states, grid) if recipe.calendar_effects else np.ones(len(states))


def _oldest_open(states: States) -> States:
    rows = np.flatnonzero((states.time_closed == 0) & (states.development > 1))
    return states[rows[np.argsort(-states.development[rows], kind="stable")[:OLDEST_ROWS]]]


def _check_enough(states: States, recipe: ProjectionRecipe) -> None:
    past = states[~states.is_today]
    require_payments((past.paid > 0).any())
    require_closings(past.settles.any(), recipe)
    later = past[(past.development > 1) & (past.time_closed == 0)]
    ends = later.settles | (later.development == recipe.max_development)
    if not (ends.any() and (later.paid > 0).any()):
        raise ModelError(
            "No claim has been followed from one period to its end in a later one, so there is "
            "nothing to project from. Choose a shorter grid, or --model hierarchical-glm."
        )


def _design(recipe: ProjectionRecipe, snapshot: Snapshot, grid: Grid, states: States) -> Design:
    learned = ~states.is_today & (states.development > 1) & (states.time_closed == 0)
    oldest = np.quantile(states.age[learned], 0.99)
    ages = [age for age in AGES if age == 0 or grid.years / 2 < age <= 1.5 * oldest]
    return Design(
        grid=str(grid),
        unit=float(np.abs(states.total_from(states.paid)[learned]).mean()),
        ages=tuple(ages if len(ages) > 1 else (0.0, grid.years)),
        has_case_reserves=bool(states.case_reserve[learned].any()),
        longest=recipe.max_development,
        window=int(states.time_closed.max()),
    )


def chunks(count: int) -> Iterator[slice]:
    """Slices of this many rows, few enough to hold their features in memory."""
    return (slice(start, start + ROWS_A_CHUNK) for start in range(0, count, ROWS_A_CHUNK))


def _values(
    design: Design, coefficients: FloatArray, states: States, relativity: FloatArray
) -> FloatArray:
    """Linear values, with the few open claims that come out worthless raised to a floor."""
    values = np.zeros(len(states))
    for rows in chunks(len(states)):
        chunk = states[rows]
        values[rows] = design.columns(chunk, relativity[chunk.claim]) @ coefficients
    return np.where(states.time_closed == 0, np.maximum(values, LEAST_VALUE), values)


@dataclass(frozen=True)
class _Equations:
    """`gram` b = `ahead` b + `right`, and the prior of b."""

    gram: FloatArray
    ahead: FloatArray
    right: FloatArray
    mean: FloatArray
    precision: FloatArray

    def noise(self, meat: FloatArray) -> float:
        """The variance of a unit of weight that this spread of the equations implies."""
        inverse = np.linalg.inv(self.gram + self.precision)
        return max(float((inverse * meat).sum() / (inverse * self.gram).sum()), 1e-3)

    def solve(self, noise: float) -> tuple[FloatArray, FloatArray]:
        """The coefficients, and the inverse of the system's matrix.

        The solution is the limit of regressing again and again on one's own latest values. Where
        few claims have run their course that can feed on itself, so the prior is strengthened
        until no more than `MOST_FEEDBACK` of any error comes back.
        """
        penalty = noise * self.precision
        for _ in range(40):
            feedback = np.linalg.eigvals(np.linalg.solve(self.gram + penalty, self.ahead))
            if feedback.real.max() <= MOST_FEEDBACK:
                break
            penalty = penalty * 1.5
        inverse = np.linalg.inv(self.gram + penalty - self.ahead)
        return inverse @ (self.right + penalty @ self.mean), inverse


@dataclass(frozen=True)
class _Regression:
    """`until_today` is the product of the weights of a row's steps from then to today."""

    design: Design
    states: States
    paid_since: FloatArray
    until_today: FloatArray
    learned: IntArray
    weight: FloatArray
    claims: int

    @classmethod
    def of(cls, design: Design, states: States, of_step: FloatArray, claims: int) -> "_Regression":
        learned = np.flatnonzero(~states.is_today & (states.development > 1))
        past = states[learned]
        is_open = past.time_closed == 0
        each = len(np.unique(past.claim[is_open])) / is_open.sum()
        # Large claims are noisier. Weights from the fitted values would bias those values down.
        size = (np.maximum(past.cumulative_paid, 0) + past.case_reserve) / design.unit
        until_today = np.exp(states.total_from(np.log(of_step)))
        paid = until_today * states.total_from(states.paid * of_step / until_today) / design.unit
        return cls(design, states, paid, until_today, learned, each / np.sqrt(1 + size), claims)

    def _claim_chunks(
        self, relativity: FloatArray
    ) -> Iterator[tuple[IntArray, IntArray, FloatArray, FloatArray]]:
        """Chunks of whole claims: rows, where each claim starts, features, weighted features."""
        claim = self.states.claim[self.learned]
        starts = np.unique(np.searchsorted(claim, claim[::ROWS_A_CHUNK]))
        for start, stop in zip(starts, [*starts[1:], len(claim)], strict=True):
            rows, of_row = self.learned[start:stop], claim[start:stop]
            columns = self.design.columns(self.states[rows], relativity[of_row])
            firsts = np.flatnonzero(np.diff(of_row, prepend=-1))
            yield rows, firsts, columns, columns * self.weight[start:stop, None]

    def _today(self) -> IntArray:
        """Each claim's row of today, or -1 if it can no longer move."""
        rows = np.full(self.claims, -1)
        today = np.flatnonzero(self.states.is_today)
        rows[self.states.claim[today]] = today
        return rows

    def equations(self, relativity: FloatArray) -> _Equations:
        """The sums over all rows that the coefficients depend on."""
        gram, ahead, right, today = np.zeros(1), np.zeros(1), np.zeros(1), self._today()
        for rows, firsts, columns, weighted in self._claim_chunks(relativity):
            claims = self.states.claim[rows[firsts]]
            now = self.design.columns(self.states[today[claims]], relativity[claims])
            now[today[claims] < 0] = 0
            gram = gram + weighted.T @ columns
            ahead = ahead + np.add.reduceat(weighted * self.until_today[rows, None], firsts).T @ now
            right = right + weighted.T @ self.paid_since[rows]
        return _Equations(gram, ahead, right, *self.design.prior(len(right)))

    def _targets(self, values: FloatArray) -> FloatArray:
        today = np.append(values, 0)[self._today()][self.states.claim]
        return self.paid_since + self.until_today * today

    def meat(self, values: FloatArray, relativity: FloatArray) -> FloatArray:
        """The middle of the sandwich covariance. One claim's rows count as one observation."""
        residual, total = self._targets(values) - values, np.zeros(1)
        for rows, firsts, _, weighted in self._claim_chunks(relativity):
            scores = np.add.reduceat(weighted * residual[rows, None], firsts)
            total = total + scores.T @ scores
        return total

    def costs(self, values: FloatArray) -> tuple[IntArray, FloatArray]:
        """The claims seen from their report on, and what each has cost and is still worth."""
        first = self.states.development == 1
        if not first.any():
            first = np.diff(self.states.claim, prepend=-1) != 0
        opening = self.states.cumulative_paid[first] / self.design.unit
        return self.states.claim[first], self._targets(values)[first] + opening


def _fit_new_claim(
    claims: IntArray, costs: FloatArray, snapshot: Snapshot, grid: Grid, recipe: ProjectionRecipe
) -> tuple[Glm, FloatArray]:
    costs = np.maximum(costs, 0) / max(np.maximum(costs, 0).mean(), 1e-12) + 1e-6
    static = static_features(snapshot.claims, snapshot.covariates, grid, snapshot.as_of)
    del static["first_exposure"], static["report_period"]
    binnings = {name: learn_binning(column) for name, column in static.items()}
    # Unreported claims come from the far end of the delays, so that end is cut finely.
    binnings["reporting_delay"] = learn_amounts(static["reporting_delay"].to_numpy())
    levels = {name: binnings[name].levels(column)[claims] for name, column in static.items()}
    terms = [(name,) for name, level in levels.items() if np.ptp(level)] or [("reporting_delay",)]
    weights = np.ones(len(costs))
    glm = fit_glm("log", terms, binnings, levels, costs, weights, shrinkage=recipe.shrinkage).glm
    return glm, _relativities(glm, static)


def _relativities(glm: Glm, static: Mapping[str, pl.Series]) -> FloatArray:
    require_covariates(glm.binnings, static)
    levels = {name: binning.levels(static[name]) for name, binning in glm.binnings.items()}
    columns = glm.columns(levels, len(static["reporting_delay"]))
    return inverse_link("log", glm.coefficients[columns].sum(axis=1))
