import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import sysid_stls as st
from tests.regression import literal


def solution(kernel):
    d = kernel.shape[1]
    return -kernel[:-d] @ np.linalg.inv(kernel[-d:])


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("d", [1, 3])
def test_tls_is_the_svd_solution(rng, kind, d):
    A, B, _, _ = literal.correlated_problem(rng, d=d, kind=kind, noise=0.05)
    left, gains, right = np.linalg.svd(np.hstack([A, B]), full_matrices=False)
    result = st.tls(A, B)
    assert (result.converged, result.iterations) == (True, 0)
    assert_allclose(result.X, solution(right[-d:].conj().T), rtol=1e-11)
    assert result.cost == pytest.approx((gains[-d:] ** 2).sum())
    assert_allclose(result.A_hat, (left[:, :3] * gains[:3]) @ right[:3, :3], atol=1e-12)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("d", [1, 2])
def test_gtls_solves_the_generalised_eigenproblem(rng, kind, d):
    A, B, cov, _ = literal.correlated_problem(rng, m=200, d=d, kind=kind, noise=0.02)
    data, cov = np.hstack([A, B]), cov[:3].mean(axis=0)
    values, vectors = scipy.linalg.eigh(data.conj().T @ data, cov.conj())
    result = st.gtls(A, B, cov)
    assert result.iterations == 0
    assert_allclose(result.X, solution(vectors[:, :d]), rtol=1e-9)
    assert result.cost == pytest.approx(values[:d].sum())


@pytest.mark.parametrize("smallest", [1e-8, 1e-12, 1e-16, 1e-24, 0])
@pytest.mark.parametrize("rotated", [False, True])
def test_gtls_with_an_ill_conditioned_covariance(rng, smallest, rotated):
    # With orthonormal U, the generalised singular vectors of U C M and S M are the columns of M⁻¹.
    mixing = np.eye(4)
    if rotated:
        mixing = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    variances = np.array([smallest, np.sqrt(smallest), 1, 1])
    data = np.linalg.qr(rng.standard_normal((60, 4)))[0] * [1, 2, 3, 0.05] @ mixing
    shear = np.eye(4)
    shear[:2, 2:] = [[1, -2], [3, 0.5]] if smallest == 0 else 0
    shear[2:, 2:] = [[1, 0.5], [-0.25, 1]]
    cov = (mixing @ shear).T * variances @ (mixing @ shear)
    data = data @ shear
    result = st.gtls(data[:, :3], data[:, 3:], cov)
    assert_allclose(result.X, solution(np.linalg.inv(mixing @ shear)[:, 3:]), atol=1e-12)
    assert result.cost == pytest.approx(0.05**2, rel=1e-11)


def test_an_exact_column_of_ones_is_centring(rng):
    A, B, _, _ = literal.correlated_problem(rng, noise=0.05)
    result = st.gtls(np.column_stack([A, np.ones(40)]), B, np.diag([1, 1, 1, 0, 1]))
    slopes = st.tls(A - A.mean(axis=0), B - B.mean()).X
    assert_allclose(result.X[:3], slopes, rtol=1e-11)
    assert_allclose(result.X[3], B.mean() - A.mean(axis=0) @ slopes, rtol=1e-10)
    assert_array_equal(result.A_hat[:, 3], 1)


def test_data_without_noise(rng):
    A, X = rng.standard_normal((20, 3)), rng.standard_normal((3, 2))
    for result in st.tls(A, A @ X), st.ewtls(A, A @ X, std=rng.uniform(0.1, 1, (20, 5))):
        assert result.converged
        assert_allclose(result.X, X, rtol=1e-12)
        assert result.stderr.max() < 1e-13


def test_problems_without_a_solution(rng):
    A, b = rng.standard_normal((20, 2)), rng.standard_normal(20)
    orthogonal = np.linalg.qr(rng.standard_normal((20, 3)))[0]
    for left, right in [
        ([[1, 0], [0, 0], [0, 0]], [1, 1, 0]),
        (A[:, [0, 1, 0]], b),
        (orthogonal[:, :2] * [2, 0.1], orthogonal[:, 2]),
    ]:
        with pytest.raises(st.InputError, match="no solution"):
            st.tls(left, right)
    with pytest.raises(st.InputError, match="no solution"):
        st.ewtls(A[:, [0, 1, 0]], b, std=rng.uniform(0.1, 1, (20, 4)))


@pytest.mark.parametrize("d", [1, 2])
def test_of_many_solutions_the_smallest_is_returned(rng, d):
    A = rng.standard_normal((20, 2))[:, [0, 1, 0]] * [1, 1, 2]
    B = A @ rng.standard_normal((3, d))
    with pytest.warns(st.IdentifiabilityWarning, match="do not determine"):
        result = st.tls(A, B)
    assert_allclose(result.X, np.linalg.pinv(A) @ B, rtol=1e-10)
    assert np.isinf(result.stderr[[0, 2]]).all()
    assert np.isfinite(result.stderr[1]).all()


def test_a_square_system_leaves_no_estimate_of_the_noise(rng):
    A, b = rng.standard_normal((3, 3)), rng.standard_normal(3)
    with pytest.warns(st.IdentifiabilityWarning, match="left over"):
        result = st.tls(A, b)
    assert_allclose(result.X, np.linalg.solve(A, b))
    assert np.isinf(result.stderr).all()
    assert np.isfinite(st.tls(A, b, scale_covariance=False).stderr).all()


def test_gtls_takes_one_covariance(rng):
    A, B, cov, _ = literal.correlated_problem(rng)
    with pytest.raises(st.InputError, match="use ewtls"):
        st.gtls(A, B, cov)


@pytest.mark.parametrize(
    "fit", [st.tls, st.fit_line, lambda A, B: st.stls(A, B, st.Unstructured(2))]
)
def test_pandas_rows_in_another_order_are_refused(fit, rng):
    x = pd.Series(rng.normal(size=20))
    y = 2 * x + 0.1 * rng.normal(size=20)
    with pytest.raises(st.InputError, match="different pandas indices"):
        fit(x, y.sort_values())
    assert_allclose(fit(x[::-1], y[::-1]).X, fit(x, y).X)
