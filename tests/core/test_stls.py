"""``st.stls`` against closed forms, and on bad input."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import sysid_stls as st
from tests.core.dense import draw, hankel, random_problem


@pytest.fixture(params=[False, True], ids=["real", "complex"])
def regression(request, rng):
    A = draw(rng, (40, 3), request.param)
    B = A @ draw(rng, (3, 2), request.param) + 0.2 * draw(rng, (40, 2), request.param)
    return A, B, np.ones((3, 2))


def tls(A, B):
    kernel = np.linalg.svd(np.hstack([A, B]))[2][A.shape[1] :].conj().T
    return -kernel[: A.shape[1]] @ np.linalg.inv(kernel[A.shape[1] :])


def without(columns, matrix):
    return matrix - columns @ np.linalg.lstsq(columns, matrix)[0]


def test_least_squares_with_its_covariance(regression):
    A, B, start = regression
    result = st.stls(A, B, [st.Exact(3), st.Unstructured(2)], x0=start)
    X, squares = np.linalg.lstsq(A, B)[:2]
    assert_allclose(result.X, X, atol=1e-9)
    covariance = squares.sum() / (80 - 6) * np.kron(np.linalg.inv(A.conj().T @ A), np.eye(2))
    assert_allclose(result.covariance, covariance, atol=1e-12)
    assert_array_equal(result.A_hat, A)


def test_total_least_squares(regression):
    A, B, start = regression
    assert_allclose(st.stls(A, B, [st.Unstructured(5)], x0=start).X, tls(A, B), atol=1e-8)


def test_data_least_squares(regression):
    A, B, start = regression
    b = B[:, :1]
    direction = np.linalg.svd(without(b, A))[2][-1].conj()
    X = direction * np.vdot(b, b) / np.vdot(b, A @ direction)
    result = st.stls(A, b[:, 0], [st.Unstructured(3), st.Exact(1)], x0=start[:, 0])
    assert_allclose(result.X, X, atol=1e-8)


def test_mixed_least_squares_and_total_least_squares(regression):
    A, B, start = regression
    noisy, exact = A[:, :2], A[:, 2:]
    top = tls(without(exact, noisy), without(exact, B))
    X = np.vstack([top, np.linalg.lstsq(exact, B - noisy @ top)[0]])
    structure = [st.Unstructured(2), st.Exact(1), st.Unstructured(2)]
    assert_allclose(st.stls(A, B, structure, x0=start).X, X, atol=1e-8)


def test_analytic_benchmark():
    result = st.stls([5, 4, 3, 2, 1], [6, 5, 4, 3, 2], [st.Toeplitz(2)])
    assert result.converged
    assert_allclose(1 / result.X, 0.7602263542172, rtol=1e-10)
    assert_allclose(result.cost, 0.68746201863956, rtol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_solution_is_a_local_minimum_of_the_dense_cost(seed):
    rng = np.random.default_rng(seed)
    problem, X = random_problem(rng, seed % 2 == 1)
    consistent = problem.cost(X)[1]
    problem.data = consistent + 0.05 * (problem.data - consistent)
    result = st.stls(problem.A, problem.B, problem.structure, block_rows=problem.block_rows)
    assert result.converged
    assert_allclose(problem.cost(result.X)[0], result.cost, rtol=1e-8)
    change = 1e-5 * draw(rng, X.shape, seed % 2 == 1)
    assert min(problem.cost(result.X + change)[0], problem.cost(result.X - change)[0]) > result.cost


def noisy_record(rng, samples):
    u = rng.normal(size=samples)
    both = np.column_stack([u, lfilter([0.5, 1], [1, -0.7], u)])
    data = hankel(both + 0.1 * rng.normal(size=both.shape), 2)
    return data[:, :-1], data[:, -1]


def test_records_share_one_solution_and_add_their_costs(rng):
    As, Bs = zip(*(noisy_record(rng, samples) for samples in (50, 20000, 700)), strict=True)
    result = st.stls(list(As), list(Bs), [st.Hankel(4, 2)])
    assert result.converged
    assert (np.abs(result.X - [1, 0.7, 0.5]) < 4 * result.stderr).all()
    parts = [
        st.stls(A, B, [st.Hankel(4, 2)], x0=result.X, max_iter=0)
        for A, B in zip(As, Bs, strict=True)
    ]
    assert_allclose(result.cost, sum(part.cost for part in parts), rtol=1e-12)
    assert_allclose(result.A_hat[2], parts[2].A_hat, atol=1e-12)


def test_noise_free_data_converge_to_zero_cost():
    data = hankel(0.9 ** np.arange(30) + 0.5 ** np.arange(30), 3)
    result = st.stls(data[:, :2], data[:, 2], [st.Hankel(3)], x0=[-0.4, 1.3])
    assert result.converged
    assert_allclose(result.X, [-0.45, 1.4], atol=1e-12)


def test_units_of_exact_columns_do_not_matter(rng):
    A, b, units = rng.normal(size=(30, 3)), rng.normal(size=30), np.array([1e-9, 1, 1e9])
    result = st.stls(A * units, b, [st.Exact(3), st.Unstructured(1)])
    assert_allclose(result.X * units, np.linalg.lstsq(A, b)[0], rtol=1e-9)


@pytest.mark.parametrize("kind", [np.int32, np.float32, np.float64])
def test_inputs_of_any_type_stay_unchanged_and_results_are_frozen(kind):
    A, B = np.array([6, 5, 4, 3, 2], kind), np.array([5, 4, 3, 2, 1], kind)
    result = pickle.loads(pickle.dumps(st.stls(A, B, [st.Hankel(2)])))
    assert_allclose(result.X, 0.7602263542172, rtol=1e-10)
    assert_array_equal(A, [6, 5, 4, 3, 2])
    assert A.flags.writeable
    assert not result.X.flags.writeable
    assert "0.760226" in repr(result)


def test_running_out_of_iterations_warns(rng):
    with pytest.warns(st.ConvergenceWarning, match="max_iter"):
        result = st.stls(*noisy_record(rng, 100), [st.Hankel(4, 2)], x0=[0, 0, 0], max_iter=1)
    assert not result.converged


def test_dependent_columns_get_infinite_error_bars(rng):
    A = rng.normal(size=(30, 2))[:, [0, 1, 1]]
    with pytest.warns(st.IdentifiabilityWarning):
        result = st.stls(A, rng.normal(size=30), [st.Exact(3), st.Unstructured(1)])
    assert_array_equal(np.isinf(result.stderr), [False, True, True])


GOOD = hankel(np.arange(9.0) ** 3, 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"structure": [st.Toeplitz(3)]}, r"does not have the structure Toeplitz.*entry \[0, 1\]"),
        ({"structure": [st.Hankel(2)]}, "covers 2 columns"),
        ({"structure": ["hankel"]}, "pass a list of"),
        ({"structure": [st.Exact(3)]}, "0 noisy samples"),
        ({"B": GOOD[1:, 2]}, "7 rows and B has 6"),
        ({"A": GOOD[:, :2].T}, "transpose"),
        ({"B": np.full(7, np.inf)}, "B has an infinity"),
        ({"A": GOOD[:1, :2], "B": GOOD[:1, 2]}, "add rows"),
        ({"block_rows": 2}, "multiple of block_rows"),
        ({"method": "lmm"}, "Did you mean 'lm'"),
        ({"maxiter": 3}, "Did you mean 'max_iter'"),
        ({"x0": [1, 2, 3]}, "x0 has shape"),
        ({"x0": [1, [2, 3]]}, "x0 is not a rectangular"),
        ({"A": 1e99 * GOOD[:, :2]}, "other units"),
        ({"weights": [1, 2, 3]}, "weights does not have the structure"),
        ({"weights": [-1, -1, -1]}, "negative"),
        (
            {"A": [[1, 0], [0, 0], [0, 0]], "B": [1, 0, 1], "structure": [st.Unstructured(3)]},
            "no solution",
        ),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    arguments = {"A": GOOD[:, :2], "B": GOOD[:, 2], "structure": [st.Hankel(3)]} | changes
    with pytest.raises(st.InputError, match=message):
        st.stls(**arguments)
