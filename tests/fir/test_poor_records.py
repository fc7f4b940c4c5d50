"""``st.fir`` with a poor input, from rest, and on long records with gaps."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.optimize import minimize
from scipy.signal import butter, lfilter

import sysid_stls as st
from sysid_stls.frontends.fir._regression import LaggedRegression
from tests.fir.test_fir import TAPS, past, record

RESPONSE = lfilter([0, 1, 0.5], [1, -1.5, 0.7], np.eye(50)[0])


def slow_record(rng):
    u = lfilter(*butter(4, 0.3), rng.normal(size=700))[200:]
    y = lfilter(RESPONSE, 1, u)
    return u, y + 0.1 * y.std() * rng.normal(size=500)


def test_a_slow_input_warns_and_the_prior_recovers_the_taps(rng):
    u, y = slow_record(rng)
    with pytest.warns(st.IdentifiabilityWarning, match="too little power.*regularization"):
        st.fir(u, y, 50)
    result = st.fir(u, y, 50, regularization="auto")
    assert np.linalg.norm(result.taps - RESPONSE) < 0.1 * np.linalg.norm(RESPONSE)
    assert (np.abs(result.taps - RESPONSE) < 4 * result.stderr).all()
    assert "Regularised" in str(result)


def test_an_output_that_does_not_respond_warns_of_that(rng):
    with pytest.warns(st.IdentifiabilityWarning, match="responds too little"):
        st.fir(*rng.normal(size=(2, 500)), 50)


@pytest.mark.parametrize("truth", [RESPONSE[:20], 3 * 0.7 ** np.arange(20)], ids=["ringing", "lag"])
def test_the_prior_is_the_most_likely_one_and_gives_the_posterior(truth, rng):
    u, y = record(rng, 90, output_noise=0.5, taps=truth)
    A, b, lag = past(u, 20), y[19:], np.arange(20)

    def kernel(point):
        decay, (first, second) = np.exp(-lag * np.exp(point[1])), np.tanh([*point, 0][2:4])
        correlation = [1, first]
        for _ in lag[2:]:
            correlation.append(first * (1 - second) * correlation[-1] + second * correlation[-2])
        return np.exp(point[0]) * np.outer(decay, decay) * toeplitz(correlation)

    def deviance(point):
        covariance = A @ kernel(point) @ A.T + 0.25 * np.eye(len(b))
        return b @ np.linalg.solve(covariance, b) + np.linalg.slogdet(covariance)[1]

    bounds = [(-5, 9), (-5, 1), np.arctanh([-0.9, 1 - 1e-5]), np.arctanh([-0.999, 0.9])]
    simple = minimize(deviance, [1, -2, 1], bounds=bounds[:3])
    ringing = minimize(deviance, [*simple.x, 0], bounds=bounds)
    assert (simple.fun - ringing.fun > 6.63) == (truth[0] == 0)
    prior = kernel((ringing if truth[0] == 0 else simple).x)
    posterior = np.linalg.inv(A.T @ A / 0.25 + np.linalg.inv(prior))
    result = st.fir(u, y, 20, regularization="auto", output_noise=0.5, scale_covariance=False)
    taps = posterior @ A.T @ b / 0.25
    assert_allclose(result.taps, taps, atol=2e-3)
    rate = simple.x[1] - np.log(1.5)
    slower = minimize(deviance, simple.x, bounds=[bounds[0], (rate, rate), bounds[2]]).x
    cautious = np.linalg.inv(A.T @ A / 0.25 + np.linalg.inv(kernel(slower)))
    shift = cautious @ A.T @ b / 0.25 - taps
    assert_allclose(2 * result.stderr**2, (posterior + cautious).diagonal() + shift**2, rtol=0.02)


def test_the_priors_error_bars_hold_in_the_tail_of_a_delayed_lag(rng):
    truth, covered = np.r_[np.zeros(4), 0.8 ** np.arange(46)], []
    for _ in range(5):
        result = st.fir(*record(rng, 500, output_noise=0.15, taps=truth), 50, regularization="auto")
        covered.append(np.abs(result.taps - truth) < 1.96 * result.stderr)
    assert np.mean(covered) > 0.9


def test_the_prior_takes_several_inputs_in_any_units_with_gaps_and_an_offset(rng):
    (slow, y), fast = slow_record(rng), rng.normal(size=500)
    u, y = np.c_[1e6 * slow, fast + 3], y + lfilter(TAPS, 1, fast) - 20
    u[200, 0] = y[300] = np.nan
    result = st.fir(u, y, 50, regularization="auto", offset=True)
    truth = np.c_[RESPONSE / 1e6, np.pad(TAPS, (0, 47))]
    assert (np.linalg.norm(result.taps[:, 0] - truth, axis=0) < [1e-6, 0.3]).all()
    assert abs(result.offset + 20 + 3 * TAPS.sum()) < 4 * result.offset_stderr


@pytest.mark.parametrize(("level", "remedy"), [(1, "initial_state='zero'"), (0, "Leave it out")])
def test_the_prior_does_not_hide_a_constant_input(level, remedy, rng):
    u = np.full(100, level)
    y = lfilter(TAPS, 1, u) + 0.01 * rng.normal(size=100)
    with pytest.warns(st.IdentifiabilityWarning, match=f"prior's guess.*{remedy}"):
        st.fir(u, y, 10, regularization="auto")


def test_the_prior_refuses_noisy_inputs(rng):
    with pytest.raises(st.InputError, match="inputs as exact"):
        st.fir(*record(rng), 3, regularization="auto", input_noise=0.1, output_noise=0.1)


@pytest.mark.parametrize("u", [np.ones(120), np.eye(120)[0]], ids=["step", "pulse"])
def test_a_test_from_rest_is_least_squares_after_zeros(u, rng, tmp_path):
    y = lfilter(RESPONSE, 1, u) + 0.01 * rng.normal(size=120)
    with pytest.warns(st.IdentifiabilityWarning, match="initial_state=.zero"):
        st.fir(u, y, 50)
    st.fir(u, y, 50, initial_state="zero").save(tmp_path / "model.json")
    result, A = st.load(tmp_path / "model.json"), toeplitz(u, np.zeros(50))
    assert result.initial_state == "zero"
    assert_allclose(result.taps, np.linalg.lstsq(A, y)[0], atol=1e-10)
    assert_allclose(result.y_hat, A @ result.taps, atol=1e-10)


def test_the_zeros_before_a_noisy_input_are_exact(rng):
    u, y = record(rng, 60, 0.1)
    result = st.fir(u, y, 3, input_noise=0.1, output_noise=0.1, initial_state="zero")
    weights = np.c_[past(np.r_[np.inf, np.inf, np.ones(60)], 3), np.ones(60)]
    structure = [st.Toeplitz(3), st.Unstructured(1)]
    dense = st.stls(past(np.r_[0, 0, u], 3), y, structure, weights=weights)
    assert_allclose(result.taps, dense.X, atol=1e-8)


@pytest.mark.parametrize("autocovariance", [[1.0], [0.2, 0.5, 1, 0.5, 0.2]])
def test_the_normal_matrix_is_that_of_the_rows_in_use(autocovariance, rng):
    u, used = rng.normal(size=(60, 2)), (rng.random(60) < 0.7) & (np.arange(60) >= 4)
    A = np.c_[np.ones(56), past(u, 5)] * used[4:, None]
    half = autocovariance[len(autocovariance) // 2 :]
    expected = A.T @ toeplitz(np.pad(half, (0, 56 - len(half)))) @ A
    gram = LaggedRegression(u, used, 5, offset=True).gram(np.array(autocovariance))
    assert_allclose(np.tril(gram), np.tril(expected), atol=1e-10)


@pytest.mark.parametrize("taps", [20, 40])
def test_gaps_in_both_signals_of_a_long_record_take_little_memory(taps, rng):
    u, y = record(rng, 20_000)
    u[rng.random(len(u)) < 0.01] = y[rng.random(len(u)) < 0.01] = np.nan
    tracemalloc.start()
    result = st.fir(u, y, taps)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 120e6
    assert (np.abs(result.taps - np.pad(TAPS, (0, taps - 3))) < 4.5 * result.stderr).all()
