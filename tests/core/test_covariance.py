"""Error bars, and the curvatures that they rest on."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysid_stls as st
from sysid_stls.core.kernel._cost import KernelCost
from sysid_stls.core.kernel._spectral import SpectralCost, SpectralEvaluation
from sysid_stls.core.kernel._structured_matrix import LaggedSignal, StructuredMatrix
from tests.core.dense import draw


@pytest.mark.parametrize("is_complex", [False, True])
def test_tls_at_high_noise_has_the_known_asymptotic_covariance(is_complex, rng):
    rows, x = 20000, np.array([1, -0.5])
    A = draw(rng, (rows, 2), is_complex)
    data = np.column_stack([A, A @ x]) + draw(rng, (rows, 3), is_complex)
    result = st.stls(data[:, :2], data[:, 2], [st.Unstructured(3)])
    # The large-sample covariance of TLS, for signal and noise of equal variance.
    expected = (1 + x @ x) * (np.eye(2) + np.linalg.inv(np.eye(2) + np.outer(x, x))) / rows
    assert_allclose(result.covariance, expected, atol=0.1 * expected.max())


@pytest.mark.parametrize("error_bars", ["auto", "classical", "corrected"])
@pytest.mark.parametrize("noise", [0.1, 0.5])
def test_the_error_bars_are_those_of_the_regression(noise, error_bars, rng):
    A = rng.normal(size=(500, 2))
    data = rng.normal(np.column_stack([A, A @ [1, -0.5]]), noise)
    A, b = data[:, :2], data[:, 2]
    result = st.stls(A, b, [st.Unstructured(3)], error_bars=error_bars)
    # One discounts the noise that it observes, the other what it expects: 500 against 498 parts.
    assert_allclose(result.stderr, st.tls(A, b, error_bars=error_bars).stderr, rtol=2e-3)


def test_scaling_is_the_callers_choice(rng):
    A, b = rng.normal(size=(30, 2)), rng.normal(size=30)
    arguments = A, b, [st.Exact(2), st.Unstructured(1)]
    stated = st.stls(*arguments, weights=[1, 1, 4], scale_covariance=False)
    scaled = st.stls(*arguments, weights=[1, 1, 4])
    assert_allclose(stated.covariance, np.linalg.inv(A.T @ A) / 4)
    assert_allclose(stated.noise_factor, 2 * np.sqrt(np.linalg.lstsq(A, b)[1][0] / 28))
    assert_allclose(scaled.stderr, stated.stderr * stated.noise_factor)


def test_no_spare_equation_leaves_only_stated_noise(rng):
    arguments = np.eye(2), [1, 2], [st.Exact(2), st.Unstructured(1)]
    with pytest.warns(st.IdentifiabilityWarning, match="No equation is left"):
        assert np.isinf(st.stls(*arguments).stderr).all()
    assert_allclose(st.stls(*arguments, scale_covariance=False).stderr, 1)


def test_a_column_of_pure_noise_does_not_pass_for_information(rng):
    A = rng.normal(size=(2000, 3)) * [1, 0, 0]
    data = np.column_stack([A, A[:, 0]]) + 0.1 * rng.normal(size=(2000, 4))
    with pytest.warns(st.IdentifiabilityWarning):
        result = st.stls(data[:, :3], data[:, 3], [st.Unstructured(4)])
    assert np.isinf(result.stderr[1:]).all()


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("inputs", "outputs", "rows"), [(1, 1, 41), (2, 2, 52), (3, 1, 1010)])
def test_the_fft_gives_what_the_banded_factors_and_differences_do(inputs, outputs, rows, gaps, rng):
    signals = []
    for channels, lags in ((inputs, 4), (outputs, 1)):
        variances = rng.uniform(0.5, 2, (1, channels)) * (np.arange(channels) < 2)
        if gaps:
            variances = np.repeat(variances, rows + lags - 1, axis=0)
            variances[[1, 9 + lags, -2], -1] = np.inf
        signals.append(
            LaggedSignal(rng.normal(size=(rows + lags - 1, channels)), variances, lags, True)
        )
    records = [StructuredMatrix(tuple(signals))]
    kernel = rng.normal(size=(4 * inputs + outputs, outputs))
    fast, banded = SpectralCost(records).evaluate(kernel), KernelCost(records).evaluate(kernel)
    assert isinstance(fast, SpectralEvaluation)
    assert_allclose(fast.cost, banded.cost, rtol=1e-10)
    assert_allclose(fast.corrected[0].dense(), banded.corrected[0].dense(), atol=1e-9)
    assert_allclose(fast.gradient, banded.gradient, atol=1e-9)
    gains = [np.sort(e.linearise(exact=True).singular_values) for e in (fast, banded)]
    assert_allclose(*gains, rtol=1e-9)
    axes = np.eye(len(gains[0]))
    found, expected = (e.hessian(axes, np.full(len(axes), 1e-4)) for e in (fast, banded))
    assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())
