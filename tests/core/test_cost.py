"""The cost, its gradient and its factorisations, against the dense definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysid_stls as st
from sysid_stls.core.kernel._augmented import AugmentedSystem
from sysid_stls.core.kernel._cholesky import BandedCholesky
from sysid_stls.core.kernel._cost import KernelCost
from sysid_stls.core.kernel._parse import split_records
from sysid_stls.core.kernel._starts import kernel_of
from tests.core.dense import draw, hankel, random_problem

cases = pytest.mark.parametrize(("seed", "is_complex"), [(s, s % 2 == 1) for s in range(24)])


@cases
def test_cost_and_corrected_data_match_the_dense_formula(seed, is_complex):
    problem, X = random_problem(np.random.default_rng(seed), is_complex)
    cost, corrected = problem.cost(X)
    result = problem.at(X)
    assert_allclose(result.cost, cost, rtol=1e-9)
    assert_allclose(np.hstack([result.A_hat, result.B_hat]), corrected, atol=1e-8)
    assert_allclose(result.A_hat @ X, result.B_hat, atol=1e-9)


@cases
def test_weights_match_the_dense_formula(seed, is_complex):
    rng = np.random.default_rng(seed)
    problem, X = random_problem(rng, is_complex)
    variances = rng.uniform(0.1, 10, problem.pattern.max() + 1)
    result = problem.at(X, weights=problem.spread(1 / variances, 1))
    assert_allclose(result.cost, problem.cost(X, variances)[0], rtol=1e-9)


@cases
def test_missing_and_exact_entries_match_the_dense_optimality_conditions(seed, is_complex):
    rng = np.random.default_rng(seed)
    problem, X = random_problem(rng, is_complex)
    weights = rng.uniform(0.5, 2, problem.pattern.max() + 1)
    missing, exact = problem.pattern[2, -1], problem.pattern[-3, -1]
    weights[missing] = 0
    G, r = problem.g_and_r(X)
    free = np.ones(len(weights), bool)
    if np.linalg.matrix_rank(np.delete(G, exact, axis=1), tol=1e-2) == len(r):
        weights[exact], free[exact] = np.inf, False
    system = np.block([[np.diag(weights[free]), G[:, free].conj().T], [G[:, free], 0 * np.diag(r)]])
    correction = np.zeros(len(weights), G.dtype)
    correction[free] = np.linalg.solve(system, np.r_[np.zeros(free.sum()), r])[: free.sum()]
    corrected = problem.data - problem.spread(correction, 0)

    problem.data[problem.pattern == missing] = np.nan
    result = problem.at(X, weights=problem.spread(weights, 1))
    assert_allclose(result.cost, weights[free] @ np.abs(correction[free]) ** 2, rtol=1e-8)
    assert_allclose(np.hstack([result.A_hat, result.B_hat]), corrected, atol=1e-7)


@cases
def test_gradient_matches_finite_differences(seed, is_complex):
    rng = np.random.default_rng(seed)
    problem, X = random_problem(rng, is_complex)
    records = split_records(problem.data, None, problem.structure, problem.block_rows)
    gradient = KernelCost(records).evaluate(kernel_of(X)).gradient[: len(X)]
    change = 1e-6 * draw(rng, X.shape, is_complex)
    difference = (problem.cost(X + change)[0] - problem.cost(X - change)[0]) / 2
    assert_allclose(2 * np.vdot(gradient, change).real, difference, rtol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_settled_cholesky_agrees_with_the_augmented_system_on_long_records(seed):
    rng = np.random.default_rng(seed)
    problem, X = random_problem(rng, seed % 2 == 1, block_count=9001)
    record = split_records(problem.data, None, problem.structure, problem.block_rows)[0]
    factors = BandedCholesky(record, kernel_of(X)), AugmentedSystem(record, kernel_of(X))
    fast, careful = (factor.project(record) for factor in factors)
    assert_allclose(fast.cost, careful.cost, rtol=1e-10)
    assert_allclose(fast.multipliers, careful.multipliers, atol=1e-6)


def cosines(frequencies):
    poles = np.exp(-1e-4 + 2j * np.pi * np.array(frequencies))
    return np.r_[poles, poles.conj()]


def slow_problem(poles, samples, rng):
    """Return a Hankel problem, its true X, and the cost there by projection on the modes."""
    modes = poles ** np.arange(samples)[:, None]
    signal = modes.sum(axis=1).real + 0.1 * rng.normal(size=samples)
    residual = signal - modes @ np.linalg.lstsq(modes, signal)[0]
    data = hankel(signal, len(poles) + 1)
    arguments = data[:, :-1], data[:, -1], [st.Hankel(len(poles) + 1)]
    return arguments, -np.poly(poles).real[:0:-1], np.vdot(residual, residual).real


@pytest.mark.parametrize(
    "poles",
    [
        cosines([0.01, 0.02, 0.035]),
        cosines([0.005, 0.012, 0.02, 0.035]),
        np.array([0.999, 0.995, 0.99]),
    ],
)
def test_cost_stays_accurate_with_slow_poles(poles, rng):
    arguments, X, cost = slow_problem(poles, 5000, rng)
    assert_allclose(st.stls(*arguments, x0=X, max_iter=0).cost, cost, rtol=1e-4)


@pytest.mark.parametrize("poles", [cosines([0.01, 0.02, 0.035]), np.array([0.999, 0.995, 0.99])])
def test_slow_poles_converge_below_the_true_cost(poles, rng):
    arguments, X, cost = slow_problem(poles, 5000, rng)
    result = st.stls(*arguments, x0=X)
    assert result.converged
    assert 0.99 * cost < result.cost < cost


def test_a_model_that_coefficients_cannot_hold_warns(rng):
    arguments, X, _ = slow_problem(cosines(0.005 * np.arange(1, 7)), 20000, rng)
    with pytest.warns(st.SysidWarning) as caught:
        result = st.stls(*arguments, x0=X, max_iter=0)
    assert any(warning.category is st.AccuracyWarning for warning in caught)
    assert not result.converged
