"""Penalties, correlated noise and affine structures, against dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import block_diag, toeplitz

import sysid_stls as st
from sysid_stls.core.methods._solve import METHODS, SUBOPTIMAL
from tests.core.dense import assert_local_minimum, draw, hankel, make_problem, random_problem

optimal_methods = pytest.mark.parametrize("method", [m for m in METHODS if m not in SUBOPTIMAL])
cases = pytest.mark.parametrize(("seed", "is_complex"), [(s, s % 2 == 1) for s in range(8)])
SMOOTH = np.array([[1.0, -1], [-1, 1]])


def generalised_cost(G, r, covariance):
    return np.vdot(r, np.linalg.solve(G @ covariance @ G.conj().T, r)).real


def banded_covariance(rng, size, is_complex=False):
    root = np.eye(size) + 0.3 * np.diag(draw(rng, size - 1, is_complex), -1)
    return root @ root.conj().T


@pytest.mark.parametrize(
    ("given", "form"), [(0.7, 0.7 * np.eye(2)), ([0, 3], np.diag([0, 3])), (SMOOTH, SMOOTH)]
)
def test_a_penalty_on_least_squares_is_ridge_regression(given, form, rng):
    A, B = rng.normal(size=(12, 2)), rng.normal(size=(12, 2))
    result = st.stls(A, B, [st.Exact(2), st.Unstructured(2)], regularization=given)
    inverse = np.linalg.inv(A.T @ A + form)
    X = inverse @ A.T @ B
    misfit = np.sum((A @ X - B) ** 2)
    variance = misfit / (2 * (12 - np.trace(A @ inverse @ A.T)))
    assert_allclose(result.X, X, atol=1e-10)
    assert_allclose(result.cost, misfit + np.trace(X.T @ form @ X))
    assert_allclose(result.covariance, variance * np.kron(inverse, np.eye(2)), atol=1e-12)


@optimal_methods
def test_every_method_takes_a_penalty(method, rng):
    problem, _ = make_problem(rng, [st.Hankel(3)], is_complex=True)
    form = np.array([[0.2, 0.1j], [-0.1j, 0.1]])
    result = problem.solve(method=method, regularization=form)
    assert_local_minimum(lambda X: problem.cost(X)[0] + np.vdot(X, form @ X).real, result, rng)


def test_a_penalty_solves_what_the_data_leave_open_but_does_not_hide_it(rng):
    A, b = rng.normal(size=(3, 5)), rng.normal(size=3)
    with pytest.warns(st.IdentifiabilityWarning):
        result = st.stls(A, b, [st.Exact(5), st.Unstructured(1)], regularization=2)
    assert_allclose(result.X, np.linalg.solve(A.T @ A + 2 * np.eye(5), A.T @ b))
    assert np.isinf(result.stderr).all()


@cases
def test_a_banded_covariance_matches_the_dense_formula(seed, is_complex):
    rng = np.random.default_rng(seed)
    problem, X = random_problem(rng, is_complex)
    G, r = problem.g_and_r(X)
    covariance = banded_covariance(rng, G.shape[1], is_complex)
    result = problem.at(
        X, noise_covariance=sparse.csr_array(covariance) if seed % 4 else covariance
    )
    correction = covariance @ G.conj().T @ np.linalg.solve(G @ covariance @ G.conj().T, r)
    assert_allclose(result.cost, generalised_cost(G, r, covariance), rtol=1e-9)
    corrected = problem.data - problem.spread(correction, 0)
    assert_allclose(np.hstack([result.A_hat, result.B_hat]), corrected, atol=1e-8)


@optimal_methods
def test_every_method_takes_an_autocovariance_with_weights_and_gaps(method, rng):
    problem, _ = make_problem(rng, [st.Toeplitz(2), st.Unstructured(1)], is_complex=True)
    lags = np.array([2, 0.6 + 0.3j, 0.1])
    covariance = block_diag(*(toeplitz(np.r_[lags, np.zeros(size - 3)]) for size in (15, 14)))
    variances = rng.uniform(0.5, 2, 29)
    variances[20] = 0
    covariance *= np.sqrt(np.outer(variances, variances))
    weights = 1 / np.where(variances > 0, variances, 1)
    weights[[4, 20]] = 0, np.inf

    def cost(X):
        G, r = problem.g_and_r(X)
        blind = np.linalg.svd(G[:, 4:5])[0][:, 1:].conj().T
        return generalised_cost(blind @ G, blind @ r, covariance)

    result = problem.solve(method=method, weights=problem.spread(weights, 1), noise_covariance=lags)
    assert_local_minimum(cost, result, rng)


def test_a_long_record_with_coloured_noise_is_fitted_with_the_right_noise_level(rng):
    noise = 0.1 * np.convolve(rng.normal(size=20001), [1, 0.8], "valid")
    data = hankel(np.cos(0.5 * np.arange(20000)) + noise, 3)
    result = st.stls(data[:, :2], data[:, 2], [st.Hankel(3)], noise_covariance=[1.64, 0.8])
    assert_allclose(result.noise_factor, 0.1, rtol=0.02)
    assert (np.abs(result.X - [-1, 2 * np.cos(0.5)]) < 4 * result.stderr).all()


@cases
def test_a_block_structure_stated_as_affine_has_the_same_cost(seed, is_complex):
    rng = np.random.default_rng(seed)
    problem, X = random_problem(rng, is_complex)
    variances = rng.uniform(0.5, 2, problem.pattern.max() + 1)
    basis = [sparse.coo_array(problem.pattern == i) for i in range(len(variances))]
    result = st.stls(
        problem.A, problem.B, st.Affine(basis), weights=1 / variances, x0=X, max_iter=0
    )
    cost, corrected = problem.cost(X, variances)
    assert_allclose(result.cost, cost, rtol=1e-9)
    assert_allclose(np.hstack([result.A_hat, result.B_hat]), corrected, atol=1e-8)


@optimal_methods
@pytest.mark.parametrize("is_complex", [False, True])
def test_every_method_takes_a_dense_affine_structure(method, is_complex, rng):
    basis, A = draw(rng, (15, 8, 3), is_complex), draw(rng, (8, 2), is_complex)
    data = np.column_stack([A, A @ [1, -2]]) + np.tensordot(0.02 * rng.normal(size=15), basis, 1)
    covariance = banded_covariance(rng, 15)

    def cost(X):
        return generalised_cost((basis @ np.r_[X, -1]).T, data @ np.r_[X, -1], covariance)

    result = st.stls(
        data[:, :2], data[:, 2], [st.Affine(basis)], noise_covariance=covariance, method=method
    )
    assert_local_minimum(cost, result, rng)


def test_mvk_takes_an_affine_structure_with_several_right_hand_sides(rng):
    problem, _ = make_problem(rng, [st.Toeplitz(2), st.Unstructured(2)], width=2, is_complex=True)
    basis = [problem.pattern == i for i in range(problem.pattern.max() + 1)]
    start = problem.solve().X + 0.01
    with pytest.warns(st.ConvergenceWarning):
        steps = [
            st.stls(problem.A, problem.B, structure, method="mvk", max_iter=1, x0=start).X
            for structure in (problem.structure, st.Affine(basis))
        ]
    assert_allclose(*steps, rtol=1e-9)


def test_affine_parameters_may_be_missing(rng):
    data = rng.normal(size=(10, 3))
    weights = np.r_[0, 0, 1, 0, np.ones(26)]
    result = st.stls(
        data[:, :2],
        data[:, 2],
        st.Affine(np.eye(30).reshape(30, 10, 3)),
        weights=weights,
        x0=[1, 1],
        max_iter=0,
    )
    assert_allclose(result.cost, np.sum((data[2:] @ [1, 1, -1]) ** 2) / 3)
    assert_allclose(result.noise_factor, np.sqrt(result.cost / 6))
    assert_array_equal(np.isnan(result.A_hat).sum(axis=1), [2] + [0] * 9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"regularization": -1}, "positive semidefinite"),
        ({"regularization": [[1, -1], [0, 1]]}, r"pass L.T @ L"),
        ({"regularization": np.eye(3)}, "regularization has shape"),
        ({"regularization": 1j}, "complex"),
        ({"noise_covariance": np.eye(7)}, "the 9 distinct noisy samples"),
        ({"noise_covariance": 0.5 ** np.arange(9)}, "belong in weights"),
        ({"noise_covariance": [1, 0.9]}, "not positive definite"),
        ({"noise_covariance": -np.eye(9)}, "not positive definite"),
        ({"noise_covariance": np.tri(9)}, "not symmetric"),
        ({"noise_covariance": np.zeros((9, 9))}, "0 noisy samples"),
        ({"structure": st.Affine(np.ones((9, 7, 2)))}, r"\[A B\] has shape \(7, 3\)"),
        ({"structure": st.Affine(np.ones((2, 7, 3)))}, "2 noisy samples"),
        ({"structure": st.Affine(np.ones((9, 7, 3))), "weights": [1, 1, 1]}, "each basis matrix"),
        ({"structure": [st.Affine(np.ones((9, 7, 2))), st.Exact(1)]}, "alone"),
        ({"scale_covariance": "no"}, "True or False"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    data = hankel(np.arange(9.0) ** 3, 3)
    with pytest.raises(st.InputError, match=message):
        st.stls(**{"A": data[:, :2], "B": data[:, 2], "structure": [st.Hankel(3)]} | changes)
