"""Every estimator gives an infinite standard error to just what the data leave open."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import sysid_stls as st

U, V, NOISE = np.random.default_rng(0).normal(size=(3, 400))
EXACT = lfilter([0.2, 1], [1, -0.7], U)
Y, COLLINEAR = EXACT + 0.1 * NOISE, np.c_[U, 2 * U, V]
WAVE = np.outer(U[:50], np.exp(1j * np.arange(8)))


def n4sid(*arguments):
    return st.n4sid(*arguments)._identified


def sense_on_a_line():
    """Receivers in line with a source cannot tell how far it is beside that line."""
    receivers = np.c_[[0, 0.2, 0.7, 0.8, 1], np.full(5, 0.5)]
    grid = np.array([(x, y) for x in (0.1, 0.3, 0.5, 0.9) for y in (0.3, 0.5, 0.7)])
    psd = np.outer(np.ones(8), (receivers[:, 0] - 0.45) ** -2)
    return st.sense_spectrum(receivers, psd, grid, np.ones((8, 1)), 2, sources=1, noise_floor=0)


# Each case gives standard errors, and which of them must be infinite.
CASES = {
    "identify": (lambda: st.identify(COLLINEAR, Y, 1).static_gain_stderr[0], [1, 1, 0]),
    "n4sid": (lambda: n4sid(COLLINEAR, Y, 1).static_gain_stderr[0], [1, 1, 0]),
    "transfer_function": (lambda: st.transfer_function(U, EXACT, 2, 2).num_stderr, [0, 1, 1]),
    "fir": (lambda: st.fir(COLLINEAR, Y, 4).stderr[0, 0], [1, 1, 0]),
    "damped_modes": (
        lambda: np.sort(st.damped_modes(0.9 ** np.arange(50), 2).decay_rates_stderr),
        [0, 1],
    ),
    "stls": (lambda: st.stls(COLLINEAR, Y, [st.Exact(3), st.Unstructured(1)]).stderr, [1, 1, 0]),
    "tls": (lambda: st.tls(COLLINEAR, U + V).stderr, [1, 1, 0]),
    "ewtls": (lambda: st.ewtls(COLLINEAR, Y, std=[0, 0, 1, 1]).stderr, [1, 1, 0]),
    "doa": (lambda: np.sort(st.doa(WAVE, sources=2).stderr), [0, 1]),
    "sense_spectrum": (lambda: sense_on_a_line().positions_stderr[0], [0, 1]),
}


@pytest.mark.parametrize("name", CASES)
def test_open_values_are_infinite_and_warn(name):
    errors_of, is_open = CASES[name]
    with pytest.warns(st.IdentifiabilityWarning):
        errors = errors_of()
    assert_array_equal(np.isposinf(errors), is_open)
    assert (errors >= 0).all()


@pytest.mark.parametrize("estimate", [st.identify, n4sid])
@pytest.mark.parametrize(("y", "order", "kept"), [(Y, 2, [0.7]), (Y, 3, [0.7]), (NOISE, 1, [])])
def test_a_pole_that_fits_only_noise_is_open(estimate, y, order, kept):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.SysidWarning)
        result = estimate(U, y, order)
    assert_allclose(result.poles[np.isfinite(result.poles_stderr)], kept, atol=0.02)
