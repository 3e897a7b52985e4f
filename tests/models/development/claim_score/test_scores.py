"""The three scores, in SQL and in the kernel's step."""

import numpy as np
import polars as pl
import pytest

from runoff.models.development.claim_score.features.scores import (
    KINDS,
    HistoryTree,
    Rule,
    with_scores,
)


def intervals(spell, payments, ticks):
    rows = pl.DataFrame({"spell": spell, "ticks": ticks, "payments": payments})
    return rows.with_columns(step=pl.int_range(pl.len()).over("spell"))


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        # With a jump of 2 and a cap of 4, after 3, 0, 0 and 1 payments: equations 1 to 3.
        ("M1", [0, 4, 2 * 3 / 2 - 1, 2 * 3 / 3 - 2, 2 * 4 / 4 - 2]),
        ("M2", [0, 4, 4, 4, 4]),
        ("M3", [0, 4, 3, 2, 4]),
    ],
)
def test_scores_follow_the_papers_equations(kind, expected):
    rows = intervals([0] * 5, [3, 0, 0, 1, 9], [10] * 5)
    scored = with_scores(rows, Rule(kind=kind, jump=2, cap=4), 10)
    assert scored["score"].to_list() == pytest.approx(expected)


@pytest.mark.parametrize("kind", KINDS)
def test_replaying_history_in_the_kernel_gives_the_scores_of_the_sql(kind):
    rng = np.random.default_rng(1)
    spell = np.sort(rng.integers(300, size=2000))
    ticks = np.where(rng.random(2000) < 0.2, rng.integers(1, 91, 2000), 91)
    rows = intervals(spell, rng.negative_binomial(0.5, 0.4, 2000), ticks)
    rule, histories = Rule(kind=kind, jump=1.3, cap=3.7), HistoryTree.of(rows, 91)
    from_sql = with_scores(rows.sample(fraction=1, shuffle=True, seed=1), rule, 91)["score"]
    assert histories.scores(rule)[histories.of_row] == pytest.approx(from_sql.to_numpy(), abs=1e-7)
    assert from_sql.max() == pytest.approx(3.7) and from_sql.min() < -3
