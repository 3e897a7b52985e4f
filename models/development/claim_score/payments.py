"""One stream of payments, fitted: how often they are made, and how large they are."""

import numpy as np

from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.component import Component
from runoff.models.development.claim_score.age_profile import AgeProfile
from runoff.models.development.claim_score.features.covariates import Part
from runoff.models.development.claim_score.features.history import Stream
from runoff.models.development.claim_score.features.scores import Rule, with_scores
from runoff.models.development.claim_score.frequency import FrequencyFits, Trial
from runoff.models.development.claim_score.options import ClaimScoreRecipe
from runoff.models.learners.families import Amounts
from runoff.models.learners.options import AmountDistribution
from runoff.models.learners.regression import Regression, estimate

SEVERITIES: tuple[AmountDistribution, ...] = ("gamma", "lognormal", "inverse-gaussian")


class PaymentFit(Component):
    """Both regressions have the score as their linear covariate, if there is a `rule`.

    The balances are actual over fitted: of counts by level of age, and of all amounts. `lowest`
    is the lowest score on file, `window` as in `Observed`, and `typical` the mean amount.
    The profiles multiply the rate and the size within an interval.
    """

    kind = "claim-score-payments"

    part: Part
    stream: Stream
    payments: int
    window: int
    rule: Rule | None
    lowest: float
    frequency: Regression
    frequency_balance: tuple[float, ...]
    severity: Regression
    severity_balance: float
    typical: float
    chosen: Trial
    trials: tuple[Trial, ...]
    severity_aic: dict[str, float]
    rate_profile: AgeProfile = AgeProfile()
    size_profile: AgeProfile = AgeProfile()

    def parameters(self) -> dict[str, str]:
        return {
            "payments": self.stream.name,
            "score": self.rule.kind if self.rule else "none",
            "frequency": self.frequency.distribution,
            "severity": self.severity.distribution,
        }

    def metrics(self) -> dict[str, float]:
        figures = self.chosen.model_dump(exclude={"distribution", "rule"}, exclude_none=True)
        if self.rule:
            figures |= {"jump": self.rule.jump, "cap": self.rule.cap}
        return figures | {
            "dispersion": self.frequency.dispersion,
            "severity_aic": self.severity.aic,
            "severity_balance": self.severity_balance,
        }


def fit_payments(frequencies: FrequencyFits, recipe: ClaimScoreRecipe) -> PaymentFit:
    """Fit the counts, and then the amounts with the counts' score as a covariate."""
    observed, covariates = frequencies.observed, frequencies.covariates
    balance, diagnostics = recipe.balance, recipe.diagnostics
    rows, payments, choice = observed.intervals, observed.payments, frequencies.best()
    counts, rule = frequencies.fit(*choice)
    expected = observed.exposure * np.exp(counts.optimum.predictor)
    level = observed.ages.levels(rows["step"].to_numpy())
    by_age = sums_by(level, rows["payments"].to_numpy()) / sums_by(level, expected)

    claim, profile = (
        payments["claim"].to_numpy(),
        observed.size_profile.at(payments["age"].to_numpy()),
    )
    amounts = payments["amount"].to_numpy() / profile
    design = covariates.design(claim, (observed.ages, payments["step"].to_numpy()))
    scores = np.zeros(rows.height)
    if rule:
        scores = with_scores(rows, rule, observed.length)["score"].to_numpy()
        design = design.with_linear(scores[payments["row"].to_numpy()])
    chosen = frequencies.options.severity or "gamma"
    compared = diagnostics and covariates.part == "rbns"
    fits = {
        name: estimate(Amounts.of(name, amounts), design)
        for name in (SEVERITIES if compared else (chosen,))
    }
    sizes = fits[chosen]
    fitted = np.exp(sizes.optimum.predictor)
    clustering = _design_effect(claim, sizes.family.slopes(sizes.optimum.predictor)[1])
    return PaymentFit(
        part=covariates.part,
        stream=observed.stream,
        payments=payments.height,
        window=observed.window,
        rule=rule,
        lowest=float(scores.min()),
        frequency=counts.regression(expected),
        frequency_balance=tuple((by_age if balance else np.ones_like(by_age)).tolist()),
        severity=sizes.regression(fitted, clustering),
        severity_balance=float(amounts @ profile / (fitted @ profile)) if balance else 1.0,
        typical=float(amounts.mean()),
        chosen=frequencies.trial(*choice, test=diagnostics),
        trials=frequencies.trials() if diagnostics and observed.stream.is_scored else (),
        severity_aic={name: 2 * (f.parameters - f.log_likelihood) for name, f in fits.items()},
        rate_profile=observed.rate_profile,
        size_profile=observed.size_profile,
        notes=_notes(frequencies, counts.optimum.converged and sizes.optimum.converged),
    )


def _design_effect(claim: IntArray, residuals: FloatArray) -> float:
    """How far the likeness of one claim's payments widens the variance of their mean."""
    apart = float(residuals @ residuals)
    together = float((sums_by(claim, residuals) ** 2).sum())
    return together / apart if together > apart else 1.0


def _notes(frequencies: FrequencyFits, converged: bool) -> tuple[str, ...]:
    observed, notes = frequencies.observed, []
    name = observed.stream.name
    if observed.stream.is_scored and not observed.allows_a_score:
        notes.append(
            f'Too few claims pay in more than one interval to give the payments "{name}" a claim '
            "score, so they depend on the claim's covariates and age alone."
        )
    if not converged:
        notes.append(
            f'The fit of the payments "{name}" did not converge. Use fewer covariates in '
            "[model.claim_score], or the gamma for their severity."
        )
    return tuple(notes)
