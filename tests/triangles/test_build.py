from datetime import date

import numpy as np
import pytest

from runoff.data_contracts.grid import YEAR
from runoff.models.triangles.bootstrap import bootstrap_means
from runoff.models.triangles.build import from_snapshot
from runoff.models.triangles.chain_ladder import yearly_chain_ladder


@pytest.mark.parametrize("day", [date(2020, 12, 31), date(2020, 2, 29), date(2019, 6, 15)], ids=str)
def test_the_yearly_chain_ladder_is_within_two_errors_of_what_was_paid_later(steady, day):
    rows = steady.transactions.join(steady.claims, on="claim")
    later = rows.filter((rows["date"] > day) & (rows["accident_date"] <= day))
    snapshot = steady.as_of(day)
    reserve = yearly_chain_ladder(snapshot)
    means, _ = bootstrap_means(from_snapshot(snapshot, YEAR), 500, np.random.default_rng(0))
    assert reserve.shape == (2, day.year - 2010)
    assert abs(reserve.sum() - later["paid"].sum()) < 2 * means.sum(axis=(1, 2)).std()
