"""The drift of simulated history, measured by simulating the past again, and taken out.

A layer is fitted on true histories, and so balances one period ahead. Later periods are drawn on
simulated histories, and any flaw in those, such as a missing interaction, feeds back.
"""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl
from scipy import sparse

from runoff.models.arrays import FloatArray, StoredArray, sums_by
from runoff.models.component import Component
from runoff.models.development.hierarchical.features.offered import histories
from runoff.models.development.hierarchical.kernel.population import make_developer, make_population
from runoff.models.development.hierarchical.kernel.program import (
    Layout,
    Periods,
    compile_program,
    draw_count,
)
from runoff.models.development.hierarchical.layers import LayerFit
from runoff.models.development.hierarchical.training import ObservedPanel
from runoff.models.doubts import Doubt
from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.features.grain import periods_a_year
from runoff.models.features.history import with_history
from runoff.models.features.panel import feature_name, static_features
from runoff.models.forecast import Simulation
from runoff.models.learners.binning import Ranges
from runoff.models.simulation import engine
from runoff.models.simulation.streams import generator

# No layer can have a hyphen in its name.
DRIFT = "drift-correction"
AGES, AGE_YEARS = ("Year 1", "Year 2", "Years 3 and 4", "Later years"), (1, 2, 4)
MOST_DATES, PATHS, LANES, MOST_LANES_A_ROW, LARGE = 24, 200, 30_000, 100, 0.9
# Before any data, the logarithm of the factor is a random walk with this deviation in a year.
# Claims of all ages have a share of its variance in common.
YEARLY_DRIFT, SHARED, MOST_STEPS = 0.08, 0.5, 60
# The variance of a simulated total, as a share of that of the actual one.
SIMULATION_NOISE = 0.2
MOST_DRIFT = 1.5


class Drift(Component):
    """By periods simulated: the past's `actual` and `simulated` payments, and the factor to use.

    Each has a row for each of the `ages` that a claim can start from.
    Later periods take the last factor. Nothing was measured beyond the `oldest` development, so
    the tail is not corrected.
    """

    kind = "hierarchical-drift"

    ages: Ranges
    oldest: int
    actual: StoredArray
    simulated: StoredArray
    factors: StoredArray

    @property
    def by_development(self) -> FloatArray:
        """The factors by the development that a claim starts in, and by periods ahead."""
        counts = np.arange(self.oldest + 2)
        factors = self.factors[
            np.ix_(self.ages.levels(counts), counts.clip(0, self.factors.shape[1] - 1))
        ]
        factors[counts[:, None] > self.oldest - counts] = 1
        return factors

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """A doubt where so much of the reserve is the correction that the layers are at fault."""
        actual, simulated = float(self.actual[1:].sum()), float(self.simulated[1:].sum())
        corrected = float((self.factors * self.simulated)[1:].sum())
        if simulated <= 0 or actual <= 0 or 1 / MOST_DRIFT <= corrected / simulated <= MOST_DRIFT:
            return ()
        text = (
            f"Simulated from earlier dates, the layers pay {simulated / actual:.0%} of what was "
            "paid. The reserve is corrected for that, but only roughly. A covariate of history, "
            "such as previous_paid, probably feeds back badly: list the layers' covariates "
            "without it, or try another model."
        )
        return (Doubt("simulation-drifts", text),)

    def metrics(self) -> dict[str, float]:
        return {"largest_drift_correction": float(np.abs(self.factors - 1).max())}

    def exhibits(self) -> tuple[Exhibit, ...]:
        ahead = np.arange(self.factors.shape[1]) + 1
        table = pl.DataFrame(
            {
                "starting_in": np.repeat(AGES, len(ahead)),
                "periods_ahead": np.tile(ahead, len(AGES)),
                "actual": self.actual.ravel(),
                "simulated": self.simulated.ravel(),
                "factor": self.factors.ravel(),
            }
        )
        series = tuple(Series(age, ahead, row) for age, row in zip(AGES, self.factors, strict=True))
        text = (
            "The claims that were open at earlier dates are simulated up to today, and set beside "
            "what they were paid. Future payments are scaled by the credible part of the ratio. "
            "A factor far from 1 means that a covariate of history feeds back badly."
        )
        plot = Plot("Factor on simulated payments", "periods ahead", "", series)
        return (Exhibit(DRIFT, "Drift of the simulation", text, table, (plot,), shows_table=False),)


def learn_drift(observed: ObservedPanel, fitted: Sequence[Callable[[], LayerFit]]) -> Drift:
    """Simulate from the start of earlier periods, and compare by the number of periods ahead."""
    layers, past = [each() for each in fitted], observed.past
    periods = 1 - int(past["calendar_period"].to_numpy().min())
    # Dates are counted in periods that are left, up to the valuation date.
    left = np.arange(periods, 0, -(1 + (periods - 1) // MOST_DATES))
    may_move = pl.col("time_closed") <= max(layer.longest_closed for layer in layers)
    starts = past.filter(may_move, pl.col("calendar_period").is_in((1 - left).tolist()))
    ages = Ranges(edges=tuple(periods_a_year(observed.grid) * years for years in AGE_YEARS))
    starts = starts.with_columns(age=ages.levels(starts["development"]))
    paid, simulated = _paid_since(starts, past), _simulated_since(starts, observed, layers, periods)
    last_simulated = np.flatnonzero(simulated.any(axis=0)).max(initial=0)
    simulated = simulated[:, : 1 + paid["ahead"].to_numpy().max(initial=last_simulated)]
    actual = np.zeros(simulated.shape)
    np.add.at(actual, (paid["age"].to_numpy(), paid["ahead"].to_numpy()), paid["paid"].to_numpy())
    factors = credible_factors(paid, simulated, observed.grid.years)
    oldest = layers[0].oldest_development
    return Drift(ages=ages, oldest=oldest, actual=actual, simulated=simulated, factors=factors)


def credible_factors(paid: pl.DataFrame, simulated: FloatArray, period_years: float) -> FloatArray:
    """The posterior of random walks from 1, by age and periods ahead. The ages share a part.

    `paid` has the actual payments by `claim`, `age` and `ahead`. One large claim is in the totals
    of many dates, so their errors are clustered by claim.
    """
    ages, steps = simulated.shape
    width, ahead = 1 + (steps - 1) // MOST_STEPS, np.arange(steps) * period_years
    block = np.arange(steps) // width
    blocks, middle = block[-1] + 1, sums_by(block, ahead) / np.bincount(block)
    claim, age, step, amount = (paid[name].to_numpy() for name in ("claim", "age", "ahead", "paid"))
    shape = int(claim.max(initial=0)) + 1, ages * blocks
    by_claim = sparse.csr_array((amount, (claim, age * blocks + block[step])), shape)
    actual, expected = by_claim.sum(axis=0), np.ravel([sums_by(block, row) for row in simulated])
    seen = np.flatnonzero((actual > 0) & (expected > 0))
    errors = (by_claim.T @ by_claim).toarray()[np.ix_(seen, seen)]
    errors /= np.outer(actual[seen], actual[seen])
    errors += SIMULATION_NOISE * np.diag(np.diag(errors))
    between = YEARLY_DRIFT**2 * (SHARED + (1 - SHARED) * np.eye(ages))
    prior = np.kron(between, np.minimum.outer(middle, middle))[np.ix_(seen, seen)]
    pull = np.zeros(ages * blocks)
    pull[seen] = np.linalg.solve(prior + errors, np.log(actual[seen] / expected[seen]))
    return np.exp(between @ pull.reshape(ages, blocks) @ np.minimum.outer(middle, ahead))


def _paid_since(starts: pl.DataFrame, past: pl.DataFrame) -> pl.DataFrame:
    """The net payments that followed each of the `starts`, and how many periods `ahead`."""
    paid = past.select("claim", "calendar_period", paid=pl.col("size") - pl.col("recovery_size"))
    rows = starts.select("claim", "age", start="calendar_period").join(
        paid.filter(pl.col("paid") != 0), on="claim", maintain_order="left_right"
    )
    rows = rows.select("claim", "age", "paid", ahead=pl.col("calendar_period") - pl.col("start"))
    return rows.filter(pl.col("ahead") >= 0)


def _simulated_since(
    starts: pl.DataFrame, observed: ObservedPanel, layers: Sequence[LayerFit], periods: int
) -> FloatArray:
    """The same payments as the layers simulate them, with their parameters drawn as ever."""
    recipe, snapshot, grid = observed.recipe, observed.snapshot, observed.grid
    layout = Layout.of(recipe, layers, grid, list(map(feature_name, snapshot.covariates.columns)))
    simulation, numbers = Simulation(PATHS), np.arange(1 - periods, 1)
    ones, speed = np.ones((periods, draw_count(recipe, simulation))), None
    if observed.speed:
        speed = observed.speed.over(grid, snapshot.as_of, numbers)[:, None] * ones
    unit = engine.unit_for(float(observed.past["size"].to_numpy().max()))
    tables = compile_program(
        recipe, layers, layout, Periods(numbers, ones, speed), unit, simulation
    )
    static = static_features(snapshot.claims, snapshot.covariates, grid, snapshot.as_of)
    simulated, rng = np.zeros((len(AGES), periods)), generator(0, DRIFT)

    # Each stratum gets as many lanes, so that the few large claims are simulated most often.
    paid, is_open = pl.col("cumulative_paid"), pl.col("time_closed") == 0
    is_large = is_open & (paid > paid.filter(is_open).quantile(LARGE))
    strata = starts.group_by("age", is_open=is_open, is_large=is_large, maintain_order=True)
    for (age, *_), stratum in strata:
        rows = stratum.gather_every(1 + stratum.height // LANES)
        rows = with_history(rows, snapshot, histories(recipe, grid), layout.history)
        first = rows["calendar_period"].to_numpy() + periods - 1
        dates, date = np.unique(first, return_inverse=True)
        own = {name: values.gather(rows["claim"]) for name, values in static.items()}
        population = make_population(layout, rows, own, first)
        population = population._replace(headroom=np.full(rows.height, 2**52 * unit), segment=date)
        lanes = min(LANES // rows.height, MOST_LANES_A_ROW)
        totals = engine.Totals.zeros(periods, PATHS, len(dates))
        make_developer(*tables, population)(engine.Batch.of(rows.height, lanes, PATHS, rng), totals)
        scale = unit * stratum.height / (rows.height * lanes)
        for start, amounts in zip(dates, totals.paid.sum(axis=2, dtype=float), strict=True):
            simulated[age, : periods - start] += amounts[start:] * scale
    return simulated
