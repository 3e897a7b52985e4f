"""Every day of 2018 on hirem-baseline, two years ahead: the errors, and the cost of a date."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import measured, outside_folder, run_watched

RUNOFF = str(Path(sys.executable).with_name("runoff"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", default="day")
    parser.add_argument("--out", help="Keep the back-test's folder here.")
    options = parser.parse_args()
    ledger = str(outside_folder("hirem-baseline"))
    shared = ["--model", "hierarchical-glm", "--paths", "200", "--untracked"]
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["RUNOFF_HOME"] = scratch
        out = Path(options.out or f"{scratch}/backtest")
        alone = [RUNOFF, "reserve", ledger, "--as-of", "2018-06-30", "--until", "2020-06-30"]
        for _ in range(2):  # The first run may have to compile.
            with measured() as single:
                subprocess.run(
                    [*alone, *shared, "--out", f"{scratch}/reserve"],
                    check=True,
                    capture_output=True,
                )
        dates = ["--from", "2018-01-01", "--to", "2018-12-31", "--every", options.every]
        command = [RUNOFF, "backtest", ledger, *dates, "--horizon", "2y", *shared]
        with measured() as whole:
            cpu, memory = run_watched([*command, "--model", "chain-ladder", "--out", str(out)])
        count = (len((out / "backtest.csv").read_text().splitlines()) - 1) // 2
    print(f"{count} dates: {whole.wall:.0f} s on the wall, {cpu:.0f} CPU s, {memory:.1f} GB.")
    print(
        f"A date costs {cpu / count:.2f} CPU s, {cpu / count / single.cpu:.0%} of a separate run."
    )


if __name__ == "__main__":
    main()
