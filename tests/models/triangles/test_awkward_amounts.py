"""Negative books, links from zero, and selections that used to be refused or misread."""

import numpy as np
import pytest

from runoff.data_contracts.errors import SettingsError
from runoff.models.forecast import Simulation
from runoff.models.triangles.methods.catalogue import ON_ONE_TRIANGLE, estimate
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.study import Study
from runoff.models.triangles.triangle import Triangle


def result(triangle, name="chain-ladder", **options):
    return estimate(name, triangle, TriangleOptions(**options))


@pytest.mark.parametrize("name", ON_ONE_TRIANGLE)
def test_a_negative_book_is_the_mirror_image_of_a_positive_one(auto_bi, name):
    plain, mirrored = (
        Study.of(result(Triangle.of(sign * auto_bi.cumulative), name), Simulation(20))
        for sign in (1, -1)
    )
    assert mirrored.reserves == pytest.approx(-plain.reserves)
    assert mirrored.summary()["ultimate"] == pytest.approx(-plain.summary()["ultimate"])


def test_the_error_holds_where_links_start_from_zero():
    """Each origin pays its first 100 in its first or its second year, and then about 100 more."""
    rng, held = np.random.default_rng(0), []
    for _ in range(200):
        first = rng.gamma(100, 1, 9) * np.append(rng.random(7) < 0.5, [1, 1])
        second = first + rng.gamma(100, 1, 9) + 100 * (first == 0)
        cells = np.column_stack([first, np.append(second[:-1], np.nan)])
        projection = result(Triangle.of(cells)).projection
        miss = first[-1] + projection.means.sum() - second[-1]
        held.append(abs(miss) <= 1.645 * projection.errors.total)
    assert np.mean(held) > 0.85


def test_an_older_link_serves_only_where_every_recent_one_is_excluded(auto_bi):
    def first_factor(recent):
        return result(auto_bi, recent=recent, exclude=[(7, 1)]).pattern.factors[0]

    assert first_factor(1) == pytest.approx(7858 / 2405)
    assert first_factor(3) == pytest.approx((7858 + 8712) / (2405 + 2838))


def test_a_loss_ratio_may_be_a_percentage_and_a_bare_one_is_questioned(auto_bi):
    def reserve(exposure, loss_ratio):
        options = {"exposure": exposure, "loss_ratio": loss_ratio}
        return result(auto_bi, "bornhuetter-ferguson", **options).projection.means.sum()

    assert reserve(20_000, "80%") == reserve(20_000, 0.8) == pytest.approx(reserve(200, 80))
    with pytest.raises(SettingsError, match="Did you mean 80%"):
        reserve(20_000, 80)
