from datetime import date

import pytest

from runoff.data_contracts.errors import SettingsError
from runoff.data_contracts.grid import Grid
from runoff.models.catalogue import MODELS, Recipe
from runoff.models.model import in_periods, plan
from runoff.tasks.settings.file import settings_from
from runoff.tasks.settings.options import with_options


@pytest.fixture(scope="module")
def snapshot(steady):
    return steady.as_of(date(2012, 12, 31))


@pytest.mark.parametrize(
    ("table", "grid", "periods"),
    [
        ({"max_development": 9, "grid": "year"}, None, 9),
        ({"max_development": 9, "grid": "year"}, "quarter", 36),
        ({"max_development": 9}, "quarter", 9),
        ({"max_development": "9 years"}, None, 9),
        ({"max_development": "9 years", "grid": "month"}, None, 108),
        ({"max_development": "30 months", "grid": "month"}, "year", 3),
        ({"max_development": "9y"}, "365 days", 9),
    ],
)
def test_max_development_is_a_length_of_time(snapshot, table, grid, periods):
    settings = with_options(settings_from({"model": table}), model="chain-ladder", grid=grid)
    recipe = plan(settings.model, snapshot).recipe
    assert recipe.max_development == periods
    assert plan(Recipe.model_validate(recipe.as_table()), snapshot).recipe == recipe


@pytest.mark.parametrize("name", MODELS)
def test_every_model_counts_it_in_its_own_periods(snapshot, name):
    recipe = in_periods(Recipe(name=name, max_development="3 years"), snapshot)
    assert recipe.max_development * Grid.parse(recipe.grid).years == pytest.approx(3, abs=0.05)


def test_what_is_no_length_of_time_is_refused():
    with pytest.raises(SettingsError, match=r'max_development is "soon".*"9 years"'):
        settings_from({"model": {"max_development": "soon"}})
