from datetime import date
from types import SimpleNamespace

import numpy as np

from runoff.models.forecast import runaway_notes
from runoff.tasks.reports import charts


def notes_on(reserves):
    return runaway_notes(SimpleNamespace(total=SimpleNamespace(reserve=np.array(reserves))))


def test_a_mean_made_by_a_few_paths_is_called_unreliable():
    assert "mean is 1,099 and the median 100" in notes_on([100.0] * 99 + [100_000])[0]
    assert notes_on([50.0, 100, 400]) == notes_on([0.0, 0, 5]) == []


def test_a_year_end_is_labelled_with_its_own_year():
    axes = charts.figure()[1]
    axes.plot([date(2021, 12, 31), date(2022, 12, 31)], [1, 2])
    axes.axhline(0)
    charts.short_dates(axes)
    assert sorted(label.get_text() for label in axes.get_xticklabels()) == ["2021", "2022"]
