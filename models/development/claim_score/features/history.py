"""A snapshot as spells of time open or closed, and the payments made in them.

Time is counted in ticks: days or, where the ledger is recorded at intervals, those intervals.
Tick 0 is the last one on file. A spell's age is 0 in its first tick.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from runoff.data_contracts.grid import Dates, Grid
from runoff.data_contracts.ledger import Snapshot, status_changes
from runoff.models.arrays import IntArray
from runoff.models.component import Learned
from runoff.models.features.grain import recording_dates, recording_months
from runoff.models.features.panel import claim_key
from runoff.models.features.sql import query

DAY = Grid(1, "day")
NEVER = 2**40
FEWEST_OF_A_TYPE, MOST_TYPES = 30, 8
EVERY_TYPE, OTHER_TYPES = "all", "other"
# The phases of a claim: open for the first time, closed, and open again.
FIRST, CLOSED, REOPENED = range(3)


class Clock(Learned):
    """The length of a tick, and the number of ticks in an interval."""

    tick: str
    length: int

    @classmethod
    def of(cls, snapshot: Snapshot, interval: Grid) -> "Clock":
        """The clock that suits the way the ledger is recorded."""
        months = recording_months(snapshot)
        tick = Grid(months, "month") if months else DAY
        return cls(tick=str(tick), length=max(round(interval.years / tick.years), 1))

    @property
    def years(self) -> float:
        """The length of a tick in years."""
        return Grid.parse(self.tick).years

    def ticks(self, snapshot: Snapshot, dates: Dates) -> IntArray:
        """The tick that holds each date."""
        return Grid.parse(self.tick).period_of(self._today(snapshot), dates)

    def ended_by(self, snapshot: Snapshot, dates: Dates) -> IntArray:
        """The last tick that is over by the end of each date."""
        return self.ticks(snapshot, dates + 1) - 1

    def ends(self, snapshot: Snapshot, ticks: IntArray) -> Dates:
        """The last day of each tick."""
        return Grid.parse(self.tick).ends(self._today(snapshot), ticks)

    def _today(self, snapshot: Snapshot) -> date:
        if self.tick == str(DAY) or not len(recorded := recording_dates(snapshot)):
            return snapshot.as_of
        last, tick = recorded[-1].item(), Grid.parse(self.tick)
        if snapshot.evaluation_dates:
            return last
        # Later recording days may have passed with few payments or none.
        tomorrow = np.array([snapshot.as_of], "M8[D]") + 1
        return tick.shift(last, int(tick.period_of(last, tomorrow)[0]) - 1)


class Stream(Learned):
    """Payments that are modelled together. Only those of a first spell are told apart by type."""

    name: str
    is_recovery: bool = False
    when_closed: bool = False
    when_reopened: bool = False

    @property
    def phase(self) -> int:
        """That of the spells in which they are made."""
        return CLOSED if self.when_closed else REOPENED if self.when_reopened else FIRST

    @property
    def is_scored(self) -> bool:
        """Whether these are a payment type's payments on claims that have never closed."""
        return self.phase == FIRST and not self.is_recovery


OTHER_STREAMS = (
    Stream(name="recoveries", is_recovery=True),
    Stream(name="payments after closing", when_closed=True),
    Stream(name="recoveries after closing", is_recovery=True, when_closed=True),
    Stream(name="payments after reopening", when_reopened=True),
    Stream(name="recoveries after reopening", is_recovery=True, when_reopened=True),
)


@dataclass(frozen=True)
class History:
    """`spells` are sorted by claim and time, and `spell` is the row's number.

    A spell `is_open` or closed, and `is_first` or not, which make its `phase`. It began in the tick
    `start`, and is on file from the age `entry` up to the age `stop`. There it `ends`, or is
    followed no further. From its third spell on, a claim `has_reopened`.
    `payments` (`spell`, `age`, `amount`, `payment_type`) are sorted in the same way.
    """

    clock: Clock
    spells: pl.DataFrame
    payments: pl.DataFrame

    def in_phase(self, phase: int) -> pl.DataFrame:
        """The spells of this phase that were on file for some time."""
        return self.spells.filter(pl.col("phase") == phase, pl.col("stop") > pl.col("entry"))

    def of_stream(self, stream: Stream, types: Collection[str]) -> pl.DataFrame:
        """A stream's payments, with positive amounts. `types` are the names of all scored ones."""
        rows = self.payments.filter(
            self.spells["phase"].gather(self.payments["spell"]) == stream.phase,
            (pl.col("amount") < 0) == stream.is_recovery,
        )
        if stream.is_scored and set(types) != {EVERY_TYPE}:
            kind = pl.col("payment_type")
            pooled = pl.when(kind.is_in(list(types))).then(kind).otherwise(pl.lit(OTHER_TYPES))
            rows = rows.filter(pooled == stream.name)
        return rows.with_columns(pl.col("amount").abs())

    def intervals(
        self, spells: pl.DataFrame, payments: pl.DataFrame, *, upcoming: bool = False
    ) -> pl.DataFrame:
        """The rows of `intervals.sql` for these spells, in order."""
        tables = {
            "spells": spells.select("spell", "entry", "stop"),
            "payments": payments.select("spell", "age"),
        }
        rows = query(__file__, "intervals.sql", tables, length=self.clock.length, upcoming=upcoming)
        return rows.sort("spell", "step")


def last_ticks(
    snapshot: Snapshot, clock: Clock, reported: Dates, grid: Grid, max_development: int | None
) -> IntArray:
    """The last tick whose payments count, for claims reported on these dates."""
    if max_development is None:
        return np.full(len(reported), NEVER)
    periods = grid.period_of(snapshot.as_of, reported) + max_development - 1
    return clock.ended_by(snapshot, grid.ends(snapshot.as_of, periods))


def build_history(snapshot: Snapshot, clock: Clock, last: IntArray | None = None) -> History:
    """The spells and payments of each claim, as far as its tick in `last`."""
    claims = snapshot.claims

    def past_ticks(dates: pl.Series) -> IntArray:
        return np.minimum(clock.ticks(snapshot, dates.to_numpy()), 0)

    reported = past_ticks(claims["report_date"])
    seen_from = past_ticks(claims["observed_from"].fill_null(claims["report_date"]))
    if not snapshot.evaluation_dates:
        # A claim reported since the last recording day has all of its first tick to come.
        reported = np.minimum(clock.ticks(snapshot, claims["report_date"].to_numpy()), 1)
    seen_from += claims["observed_from"].is_not_null().to_numpy()
    claim = snapshot.transactions["claim"].to_numpy()
    tick = np.maximum(past_ticks(snapshot.transactions["date"]), reported[claim])
    last = np.zeros(claims.height, np.int64) if last is None else np.minimum(last, 0)
    events = snapshot.transactions.with_columns(tick=tick).filter(tick <= last[claim])
    spells = _spells(events, reported, seen_from, last)
    paid = events.filter(pl.col("paid") != 0, ~pl.col("is_opening_balance"))
    return History(clock, spells, _payments(paid, spells))


def _spells(
    events: pl.DataFrame, reported: IntArray, seen_from: IntArray, last: IntArray
) -> pl.DataFrame:
    # A claim's status counts as it stands at the end of a tick, and holds from the next one.
    stated = events.select("claim", "is_open", date="tick").drop_nulls()
    changes = status_changes(stated.unique(["claim", "date"], keep="last", maintain_order=True))
    first = pl.DataFrame({"start": reported}).with_row_index("claim")
    spells = pl.concat(
        [
            first.with_columns(is_open=True, is_first=True),
            changes.select("claim", start=pl.col("date") + 1, is_open="is_open", is_first=False),
        ]
    ).sort("claim", "start")
    claim, start = spells["claim"].to_numpy(), spells["start"].to_numpy()
    ends = np.append(claim[1:] == claim[:-1], False)
    stop = np.where(ends, np.roll(start, -1), last[claim] + 1) - start
    entry = np.clip(seen_from[claim] - start, 0, np.maximum(stop, 0))
    phase = pl.when("is_first").then(FIRST).when("is_open").then(REOPENED).otherwise(CLOSED)
    return spells.with_row_index("spell").with_columns(
        entry=entry,
        stop=stop,
        ends=ends,
        phase=phase,
        has_reopened=pl.int_range(pl.len()).over("claim") > 1,
    )


def _payments(paid: pl.DataFrame, spells: pl.DataFrame) -> pl.DataFrame:
    owner = spells[claim_key(spells, "start").search_sorted(claim_key(paid, "tick"), "right") - 1]
    age = (paid["tick"] - owner["start"]).to_numpy()
    rows = paid.select("payment_type", spell=owner["spell"], age=age, amount="restated")
    return rows.filter(age >= owner["entry"].to_numpy()).sort("spell", "age", "amount")


def find_streams(history: History) -> tuple[Sequence[Stream], tuple[str, ...]]:
    """The streams that have payments, and a note if types too rare to stand alone were pooled."""
    whole = Stream(name=EVERY_TYPE)
    counts = history.of_stream(whole, [EVERY_TYPE])["payment_type"].value_counts(name="n")
    named = counts.drop_nulls().sort("n", "payment_type", descending=[True, False])
    common = named.filter(pl.col("n") >= FEWEST_OF_A_TYPE).head(MOST_TYPES)["payment_type"]
    names = sorted(common)
    if counts.height > len(names):
        names = [*(name for name in names if name != OTHER_TYPES), OTHER_TYPES]
    if common.is_empty():
        names = [EVERY_TYPE] if names else []
    notes = []
    if rare := named.height - len(common):
        notes.append(f'Rare payment types ({rare:,}) are modelled together, as "{names[-1]}".')
    others = [each for each in OTHER_STREAMS if history.of_stream(each, names).height]
    return [*(Stream(name=name) for name in names), *others], tuple(notes)
