"""With the default method, `stls` reaches the front-ends' minima, for any number of columns."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import sysid_stls as st


def windows(signal, lags):
    signal = signal.reshape(len(signal), -1)
    rows = sliding_window_view(signal, lags, axis=0).transpose(0, 2, 1)
    return rows.reshape(len(rows), -1)


def cosines(frequencies, samples, rng, noise=0.1):
    phases = 2 * np.pi * (np.outer(np.arange(samples), frequencies) + rng.random(len(frequencies)))
    clean = np.cos(phases).sum(axis=1)
    return clean, clean + noise * rng.normal(size=samples)


def solve(data, rank, structure, **options):
    result = st.stls(data[:, :rank], data[:, rank:], structure, **options)
    scale = np.abs(result.X).sum(axis=0).max() * np.nanmax(np.abs(data))
    assert_allclose(result.A_hat @ result.X, result.B_hat, atol=1e-9 * scale)
    assert result.converged
    return result, np.hstack([result.A_hat, result.B_hat])


@pytest.mark.parametrize("seed", range(3))
def test_two_slow_cosines(seed):
    clean, y = cosines([0.01, 0.025], 1000, np.random.default_rng(seed))
    result, _ = solve(windows(y, 5), 4, [st.Hankel(5)])
    assert result.cost == pytest.approx(st.damped_modes(y, 4).cost, rel=1e-6)
    assert result.cost < np.sum((y - clean) ** 2)


def test_sixteen_cosines(rng):
    clean, y = cosines(np.linspace(0.02, 0.47, 16), 2000, rng)
    result, _ = solve(windows(y, 33), 32, [st.Hankel(33)])
    assert 0.9 < result.cost / np.sum((y - clean) ** 2) < 1


def test_poles_that_coefficients_cannot_hold(rng):
    frequencies = 0.004 * np.arange(1, 9)
    clean, y = cosines(frequencies, 2000, rng)
    with pytest.warns(st.AccuracyWarning, match="X is too ill-conditioned"):
        result, fitted = solve(windows(y, 17), 16, [st.Hankel(17)])
    assert 0.9 < result.cost / np.sum((y - clean) ** 2) < 1
    assert np.abs(fitted - windows(clean, 17)).max() < 0.1
    truth = -np.poly(np.exp(2j * np.pi * np.r_[frequencies, -frequencies])).real[:0:-1]
    assert 0.01 < np.abs((result.X[:, 0] - truth) / result.stderr[:, 0]).max() < 4


@pytest.mark.filterwarnings("ignore::sysid_stls.SysidWarning")
def test_rank_100_from_300_samples(rng):
    clean, y = cosines(np.linspace(0.01, 0.49, 50), 300, rng)
    result, _ = solve(windows(y, 101), 100, [st.Hankel(101)])
    assert result.cost < 0.5 * np.sum((y - clean) ** 2)  # 100 of 300 degrees of freedom are left


def test_an_offset_and_uneven_weights(rng):
    clean, y = cosines([0.01, 0.025], 1000, rng)
    weights = rng.uniform(0.5, 2, 1000)
    data, per_entry = (np.c_[np.ones(996), windows(values, 5)] for values in (y + 3, weights))
    result, _ = solve(data, 5, [st.Exact(1), st.Hankel(5)], weights=per_entry)
    assert result.cost < weights @ (y - clean) ** 2


@pytest.mark.parametrize("block", [st.Hankel, st.Toeplitz])
@pytest.mark.parametrize("columns", [4, 10, 60])
@pytest.mark.parametrize("is_complex", [False, True])
def test_nearest_matrix_of_rank_two(block, columns, is_complex, rng):
    t = np.arange(100)
    y = 0.98**t * np.cos(0.4 * t) + 0.1 * rng.normal(size=100)
    y = y * np.exp(0.2j * t) if is_complex else y
    y[40] = np.nan
    order = slice(None, None, -1 if block is st.Toeplitz else 1)
    result, fitted = solve(windows(y, columns)[:, order], 2, [block(columns)])
    modes = st.damped_modes(y, 2)
    assert result.cost == pytest.approx(modes.cost)
    assert_allclose(fitted, windows(modes.y_hat, columns)[:, order], atol=1e-6)
    assert result.stderr.shape == (2, columns - 2)


def test_a_wide_problem_has_the_error_bars_of_its_powers(rng):
    y = 0.9 ** np.arange(40) + 0.01 * rng.normal(size=40)
    result, _ = solve(windows(y, 6), 1, [st.Hankel(6)], noise_covariance=[1, 0.3])
    ratio, powers = result.X[0, 0], np.arange(1, 6)
    assert_allclose(result.X[0], ratio**powers)
    assert_allclose(result.stderr[0], powers * ratio ** (powers - 1) * result.stderr[0, 0])
    again, _ = solve(windows(y, 6), 1, [st.Hankel(6)], noise_covariance=[1, 0.3], x0=result.X)
    assert again.cost == pytest.approx(result.cost)


def test_wide_block_hankel_matrices(rng):
    t = np.arange(150)[:, None]
    y = 0.99**t * np.cos(0.3 * t + np.arange(2)) + 0.05 * rng.normal(size=(150, 2))
    cost = st.damped_modes(y, 2, output_noise=1).cost
    by_column, _ = solve(windows(y, 5), 2, [st.Hankel(10, block_columns=2)])
    rows = sliding_window_view(y, 6, axis=0).reshape(-1, 6)
    by_row, _ = solve(rows, 2, [st.Hankel(6)], block_rows=2)
    assert_allclose([by_column.cost, by_row.cost], cost)
    square, _ = solve(windows(y, 2), 2, [st.Hankel(4, block_columns=2)], error_bars="classical")
    assert_allclose(by_column.stderr[:, :2], square.stderr, rtol=1e-3)


@pytest.mark.parametrize("block", [st.Hankel, st.Toeplitz])
def test_a_slow_transfer_function(block, rng):
    u = rng.normal(size=1500)
    clean = lfilter([0.01, 0.01], np.poly([0.98, 0.9, 0.8]), u)
    y = clean + 0.3 * clean.std() * rng.normal(size=1500)
    order = slice(None, None, -1 if block is st.Toeplitz else 1)
    data = np.c_[windows(u[2:], 2), windows(y, 4)[:, order]]
    result, _ = solve(data, 5, [st.Exact(2), block(4)])
    assert result.cost == pytest.approx(st.transfer_function(u, y, 1, 3).cost, rel=1e-6)


@pytest.mark.parametrize("input_noise", [0, 0.1])
def test_a_slow_plant_with_two_outputs(input_noise, rng):
    u = rng.normal(size=1000)
    poles = [0.99 * np.exp(0.05j), 0.98 * np.exp(0.15j)]
    states = np.transpose([lfilter([0.2], [1, -pole], u) for pole in poles])
    y = np.c_[states.real, states.imag] @ rng.normal(size=(4, 2)) + 5
    y += 0.3 * rng.normal(size=y.shape)
    u += input_noise * rng.normal(size=1000)
    data = np.c_[np.ones(998), windows(u, 3), windows(y, 3)]
    inputs = st.Hankel(3) if input_noise else st.Exact(3)
    weights = np.r_[1, np.full(3, 100), np.full(6, 0.3**-2)]
    structure = [st.Exact(1), inputs, st.Hankel(6, block_columns=2)]
    result, _ = solve(data, 8, structure, weights=weights)
    model = st.identify(u, y, 4, input_noise=input_noise, output_noise=0.3, delay=0)
    assert result.cost == pytest.approx(model.cost, rel=1e-6)


@pytest.mark.parametrize("columns", [3, 7])
def test_noise_free_signals_give_their_recurrence_without_a_warning(columns):
    t = np.arange(40.0)
    for y, x in (t, [-1, 2]), (np.cos(0.3 * t), [-1, 2 * np.cos(0.3)]):
        assert_allclose(solve(windows(y, columns), 2, [st.Hankel(columns)])[0].X[:, 0], x)
