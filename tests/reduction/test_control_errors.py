"""The static gain, the peak error, and the error within a band."""

import control
import numpy as np
import pytest
import scipy.io
import scipy.optimize
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import sysid_stls as st
from tests.reduction.reference import h2_error, is_stable, random_model, response

s = control.tf("s")
SLOW_TAIL = 1 / (1000 * s + 1) + 1 / (s + 1) + 0.5 / (0.1 * s + 1)


def peak(model, omega):
    return np.linalg.norm(response(model, omega), 2, axis=(1, 2)).max()


def band_error(full, reduced, band):
    omega = 2 * np.pi * np.linspace(*band, 4001) * (full.dt or 1)
    exact = response(full, omega)
    parts = exact - response(reduced, omega), exact - full.D * (not full.dt)
    error, norm = (np.trapezoid(np.sum(abs(part) ** 2, axis=(1, 2))) for part in parts)
    return np.sqrt(error / norm)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("reduce", [st.reduce_model, st.balanced_truncation])
def test_gain_and_peak_errors_are_those_of_a_fine_scan(rng, reduce, dt):
    full = random_model(rng, 8, 3, 2, dt)
    result = reduce(full, 4)
    omega = np.linspace(0, np.pi, 2000) if dt else np.r_[0, np.geomspace(0.01, 1000, 2000)]
    error = full - result.system
    assert result.gain_error == pytest.approx(peak(error, omega[:1]) / peak(full, omega[:1]))
    assert result.peak_error == pytest.approx(peak(error, omega) / peak(full, omega), rel=0.01)
    assert not result.estimated


def test_a_lost_static_gain_warns_and_can_be_kept():
    with pytest.warns(st.AccuracyWarning, match="static gain is off by 39.8 %.*match_gain=True"):
        result = st.reduce_model(SLOW_TAIL, tol=0.02)
    assert result.gain_error == pytest.approx(1 - result.system.dcgain() / 2.5)
    matched = st.reduce_model(SLOW_TAIL, tol=0.02, match_gain=True)
    assert matched.system.dcgain() == pytest.approx(2.5)
    assert matched.h2_error <= 0.02


def test_a_lost_sharp_resonance_warns():
    with pytest.warns(st.AccuracyWarning, match="frequency 0.477 is 9.* % of the peak"):
        result = st.reduce_model(1 / (s + 1) + 6e-4 * s / (s**2 + 6e-5 * s + 9), 1)
    assert result.peak_error == pytest.approx(10 / abs(10 + 1 / (3j + 1)), rel=1e-3)


def test_a_static_gain_of_zero_is_no_cause_to_warn():
    full = s / (s**2 + s + 1) + 0.01 * s / (s**2 + 9 * s + 100)
    assert st.reduce_model(full, 2).gain_error < 0.01


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("limit", [{}, {"horizon": 12}, {"band": (0.1, 0.8)}])
def test_a_matched_gain_is_exact_and_keeps_the_feedthrough(rng, dt, limit):
    full = random_model(rng, 7, 3, 2, dt)
    result = st.reduce_model(full, 4, match_gain=True, output_weights=[1, 3], **limit)
    assert_allclose(result.system.dcgain(), full.dcgain(), 1e-10, 1e-10)
    assert_array_equal(result.system.D, full.D)
    assert result.converged
    assert is_stable(result.system)


def test_a_matched_gain_is_the_constrained_optimum():
    full = control.ss(1 / (s + 0.1) + 3 / (s**2 + s + 4) + 5 / (s + 7))
    result = st.reduce_model(full, 2, match_gain=True)

    def error(logs):
        a, b, c = np.exp(logs)
        return h2_error(full, control.ss(control.tf([c, b * full.dcgain()], [1, a, b])))

    best = min(scipy.optimize.minimize(error, x).fun for x in ([0, 0, 0], [2, -1, 1]))
    assert result.h2_error == pytest.approx(h2_error(full, result.system))
    assert result.h2_error == pytest.approx(best, rel=1e-6)


def test_a_matched_gain_needs_a_state_for_each_independent_input(rng):
    full = random_model(rng, 6, 2, 2)
    with pytest.raises(st.InputError, match="needs 2 stable states"):
        st.reduce_model(full, 1, match_gain=True)
    twins = full[:, 0] * np.array([[1.0, 2.0]])
    assert st.reduce_model(twins, 1, match_gain=True).gain_error < 1e-12


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_error_in_a_band_is_its_integral_and_is_lower(rng, dt):
    full, band = random_model(rng, 9, 2, 2, dt), (0.05, 0.4 + 10 * dt)
    result = st.reduce_model(full, 3, band=band)
    ours, whole, balanced = (
        band_error(full, other.system, band)
        for other in (result, st.reduce_model(full, 3), st.balanced_truncation(full, 3))
    )
    assert (result.h2_error, result.balanced_h2_error) == pytest.approx((ours, balanced), rel=1e-4)
    assert ours < 0.9 * min(whole, balanced)
    assert is_stable(result.system)


@pytest.mark.parametrize(("dt", "band"), [(0, (1e-12, np.inf)), (0.1, (0, 5))])
def test_the_widest_band_is_the_h2_norm(rng, dt, band):
    full = random_model(rng, 6, dt=dt)
    expected = st.reduce_model(full, 2).h2_error
    assert st.reduce_model(full, 2, band=band).h2_error == pytest.approx(expected, rel=1e-5)


def test_a_tolerance_in_a_band_takes_the_weak_mode_that_is_there():
    full = 1e-3 / (s**2 + 0.002 * s + 1) + 1e3 * s**2 / (s**2 + s + 1e4) / (s + 1e3)
    result = st.reduce_model(full, tol=0.02, band=(0.1, 0.2))
    assert result.order == 2
    assert_allclose(abs(result.system.poles()), 1, rtol=1e-3)
    assert result.plot(Figure().subplots()).patches[0].get_width() == pytest.approx(0.1)


def test_the_space_station_below_five_radians(public_data):
    content = scipy.io.loadmat(public_data / "reduction" / "iss.mat")
    result = st.reduce_model([content[key] for key in "ABC"], 10, band=(0, 2.5 / np.pi))
    assert result.h2_error <= 0.014


@pytest.mark.parametrize("reduce", [st.reduce_model, st.balanced_truncation])
@pytest.mark.parametrize(("gain", "pace", "slow"), [(1, 1, 0.01), (1e-4, 50, 0.001)])
def test_a_slow_pole_beside_an_integrator_does_not_hide_the_rest(reduce, gain, pace, slow):
    p = s / pace
    full = gain / (p * (p + slow) * (p + 1) * (p / 3 + 1) * (p / 10 + 1))
    result = reduce(full, tol=0.01)
    assert result.system(1j * pace) == pytest.approx(full(1j * pace), rel=0.02)
    with pytest.warns(st.AccuracyWarning, match="above the slow poles"):
        assert reduce(full, 2).peak_error > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": 5}, "a low and a high"),
        ({"band": (2, 1)}, "a low and a high"),
        ({"band": (0, 3)}, "Nyquist frequency, 0.5"),
        ({"band": (0, 0.1), "horizon": 9}, "not both"),
        ({"match_gain": "yes"}, "match_gain"),
    ],
)
def test_bad_options(rng, options, message):
    with pytest.raises(st.InputError, match=message):
        st.reduce_model(random_model(rng, dt=1), 2, **options)
