"""A snapshot's claims as the projection values them, ready to be simulated."""

import math
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from runoff.data_contracts.grid import DAYS_A_YEAR, Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, ratio, sums_by
from runoff.models.development.projection import kernel
from runoff.models.development.projection.options import ProjectionRecipe
from runoff.models.development.projection.pools import EXPOSURE_EDGES, build_pools, scales
from runoff.models.development.projection.states import States, build_states
from runoff.models.development.projection.trend import damped_years
from runoff.models.development.projection.values import ROWS_A_CHUNK, Values
from runoff.models.development.run_off import LONGEST_RUN_OFF_YEARS
from runoff.models.forecast import Forecast, Future, Groups, Simulation
from runoff.models.simulation import engine
from runoff.models.simulation.streams import generator
from runoff.models.unreported import Unreported


@dataclass(frozen=True)
class Outlook:
    """`today` has a row per claim that may still move; `value` and `scale` are theirs, in units.

    An outlier is valued as its scaled-down self, plus the rest of its case reserve: `excess` is
    the factor that this adds.
    """

    recipe: ProjectionRecipe
    fit: Values
    snapshot: Snapshot
    groups: Groups
    states: States
    today: States
    mix: FloatArray
    value: FloatArray
    scale: FloatArray
    excess: FloatArray
    pools: kernel.Pools

    @classmethod
    def of(cls, recipe: ProjectionRecipe, fit: Values, snapshot: Snapshot) -> "Outlook":
        """Value every state on file, past and present."""
        design, grid = fit.design, Grid.parse(fit.design.grid)
        states = build_states(fit.tail.tempered(snapshot), grid, design.longest, design.window)
        states = states.deflated(fit.trend, grid)
        mix = fit.mix(snapshot.claims, snapshot.covariates, snapshot)
        values, scale = scales(fit, states, mix)
        exposure = grid.share_left(snapshot.as_of, snapshot.claims["report_date"].to_numpy())
        groups = Groups.of(snapshot)
        pools = build_pools(fit, states, values, scale, exposure, groups.locate(snapshot.claims)[0])
        now = states.is_today
        today = states[now]
        left_out = today.case_reserve * (1 / fit.tail.factors(snapshot)[today.claim] - 1)
        excess = 1 + (today.time_closed == 0) * left_out / design.unit / scale[now]
        return cls(
            recipe,
            fit,
            snapshot,
            groups,
            states,
            today,
            mix,
            values[now],
            scale[now],
            excess,
            pools,
        )

    @property
    def grid(self) -> Grid:
        """The length of a step."""
        return Grid.parse(self.fit.design.grid)

    def future(self, unreported: Unreported, until: date | None) -> Future:
        """The periods that count."""
        periods = math.ceil(LONGEST_RUN_OFF_YEARS / self.grid.years)
        if longest := self.fit.design.longest:
            reports = unreported.claims["report_date"].to_numpy()
            periods = (
                int(self.grid.period_of(self.snapshot.as_of, reports).max(initial=0)) + longest - 1
            )
        return Future.of(self.snapshot, self.grid, periods, until)

    def years_ahead(self, future: Future) -> FloatArray:
        """The middle of each future period."""
        ends = (future.ends - np.datetime64(self.snapshot.as_of, "D")).astype(
            np.int64
        ) / DAYS_A_YEAR
        return ends - np.diff(ends, prepend=0) / 2

    def factors(self, future: Future, simulation: Simulation) -> kernel.Factors:
        """Inflation and parameter risk. The classes are accident years, then unreported claims.

        A future rate in the settings takes the place of the learned trend.
        """
        fit, rng = self.fit, generator(simulation.seed, "projection")
        years, rate, error = self.years_ahead(future), fit.trend + fit.drift, 0.0
        if any(self.snapshot.inflation.future_rates) and not self.snapshot.inflation.index:
            rate = 0.0
        elif self.recipe.projection.trend is None:
            years, error = damped_years(years), math.hypot(fit.trend_error, fit.drift_error)
        shifts = self._value_errors() * self.recipe.parameter_uncertainty
        level = lognormal(shifts, mirrored_normals(rng, shifts.shape[1], simulation.paths))
        wander = (error * years)[:, None] * self.recipe.parameter_uncertainty
        price = lognormal(wander, mirrored_normals(rng, 1, simulation.paths))
        return kernel.Factors(level, price * (future.weight * np.exp(rate * years))[:, None])

    def _value_errors(self) -> FloatArray:
        """Each risk class's relative error, as loadings on independent standard normals."""
        fit, today, classes = self.fit, self.today, len(self.groups.accident_years)
        year = self.groups.locate(self.snapshot.claims)[1][today.claim]
        totals = np.zeros((classes, len(fit.coefficients)))
        for start in range(0, len(today), ROWS_A_CHUNK):
            own = slice(start, start + ROWS_A_CHUNK)
            np.add.at(totals, year[own], fit.design.columns(today[own], self.mix[today.claim[own]]))
        variances, directions = np.linalg.eigh(fit.covariance)
        loadings = totals @ (directions * np.sqrt(variances.clip(0)))
        # An unreported claim's cost errs as the youngest values do, and by its delay's effect.
        value = sums_by(year, np.abs(self.value), classes)
        youngest = ratio(loadings[-2:].sum(axis=0), value[-2:].sum())
        loadings = np.vstack([ratio(loadings, value[:, None]), youngest])
        delay = fit.new_claim.covariance_root[slice(*fit.new_claim.offsets[:2])]
        own_error = np.linalg.norm(delay[len(delay) * 2 // 3 :].mean(axis=0) - delay.mean(axis=0))
        loadings = np.column_stack([loadings, np.eye(classes + 1)[-1] * own_error])
        return loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1)

    def simulate(
        self,
        unreported: Unreported,
        future: Future,
        factors: kernel.Factors,
        simulation: Simulation,
        adjustment: FloatArray | None = None,
    ) -> Forecast:
        """Run the engine. `adjustment` multiplies each row of `today`, then each new kind."""
        fit, snapshot, today, new = self.fit, self.snapshot, self.today, unreported.claims
        new = new.with_columns(paid_to_date=pl.lit(0.0))
        claims = pl.concat([snapshot.claims[today.claim].select(new.columns), new])
        reported = new["report_date"].to_numpy()
        cost = fit.mean_cost * fit.mix(new, unreported.covariates, snapshot)
        amount = fit.design.unit * np.append(self.excess, np.ones(new.height))
        amount = amount if adjustment is None else amount * adjustment
        scale = np.append(self.scale, cost)
        unit = engine.unit_for(10 * (amount * scale).max(initial=0) * future.weight.max())
        segment, year = self.groups.locate(claims)
        exposure = np.searchsorted(EXPOSURE_EDGES, self.grid.share_left(snapshot.as_of, reported))
        of_reported, of_new = np.zeros(len(today), np.int64), np.zeros(new.height, np.int64)
        starts = kernel.Starts(
            scale=scale,
            amount=amount / unit,
            first_pool=np.append(
                of_reported - 1, self.pools.of_new[segment[len(today) :], exposure]
            ),
            first_period=np.append(
                of_reported, self.grid.period_of(snapshot.as_of, reported) - 1
            ).clip(0),
            development=np.append(today.development, of_new + 1),
            time_closed=np.append(today.time_closed, of_new),
            headroom=np.floor(engine.headroom(claims, unit) / unit),
            risk_class=np.append(year[: len(today)], of_new + len(factors.level) - 1),
            segment=segment,
            year=year,
        )

        def develop(batch: engine.Batch, totals: engine.Totals) -> None:
            kernel.develop(self.pools, starts, factors, batch, totals)

        developer = engine.Developer(develop, today.claim, unit, is_portable=True)
        return engine.simulate(developer, snapshot, unreported, self.groups, future, simulation)


def mirrored_normals(rng: np.random.Generator, rows: int, paths: int) -> FloatArray:
    """Standard normals, rows by paths. Each odd path mirrors the one before, to steady the mean."""
    half = rng.standard_normal(((paths + 1) // 2, rows))
    return np.stack([half, -half], axis=1).reshape(-1, rows)[:paths].T


def lognormal(loadings: FloatArray, normals: FloatArray) -> FloatArray:
    """Factors with a mean of 1, whose logarithms have these loadings on the normals."""
    return np.exp(loadings @ normals - (loadings**2).sum(axis=1, keepdims=True) / 2)
