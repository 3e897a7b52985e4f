"""A snapshot's claims as the projection values them, ready to be simulated."""

import math
from dataclasses import dataclass

import numpy as np

from runoff.data_contracts.grid import DAYS_A_YEAR, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, ratio, sums_by
from runoff.models.calendar.effects import mirrored_normals
from runoff.models.development.projection import kernel
from runoff.models.development.projection.options import ProjectionRecipe
from runoff.models.development.projection.pools import EXPOSURE_EDGES, build_pools, scales
from runoff.models.development.projection.states import States, build_states
from runoff.models.development.projection.trend import damped_years
from runoff.models.development.projection.values import Values, chunks
from runoff.models.development.run_off import RunOff
from runoff.models.forecast import Forecast, Future, Groups, Simulation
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
    def of(cls, recipe: ProjectionRecipe, fit: Values, snapshot: Snapshot) -> "ValuedClaims":
        """Value every state on file, past and present."""
        design, grid = fit.design, Grid.parse(fit.design.grid)
        states = build_states(
            fit.tail.with_large_claims_capped(snapshot), grid, design.longest, design.window
        )
        states = states.deflated(fit.trend, grid)
        relativity = fit.relativity(snapshot.claims, snapshot.covariates, snapshot)
        values, scale = scales(fit, states, relativity)
        exposure = grid.share_left(snapshot.as_of, snapshot.claims["report_date"].to_numpy())
        segment = Groups.of(snapshot).locate(snapshot.claims)[0]
        pools = build_pools(fit, states, values, scale, exposure, segment)
        now = states.is_today
        today = states[now]
        left_out = today.case_reserve * (1 / fit.tail.factors(snapshot)[today.claim] - 1)
        excess = 1 + (today.time_closed == 0) * left_out / design.unit / scale[now]
        value, scale = values[now], scale[now]
        return cls(recipe, fit, snapshot, states, today, relativity, value, scale, excess, pools)

    @property
    def grid(self) -> Grid:
        """The length of a step."""
        return Grid.parse(self.fit.design.grid)

    def run_off(self, unreported: Unreported, simulation: Simulation) -> RunOff:
        """The claims and the periods of a forecast."""
        return RunOff.of(self.snapshot, unreported, self.grid, self.fit.design.longest, simulation)

    def years_ahead(self, future: Future) -> FloatArray:
        """The middle of each future period."""
        days = (future.ends - np.datetime64(self.snapshot.as_of, "D")).astype(np.int64)
        ends = days / DAYS_A_YEAR
        return ends - np.diff(ends, prepend=0) / 2

    def factors(self, run_off: RunOff) -> kernel.Factors:
        """Inflation and parameter risk. The classes are accident years, then unreported claims.

        A future rate in the settings takes the place of the learned trend.
        """
        future, simulation = run_off.future, run_off.simulation
        fit, rng = self.fit, generator(simulation.seed, "projection")
        years, rate, error = self.years_ahead(future), fit.trend + fit.drift, 0.0
        if any(self.snapshot.inflation.future_rates) and not self.snapshot.inflation.index:
            rate = 0.0
        elif self.recipe.projection.trend is None:
            years, error = damped_years(years), math.hypot(fit.trend_error, fit.drift_error)
        shifts = self._value_errors(run_off.groups) * self.recipe.parameter_uncertainty
        level = lognormal(shifts, mirrored_normals(rng, shifts.shape[1], simulation.paths))
        trend_error = (error * years)[:, None] * self.recipe.parameter_uncertainty
        price = lognormal(trend_error, mirrored_normals(rng, 1, simulation.paths))
        return kernel.Factors(level, price * (future.weight * np.exp(rate * years))[:, None])

    def _value_errors(self, groups: Groups) -> FloatArray:
        """Each risk class's relative error, as loadings on independent standard normals."""
        fit, today, classes = self.fit, self.today, len(groups.accident_years)
        year = groups.locate(self.snapshot.claims)[1][today.claim]
        totals = np.zeros((classes, len(fit.coefficients)))
        for rows in chunks(len(today)):
            chunk = today[rows]
            np.add.at(totals, year[rows], fit.design.columns(chunk, self.relativity[chunk.claim]))
        variances, directions = np.linalg.eigh(fit.covariance)
        loadings = totals @ (directions * np.sqrt(variances.clip(0)))
        # An unreported claim's cost errs as the youngest values do, and by its delay's effect.
        value = sums_by(year, np.abs(self.value), classes)
        youngest = ratio(loadings[-2:].sum(axis=0), value[-2:].sum())
        loadings = np.vstack([ratio(loadings, value[:, None]), youngest])
        delay = fit.new_claim.covariance_root[slice(*fit.new_claim.offsets[:2])]
        delay_error = np.linalg.norm(delay[len(delay) * 2 // 3 :].mean(axis=0) - delay.mean(axis=0))
        loadings = np.column_stack([loadings, np.eye(classes + 1)[-1] * delay_error])
        return loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1)

    def simulate(
        self, run_off: RunOff, factors: kernel.Factors, adjustment: FloatArray | float = 1.0
    ) -> Forecast:
        """Run the engine. `adjustment` multiplies each row of `today`, then each new kind."""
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

        return run_off.simulate(engine.Developer(develop, today.claim, unit, is_portable=True))


def lognormal(loadings: FloatArray, normals: FloatArray) -> FloatArray:
    """Factors with a mean of 1, whose logarithms have these loadings on the normals."""
    return np.exp(loadings @ normals - (loadings**2).sum(axis=1, keepdims=True) / 2)
