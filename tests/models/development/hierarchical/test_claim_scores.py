"""Claim scores as covariates of hierarchical layers."""

from functools import cache

import numpy as np
import pytest
from benefit_ledgers import benefit_tables, snapshot_of
from replay import assert_rules_replay_history

from runoff.data_contracts.errors import SettingsError
from runoff.models.catalogue import Recipe
from runoff.models.forecast import Simulation
from runoff.models.model import fit

MEDICAL = {"name": "medical", "family": "poisson", "payment_type": "medical"}
LAYERS = ({"name": "settlement"}, MEDICAL, {"name": "payment"}, {"name": "size"})


@cache
def snapshot():
    return snapshot_of(*benefit_tables(1200, "medical", "expense"))


def recipe(score, *layers):
    scores = {name: {"score": score, "jump": 2, "cap": 5} for name in layers}
    return Recipe(
        name="hierarchical-glm",
        grid="quarter",
        layers=LAYERS,
        claim_score={"layers": scores},
        diagnostics=False,
    )


@pytest.mark.parametrize("score", ["M1", "M2", "M3"])
def test_the_layered_kernel_replays_the_scores_of_the_sql(score):
    names = ["medical_score", "payment_score"]
    assert_rules_replay_history(recipe(score, "medical", "payment"), snapshot(), names)


def test_layers_use_a_score_that_is_declared():
    model = fit(recipe("M1", "medical"), snapshot())
    glm = model.components["medical"].phases[1].glm
    term = glm.terms.index(("medical_score",))
    effects = glm.coefficients[glm.offsets[term] : glm.offsets[term + 1]]
    assert effects[-1] - effects[5] > 0.5
    plain = fit(recipe("M1"), snapshot())
    means = [
        each.forecast(snapshot(), Simulation(50)).total.reserve.mean() for each in (model, plain)
    ]
    assert 0 < abs(np.log(means[0] / means[1])) < 0.3


def test_a_score_needs_a_layer_to_count():
    with pytest.raises(SettingsError, match='Did you mean "medical"'):
        fit(recipe("M1", "medicl"), snapshot())
