"""A snapshot's claims as the projection values them, ready to be simulated."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, ratio, sums_by
from runoff.models.calendar.effects import mirrored_normals
from runoff.models.calendar.prices import Prices
from runoff.models.component import Component
from runoff.models.development.projection import kernel, released
from runoff.models.development.projection.options import ProjectionRecipe
from runoff.models.development.projection.pools import EXPOSURE_EDGES, build_pools
from runoff.models.development.projection.states import States, build_states
from runoff.models.development.projection.steps import scales, with_closed_values
from runoff.models.development.projection.values import Values, step_weights
from runoff.models.development.run_off import RunOff, in_todays_prices
from runoff.models.forecast import Forecast, Groups, Simulation
from runoff.models.simulation import engine
from runoff.models.simulation.streams import generator
from runoff.models.unreported import Unreported


@dataclass(frozen=True)
class ValuedClaims:
    """`today` has a row per claim that may still move; `value` and `scale` are theirs, in units.

    An outlier is valued as its scaled-down self, plus the rest of its case reserve: `excess` is
    the factor that this adds.
    """

    recipe: ProjectionRecipe
    components: Mapping[str, Component]
    fit: Values
    snapshot: Snapshot
    states: States
    today: States
    relativity: FloatArray
    value: FloatArray
    scale: FloatArray
    excess: FloatArray
    pools: kernel.Pools

    @classmethod
    def of(
        cls, recipe: ProjectionRecipe, components: Mapping[str, Component], snapshot: Snapshot
    ) -> "ValuedClaims":
        """Value every state on file, past and present."""
        fit, snapshot = cast(Values, components["values"]), in_todays_prices(components, snapshot)
        design, grid = fit.design, Grid.parse(fit.design.grid)
        states = build_states(
            fit.tail.with_large_claims_capped(snapshot), grid, design.longest, design.window
        )
        states = states.deflated(fit.trend, grid)
        relativity = fit.relativity(snapshot.claims, snapshot.covariates, snapshot)
        values = fit.of(states, relativity)
        scale = scales(design, states, values)
        if fit.balance:
            values = with_closed_values(design, states, values, scale)
            weight = step_weights(recipe, states, grid)
        else:
            values = released.with_closed_values(design, states, values, scale)
            weight = np.ones(len(states))
        exposure = grid.share_left(snapshot.as_of, snapshot.claims["report_date"].to_numpy())
        segment = Groups.of(snapshot).locate(snapshot.claims)[0]
        pools = build_pools(fit, states, values, scale, weight, exposure, segment)
        now = states.is_today
        today = states[now]
        left_out = today.case_reserve * (1 / fit.tail.factors(snapshot)[today.claim] - 1)
        excess = 1 + (today.time_closed == 0) * left_out / design.unit / scale[now]
        value, scale = values[now], scale[now]
        return cls(
            recipe,
            components,
            fit,
            snapshot,
            states,
            today,
            relativity,
            value,
            scale,
            excess,
            pools,
        )

    @property
    def grid(self) -> Grid:
        """The length of a step."""
        return Grid.parse(self.fit.design.grid)

    def run_off(self, unreported: Unreported, simulation: Simulation) -> RunOff:
        """The claims and the periods of a forecast."""
        return RunOff.of(self.snapshot, unreported, self.grid, self.fit.design.longest, simulation)

    @property
    def prices(self) -> Prices | None:
        """The learned prices, unless the recipe gives a trend or turns calendar effects off."""
        return cast(Prices | None, self.components.get("prices"))

    def factors(self, run_off: RunOff) -> kernel.Factors:
        """Inflation and parameter risk. The classes are accident years, then unreported claims.

        A future rate in the settings takes the place of a trend.
        """
        future, simulation = run_off.future, run_off.simulation
        fit, rng = self.fit, generator(simulation.seed, "projection")
        years, rate, error = run_off.years_ahead, fit.trend + fit.drift, 0.0
        if any(self.snapshot.inflation.future_rates) and not self.snapshot.inflation.index:
            rate = 0.0
        elif self.recipe.projection.trend is None and not fit.balance:
            years, error = released.damped_years(years), released.trend_error(fit)
        shifts = self._value_errors(run_off.groups) * self.recipe.parameter_uncertainty
        level = lognormal(shifts, mirrored_normals(rng, shifts.shape[1], simulation.paths))
        trend_error = (error * years)[:, None] * self.recipe.parameter_uncertainty
        price = lognormal(trend_error, mirrored_normals(rng, 1, simulation.paths))
        price *= run_off.price_risk(self.recipe, self.components)
        return kernel.Factors(level, price * (future.weight * np.exp(rate * years))[:, None])

    def _value_errors(self, groups: Groups) -> FloatArray:
        """Each risk class's relative error, as loadings on independent standard normals."""
        fit, today, classes = self.fit, self.today, len(groups.accident_years)
        year = groups.locate(self.snapshot.claims)[1][today.claim]
        if balance := fit.balance:
            is_open = today.time_closed == 0
            held = np.zeros((classes + 1, len(balance.factors)))
            np.add.at(held, (year, balance.place(today.development)), np.abs(self.value))
            held[-1, 0] = 1
            closed = sums_by(year, np.abs(self.value) * ~is_open, classes + 1)
            loadings = np.column_stack([balance.loadings(held), closed * balance.closed_error])
            loadings = ratio(loadings, held.sum(axis=1, keepdims=True))
        else:
            loadings = released.value_errors(fit, today, self.value, self.relativity, year, classes)
        # An unreported claim's cost also errs by its delay's effect.
        delay = fit.new_claim.covariance_root[slice(*fit.new_claim.offsets[:2])]
        delay_error = np.linalg.norm(delay[len(delay) * 2 // 3 :].mean(axis=0) - delay.mean(axis=0))
        loadings = np.column_stack([loadings, np.eye(classes + 1)[-1] * delay_error])
        return loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1)

    def simulate(
        self, run_off: RunOff, factors: kernel.Factors, adjustment: FloatArray | float = 1.0
    ) -> Forecast:
        """Run the engine, and measure the tail."""
        developer = self.developer(run_off, factors, adjustment)
        return replace(run_off.simulate(developer), tail_share=run_off.tail_share(developer))

    def developer(
        self, run_off: RunOff, factors: kernel.Factors, adjustment: FloatArray | float = 1.0
    ) -> engine.Developer:
        """The kernel. `adjustment` multiplies each row of `today`, then each new kind."""
        fit, snapshot, today, new = self.fit, self.snapshot, self.today, run_off.unreported.claims
        claims = run_off.claims(today.claim)
        reported = claims["report_date"].to_numpy()
        cost = fit.mean_cost * fit.relativity(new, run_off.unreported.covariates, snapshot)
        amount = fit.design.unit * np.append(self.excess, np.ones(new.height)) * adjustment
        scale = np.append(self.scale, cost)
        unit = engine.unit_for(10 * (amount * scale).max(initial=0) * run_off.future.weight.max())
        segment, year = run_off.groups.locate(claims)
        exposure = np.searchsorted(EXPOSURE_EDGES, self.grid.share_left(snapshot.as_of, reported))
        is_new, zeros = np.arange(claims.height) >= len(today), np.zeros(new.height, np.int64)
        starts = kernel.Population(
            scale=scale,
            amount=amount / unit,
            first_pool=np.where(is_new, self.pools.of_new[segment, exposure], -1),
            first_period=(self.grid.period_of(snapshot.as_of, reported) - 1).clip(0),
            development=np.append(today.development, zeros + 1),
            time_closed=np.append(today.time_closed, zeros),
            headroom=np.floor(engine.headroom(claims, unit) / unit),
            risk_class=np.where(is_new, len(factors.level) - 1, year),
            segment=segment,
            year=year,
        )

        def develop(batch: engine.Batch, totals: engine.Totals) -> None:
            kernel.develop(self.pools, starts, factors, batch, totals)

        return engine.Developer(develop, today.claim, unit, is_portable=True)


def lognormal(loadings: FloatArray, normals: FloatArray) -> FloatArray:
    """Factors with a mean of 1, whose logarithms have these loadings on the normals."""
    return np.exp(loadings @ normals - (loadings**2).sum(axis=1, keepdims=True) / 2)
