"""One suite for every method, and each fixed-point step against the paper's dense formula."""

import warnings

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import sysid_stls as st
from sysid_stls.core.kernel._cost import KernelCost
from sysid_stls.core.kernel._parse import split_records
from sysid_stls.core.kernel._starts import kernel_of
from sysid_stls.core.methods._btls import btls_step
from sysid_stls.core.methods._fixed_point import iterate
from sysid_stls.core.methods._iqml1 import iqml1_step
from sysid_stls.core.methods._iqml2 import iqml2_step
from sysid_stls.core.methods._mvk import mvk_step
from sysid_stls.core.methods._risvd import risvd_step
from sysid_stls.core.methods._solve import METHODS, ONE_COLUMN, SUBOPTIMAL
from tests.core.dense import assert_local_minimum, draw, hankel, make_problem

every_method = pytest.mark.parametrize("method", METHODS)
optimal_methods = pytest.mark.parametrize("method", [m for m in METHODS if m not in SUBOPTIMAL])
both_fields = pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
BENCHMARK = [5, 4, 3, 2, 1], [6, 5, 4, 3, 2], [st.Toeplitz(2)]
MIXED = [st.Exact(1), st.Toeplitz(2)]


@optimal_methods
def test_analytic_benchmark(method):
    result = st.stls(*BENCHMARK, method=method)
    assert result.converged is True
    assert abs(1 / result.X[0] - 0.7602263542172) < (1e-13 if method == "mvk" else 1e-7)
    assert_allclose(result.cost, 0.68746201863956, rtol=1e-12)


@pytest.mark.parametrize("method", SUBOPTIMAL)
def test_classical_iqml_stays_suboptimal_and_says_so(method):
    result = st.stls(*BENCHMARK, method=method)
    assert result.converged
    assert "suboptimal" in result.message
    assert 0.68746201863956 + 1e-6 < result.cost < 0.7


@optimal_methods
@both_fields
def test_reaches_a_minimum_of_the_weighted_dense_cost(method, is_complex, rng):
    problem, _ = make_problem(rng, MIXED, is_complex=is_complex, block_rows=2)
    variances = rng.uniform(0.5, 2, problem.pattern.max() + 1)
    result = problem.solve(method=method, weights=problem.spread(1 / variances, 1))
    assert result.converged
    assert_local_minimum(lambda X: problem.cost(X, variances)[0], result, rng)


@optimal_methods
def test_missing_samples_give_the_answer_of_a_vanishing_weight(method, rng):
    problem, _ = make_problem(rng, [st.Hankel(3)])
    variances = np.ones(problem.pattern.max() + 1)
    variances[7] = 1e9
    nearly = problem.solve(weights=problem.spread(1 / variances, 1))
    problem.data[problem.pattern == 7] = np.nan
    assert_allclose(problem.solve(method=method).X, nearly.X, atol=1e-6)


@every_method
def test_several_right_hand_sides_are_solved_or_refused(method, rng):
    problem, _ = make_problem(rng, [st.Toeplitz(2), st.Unstructured(2)], width=2)
    if method in ONE_COLUMN:
        with pytest.raises(st.InputError, match="one right-hand side only"):
            problem.solve(method=method)
    else:
        assert_local_minimum(lambda X: problem.cost(X)[0], problem.solve(method=method), rng)


@every_method
def test_noise_free_data_are_fitted_exactly(method):
    data = hankel(0.9 ** np.arange(30) + 0.5 ** np.arange(30), 3)
    result = st.stls(data[:, :2], data[:, 2], [st.Hankel(3)], method=method)
    assert result.converged
    assert_allclose(result.X, [-0.45, 1.4], atol=1e-10)


@every_method
def test_the_scale_of_the_data_does_not_matter(method):
    A, B, structure = BENCHMARK
    tiny = st.stls(np.multiply(A, 1e-30), np.multiply(B, 1e-30), structure, method=method)
    assert_allclose(tiny.X, st.stls(*BENCHMARK, method=method).X, rtol=1e-7)


@every_method
def test_running_out_of_iterations_warns(method):
    with pytest.warns(st.ConvergenceWarning, match="max_iter=1 "):
        result = st.stls(*BENCHMARK, method=method, x0=3, max_iter=1)
    assert not result.converged
    assert result.iterations == 1


@optimal_methods
def test_on_pure_noise_convergence_is_claimed_only_where_the_cost_is_flat(method):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        problem, _ = make_problem(rng, [st.Hankel(3)], noise=1, block_count=10)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", st.SysidWarning)
            result = problem.solve(method=method, max_iter=60)
        assert result.converged != any(w.category is st.ConvergenceWarning for w in caught)
        assert_allclose(result.cost, problem.cost(result.X)[0], rtol=1e-8)
        if result.converged:
            for step in 1e-5 * np.eye(2)[:, :, None]:
                rise = problem.cost(result.X + step)[0] - problem.cost(result.X - step)[0]
                assert abs(rise) < 1e-9 * result.cost


def objective_of(problem):
    return KernelCost(split_records(problem.data, None, problem.structure, problem.block_rows))


def solution(kernel, width=1):
    kernel = kernel.reshape(-1, width)
    return -kernel[:-width] @ np.linalg.inv(kernel[-width:])


def dense_forms(problem, X):
    """Return M and D, from the basis matrices of the structure."""
    G, r = problem.g_and_r(X)
    inverse, eye = np.linalg.inv(G @ G.conj().T), np.eye(problem.width)
    S = np.kron(problem.data, eye)
    H = np.array(
        [(inverse @ r).conj() @ np.kron(problem.pattern == i, eye) for i in range(len(G.T))]
    )
    return S.conj().T @ inverse @ S, H.conj().T @ H


@both_fields
def test_steps_for_one_right_hand_side_are_the_papers(is_complex, rng):
    problem, X = make_problem(rng, [st.Hankel(2), st.Toeplitz(2)], is_complex=is_complex, noise=0.3)
    M, D = dense_forms(problem, X)
    expected = {
        iqml1_step: kernel_of(np.linalg.solve(M[:-1, :-1], M[:-1, -1:])),
        iqml2_step: np.linalg.eigh(M)[1][:, 0],
        risvd_step: np.linalg.solve(M, D @ kernel_of(X)),
        btls_step: scipy.linalg.eigh(M, D)[1][:, 0],
    }
    evaluation = objective_of(problem).evaluate(3 * kernel_of(X))
    for step, kernel in expected.items():
        assert_allclose(solution(step(evaluation)), solution(kernel), rtol=1e-8)


@both_fields
@pytest.mark.parametrize("width", [1, 2])
def test_mvk_step_is_the_papers_in_any_basis_of_the_kernel(width, is_complex, rng):
    structure = [st.Toeplitz(2), st.Hankel(4, 2)]
    problem, X = make_problem(rng, structure, width=width, is_complex=is_complex, noise=0.3)
    rows = np.subtract(*dense_forms(problem, X))[: X.size]
    expected = np.linalg.solve(rows[:, : X.size], rows[:, X.size :] @ np.eye(width).ravel())
    kernel = kernel_of(X) @ draw(rng, (width, width), is_complex)
    found = mvk_step(objective_of(problem).evaluate(kernel))
    assert_allclose(solution(found, width).ravel(), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda at: at.point[::-1] * [[1], [2]], "cycles between 2 points"),
        (lambda at: at.point, "stalled"),
        (lambda at: at.point * np.inf, "diverged"),
    ],
)
def test_a_map_that_fails_is_named_and_its_best_point_returned(step, message, rng):
    objective = objective_of(make_problem(rng, [st.Hankel(2)])[0])
    start = objective.normalise(np.array([[5.0], [1.0]]))
    found, _ = iterate(step, objective, start, tol=1e-10, max_iter=50, optimal=True)
    assert not found.converged
    assert message in found.message
    assert found.cost <= objective.evaluate(start).cost
