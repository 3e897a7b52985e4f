"""Time reading and validating a ledger against a bare polars read of the same CSV files.

    python -m benchmarks.speed.reading [--transactions 5000000] [--order claim|date|random]

Each measurement runs in a process of its own, after its imports, and the least of several counts.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

ROWS_A_CLAIM = 5


def write_ledger(folder: Path, transactions: int, order: str) -> None:
    """Ten years of claims with text ids, two covariates, payments and case reserves."""
    random = np.random.default_rng(0)
    count = transactions // ROWS_A_CLAIM
    accident = np.datetime64("2011-01-01") + np.sort(random.integers(0, 3650, count))
    report = accident + random.geometric(1 / 30, count)
    duration = random.geometric(1 / 500, count)
    ids = "CL" + pl.int_range(count, eager=True).cast(pl.String).str.zfill(8)
    pl.DataFrame(
        {
            "claim_id": ids,
            "accident_date": accident,
            "report_date": report,
            "close_date": report + duration,
            "line": random.choice(["motor", "property", "liability"], count),
            "age": random.integers(18, 90, count),
        }
    ).write_csv(folder / "claims.csv")
    claim = random.integers(0, count, transactions)
    rows = pl.DataFrame(
        {
            "claim_id": ids.gather(claim),
            "date": report[claim] + (random.random(transactions) * duration[claim]).astype(int),
            "paid": random.lognormal(6, 1.2, transactions).round(2),
            "case_reserve": random.lognormal(8, 1.2, transactions).round(2),
        }
    )
    keys = {"claim": ["claim_id", "date"], "date": ["date"], "random": []}[order]
    (rows.sort(keys) if keys else rows).write_csv(folder / "transactions.csv")


def measure(folder: Path, is_bare: bool) -> tuple[float, float, float]:
    """CPU seconds, elapsed seconds, and the process's peak memory in GB."""
    if not is_bare:
        from runoff.data_contracts.contract.suites import great_expectations
        from runoff.data_contracts.contract.validation import validate
        from runoff.data_contracts.layouts.extract import read_extract
        from runoff.tasks.settings.file import load_settings

        great_expectations()
    cpu, elapsed = time.process_time(), time.perf_counter()
    if is_bare:
        result: Any = [pl.read_csv(folder / f"{name}.csv") for name in ("claims", "transactions")]
    else:
        result = validate(read_extract(load_settings(folder)))
    seconds = time.process_time() - cpu, time.perf_counter() - elapsed
    del result
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return *seconds, peak / (2**30 if sys.platform == "darwin" else 2**20)


def apart(work: Any, *arguments: Any) -> Any:
    """Run in a new process, so that no measurement inherits another's memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def main() -> None:
    """Print the figures at a tenth of the size and at the full size."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--transactions", type=int, default=5_000_000)
    parser.add_argument("--order", choices=("claim", "date", "random"), default="claim")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    seconds = []
    for size in (options.transactions // 10, options.transactions):
        with tempfile.TemporaryDirectory() as name:
            apart(write_ledger, Path(name), size, options.order)
            bare, ours = (
                np.min([apart(measure, Path(name), is_bare) for _ in range(options.repeats)], 0)
                for is_bare in (True, False)
            )
        seconds.append(ours[0])
        print(
            f"{size:>10,} transactions: {ours[0]:.2f} CPU s against {bare[0]:.2f} bare, "
            f"{ours[0] / bare[0]:.1f} times ({ours[1] / bare[1]:.1f} elapsed); {ours[2]:.2f} GB"
        )
    print(f"Ten times the rows costs {seconds[1] / seconds[0]:.1f} times the time.")


if __name__ == "__main__":
    main()
