"""`policy-em` on a million policies, against one row-wise Poisson fit of them by statsmodels.

The EM fit includes splitting the policies and linking the claims. statsmodels is handed its
counts and design ready made, with a row per policy.

Usage: python -m benchmarks.speed.policy_em [POLICIES]
"""

import math
import sys

import numpy as np
import polars as pl

from benchmarks.common import generated_ledger, measured, peak_gigabytes, print_table
from runoff.data_contracts.grid import YEAR
from runoff.models.catalogue import Recipe
from runoff.models.counts.policy_em.model import fit
from runoff.models.portfolios.motor import POLICIES_A_CLAIM
from runoff.models.portfolios.scenarios import generate


def main() -> None:
    wanted = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
    small = generate("motor", 200)
    fit(Recipe(), generated_ledger(small)[1].as_of(small.as_of), YEAR)  # Compiles the kernels.
    portfolio = generate("motor", math.ceil(wanted / POLICIES_A_CLAIM))
    snapshot = generated_ledger(portfolio)[1].as_of(portfolio.as_of)
    assert snapshot.policies is not None
    with measured() as ours:
        fitted = fit(Recipe(), snapshot, YEAR)
    memory = peak_gigabytes()

    import statsmodels.api as sm

    counts = snapshot.claims["policy_id"].value_counts(name="claims")
    table = snapshot.policies.join(counts, on="policy_id", how="left").fill_null(0)
    factors = table.select(pl.col("start_date").dt.year(), "young_driver", "bonus_malus", "fuel")
    design = sm.add_constant(factors.to_dummies(drop_first=True).to_numpy().astype(np.float64))
    claims, exposure = table["claims"].to_numpy(), table["exposure"].to_numpy()
    with measured() as theirs:
        sm.GLM(claims, design, sm.families.Poisson(), exposure=exposure).fit()
    print(f"{table.height:,} policies, {snapshot.claims.height:,} claims\n")
    rows = [
        (f"policy-em, {len(fitted.trace) - 1} iterations", f"{ours.cpu:.1f}", f"{memory:.2f}"),
        ("statsmodels", f"{theirs.cpu:.1f}", f"{peak_gigabytes():.2f}"),
    ]
    print_table(("fit", "CPU s", "peak GB of the process"), rows)
    print(f"Ratio of CPU time: {ours.cpu / theirs.cpu:.2f}")


if __name__ == "__main__":
    main()
