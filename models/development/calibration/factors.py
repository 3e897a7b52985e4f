"""The fitted calibration, and the tables in which a kernel reads it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Grid
from runoff.models.arrays import FloatArray
from runoff.models.compiler import inlined
from runoff.models.component import Component
from runoff.models.development.calibration.balance import (
    Balance,
    Cases,
    Develop,
    Paid,
    learn_balance,
)
from runoff.models.development.calibration.closing_speed import ClosingSpeed
from runoff.models.development.calibration.tail import Tail
from runoff.models.development.run_off import RunOff
from runoff.models.exhibit import Exhibit
from runoff.models.recipe import BaseRecipe
from runoff.models.simulation.streams import generator

NO_TAIL = 2**40
STATES = ("open", "unreported", "closed")
Replay = tuple[Cases, Develop]


class Calibration(Component):
    """A balance for each of the `STATES`, and the tail. As it stands, it changes nothing."""

    kind = "run-off-calibration"

    balances: tuple[Balance, ...] = (Balance(),) * len(STATES)
    tail: Tail = Tail()

    @classmethod
    def learn(
        cls, recipe: BaseRecipe, replays: Sequence[Replay], paid: Paid, unit: float, tail: Tail
    ) -> "Calibration":
        """From a replay for each of the `STATES`."""
        if not recipe.balance:
            return cls(tail=tail)
        balances = (learn_balance(cases, paid, develop, unit) for cases, develop in replays)
        return cls(balances=tuple(balances), tail=tail)

    @classmethod
    def among(cls, components: Mapping[str, Component]) -> "Calibration":
        """That of a fitted model. One that was stored without any is left as it was."""
        return next((each for each in components.values() if isinstance(each, cls)), cls())

    @property
    def curves(self) -> FloatArray:
        """The balances' factors: states by periods since reporting."""
        curves = [each.by_development for each in self.balances]
        longest = max(map(len, curves))
        return np.array([np.pad(each, (0, longest - len(each)), mode="edge") for each in curves])

    def metrics(self) -> dict[str, float]:
        return {"tail_slope": self.tail.slope}

    def exhibits(self) -> tuple[Exhibit, ...]:
        curves = self.curves
        table = pl.DataFrame(
            {"development": np.arange(curves.shape[1]) + 1} | dict(zip(STATES, curves, strict=True))
        )
        text = (
            "Claims were simulated from earlier dates up to today. These factors bring their "
            "payments to those on file, and apply to the claims that are open, unreported or "
            "closed today."
        )
        if (tail := self.tail).hazard:
            text += (
                f" After development period {tail.start + 1}, {-np.expm1(-tail.hazard):.0%} of "
                "open claims close in each period, and the payments on one change by "
                f"{np.expm1(tail.slope):+.0%} a year. Growth fades, and decay goes on."
            )
        return (Exhibit("balance", "Balance to past payments, and the tail", text, table),)


class Factors(NamedTuple):
    """What multiplies a payment, and the hazard of closing. The last entry of an axis goes on."""

    prices: FloatArray  # periods by paths
    speed: FloatArray  # periods by paths, around the expected speed
    balance: FloatArray  # states by periods since reporting
    tail: FloatArray  # draws by periods since reporting
    tail_hazard: FloatArray  # of closing in a period, by draw
    tail_start: int  # the periods since reporting after which that replaces the model's own


def no_factors(periods: int) -> Factors:
    """For a run on one path that takes the model as it was fitted."""
    ones = np.ones((periods, 1))
    return Factors(ones, ones, np.ones((len(STATES), 1)), np.ones((1, 1)), np.zeros(1), NO_TAIL)


def future_factors(
    recipe: BaseRecipe,
    components: Mapping[str, Component],
    run_off: RunOff,
    speed: ClosingSpeed | None,
) -> Factors:
    """The factors of a forecast."""
    grid, simulation = Grid.parse(str(recipe.grid)), run_off.simulation
    calibration, is_drawn = Calibration.among(components), recipe.parameter_uncertainty
    # Drawn for the whole run-off, so that `until` leaves the earlier periods as they were.
    whole = RunOff.of(
        run_off.snapshot,
        run_off.unreported,
        grid,
        run_off.last_development,
        replace(simulation, until=None),
    )
    prices = whole.price_risk(recipe, components)
    speeds = np.ones_like(prices)
    if speed and is_drawn:
        rng = generator(simulation.seed, "closing speed")
        # Only today's speed is in doubt here. A change to come would mostly move payments in time,
        # where these models would have it change their sum.
        effect = speed.effect.model_copy(update={"wander": 0.0, "noise": 0.0})
        speeds = effect.deviations(whole.years_ahead, simulation.paths, rng)
    tail, rng = calibration.tail, generator(simulation.seed, "tail slope")
    drawn = tail.draws(tail.start + len(prices) + 1, grid.years, rng if is_drawn else None)
    tables = map(np.ascontiguousarray, (prices, speeds, calibration.curves, *drawn))
    return Factors._make([*tables, tail.start if tail.hazard else NO_TAIL])


@inlined
def payment_factor(
    factors: Factors, state: Any, is_open: Any, reported: Any, period: Any, path: Any
) -> Any:
    """What a payment counts for, on a claim that was in this state as the run began."""
    age, balance, tail = max(period - reported, 0), factors.balance, factors.tail
    return (
        factors.prices[period, path]
        * balance[state, min(age, balance.shape[1] - 1)]
        * tail[path % len(tail), min(age, tail.shape[1] - 1) if is_open else 0]
    )
