"""Element-wise weights at their extremes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

import sysid_stls as st
from tests.core.dense import draw, hankel

TLS = [st.Unstructured(3)]


@pytest.fixture(params=[False, True], ids=["real", "complex"])
def data(request, rng):
    A = draw(rng, (40, 2), request.param)
    return np.column_stack([A, A @ [1, -2]]) + 0.1 * draw(rng, (40, 3), request.param)


def solve(data, structure=TLS, **options):
    return st.stls(data[:, :-1], data[:, -1], structure, **options)


def test_weights_take_the_shapes_of_std(data, rng):
    for std in 0.1, rng.uniform(0.1, 1, (40, 1)), rng.uniform(0.1, 1, (1, 3)):
        peer = st.ewtls(data[:, :2], data[:, 2], std=std)
        assert_allclose(solve(data, weights=std**-2).cost, peer.cost)


@pytest.mark.parametrize("mark", [0, np.nan])
@pytest.mark.parametrize("lost", [2, 3])
def test_rows_that_say_nothing_are_as_if_dropped_and_stay_unknown(data, lost, mark):
    weights = np.ones(data.shape)
    weights[:3, :lost] = mark
    result, dropped = solve(data, weights=weights), solve(data[3:])
    assert_allclose(result.X, dropped.X, rtol=1e-8)
    assert_allclose(result.noise_factor, dropped.noise_factor, rtol=1e-10)
    assert_allclose(result.stderr, dropped.stderr, rtol=1e-5)
    assert_array_equal(np.isnan(np.c_[result.A_hat, result.B_hat]), weights != 1)


def test_one_missing_entry_in_a_row_is_filled_in(data):
    data[5, 0] = np.nan
    result = solve(data)
    assert_allclose(result.A_hat[5, 0], (data[5, 2] - result.X[1] * data[5, 1]) / result.X[0])


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
@pytest.mark.parametrize("input_weight", [1, np.inf])
def test_a_long_gap_is_as_two_records_and_stays_unknown(unit, input_weight, rng):
    u = rng.normal(size=200)
    both = np.column_stack([u, lfilter([0.5, 1, 0.3], [1, -1.2, 0.5], u)])
    both = unit * (both + 0.05 * rng.normal(size=both.shape))
    options = {"structure": [st.Hankel(6, 2)], "weights": np.tile([input_weight, 1], 3) / unit**2}
    parts = [hankel(both[:80], 3), hankel(both[120:], 3)]
    apart = st.stls([p[:, :-1] for p in parts], [p[:, -1] for p in parts], **options)
    both[80:120] = np.nan
    result = solve(hankel(both, 3), **options)
    assert_allclose(result.X, apart.X, rtol=1e-7)
    assert_allclose(result.noise_factor, apart.noise_factor, rtol=1e-9)
    assert_allclose(result.stderr, apart.stderr, rtol=1e-4)
    assert_array_equal(np.isnan(result.A_hat[:, :2]), np.isnan(both[:-2]))


def test_a_signal_that_lacks_every_third_sample_is_found_without_a_start(rng):
    time = np.arange(200)
    clean = 5 + 0.99**time * np.cos(0.3 * time)
    signal = np.where(time % 3, clean + 0.05 * rng.normal(size=200), np.nan)
    result = solve(hankel(signal, 4), [st.Hankel(4)])
    assert_allclose(result.A_hat[:, 0], clean[:-3], atol=0.05)


@pytest.mark.parametrize("weight", [1e14, 1e32, 1e100, np.inf])
@pytest.mark.parametrize("method", ["lm", "bfgs", "nelder-mead"])
def test_an_exact_row_constrains_the_solution(weight, method, rng):
    A = rng.normal(size=(30, 2))
    data = np.column_stack([A, A @ [1, -2]]) + 0.1 * rng.normal(size=(30, 3))
    data[0] = 1, 1, -1
    weights = np.ones(data.shape)
    weights[0] = weight

    def cost(first):
        kernel = np.array([first, -1 - first, -1])
        return np.sum((data @ kernel) ** 2) / (kernel @ kernel)

    best = minimize_scalar(cost, (0.5, 1.5), tol=1e-12)
    result = solve(data, weights=weights, method=method)
    assert_allclose(result.X, [best.x, -1 - best.x], atol=1e-6)
    assert_allclose(result.noise_factor, np.sqrt(best.fun / 28), rtol=1e-8)
    assert abs(result.covariance.sum()) < 1e-9 * result.covariance[0, 0]


def test_exact_rows_may_fix_the_solution_or_rule_it_out(data):
    weights = np.ones(data.shape)
    weights[:2] = np.inf
    result = solve(data, weights=weights)
    assert_allclose(result.X, np.linalg.solve(data[:2, :2], data[:2, 2]))
    assert not result.stderr.any()
    with pytest.raises(st.InputError, match="'mvk' does not apply"):
        solve(data, weights=weights, method="mvk")
    weights[2] = np.inf
    with pytest.raises(st.InputError, match="No X satisfies all the rows"):
        solve(data, weights=weights)


def test_a_run_of_exact_samples_is_kept(rng):
    clean = 0.95 ** np.arange(60) * np.cos(0.4 * np.arange(60))
    weights = np.ones(60)
    weights[10:13] = np.inf
    data = hankel(clean + 0.02 * rng.normal(size=60) / weights, 3)
    result = solve(data, [st.Hankel(3)], weights=hankel(weights, 3))
    assert_array_equal(result.A_hat[10], data[10, :2])
    assert_allclose(result.A_hat @ result.X, result.B_hat, atol=1e-12)
    assert_allclose(result.A_hat[:, 0], clean[:-2], atol=0.02)


def test_wild_rows_with_tiny_weights_do_no_harm(data):
    weights = np.ones(data.shape)
    data[:3, :2], weights[:3] = 1e12 * data[:3, :2], 1e-40
    assert_allclose(solve(data, weights=weights).X, solve(data[3:]).X, rtol=1e-8)


def test_weights_over_24_decades_give_the_row_wise_minimum(rng):
    A = draw(rng, (40, 2), True)
    weights = 10 ** rng.uniform(-12, 12, (40, 3))
    data = np.column_stack([A, A @ [1, -2]]) + 1e-3 * draw(rng, (40, 3), True) / np.sqrt(weights)

    def cost(X):
        kernel = np.r_[X, -1]
        return np.sum(np.abs(data @ kernel) ** 2 / (np.abs(kernel) ** 2 / weights).sum(axis=1))

    result = solve(data, weights=weights)
    assert_allclose(result.cost, cost(result.X), rtol=1e-7)
    for step in 0.01 * result.stderr * np.array([[1, 0], [0, 1], [1j, 0], [0, 1j]]):
        assert min(cost(result.X + step), cost(result.X - step)) > cost(result.X)


def test_a_huge_weight_on_one_sample_is_as_exact(rng):
    data = hankel(0.9 ** np.arange(30) + 0.05 * rng.normal(size=30), 2)
    results = []
    for weight in (1e40, np.inf):
        weights = hankel(np.r_[weight, np.ones(29)], 2)
        results.append(solve(data, [st.Hankel(2)], weights=weights, x0=0.5))
    assert_allclose(results[0].X, results[1].X, rtol=1e-9)
    assert_allclose(results[0].stderr, results[1].stderr, rtol=1e-5)
