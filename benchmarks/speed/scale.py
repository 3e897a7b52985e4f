"""Time and memory of each stage and each model as the ledger grows, beside the baselines.

Each size and model is a separate `runoff reserve`, from CSV files to the report.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import generated_ledger, measured, print_table, run_watched
from runoff.data_contracts.grid import YEAR
from runoff.models.catalogue import MODELS
from runoff.models.features.panel import build_panel
from runoff.models.forecast import Simulation
from runoff.models.learners.binning import learn_amounts, learn_periods
from runoff.models.learners.glm import fit_glm
from runoff.models.model import fit
from runoff.models.portfolios.scenarios import generate
from runoff.tasks.generate import write_portfolio

RUNOFF = str(Path(sys.executable).with_name("runoff"))
# A child process inherits its parent's peak memory, so the baselines go while that is small.
PARTS = ("baselines", "sizes", "paths", "threads", "statsmodels", "start-up")
# The scripts that hold the plain NumPy versions and the `chainladder` package to account.
BASELINES = ("benchmarks.speed.kernel", "benchmarks.speed.triangles")
# The simulation machine leaves out the accidents that were reported before its ledger starts.
ACCIDENTS_A_CLAIM = 1.19
ROUNDS = 9


def ledger_of(claims: int, model: str, scratch: Path) -> Path:
    """Some models need case reserves, which only the injury scenarios have."""
    is_injury = model in ("odm", "munich", "berquist-sherman")
    folder = scratch / f"{'injury' if is_injury else 'baseline'}-{claims}"
    if not folder.exists() and is_injury:
        write_portfolio(generate("base", claims, case_reserves=True), folder)
    elif not folder.exists():
        write_portfolio(generate("baseline", round(claims * ACCIDENTS_A_CLAIM)), folder)
    return folder


def reserve(claims: int, model: str, scratch: Path, *options: str) -> dict[str, float]:
    """The seconds of each stage, and the whole run's time and memory."""
    command = [RUNOFF, "reserve", str(ledger_of(claims, model, scratch)), "--model", model]
    command += ["--as-of", "2020-12-31", "--out", str(scratch / "out"), *options]
    with measured() as cost:
        cpu, memory = run_watched(command, quiet=True)
    stages = json.loads((scratch / "out/summary.json").read_text())["seconds"]
    return stages | {"in all": cost.wall, "CPU": cpu, "GB": memory}


def by_size(sizes: list[int], models: list[str], paths: int, scratch: Path) -> None:
    rows = []
    for model in models:
        reserve(2000, model, scratch, "--untracked", "--paths", "2")  # To compile.
        before = None
        for size in sizes:
            own = reserve(size, model, scratch, "--untracked", "--paths", str(paths))
            growth = f"{own['CPU'] / before:.1f}" if before else ""
            rows.append([f"`{model}`", f"{size:,}", *(f"{x:.1f}" for x in own.values()), growth])
            print(*rows[-1], file=sys.stderr, flush=True)
            before = own["CPU"]
    print_table(["Model", "Claims", *own, "CPU over the size before"], rows)


def by_paths(size: int, scratch: Path) -> None:
    few, many = (
        reserve(size, "hierarchical-glm", scratch, "--untracked", "--paths", n)["GB"]
        for n in ("1000", "10000")
    )
    print(f"{size:,} claims: ten times the paths take {many / few:.2f} times the memory.\n")


def by_threads(size: int) -> None:
    portfolio = generate("baseline", size)
    settings, ledger = generated_ledger(portfolio)
    snapshot = ledger.as_of(portfolio.as_of)
    model = fit(settings.model.model_copy(update={"name": "hierarchical-glm"}), snapshot)

    def seconds(paths: int, threads: int) -> float:
        with measured() as cost:
            model.forecast(snapshot, Simulation(paths, threads=threads))
        return cost.wall

    seconds(2, 1)  # To load the compiled code.
    # A shared machine's speed drifts within a minute, so the two take turns.
    ratios = [seconds(1000, 1) / seconds(1000, 2) for _ in range(ROUNDS)]
    print(f"Two threads forecast {np.median(ratios):.2f} times as fast as one: the median of")
    print(f"{ROUNDS} rounds, which ran from {min(ratios):.2f} to {max(ratios):.2f}.\n")


def beside_statsmodels(size: int) -> None:
    import statsmodels.api as sm

    portfolio = generate("baseline", size)
    past = build_panel(generated_ledger(portfolio)[1].as_of(portfolio.as_of), YEAR).past
    columns = {
        name: past[name].to_numpy() for name in ("development", "cumulative_paid", "previous_paid")
    }
    binnings = {
        n: (learn_periods if n == "development" else learn_amounts)(c) for n, c in columns.items()
    }
    levels = {name: binnings[name].levels(column) for name, column in columns.items()}
    outcome, terms = past["payment"].to_numpy() * 1.0, [(name,) for name in columns]
    for _ in range(2):  # The first fit loads the compiled code.
        with measured() as ours:
            fitted = fit_glm(
                "logit", terms, binnings, levels, outcome, np.ones(len(outcome)), shrinkage=False
            ).fitted
    design = np.hstack([np.eye(binnings[name].size)[level] for name, level in levels.items()])
    with measured() as theirs:
        expected = sm.GLM(outcome, design, sm.families.Binomial()).fit(maxiter=25).fittedvalues
    print(
        f"A logit layer on {len(outcome):,} rows fits {theirs.cpu / ours.cpu:.0f} times faster than"
    )
    print(f"by statsmodels, with means within {np.abs(fitted - expected).max():.0e}.\n")


def start_up(scratch: Path) -> None:
    costs = []
    for _ in range(5):
        with measured() as cost:
            subprocess.run([RUNOFF, "--help"], check=True, capture_output=True)
        costs.append(cost.wall)
    print(f"`runoff --help` takes {min(costs):.2f} s.")
    runs = [
        reserve(2000, "hierarchical-glm", scratch, *o)["in all"]
        for o in (["--untracked"], ["--untracked"], [], [])
    ]
    print(
        f"Tracking adds {runs[3] - runs[1]:.0f} s to {runs[1]:.0f} s, "
        f"or {runs[2] - runs[1]:.0f} s the first time.\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=f"From: {', '.join(PARTS)}.")
    parser.add_argument("--sizes", nargs="+", type=int, default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--models", nargs="+", default=list(MODELS))
    parser.add_argument("--paths", type=int, default=1000, help="For the part `sizes`.")
    options = parser.parse_args()
    middle = options.sizes[(len(options.sizes) - 1) // 2]
    with tempfile.TemporaryDirectory() as folder:
        os.environ["RUNOFF_HOME"], scratch = folder, Path(folder)
        steps = {
            "sizes": lambda: by_size(options.sizes, options.models, options.paths, scratch),
            "paths": lambda: by_paths(middle, scratch),
            "threads": lambda: by_threads(middle),
            "statsmodels": lambda: beside_statsmodels(middle),
            "start-up": lambda: start_up(scratch),
            "baselines": lambda: [
                subprocess.run([sys.executable, "-m", name], check=True) for name in BASELINES
            ],
        }
        for part in sorted(options.parts, key=PARTS.index):
            steps[part]()


if __name__ == "__main__":
    main()
