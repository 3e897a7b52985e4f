"""Simulating from claims' past states, and comparing with what they then paid.

Each regression balances on the histories on file, but a path feeds on its own draws, and small
errors compound. A replay measures that, and the reserve is balanced by it. This is our own step.
"""

import math

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray, IntArray, ratio, sums_by
from runoff.models.component import Learned
from runoff.models.development.mcube.features.multistate import Timeline
from runoff.models.development.mcube.kernel.program import (
    Models,
    Runner,
    compile_program,
    make_population,
    with_speeds,
)
from runoff.models.development.mcube.options import MCubeRecipe
from runoff.models.development.mcube.tail import TailCurve, decay_rate, fit_curve
from runoff.models.development.run_off import periods_to_run
from runoff.models.doubts import Doubt
from runoff.models.features.panel import claim_key
from runoff.models.scores import point_scores, score
from runoff.models.simulation import engine
from runoff.models.simulation.streams import generator

LANES, MOST_LANES_A_ROW, PATHS = 100_000, 50, 200
BANDS = 4
# A band's factor has half weight at this relative error of its payments, and has these bounds.
USUAL_DRIFT, LEAST_FACTOR, MOST_FACTOR = 0.2, 0.5, 2.0
DOUBTFUL_DRIFT = 1.5
REOPENED_CLAIMS, TAIL_LANES = 400, 20_000


class Balance(Learned):
    """What was simulated and paid in each band of periods ahead. The last band has no end."""

    starts: tuple[int, ...] = (0,)
    simulated: tuple[float, ...] = (0.0,)
    paid: tuple[float, ...] = (0.0,)
    factor: tuple[float, ...] = (1.0,)

    def factors(self, periods: int) -> FloatArray:
        """What the payments of each future period are multiplied by."""
        return np.array(self.factor)[np.searchsorted(self.starts, np.arange(periods), "right") - 1]

    def doubts(self, is_applied: bool) -> tuple[Doubt, ...]:
        """A doubt where the replay is so far out that the state models cannot suit the ledger."""
        simulated, paid = sum(self.simulated), sum(self.paid)
        if paid <= 0 or 1 / DOUBTFUL_DRIFT <= simulated / paid <= DOUBTFUL_DRIFT:
            return ()
        text = (
            f"Replayed from past dates, the model gives {simulated / paid:.0%} of what was then "
            f"paid, and the reserve is {'roughly' if is_applied else 'not'} balanced for that. "
            "Its paths probably feed on their own payments: try a longer grid or fewer covariates."
        )
        return (Doubt("replay-drift", text),)


def replay(recipe: MCubeRecipe, models: Models, timeline: Timeline, past: pl.DataFrame) -> Balance:
    """Develop claims from every period in which they were open, up to the valuation date."""
    starts = past.filter("is_open")
    repeats = min(max(LANES // starts.height, 1), MOST_LANES_A_ROW)
    if starts.height > LANES:
        starts = starts[np.sort(generator(0, "replay").choice(starts.height, LANES, replace=False))]
    horizon = (starts["current"] - starts["development"]).to_numpy()
    recipe, weight = _uncapped(recipe), np.ones(horizon.max())
    by_period = _simulate(recipe, models, timeline, starts, horizon, weight, repeats)[1]

    share = np.cumsum(np.abs(by_period)) / (np.abs(by_period).sum() or 1)
    inner = np.searchsorted(share, np.arange(1, BANDS) / BANDS) + 1
    bounds = np.unique(np.minimum([0, *inner, len(weight)], len(weight)))
    simulated = np.add.reduceat(by_period, bounds[:-1])
    paid = np.diff([_paid_within(past, starts, periods) for periods in bounds], axis=0)
    by_claim = np.array([sums_by(starts["claim"].to_numpy(), band) for band in paid])
    total = paid.sum(axis=1)
    variance = ratio((by_claim**2).sum(axis=1), total**2)
    raw = np.clip(np.where(total > 0, ratio(total, simulated, 1.0), 1), LEAST_FACTOR, MOST_FACTOR)
    factor = 1 + (raw - 1) * USUAL_DRIFT**2 / (USUAL_DRIFT**2 + variance)
    return Balance(
        starts=bounds[:-1].tolist(),
        simulated=simulated.tolist(),
        paid=total.tolist(),
        factor=factor.tolist() if recipe.balance else (1.0,) * len(factor),
    )


def measure_tail(
    recipe: MCubeRecipe, models: Models, timeline: Timeline, past: pl.DataFrame
) -> TailCurve | None:
    """The tail's curve, and how fast the models run off the claims that were open at its start."""
    curve = fit_curve(past)
    if curve is None:
        return None
    starts = past.filter("is_open", pl.col("development") == int(curve.start) + 1)
    if starts.is_empty():
        return None
    periods, repeats = periods_to_run(timeline.grid, None), math.ceil(TAIL_LANES / starts.height)
    recipe = _uncapped(recipe).model_copy(update={"max_development": None})
    models = models.model_copy(update={"speeds": None})
    by_period = _simulate(recipe, models, timeline, starts, periods, np.ones(periods), repeats)[1]
    modelled = decay_rate(by_period)
    observed = curve.observed if recipe.mcube.tail == "curve" else modelled
    return curve.model_copy(update={"observed": observed, "modelled": modelled})


def _uncapped(recipe: MCubeRecipe) -> MCubeRecipe:
    """The caps are the user's choice, and their effect is not to be balanced away."""
    settings = recipe.mcube.model_copy(update={"max_time_in_state": None, "max_time_open": None})
    return recipe.model_copy(update={"mcube": settings})


def reopening_test(
    recipe: MCubeRecipe, models: Models, balance: Balance, timeline: Timeline, past: pl.DataFrame
) -> dict[str, float]:
    """Section 7.2: closed claims are put back to a random period of a random stay, and scored."""
    claims, rng = timeline.snapshot.claims, generator(0, "reopened")
    closed = claims.filter(~pl.col("is_open"))["claim"]
    # A claim that closed in its unfinished period has no row for that.
    seen = past.filter("terminal", pl.col("claim").is_in(closed.implode()))["claim"].unique().sort()
    if len(seen) < 2:
        return {}
    chosen = pl.Series(rng.choice(seen, min(len(seen), REOPENED_CLAIMS), replace=False))
    rows = past.filter("is_open", pl.col("claim").is_in(chosen.implode()))
    for within in ("stay", "claim"):
        rows = rows[rng.permutation(rows.height)].unique(within, keep="first", maintain_order=True)
    periods = periods_to_run(timeline.grid, None)
    weight = balance.factors(periods)
    reserves, _ = _simulate(recipe, models, timeline, rows, periods, weight, PATHS)
    actual = _paid_within(past, rows, periods)
    scores = score(np.sort(reserves, axis=1), actual)
    ranks, (low, *_, high) = point_scores(scores.mean, actual), scores.quantiles.T
    errors = np.abs(scores.mean[actual != 0] / actual[actual != 0] - 1)
    figures = {
        "claims": len(actual),
        "total_error": scores.mean.sum() / actual.sum() - 1 if actual.sum() else math.nan,
        "median_error": np.median(errors) if errors.size else math.nan,
        "concordance": ranks["concordance"],
        "spearman": ranks["spearman"],
        "coverage_95": ((low <= actual) & (actual <= high)).mean(),
    }
    return {name: float(value) for name, value in figures.items() if math.isfinite(value)}


def _paid_within(past: pl.DataFrame, starts: pl.DataFrame, periods: int) -> FloatArray:
    """What each claim paid in this many periods, from the row in `starts` on."""
    payments = past.select("claim", "development", "paid").filter(pl.col("paid") != 0)
    before = np.append(0, np.cumsum(payments["paid"].to_numpy()))
    paid_at, start = (claim_key(each, "development").to_numpy() for each in (payments, starts))
    first, end = np.searchsorted(paid_at, [start, start + periods])
    return before[end] - before[first]


def _simulate(
    recipe: MCubeRecipe,
    models: Models,
    timeline: Timeline,
    rows: pl.DataFrame,
    horizon: IntArray | int,
    weight: FloatArray,
    repeats: int,
) -> tuple[FloatArray, FloatArray]:
    """The reserves (rows by repeats), and the mean total of each period ahead."""
    snapshot = timeline.snapshot
    unit = engine.unit_for(float(np.abs(snapshot.transactions["restated"].to_numpy()).max()))
    limit = snapshot.claims["limit"].gather(rows["claim"]).fill_null(np.inf)
    headroom = (limit - rows["cumulative_paid"]).to_numpy() / unit
    program = compile_program(recipe, models, weight, unit, PATHS, seed=0)
    claims = make_population(models, rows.with_columns(begins=0.0, carried=0.0), headroom, horizon)
    if models.speeds:
        # Each claim meets the speeds that it did meet, so that they are not balanced for again.
        period = rows["calendar_period"].to_numpy().astype(np.int64)
        effects = np.array(models.speeds.past(np.arange(period.min(), 1)))
        past = np.exp(np.pad(effects, ((0, 0), (0, 1))))  # Then today's level holds.
        program, claims = (
            with_speeds(program, *past[:, None]),
            claims._replace(origin=period - period.min()),
        )
    runner = Runner(program, claims)
    batch = engine.Batch.of(rows.height, repeats, PATHS, generator(0, "lanes"))
    totals = engine.Totals.zeros(len(weight), PATHS)
    runner(batch, totals)
    return batch.reserve.reshape(-1, repeats) * unit, totals.paid[0].sum(axis=1) * unit / repeats
