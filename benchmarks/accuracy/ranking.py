"""Every model ranked with its default settings, on outside data and on generated portfolios.

Finished trials are kept under RUNOFF_HOME, so the run may be stopped and started again.
"""

import argparse
from collections.abc import Sequence
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
from scipy import stats

from benchmarks.common import outside_ledger, print_table
from runoff.models.catalogue import MODELS, Recipe
from runoff.models.evaluation.outcome import Outcome
from runoff.models.evaluation.results import Results
from runoff.models.evaluation.trial import Trial, run_trial
from runoff.models.forecast import Simulation
from runoff.models.portfolios.scenarios import FEWEST_CLAIMS, SCENARIOS, generate
from runoff.tasks.backtest.page import calibration_figure
from runoff.tasks.backtest.studies import StudyDesign, score_portfolios
from runoff.tasks.platform.checkpoints import Checkpoint
from runoff.tasks.platform.parallel import run_all
from runoff.tasks.reports import charts

Case = tuple[str, date, date | None]

SPLICE: list[Case] = [
    (f"splice-{k}", date(y, 12, 31), None) for y in (2018, 2020) for k in range(1, 6)
]
LOSS_RUNS: list[Case] = [
    ("loss-runs", date(y, 12, 31), date(2019, 12, 31)) for y in range(2015, 2019)
]
# No model was developed on portfolios from this seed on.
FRESH_SEED = 9000


def score_case(settings: tuple[Sequence[str], int], case: Case) -> dict[str, Trial]:
    """Each model's trial. Its claim scores gain the RMSE over that of the case reserves."""
    (models, paths), (name, as_of, until) = settings, case
    ledger = outside_ledger(name)[1]
    snapshot, outcome = ledger.as_of(as_of), Outcome.of(ledger, as_of, until)
    errors = snapshot.claims["case_reserve"].fill_null(0) - outcome.paid[outcome.was_reported]
    handlers = float(np.sqrt((errors.filter(snapshot.claims["is_open"]) ** 2).mean()))
    trials = {}
    for model in models:
        checkpoint = Checkpoint.of("accuracy", snapshot.digest(), until, model, paths)
        if (trial := checkpoint.load(Trial)) is None:
            try:
                recipe = Recipe(name=model, diagnostics=False)
                trial = run_trial(
                    recipe, snapshot, outcome, Simulation(paths, until=until, threads=1)
                )
                checkpoint.save(trial)
            except Exception as error:
                trial = Trial.failed(error)
        if scores := trial.claim_scores:
            trial = trial.model_copy(
                update={"claim_scores": scores | {"relative_rmse": scores["rmse"] / handlers}}
            )
        trials[model] = trial
    return trials


def outside(cases: list[Case], options: argparse.Namespace) -> Results:
    done = dict(run_all(score_case, (options.models, options.paths), cases, options.workers))
    return Results(
        [
            ({"case": f"{c[0]} {c[1].year}", "model": m}, done[c][m])
            for c in cases
            for m in options.models
        ]
    )


def generated(options: argparse.Namespace) -> Results:
    """Each scenario has seeds of its own: those with the same seed would share much luck."""
    paying = [name for name in SCENARIOS if generate(name, FEWEST_CLAIMS).transactions.height]
    trials = []
    for number, name in enumerate(paying):
        sizes = options.portfolios, options.claims, options.paths, options.seed + 100 * number
        design = StudyDesign((name,), tuple(options.models), *sizes, open_claims=False)
        trials += score_portfolios(design, options.workers)[0].trials
    return Results(trials)


def show(title: str, results: Results) -> None:
    claims = {row["model"]: row for row in results.claim_summary.to_dicts()}

    def text(value: float | None, form: str) -> str:
        return "" if value is None else format(value, form)

    rows = []
    for row in results.ranking.iter_rows(named=True):
        own = claims.get(row["model"], {})
        percentiles = results.main.filter(model=row["model"])["percentile"].drop_nulls()
        distance = stats.kstest(percentiles, "uniform").statistic if len(percentiles) else None
        rows.append(
            [
                f"`{row['model']}`",
                *(
                    text(row[key], form)
                    for key, form in (
                        ("mean_error", "+.1f"),
                        ("mean_absolute_error", ".1f"),
                        ("relative_crps", ".1f"),
                        ("coverage_90", ".0%"),
                    )
                ),
                text(distance, ".2f"),
                text(own.get("randomised_coverage_90"), ".0%"),
                text(own.get("relative_rmse"), ".2f"),
                row["failed"] or "",
            ]
        )
    print(f"{title}: {results.ranking['cases'].max()} cases\n")
    header = ["Model", "Mean error, %", "Mean absolute error, %", "CRPS, %", "90% range held", "KS"]
    print_table([*header, "Claims' range held", "Claim RMSE over case reserves'", "Failed"], rows)
    with pl.Config(tbl_rows=-1, float_precision=1):
        own = results.main.filter(model=results.models[0])
        print(
            own.group_by(results.case[0], maintain_order=True).agg(
                pl.col("percentage_error").mean(), pl.col("actual").is_between("q05", "q95").mean()
            )
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["splice", "loss-runs", "generated"])
    parser.add_argument(
        "--models", nargs="+", default=["auto", *(n for n in MODELS if n != "auto")]
    )
    parser.add_argument("--paths", type=int, default=300)
    parser.add_argument("--portfolios", type=int, default=9, help="Of each scenario.")
    parser.add_argument("--claims", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=FRESH_SEED)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--plot", type=Path, help="Write the P-P plots to this SVG file.")
    options = parser.parse_args()
    for part, cases in (("splice", SPLICE), ("loss-runs", LOSS_RUNS)):
        if part in options.parts:
            show(part, outside(cases, options))
    if "generated" in options.parts:
        results = generated(options)
        show("generated", results)
        if options.plot:
            options.plot.write_text(charts.svg(calibration_figure(results)), encoding="utf-8")


if __name__ == "__main__":
    main()
