"""Each documented switch of each count model, away from its default, on one steady book."""

from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from support import ledger_of

from runoff.data_contracts.grid import Grid
from runoff.models.catalogue import COUNT_MODELS, Recipe, count_model
from runoff.models.counts.policy_em.options import PolicyEm
from runoff.models.counts.reverse.options import Network, ReverseHazards, Splines, Trees
from runoff.models.forecast import Simulation

POLICIES, CLAIMS, DAYS, MEAN_DELAYS = 400, 4000, 731, np.array([40, 80])
COMMON = {
    "calendar_effects": False,
    "parameter_uncertainty": False,
    "shrinkage": False,
    "grid": "month",
}
REVERSE = {"covariates": ["area"], "linear": ["power"], "resolution": "month", "pooling": 0}
COX = {"knots": 2, "smoothing": 100}
XGB = {
    "trees": 5,
    "learning_rate": 1,
    "depth": 1,
    "subsample": 0.5,
    "min_rows": 0,
    "l2": 0,
    "min_gain": 0,
    "linear_start": False,
}
# Each new shape of network is compiled afresh, so its switches are tried together.
NN = (
    {"layers": 1, "nodes": 4, "activation": "relu", "epochs": 40},
    {"penalty": 0.5, "ridge_share": 1, "learning_rate": 0.05, "epochs": 40},
)
POLICY_EM = {
    "occurrence": [],
    "reporting": ["delay*area"],
    "link": "cloglog",
    "free_periods": True,
    "max_delay": 3,
    "max_iterations": 1,
}


def singly(switches):
    return [{key: value} for key, value in switches.items()]


CASES = [
    # The reverse-time models share all but their learner.
    *(
        (name, each)
        for name in COUNT_MODELS
        if name not in ("reverse-xgb", "reverse-nn")
        for each in singly(COMMON)
    ),
    *(("reverse-cox", {"reverse": each}) for each in singly(REVERSE)),
    *(("reverse-cox", {"reverse": {"cox": each}}) for each in singly(COX)),
    *(("reverse-xgb", {"reverse": {"xgb": each}}) for each in singly(XGB)),
    *(("reverse-nn", {"reverse": {"nn": each}}) for each in NN),
    *(("policy-em", {"policy_em": each}) for each in singly(POLICY_EM)),
]


@cache
def snapshot():
    rng = np.random.default_rng(0)
    area, policy = np.arange(POLICIES) % 2, rng.integers(POLICIES, size=CLAIMS)
    policies = pl.select(
        policy_id=pl.int_range(POLICIES).cast(pl.String),
        start_date=date(2019, 1, 1),
        end_date=date(2020, 12, 31),
        exposure=2.0,
        area=pl.Series(["rural", "urban"]).gather(area),
        power=pl.Series(rng.integers(10, size=POLICIES)),
    )
    accident = np.datetime64("2019-01-01") + np.arange(CLAIMS) * DAYS // CLAIMS
    claims = {
        "claim_id": np.arange(CLAIMS).astype(str),
        "policy_id": policy.astype(str),
        "accident_date": accident,
        "report_date": accident + rng.exponential(MEAN_DELAYS[area[policy]]).astype(int),
    }
    return ledger_of(pl.DataFrame(claims), None, policies).as_of(date(2020, 12, 31))


@pytest.mark.parametrize(("name", "switch"), CASES, ids=str)
def test_a_switch_keeps_the_count_near_the_known_one(name, switch):
    recipe = Recipe(diagnostics=False, **switch)
    fit = count_model(name).fit(recipe, snapshot(), Grid.parse(recipe.grid or "quarter"))
    total = fit.draw(recipe, snapshot(), Simulation(paths=200)).counts.sum(axis=1)
    # A steady flow leaves as many days' claims unreported as the mean delay has days.
    assert total.mean() == pytest.approx(CLAIMS / DAYS * MEAN_DELAYS.mean(), rel=0.25)
    assert 0.03 < total.std() / total.mean() < 0.4


def test_no_switch_is_left_out():
    assert {*REVERSE, "cox", "xgb", "nn"} == set(ReverseHazards.model_fields)
    for tried, table in (
        (COX, Splines),
        (XGB, Trees),
        (NN[0] | NN[1], Network),
        (POLICY_EM, PolicyEm),
    ):
        assert set(tried) == set(table.model_fields)
