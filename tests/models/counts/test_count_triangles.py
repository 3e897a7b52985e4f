from datetime import date

import numpy as np
import pytest

from runoff.data_contracts.grid import MONTH, QUARTER, YEAR
from runoff.models.catalogue import Recipe, count_model
from runoff.models.forecast import Simulation

END = date(2020, 12, 31)
MODELS = ["odp", "bornhuetter-ferguson"]


def draw(name, snapshot, grid=YEAR, later=None, seed=0, **settings):
    fitted = count_model(name).fit(Recipe(**settings), snapshot, grid)
    stored = type(fitted).model_validate_json(fitted.model_dump_json())
    return stored.draw(Recipe(), later or snapshot, Simulation(paths=400, seed=seed))


def truly_unreported(ledger, day):
    return ((ledger.claims["accident_date"] <= day) & (ledger.claims["report_date"] > day)).sum()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("grid", [YEAR, QUARTER, MONTH], ids=str)
@pytest.mark.parametrize("day", [END, date(2019, 5, 17)], ids=str)
def test_the_range_holds_the_true_count(steady, name, grid, day):
    drawn = draw(name, steady.as_of(day), grid)
    total = drawn.counts.sum(axis=1)
    assert abs(total.mean() - truly_unreported(steady, day)) < 3 * total.std() < total.mean() / 2
    assert (drawn.claims["accident_date"] <= day).all()
    assert (drawn.claims["report_date"] > day).all()


@pytest.mark.parametrize("name", MODELS)
def test_an_earlier_fit_values_a_later_date(steady, name):
    total = draw(name, steady.as_of(date(2019, 8, 31)), later=steady.as_of(END)).counts.sum(axis=1)
    assert abs(total.mean() - truly_unreported(steady, END)) < 3 * total.std()


@pytest.mark.parametrize("name", MODELS)
def test_the_seed_decides_the_draw(steady, name):
    first, again, other = (draw(name, steady.as_of(END), seed=seed).counts for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_origins_before_complete_from_do_not_feed_the_factors(steady, ledger_of):
    start = date(2016, 1, 1)
    kept = steady.claims.filter(steady.claims["report_date"] >= start)
    dates = kept["accident_date"].to_numpy(), kept["report_date"].to_numpy()
    # A calendar effect would take the slow-looking early years for a change of speed.
    told, untold, with_effects = (
        draw("odp", ledger_of(*dates, complete_from=day).as_of(END), calendar_effects=effects)
        .counts.sum(axis=1)
        .mean()
        for day, effects in ((start, False), (None, False), (start, True))
    )
    assert [told, with_effects] == pytest.approx([truly_unreported(steady, END)] * 2, rel=0.1)
    assert untold > 1.2 * told


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("claims", [1, 2, 5, 30])
def test_tiny_and_gappy_ledgers_give_modest_counts(ledger_of, name, claims):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        accident = np.datetime64("2015-01-01") + rng.integers(0, 1800, claims)
        snapshot = ledger_of(accident, accident + rng.integers(0, 380, claims)).as_of(END)
        for grid in (YEAR, MONTH):
            assert 0 <= draw(name, snapshot, grid).counts.sum(axis=1).mean() <= 2 * claims


def test_an_empty_latest_origin_is_noted(ledger_of):
    snapshot = ledger_of(["2018-03-01", "2019-03-01"], ["2019-02-01", "2019-04-01"]).as_of(END)
    assert "latest accident period" in count_model("odp").fit(Recipe(), snapshot, YEAR).notes[0]
