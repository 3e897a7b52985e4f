"""The reverse-time count models' time and memory, beside statsmodels' Cox regression."""

import argparse

import numpy as np

from benchmarks.accuracy.reverse_hazards import portfolio
from benchmarks.common import measured, peak_gigabytes, print_table
from runoff.data_contracts.grid import QUARTER
from runoff.data_contracts.ledger import Snapshot
from runoff.models.catalogue import Recipe, count_model
from runoff.models.counts.reverse.sample import DAY, ages_and_delays
from runoff.models.evaluation.count_forecast import forecast_counts
from runoff.models.forecast import Simulation
from runoff.models.portfolios import delays


def fit_and_forecast(learner: str, snapshot: Snapshot) -> float:
    with measured() as cost:
        fit = count_model(f"reverse-{learner}").fit(Recipe(), snapshot, QUARTER)
        forecast_counts(fit, Recipe(), snapshot, QUARTER, Simulation())
    return cost.cpu


def speed(learners: list[str]) -> None:
    small, rows = portfolio("alpha", None, 0)[0], {}
    for learner in learners:
        first = fit_and_forecast(learner, small)
        rows[learner] = [first, fit_and_forecast(learner, small), peak_gigabytes()]
    large = portfolio("alpha", 10 * delays.CLAIMS, 0)[0]
    for learner, row in rows.items():
        row += [(seconds := fit_and_forecast(learner, large)), seconds / row[1]]
    header = ["Model", "First run, CPU s", "Again", "Peak GB so far", "10x the claims", "Ratio"]
    print_table(header, [[name, *(f"{each:.2f}" for each in row)] for name, row in rows.items()])

    from statsmodels.duration.hazard_regression import PHReg

    age, delay = ages_and_delays(small.claims, DAY, small.as_of)
    design = np.column_stack([small.covariates["claim_type"].to_numpy(), age / delays.DAYS])
    times = {"endog": delays.DAYS - delay, "entry": delays.DAYS - age - 0.5}
    with measured() as cost:
        PHReg(exog=design, status=delay > 0, ties="efron", **times).fit()
    print(f"PHReg's fit alone, with two linear terms: {cost.cpu:.1f} CPU s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learners", nargs="+", default=["cox", "xgb", "nn"])
    speed(parser.parse_args().learners)
