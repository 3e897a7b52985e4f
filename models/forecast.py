"""The one kind of forecast that every model gives, and the options of asking for it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from runoff.data_contracts.errors import SettingsError
from runoff.data_contracts.grid import Dates, Grid, fiscal_year
from runoff.data_contracts.ledger import Snapshot
from runoff.models.arrays import FloatArray, IntArray
from runoff.models.doubts import Doubt
from runoff.models.exhibit import Exhibit
from runoff.models.treaty import Treaty

QUANTILES = (0.005, 0.05, 0.5, 0.75, 0.95, 0.995)
CLAIM_STATISTICS = ("reserve_mean", "reserve_sd", "q05", "q50", "q95")
MOST_PATHS = 1_000_000


@dataclass(frozen=True)
class Simulation:
    """How to forecast. Of these, only `paths`, `seed`, `until` and `treaty` bear on the numbers.

    `progress` is told the share of the work that is done. `observer` is shown each batch of
    reported claims, from any thread: their rows in the snapshot, and their sorted simulated
    reserves (claims by paths). A claim that it is never shown has a reserve of zero.
    `spread(function, shared, jobs)` gives each `function(shared, job)`, made on other machines.
    """

    paths: int = 1000
    seed: int = 0
    until: date | None = None
    threads: int | None = None
    progress: Callable[[float], None] | None = None
    observer: Callable[[IntArray, FloatArray], None] | None = None
    treaty: Treaty | None = None
    spread: Callable[[Callable[..., Any], Any, Sequence[Any]], Iterable[Any]] | None = None

    def __post_init__(self) -> None:
        if not 2 <= self.paths <= MOST_PATHS:
            raise SettingsError(f"paths is {self.paths:,}. Choose from 2 to {MOST_PATHS:,}.")
        if not 0 <= self.seed < 2**63:
            raise SettingsError(f"seed is {self.seed}. Choose a whole number from 0 to 2^63 - 1.")
        if self.threads is not None and self.threads < 1:
            raise SettingsError(f"threads is {self.threads}. Choose 1 or more.")


def check_until(as_of: date, until: date | None) -> None:
    """Refuse a window with no days in it."""
    if until is not None and until <= as_of:
        raise SettingsError(
            f"--until {until} is not after the valuation date {as_of}. "
            "Give a later date, or leave it out to count all future payments."
        )


@dataclass(frozen=True)
class Future:
    """The future periods that count.

    `share` is 1, except where `until` cuts the last period short. `weight` is that share times
    the future inflation to the middle of the period: what a payment in today's prices counts for.
    """

    ends: Dates
    share: FloatArray
    weight: FloatArray

    @classmethod
    def of(cls, snapshot: Snapshot, grid: Grid, periods: int, until: date | None) -> "Future":
        """At most this many periods after the snapshot's date."""
        check_until(snapshot.as_of, until)
        bounds = grid.ends(snapshot.as_of, np.arange(max(periods, 1) + 1))
        starts, ends = bounds[:-1], bounds[1:]
        cut = ends if until is None else np.minimum(ends, np.datetime64(until, "D"))
        counts = cut > starts
        starts, ends, cut = starts[counts], ends[counts], cut[counts]
        share = (cut - starts) / (ends - starts)
        growth = snapshot.inflation.growth(snapshot.as_of, starts + (cut - starts) // 2)
        return cls(cut, share, share * growth)


@dataclass(frozen=True)
class Groups:
    """The segments and the (fiscal) accident years that results are split by."""

    segments: tuple[str, ...]
    accident_years: tuple[int, ...]
    fiscal_year_start: int

    @classmethod
    def of(cls, snapshot: Snapshot) -> "Groups":
        """Every segment on file, and every year from the first accident to the valuation date."""
        span = np.array([snapshot.claims["accident_date"].min(), snapshot.as_of], dtype="M8[D]")
        first, last = fiscal_year(span, snapshot.fiscal_year_start)
        segments = tuple(snapshot.claims["segment"].unique().sort())
        return cls(segments, tuple(range(first, last + 1)), snapshot.fiscal_year_start)

    def locate(self, claims: pl.DataFrame) -> tuple[IntArray, IntArray]:
        """The number of each claim's segment, and of its accident year."""
        segment = claims["segment"].cast(pl.Enum(self.segments)).to_physical().to_numpy()
        year = fiscal_year(claims["accident_date"].to_numpy(), self.fiscal_year_start)
        number = np.clip(year - self.accident_years[0], 0, len(self.accident_years) - 1)
        return segment.astype(np.int64), number


@dataclass(frozen=True)
class Paths:
    """Simulated future payments on one part of the portfolio.

    `by_period` is segments by paths by periods, and `by_year` is segments by accident years by
    paths. Where the model knows them, `payments` counts, per path, the pairs of claim and period
    with a payment, and `open_claims` the claims open at the end of the last period.
    """

    by_period: FloatArray
    by_year: FloatArray
    payments: FloatArray | None = None
    open_claims: FloatArray | None = None

    @property
    def reserve(self) -> FloatArray:
        """The reserve on each path."""
        return self.by_year.sum(axis=(0, 1))

    def __add__(self, other: "Paths") -> "Paths":
        def both(mine: FloatArray | None, theirs: FloatArray | None) -> FloatArray | None:
            return None if mine is None or theirs is None else mine + theirs

        return Paths(
            self.by_period + other.by_period,
            self.by_year + other.by_year,
            both(self.payments, other.payments),
            both(self.open_claims, other.open_claims),
        )


@dataclass(frozen=True)
class Ceded:
    """The reinsurer's part of the future payments, found claim by claim on each path.

    `rbns` and `ibnr` are segments by accident years by paths, like `Paths.by_year`. `claims` is
    the mean for each reported claim.
    """

    rbns: FloatArray
    ibnr: FloatArray
    claims: FloatArray


@dataclass(frozen=True)
class Forecast:
    """Future payments, undiscounted, as a distribution.

    Triangle methods fill `total` alone. `ibnr_count` is each path's number of unreported claims,
    and `newly_reported` the part of it that is reported within the periods that count. `claims`
    has a row per reported claim, with the columns of `claims.csv`. `notes` are plain sentences on
    what the reader should know of this forecast, and `exhibits` its further tables and plots.
    All is gross of reinsurance; `ceded` is there if the simulation had a treaty. `policies`
    has the unreported claims and their reserve by policy, if the count model knows policies.
    `doubts` are the model's own reasons not to rely on this forecast. `tail_share` is the part of
    the reserve that is paid at a greater age than any claim on file has reached.
    """

    as_of: date
    period_ends: tuple[date, ...]
    groups: Groups
    total: Paths
    rbns: Paths | None = None
    ibnr: Paths | None = None
    ibnr_count: FloatArray | None = None
    newly_reported: FloatArray | None = None
    claims: pl.DataFrame | None = None
    notes: tuple[str, ...] = ()
    exhibits: tuple[Exhibit, ...] = ()
    ceded: Ceded | None = None
    policies: pl.DataFrame | None = None
    doubts: tuple[Doubt, ...] = ()
    tail_share: float | None = None

    @property
    def parts(self) -> dict[str, Paths | None]:
        """The total and its two parts, by name."""
        return {"total": self.total, "rbns": self.rbns, "ibnr": self.ibnr}

    @property
    def reinsurance(self) -> dict[str, dict[str, FloatArray]]:
        """Gross, ceded and net of each part, like `Paths.by_year`. Empty without a treaty."""
        if not (self.ceded and self.rbns and self.ibnr):
            return {}
        gross = {"total": self.total.by_year, "rbns": self.rbns.by_year, "ibnr": self.ibnr.by_year}
        rbns, ibnr = self.ceded.rbns, self.ceded.ibnr
        ceded = {"total": rbns + ibnr, "rbns": rbns, "ibnr": ibnr}
        net = {name: gross[name] - ceded[name] for name in gross}
        return {"gross": gross, "ceded": ceded, "net": net}

    @property
    def cashflows(self) -> pl.DataFrame:
        """Mean payments by period and segment, as in `cashflows.csv`."""
        means = {
            name: None if part is None else part.by_period.mean(axis=1).T.ravel()
            for name, part in self.parts.items()
        }
        segments = self.groups.segments
        return pl.DataFrame(
            {
                "period_end": [end for end in self.period_ends for _ in segments],
                "segment": list(segments) * len(self.period_ends),
            }
        ).with_columns(
            pl.lit(means[name], dtype=pl.Float64).alias(name) for name in ("rbns", "ibnr", "total")
        )

    @property
    def paths(self) -> pl.DataFrame:
        """A row per path, as in `paths.parquet`."""
        columns = {name: part.reserve if part else None for name, part in self.parts.items()}
        columns["ibnr_count"] = self.ibnr_count
        if split := self.reinsurance:
            columns |= {name: split[name]["total"].sum(axis=(0, 1)) for name in ("ceded", "net")}
        return pl.DataFrame({"path": np.arange(self.total.by_year.shape[2])}).with_columns(
            pl.lit(values, dtype=pl.Float64).alias(name) for name, values in columns.items()
        )


def describe(sample: FloatArray, levels: Sequence[float] = QUANTILES) -> dict[str, Any]:
    """Mean, standard deviation and quantiles, in the shape that `summary.json` gives them."""
    quantiles = np.quantile(sample, levels)
    return {
        "mean": float(sample.mean()),
        "sd": float(sample.std(ddof=1)),
        "quantiles": {str(level): float(q) for level, q in zip(levels, quantiles, strict=True)},
    }
