"""The claim-score model: known scores recovered, the size of its test, and its error.

python -m benchmarks.accuracy.claim_scores recovery|size|accuracy [--portfolios N] [--claims N]
"""

import argparse
from dataclasses import replace
from datetime import date

import numpy as np
from scipy import stats

from benchmarks.common import generated_ledger, measured, outside_ledger, print_table
from runoff.data_contracts.grid import QUARTER
from runoff.data_contracts.ledger import Ledger, Snapshot
from runoff.models.catalogue import Recipe
from runoff.models.development.claim_score.features.covariates import Covariates, claim_features
from runoff.models.development.claim_score.features.history import Clock, Stream, build_history
from runoff.models.development.claim_score.features.scores import KINDS
from runoff.models.development.claim_score.frequency import FrequencyFits, Observed
from runoff.models.development.claim_score.options import PaymentOptions
from runoff.models.evaluation.outcome import Outcome
from runoff.models.forecast import Simulation
from runoff.models.model import fit
from runoff.models.portfolios import benefits
from runoff.models.portfolios.scenarios import Portfolio

AS_OF = date(2020, 12, 31)
NEGATIVE_BINOMIAL = "negative-binomial"
PATHS = 200
# The data set, the valuation date, and the end of what is on file if claims are still open there.
VALUATIONS = (
    ("hirem-baseline", AS_OF, None),
    ("splice-1", AS_OF, None),
    ("splice-1", date(2018, 12, 31), None),
    ("loss-runs", date(2015, 12, 31), date(2019, 12, 31)),
    ("loss-runs", date(2017, 12, 31), date(2019, 12, 31)),
)


def ledger_with(claims: int, seed: int, types: dict[str, benefits.Benefit]) -> Ledger:
    return generated_ledger(Portfolio(*benefits.simulate(claims, seed, types), AS_OF, {}))[1]


def frequencies(snapshot: Snapshot, types: list[str]) -> list[FrequencyFits]:
    """The count fits of each type, as made for reported claims without `age_profile`."""
    history = build_history(snapshot, Clock.of(snapshot, QUARTER))
    features = claim_features(snapshot.claims, snapshot.covariates)
    covariates = Covariates.learn("rbns", list(features), features, shrinkage=True)
    observed = (Observed.of(history, Stream(name=name), types, profiled=False) for name in types)
    return [FrequencyFits(each, covariates, PaymentOptions()) for each in observed]


def recovery(portfolios: int, claims: int) -> None:
    """The estimates under the true kind of score, and how often AIC picks it."""
    found: dict[str, list[tuple[float, ...]]] = {name: [] for name in benefits.BENEFITS}
    for seed in range(portfolios):
        snapshot = ledger_with(claims, seed, benefits.BENEFITS).as_of(AS_OF)
        for name, each in zip(found, frequencies(snapshot, list(found)), strict=True):
            true = (NEGATIVE_BINOMIAL, benefits.BENEFITS[name].score)
            estimate, rule = each.fit(*true)
            effect, dispersion = estimate.optimum.coefficients[-1], estimate.family.shape
            found[name].append((effect, rule.jump, rule.cap, dispersion, each.best() == true))
    rows = []
    for name, true in benefits.BENEFITS.items():
        *estimates, picked = np.array(found[name]).T
        values = true.effect, true.jump, true.cap, true.dispersion
        cells = [
            f"{value:g}: {each.mean():.3f} ± {each.std(ddof=1):.3f}"
            for value, each in zip(values, estimates, strict=True)
        ]
        rows.append([name, true.score, *cells, f"{picked.sum():.0f} of {portfolios}"])
    print_table(["type", "score", "effect", "jump", "cap", "dispersion", "AIC picks it"], rows)


def size(portfolios: int, claims: int) -> None:
    """How often each test finds a score where there is none.

    Reading a ledger costs more than a test, so each holds ten independent types of payment.
    """
    flat = replace(benefits.BENEFITS["medical"], effect=0.0)
    types = {f"type {number}": flat for number in range(10)}
    trials = {kind: [] for kind in KINDS}
    for seed in range(portfolios // len(types)):
        for each in frequencies(ledger_with(claims, seed, types).as_of(AS_OF), list(types)):
            for kind in KINDS:
                trials[kind].append(each.trial(NEGATIVE_BINOMIAL, kind, test=True))
    rows = []
    for kind, own in trials.items():
        p, ratio = np.array([(each.p_value, each.likelihood_ratio) for each in own]).T
        naive = (stats.chi2.sf(ratio, freedom) < 0.05 for freedom in (1, 3))
        rows.append([kind, *(f"{x.mean():.1%}" for x in (p < 0.01, p < 0.05, p < 0.1, *naive))])
    print_table(["score", "at 1%", "at 5%", "at 10%", "χ²(1) at 5%", "χ²(3) at 5%"], rows)


def paid_later(ledger: Ledger, as_of: date, until: date | None) -> tuple[float, float, int]:
    """What reported and unreported claims went on to pay, and the number of the latter."""
    outcome = Outcome.of(ledger, as_of, until)
    paid = outcome.split(outcome.paid)
    return paid["rbns"], paid["ibnr"], int(outcome.is_late.sum())


def accuracy(portfolios: int, claims: int) -> None:
    """The error of the reserve, by default and with each departure from the paper undone."""
    rows = []
    for name, as_of, until in VALUATIONS:
        settings, ledger = outside_ledger(name)
        snapshot, (rbns, ibnr, count) = ledger.as_of(as_of), paid_later(ledger, as_of, until)
        changes = {"name": "claim-score", "counts": "thinned-poisson", "diagnostics": False}
        simulation = Simulation(PATHS // 5 if name == "hirem-baseline" else PATHS, until=until)
        with measured() as fitting:
            model = fit(settings.model.model_copy(update=changes), snapshot)
        with measured() as simulating:
            forecast = model.forecast(snapshot, simulation)
        errors = [forecast.rbns.reserve.mean() / rbns]
        no_score = {"score": "none", "types": {}}
        for change in ({"partial_interval": "update"}, {"closure_factors": False}, no_score):
            options = model.recipe.claim_score.model_copy(update=change)
            other = fit(model.recipe.model_copy(update={"claim_score": options}), snapshot)
            errors.append(other.forecast(snapshot, simulation).rbns.reserve.mean() / rbns)
        errors.insert(0, forecast.total.reserve.mean() / (rbns + ibnr))
        counts = f"{forecast.ibnr_count.mean():,.0f} / {count:,}"
        seconds = f"{fitting.cpu:.0f} + {simulating.cpu:.0f}"
        rows.append([name, as_of, *(f"{each - 1:+.1%}" for each in errors), counts, seconds])
    variants = ["reported", "with update", "no closure factors", "no score"]
    print_table(["ledger", "as of", "total", *variants, "unreported claims", "CPU seconds"], rows)

    recipe = Recipe(name="claim-score", counts="thinned-poisson", grid="quarter", diagnostics=False)
    errors, inside = [], 0
    for seed in range(portfolios):
        ledger = ledger_with(claims, seed, benefits.BENEFITS)
        snapshot, (rbns, ibnr, _) = ledger.as_of(AS_OF), paid_later(ledger, AS_OF, None)
        forecast = fit(recipe, snapshot).forecast(snapshot, Simulation(PATHS))
        errors.append([forecast.rbns.reserve.mean() / rbns, forecast.ibnr.reserve.mean() / ibnr])
        inside += 0.05 <= (forecast.total.reserve < rbns + ibnr).mean() <= 0.95
    means, errors_of_means = np.mean(errors, axis=0) - 1, stats.sem(errors)
    cells = [f"{mean:+.1%} ± {sem:.1%}" for mean, sem in zip(means, errors_of_means, strict=True)]
    print_table(
        ["scenario", "reported", "unreported", "truth in the 90% range"],
        [["accident-benefits", *cells, f"{inside} of {portfolios}"]],
    )


if __name__ == "__main__":
    studies = {
        "recovery": (recovery, 10, 12_000),
        "size": (size, 400, 800),
        "accuracy": (accuracy, 10, 4_000),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--portfolios", type=int)
    parser.add_argument("--claims", type=int)
    arguments = parser.parse_args()
    study, portfolios, claims = studies[arguments.study]
    study(arguments.portfolios or portfolios, arguments.claims or claims)
