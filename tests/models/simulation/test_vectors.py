import numpy as np
import pytest
from numba import njit

from runoff.models.simulation import vectors


@njit
def through_registers(values, bound):
    own, out = vectors.load(values, 1, 16), np.zeros((3, 16), np.float32)
    vectors.store(out, 0, vectors.rough_exp(own))
    vectors.store(out, 1, vectors.running_sums(own))
    vectors.store(out, 2, vectors.clip(2 * own + own * own, -0.5, 30))
    return out, vectors.count_below(own, bound), vectors.doubles(own)[3]


@pytest.mark.parametrize("seed", range(5))
def test_vectors_agree_with_numpy(seed):
    values = np.random.default_rng(seed).uniform(-20, 20, (2, 16)).astype(np.float32)
    own = values[1].astype(np.float64)
    (exps, sums, clipped), below, fourth = through_registers(values, own[5])
    assert exps == pytest.approx(np.exp(own), rel=2e-5)
    assert sums == pytest.approx(own.cumsum(), abs=1e-4)
    assert clipped == pytest.approx((2 * own + own**2).clip(-0.5, 30), abs=1e-4)
    assert (below, fourth) == ((own < own[5]).sum(), own[3])


def test_an_impossible_class_has_next_to_no_odds():
    exps = through_registers(np.full((2, 16), -np.inf, np.float32), 0.0)[0][0]
    assert ((exps > 0) & (exps < 1e-25)).all()
