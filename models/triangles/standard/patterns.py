"""The development that `standard` expects: recent factors, the speed of settlement, and a tail."""

import numpy as np

from runoff.models.arrays import FloatArray, ratio
from runoff.models.triangles.selection import trend_weights
from runoff.models.triangles.triangle import Triangle

# A link counts for this much of one that is a year newer.
LINK_DECAY = 0.7
# A factor at or below zero would wipe out the younger origins, or turn their sign.
LEAST_FACTOR = 0.1
# Before any link is seen: the standard deviation of the yearly change in log factors, as a share.
SPEED_PRIOR = 0.02
# The yearly decay of late movements before any is seen, and its weight in links.
USUAL_DECAY, USUAL_DECAY_WEIGHT = 0.5, 0.3
# A few late links often suggest a slower decay than these, and real run-offs seldom bear it out.
SLOWEST_PAID_DECAY, SLOWEST_INCURRED_DECAY = 0.65, 0.45
# In fitting the tail, a step in age counts for this much of one that is a year later.
TAIL_FOCUS = 0.4


def link_weights(triangle: Triangle) -> FloatArray:
    """Each link's weight, origins by steps in age. It is nil where none may be learned from."""
    years_ago = np.maximum(-triangle.calendar[:, 1:], 0) / triangle.ages_a_year
    return triangle.links * triangle.credit * LINK_DECAY**years_ago


def recent_factors(triangle: Triangle) -> FloatArray:
    """The volume-weighted factor of each step in age, with more weight on the later diagonals."""
    cells, weights = np.nan_to_num(triangle.cumulative), link_weights(triangle)
    before, after = ((weights * each).sum(axis=0) for each in (cells[:, :-1], cells[:, 1:]))
    return np.maximum(ratio(after, before, 1.0), LEAST_FACTOR)


def settlement_trend(triangle: Triangle) -> float:
    """The relative change in the log factors from one year's origin to the next's.

    It is negative where claims are settled ever faster, as in the changing settlement rate of
    Meyers (2019). Each step in age gives a slope, and these are pooled by their precision with a
    prior of no change.
    """
    cells = np.nan_to_num(triangle.cumulative)
    seen = triangle.links & triangle.complete[:, None] & (cells[:, :-1] > 0) & (cells[:, 1:] > 0)
    weights = seen * triangle.credit
    growth = np.log(np.where(seen, ratio(cells[:, 1:], cells[:, :-1]), 1.0))
    count, years = weights.sum(axis=0), origin_years(triangle)[:, None]
    usual = ratio((weights * growth).sum(axis=0), count)
    effect = usual * (years - ratio((weights * years).sum(axis=0), count))
    variance = ratio((weights * (growth - usual) ** 2).sum(axis=0), count - 1)
    precision = weights * (count - 2).clip(0, 1) * _on_trend(triangle) / (variance + 1e-8)
    evidence = (precision * effect * (growth - usual)).sum()
    return float(evidence / ((precision * effect**2).sum() + SPEED_PRIOR**-2))


def factors_by_origin(triangle: Triangle, trend: float) -> FloatArray:
    """The recent factors, carried along the settlement trend from their links to each origin."""
    volume = link_weights(triangle) * np.nan_to_num(triangle.cumulative[:, :-1]).clip(min=0)
    years = origin_years(triangle)[:, None]
    centre = ratio((volume * years).sum(axis=0), volume.sum(axis=0))
    return recent_factors(triangle) ** np.exp(trend * _on_trend(triangle) * (years - centre))


def fitted_tail(triangle: Triangle, slowest: float = SLOWEST_PAID_DECAY) -> float:
    """The factor beyond the last age, if the late movements go on dying away as they have.

    The decay is a ratio of sums and not a line through logarithms, so that movements of zero or
    less count too. Development that has turned downwards gets no tail.
    """
    a_year = triangle.ages_a_year
    reached = np.append(1.0, recent_factors(triangle).cumprod())
    moves = np.diff(reached) / reached[-1]
    to_go = np.arange(len(moves))[::-1]
    weights = late_weights(triangle) * link_weights(triangle).sum(axis=0)
    pairs = np.minimum(weights[:-1], weights[1:])
    seen = ratio(pairs @ moves[1:], pairs @ moves[:-1], 0.0).clip(0, 1) ** a_year
    credibility = pairs.sum() / (pairs.sum() + USUAL_DECAY_WEIGHT * a_year)
    yearly = min(credibility * seen + (1 - credibility) * USUAL_DECAY, slowest)
    decay = yearly ** (1 / a_year)
    last_move = ratio(weights @ moves, weights @ decay ** -to_go.astype(float))
    return 1 + float(max(last_move, 0) * decay / (1 - decay))


def late_weights(triangle: Triangle) -> FloatArray:
    """How much each step in age says of what comes after the last."""
    years_to_go = np.arange(len(triangle.ages) - 1)[::-1] / triangle.ages_a_year
    return TAIL_FOCUS**years_to_go * _on_trend(triangle)


def origin_years(triangle: Triangle) -> FloatArray:
    """Each origin's time in years, from the first."""
    return np.arange(len(triangle.origins)) * triangle.ages_an_origin / triangle.ages_a_year


def _on_trend(triangle: Triangle) -> FloatArray:
    return trend_weights(len(triangle.ages) - 1, triangle.part.elapsed if triangle.part else 1.0)
