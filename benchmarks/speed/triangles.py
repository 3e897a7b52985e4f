"""Mack and the ODP bootstrap beside the chainladder package: python -m benchmarks.speed.triangles

Each side starts from its own triangle in memory and ends with the reserve and its standard error.
Times are the least CPU time of several runs, after one to warm up. The target is 3 times faster.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import chainladder as cl
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from runoff.models.forecast import Simulation
from runoff.models.triangles.methods.catalogue import estimate
from runoff.models.triangles.study import Study
from runoff.models.triangles.triangle import Triangle
from runoff.tasks.reports.terminal import table

TARGET, RUNS, PATHS = 3, 3, 1000

Result = tuple[float, float]


def monthly(size: int = 60) -> cl.Triangle:
    """A generated triangle of gamma payments that die away with age."""
    origin, age = np.nonzero(np.add.outer(np.arange(size), np.arange(size)) < size)
    start = np.datetime64("2015-01")
    cells = {
        "origin": (start + origin).astype("M8[D]"),
        "valuation": (start + origin + age + 1).astype("M8[D]") - 1,
        "paid": np.random.default_rng(0).gamma(200 * 0.94**age, 500),
    }
    frame = pd.DataFrame(cells)
    return cl.Triangle(frame, "origin", "valuation", "paid", cumulative=False).incr_to_cum()


def our_mack(cells: np.ndarray) -> Result:
    projection = estimate("chain-ladder", Triangle.of(cells)).projection
    assert projection.errors
    return projection.means.sum(), projection.errors.total


def their_mack(triangle: cl.Triangle) -> Result:
    developed = cl.Development(sigma_interpolation="mack").fit_transform(triangle)
    model = cl.MackChainladder().fit(developed)
    return np.nansum(model.ibnr_.values), model.total_mack_std_err_.to_numpy()[0, 0]


def our_bootstrap(cells: np.ndarray) -> Result:
    reserves = Study.of(estimate("odp-bootstrap", Triangle.of(cells)), Simulation(PATHS)).reserves
    return reserves.mean(), reserves.std()


def their_bootstrap(triangle: cl.Triangle) -> Result:
    samples = cl.BootstrapODPSample(n_sims=PATHS, random_state=0).fit_transform(triangle)
    reserves = cl.Chainladder().fit(samples).ibnr_.sum("origin").values
    return reserves.mean(), reserves.std()


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    """The least CPU seconds of the work, and its result."""
    result, seconds = work(), []
    for _ in range(RUNS):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return min(seconds), result


def main() -> int:
    """Print the comparison; the status is 1 if any case misses the target."""
    warnings.simplefilter("ignore")
    triangles = {
        "RAA": cl.load_sample("raa"),
        "GenIns": cl.load_sample("genins"),
        "quarterly": cl.load_sample("quarterly")["paid"],
        "60 months": monthly(),
    }
    methods = {"Mack": (our_mack, their_mack), "bootstrap": (our_bootstrap, their_bootstrap)}
    rows = [["", "ours, ms", "theirs, ms", "ratio", "our reserve (error)", "theirs"]]
    ratios = []
    for method, (ours, theirs) in methods.items():
        for name, triangle in triangles.items():
            seconds, results = zip(
                timed(partial(ours, triangle.values[0, 0])),
                timed(partial(theirs, triangle)),
                strict=True,
            )
            ratios.append(seconds[1] / seconds[0])
            rows.append(
                [
                    f"{method}, {name}",
                    *(f"{1000 * each:,.1f}" for each in seconds),
                    f"{ratios[-1]:,.1f}",
                    *(f"{reserve:,.0f} ({error:,.0f})" for reserve, error in results),
                ]
            )
    print(table(rows))
    return int(min(ratios) < TARGET)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
