"""Error bars under coloured noise, against dense formulas and across estimators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import sysid_stls as st
from sysid_stls.core.kernel._colour import coloured_spread
from sysid_stls.core.kernel._cost import KernelCost
from sysid_stls.core.kernel._spectral import SpectralCost
from sysid_stls.core.kernel._structured_matrix import LaggedSignal, StructuredMatrix
from sysid_stls.optimize._objective import LocalModel
from sysid_stls.stats._covariance import Covariance
from sysid_stls.stats._residuals import coloured_gram


def slow(rng, shape, pole=0.8):
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=shape), axis=0)


def test_the_sandwich_is_the_literal_product(rng):
    J, S = rng.normal(size=(40, 3)), rng.normal(size=(2, 3))
    H, meat = J.T @ J - 5 * np.eye(3), J.T @ np.diag(rng.uniform(0.1, 1, 40)) @ J
    classical = Covariance.classical(LocalModel.from_gram(J.T @ J, np.zeros(3), np.copy))
    axes = classical.root
    found = classical.sandwich(40, axes.T @ H @ axes, axes.T @ meat @ axes).of(S)
    assert_allclose(found, S @ np.linalg.inv(H) @ meat @ np.linalg.inv(H) @ S.T)


def test_null_and_weak_directions_leave_only_what_rests_on_them_open():
    model = LocalModel(np.array([1.0, 1, 0]), np.eye(3), np.zeros(3), np.copy)
    covariance = Covariance.classical(model).sandwich(10_000, np.diag([0.5, 0.02]))
    assert_allclose(covariance.stderr(np.eye(3)), [2, np.inf, np.inf])


def test_the_coloured_gram_is_that_of_the_dense_covariance(rng):
    J, covariance = rng.normal(size=(200, 3)), toeplitz(0.8 ** np.arange(200))
    whitening = np.array([1, -0.8])[:, None, None] / 0.6
    chunks = np.array_split(J.T[:, :, None], 3, axis=1)
    assert_allclose(coloured_gram(chunks, whitening), J.T @ covariance @ J)


@pytest.mark.parametrize("taps", [4, 40], ids=["banded", "fft"])
def test_fir_with_gaps_has_the_sandwich_of_the_true_noise(taps, rng):
    u, y = slow(rng, 6000, 0.7), slow(rng, 6000, 0.6)
    y += u
    y[rng.random(6000) < 0.1] = np.nan
    kept = np.flatnonzero(np.isfinite(y))
    kept = kept[kept >= taps - 1]
    inverse = np.zeros((taps, 6000))
    inverse[:, kept] = np.linalg.pinv(u[kept[:, None] - np.arange(taps)])
    expected = np.linalg.norm(lfilter([0.8], [1, -0.6], inverse), axis=1)
    assert_allclose(st.fir(u, y, taps).stderr, expected, rtol=0.06)
    stated = st.fir(u, y, taps, output_noise=1, scale_covariance=False)
    assert_allclose(stated.stderr, np.linalg.norm(inverse, axis=1))


@pytest.mark.parametrize("input_variance", [0, 0.3])
def test_the_fft_gives_the_spread_that_differences_do(input_variance, rng):
    u, y = slow(rng, (602, 2)), slow(rng, (600, 2)) @ [[1, 0.5], [0, 2]]
    y[1:, 0] += y[:-1, 1]
    variances = np.tile([1.0, 3.0], (600, 1))
    variances[[50, 51, 300], [0, 0, 1]] = np.inf
    past = LaggedSignal(u, np.array([[input_variance, 0]]), 3, True)
    records = [StructuredMatrix((past, LaggedSignal(y, variances)))]
    kernel = np.vstack([0.3 * rng.normal(size=(6, 2)), [[1, 0.3], [-0.2, 1]]])
    fast, banded = (
        np.linalg.eigvalsh(coloured_spread(cost(records).evaluate(kernel)))
        for cost in (SpectralCost, KernelCost)
    )
    assert_allclose(fast, banded, rtol=0.03)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("input_noise", [0, 0.2])
@pytest.mark.parametrize("pole", [0, 0.8])
def test_identify_and_transfer_function_give_a_pole_one_error_bar(pole, input_noise, gaps, rng):
    u = rng.normal(size=2000)
    y = lfilter([0.2, 1], [1, -0.7], u) + 0.4 * slow(rng, 2000, pole)
    u += input_noise * rng.normal(size=2000)
    if gaps:
        y[rng.random(2000) < 0.05] = y[900:1000] = np.nan
    options = {"input_noise": input_noise, "output_noise": 0.4, "offset": True}
    state_space = st.identify(u, y, 1, **options)
    rational = st.transfer_function(u, y, 1, 1, **options)
    assert_allclose(rational.den_stderr[1], state_space.poles_stderr[0], rtol=0.05)


def test_the_bias_from_colour_and_a_noisy_input_is_in_the_error_bars(rng):
    """In so long a record the bias is many times the scatter, so it is the error bar's size."""
    u, taps = slow(rng, 30_000, 0.6), 0.5 ** np.arange(8)
    y = lfilter([1], [1, -0.5], u) + 0.5 * slow(rng, len(u), 0.9)
    u += 0.3 * rng.normal(size=len(u))
    options = {"input_noise": 0.3, "output_noise": 0.5}
    rational, fir = st.transfer_function(u, y, 1, 1, **options), st.fir(u, y, 8, **options)
    state_space = st.identify(u, y, 1, **options)
    scores = [
        (rational.num[0] - 1) / rational.num_stderr[0],
        (fir.taps[0] - taps[0]) / fir.stderr[0],
        (state_space.system.D.item() - 1) / state_space.step_response(1).stderr.item(),
    ]
    assert_allclose(np.abs(scores), 1.1, atol=0.85)
