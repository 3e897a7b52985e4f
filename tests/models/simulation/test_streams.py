import numba
import numpy as np
import pytest
from scipy import stats

from runoff.models.simulation import streams
from runoff.models.simulation.streams import bits, draw, exp, log, uniform


@numba.njit
def sample(table, key, size):
    """A draw and two uniform numbers from each of many streams, keyed as paths are."""
    out = np.empty((3, size))
    for i in range(size):
        own = bits(key, i)
        out[0, i], out[1, i], out[2, i] = draw(table, own, 0), uniform(own, 1), uniform(own, 2)
    return out


KEY = streams.keys_of(0, "test", ["A"])[0]


@pytest.mark.parametrize(
    "law", [stats.gamma(0.05), stats.gamma(0.6), stats.gamma(40), stats.norm(), stats.lognorm(1)]
)
def test_draws_from_a_table_follow_their_distribution(law):
    drawn = sample(streams.quantile_table(law), KEY, 400_000)[0]
    assert stats.kstest(drawn, law.cdf).pvalue > 0.001
    assert drawn.mean() == pytest.approx(law.mean(), abs=4 * law.std() / 400_000**0.5)
    assert (drawn > law.isf(1e-3)).sum() == pytest.approx(400, abs=80)


def test_streams_are_uniform_and_unrelated_across_counters_and_paths():
    _, first, second = sample(streams.quantile_table(stats.norm()), KEY, 400_000)
    assert stats.kstest(first, "uniform").pvalue > 0.001
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.006
    assert abs(np.corrcoef(first[1:], first[:-1])[0, 1]) < 0.006


def test_keys_depend_on_seed_purpose_and_name():
    keys = [
        streams.keys_of(*each) for each in ((0, "a", ["7", "007"]), (1, "a", "7"), (0, "b", "7"))
    ]
    assert len(set(np.concatenate(keys))) == 4


def test_exp_and_log_agree_with_numpy():
    points = np.linspace(-600, 600, 501)
    assert [exp(x) for x in points] == pytest.approx(np.exp(points), rel=1e-10)
    assert [log(x) for x in np.exp(points)] == pytest.approx(points, abs=1e-10)
