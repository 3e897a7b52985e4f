"""The features of a claim's state, and the prior that keeps their effects smooth in age."""

import numpy as np
from scipy import linalg

from runoff.data_contracts.grid import Grid
from runoff.models.arrays import FloatArray, IntArray, hats
from runoff.models.component import Learned
from runoff.models.development.projection.states import States

AGES = (0.0, 0.1, 0.25, 0.5, 1.0, 2.0, 3.0, 5.0, 8.0, 12.0, 20.0)
YEARS_CLOSED = (0.0, 0.5, 1.0, 2.0, 4.0)
# Standard deviations of the prior: of a main effect, of its step from one age to the next, of its
# departure at any one age, and of a further effect.
MAIN, STEP, DEPARTURE, FURTHER = 0.5, 0.15, 0.5, 0.15
TAPER_YEARS = 2.0


class Design(Learned):
    """Amounts count in `unit`s. A closed claim has features of its own, for `window` periods."""

    grid: str
    unit: float
    ages: tuple[float, ...]
    has_case_reserves: bool
    longest: int | None
    window: int

    def columns(self, states: States, relativity: FloatArray) -> FloatArray:
        """The features of each row. `relativity` is its claim's relativity, about 1."""
        amounts = states.cumulative_paid, states.previous_paid, states.case_reserve
        paid, last, reserve = (np.maximum(each, 0) / self.unit for each in amounts)
        count = np.minimum(states.payment_count, 8) / 4
        typical = paid / states.payment_count.clip(1)
        quiet, delay = np.minimum(states.quiet, 3), np.minimum(states.delay, 2)
        # The effects of the main features vary with age. Those of the further ones do not.
        main = [np.ones(len(relativity)), relativity - 1, paid, np.sqrt(paid)]
        further = [last, np.sqrt(last), 1.0 * (paid > 0), count, quiet, quiet * paid, delay]
        further += [typical, np.minimum(last, typical)]
        if self.has_case_reserves:
            main += [reserve, np.sqrt(reserve)]
            further += [reserve * each for each in (paid > 0, count, quiet, delay)]
            further += [np.sqrt(reserve * paid), *np.minimum(reserve, [last, paid])]
        by_age = np.column_stack(main)
        aged = (by_age[:, :, None] * hats(states.age, self.ages)[:, None, :]).reshape(
            len(relativity), -1
        )
        of_open = np.column_stack([by_age, *further, aged])
        of_open *= ((states.time_closed == 0) * self.taper(states.development))[:, None]
        of_closed = np.eye(len(YEARS_CLOSED) + 1)[self.closed_class(states.time_closed), 1:]
        return np.hstack([of_open, of_closed, of_closed * np.sqrt(paid)[:, None]])

    def prior(self, size: int) -> tuple[FloatArray, FloatArray]:
        """The mean and precision of this many coefficients: a claim is worth its case reserve."""
        main = 6 if self.has_case_reserves else 4
        steps = np.diff(np.eye(len(self.ages)), axis=0)
        aged = np.kron(
            np.eye(main), steps.T @ steps / STEP**2 + np.eye(len(self.ages)) / DEPARTURE**2
        )
        spread = np.full(size - len(aged) - 2 * len(YEARS_CLOSED), FURTHER)
        spread[:main] = MAIN
        mean = np.zeros(size)
        mean[4 if self.has_case_reserves else 0] = 1
        closed = np.eye(2 * len(YEARS_CLOSED)) / MAIN**2
        return mean, linalg.block_diag(np.diag(spread**-2), aged, closed)

    def taper(self, development: IntArray) -> FloatArray:
        """A claim's value fades as its last counted period nears."""
        if self.longest is None:
            return np.ones(len(development))
        left = (self.longest - development + 1) * Grid.parse(self.grid).years
        return -np.expm1(-left / TAPER_YEARS)

    def closed_class(self, time_closed: IntArray) -> IntArray:
        """0 for an open claim, and from 1 up the longer a claim has been closed."""
        years = np.round(time_closed * Grid.parse(self.grid).years, 6)
        return np.searchsorted(YEARS_CLOSED, years)

    def closed_scale(self, states: States) -> FloatArray:
        """What a closed claim's later movements are in proportion to."""
        return np.sqrt(0.25 + np.maximum(states.cumulative_paid, 0) / self.unit)
