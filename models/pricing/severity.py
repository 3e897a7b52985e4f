"""The cost of a claim of the coming year: Crevecoeur et al. (2023), section 3.1 and appendix B."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.development.odm import kernel, program
from runoff.models.development.odm.model import build_runner
from runoff.models.development.odm.size_balance import SizeBalance, learn_size_balance
from runoff.models.development.run_off import periods_to_run
from runoff.models.features.grain import periods_a_year
from runoff.models.forecast import Future, Simulation
from runoff.models.model import FittedModel
from runoff.models.simulation.streams import generator
from runoff.models.treaty import Treaty

LANES_AT_ONCE, LEAST_BALANCE_PATHS = 2**20, 20
CLAIM_KIND = ("accident_date", "report_date", "segment", "limit")
# Distributions are kept as their mass up to each of these amounts, twenty to a factor of ten.
AMOUNTS = 10 ** (np.arange(-80, 301) / 20)


@dataclass(frozen=True)
class Severity:
    """Some claims' mean costs: `ground_up`, and `covered`, which is the treaty's part if any.

    `mass` is the share of outcomes from the ground up that are at most each of `AMOUNTS`.
    `error` is the standard error of the mean of `covered`.
    """

    ground_up: FloatArray
    covered: FloatArray
    mass: FloatArray
    error: float


def of_new_claims(
    model: FittedModel,
    snapshot: Snapshot,
    new: tuple[pl.DataFrame, pl.DataFrame],
    reported: Severity,
    simulation: Simulation,
) -> Severity:
    """Develop these kinds of new claim from the ground up, each on every path (Algorithm 1).

    Over a claim's whole life, small misfits of the layers add up to a wrong upper tail. So the
    claims on file are simulated in the same way, and whatever brings those costs into line with
    their `reported` severity is applied to the new claims too.
    """
    count, costs = new[0].height, _from_first_report(model, snapshot, new, 0, simulation)
    balance = _balance(model, snapshot, reported, count, simulation)
    if balance:
        costs = map(balance.apply, costs)
    limit = new[0]["limit"].fill_null(np.inf).to_numpy()
    severity = _summarise(
        np.zeros(count), np.arange(count), costs, limit, simulation, is_sample=False
    )
    # The balance rests on the claims on file, and so shares their sampling error.
    return replace(severity, error=max(severity.error, reported.error)) if balance else severity


def _balance(
    model: FittedModel, snapshot: Snapshot, reported: Severity, kinds: int, simulation: Simulation
) -> SizeBalance | None:
    """From the simulated costs of the claims on file to their real ones."""
    if not model.recipe.balance:
        return None
    count, lanes = snapshot.claims.height, min(kinds * simulation.paths, LANES_AT_ONCE)
    rows = np.unique(np.linspace(0, count - 1, lanes // LEAST_BALANCE_PATHS).astype(np.int64))
    claims = snapshot.claims.select(CLAIM_KIND)[rows]
    covariates = snapshot.covariates[rows] if snapshot.covariates.width else snapshot.covariates
    shift = _shift(Grid.parse(str(model.recipe.grid)), snapshot)[rows]
    repeated = replace(simulation, paths=lanes // len(rows), progress=None)
    costs = _from_first_report(model, snapshot, (claims, covariates), shift, repeated)
    levels = (np.arange(lanes) + 0.5) / lanes
    actual = np.exp(np.interp(levels, reported.mass, np.log(AMOUNTS)))
    return learn_size_balance(np.concatenate(list(costs)).ravel(), actual, count)


def _from_first_report(
    model: FittedModel,
    snapshot: Snapshot,
    new: tuple[pl.DataFrame, pl.DataFrame],
    shift: IntArray | int,
    simulation: Simulation,
) -> Iterator[FloatArray]:
    """The whole costs of these claims, reported `shift` periods later than their dates say."""
    grid = Grid.parse(str(model.recipe.grid))
    report = grid.period_of(snapshot.as_of, new[0]["report_date"].to_numpy()) + shift
    runner, live = _runner(model, snapshot, new, int(report.max()), simulation)
    population = _rows(runner.population, slice(len(live), None))
    population = population._replace(first_period=np.maximum(report - 1, 0).astype(np.int64))
    return _future_payments(runner.program, population, simulation, "new claims")


def _shift(grid: Grid, snapshot: Snapshot) -> IntArray:
    """The periods by which each claim on file moves, to happen in the coming year."""
    origin = grid.period_of(snapshot.as_of, snapshot.claims["accident_date"].to_numpy())
    return (origin - 1) % periods_a_year(grid) + 1 - origin


def of_reported_claims(
    model: FittedModel, snapshot: Snapshot, simulation: Simulation
) -> tuple[Severity, Severity]:
    """Reported claims as if they happened in the coming year: by their paths, and best estimates.

    A settled claim has a weight of 1 and each path of an open one its share of 1 (equation 3.1).
    The shortcut replaces an open claim's paths by their mean (equation 3.2).
    """
    grid, claims = Grid.parse(str(model.recipe.grid)), snapshot.claims
    origin = grid.period_of(snapshot.as_of, claims["accident_date"].to_numpy())
    shift = _shift(grid, snapshot)
    days = grid.ends(snapshot.as_of, origin + shift) - grid.ends(snapshot.as_of, origin)
    rows = snapshot.transactions
    claim = rows["claim"].to_numpy()
    growth = snapshot.inflation.growth(snapshot.as_of, rows["date"].to_numpy() + days[claim])
    limit = claims["limit"].fill_null(np.inf).to_numpy()
    paid = np.minimum(sums_by(claim, rows["restated"].to_numpy() * growth, claims.height), limit)

    new = claims.select(CLAIM_KIND).clear(), snapshot.covariates.clear()
    runner, live = _runner(model, snapshot, new, int(shift.max()), simulation)
    headroom = np.minimum(limit - paid, 2**52 * runner.program.unit)
    population = runner.population._replace(first_period=shift[live], headroom=headroom[live])
    paths = _future_payments(runner.program, population, simulation, "reported claims")
    weighted = _summarise(paid, live, paths, limit, simulation, is_sample=True)
    best = weighted.ground_up
    covered = _covered(best, simulation.treaty)
    return weighted, Severity(best, covered, _counts_up_to(best) / len(best), math.nan)


def _runner(
    model: FittedModel,
    snapshot: Snapshot,
    new: tuple[pl.DataFrame, pl.DataFrame],
    latest_start: int,
    simulation: Simulation,
) -> tuple[program.Runner, IntArray]:
    """That of `build_runner`, with a whole run-off for a claim that starts in `latest_start`."""
    recipe, grid = model.recipe, Grid.parse(str(model.recipe.grid))
    periods = latest_start + periods_to_run(grid, recipe.max_development, latest_report=1)
    future = Future.of(snapshot, grid, periods, None)
    return build_runner(recipe, model.components, snapshot, new, future, simulation)


def _rows(population: kernel.Population, rows: slice) -> kernel.Population:
    return kernel.Population._make(column[rows] for column in population)


def _future_payments(
    tables: kernel.Program, population: kernel.Population, simulation: Simulation, purpose: str
) -> Iterator[FloatArray]:
    """Future payments, claims by paths, for a few claims at a time."""
    paths, count = simulation.paths, len(population.values)
    rng, step = generator(simulation.seed, purpose), max(LANES_AT_ONCE // paths, 1)
    for start in range(0, count, step):
        part = _rows(population, slice(start, start + step))
        yield program.Runner(tables, part, 0).run(paths, paths, rng)[0]
        if simulation.progress:
            simulation.progress(min((start + step) / count, 1.0))


def _summarise(
    paid: FloatArray,
    live: IntArray,
    futures: Iterator[FloatArray],
    limit: FloatArray,
    simulation: Simulation,
    *,
    is_sample: bool,
) -> Severity:
    """The severity of claims that have paid this much, of which those in `live` go on.

    Claims that are a sample add their sampling error to that of the parameters and of the paths.
    """
    paths, done = simulation.paths, 0
    ground_up, covered = paid.copy(), _covered(paid, simulation.treaty)
    mass, by_path, process = _counts_up_to(np.delete(paid, live)), np.zeros(paths), 0.0
    for future in futures:
        rows, done = live[done : done + len(future)], done + len(future)
        ultimate = np.minimum(paid[rows, None] + future, limit[rows, None])
        covered_paths = _covered(ultimate, simulation.treaty)
        ground_up[rows], covered[rows] = ultimate.mean(axis=1), covered_paths.mean(axis=1)
        mass += _counts_up_to(ultimate.ravel()) / paths
        by_path += covered_paths.sum(axis=0)
        process += covered_paths.var(axis=1, ddof=1).sum()
    # Paths differ by their parameters and by chance, and only the chance averages out.
    variance = max(by_path.var(ddof=1) - process, 0.0) + process / paths
    variance += is_sample * len(paid) * covered.var()
    return Severity(ground_up, covered, mass / len(paid), math.sqrt(variance) / len(paid))


def _covered(ultimate: FloatArray, treaty: Treaty | None) -> FloatArray:
    return treaty.ceded(ultimate) if treaty else ultimate.copy()


def _counts_up_to(amounts: FloatArray) -> FloatArray:
    counts = np.bincount(np.searchsorted(AMOUNTS, amounts), minlength=len(AMOUNTS))
    return counts[: len(AMOUNTS)].cumsum().astype(np.float64)
