"""Every development model runs with every count model."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import generated_ledger

from runoff.models.catalogue import CLAIM_MODELS, COUNT_MODELS, Recipe
from runoff.models.evaluation.outcome import Outcome
from runoff.models.forecast import Simulation
from runoff.models.model import fit, plan

pytestmark = pytest.mark.slow


@cache
def fitted(name):
    """The motor portfolio has all that any model reads: policies and case reserves."""
    portfolio, ledger = generated_ledger("motor", 3000)
    snapshot = ledger.as_of(portfolio.as_of)
    quick = {"diagnostics": False, "parameter_uncertainty": False}
    quick |= {"reverse": {"nn": {"epochs": 50}}, "aalen_johansen": {"states": 4, "covariates": []}}
    recipe = Recipe(name=name, auto={"weights": {"projection": 0.5, "odm": 0.5}}, **quick)
    return snapshot, fit(recipe, snapshot), Outcome.of(ledger, portfolio.as_of, None).is_late.sum()


@pytest.mark.parametrize("counts", COUNT_MODELS)
@pytest.mark.parametrize("name", CLAIM_MODELS)
def test_a_development_model_runs_with_any_count_model(name, counts):
    snapshot, usual, late = fitted(name)
    auto = usual.recipe.auto.model_copy(update={"count_weights": {counts: 1.0}})
    planned = plan(usual.recipe.model_copy(update={"counts": counts, "auto": auto}), snapshot)
    parts = {
        part: fit_part() if part.startswith("counts") else usual.components[part]
        for part, fit_part in planned.fits.items()
    }
    model = replace(usual, recipe=planned.recipe, components=parts)
    forecast = model.forecast(snapshot, Simulation(paths=50))
    assert np.isfinite(forecast.total.reserve).all()
    assert 0.5 < forecast.ibnr_count.mean() / late < 2
    assert forecast.ibnr.reserve.mean() > 0
    assert forecast.total.reserve == pytest.approx(forecast.rbns.reserve + forecast.ibnr.reserve)
