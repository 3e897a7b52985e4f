"""The tables and plots of `claim-score`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray
from runoff.models.development.claim_score.closure import ClosureFit
from runoff.models.development.claim_score.features.covariates import AGE, Part
from runoff.models.development.claim_score.frequency import Trial
from runoff.models.development.claim_score.payments import PaymentFit
from runoff.models.development.claim_score.run import PARTS, ForecastByType
from runoff.models.development.claim_score.tables import PartFits
from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.learners.binning import Binning, Categories
from runoff.models.learners.level_names import level_names
from runoff.models.learners.regression import Regression

LEVELS = {"q05": 0.05, "q50": 0.5, "q75": 0.75, "q95": 0.95, "q99": 0.99}
LOWEST_PLOTTED = -5.0
CLAIMS = {"rbns": "reported claims", "ibnr": "unreported claims"}
NORMAL_95 = 1.96


def forecast_exhibits(result: ForecastByType) -> tuple[Exhibit, ...]:
    """Future payments by type, and the scores that open claims start from."""
    names = [stream.name for stream in result.streams]
    years = _with_total(result.years_open)
    exhibits = [
        Exhibit(
            "amounts-by-type",
            "Reserve by payment type",
            "Future payments on reported claims (rbns), on unreported claims (ibnr) and on both. "
            "Means add up; quantiles do not.",
            _by_type(names, result.paid),
        ),
        Exhibit(
            "payments-by-type",
            "Number of future payments by type",
            f"Claims are expected to stay open for {years['total'].mean():,.0f} claim-years in all "
            f"(standard deviation {years['total'].std(ddof=1):,.0f}), of which "
            f"{years['rbns'].mean():,.0f} on reported claims. The table counts their payments.",
            _by_type(names, result.payments),
        ),
    ]
    if result.scores.width > 1:
        ranked = result.scores.sort(pl.sum_horizontal(pl.exclude("claim_id")) * -1, "claim_id")
        text = (
            "Each open claim's scores after its last whole interval, the highest first. A claim "
            "starts at 0, rises with each payment and falls in an interval without any."
        )
        exhibits.append(Exhibit("claim-scores", "Scores of the open claims", text, ranked))
    return tuple(exhibits)


def _with_total(parts: Mapping[Part, FloatArray]) -> dict[str, FloatArray]:
    return {"total": parts["rbns"] + parts["ibnr"], **{part: parts[part] for part in PARTS}}


def _by_type(names: list[str], parts: Mapping[Part, FloatArray]) -> pl.DataFrame:
    rows = []
    for part, streams in _with_total(parts).items():
        samples = list(zip(names, streams, strict=True))
        for name, sample in samples + [("all types", streams.sum(axis=0))] * (len(names) > 1):
            quantiles = dict(zip(LEVELS, np.quantile(sample, list(LEVELS.values())), strict=True))
            moments = {"mean": sample.mean(), "sd": sample.std(ddof=1)}
            rows.append({"claims": part, "type": name, **moments, **quantiles})
    return pl.DataFrame(rows)


def fit_exhibits(parts: Mapping[Part, PartFits]) -> tuple[Exhibit, ...]:
    """The evidence for the scores and the distributions."""
    payments = [fit for fits in parts.values() for fit in fits.payments]
    exhibits = [
        _scores(payments),
        *(_trials(part, fits) for part, fits in parts.items()),
        _closure(parts["rbns"].closure),
        _severity(parts["rbns"]),
        _effects(parts),
    ]
    return tuple(each for each in exhibits if each.table is not None and each.table.height)


def _scores(payments: list[PaymentFit]) -> Exhibit:
    scored = [fit for fit in payments if fit.stream.is_scored]
    rows = [
        {"claims": fit.part, "type": fit.stream.name, "frequency": fit.frequency.distribution}
        | {"dispersion": fit.frequency.dispersion, **_tests(fit.chosen)}
        for fit in scored
    ]
    plots = [
        Plot(name, "claim score", "relativity of the payment rate", curves)
        for name in dict.fromkeys(fit.stream.name for fit in scored)
        if (curves := tuple(_relativity(f) for f in scored if f.rule and f.stream.name == name))
    ]
    return Exhibit(
        "score-effects",
        "What a claim's past payments say of its next ones",
        "A score falls by 1 in an interval without a payment and rises by the jump with each "
        "payment, up to the cap. The rate of payments is multiplied by exp(effect * score). A "
        "p value under 0.05 is evidence that the score matters. It allows for the estimated jump "
        "and cap, which the t value and the 95% bands do not.",
        pl.DataFrame(rows, infer_schema_length=None),
        tuple(plots),
    )


def _tests(trial: Trial) -> dict[str, Any]:
    rule = trial.rule
    return {
        "score": rule.kind if rule else "none",
        "jump": rule and rule.jump,
        "cap": rule and rule.cap,
        **trial.model_dump(include={"effect", "t_value", "likelihood_ratio", "p_value"}),
    }


def _relativity(fit: PaymentFit) -> Series:
    assert fit.rule is not None
    effect, error = fit.frequency.linear_effect
    score = np.linspace(max(fit.lowest, LOWEST_PLOTTED), fit.rule.cap, 60)
    spread = NORMAL_95 * error * np.abs(score)
    low, middle, high = (np.exp(effect * score + each) for each in (-spread, 0, spread))
    return Series(CLAIMS[fit.part], score, middle, low=low, high=high)


def _trials(part: Part, fits: PartFits) -> Exhibit:
    rows = [
        {"type": fit.stream.name, "frequency": trial.distribution, "score": _tests(trial)["score"]}
        | trial.model_dump(exclude={"distribution", "rule", "effect"})
        | {"used": "yes" if trial == fit.chosen else ""}
        for fit in fits.payments
        for trial in fit.trials
    ]
    return Exhibit(
        f"score-comparison-{part}",
        f"Payment counts with and without a score: {CLAIMS[part]}",
        "A lower AIC or BIC is a better fit. Each test is against the same distribution without a "
        "score. Where the negative binomial fits better, the Poisson's tests are too eager."
        + (" The choices are those made for reported claims." if part == "ibnr" else ""),
        pl.DataFrame(rows, infer_schema_length=None),
    )


def _closure(fit: ClosureFit) -> Exhibit:
    used = fit.delay.distribution if fit.delay else None
    rows = [
        {"distribution": name, "aic": aic, "used": "yes" if name == used else ""}
        for name, aic in fit.aic.items()
    ]
    plots = []
    if factors := fit.factors:
        effects = np.split(factors.coefficients, factors.offsets)[1:]
        for (name,), effect in zip(factors.terms, effects, strict=False):
            series = Series("", _labels(name, factors.binnings[name]), np.exp(effect), "bars")
            title = "interval since reporting" if name == AGE else name
            plots.append(Plot(f"Closing by {title}", title, "factor on the hazard", (series,)))
    return Exhibit(
        "closure-delay",
        "Time from reporting to closure",
        "Open claims count as censored. Where more or fewer claims closed at some age or score "
        "than the distribution has it, a factor corrects its hazard, as far as that is credible.",
        pl.DataFrame(rows),
        tuple(plots),
    )


def _severity(fits: PartFits) -> Exhibit:
    rows = [
        {"type": fit.stream.name, "payments": fit.payments, "mean": fit.typical}
        | {f"aic_{name.replace('-', '_')}": aic for name, aic in fit.severity_aic.items()}
        | {"used": fit.severity.distribution, "balance": fit.severity_balance}
        for fit in fits.payments
    ]
    return Exhibit(
        "severity",
        "Size of a payment",
        "The gamma is used unless the settings name another, since it gets the mean right even "
        "where another has the lower AIC. The balance is the amount paid over the amount fitted.",
        pl.DataFrame(rows),
    )


def _effects(parts: Mapping[Part, PartFits]) -> Exhibit:
    rows = []
    for part, fits in parts.items():
        regressions = [("closure", "", fits.closure.delay)] if fits.closure.delay else []
        for fit in fits.payments:
            regressions.append(("frequency", fit.stream.name, fit.frequency))
            regressions.append(("severity", fit.stream.name, fit.severity))
        rows += [
            {"claims": part, "regression": name, "type": stream} | row
            for name, stream, regression in regressions
            for row in _coefficients(regression)
        ]
    return Exhibit(
        "effects",
        "Effects of the covariates",
        "Each factor multiplies the time to closure, the payments in an interval, or the size of a "
        "payment. The base is in days (in a loss run, evaluations), payments and money.",
        pl.DataFrame(rows),
    )


def _coefficients(regression: Regression) -> Iterator[dict[str, Any]]:
    names = [("base", "")]
    for (name,) in regression.terms:
        labels = _labels(name, regression.binnings[name])
        names += [("interval" if name == AGE else name, label) for label in labels]
    names += [("score", "each point")] * regression.has_linear
    for (name, label), value in zip(names, regression.coefficients, strict=True):
        yield {"covariate": name, "level": label, "factor": float(np.exp(value))}


def _labels(name: str, binning: Binning) -> list[str]:
    if name != AGE or isinstance(binning, Categories):
        return level_names(binning)
    last = [int(edge) + 1 for edge in binning.edges]
    first = [1, *(each + 1 for each in last)]
    spans = [f"{a}" if a == b else f"{a}-{b}" for a, b in zip(first, last, strict=False)]
    return [*spans, f"{first[-1]}+"]
