from datetime import date

import numpy as np
import polars as pl
import pytest
from support import ledger_of

AS_OF = date(2020, 12, 31)


@pytest.fixture
def reported():
    """From each claim's days before the valuation date and delay, the snapshot of that date."""

    def snapshot(age, delay, settings=None, **covariates):
        accident = np.datetime64(AS_OF) - np.asarray(age, dtype=np.int64)
        claims = pl.DataFrame(
            {
                "claim_id": [f"C{number}" for number in range(len(accident))],
                "accident_date": accident,
                "report_date": accident + np.asarray(delay, dtype=np.int64),
                **covariates,
            }
        )
        return ledger_of(claims, ledger=settings or {}).as_of(AS_OF)

    return snapshot
