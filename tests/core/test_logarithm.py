import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from sysid_stls.linalg._logarithm import logarithm

pytestmark = pytest.mark.filterwarnings("error")


def test_the_logarithm_undoes_the_exponential(rng):
    for size in rng.integers(1, 12, 40):
        log = rng.normal(size=(size, size))
        log *= 10 ** rng.uniform(-4, 0) * 3 / np.abs(np.linalg.eigvals(log)).max()
        units = 10 ** rng.uniform(-4, 4, size)
        found = logarithm(units[:, None] * scipy.linalg.expm(log) / units)
        assert_allclose(found * units / units[:, None], log, atol=1e-9 * np.abs(log).max())


def test_a_jordan_block_has_its_known_logarithm():
    a = 1e-3
    expected = [[np.log(a), 1 / a, -0.5 / a**2], [0, np.log(a), 1 / a], [0, 0, np.log(a)]]
    assert_allclose(logarithm(a * np.eye(3) + np.eye(3, k=1)), expected, rtol=1e-12)
