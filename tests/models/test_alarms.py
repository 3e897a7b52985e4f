from datetime import date
from types import SimpleNamespace

import numpy as np
import polars as pl

from runoff.models.development.run_off import cut_off_notes
from runoff.models.forecast import UNRELIABLE, Simulation, runaway_notes, yardstick_notes
from runoff.tasks.reports import charts


def notes_on(reserves):
    return runaway_notes(SimpleNamespace(total=SimpleNamespace(reserve=np.array(reserves))))


def test_a_mean_made_by_a_few_paths_is_called_unreliable():
    assert "mean is 1,099 and the median 100" in notes_on([100.0] * 99 + [100_000])[0]
    assert notes_on([50.0, 100, 400]) == notes_on([0.0, 0, 5]) == []


def test_a_mean_that_one_path_lifts_is_called_doubtful():
    assert "from 100 to 140" in notes_on([8100.0] + [100] * 199)[0]
    assert notes_on([8100.0] + [100] * 9999) == []
    assert notes_on(np.random.default_rng(0).lognormal(0, 0.5, 100)) == []


def test_a_reserve_far_above_both_yardsticks_is_called_doubtful():
    forecast = SimpleNamespace(total=SimpleNamespace(reserve=np.array([1400.0])))
    assert "14 times the chain ladder" in yardstick_notes(forecast, 100, None)[0]
    assert "7 times the case reserves" in yardstick_notes(forecast, 100, 200)[0]
    assert yardstick_notes(forecast, 100, 400) == yardstick_notes(forecast, 0, None) == []


def test_a_model_in_which_many_claims_never_close_is_called_unreliable():
    def note(still_open):
        total = SimpleNamespace(open_claims=np.array([still_open]))
        forecast = SimpleNamespace(total=total, claims=pl.DataFrame({"reserve_mean": [1.0] * 400}))
        return cut_off_notes(None, forecast, Simulation())[0]

    assert note(30).startswith(UNRELIABLE) and note(10).startswith("On average 10.0")


def test_a_year_end_is_labelled_with_its_own_year():
    axes = charts.figure()[1]
    axes.plot([date(2021, 12, 31), date(2022, 12, 31)], [1, 2])
    axes.axhline(0)
    charts.short_dates(axes)
    assert sorted(label.get_text() for label in axes.get_xticklabels()) == ["2021", "2022"]
