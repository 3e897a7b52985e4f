"""`hierarchical-glm` on hirem-baseline: accuracy, and the kernel beside plain NumPy on one core."""

import argparse
from datetime import date

from scipy import stats

from benchmarks.common import AS_IN_PAPER, measured, outside_ledger, peak_gigabytes, print_table
from benchmarks.speed.plain_hierarchical import PlainSimulator
from runoff.models.forecast import Simulation
from runoff.models.model import fit

TRUE_RBNS = 68_009_166


def main(name: str = "hierarchical-glm", baseline: str = "NumPy", numpy_paths: int = 200) -> None:
    parser = argparse.ArgumentParser(description=f"{name}: the kernel beside {baseline}.")
    parser.add_argument("--paths", type=int, default=1000)
    parser.add_argument("--numpy-paths", type=int, default=numpy_paths)
    options = parser.parse_args()
    settings, ledger = outside_ledger("hirem-baseline")
    snapshot = ledger.as_of(date(2020, 12, 31))
    recipe = settings.model.model_copy(update={"name": name} | AS_IN_PAPER)
    warm_up = recipe.model_copy(update={"refits": 4})
    fit(warm_up, ledger.as_of(date(2013, 12, 31))).forecast(snapshot, Simulation(paths=2))

    with measured() as fitting:
        model = fit(recipe, snapshot)
    # Two paths cost what any forecast costs before it simulates, which the baseline is spared too.
    with measured() as preparing:
        model.forecast(snapshot, Simulation(paths=2, threads=1))
    with measured() as compiled:
        forecast = model.forecast(snapshot, Simulation(paths=options.paths, threads=1))
    memory = peak_gigabytes()
    simulator = PlainSimulator(model, snapshot, options.numpy_paths, seed=1)
    with measured() as plain:
        totals, _ = simulator.run()

    claims = int((forecast.claims["reserve_mean"] != 0).sum())
    ours = (
        (claims + forecast.ibnr_count.mean()) * (options.paths - 2) / (compiled.cpu - preparing.cpu)
    )
    theirs = claims * options.numpy_paths / plain.cpu
    rows = [
        [
            label,
            f"{sample.mean() / TRUE_RBNS - 1:+.2%}",
            f"{sample.std(ddof=1):,.0f}",
            f"{rate:,.0f}",
        ]
        for label, sample, rate in (
            ("kernel", forecast.rbns.reserve, ours),
            (baseline, totals, theirs),
        )
    ]
    print_table(["", "RBNS error", "standard deviation", "claim-paths per CPU second"], rows)
    print(f"The kernel is {ours / theirs:.1f} times as fast.")
    print(f"Kolmogorov-Smirnov p-value: {stats.ks_2samp(forecast.rbns.reserve, totals).pvalue:.2f}")
    print(f"CPU seconds: fit {fitting.cpu:.1f}, forecast {compiled.cpu:.1f}")
    print(f"of which {preparing.cpu:.1f} before the first path. Peak memory {memory:.2f} GB.")
    whole = (claims + forecast.ibnr_count.mean()) * options.paths / compiled.cpu
    print(f"Over the whole forecast: {whole:,.0f} claim-paths per CPU second.")


if __name__ == "__main__":
    main()
