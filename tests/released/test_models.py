"""Settings, recipes and fitted models that the release wrote still open, and mean the same."""

import json
from functools import cache
from pathlib import Path

import pytest
from released import surface
from released.surface import LEDGER, PATHS, SEED, STORED, lost, read_json, valued_on

import runoff
from runoff.data_contracts.contract.validation import validate
from runoff.data_contracts.layouts.extract import read_extract
from runoff.models.forecast import Simulation
from runoff.models.model import FittedModel
from runoff.tasks.settings.file import load_recipe, load_settings

# The same draws give the same figures, but for rounding in the last digits.
RELATIVE_TOLERANCE = 1e-6
FIGURES, SETTINGS = read_json(STORED / "figures.json"), read_json(STORED / "settings.json")
each_model = pytest.mark.parametrize("name", FIGURES)


@cache
def settings_and_ledger(folder):
    settings = load_settings(LEDGER / Path(folder).relative_to("motor"))
    return settings, validate(read_extract(settings)).ledger


def opened(folder):
    return FittedModel.from_json((folder / "model.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("file", SETTINGS)
def test_settings_are_read_as_the_release_read_them(file, motor):
    current = json.dumps(load_settings(Path("motor", file)).model_dump(mode="json"))
    assert not lost(SETTINGS[file], json.loads(current.replace("\\\\", "/")))


@each_model
def test_a_stored_model_forecasts_what_it_did_in_the_release(name, models):
    """The one place where figures are compared with those of the release."""
    settings, ledger = settings_and_ledger(valued_on(name)[0])
    model = opened(models / name)
    simulation = Simulation(paths=PATHS, seed=SEED, treaty=settings.reinsurance)
    forecast = model.forecast(ledger.as_of(model.as_of), simulation)
    current = surface.figures(forecast.paths, forecast.cashflows)
    kept = {figure: current.get(figure) for figure in FIGURES[name]}
    assert kept == pytest.approx(FIGURES[name], rel=RELATIVE_TOLERANCE)


@each_model
def test_every_stored_field_survives_opening_and_storing_again(name, models):
    stored = read_json(models / name / "model.json")
    del stored["format"]
    assert not lost(stored, json.loads(opened(models / name).to_json()))


@each_model
def test_a_recipe_file_still_means_the_recipe_of_its_model(name, models):
    """The file leaves out what was at its default, so a changed default shows here."""
    recipe = load_recipe(models / name / "recipe.toml").model_dump(mode="json")
    assert not lost(read_json(models / name / "model.json")["recipe"], recipe)


@pytest.mark.slow
@each_model
def test_a_recipe_file_is_fitted_again_and_its_summary_keeps_its_keys(name, models, motor):
    ledger, as_of = valued_on(name)
    recipe = str(models / name / "recipe.toml")
    result = runoff.reserve(ledger, as_of=as_of, model=recipe, paths=PATHS, seed=SEED)
    released = read_json(models / name / "summary.json")
    assert result.mean > 0 and released.keys() <= result.summary.keys()
    facts = "as_of", "model", "counts", "grid", "claims", "paid_to_date"
    assert not lost({key: released[key] for key in facts}, result.summary)
