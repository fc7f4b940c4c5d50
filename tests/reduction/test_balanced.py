import control
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import sysid_stls as st
from tests.reduction.reference import (
    gramian,
    h2_error,
    is_stable,
    random_model,
    response,
    rotated,
)

OMEGA = np.geomspace(0.01, 3, 60)
s = control.tf("s")


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (3, 2), (2, 3)])
def test_matches_the_textbook_formula(rng, dt, inputs, outputs):
    full = random_model(rng, 7, inputs, outputs, dt)
    squares, vectors = np.linalg.eig(gramian(full.A, full.B, dt) @ gramian(full.A.T, full.C.T, dt))
    ranking = np.argsort(-squares.real)
    right, left = vectors[:, ranking[:3]].real, np.linalg.inv(vectors)[ranking[:3]].real
    expected = control.ss(left @ full.A @ right, left @ full.B, full.C @ right, full.D, dt)
    result = st.balanced_truncation(full, 3)
    # The formula gives the squares, and those only to rounding error of the largest.
    assert_allclose(result.singular_values**2, squares.real[ranking], rtol=1e-9, atol=1e-12)
    assert_allclose(response(result.system, OMEGA), response(expected, OMEGA), atol=1e-9)
    assert_array_equal(result.system.D, full.D)
    assert result.h2_error == pytest.approx(h2_error(full, expected))


def test_the_continuous_result_is_balanced_whatever_the_units(rng):
    full = random_model(rng)
    result = st.balanced_truncation((full.A, 1e5 * full.B, 1e-2 * full.C), 4)
    small, expected = result.system, np.diag(result.singular_values[:4])
    assert_allclose(gramian(small.A, small.B, 0), expected, atol=1e-8)
    assert_allclose(gramian(small.A.T, small.C.T, 0), expected, atol=1e-8)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("match_gain", [False, True])
def test_the_error_keeps_its_bound(rng, dt, match_gain):
    full = random_model(rng, 8, 3, 2, dt)
    for order in range(1, 8):
        result = st.balanced_truncation(full, order, match_gain=match_gain)
        error = response(full - result.system, OMEGA)
        assert result.error_bound == pytest.approx(2 * result.singular_values[order:].sum())
        assert np.linalg.norm(error, 2, axis=(1, 2)).max() <= result.error_bound * (1 + 1e-9)
        assert is_stable(result.system)
        assert np.allclose(result.system.dcgain(), full.dcgain(), 1e-10, 1e-10) == match_gain


def test_a_tolerance_takes_the_lowest_order_within_the_bound(rng):
    full = random_model(rng)
    result = st.balanced_truncation(full, tol=0.05)
    lower = st.balanced_truncation(full, result.order - 1)
    assert result.error_bound <= 0.05 * result.singular_values[0] < lower.error_bound


@pytest.mark.parametrize("name", ["build", "CDplayer", "iss", "heat-cont"])
def test_published_singular_values(public_data, name):
    content = scipy.io.loadmat(public_data / "reduction" / f"{name}.mat")
    published = np.sort(content["hsv"].ravel())[::-1]
    large = published > 1e-6 * published[0]
    result = st.balanced_truncation([content[key] for key in "ABC"], 4)
    assert_allclose(result.singular_values[large], published[large], rtol=1e-8)


@pytest.mark.parametrize("reduce", [st.balanced_truncation, st.reduce_model])
@pytest.mark.parametrize("dt", [0, 1])
def test_hidden_states_go_with_a_note(rng, reduce, dt):
    core, other = random_model(rng, 4, dt=dt), random_model(rng, 3, dt=dt)
    full = rotated(core + core + other * np.zeros((2, 2)), rng)
    for order in (4, 9, 50):
        result = reduce(full, order)
        assert result.order == result.minimal_order == 4
        assert "minimal model" in str(result)
        assert_allclose(response(result.system, OMEGA), response(full, OMEGA), atol=1e-11)


@pytest.mark.parametrize("reduce", [st.balanced_truncation, st.reduce_model])
def test_a_model_with_no_dynamics_is_its_gain(rng, reduce):
    model = random_model(rng)
    for static in (control.ss([], [], [], model.D), model - model + model.D):
        result = reduce(static, 2)
        assert (result.order, result.h2_error) == (0, 0)
        assert_allclose(result.system.D, model.D)


@pytest.mark.parametrize("full", [control.tf(1, np.eye(7)[0], 1), control.tf(*control.pade(1, 6))])
def test_equal_singular_values_warn_and_stay_stable(full):
    with pytest.warns(st.IdentifiabilityWarning, match="equal Hankel"):
        result = st.balanced_truncation(full, 3)
    assert_allclose(result.singular_values, 1)
    assert result.order == 3
    assert is_stable(result.system)


@pytest.mark.parametrize(
    ("kept", "dt"),
    [
        (1 / (s - 2), 0),
        (1 / s**2, 0),
        (1 / s**3, 0),
        (1 / (s**2 + 4) ** 2 / s, 0),
        (control.tf(1, [1, -2, 1], 1), 1),
        (control.tf(1, np.poly([-1, 1.5, 1j, -1j]), 1), 1),
    ],
)
@pytest.mark.parametrize("reduce", [st.balanced_truncation, st.reduce_model])
def test_other_poles_are_split_off_and_kept(rng, reduce, kept, dt):
    stable, kept = random_model(rng, 6, 1, 1, dt), control.ss(kept)
    result = reduce(rotated(stable + kept, rng), kept.nstates + 3)
    alone = reduce(stable, 3)
    assert result.unstable_order == kept.nstates
    assert st.balanced_truncation(result, kept.nstates + 1).unstable_order == kept.nstates
    assert result.h2_error == pytest.approx(alone.h2_error, rel=1e-6)
    omega = OMEGA[30:]
    assert_allclose(response(result.system, omega), response(alone.system + kept, omega), 1e-4)


def test_repeated_and_slow_poles_are_not_taken_for_integrators(rng):
    assert st.balanced_truncation(1 / (s + 1) ** 20 / s, 5).unstable_order == 1
    stiff = rotated(control.ss(np.diag([-1e-7, -1, -1e4]), np.ones((3, 1)), np.ones(3), 0), rng)
    # In this basis, the last digits of A move the slow pole by a share of about 1e-5.
    with pytest.warns(st.AccuracyWarning, match="ill-conditioned"):
        assert st.balanced_truncation(stiff, 3).unstable_order == 0


def test_a_slow_pendulum_behind_a_fast_actuator_has_one_unstable_state():
    assert st.balanced_truncation(1e5 / (s**2 - 1) / (s + 1e5), 2).unstable_order == 1


def test_an_integrator_shared_by_the_entries_counts_once():
    full = control.tf([[[1], [2]], [[1], [2]]], [[[1, 1, 0], [1, 2, 0]], [[1, 3, 0], [1, 6, 0]]])
    result = st.balanced_truncation(full, 8)
    assert (result.unstable_order, result.order) == (1, 5)
    assert_allclose(result.system(0.3j), full(0.3j))


def test_an_unstable_state_in_odd_units_is_kept():
    full = np.diag([1.0, 2, -1]), [1e-13, 1, 1], [1e13, 1, 1], 0
    assert st.balanced_truncation(full, 3).unstable_order == 2


@pytest.mark.parametrize(
    "form",
    [
        lambda tf: tf,
        lambda tf: tf.to_zpk(),
        lambda tf: tf.to_ss(),
        lambda tf: control.tf(tf.num, tf.den, tf.dt or 0),
        lambda tf: st.balanced_truncation(tf, 3),
        lambda tf: (*map(scipy.sparse.csc_array, scipy.signal.tf2ss(tf.num, tf.den)), tf.dt),
    ],
)
@pytest.mark.parametrize("time", [{}, {"dt": 0.5}, {"dt": True}])
def test_every_form_of_a_model_is_read_alike(form, time):
    numerator, denominator = [2, 1, 3], np.poly([-0.5, -0.2 + 0.4j, -0.2 - 0.4j])
    result = st.balanced_truncation(
        form(scipy.signal.TransferFunction(numerator, denominator, **time)), 3
    )
    assert result.system(2j) == pytest.approx(
        np.polyval(numerator, 2j) / np.polyval(denominator, 2j)
    )
    assert repr(result.system.dt) == repr(time.get("dt", 0.0))


def test_a_long_filter_given_by_its_roots_keeps_them():
    zeros, poles, gain = scipy.signal.butter(20, 0.02, output="zpk")
    result = st.balanced_truncation(scipy.signal.dlti(zeros, poles, gain), 20)
    expected = scipy.signal.freqz_zpk(zeros, poles, gain, OMEGA)[1]
    assert_allclose(response(result.system, OMEGA).ravel(), expected, atol=1e-9)


def test_unsigned_integers_do_not_wrap():
    ones = np.ones((2, 1), np.uint8)
    result = st.balanced_truncation((np.diag([-1, -2]), 200 * ones, 200 * ones.T, 0), 2)
    assert result.system.dcgain() == pytest.approx(60_000)


A, B, C = -np.eye(3), np.ones((3, 2)), np.ones((1, 3))


@pytest.mark.parametrize("reduce", [st.balanced_truncation, st.reduce_model])
@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        ((A[:2], B, C, 0), {"order": 1}, "square"),
        ((A, B.T, C, 0), {"order": 1}, r"perhaps B\.T"),
        ((A, B, C[:, :2], 0), {"order": 1}, "C has shape"),
        ((A, B, C, np.ones((2, 2))), {"order": 1}, "1 outputs × 2 inputs"),
        ((A, B * np.nan, C, 0), {"order": 1}, "B has a NaN"),
        ((A * 1j, B, C, 0), {"order": 1}, "complex"),
        ((A, B, C, 0, -1), {"order": 1}, "dt is -1"),
        ((scipy.sparse.eye_array(10**6), B, C, 0), {"order": 1}, "B has shape"),
        (([1], [1, 2]), {"order": 1}, "length 2"),
        ("plant.mat", {"order": 1}, "is a str"),
        (s**2 / (s + 1), {"order": 1}, "more zeros"),
        ((np.diag([0.5, 0.2, 0.1]), B, C, 0), {"order": 1}, "3 unstable.*give its dt"),
        ((A, B, C, 0), {}, "neither"),
        ((A, B, C, 0), {"order": 1, "tol": 0.1}, "both"),
        ((A, B, C, 0), {"order": 0}, "at least 1"),
        ((A, B, C, 0), {"order": 1.5}, "integer"),
        ((A, B, C, 0), {"tol": 5}, "below 1"),
    ],
)
def test_bad_input(reduce, system, options, message):
    with pytest.raises(st.InputError, match=message):
        reduce(system, **options)
