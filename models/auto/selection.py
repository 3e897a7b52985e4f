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
from runoff.models.model import fit
from runoff.models.scores import crps

# Numerical trouble in one model must not cost the others.
FAILURES = (InputError, ArithmeticError, ValueError, IndexError)

MOST_DATES = 3
FEWEST_CLAIMS = 200
LANES_A_FORECAST, FEWEST_PATHS, MOST_PATHS = 400_000, 30, 200
RUNAWAY = 3.0
LEAST_WEIGHT = 0.03
# Before the back-tests speak, prices take shocks of this size a year. That is worth so many dates.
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


def inner_dates(snapshot: Snapshot) -> list[date]:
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
class _Past:
    """An earlier snapshot, and what followed it."""

    snapshot: Snapshot
    simulation: Simulation
    paid_by_year: FloatArray
    late_claims: float


def back_test(
    recipe: AutoRecipe, snapshot: Snapshot, priors: dict[str, float], counts: Mapping[str, float]
) -> Selection:
    """Score each candidate. One that fails or runs away at any date is left out, with a note."""
    pasts = [past for day in inner_dates(snapshot) if (past := _past(snapshot, day))]
    records, notes = [], []
    for name in priors:
        try:
            records += [_score(member_recipe(recipe, name), name, past) for past in pasts]
        except FAILURES as error:
            notes.append(
                f"{name} failed in a back-test, and was left out: {str(error).rstrip('.')}."
            )
    for name in {each.model: None for each in records if _ran_away(each, records)}:
        notes.append(f"{name} ran away in a back-test, and was left out.")
        records = [each for each in records if each.model != name]
    count_records = []
    for name in counts if len(counts) > 1 else ():
        try:
            count_records += [
                _score_counts(recipe, name, past) for past in pasts if past.late_claims
            ]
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


def _past(snapshot: Snapshot, day: date) -> _Past | None:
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
    return _Past(
        then, member_simulation(then, until=snapshot.as_of), by_year, outcome.is_late.sum()
    )


def _score(recipe: AutoRecipe, name: str, past: _Past) -> Record:
    then = Trend.for_member(recipe, past.snapshot).restate(past.snapshot)
    forecast = fit(recipe, then).forecast(then, past.simulation)
    total, actual = forecast.total.reserve, float(past.paid_by_year.sum())
    if not np.isfinite(total).all():
        raise ArithmeticError("its forecast is not a finite number")
    by_year = sum(map(crps, forecast.total.by_year.sum(axis=0), past.paid_by_year))
    return Record(
        model=name,
        as_of=past.snapshot.as_of,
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


def _score_counts(recipe: AutoRecipe, name: str, past: _Past) -> Record:
    own, then = recipe.model_copy(update={"counts": name, "diagnostics": False}), past.snapshot
    fitted = count_model(name).fit(own, then, projection_grid(recipe, then))
    drawn = fitted.draw(own, then, Simulation(MOST_PATHS))
    in_time = (drawn.claims["report_date"] <= past.simulation.until).to_numpy()
    groups = drawn.counts.shape[1]
    share = ratio(
        sums_by(drawn.group, drawn.weight * in_time, groups),
        sums_by(drawn.group, drawn.weight, groups),
    )
    counts = np.random.default_rng(0).binomial(drawn.counts, share.clip(0, 1)).sum(axis=1)
    actual = past.late_claims
    return Record(
        model=name,
        as_of=then.as_of,
        predicted=counts.mean(),
        actual=actual,
        loss=crps(counts, actual) / actual,
    )


def _ran_away(record: Record, records: list[Record]) -> bool:
    """Far from the outcome, where some other model was not."""

    def is_far(each: Record) -> bool:
        return not each.actual / RUNAWAY < each.predicted < each.actual * RUNAWAY

    return is_far(record) and not all(
        is_far(each) for each in records if each.as_of == record.as_of
    )


def _mean_losses(records: tuple[Record, ...]) -> dict[str, float]:
    names = dict.fromkeys(each.model for each in records)
    return {n: float(np.mean([each.loss for each in records if each.model == n])) for n in names}


def weights_from(priors: Mapping[str, float], records: tuple[Record, ...]) -> dict[str, float]:
    """Each prior over its mean loss to the power of the number of dates, as a share.

    So with no dates the priors stand, and with three a loss a quarter higher halves a weight.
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
        own = [each for each in records if each.as_of == day and each.model in weights]
        shares = [weights[each.model] for each in own]
        blend = np.average([(e.predicted, e.relative_variance, e.exposure) for e in own], 0, shares)
        error = np.log(max(blend[0], 1e-9) / own[0].actual)
        # A date tells of the shocks only as far as they would show through its own noise.
        signal = PRIOR_SHOCK**2 * blend[2]
        excess.append(((error**2 - blend[1]) / blend[2], (signal / (signal + blend[1])) ** 2))
    total = PRIOR_DATES * PRIOR_SHOCK**2 + sum(value * worth for value, worth in excess)
    variance = total / (PRIOR_DATES + sum(worth for _, worth in excess))
    return round(float(np.sqrt(np.clip(variance, LEAST_SHOCK**2, 0.25))), 4)
