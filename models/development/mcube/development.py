"""The fit of how claims develop: each state's models, their balance and their checks."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from runoff.models.component import Component
from runoff.models.development.mcube import checks
from runoff.models.development.mcube.checks import Record
from runoff.models.development.mcube.exhibits import speed_exhibit, state_exhibits
from runoff.models.development.mcube.features.multistate import (
    TRANSITIONS,
    Timeline,
    completion_factors,
)
from runoff.models.development.mcube.kernel.program import Models
from runoff.models.development.mcube.kernel.tables import FLIPS
from runoff.models.development.mcube.options import MCubeRecipe
from runoff.models.development.mcube.replay import Balance, measure_tail, reopening_test, replay
from runoff.models.development.mcube.speeds import learn_speeds
from runoff.models.development.mcube.states import (
    CLOSED,
    PaymentModel,
    StateModel,
    TimeModel,
    fit_payment_model,
    fit_time_model,
    paying,
    split_by_state,
)
from runoff.models.development.mcube.tail import TailCurve
from runoff.models.exhibit import Exhibit

NOTABLE_DRIFT = 1.25
_TRACKED = ("correct_exits", "time_bias", "rmse", "median_absolute_error", "upper_shape")


class DevelopmentFit(Component):
    """The state models and their balance.

    `completion` holds the `completion_factors`, and `tables` the rows of each exhibit.
    """

    kind = "mcube-development"

    models: Models
    balance: Balance
    tail: TailCurve | None = None
    completion: tuple[float, ...] = ()
    tables: dict[str, list[dict[str, str | int | float | None]]]

    def parameters(self) -> dict[str, str]:
        return {
            "time_states": ", ".join(each.name for each in self.models.time),
            "payment_states": ", ".join(each.name for each in self.models.payment),
        }

    def metrics(self) -> dict[str, float]:
        by_state = {
            f"{name}.{str(row['state']).replace('+', '_on')}": row.get(name)
            for row in (*self.tables["time"], *self.tables["payments"])
            for name in _TRACKED
            if name in row
        }
        reopened = {f"reopened.{k}": v for row in self.tables["reopened"] for k, v in row.items()}
        factors = {f"balance.band_{k}": v for k, v in enumerate(self.balance.factor, start=1)}
        figures = by_state | reopened | factors
        if speeds := self.models.speeds:
            figures |= {"paying_trend": speeds.paying.slope, "closing_trend": speeds.closing.slope}
        return {name: float(value) for name, value in figures.items() if value is not None}

    def exhibits(self) -> tuple[Exhibit, ...]:
        speeds = (speed_exhibit(self.models.speeds),) if self.models.speeds else ()
        return (*state_exhibits(self.balance, self.tables), *speeds)


def fit_development(recipe: MCubeRecipe, timeline: Timeline, past: pl.DataFrame) -> DevelopmentFit:
    """Fit each state's time and payment model, and replay the past with them."""
    speeds = learn_speeds(past, timeline.grid) if recipe.calendar_effects else None
    periods = split_by_state(speeds.mark(past) if speeds else past, recipe, must_close=True)
    payments = split_by_state(paying(past), recipe, must_close=False)
    pooled = [rows for name, rows in periods.items() if name != CLOSED][-1]
    exits = pooled.filter(pl.col("transition") > 0)["transition"].to_numpy()
    window = periods[CLOSED]["time_in_state"].to_numpy().max() if CLOSED in periods else 0
    models = Models(
        time=tuple(fit_time_model(name, rows, recipe) for name, rows in periods.items()),
        payment=tuple(fit_payment_model(name, rows, recipe) for name, rows in payments.items()),
        reopening_window=window,
        last_state=2 * (int(pooled["state"].to_numpy().max()) + 1),
        closing_share=np.mean(exits >= FLIPS) if exits.size else 0.0,
        speeds=speeds,
    )
    balance = replay(recipe, models, timeline, past)
    reopened = reopening_test(recipe, models, balance, timeline, past) if recipe.diagnostics else {}
    tables = _time_tables(recipe, models.time, periods)
    tables |= _payment_tables(recipe, models.payment, payments)
    return DevelopmentFit(
        models=models,
        balance=balance,
        tail=measure_tail(recipe, models, timeline, past),
        completion=completion_factors(timeline, past).tolist(),
        tables=tables | {"reopened": [reopened] if reopened else []},
        notes=(
            *_notes("time", models.time),
            *_notes("payment", models.payment),
            *_drift_notes(balance),
        ),
    )


def _time_tables(
    recipe: MCubeRecipe, states: Sequence[TimeModel], rows: Mapping[str, pl.DataFrame]
) -> dict[str, list[Record]]:
    summary, dependence = [], []
    for model in states:
        of_state = rows[model.name]
        counts = np.bincount(of_state["transition"].to_numpy(), minlength=len(TRANSITIONS)).tolist()
        row: Record = {
            "periods": of_state.height,
            **dict(zip(TRANSITIONS[1:], counts[1:], strict=True)),
        }
        row["parameters"] = round(model.regression.effective_parameters)
        if recipe.mcube.learner == "xgboost":
            row["trees"] = model.booster.trees if model.booster else 0
        if recipe.diagnostics:
            row |= checks.check_time(model, of_state, recipe)
            dependence += _with_state(model, checks.partial_dependence(model, of_state))
        summary += _with_state(model, [row])
    return {"time": summary, "time-dependence": dependence}


def _payment_tables(
    recipe: MCubeRecipe, states: Sequence[PaymentModel], rows: Mapping[str, pl.DataFrame]
) -> dict[str, list[Record]]:
    names = ("payments", "bins", "pp", "mean-excess", "payment-dependence")
    tables: dict[str, list[Record]] = {name: [] for name in names}
    for model in states:
        of_state, spliced = rows[model.name], model.spliced
        row: Record = {"payments": of_state.height}
        for side, sign, tail in (("lower", -1, spliced.lower), ("upper", 1, spliced.upper)):
            if tail:
                row |= {f"{side}_threshold": sign * tail.threshold, f"{side}_shape": tail.shape}
        if recipe.diagnostics:
            figures, points = checks.check_payments(model, of_state, recipe)
            row |= figures
            tables["pp"] += _with_state(model, points)
            tables["mean-excess"] += _with_state(model, checks.mean_excesses(model, of_state))
            tables["payment-dependence"] += _with_state(
                model, checks.partial_dependence(model, of_state)
            )
        tables["payments"] += _with_state(model, [row])
        shares = np.bincount(spliced.bins(of_state["paid"].to_numpy())) / of_state.height
        bins = zip([*spliced.edges, None], spliced.means, shares, strict=True)
        tables["bins"] += _with_state(
            model, ({"up_to": b, "mean": m, "share": s} for b, m, s in bins)
        )
    return tables


def _with_state(model: StateModel, records: Iterable[Record]) -> list[Record]:
    return [{"state": model.name, **record} for record in records]


def _notes(kind: str, states: Sequence[StateModel]) -> Iterator[str]:
    for remark in dict.fromkeys(remark for each in states for remark in each.remarks):
        names = ", ".join(each.name for each in states if remark in each.remarks)
        yield f"In the {kind} model ({names}), {remark}."


def _drift_notes(balance: Balance) -> Iterator[str]:
    simulated, paid = sum(balance.simulated), sum(balance.paid)
    if paid > 0 and not 1 / NOTABLE_DRIFT <= simulated / paid <= NOTABLE_DRIFT:
        is_balanced = max(balance.factor) != 1
        remedy = "The reserve is balanced for that, but check" if is_balanced else "Check"
        yield (
            f"Replayed from past dates, the model gives {simulated / paid:.0%} of what was then "
            f"paid. {remedy} it with a back-test."
        )
