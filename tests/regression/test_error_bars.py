import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysid_stls as st
from tests.regression import literal


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("d", [1, 2])
def test_both_covariances_against_their_literal_formulas(rng, d, shared, kind):
    A, B, cov, _ = literal.correlated_problem(rng, m=100, d=d, kind=kind)
    if shared:
        cov[:] = cov.mean(axis=0)
    classical = st.ewtls(A, B, cov=cov, error_bars="classical", scale_covariance=False)
    variance = classical.cost / (97 * d)
    gram, noise = literal.gram_and_noise(classical.A_hat, cov, classical.X)
    assert classical.noise_factor == pytest.approx(np.sqrt(variance))
    assert_allclose(classical.covariance @ gram, np.eye(3 * d), atol=1e-9)
    inverse = np.linalg.inv(gram - variance * noise)
    corrected = st.ewtls(A, B, cov=cov, error_bars="corrected")
    assert_allclose(corrected.covariance, variance * inverse @ gram @ inverse, atol=1e-12)


@pytest.mark.parametrize(("noise", "expected"), [(0.02, "classical"), (0.2, "corrected")])
def test_auto_corrects_where_it_matters(rng, noise, expected):
    A, B, cov, _ = literal.correlated_problem(rng, m=200, noise=noise)
    chosen = st.ewtls(A, B, cov=cov, error_bars=expected)
    assert_allclose(st.ewtls(A, B, cov=cov).stderr, chosen.stderr, rtol=1e-12)


def coverage(rng, fit, std, runs=250):
    """Return the share of 95 % intervals that hold the truth, over the four entries of X."""
    A, X = rng.standard_normal((len(std), 4)), np.array([1, -0.5, 0.25, 0])
    hits = []
    for _ in range(runs):
        data = np.column_stack([A, A @ X]) + std * rng.standard_normal(std.shape)
        result = fit(data[:, :4], data[:, 4])
        hits.append(np.abs(result.X - X) < 1.96 * result.stderr)
    return np.mean(hits)


@pytest.mark.parametrize(("input_noise", "scale"), [(0, True), (0.1, False), (0.7, True)])
def test_ewtls_intervals_cover(rng, input_noise, scale):
    std = rng.uniform(0.5, 1.5, (400, 5)) * [*[input_noise] * 4, 0.3]
    options = {"std": 5 * std if scale else std, "scale_covariance": scale, "x0": "gtls"}
    assert 0.92 <= coverage(rng, lambda A, b: st.ewtls(A, b, **options), std) <= 0.98


def test_only_the_corrected_intervals_cover_when_the_noise_equals_the_signal(rng):
    std = np.ones((1000, 5))
    assert 0.92 <= coverage(rng, st.tls, std) <= 0.98
    assert coverage(rng, lambda A, b: st.tls(A, b, error_bars="classical"), std, 100) < 0.85


def test_dependent_exact_columns_leave_the_rest_determined(rng):
    x, group = rng.standard_normal(30), np.arange(30) % 2
    A = np.column_stack([x, np.ones(30), group, 1 - group, np.zeros(30)])
    b = 2 * x + group + 0.1 * rng.standard_normal(30)
    std = rng.uniform(0.05, 0.1, (30, 6)) * [1, 0, 0, 0, 0, 1]
    with pytest.warns(st.IdentifiabilityWarning, match="do not determine"):
        result = st.ewtls(A, b, std=std)
    reduced = st.ewtls(A[:, :3], b, std=std[:, [0, 1, 2, 5]])
    assert np.isinf(result.stderr[1:]).all()
    assert_allclose([result.X[0], result.stderr[0]], [reduced.X[0], reduced.stderr[0]], rtol=1e-8)
    assert_allclose(A @ result.X, A[:, :3] @ reduced.X, atol=1e-9)


@pytest.mark.parametrize("rows", [30, 3000])
def test_columns_that_differ_only_by_noise_get_a_warning(rng, rows):
    warned = 0
    for _ in range(60):
        data = rng.standard_normal((rows, 1)) + 0.1 * rng.standard_normal((rows, 3))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", st.IdentifiabilityWarning)
            result = st.tls(data[:, :2], data[:, 2])
        warned += bool(caught)
        assert result.stderr.min() > 0.1
    assert warned >= 50
