"""``st.deconvolve`` against dense formulas and ``st.stls``."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import convolution_matrix
from scipy.signal import lfilter

import sysid_stls as st

RESPONSE = np.array([1, 0.9, 0.5, -0.2])


def matrix(mode, size):
    if mode == "causal":
        return lfilter(RESPONSE, 1, np.eye(size), axis=0)
    return convolution_matrix(RESPONSE, size, mode)


@pytest.mark.parametrize("differences", [0, 1, 2])
@pytest.mark.parametrize("mode", ["causal", "same", "full"])
def test_a_known_response_gives_the_dense_penalised_solution(mode, differences, rng):
    H, D = matrix(mode, 150) / 0.5, np.diff(np.eye(150), differences, axis=0)
    y = rng.normal(size=len(H))
    y[70] = np.nan
    options = {"mode": mode, "differences": differences, "output_noise": 0.5}
    result = st.deconvolve(y, RESPONSE, regularization=3, **options)
    assert_allclose(result.y_hat, 0.5 * H @ result.u, atol=1e-12)
    H, b = np.delete(H, 70, axis=0), np.delete(y, 70) / 0.5
    inverse = np.linalg.inv(H.T @ H + 3 * D.T @ D)
    u = inverse @ H.T @ b
    level = np.sqrt(np.sum((H @ u - b) ** 2) / (len(b) - np.trace(H @ inverse @ H.T)))
    assert_allclose(result.u, u, atol=1e-10)
    assert_allclose(result.cost, np.sum((H @ u - b) ** 2) + 3 * np.sum((D @ u) ** 2))
    assert_allclose(result.stderr, level * np.sqrt(inverse.diagonal()), rtol=1e-4)


def test_a_noisy_response_gives_the_structured_solution(rng):
    y = np.convolve(rng.normal(size=12), RESPONSE) + 0.02 * rng.normal(size=15)
    measured = RESPONSE + 0.02 * rng.normal(size=4)
    noises = {"response_noise": 0.02, "output_noise": 0.02}
    result = st.deconvolve(y, measured, mode="full", regularization=0, **noises)
    weights = np.c_[np.where(convolution_matrix(np.ones(4), 12), 2500, np.inf), np.full(15, 2500)]
    structure = [st.Toeplitz(12), st.Unstructured(1)]
    dense = st.stls(convolution_matrix(measured, 12), y, structure, weights=weights)
    assert_allclose(result.u, dense.X, atol=1e-6)
    assert_allclose(result.impulse_response, dense.A_hat[:4, 0], atol=1e-6)
    assert_allclose(result.noise_factor, dense.noise_factor, rtol=1e-6)
    jacobian = np.vstack([np.c_[dense.A_hat, convolution_matrix(dense.X, 4)], np.eye(16)[12:]])
    variances = np.linalg.inv(jacobian.T @ jacobian).diagonal()[:12]
    assert_allclose(result.stderr, result.output_noise * np.sqrt(variances), rtol=1e-5)


def test_an_output_of_pure_noise_does_not_prove_that_the_input_is_zero(rng):
    result = st.deconvolve(0.9 * rng.normal(size=100), RESPONSE, output_noise=1)
    assert result.stderr.min() > 0.05


@pytest.mark.parametrize("output_noise", [None, 0.3])
def test_the_chosen_penalty_is_the_ratio_of_noise_to_roughness(output_noise, rng):
    u = np.cumsum(0.1 * rng.normal(size=5000))
    y = lfilter(RESPONSE, 1, u) + 0.3 * rng.normal(size=5000)
    result = st.deconvolve(y, RESPONSE, differences=1, output_noise=output_noise)
    assert_allclose(result.regularization, 100 if output_noise else 9, rtol=0.15)
    assert_allclose(result.output_noise, 0.3, rtol=0.04)
    assert 0.92 < np.mean(np.abs(result.u - u) < 1.96 * result.stderr) < 0.98


def test_a_long_record_does_not_inflate_a_noisy_response(rng):
    u = np.sin(np.arange(3000) / 5)
    y = np.convolve(u, RESPONSE) + 0.02 * rng.normal(size=3003)
    measured = RESPONSE + 0.03 * rng.normal(size=4)
    noises = {"response_noise": 0.03, "output_noise": 0.02}
    result = st.deconvolve(y, measured, mode="full", differences=2, **noises)
    assert np.abs(result.impulse_response - measured).max() < 0.1
    assert np.mean(np.abs(result.u - u) < 3 * result.stderr) > 0.99


def test_samples_behind_a_delay_are_not_determined(rng):
    with pytest.warns(st.IdentifiabilityWarning, match="2 input samples"):
        result = st.deconvolve(rng.normal(size=30), [0, 0, 1, 0.5], regularization=1)
    assert_array_equal(np.isinf(result.stderr), np.arange(30) >= 28)


@pytest.mark.parametrize("regularization", [0, None])
def test_noise_that_looks_like_input_gets_no_error_bars(regularization, rng):
    with pytest.warns(st.IdentifiabilityWarning, match="cannot tell the noise"):
        result = st.deconvolve(rng.normal(size=50), [1.0], regularization=regularization)
    assert np.isinf(result.stderr).all()


def test_the_plot_shows_the_input(rng):
    result = st.deconvolve(rng.normal(size=100), RESPONSE, regularization=1)
    ax = result.plot()
    assert_array_equal(ax.lines[0].get_ydata(), result.u)
    assert "100 samples" in repr(result)
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"impulse_response": [0.5, 1], "regularization": 0}, "does not determine the input"),
        ({"impulse_response": [0, 1], "regularization": 0}, "does not determine the input"),
        ({"impulse_response": [0, 0]}, "all zeros"),
        ({"impulse_response": np.ones(101), "mode": "full"}, "too few"),
        ({"y": np.ones((100, 2))}, "one channel"),
        ({"mode": "ful"}, "Did you mean 'full'"),
        ({"differences": 3}, "0, 1 or 2"),
        ({"regularization": -1}, "at least 0"),
        ({"response_noise": 0.1}, "pass both"),
    ],
)
def test_bad_input_names_its_cause(changes, message, rng):
    with pytest.raises(st.InputError, match=message):
        st.deconvolve(**{"y": rng.normal(size=100), "impulse_response": RESPONSE} | changes)


def test_overstated_noise_gets_a_warning(rng):
    y = lfilter(RESPONSE, 1, np.sin(np.arange(300) / 10)) + 0.05 * rng.normal(size=300)
    assert_allclose(
        st.deconvolve(y, RESPONSE, differences=2, output_noise=0.07).output_noise, 0.05, rtol=0.1
    )
    with pytest.warns(st.DataWarning, match="Lower output_noise"):
        st.deconvolve(y, RESPONSE, differences=2, output_noise=1)
