"""Warnings where the latest year differs from those before it."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from runoff.data_contracts.grid import YEAR
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import BoolArray, FloatArray, ratio, sums_by
from runoff.models.calendar.effects import CalendarEffect
from runoff.models.development.projection.states import States
from runoff.models.development.projection.valued_claims import ValuedClaims
from runoff.models.learners.binning import learn_binning, learn_periods

# A shift is named if it is both this many standard errors and this large.
LEAST_Z_SCORE, LEAST_CHANGE, LEAST_MIX_CHANGE, LEAST_PRICE_CHANGE = 3.0, 0.1, 0.05, 0.05
EARLIER_YEARS = 4


def shift_warnings(valued: ValuedClaims) -> tuple[str, ...]:
    """Shifts in the speed of settlement, case reserves, inflation and the mix of claims."""
    snapshot, states, fit = valued.snapshot, valued.states, valued.fit
    is_open = (states.time_closed == 0) & (states.development > 1)
    recent = states[is_open & (states.time >= -1 - EARLIER_YEARS)]
    notes, past = [], recent[~recent.is_today]
    if change := _change(past, past.settles * 1.0, past.time >= -1 - 1e-9):
        notes.append(
            f"Settlement speed has shifted: in the last year, claims of the same age closed "
            f"{abs(change):.0%} {'more' if change > 0 else 'less'} often than before. Models of "
            f"paid amounts will tend to {'over' if change > 0 else 'under'}state the reserve."
        )
    earlier = recent[recent.is_today | (recent.time <= -1 + 1e-9)]
    held = np.sqrt(earlier.case_reserve)  # The root keeps a few large reserves from deciding.
    if fit.design.has_case_reserves and (change := _change(earlier, held, earlier.is_today)):
        notes.append(
            f"Case reserves have shifted: on claims of the same age they are "
            f"{abs((1 + change) ** 2 - 1):.0%} {'higher' if change > 0 else 'lower'} than before, "
            "after the trend. If that is a change of practice, models that read them will "
            f"{'over' if change > 0 else 'under'}state the reserve."
        )
    if valued.prices and abs(gap := _price_change(valued.prices.effect)) > LEAST_PRICE_CHANGE:
        notes.append(
            f"Claims inflation has shifted: in the last year, prices were {abs(gap):.0%} "
            f"{'above' if gap > 0 else 'below'} the trend of the years before."
        )
    return (*notes, *_mix_warnings(snapshot))


def _price_change(effect: CalendarEffect) -> float:
    """The last year's prices over those that the earlier years' growth suggests, less 1."""
    years_ago = ((np.arange(len(effect.past))[::-1] + 0.5) * effect.period_years).astype(np.int64)
    levels = ratio(sums_by(years_ago, effect.past), np.bincount(years_ago))
    growth = -np.diff(levels[: EARLIER_YEARS + 2])
    return float(np.expm1(growth[0] - growth[1:].mean())) if len(growth) > 1 else 0.0


def _change(states: States, values: FloatArray, is_recent: BoolArray) -> float | None:
    """The recent rows over what the earlier ones of their age suggest, less 1, if that is sure."""
    if is_recent.all() or not is_recent.any():
        return None
    ages = learn_periods(states.development)
    age, before = ages.levels(states.development), ~is_recent
    rows, recent = (sums_by(age, each, ages.size) for each in (before, is_recent))
    usual = ratio(sums_by(age, values * before, ages.size), rows)
    compared = rows[age] >= 20
    # An earlier row moves the expectation of all the recent rows of its age.
    influence = compared * (values - usual[age]) * np.where(before, -ratio(recent, rows)[age], 1)
    expected = usual[age][is_recent & compared].sum()
    change = float(ratio(influence.sum(), expected))
    error = float(ratio(np.linalg.norm(sums_by(states.claim, influence)), expected, np.inf))
    return change if abs(change) > max(LEAST_Z_SCORE * error, LEAST_CHANGE) else None


def _mix_warnings(snapshot: Snapshot) -> Iterator[str]:
    year = YEAR.period_of(snapshot.as_of, snapshot.claims["report_date"].to_numpy())
    recent, before = year == 0, (year < 0) & (year >= -EARLIER_YEARS)
    if not (recent.any() and before.any()):
        return
    significance = 2 * stats.norm.sf(LEAST_Z_SCORE)
    for column in snapshot.covariates:
        level = learn_binning(column).levels(column)
        table = np.array([sums_by(level, rows) for rows in (recent, before)])
        table = table[:, table.sum(axis=0) > 0]
        shares = table / table.sum(axis=1, keepdims=True)
        moved = np.abs(shares[0] - shares[1]).sum() / 2
        if moved > LEAST_MIX_CHANGE and stats.chi2_contingency(table).pvalue < significance:
            yield (
                f'The claim mix has shifted: by "{column.name}", {moved:.0%} of the last year\'s '
                "claims are of other kinds than before. Triangles take no account of that."
            )
