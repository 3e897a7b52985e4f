from datetime import date

from runoff.tasks.reports import charts


def test_a_year_end_is_labelled_with_its_own_year():
    axes = charts.figure()[1]
    axes.plot([date(2021, 12, 31), date(2022, 12, 31)], [1, 2])
    axes.axhline(0)
    charts.short_dates(axes)
    assert sorted(label.get_text() for label in axes.get_xticklabels()) == ["2021", "2022"]
