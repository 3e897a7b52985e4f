"""`standard` against what US insurers later paid: python -m benchmarks.accuracy.real_triangles

The data are the Schedule P filings that Meyers and Shi prepared for the CAS, as the `chainladder`
package ships them. The squares of 1998 to 2007 go through `runoff triangle --by`, and that package
values them too. The filings of 1988 to 1997 have no lower half, so their last diagonals are held
out. The status is 1 if a target is missed.
"""

import json
import sys
import tempfile
import warnings
from importlib.resources import files
from pathlib import Path

import chainladder as cl
import numpy as np
import polars as pl
from scipy import stats

from benchmarks.common import measured, print_table, run_watched
from runoff.models.arrays import FloatArray
from runoff.models.forecast import Simulation
from runoff.models.triangles.bundle import Bundle
from runoff.models.triangles.methods.catalogue import estimate
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.projection import simulate
from runoff.models.triangles.triangle import Triangle

KEYS, SIZE, HELD_OUT = ("company", "line"), 10, 3
MOST_ERROR, HELD, MOST_KS, MOST_SECONDS = 0.145, (0.85, 0.95), 0.094, 60
RUNS = (
    ("standard", ("paid", "incurred", "premium")),
    ("standard", ("paid", "premium")),
    ("standard", ("paid",)),
    ("chain-ladder", ("paid",)),
)
MEASURES = ("median absolute error", "median error", "90% range held", "KS")


def filings(name: str, incurred: str, last_year: int, cells: int) -> pl.DataFrame:
    """The triangles that have so many cells, premiums of 1,000 or more, and positive payments."""
    table = pl.read_csv(str(files("chainladder") / "utils/data" / name)).select(
        company="GRCODE",
        line="LOB",
        origin="AccidentYear",
        development="DevelopmentLag",
        paid="CumPaidLoss",
        incurred=pl.col(incurred) - pl.col("BulkLoss"),
        premium="EarnedPremNet",
        is_known=pl.col("AccidentYear") + pl.col("DevelopmentLag") <= last_year + 1,
    )
    is_sound = (pl.col("premium") >= 1000) & ((pl.col("paid") > 0) | ~pl.col("is_known"))
    table = table.filter((is_sound.sum() == cells).over(KEYS))
    return table.sort(*KEYS, "origin", "development")


def squares() -> tuple[pl.DataFrame, pl.DataFrame]:
    """What was known at the end of 2007, and a row for each square that paid something later.

    `standard` was chosen and calibrated on every other company: those that are `is_chosen_on`.
    """
    table = filings("clrd2025.csv", "IncurredLosses", 2007, SIZE**2)
    moves = pl.col("paid").diff().filter(~pl.col("is_known"))
    later = table.group_by(KEYS).agg(actual=moves.sum()).filter(pl.col("actual") > 0).sort(KEYS)
    known = table.filter("is_known").join(later, on=KEYS, how="semi")
    return known, later.with_columns(is_chosen_on=pl.col("company").rank("dense") % 2 == 1)


def scores(reserve: FloatArray, actual: FloatArray, place: FloatArray) -> tuple[float, ...]:
    """`MEASURES`, where `place` is the share of each triangle's paths below its outcome."""
    error, held = reserve / actual - 1, (place >= 0.05) & (place <= 0.95)
    distance = stats.kstest(place, "uniform").statistic
    return np.median(np.abs(error)), np.median(error), held.mean(), distance


def shown(found: tuple[float, ...]) -> list[str]:
    return [f"{found[0]:.1%}", f"{found[1]:+.1%}", f"{found[2]:.0%}", f"{found[3]:.3f}"]


def by_command(
    method: str, known: pl.DataFrame, later: pl.DataFrame, folder: Path
) -> tuple[pl.DataFrame, float]:
    """`later` with each square's reserve and its outcome's place, and the command's CPU seconds."""
    known.write_csv(folder / "squares.csv")
    command = [str(Path(sys.executable).with_name("runoff")), "triangle"]
    command += [str(folder / "squares.csv")]
    command += ["--method", method, "--by", "company", "--by", "line", "--tail", "1"]
    seconds, _ = run_watched([*command, "--out", str(folder / "out")], quiet=True)
    each = json.loads((folder / "out/summary.json").read_text())["triangles"]
    reserves = pl.DataFrame(own["by"] | {"reserve": own["reserve"]} for own in each)
    later = later.cast({"company": pl.String}).join(reserves, on=KEYS)
    paths = pl.read_parquet(folder / "out/paths.parquet").join(later, on=KEYS)
    places = paths.group_by(KEYS).agg(place=(pl.col("total") < pl.col("actual")).mean())
    return later.join(places, on=KEYS), seconds


def by_package(known: pl.DataFrame, later: pl.DataFrame) -> tuple[tuple[float, ...], float]:
    """Mack's model in the `chainladder` package, with a lognormal range, and its CPU seconds."""
    frame = known.with_columns(valued=pl.col("origin") + pl.col("development") - 1).to_pandas()
    with measured() as cost, warnings.catch_warnings(action="ignore"):
        triangles = cl.Triangle(frame, "origin", "valued", "paid", list(KEYS), cumulative=True)
        model = cl.MackChainladder().fit(triangles)
        reserve = np.nansum(model.ibnr_.values, axis=(1, 2, 3))
        error = model.total_mack_std_err_.to_numpy().ravel()
    order = pl.from_pandas(triangles.index).cast({"company": pl.Int64})
    actual = order.join(later, on=KEYS, maintain_order="left")["actual"].to_numpy()
    mean = reserve.clip(min=1e-9)
    variance = np.log1p((error / mean) ** 2)
    place = stats.norm.cdf(np.log(actual / mean) + variance / 2, scale=np.sqrt(variance))
    return scores(reserve, actual, place), cost.cpu


def on_older_filings(method: str, columns: tuple[str, ...]) -> tuple[int, tuple[float, ...]]:
    """Valued at the end of 1994, against the next three years' payments up to age 7."""
    table, size = filings("clrd.csv", "IncurLoss", 1997, SIZE * (SIZE + 1) // 2), SIZE - HELD_OUT
    calendar = np.add.outer(np.arange(size), np.arange(size)) - size + 1
    window, found = (calendar > 0) & (calendar <= HELD_OUT), []
    for rows in table.partition_by(KEYS):
        cells = np.full((3, SIZE, SIZE), np.nan)
        at = rows["origin"].to_numpy() - 1988, rows["development"].to_numpy() - 1
        cells[:, *at] = rows["paid", "incurred", "premium"].to_numpy().T
        cells = cells[:, :size, :size]
        if (actual := np.diff(cells[0], prepend=0)[window].sum()) <= 0:
            continue
        paid, incurred = map(Triangle.of, np.where(calendar > 0, np.nan, cells[:2]))
        premium = cells[2, :, 0] if "premium" in columns else None
        bundle = Bundle(paid, paid, incurred if "incurred" in columns else None, premium=premium)
        projection = estimate(method, bundle, TriangleOptions(tail=1)).projection
        (paths,) = simulate(projection, Simulation.paths, 0, lambda c: [c[:, window].sum(axis=1)])
        found.append((paths.mean(), actual, (paths < actual).mean()))
    return len(found), scores(*np.array(found).T)


def main() -> int:
    """Print the three tables."""
    known, later = squares()
    halves = {"all": pl.lit(True), "chosen on": pl.col("is_chosen_on")}
    halves["other half"] = ~pl.col("is_chosen_on")
    rows, times, overall, older = [], [], [], []
    for method, columns in RUNS:
        name = f"`{method}`: {', '.join(columns)}"
        with tempfile.TemporaryDirectory() as folder:
            given = known.select(*KEYS, "origin", "development", *columns)
            results, seconds = by_command(method, given, later, Path(folder))
        times.append((name, seconds))
        for half, is_in in halves.items():
            part = results.filter(is_in)
            found = scores(*part["reserve", "actual", "place"].to_numpy().T)
            rows.append([name, half, part.height, *shown(found)])
            overall += [found] * (half == "all")
        count, found = on_older_filings(method, columns)
        older.append([name, count, *shown(found)])
    theirs, seconds = by_package(known, later)
    rows.append(["`chainladder`'s Mack: paid", "all", later.height, *shown(theirs)])
    times.append(("`chainladder`'s Mack, without start-up, paths or a report", seconds))
    print_table(["1998 to 2007", "companies", "squares", *MEASURES], rows)
    print_table(["1988 to 1997", "triangles", *MEASURES], older)
    print_table(["All squares", "CPU seconds"], [(name, f"{each:.1f}") for name, each in times])
    error, _, held, distance = overall[0]
    is_sound = error <= MOST_ERROR and HELD[0] <= held <= HELD[1] and distance < MOST_KS
    return int(not is_sound or times[0][1] >= MOST_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
