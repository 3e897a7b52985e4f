"""Back-tests inside the snapshot, and the weights and the systemic risk that they give."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.grid import DAYS_A_YEAR, Grid, fiscal_year
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, ratio, sums_by
from runoff.models.auto.candidates import member_recipe, normalised
from runoff.models.auto.options import AutoRecipe
from runoff.models.auto.prices import Trend
from runoff.models.catalogue import count_model
from runoff.models.component import Component, Learned
from runoff.models.development.projection.model import projection_grid
from runoff.models.evaluation.outcome import Outcome
from runoff.models.exhibit import Exhibit
from runoff.models.features.grain import recording_months
from runoff.models.forecast import Forecast, Groups, Simulation
from runoff.models.scores import crps

# Numerical trouble in one model must not cost the others.
FAILURES = (InputError, ArithmeticError, ValueError, IndexError)

MOST_DATES = 3
FEWEST_CLAIMS = 200
LANES_A_FORECAST, FEWEST_PATHS, MOST_PATHS = 400_000, 30, 200
RUNAWAY = 3.0
LEAST_WEIGHT = 0.03
# The prior size of a year's shock to prices, the number of dates that it counts as, and a floor.
PRIOR_SHOCK, PRIOR_DATES, LEAST_SHOCK = 0.03, 4.0, 0.015


class Record(Learned):
    """One model at one earlier date, scored on what happened up to the valuation date.

    `loss` is the CRPS over the outcome. `exposure` is the variance of the relative error that
    yearly calendar shocks of variance 1 would cause.
    """

    model: str
    as_of: date
    predicted: float
    actual: float
    loss: float
    relative_variance: float = 0.0
    exposure: float = 0.0


class Selection(Component):
    """The evidence for the weights."""

    kind = "auto-selection"

    priors: dict[str, float]
    records: tuple[Record, ...]
    count_records: tuple[Record, ...]

    @property
    def losses(self) -> dict[str, float]:
        """Each development model's mean loss."""
        return _mean_losses(self.records)

    def metrics(self) -> dict[str, float]:
        return {f"loss.{name}": loss for name, loss in self.losses.items()}

    def exhibits(self) -> tuple[Exhibit, ...]:
        rows = [
            {"model": each.model, "forecast_of": what, "made_at": each.as_of}
            | {"predicted": each.predicted, "actual": each.actual}
            | {"error_%": 100 * (each.predicted / each.actual - 1), "CRPS_%": 100 * each.loss}
            for what, records in (("payments", self.records), ("late claims", self.count_records))
            for each in records
        ]
        text = (
            "Each model was fitted at earlier dates, and scored on what happened from then to the "
            "valuation date. CRPS scores the whole range, and lower is better. Half of it is for "
            "the total, and half for the accident years."
        )
        title = "The back-tests behind the weights"
        return (Exhibit("auto-backtests", title, text, pl.DataFrame(rows)),) if rows else ()


def member_simulation(snapshot: Snapshot, seed: int = 0, until: date | None = None) -> Simulation:
    """Enough paths for a member's means: the larger the portfolio, the fewer."""
    paths = LANES_A_FORECAST // max(int(snapshot.claims["is_open"].sum()), 1)
    return Simulation(min(max(paths, FEWEST_PATHS), MOST_PATHS), seed, until)


def back_test_dates(snapshot: Snapshot) -> list[date]:
    """Earlier dates, a year apart if the history allows, that keep three fifths of it."""
    reports = snapshot.claims["report_date"].sort()
    months = (snapshot.as_of - reports[len(reports) // 50]).days / DAYS_A_YEAR * 12
    recorded = recording_months(snapshot) or 1
    steps = [each for each in (12, 6, 4, 3) if each % recorded == 0] or [recorded]
    step = next((each for each in steps if each <= 0.2 * months), steps[-1])
    back = range(1, min(int(0.41 * months / step), MOST_DATES) + 1)
    dates = [Grid(step, "month").shift(snapshot.as_of, -k) for k in back]
    return [day for day in dates if (reports <= day).sum() >= FEWEST_CLAIMS]


@dataclass(frozen=True)
class _EarlierValuation:
    """An earlier snapshot, and what followed it."""

    snapshot: Snapshot
    simulation: Simulation
    paid_by_year: FloatArray
    late_claims: float


def back_test(
    recipe: AutoRecipe, snapshot: Snapshot, priors: dict[str, float], counts: Mapping[str, float]
) -> Selection:
    """Score each candidate. One that fails or runs away at any date is left out, with a note."""
    earlier_valuations = list(
        filter(None, (_valuation_at(snapshot, day) for day in back_test_dates(snapshot)))
    )
    records, notes = [], []
    for name in priors:
        try:
            member = member_recipe(recipe, name)
            records += [_score(member, name, each) for each in earlier_valuations]
        except FAILURES as error:
            notes.append(
                f"{name} failed in a back-test, and was left out: {str(error).rstrip('.')}."
            )
    for name in {each.model: None for each in records if _ran_away(each, records)}:
        notes.append(f"{name} ran away in a back-test, and was left out.")
        records = [each for each in records if each.model != name]
    count_records, with_late_claims = [], [each for each in earlier_valuations if each.late_claims]
    for name in counts if len(counts) > 1 else ():
        try:
            count_records += [_score_counts(recipe, name, each) for each in with_late_claims]
        except FAILURES as error:
            notes.append(f"The count model {name} was left out: {str(error).rstrip('.')}.")
    if not records:
        notes = [
            "The history is too short to back-test on, so the models have their default weights."
        ]
    return Selection(
        priors=priors,
        records=tuple(records),
        count_records=tuple(count_records),
        notes=tuple(notes),
    )


def _valuation_at(snapshot: Snapshot, day: date) -> _EarlierValuation | None:
    ledger = snapshot.as_ledger()
    outcome = Outcome.of(ledger, day, snapshot.as_of)
    paid = outcome.paid * (outcome.was_reported | outcome.is_late)
    if paid.sum() <= 0:
        return None
    then = ledger.as_of(day)
    groups = Groups.of(then)
    year = fiscal_year(snapshot.claims["accident_date"].to_numpy(), groups.fiscal_year_start)
    place = np.clip(year - groups.accident_years[0], 0, len(groups.accident_years) - 1)
    by_year = sums_by(place, paid, len(groups.accident_years))
    simulation = member_simulation(then, until=snapshot.as_of)
    return _EarlierValuation(then, simulation, by_year, outcome.is_late.sum())


def _score(recipe: AutoRecipe, name: str, earlier: _EarlierValuation) -> Record:
    then, trend = earlier.snapshot, Trend.for_member(recipe, earlier.snapshot)
    forecast = trend.fit(recipe, then).forecast(trend.restate(then), earlier.simulation)
    total, actual = forecast.total.reserve, float(earlier.paid_by_year.sum())
    if not np.isfinite(total).all():
        raise ArithmeticError("its forecast is not a finite number")
    by_year = sum(map(crps, forecast.total.by_year.sum(axis=0), earlier.paid_by_year))
    return Record(
        model=name,
        as_of=earlier.snapshot.as_of,
        predicted=total.mean(),
        actual=actual,
        loss=(crps(total, actual) + by_year) / 2 / actual,
        relative_variance=total.var() / max(total.mean(), 1e-9) ** 2,
        exposure=_exposure(forecast),
    )


def _exposure(forecast: Forecast) -> float:
    """A shock bears on the share of payments that comes after it."""
    flows = np.abs(forecast.total.by_period.mean(axis=1).sum(axis=0)) + 1e-12
    later = (np.cumsum(flows[::-1])[::-1] - flows / 2) / flows.sum()
    days = np.diff(np.array([forecast.as_of, *forecast.period_ends], dtype="M8[D]")).astype(int)
    return float((later**2 * days).sum() / DAYS_A_YEAR)


def _score_counts(recipe: AutoRecipe, name: str, earlier: _EarlierValuation) -> Record:
    recipe, then = (
        recipe.model_copy(update={"counts": name, "diagnostics": False}),
        earlier.snapshot,
    )
    fitted = count_model(name).fit(recipe, then, projection_grid(recipe, then))
    drawn = fitted.draw(recipe, then, Simulation(MOST_PATHS))
    in_time = (drawn.claims["report_date"] <= earlier.simulation.until).to_numpy()
    groups = drawn.counts.shape[1]
    share = ratio(
        sums_by(drawn.group, drawn.weight * in_time, groups),
        sums_by(drawn.group, drawn.weight, groups),
    )
    counts = np.random.default_rng(0).binomial(drawn.counts, share.clip(0, 1)).sum(axis=1)
    actual = earlier.late_claims
    loss = crps(counts, actual) / actual
    return Record(model=name, as_of=then.as_of, predicted=counts.mean(), actual=actual, loss=loss)


def _ran_away(record: Record, records: list[Record]) -> bool:
    """Far from the outcome, where some other model was not."""

    def is_far(each: Record) -> bool:
        return not each.actual / RUNAWAY < each.predicted < each.actual * RUNAWAY

    same_date = [each for each in records if each.as_of == record.as_of]
    return is_far(record) and not all(map(is_far, same_date))


def _mean_losses(records: tuple[Record, ...]) -> dict[str, float]:
    names = dict.fromkeys(each.model for each in records)
    return {n: float(np.mean([each.loss for each in records if each.model == n])) for n in names}


def weights_from(priors: Mapping[str, float], records: tuple[Record, ...]) -> dict[str, float]:
    """Weights in proportion to prior / loss ** n, for a model's mean loss at n back-test dates.

    With no dates the priors stand. With three, a loss 25% higher halves a weight: 1.25 ** 3 = 1.95.
    """
    if not records:
        return {name: round(prior, 4) for name, prior in priors.items()}
    dates = len({each.as_of for each in records})
    losses = _mean_losses(records)
    weights = normalised(
        {name: priors[name] / max(loss, 1e-6) ** dates for name, loss in losses.items()}
    )
    kept = normalised({name: weight for name, weight in weights.items() if weight >= LEAST_WEIGHT})
    return {name: round(weight, 4) for name, weight in kept.items()}


def calendar_shock(weights: Mapping[str, float], records: tuple[Record, ...]) -> float:
    """The yearly shock that explains what the blend's past errors had beyond their own range."""
    excess = []
    for day in dict.fromkeys(each.as_of for each in records):
        scored = [each for each in records if each.as_of == day and each.model in weights]
        figures = [(each.predicted, each.relative_variance, each.exposure) for each in scored]
        predicted, noise, exposure = np.average(figures, 0, [weights[e.model] for e in scored])
        error = np.log(max(predicted, 1e-9) / scored[0].actual)
        # A date tells of the shocks only as far as they would show through its own noise.
        signal = PRIOR_SHOCK**2 * exposure
        excess.append(((error**2 - noise) / exposure, (signal / (signal + noise)) ** 2))
    total = PRIOR_DATES * PRIOR_SHOCK**2 + sum(value * weight for value, weight in excess)
    variance = total / (PRIOR_DATES + sum(weight for _, weight in excess))
    return round(float(np.sqrt(np.clip(variance, LEAST_SHOCK**2, 0.25))), 4)
