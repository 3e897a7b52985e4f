"""The number of claims that each policy is expected to have in the coming year."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import polars as pl

from runoff.data_contracts.grid import YEAR, Grid
from runoff.data_contracts.ledger import WHOLE_PORTFOLIO, Snapshot
from runoff.models.arrays import FloatArray, IntArray, sums_by
from runoff.models.counts.policy_em import em
from runoff.models.counts.policy_em.book import DELAY, PERIOD, TIMING, TIMINGS
from runoff.models.counts.policy_em.claims import claims_on, scattered, spread_evenly
from runoff.models.counts.policy_em.model import PolicyFit
from runoff.models.features.grain import periods_a_year
from runoff.models.learners.binning import Binning, Categories
from runoff.models.learners.cells import linear_predictor
from runoff.models.learners.glm import inverse_link

FEWEST_REPORTS = 200


@dataclass(frozen=True)
class Frequencies:
    """The latest term of each policy, with `in_force`, its rating levels and its claims.

    The `exposure` is that of a whole year, whatever the length of the term. `rate` is per unit of
    exposure. `relative_error` is the standard error of the total over the policies in force, as a
    share of it. `loading` is the factor for claims that have no policy.
    """

    policies: pl.DataFrame
    binnings: Mapping[str, Binning]
    levels: Mapping[str, IntArray]
    rate: FloatArray
    relative_error: float
    loading: float

    @property
    def claims_in_force(self) -> FloatArray:
        """Each policy's expected claims if it is in force, and else none."""
        return self.rate * (self.policies["exposure"] * self.policies["in_force"]).to_numpy()


def frequencies(fit: PolicyFit, snapshot: Snapshot) -> Frequencies:
    """Frequencies at the mean level of the latest year, with the unreported claims counted in."""
    grid, policies = Grid.parse(fit.grid), _policies(fit, snapshot)
    binnings = {n: each for n, each in fit.binnings.items() if n not in (PERIOD, TIMING, DELAY)}
    levels = {name: binning.levels(policies[name]) for name, binning in binnings.items()}
    book = fit.applied_to(snapshot)[0].book
    outside = book.outside[
        book.origin.min() + (snapshot.complete_from is not None) : book.origin.max() + 1
    ]
    loading = 1 + float(outside.sum() / book.counts.sum())
    # Without policies, a period's business is one unit of exposure; here a year's is.
    scale = loading / (grid.years if fit.claims_by == "none" else 1)
    in_force = (policies["exposure"] * policies["in_force"]).to_numpy()
    effects, latest = fit.occurrence, np.unique(book.levels[PERIOD])[-periods_a_year(grid) :]
    rate, slope = np.zeros(policies.height), np.zeros(len(effects.coefficients))
    for period in latest:
        columns = effects.columns({**levels, PERIOD: np.full(len(rate), period)}, len(rate))
        of_period = np.exp(linear_predictor(columns, effects.coefficients)) * scale / len(latest)
        rate += of_period
        slope += sum(sums_by(column, of_period * in_force, len(slope)) for column in columns.T)
    error = np.linalg.norm(slope @ effects.covariance_root) / (rate @ in_force)
    return Frequencies(policies, binnings, levels, rate, float(error), loading)


def _policies(fit: PolicyFit, snapshot: Snapshot) -> pl.DataFrame:
    """Where no policy is in force on the valuation date, the last to have ended stand in."""
    if snapshot.policies is None or fit.claims_by == "none":
        first_day = Grid(12, "month").ends(snapshot.as_of, np.array([-1])) + 1
        year = {"start_date": first_day, "end_date": [snapshot.as_of], "exposure": [1.0]}
        return pl.DataFrame({"policy_id": [WHOLE_PORTFOLIO], **year, "in_force": [True]})
    end = pl.col("end_date")
    last_day = pl.min_horizontal(end.filter(pl.col("exposure") > 0).max(), snapshot.as_of)
    latest = snapshot.policies.filter(pl.col("policy_id").is_last_distinct())
    # A term is taken to be renewed, or cut short, so that it covers one year.
    start, day = pl.col("start_date"), pl.duration(days=1)
    whole_year, term = start.dt.offset_by("1y") - start, end + day - start
    terms_a_year = whole_year.dt.total_days() / term.dt.total_days()
    return latest.with_columns(in_force=end >= last_day, exposure=pl.col("exposure") * terms_a_year)


def shared_among_segments(rated: Frequencies, snapshot: Snapshot) -> Frequencies:
    """The one policy of a ledger without any, split into one for each segment.

    Shares are those of the latest year's reports, which unlike its accidents do not favour the
    segments that report quickly.
    """
    claims = snapshot.claims
    days = claims["report_date"].sort()
    enough = days[-min(FEWEST_REPORTS, len(days))]
    since = min(YEAR.shift(snapshot.as_of, -1) + timedelta(1), enough)
    counts = claims.filter(pl.col("report_date") >= since).group_by("segment").len().sort("segment")
    policies = rated.policies.drop("policy_id").join(
        counts.select("segment", policy_id="segment"), how="cross"
    )
    return replace(
        rated,
        policies=policies,
        binnings={"segment": Categories(names=tuple(counts["segment"]))},
        levels={"segment": np.arange(counts.height)},
        rate=rated.rate[0] * counts["len"].to_numpy() / counts["len"].sum(),
    )


def new_claims(
    fit: PolicyFit, snapshot: Snapshot, rated: Frequencies, count: int
) -> tuple[IntArray, pl.DataFrame, pl.DataFrame]:
    """Claims of the coming year on the policies in force: each one's policy, dates and covariates.

    Each gets its reporting delay from its policy's distribution: the first step of Algorithm 1.
    """
    grid, delays = Grid.parse(fit.grid), len(fit.delay_shares)
    order = np.lexsort((np.arange(len(rated.rate)), *rated.levels.values()))
    policy = order[spread_evenly(rated.claims_in_force[order], count)]
    levels = {name: level[policy] for name, level in rated.levels.items()}
    levels[PERIOD] = np.full(count, fit.binnings[PERIOD].size - 1)
    levels[TIMING] = TIMINGS.levels(np.full(count, 0.5))
    columns = fit.reporting.columns(em.by_delay(levels, count, delays), count * (delays - 1))
    hazards = inverse_link(fit.link, linear_predictor(columns, fit.reporting.coefficients))
    by_then = em.reporting_probabilities(hazards.reshape(count, delays - 1)).cumsum(axis=1)
    delay = (scattered(count)[:, None] > by_then[:, :-1]).sum(axis=1)
    period = 1 + np.arange(count) % periods_a_year(grid)
    return policy, *claims_on(snapshot, grid, rated.policies[policy], period, delay)
