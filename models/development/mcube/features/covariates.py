"""The covariates of the time and payment models: their names, their values and their levels."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import polars as pl

from runoff.data_contracts.errors import require_covariates, require_known
from runoff.models.arrays import IntArray
from runoff.models.development.mcube.features.multistate import PAPER_NAMES, Timeline
from runoff.models.development.mcube.features.splits import learn_splits
from runoff.models.development.mcube.kernel.tables import DYNAMIC
from runoff.models.development.mcube.options import MCube
from runoff.models.features.panel import feature_name
from runoff.models.learners.binning import Binning, Ranges, learn_binning, learn_periods

ON_CALENDAR = ("first_exposure", "periods_to_report")
STATIC = ("reporting_delay", "fast_report", *ON_CALENDAR, "calendar_period")
_BOOKKEEPING = (
    *("stay", "claim", "is_open", "paid", "transition", "current", "begins", "carried"),
    *("paying_speed", "closing_speed"),
)


def ledger_name(column: str) -> str:
    """A ledger column's name in the recipe: its own, unless the model has a use for that."""
    taken = column in (*DYNAMIC, *STATIC, *PAPER_NAMES, *_BOOKKEEPING)
    return f"ledger.{column}" if taken else feature_name(column)


def complete_covariates(settings: MCube, columns: Sequence[str], calendar_effects: bool) -> MCube:
    """The settings with both lists of covariates filled in, checked, and under our names.

    With `calendar_effects`, the calendar model takes the place of `calendar_period`.
    """
    known = [*DYNAMIC, *STATIC, *map(ledger_name, columns)]
    # On an open claim, the time since the last payment is the time in state.
    unused = ["time_since_payment", *(ON_CALENDAR if settings.clock == "report" else ())]
    lists = {}
    for setting in ("time_covariates", "payment_covariates"):
        valid = [name for name in known if name != "terminal" or setting == "payment_covariates"]
        given = getattr(settings, setting)
        names = [name for name in valid if name not in unused] if given is None else given
        names = [name for name in names if name != "calendar_period" or not calendar_effects]
        lists[setting] = tuple(dict.fromkeys(PAPER_NAMES.get(name, name) for name in names))
        require_known(lists[setting], valid, f"[model.mcube] {setting}: there is no covariate")
    return settings.model_copy(update=lists)


def with_covariates(
    timeline: Timeline, rows: pl.DataFrame, claims: pl.DataFrame, covariates: pl.DataFrame
) -> pl.DataFrame:
    """Rows of these claims with every covariate, and no gaps but the ledger's own."""
    claim, reported = rows["claim"].to_numpy(), claims["report_date"].to_numpy()
    first_begins = timeline.begins(claims, np.ones(1, np.int64))
    period_of = partial(timeline.grid.period_of, timeline.snapshot.as_of)
    return rows.with_columns(
        *(column.gather(claim).alias(ledger_name(column.name)) for column in covariates),
        pl.col("last_payment", "cumulative_paid", "largest_jump", "last_wait").fill_null(0),
        pl.col("time_since_payment").fill_null(pl.col("development")),
        terminal=pl.col("is_open") == (pl.col("transition") >= 2),
        first_exposure=timeline.grid.share_left(timeline.snapshot.as_of, reported)[claim],
        periods_to_report=(period_of(reported) - period_of(claims["accident_date"].to_numpy()))[
            claim
        ],
        calendar_period=np.ceil(first_begins[claim] + rows["development"].to_numpy()),
        paying_speed=0.0,
        closing_speed=0.0,
    )


def learn_binnings(
    rows: pl.DataFrame, names: Sequence[str], outcome: IntArray, settings: MCube
) -> dict[str, Binning]:
    """Levels of each covariate that tells these rows apart, by its effect on the outcome."""
    in_state = rows["time_in_state"].to_numpy()
    control = learn_periods(in_state).levels(in_state)
    binnings: dict[str, Binning] = {}
    for name in names:
        values = rows[name]
        # In the first states, some features repeat others.
        if values.n_unique() == 1 or any(values.equals(rows[other]) for other in binnings):
            continue
        binning = learn_binning(values) if values.dtype == pl.String else None
        if binning is None or isinstance(binning, Ranges):
            numbers = values.cast(pl.Float64, strict=False).to_numpy()
            net_of = None if name == "time_in_state" else control
            binning = learn_splits(numbers, outcome, net_of, settings)
        if binning.size > 1:
            binnings[name] = binning
    return binnings


def levels_of(rows: pl.DataFrame, binnings: Mapping[str, Binning]) -> dict[str, IntArray]:
    """Each row's level of each covariate."""
    require_covariates(binnings, rows.columns)
    return {name: binning.levels(rows[name]) for name, binning in binnings.items()}
