"""Whether a layer needs claim-level data (Crevecoeur, Robben and Antonio 2022, section 3)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from runoff.models.component import Learned
from runoff.models.development.hierarchical.samples import Sample
from runoff.models.learners.binning import Ranges
from runoff.models.learners.glm import deviance, fit_glm

# All that a triangle by reporting period knows of a claim.
TRIANGLE = ("development", "report_period")
LEVEL = 0.05
# With less than this for each parameter, the statistic is not chi-squared.
ROWS_A_PARAMETER = 10
COARSE_LEVELS = 3
# A gain below this share of the triangle's deviance is real, but hardly moves a claim's reserve.
SMALL_GAIN = 0.01


class TriangleTest(Learned):
    """A likelihood-ratio test. `gain` is the share of the triangle's deviance that is removed."""

    statistic: float
    freedom: int
    gain: float
    is_reliable: bool

    @property
    def p_value(self) -> float:
        """The chance of so large a statistic if the covariates had no effect."""
        return float(stats.chi2.sf(self.statistic, self.freedom))

    @property
    def is_significant(self) -> bool:
        """Whether claim-level modelling is shown to be better."""
        return self.is_reliable and self.p_value < LEVEL

    @property
    def verdict(self) -> str:
        """The result in plain words."""
        if not self.is_reliable:
            return "Too few claims to tell."
        if not self.is_significant:
            return "No evidence that claim-level data beats a triangle."
        if self.gain < SMALL_GAIN:
            return "Claim-level data beats a triangle, but only slightly."
        return "Claim-level data clearly beats a triangle."


def against_triangle(sample: Sample, covariates: Sequence[str]) -> TriangleTest | None:
    """Test a GLM of the two axes (equation 3) against one with these main effects as well.

    Both are plain maximum likelihood. Covariate-shift weights are no frequencies, so they are
    left out. On thin data the covariates get fewer levels. With nothing beyond the two axes there
    is no test.
    """
    further = [name for name in covariates if "*" not in name and name not in TRIANGLE]
    if not sample.terms(further):
        return None
    rows = informative = len(sample.outcome)
    if sample.loss != "log":
        events = int(np.count_nonzero(sample.outcome))
        informative = events if sample.loss == "poisson" else min(events, rows - events)
    levels = sum(np.count_nonzero(np.bincount(sample.levels[n])) - 1 for n in (*TRIANGLE, *further))
    if informative < ROWS_A_PARAMETER * (levels + 1):
        sample = _coarsened(sample, further)
    deviances, parameters, weight = [], [], sample.repeats
    for names in (TRIANGLE, (*TRIANGLE, *further)):
        terms = sample.terms(names)
        fit = fit_glm(
            sample.loss,
            terms,
            sample.binnings,
            sample.levels,
            sample.outcome,
            weight,
            shrinkage=False,
        )
        deviances.append(float(weight @ deviance(sample.loss, sample.outcome, fit.fitted)))
        parameters.append(round(fit.glm.effective_parameters))
    if parameters[1] <= parameters[0]:
        return None
    dispersion = 1.0
    if sample.loss in ("log", "poisson"):
        variance = fit.fitted ** (2 if sample.loss == "log" else 1)
        pearson = weight @ ((sample.outcome - fit.fitted) ** 2 / variance)
        dispersion = max(float(pearson) / max(rows - parameters[1], 1), 1e-12)
    fall = max(deviances[0] - deviances[1], 0.0)
    return TriangleTest(
        statistic=fall / dispersion,
        freedom=parameters[1] - parameters[0],
        gain=fall / max(deviances[0], 1e-12),
        is_reliable=informative >= ROWS_A_PARAMETER * parameters[1],
    )


def _coarsened(sample: Sample, names: Sequence[str]) -> Sample:
    """Neighbouring levels merged into groups of like size. Outcomes have no say in it."""
    levels, binnings = dict(sample.levels), dict(sample.binnings)
    for name in names:
        counts = np.bincount(levels[name])
        if np.count_nonzero(counts) > COARSE_LEVELS:
            middle = (np.cumsum(counts) - counts / 2) / counts.sum()
            levels[name] = (middle * COARSE_LEVELS).astype(np.int32)[levels[name]]
            binnings[name] = Ranges(edges=tuple(range(COARSE_LEVELS - 1)))
    return replace(sample, levels=levels, binnings=binnings)
