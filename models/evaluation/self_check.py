"""What every reserve is set beside: its own replay from an earlier date, and the chain ladders."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.grid import DAYS_A_YEAR, MONTH
from runoff.data_contracts.ledger import Ledger, Snapshot
from runoff.models.arrays import FloatArray
from runoff.models.catalogue import Recipe
from runoff.models.component import Learned
from runoff.models.evaluation.outcome import Outcome
from runoff.models.forecast import Forecast, Simulation
from runoff.models.model import FittedModel, fit
from runoff.models.triangles.model import reported_claims_only

# The longest of these that leaves most of the history to fit on.
REPLAY_MONTHS, MOST_HELD_OUT = (24, 12, 6, 3), 0.3
PATHS = 200
# A larger ledger is replayed on a sample of its claims, which bounds the cost.
MOST_CLAIMS = 60_000


class Estimate(Learned):
    """The mean, standard deviation and 90% range of some future payments."""

    mean: float
    sd: float
    q05: float
    q95: float

    @classmethod
    def of(cls, paths: FloatArray) -> "Estimate":
        """That of these simulated totals."""
        low, high = np.quantile(paths, [0.05, 0.95])
        return cls(mean=paths.mean(), sd=paths.std(ddof=1), q05=low, q95=high)


class Replay(Learned):
    """The recipe fitted at `since`, and what was then paid up to the valuation date.

    Both are of one claim in `one_claim_in`.
    """

    since: date
    forecast: Estimate
    actual: float
    one_claim_in: int


class SelfCheck(Learned):
    """The evidence on one reserve. `no_replay` says why there is none."""

    reserve: Estimate
    replay: Replay | None = None
    no_replay: str | None = None
    chain_ladders: dict[str, Estimate]
    tail_share: float | None = None


def check_itself(
    model: FittedModel, ledger: Ledger, snapshot: Snapshot, forecast: Forecast, asked: Simulation
) -> SelfCheck:
    """Gather the evidence. Nothing in the ledger after the snapshot's date is read."""
    simulation = Simulation(PATHS, asked.seed, asked.until, asked.threads)
    try:
        replay, no_replay = _replay(model.recipe, ledger, snapshot, simulation), None
    except InputError as error:
        replay, no_replay = None, str(error)
    return SelfCheck(
        reserve=Estimate.of(forecast.total.reserve),
        replay=replay,
        no_replay=no_replay,
        chain_ladders=_chain_ladders(model.recipe, snapshot, simulation),
        tail_share=forecast.tail_share,
    )


def replay_date(snapshot: Snapshot) -> date:
    """Up to two years back; in a loss run, the last evaluation by then."""
    reported = snapshot.claims["report_date"].to_numpy()
    # A few stray early claims do not make a long history.
    days = np.quantile((np.datetime64(snapshot.as_of) - reported).astype(np.int64), 0.98)
    for months in REPLAY_MONTHS:
        day = MONTH.shift(snapshot.as_of, -months)
        possible = [each for each in snapshot.evaluation_dates or (day,) if each <= day]
        if possible and months / 12 <= MOST_HELD_OUT * days / DAYS_A_YEAR:
            return max(possible)
    raise InputError("The history is too short to hold any of it out.")


def _replay(recipe: Recipe, ledger: Ledger, snapshot: Snapshot, simulation: Simulation) -> Replay:
    since, step = replay_date(snapshot), 1 + snapshot.claims.height // MOST_CLAIMS
    ledger = _sample(ledger, snapshot.claims["claim_id"].gather_every(step)) if step > 1 else ledger
    earlier, outcome = ledger.as_of(since), Outcome.of(ledger, since, snapshot.as_of)
    model = fit(recipe.model_copy(update={"diagnostics": False}), earlier)
    forecast = model.forecast(earlier, replace(simulation, until=snapshot.as_of))
    return Replay(
        since=since,
        forecast=Estimate.of(forecast.total.reserve),
        actual=outcome.split(outcome.paid)["rbns" if reported_claims_only(recipe) else "total"],
        one_claim_in=step,
    )


def _sample(ledger: Ledger, claim_ids: pl.Series) -> Ledger:
    is_kept = ledger.claims["claim_id"].is_in(claim_ids.implode())
    claims, covariates = ledger.claims.filter(is_kept), ledger.covariates
    kept = pl.col("claim").is_in(claims["claim"].implode())
    return replace(
        ledger,
        claims=claims,
        covariates=covariates.filter(is_kept) if covariates.width else covariates,
        transactions=ledger.transactions.filter(kept),
        events={name: rows.filter(kept) for name, rows in ledger.events.items()},
    )


def _chain_ladders(
    recipe: Recipe, snapshot: Snapshot, simulation: Simulation
) -> dict[str, Estimate]:
    """The plain chain ladder on paid and, with case reserves, on incurred, where each fits."""
    origin, found = "report" if reported_claims_only(recipe) else "accident", {}
    for value in ("paid", "incurred") if snapshot.case_reserves else ("paid",):
        plain = {"name": "chain-ladder", "triangle": {"value": value, "origin": origin}}
        try:
            model = fit(Recipe.model_validate(plain | {"diagnostics": False}), snapshot)
            found[value] = Estimate.of(model.forecast(snapshot, simulation).total.reserve)
        except InputError:
            continue
    return found
