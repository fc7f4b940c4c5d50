import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import sysid_stls as st
from tests.regression import literal

DOUBTFUL = pytest.mark.filterwarnings("ignore::sysid_stls.IdentifiabilityWarning")


def uncorrelated_problem(rng, m=40, n=2, d=1):
    A, X = rng.standard_normal((m, n)), rng.standard_normal((n, d))
    std = rng.uniform(0.02, 0.2, (m, n + d))
    data = np.hstack([A, A @ X]) + std * rng.standard_normal(std.shape)
    return data[:, :n], data[:, n:], std


@pytest.mark.parametrize("method", ["fixed-point", "lm"])
@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize(("d", "rank"), [(1, 4), (1, 2), (2, 5), (3, 4)])
def test_the_result_is_a_stationary_point_of_the_literal_cost(rng, method, kind, d, rank):
    A, B, cov, _ = literal.correlated_problem(rng, d=d, kind=kind, rank=rank)
    result = st.ewtls(A, B, cov=cov, method=method)
    cost, corrections = literal.corrections(A, B, cov, result.X)
    assert result.converged
    assert result.cost == pytest.approx(cost, rel=1e-10)
    assert_allclose(np.hstack([result.A_hat - A, result.B_hat - B]), corrections, atol=1e-11)
    assert_allclose(result.A_hat @ result.X, result.B_hat, atol=1e-12)
    step = 1e-3 * result.stderr * literal.normal(rng, result.X.shape, kind)
    up, down = (literal.cost(A, B, cov, result.X + sign * step) - cost for sign in (1, -1))
    assert up > 0
    assert down == pytest.approx(up, rel=1e-3)


@pytest.mark.parametrize("d", [1, 2])
def test_the_default_takes_the_papers_steps(rng, d):
    A, B, cov, X = literal.correlated_problem(rng, d=d)
    with pytest.warns(st.ConvergenceWarning, match="max_iter=2"):
        result = st.ewtls(A, B, cov=cov, x0=X, max_iter=2)
    assert not result.converged
    assert result.iterations == 2
    expected = literal.paper_step(A, B, cov, literal.paper_step(A, B, cov, X))
    assert_allclose(result.X, expected, rtol=1e-10)


@DOUBTFUL
def test_the_safeguard_takes_over_where_the_papers_step_climbs(rng):
    A, B, std = uncorrelated_problem(rng)
    cov = literal.diagonal(std)
    starts = [
        start
        for start in 2 * rng.standard_normal((20, 2, 1))
        if literal.cost(A, B, cov, literal.paper_step(A, B, cov, start))
        > literal.cost(A, B, cov, start)
    ]
    assert starts
    for start in starts:
        result = st.ewtls(A, B, std=std, x0=start)
        assert "Levenberg-Marquardt" in result.message
        assert result.converged
        assert result.cost < literal.cost(A, B, cov, start)
        for step in 1e-4 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]):
            assert literal.cost(A, B, cov, result.X[:, 0] * (1 + step)) > result.cost


def test_the_named_starts(rng):
    A, B, std = uncorrelated_problem(rng)
    gtls = st.gtls(A, B, np.diag((std**2).mean(axis=0))).X
    wls = np.linalg.lstsq(A / std[:, 2:], B / std[:, 2:])[0]
    for name, expected in [("gtls", gtls), ("wls", wls)]:
        start = st.ewtls(A, B, std=std, x0=name, max_iter=0)
        assert not start.converged
        assert_allclose(start.X, expected, rtol=1e-11)
        assert_allclose(st.ewtls(A, B, std=std, x0=name).X, st.ewtls(A, B, std=std).X, rtol=1e-9)


@pytest.mark.parametrize("d", [1, 2])
def test_it_agrees_with_the_structured_solver(rng, d):
    A, B, std = uncorrelated_problem(rng, d=d)
    std[::3, 0] = 0
    with np.errstate(divide="ignore"):
        expected = st.stls(A, B, [st.Unstructured(2 + d)], weights=std**-2.0)
    result = st.ewtls(A, B, std=std)
    assert_allclose(result.X, expected.X, rtol=1e-8)
    assert result.noise_factor == pytest.approx(expected.noise_factor, rel=1e-10)
    assert_array_equal(result.A_hat[::3, 0], A[::3, 0])
    assert_allclose(st.ewtls(A, B, cov=literal.diagonal(std)).X, result.X, rtol=1e-10)


def test_exact_regressors_give_weighted_least_squares(rng):
    A, B, std = uncorrelated_problem(rng, d=2)
    std[:, :2] = 0
    result = st.ewtls(A, B, std=std, scale_covariance=False)
    for column in range(2):
        weighted = np.column_stack([A, B[:, column]]) / std[:, [2 + column]]
        inverse = np.linalg.pinv(weighted[:, :2])
        assert_allclose(result.X[:, column], inverse @ weighted[:, 2], rtol=1e-10)
        assert_allclose(result.stderr[:, column], np.linalg.norm(inverse, axis=1), rtol=1e-9)
    assert_array_equal(result.A_hat, A)


def test_an_exact_right_hand_side(rng):
    A, B, std = uncorrelated_problem(rng)
    std[:, 2] = 0
    result = st.ewtls(A, B, std=std)
    swapped = st.ewtls(np.hstack([A[:, :1], B]), A[:, 1], std=std[:, [0, 2, 1]]).X
    assert_allclose(result.X[:, 0], np.array([-swapped[0], 1]) / swapped[1], rtol=1e-9)
    assert_array_equal(result.B_hat, B)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("d", [1, 2])
def test_exact_rows_are_the_limit_of_precise_ones(rng, d, kind):
    A, B, cov, _ = literal.correlated_problem(rng, d=d, kind=kind)
    factors = np.ones((len(A), 1, 1))
    factors[[3, 7]] = 1e-12
    limit = st.ewtls(A, B, cov=cov * factors, error_bars="classical")
    result = st.ewtls(A, B, cov=cov * (factors == 1), error_bars="classical")
    assert_allclose(A[[3, 7]] @ result.X, B[[3, 7]], atol=1e-13)
    assert_array_equal(result.A_hat[[3, 7]], A[[3, 7]])
    assert_allclose(result.X, limit.X, rtol=1e-8)
    assert_allclose(result.stderr, limit.stderr, rtol=1e-5)
    assert result.noise_factor == pytest.approx(limit.noise_factor)


def test_exact_rows_that_fix_x_repeat_or_contradict(rng):
    A, B, std = uncorrelated_problem(rng)
    std[:3] = 0
    with pytest.raises(st.InputError, match="contradict"):
        st.ewtls(A, B, std=std)
    A[2], B[2] = A[0] + A[1], B[0] + B[1]
    result = st.ewtls(A, B, std=std)
    assert_allclose(result.X, np.linalg.solve(A[:2], B[:2]))
    assert result.converged
    assert not result.stderr.any()


def test_rows_of_zeros_need_no_noise(rng):
    A, B, _ = uncorrelated_problem(rng)
    B = A @ [[1.0], [2.0]] * rng.normal(1, 0.01, B.shape)
    A[0], B[0] = 0, 0
    std = np.abs(np.hstack([A, B]))
    assert_allclose(st.ewtls(A, B, std=std).X, st.ewtls(A[1:], B[1:], std=std[1:]).X, rtol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_units_row_scales_and_row_order_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    A, B, std = uncorrelated_problem(rng, d=1 + seed % 2)
    units = 10 ** rng.uniform(-30, 30, std.shape[1])
    factors = units * 10 ** rng.uniform(-6, 6, (len(A), 1))
    order = rng.permutation(len(A))
    data = (np.hstack([A, B]) * factors)[order]
    result = st.ewtls(data[:, :2], data[:, 2:], std=1e3 * (std * factors)[order])
    expected, back = st.ewtls(A, B, std=std), units[:2, None] / units[2:]
    assert_allclose(result.X * back, expected.X, rtol=1e-8)
    assert_allclose(result.stderr * back, expected.stderr, rtol=1e-7)
    assert result.noise_factor == pytest.approx(1e-3 * expected.noise_factor)


def test_a_nearly_exact_column_of_b(rng):
    A, B, std = uncorrelated_problem(rng, d=2)
    B[:, 0] = A @ [1.0, 2.0] + 1e-9 * rng.standard_normal(len(A))
    std[:, :3] = 0, 0, 1e-9
    result = st.ewtls(A, B, std=std)
    assert result.converged
    assert_allclose(result.X[:, 0], np.linalg.lstsq(A, B[:, 0])[0], atol=1e-13)
    assert_allclose(result.X[:, 1], st.ewtls(A, B[:, 1], std=std[:, [0, 1, 3]]).X, atol=1e-5)


@DOUBTFUL
def test_the_search_finds_minima_that_the_papers_start_misses():
    missed = 0
    for seed in range(15):
        rng = np.random.default_rng(seed)
        A, std = rng.standard_normal((10, 2)), 10 ** rng.uniform(-1.5, 0.5, (10, 3))
        data = np.column_stack([A, A @ [1, -1]]) + std * rng.standard_normal(std.shape)
        kernels = rng.standard_normal((3, 20_000))
        lowest = ((data @ kernels) ** 2 / (std**2 @ kernels**2)).sum(axis=0).min()
        assert st.ewtls(data[:, :2], data[:, 2], std=std).cost <= lowest
        missed += st.ewtls(data[:, :2], data[:, 2], std=std, x0="gtls").cost > lowest
    assert missed


def test_relative_errors_against_the_constrained_problem(rng):
    A = rng.uniform(0.1, 1, (6, 2))
    data = np.column_stack([A, A @ [0.5, 2]]) * rng.normal(1, 0.02, (6, 3))

    def equations(v):
        return (data * (1 + v[2:].reshape(6, 3))) @ [*v[:2], -1]

    expected = scipy.optimize.minimize(
        lambda v: v[2:] @ v[2:],
        np.r_[0.5, 2, np.zeros(18)],
        constraints={"type": "eq", "fun": equations},
        tol=1e-15,
    )
    result = st.ewtls(data[:, :2], data[:, 2], std=np.abs(data))
    assert result.cost == pytest.approx(expected.fun, rel=1e-7)
    assert_allclose(result.X, expected.x[:2], rtol=1e-5)


def test_noise_below_rounding_is_reported(rng):
    A, B, std = uncorrelated_problem(rng)
    std[0] = 1e-18
    with pytest.warns(st.SysidWarning) as caught:
        assert not st.ewtls(A, B, std=std).converged
    assert st.AccuracyWarning in [warning.category for warning in caught]


def test_the_result_is_frozen_repeatable_and_apart_from_the_input(rng):
    A, B, std = uncorrelated_problem(rng)
    before = [array.copy() for array in (A, B, std)]
    result = st.ewtls(A, B[:, 0], std=std)
    assert (result.X.shape, result.B_hat.shape, result.stderr.shape) == ((2,), (40,), (2,))
    assert not result.A_hat.flags.writeable
    assert_array_equal(pickle.loads(pickle.dumps(result)).X, st.ewtls(A, B[:, 0], std=std).X)
    for array, copy in zip((A, B, std), before, strict=True):
        assert_array_equal(array, copy)
        assert array.flags.writeable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either std"),
        ({"std": 1, "cov": np.eye(3)}, "not both"),
        ({"std": np.ones(40)}, r"for each row, \(40, 1\)"),
        ({"std": [1, -1, 1]}, r"negative at \[1\]"),
        ({"std": [1, np.nan, 1]}, "NaN"),
        ({"std": 0}, "Every entry is declared exact"),
        ({"std": 1e-200}, "other units"),
        ({"cov": np.ones(3)}, "np.diag"),
        ({"cov": -np.eye(3)}, "negative variance"),
        ({"cov": np.triu(np.ones((3, 3)))}, "not symmetric"),
        ({"cov": 1 - np.eye(3)}, "variance is 0"),
        ({"cov": [np.eye(3)] * 39 + [1.9 * np.eye(3) - 0.9]}, r"cov\[39\] is not positive"),
        ({"cov": np.eye(3) + 0j}, "complex"),
        ({"std": 1, "x0": [1, 2, 3]}, "x0 has shape"),
        ({"std": 1, "x0": [1j, 2]}, "x0 is complex"),
        ({"std": 1, "x0": "tls"}, "'gtls', 'wls'"),
        ({"std": [1, 0, 0], "x0": [0, 1]}, "another x0"),
        ({"std": 1, "method": "newton"}, "fixed-point"),
        ({"std": 1, "error_bars": True}, "classical"),
        ({"std": 1, "scale_covariance": "no"}, "True or False"),
    ],
)
def test_bad_options(rng, options, message):
    A, B, _ = uncorrelated_problem(rng)
    with pytest.raises(st.InputError, match=message):
        st.ewtls(A, B, **options)


def test_bad_data(rng):
    A, B, std = uncorrelated_problem(rng, d=2)
    with pytest.raises(st.InputError, match="40 rows and B has 39"):
        st.ewtls(A, B[1:], std=1)
    with pytest.raises(st.InputError, match="fewer equations"):
        st.ewtls(A[:1], B[:1], std=1)
    with pytest.raises(st.InputError, match="follows exactly"):
        st.ewtls(A, 2 * A[:, 0], std=[0, 1, 0])
    std[5, :3] = 0
    with pytest.raises(st.InputError, match="Row 5 has 1 independent"):
        st.ewtls(A, B, std=std)


@pytest.mark.parametrize("noise", ["shared", "uncorrelated", "correlated"])
def test_the_fast_sums_over_many_blocks_agree_with_the_general_case(rng, noise):
    A, B, cov, _ = literal.correlated_problem(rng, m=20_000, n=2, noise=0.2)
    cov = {"shared": cov[:9].mean(axis=0), "uncorrelated": cov * np.eye(3)}.get(noise, cov)
    fast, general = st.ewtls(A, B, cov=cov), st.ewtls(A + 0j, B, cov=cov)
    assert_allclose(fast.X, general.X, rtol=1e-8)
    assert_allclose(fast.covariance, general.covariance, rtol=1e-6)
    assert_allclose(fast.A_hat, general.A_hat, atol=1e-7)
