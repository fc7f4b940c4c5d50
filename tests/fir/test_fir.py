"""``st.fir`` against dense least squares, ``st.stls`` and the truth."""

import pickle
import tracemalloc

import control
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import butter, lfilter

import sysid_stls as st
from tests.core.dense import hankel

TAPS = np.array([1, 0.5, -0.3])


def past(u, taps):
    """Return rows [u[t], u[t - 1], ...]."""
    return hankel(u[::-1], taps)[::-1]


def record(rng, samples=200, input_noise=0.0, output_noise=0.1, taps=TAPS):
    u = rng.normal(size=samples)
    y = lfilter(taps, 1, u) + output_noise * rng.normal(size=samples)
    return u + input_noise * rng.normal(size=samples), y


def several(rng, input_noise=0.0):
    """Three inputs and two outputs, with noise 0.1 and 0.3."""
    u, taps = rng.normal(size=(150, 3)), rng.normal(size=(4, 2, 3))
    y = sum(np.pad(u, ((lag, 0), (0, 0)))[:150] @ tap.T for lag, tap in enumerate(taps))
    return u + input_noise * rng.normal(size=u.shape), y + [0.1, 0.3] * rng.normal(size=y.shape)


def test_exact_inputs_give_least_squares_with_a_noise_level_per_output(rng):
    u, y = several(rng)
    result, A = st.fir(u, y, 4), past(u, 4)
    X, squares = np.linalg.lstsq(A, y[3:])[:2]
    noise = np.sqrt(squares / (147 - 12))
    stderr = np.outer(np.sqrt(np.linalg.inv(A.T @ A).diagonal()), noise)
    assert_allclose(result.taps, X.reshape(4, 3, 2).swapaxes(1, 2), atol=1e-10)
    assert_allclose(result.stderr, stderr.reshape(4, 3, 2).swapaxes(1, 2))
    assert_allclose(result.output_noise, noise)
    assert_allclose(result.y_hat, np.vstack([y[:3], A @ X]), atol=1e-9)
    assert_array_equal(result.u_hat, u)


def test_stated_noise_may_be_taken_as_it_is(rng):
    u, y = record(rng)
    stated = st.fir(u, y, 3, output_noise=0.5, scale_covariance=False)
    assert_allclose(stated.covariance, 0.25 * np.linalg.inv(past(u, 3).T @ past(u, 3)))
    assert_allclose(stated.noise_factor, st.fir(u, y, 3).noise_factor / 0.5)
    assert_allclose(st.fir(u, y, 3, output_noise=0.5).stderr, st.fir(u, y, 3).stderr)


@pytest.mark.parametrize("gaps", [False, True])
def test_noisy_inputs_give_the_structured_solution(gaps, rng):
    noise = np.array([0.2, 0, 0.1])
    u, y = several(rng, noise)
    if gaps:
        u[[20, 90], [0, 1]] = y[[50, 51], [0, 1]] = np.nan
    result = st.fir(u, y, 4, input_noise=noise, output_noise=[0.1, 0.3])
    weights = np.r_[np.tile([25, np.inf, 100], 4), 100, 1 / 0.09]
    dense = st.stls(past(u, 4), y[3:], [st.Toeplitz(12, 3), st.Unstructured(2)], weights=weights)
    assert_allclose(result.taps, dense.X.reshape(4, 3, 2).swapaxes(1, 2), atol=1e-8)
    assert_allclose(result.stderr, dense.stderr.reshape(4, 3, 2).swapaxes(1, 2), rtol=1e-4)
    assert_allclose(past(result.u_hat, 4), dense.A_hat, atol=1e-7)
    assert_allclose(result.input_noise, dense.noise_factor * noise)


@pytest.mark.parametrize("taps", [3, 40])
@pytest.mark.parametrize("lost", [30, 1200])
def test_missing_outputs_are_as_dropped_rows(lost, taps, rng):
    u, y = record(rng, 4000)
    y[rng.choice(4000, lost, replace=False)] = np.nan
    result, A, b = st.fir(u, y, taps), past(u, taps), y[taps - 1 :]
    kept = np.isfinite(b)
    X, squares = np.linalg.lstsq(A[kept], b[kept])[:2]
    assert_allclose(result.taps, X, atol=1e-10)
    assert_allclose(result.noise_factor, np.sqrt(squares[0] / (kept.sum() - taps)))
    assert_allclose(result.y_hat[taps - 1 :], A @ X, atol=1e-8)


def test_a_long_filter_is_fitted_to_the_records_between_long_gaps(rng):
    u, y = record(rng, 600, 0.1)
    u[300:320] = y[100] = np.nan
    result = st.fir(u, y, 40, input_noise=0.1, output_noise=0.1)
    As, Bs = [past(u[:300], 40), past(u[320:], 40)], [y[39:300], y[359:]]
    dense = st.stls(As, Bs, [st.Toeplitz(40), st.Unstructured(1)], x0=result.taps + 0.01)
    assert_allclose(result.taps, dense.X, atol=1e-8)
    assert_allclose(result.stderr, dense.stderr, rtol=1e-4)
    assert_array_equal(np.isnan(result.u_hat), np.isnan(u))


def test_short_gaps_are_filled_unless_they_lie_at_an_end(rng):
    clean, y = record(rng, 400, output_noise=0.01)
    u = clean.copy()
    u[[0, 200, 399]] = y[[0, 200, 399]] = np.nan
    result = st.fir(u, y, 40)
    assert_array_equal(np.flatnonzero(np.isnan(result.u_hat)), [0, 399])
    assert_allclose(result.u_hat[200], clean[200], atol=0.08)


@pytest.mark.parametrize("input_noise", [0, 0.1])
def test_signals_that_are_all_zeros_determine_nothing(input_noise):
    with pytest.warns(st.IdentifiabilityWarning):
        result = st.fir(np.zeros(50), np.zeros(50), 3, input_noise=input_noise, output_noise=1)
    assert np.isinf(result.stderr).all()


@pytest.mark.parametrize("input_noise", [0, 0.1])
def test_a_gap_in_both_signals_stays_unknown(input_noise, rng):
    u, y = record(rng, input_noise=input_noise)
    u[80:100] = y[80:100] = np.nan
    result = st.fir(u, y, 3, input_noise=input_noise, output_noise=0.1)
    assert (np.abs(result.taps - TAPS) < 4 * result.stderr).all()
    assert np.isnan(result.y_hat[80:100]).all()
    assert np.isnan(result.u_hat[80:98]).all()


@pytest.mark.parametrize("input_noise", [0, 0.3])
def test_500_taps_on_100000_samples_never_form_the_matrix(input_noise, rng):
    taps = rng.normal(size=500) / 20
    u, y = record(rng, 100_000, input_noise, 0.3, taps)
    tracemalloc.start()
    result = st.fir(u, y, 500, input_noise=input_noise, output_noise=0.3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 500 * len(u) / 3
    assert_allclose(np.std((result.taps - taps) / result.stderr), 1, atol=0.15)
    assert_allclose(result.noise_factor, 1, atol=0.01)


@pytest.mark.parametrize("input_noise", [0, 1])
def test_intervals_cover_the_truth(input_noise, rng):
    taps, covered = 0.8 ** np.arange(12), []
    for _ in range(100):
        u, y = record(rng, 800, input_noise, 1, taps)
        result = st.fir(u, y, 12, input_noise=input_noise, output_noise=1, tol=1e-4)
        covered.append(np.abs(result.taps - taps) < 1.96 * result.stderr)
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.parametrize("input_noise", [0, 0.05])
def test_one_sine_cannot_determine_six_taps(input_noise, rng):
    u = np.sin(0.7 * np.arange(1000))
    y = lfilter(TAPS, 1, u) + 0.05 * rng.normal(size=1000)
    u += input_noise * rng.normal(size=1000)
    with pytest.warns(st.IdentifiabilityWarning, match="every tap"):
        result = st.fir(u, y, 6, input_noise=input_noise, output_noise=0.05)
    assert np.isinf(result.stderr).all()


@pytest.mark.parametrize("taps", [10, 40])
def test_a_band_of_mere_noise_leaves_that_input_s_taps_open(taps, rng):
    for _ in range(4):
        narrow, y = record(rng, 2000)
        narrow, wide = lfilter(*butter(8, 0.3), rng.normal(size=2000)), narrow
        u = np.column_stack([narrow, wide]) + 0.1 * rng.normal(size=(2000, 2))
        with pytest.warns(st.IdentifiabilityWarning, match="every tap"):
            result = st.fir(
                u, y + lfilter(TAPS, 1, narrow), taps, input_noise=0.1, output_noise=0.1
            )
        assert np.isinf(result.stderr[:, 0, 0]).all()
        assert result.iterations <= 20


def test_an_exact_input_with_a_faint_band_gives_least_squares(rng):
    u = lfilter(*butter(8, 0.1), rng.normal(size=1500))[500:]
    y = lfilter(TAPS, 1, u) + 1e-9 * rng.normal(size=1000)
    result, A = st.fir(u, y, 12), past(u, 12)
    X, squares = np.linalg.lstsq(A, y[11:], rcond=0)[:2]
    stderr = np.linalg.norm(np.linalg.pinv(A, 0), axis=1) * np.sqrt(squares[0] / (989 - 12))
    assert result.converged
    assert_allclose(result.taps, X, atol=1e-3 * stderr.min())
    assert_allclose(result.stderr, stderr, rtol=1e-3)


def test_a_silent_input_leaves_only_its_own_taps_open(rng):
    u, y = record(rng)
    with pytest.warns(st.IdentifiabilityWarning):
        result = st.fir(np.column_stack([u, 0 * u]), y, 3)
    assert_array_equal(np.isinf(result.stderr[:, 0]), [[False, True]] * 3)


@pytest.mark.parametrize("input_noise", [0, 0.1])
def test_noise_free_data_in_any_units_are_fitted_exactly(input_noise, rng):
    u, y = record(rng, output_noise=0)
    result = st.fir(1e-9 * u, 1e9 * y, 4, input_noise=1e-9 * input_noise, output_noise=1e8)
    assert result.converged
    assert_allclose(result.taps / 1e18, [*TAPS, 0], atol=1e-10)


@pytest.mark.parametrize("taps", [4, 36])
def test_an_offset_is_a_column_of_ones(taps, rng):
    u, y = several(rng)
    u, y = u + np.array([5, -30, 0]), y + np.array([100, 0])
    result, A = st.fir(u, y, taps, offset=True), np.c_[past(u, taps), np.ones(151 - taps)]
    X, squares = np.linalg.lstsq(A, y[taps - 1 :])[:2]
    variances = np.outer(np.linalg.inv(A.T @ A).diagonal(), squares / (len(A) - len(X)))
    assert_allclose(result.taps.swapaxes(1, 2).ravel(), X[:-1].ravel(), atol=1e-8)
    assert_allclose(result.stderr.swapaxes(1, 2).ravel() ** 2, variances[:-1].ravel(), rtol=1e-5)
    assert_allclose([result.offset, result.offset_stderr**2], [X[-1], variances[-1]], rtol=1e-5)
    assert_allclose(result.y_hat[taps - 1 :], A @ X, atol=1e-7)
    assert_array_equal(result.u_hat, u)


def test_an_offset_with_a_noisy_input_gives_the_structured_solution(rng):
    u, y = record(rng, input_noise=0.2)
    u[50] = y[80] = np.nan
    result = st.fir(u + 3, y - 9, 3, input_noise=0.2, output_noise=0.2, offset=True)
    structure = [st.Toeplitz(3), st.Exact(1), st.Unstructured(1)]
    dense = st.stls(np.c_[past(u + 3, 3), np.ones(198)], y[2:] - 9, structure)
    assert_allclose(np.r_[result.taps, result.offset], dense.X, atol=1e-7)
    assert_allclose(np.r_[result.stderr, result.offset_stderr], dense.stderr, rtol=1e-3)
    assert "offset = -12." in repr(result)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("level", [0, 100])
def test_only_an_offset_that_is_there_gets_a_warning(level, noise, rng):
    u, y = record(rng, output_noise=noise)
    u, y = u + level, y + level * TAPS.sum()
    assert st.fir(u, y, 3).offset == 0
    with pytest.warns(st.DataWarning, match="offset=True"):
        st.fir(u, y + 0.1 * (1 + level), 3)


def test_a_time_index_gives_the_period(rng):
    times = pd.date_range("2024-01-01", periods=200, freq="20ms")
    u, y = (pd.Series(signal, times) for signal in record(rng))
    assert st.fir(u, y.to_numpy(), 3).dt == st.transfer_function(u, y, 2, 0).dt == 0.02
    assert st.deconvolve(y, TAPS, output_noise=0.1).dt == 0.02
    assert st.fir(u, y, 3, dt=20).dt == 20
    for other, fault in (y.drop(times[7]), "uneven"), (y[::-1], "backwards"):
        with pytest.raises(st.InputError, match=fault):
            st.fir(other, other, 3)
    with pytest.raises(st.InputError, match="different pandas indices"):
        st.fir(u, y.shift(freq="20ms"), 3)


def test_the_system_gives_the_corrected_output(rng):
    for (u, y), dt in ((record(rng), None), (several(rng), 0.5)):
        result = pickle.loads(pickle.dumps(st.fir(u, y, 4, dt=dt)))
        assert result.system.dt == (dt or True)
        simulated = control.forced_response(result.system, U=u.T).outputs.T
        assert_allclose(simulated[3:], result.y_hat[3:], atol=1e-9)
        assert "4 taps" in repr(result)


def test_the_plot_shows_the_taps_against_time(rng):
    result = st.fir(*record(rng), 3, dt=0.5)
    ax = result.plot()
    assert_allclose(ax.containers[0][0].get_xydata().astype(float), np.c_[[0, 0.5, 1], result.taps])
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"taps": 0}, "at least 1"),
        ({"taps": 101}, "only 100 equations"),
        ({"taps": 500}, "only 0 equations"),
        ({"y": np.ones(199)}, "200 samples and y has 199"),
        ({"u": np.ones((2, 200))}, "transposed"),
        ({"u": np.full(200, np.nan)}, "only NaN"),
        ({"u": np.full(200, 1j)}, "complex"),
        ({"input_noise": 0.1}, "pass both"),
        ({"output_noise": 0}, "above 0"),
        ({"output_noise": [1, 2]}, "each of the 1 channels"),
        ({"scale_covariance": False}, "pass output_noise"),
        ({"y": np.full(200, 9e99)}, "other units"),
        ({"offset": 1.5}, "True or False"),
        ({"dt": 0}, "above 0"),
    ],
)
def test_bad_input_names_its_cause(changes, message, rng):
    u, y = record(rng)
    with pytest.raises(st.InputError, match=message):
        st.fir(**{"u": u, "y": y, "taps": 3} | changes)
