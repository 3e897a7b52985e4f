"""One model at one past date: fit, forecast, and score against what the ledger then recorded."""

import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray
from runoff.models.catalogue import Recipe
from runoff.models.evaluation import count_chain_ladder
from runoff.models.evaluation.claims import ClaimScorer
from runoff.models.evaluation.outcome import Outcome, Part
from runoff.models.forecast import Forecast, Simulation
from runoff.models.model import FittedModel, fit
from runoff.models.scores import score
from runoff.models.triangles.model import reported_claims_only

Quantity = Literal["amount", "claims", "open_claims", "payments"]


class Comparison(BaseModel):
    """A forecast of one quantity beside its outcome. A plain mean has no range."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    quantity: Quantity
    part: Part
    predicted: float
    actual: float
    q05: float | None = None
    q95: float | None = None
    percentile: float | None = None
    crps: float | None = None


class Trial(BaseModel):
    """The scores of one model at one date, or why there are none. The main amount comes first."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    format: Literal[1] = 1
    comparisons: tuple[Comparison, ...] = ()
    claim_scores: dict[str, float] = {}
    claim_percentiles: tuple[int, ...] = ()
    failure: str | None = None

    @classmethod
    def failed(cls, error: BaseException) -> "Trial":
        """A trial that ended in this error."""
        text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return cls(failure=text[:1000])


def run_trial(
    recipe: Recipe, snapshot: Snapshot, outcome: Outcome, simulation: Simulation
) -> Trial:
    """Fit and score. `simulation.until` must be the end of the outcome's window."""
    return score_model(fit(recipe, snapshot), snapshot, outcome, simulation)


def score_model(
    model: FittedModel, snapshot: Snapshot, outcome: Outcome, simulation: Simulation
) -> Trial:
    """Forecast and score."""
    scorer = ClaimScorer(outcome.paid[outcome.was_reported], snapshot.claims["is_open"].to_numpy())
    forecast = model.forecast(snapshot, replace(simulation, observer=scorer))
    if not np.isfinite(forecast.total.reserve).all():
        return Trial(failure="The forecast is not a finite number.")
    recipe = model.recipe
    comparisons = list(_comparisons(recipe, forecast, outcome, simulation.until))
    if recipe.name == "chain-ladder":
        grid = Grid.parse(str(recipe.grid))
        comparisons += _chain_ladder_counts(grid, snapshot, outcome, simulation.until)
    if forecast.claims is None:
        return Trial(comparisons=tuple(comparisons))
    return Trial(
        comparisons=tuple(comparisons),
        claim_scores={
            name: value for name, value in scorer.summary().items() if math.isfinite(value)
        },
        claim_percentiles=scorer.histogram(),
    )


def _comparisons(
    recipe: Recipe, forecast: Forecast, outcome: Outcome, until: date | None
) -> Iterator[Comparison]:
    paid = outcome.split(outcome.paid)
    if reported_claims_only(recipe):
        yield compare("amount", "rbns", forecast.total.reserve, paid["rbns"])
        return
    still_open = outcome.split(outcome.is_open)
    payments = {}
    if forecast.total.payments is not None and recipe.grid:
        payments = outcome.split(outcome.payment_counts(Grid.parse(str(recipe.grid))))
    for part in paid:
        if (paths := forecast.parts[part]) is None:
            continue
        yield compare("amount", part, paths.reserve, paid[part])
        if paths.open_claims is not None and until is not None:
            yield compare("open_claims", part, paths.open_claims, still_open[part])
        if paths.payments is not None and payments:
            yield compare("payments", part, paths.payments, payments[part])
    if forecast.newly_reported is not None:
        yield compare("claims", "ibnr", forecast.newly_reported, float(outcome.is_late.sum()))


def compare(quantity: Quantity, part: Part, sample: FloatArray, actual: float) -> Comparison:
    """Score these paths against the outcome."""
    scores = score(np.sort(sample).astype(float)[None, :], np.array([actual]))
    return Comparison(
        quantity=quantity,
        part=part,
        predicted=sample.mean(),
        actual=actual,
        q05=scores.quantiles[0, 1],
        q95=scores.quantiles[0, 2],
        percentile=scores.percentile()[0],
        crps=scores.crps[0],
    )


def _chain_ladder_counts(
    grid: Grid, snapshot: Snapshot, outcome: Outcome, until: date | None
) -> Iterator[Comparison]:
    late = count_chain_ladder.newly_reported(snapshot, grid, until)
    yield Comparison(quantity="claims", part="ibnr", predicted=late, actual=outcome.is_late.sum())
    yield Comparison(
        quantity="payments",
        part="rbns",
        predicted=count_chain_ladder.payments(snapshot, grid, until),
        actual=outcome.split(outcome.payment_counts(grid))["rbns"],
    )
    if until is not None:
        yield Comparison(
            quantity="open_claims",
            part="rbns",
            predicted=count_chain_ladder.open_claims(snapshot, grid, until),
            actual=outcome.split(outcome.is_open)["rbns"],
        )
